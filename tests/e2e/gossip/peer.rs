//! `tallylog witness` as a process.

use std::fs;
use std::sync::Barrier;

use tallylog_merkle::{Hash, leaf_hash, root};
use tallylog_scrapi::c2sp::{AddCheckpoint, Checkpoint, checkpoint_key, witness_path};
use tallylog_scrapi::{Signer, SigningKey};
use tempfile::TempDir;

use super::{ORIGIN, Peer, copy, copy_of, grow, new_log, serve};
use crate::support::{Run, http, repository, tallylog, wait_for};

/// The request that doubles the tree of `leaves` with entries of history `branch`.
fn doubling(leaves: &[Hash], branch: u8, key: &SigningKey) -> (Vec<Hash>, String) {
    let added = vec![leaf_hash(&[branch]); leaves.len().max(1)];
    let doubled = [leaves, &added].concat();
    let request = AddCheckpoint {
        old: leaves.len() as u64,
        proof: if leaves.is_empty() { Vec::new() } else { vec![root(&added)] },
        checkpoint: Checkpoint::sign(ORIGIN, doubled.len() as u64, root(&doubled), key).unwrap(),
    };
    (doubled, request.to_string())
}

#[test]
fn what_was_cosigned_is_remembered_after_a_kill_at_any_moment() {
    let key = SigningKey::from_ed25519_seed(&[1; 32]).unwrap();
    let mut peer = Peer::start(&["--log", &checkpoint_key(ORIGIN, key.public_key()).unwrap()]);
    let mut leaves = Vec::new();
    for round in 0..10 {
        let (doubled, request) = doubling(&leaves, 0, &key);
        let (url, start) = (format!("{}/add-checkpoint", peer.url), Barrier::new(2));
        let answered = std::thread::scope(|scope| {
            let send =
                || http().post(url).body(request.clone()).send().is_ok_and(|r| r.status() == 200);
            let asking = scope.spawn(|| (start.wait(), send()).1);
            start.wait();
            // Not a wait for anything: it moves the kill through the request.
            std::thread::sleep(std::time::Duration::from_millis(round * round / 2));
            peer.crash_and_restart();
            asking.join().unwrap()
        });
        let again = peer.post("add-checkpoint", request).status;
        assert!(again == 409 || (again == 200 && !answered), "{again} after {answered}");
        if round < 9 {
            leaves = doubled;
        }
    }
    peer.crash_and_restart();
    peer.post("add-checkpoint", doubling(&leaves, 1, &key).1).is(409);
    assert_eq!(peer.report()["status"], "forked");
}

#[test]
fn a_log_that_stops_or_goes_back_is_reported_and_not_called_forked() {
    let mut log = new_log();
    let backup = copy_of(&mut log);
    grow(&log, 5);
    let peer = Peer::following(&log, &["--patience", "3s"]);
    peer.reaches("size", 5);
    log.process.stop();
    peer.reaches("status", "stalled");
    assert!(peer.report()["detail"].as_str().unwrap().contains("cannot reach"));

    let mut restored = serve(backup, &[]);
    restored.url.clone_from(&log.url);
    restored.restart();
    peer.reaches("status", "unproven");
    peer.get("healthz").is(200);
    restored.process.stop();
    log.restart();
    peer.reaches("status", "ok");
    peer.reaches("pending", 0);
}

#[test]
fn a_peer_that_has_never_reached_its_log_says_so() {
    let (mut log, other) = (new_log(), new_log());
    let misled = format!("{}={}", other.url, log.data().trust_file().display());
    let misled = Peer::start(&["--follow", &misled]);
    let keyless = Peer::start(&["--follow", &format!("{}=./absent.json", other.url)]);
    assert!(keyless.get("healthz").is(503).text().contains("no log is watched"));
    log.process.stop();
    let peer = Peer::following(&log, &[]);
    for peer in [&peer, &misled] {
        wait_for("the warning", || {
            peer.process.stderr().contains("not been reached").then_some(())
        });
        assert_eq!(peer.report()["status"], "unreached");
        assert!(peer.get("healthz").is(503).text().contains("not been reached"));
    }
    log.restart();
    peer.reaches("status", "ok");
    peer.get("healthz").is(200);
}

#[test]
fn the_first_release_s_folder_opens() {
    let (fixture, dir) = (repository().join("tests/fixtures/witness-v1"), TempDir::new().unwrap());
    copy(&fixture, dir.path());
    let published = fs::read_to_string(fixture.join("tallylog-witness/witness.vkey")).unwrap();
    let peer = Peer::start_in(dir, &["--log", "trust.json"]);
    assert_eq!(peer.key().to_string(), published.trim());
    let report = peer.report();
    assert_eq!((&report["size"], &report["pending"]), (&7.into(), &1.into()));
    let note = Checkpoint::parse(&peer.get(&witness_path(ORIGIN, "checkpoint")).body).unwrap();
    assert!(note.cosigned_at(&peer.key()).unwrap().is_some());
    assert_eq!(peer.proof(), fs::read(fixture.join("fork-proof.json")).unwrap());
}

#[test]
fn bad_arguments_name_their_fault() {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("notes.txt"), "some notes").unwrap();
    for (args, cause) in [
        (&[][..], "--follow"),
        (&["--follow", "http://127.0.0.1:1"], "URL=KEYS"),
        (&["--log", "notes.txt"], "notes.txt: not a verifier key"),
        (&["--log", "later.json", "--peer", "peer.example"], "--peer"),
        (&["--log", "later.json", "--interval", "0s"], "above zero"),
        (&["--log", "later.json", "--patience", "soon"], "write it as 0s, 500ms"),
        (&["--log", "later.json", "--data", "new", "--name", "two words"], "spaces"),
    ] {
        let mut command = tallylog(["witness", "--listen", "127.0.0.1:0"]);
        command.args(args).current_dir(&dir).run().exits(2).says(cause);
    }
}

#[test]
fn an_ml_dsa_peer_keeps_its_key_and_an_audit_can_demand_it() {
    let dir = TempDir::new().unwrap();
    let trust = dir.path().join("tallylog-data/trust.json");
    let mut peer = Peer::start(&["--log", trust.to_str().unwrap(), "--algorithm", "ml-dsa-44"]);
    let key = peer.key();
    peer.args.truncate(2);
    peer.crash_and_restart();
    let log = serve(dir, &[peer.named()]);
    super::cosigned_by(&log, &key);
    log.cli(&["audit", "--witness", &key.to_string()]).says("Cosigned by witness-");

    peer.process.stop();
    let mut other = tallylog(["witness", "--listen=127.0.0.1:0", "--algorithm=ed25519"]);
    let refused = other.args(&peer.args).current_dir(&peer.dir).run();
    refused.exits(2).says("cosigns with ML-DSA-44");
}
