//! Following a log, taking heads from anyone, and alerts.

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use parking_lot::Mutex;
use serde_json::Value;
use tallylog_scrapi::c2sp::{Comparison, TreeHead};
use tallylog_witness::KeySource;
use tempfile::{TempDir, tempdir};

use crate::support::*;

async fn follower(log: &Log) -> (Peer, TempDir) {
    let folder = tempdir().unwrap();
    let config = config(folder.path()).follow(log.endpoint.clone(), log.trust_file(folder.path()));
    let peer = Peer::start(config).await;
    let size = log.state.lock().leaves.len();
    peer.reaches("size", size).await;
    (peer, folder)
}

#[tokio::test]
async fn any_tiled_log_is_followed_by_its_verifier_key_from_a_file_that_comes_late() {
    let (log, folder) = (Log::start(tree(0, 5)).await, tempdir().unwrap());
    let keys = folder.path().join("log.vkey");
    let config = config(folder.path()).follow(log.endpoint.clone(), KeySource::file(&keys));
    let peer = Peer::start(config).await;
    assert_eq!(peer.add(&request(0, &tree(0, 5))).await.status(), 404);
    std::fs::write(&keys, format!("\u{feff}{}\r\n\r\n", log_key())).unwrap();
    for size in [5, 256, 259, 520] {
        log.state.lock().leaves = tree(0, size);
        peer.reaches("size", size).await;
    }
    log.state.lock().leaves = tree(1, 600);
    peer.reaches("status", "forked").await;
    peer.proof().await.unwrap().verify(&log.pinned()).unwrap();
    assert_eq!(peer.report().await["size"], 520);
}

#[tokio::test]
async fn a_receipt_of_another_history_proves_a_fork_at_any_size() {
    for size in [4, 5, 9] {
        let log = Log::start(tree(0, 9)).await;
        let (peer, _folder) = follower(&log).await;
        let receipt = |branch| log.head(&tree(branch, size)).inclusion_receipt(0, &[]);
        assert_eq!(peer.post("heads", receipt(0)).await.status(), 200);
        assert_eq!(peer.post("heads", receipt(1)).await.status(), 409);
        peer.proof().await.unwrap().verify(&log.pinned()).unwrap();
    }
}

#[tokio::test]
async fn a_head_that_cannot_be_judged_yet_is_kept_across_a_restart() {
    let log = Log::start(tree(0, 5)).await;
    let (peer, folder) = follower(&log).await;
    assert_eq!(peer.post("heads", log.head(&tree(1, 8)).to_bytes()).await.status(), 202);
    peer.stop().await;
    log.state.lock().leaves = tree(0, 12);
    let config = config(folder.path()).follow(log.endpoint.clone(), log.trust_file(folder.path()));
    let peer = Peer::start(config).await;
    peer.reaches("status", "forked").await;
    assert_eq!(peer.proof().await.unwrap().heads()[0].size(), 8);
}

#[tokio::test]
async fn strangers_fill_the_queue_only_so_far_and_push_nothing_out() {
    let folder = tempdir().unwrap();
    let peer = Peer::start(cosigner(folder.path())).await;
    let leaves = tree(1, 200);
    for size in 3..3 + 128 {
        assert_eq!(peer.post("heads", checkpoint(&leaves[..size]).to_string()).await.status(), 202);
    }
    assert_eq!(peer.post("heads", checkpoint(&leaves).to_string()).await.status(), 503);
    assert_eq!(peer.add(&request(0, &tree(0, 3))).await.status(), 410);
}

#[tokio::test]
async fn a_revoked_key_frames_nobody_even_when_the_witness_missed_the_revocation() {
    let (log, folder) = (Log::start(tree(0, 5)).await, tempdir().unwrap());
    let old_trust = log.trust_file(folder.path());
    let stolen = TreeHead::Cose(log.head(&tree(1, 5)));
    let honest = TreeHead::Checkpoint(checkpoint(&tree(0, 5)));
    let Ok(Comparison::Forked(proof)) = Comparison::of(&stolen, &honest, None) else { panic!() };
    proof.verify(&log.pinned()).unwrap();

    let mut slow = config(folder.path()).follow(log.endpoint.clone(), old_trust.clone());
    slow.interval = Duration::from_secs(300);
    let peer = Peer::start(slow).await;
    peer.reaches("size", 5).await;
    log.revoke_receipt_key();
    assert_eq!(peer.post("fork-proofs", proof.to_json()).await.status(), 422);
    peer.stop().await;

    // With no log to ask, it still knows.
    let peer = Peer::start(config(folder.path()).log(old_trust)).await;
    assert_eq!(peer.post("heads", stolen.to_bytes()).await.status(), 403);
    assert_eq!(peer.report().await["status"], "ok");
}

#[tokio::test]
async fn a_newer_trust_file_drops_what_a_revoked_key_left_pending() {
    let (log, folder) = (Log::start(tree(0, 5)).await, tempdir().unwrap());
    let start =
        async || Peer::start(config(folder.path()).log(log.trust_file(folder.path()))).await;
    let peer = start().await;
    assert_eq!(peer.post("heads", log.head(&tree(1, 9)).to_bytes()).await.status(), 202);
    assert_eq!(peer.report().await["pending"], 1);
    peer.stop().await;
    log.revoke_receipt_key();
    assert_eq!(start().await.report().await["pending"], 0);
}

#[tokio::test]
async fn a_proof_that_no_revocation_can_void_replaces_one_that_it_can() {
    let (log, folder) = (Log::start(tree(0, 5)).await, tempdir().unwrap());
    let peer = Peer::start(config(folder.path()).log(log.trust_file(folder.path()))).await;
    let [one, other] = [0, 1].map(|branch| TreeHead::Checkpoint(checkpoint(&tree(branch, 5))));
    let revocable = TreeHead::Cose(log.head(&tree(1, 5)));
    for rival in [&revocable, &other, &revocable] {
        let Ok(Comparison::Forked(proof)) = Comparison::of(&one, rival, None) else { panic!() };
        assert_eq!(peer.post("fork-proofs", proof.to_json()).await.status(), 200);
    }
    log.revoke_receipt_key();
    peer.proof().await.unwrap().verify(&log.pinned()).unwrap();
}

#[tokio::test]
async fn a_stall_a_missing_proof_and_a_fork_are_three_alerts() {
    let alerts = Arc::new(Mutex::new(Vec::<Value>::new()));
    let seen = alerts.clone();
    let fails_once = post(async move |Json(alert)| {
        seen.lock().push(alert);
        if seen.lock().len() == 1 { StatusCode::BAD_GATEWAY } else { StatusCode::OK }
    });
    let webhook = serve(Router::new().route("/", fails_once)).await;
    let (log, folder) = (Log::start(tree(0, 5)).await, tempdir().unwrap());
    let mut config = config(folder.path()).webhook(webhook);
    config.patience = Duration::from_secs(1);
    let peer =
        Peer::start(config.follow(log.endpoint.clone(), log.trust_file(folder.path()))).await;
    peer.reaches("size", 5).await;
    let alert = async |status: &str| {
        let last = || alerts.lock().iter().skip(1).next_back().cloned();
        until(status, async || last().filter(|alert| alert["status"] == status)).await
    };

    log.state.lock().is_clock_running = false;
    assert_eq!(alert("stalled").await["origin"], ORIGIN);
    log.state.lock().is_clock_running = true;
    alert("ok").await;

    log.state.lock().has_tiles = false;
    log.state.lock().leaves = tree(1, 7);
    assert_eq!(alert("unproven").await["proof"], Value::Null);
    assert_eq!(peer.report().await["size"], 5);

    log.state.lock().has_tiles = true;
    let forked = alert("forked").await;
    assert_eq!(forked["proof"], serde_json::to_value(peer.proof().await.unwrap()).unwrap());
    let metrics = peer.get("metrics").await.unwrap();
    for line in [
        r#"tallylog_witness_log_status{origin="log.example/\"a\"",status="forked"} 1"#,
        r#"tallylog_witness_log_status{origin="log.example/\"a\"",status="ok"} 0"#,
        "tallylog_witness_webhook_failures_total 1",
    ] {
        assert!(metrics.lines().any(|found| found == line), "{metrics}");
    }
}

#[tokio::test]
async fn a_lying_peer_is_reported_and_changes_nothing() {
    let (log, folder) = (Log::start(tree(0, 5)).await, tempdir().unwrap());
    let [first, second] = [0, 1].map(|branch| TreeHead::Checkpoint(checkpoint(&tree(branch, 5))));
    let Ok(Comparison::Forked(proof)) = Comparison::of(&first, &second, None) else { panic!() };
    let forged = proof.to_json().replace("\\n5\\n", "\\n6\\n");
    let asked = Arc::new(Mutex::new(0));
    let count = asked.clone();
    let liar = Router::new().fallback(async move || {
        *count.lock() += 1;
        forged
    });
    let config = config(folder.path()).follow(log.endpoint.clone(), log.trust_file(folder.path()));
    let peer = Peer::start(config.peer(serve(liar).await)).await;
    peer.reaches("size", 5).await;
    until("two exchanges", async || (*asked.lock() > 4).then_some(())).await;
    let status: Value = serde_json::from_str(&peer.get("status").await.unwrap()).unwrap();
    assert_eq!(status["logs"][0]["status"], "ok");
    assert_eq!(status["peers"][0]["up"], false);
}
