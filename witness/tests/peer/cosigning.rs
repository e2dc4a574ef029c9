//! `add-checkpoint`.

use futures_util::future::join_all;
use tallylog_scrapi::SigningKey;
use tallylog_scrapi::c2sp::{Checkpoint, PinnedLog, witness_path};
use tempfile::tempdir;
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn each_bad_request_gets_the_status_that_the_specification_names() {
    let folder = tempdir().unwrap();
    let peer = Peer::start(cosigner(folder.path())).await;
    let monitoring = witness_path(ORIGIN, "checkpoint");
    assert_eq!(peer.get(&monitoring).await, None);
    let signed = |origin, size, seed| {
        let key = SigningKey::from_ed25519_seed(&[seed; 32]).unwrap();
        let mut request = request(0, &[]);
        request.checkpoint = Checkpoint::sign(origin, size, [7; 32], &key).unwrap();
        request
    };
    assert_eq!(peer.add(&signed("another.example", 1, 1)).await.status(), 404);
    assert_eq!(peer.add(&signed(ORIGIN, 1, 2)).await.status(), 403);
    assert_eq!(peer.add(&signed(ORIGIN, 0, 1)).await.status(), 422);
    assert_eq!(peer.add(&request(0, &[])).await.status(), 200);
    let mut needless = request(0, &tree(0, 3));
    needless.proof.push([0; 32]);
    assert_eq!(peer.add(&needless).await.status(), 422);
    assert_eq!(peer.add(&request(0, &tree(0, 3))).await.status(), 200);

    assert_eq!(peer.add(&request(3, &tree(0, 2))).await.status(), 400);
    for old in [0, 2, 4] {
        let answer = peer.add(&request(old, &tree(0, 9))).await;
        assert_eq!((answer.status(), answer.body()), (409, b"3\n".as_slice()));
        assert_eq!(answer.header("content-type"), Some("text/x.tlog.size"));
    }
    for index in 0..request(3, &tree(0, 9)).proof.len() {
        let mut damaged = request(3, &tree(0, 9));
        damaged.proof[index][0] ^= 1;
        assert_eq!(peer.add(&damaged).await.status(), 422);
    }
    let mut long = request(3, &tree(0, 9));
    long.proof = vec![[0; 32]; 64];
    assert_eq!(peer.add(&long).await.status(), 400);
    assert_eq!(peer.post("add-checkpoint", "old 03\n\n").await.status(), 400);
    assert_eq!(peer.post("add-checkpoint", vec![b'\n'; (256 << 10) + 1]).await.status(), 413);

    // None of that was held against the log.
    for old in [3, 9] {
        let mut good = request(old, &tree(0, 9));
        let answer = peer.add(&good).await;
        good.checkpoint.add_cosignature(&peer.key, answer.body()).unwrap();
        assert_eq!(peer.get(&monitoring).await, Some(good.checkpoint.to_string()));
    }
    assert_eq!(peer.report().await["status"], "ok");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn of_many_histories_offered_at_once_one_is_cosigned() {
    let folder = tempdir().unwrap();
    let peer = Peer::start(cosigner(folder.path())).await;
    assert_eq!(peer.add(&request(0, &tree(0, 2))).await.status(), 200);
    let requests: Vec<_> = (1..=24).map(|n| request(2, &tree(n, 3 + u64::from(n)))).collect();
    let answers = join_all(requests.iter().map(|request| peer.add(request))).await;
    let mut statuses: Vec<_> = answers.iter().map(|answer| answer.status()).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [[200].as_slice(), &[409; 23]].concat());
}

#[tokio::test]
async fn a_request_from_another_history_convicts_the_log_for_good() {
    for (size, old, status) in [(3, 3, 422), (3, 0, 409), (9, 3, 422)] {
        let folder = tempdir().unwrap();
        let peer = Peer::start(cosigner(folder.path())).await;
        assert_eq!(peer.add(&request(0, &tree(0, 3))).await.status(), 200);
        assert_eq!(peer.add(&request(old, &tree(1, size))).await.status(), status);
        assert_eq!(peer.add(&request(3, &tree(0, 4))).await.status(), 410);
        peer.stop().await;

        let peer = Peer::start(cosigner(folder.path())).await;
        assert_eq!(peer.add(&request(3, &tree(0, 4))).await.status(), 410);
        let pinned = PinnedLog::parse(log_key().as_bytes()).unwrap();
        peer.proof().await.unwrap().verify(&pinned).unwrap();
    }
}

#[tokio::test]
async fn nothing_is_cosigned_that_cannot_be_stored() {
    let folder = tempdir().unwrap();
    let peer = Peer::start(cosigner(folder.path())).await;
    let logs = folder.path().join("data/logs");
    std::fs::remove_dir(&logs).unwrap();
    assert_eq!(peer.add(&request(0, &tree(0, 3))).await.status(), 503);
    assert_eq!(peer.get("healthz").await, None);
    std::fs::create_dir(&logs).unwrap();
    assert_eq!(peer.add(&request(0, &tree(0, 3))).await.status(), 200);
    assert_eq!(peer.get("healthz").await.unwrap(), "ok\n");
}

#[tokio::test]
async fn silent_connections_are_closed_to_make_room() {
    let folder = tempdir().unwrap();
    let peer = Peer::start(cosigner(folder.path())).await;
    let address = peer.endpoint.to_string().replace("http://", "");
    let mut silent = Vec::new();
    for _ in 0..256 {
        silent.push(TcpStream::connect(&address).await.unwrap());
    }
    assert_eq!(peer.add(&request(0, &tree(0, 3))).await.status(), 200);
    // The answer came only once a place was free.
    tokio::task::yield_now().await;
    assert!(silent.iter().any(|stream| stream.try_read(&mut [0]).is_ok()));
}
