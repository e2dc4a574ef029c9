//! One log runs twice, and shows each history to other peers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::body::Bytes;
use axum::http::{Method, StatusCode, Uri};
use tallylog_scrapi::c2sp::{ForkProof, witness_path};

use super::{ORIGIN, Peer, grow, twins};
use crate::support::{Log, Mock, wait_for};

/// The only way to `peer`, which passes nothing until `is_up`.
fn link(peer: &Peer, is_up: Arc<AtomicBool>) -> Mock {
    let url = peer.url.clone();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    Mock::serve(Router::new().fallback(async move |method: Method, uri: Uri, body: Bytes| {
        if !is_up.load(Ordering::SeqCst) {
            return Err(StatusCode::BAD_GATEWAY);
        }
        let answer = client.request(method, format!("{url}{uri}")).body(body).send().await;
        let answer = answer.map_err(|_| StatusCode::BAD_GATEWAY)?;
        Ok((answer.status(), answer.bytes().await.unwrap_or_default()))
    }))
}

fn holds_proof(peer: &Peer, log: &Log, sizes: [u64; 2]) {
    let file = peer.proof();
    assert_eq!(ForkProof::parse(&file).unwrap().heads().map(|head| head.size()), sizes);
    log.write("proof.json", file);
    log.cli(&["verify", "proof.json"]).ok();
    let alerted = || peer.process.stderr().contains("signed two histories").then_some(());
    wait_for("the alert's log line", alerted);
    let metric = format!("log_status{{origin=\"{ORIGIN}\",status=\"forked\"}} 1");
    assert!(peer.get("metrics").text().contains(&metric));
    peer.post("add-checkpoint", format!("old 0\n\n{}", log.get("/checkpoint").text())).is(410);
}

/// The peers form a line, and the first is cut off from the other two until all have their view.
fn three_peers_catch_it(sizes: [u64; 2]) {
    let (log, twin) = twins();
    grow(&log, sizes[0]);
    grow(&twin, sizes[1]);
    let is_up = Arc::new(AtomicBool::new(false));
    let first = Peer::following(&log, &[]);
    let link = link(&first, is_up.clone());
    let second = Peer::following(&twin, &["--peer", &link.url]);
    let mut third = Peer::following(&twin, &["--peer", &second.url]);
    for (peer, size) in [(&first, sizes[0]), (&second, sizes[1]), (&third, sizes[1])] {
        peer.reaches("size", size);
        assert_eq!(peer.report()["status"], "ok");
        peer.get(&witness_path(ORIGIN, "fork-proof")).is(404);
    }
    assert_eq!(second.get("status").json()["peers"][0]["up"], false);

    is_up.store(true, Ordering::SeqCst);
    let mut sizes = sizes;
    sizes.sort_unstable();
    for peer in [&first, &second, &third] {
        holds_proof(peer, &log, sizes);
    }
    drop((first, second));
    third.crash_and_restart();
    holds_proof(&third, &log, sizes);
}

#[test]
fn at_equal_sizes() {
    three_peers_catch_it([5, 5]);
}

#[test]
fn when_the_cut_off_peer_has_the_larger_tree() {
    three_peers_catch_it([9, 4]);
}

#[test]
fn when_the_cut_off_peer_has_the_smaller_tree() {
    three_peers_catch_it([5, 11]);
}

#[test]
fn one_user_s_receipt_is_enough() {
    let (log, twin) = twins();
    let honest = grow(&log, 6).pop().unwrap();
    let shown_to_one_user = grow(&twin, 3).pop().unwrap();
    let peer = Peer::following(&log, &[]);
    peer.reaches("size", 6);
    assert_eq!(peer.post("heads", honest.to_bytes()).is(200).json()["result"], "consistent");
    let answer = peer.post("heads", shown_to_one_user.receipts()[0].clone()).is(409).json();
    assert_eq!(peer.get(answer["proof"].as_str().unwrap()).body, peer.proof());
    holds_proof(&peer, &log, [3, 6]);
}
