//! Other people's tile clients, witnesses and note libraries.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use serde_json::json;
use tallylog_scrapi::Algorithm;
use tallylog_scrapi::c2sp::{Checkpoint, WitnessKey};
use tempfile::TempDir;

use super::{ORIGIN, Peer, copy_of, cosigned_by, grow, new_log, serve};
use crate::support::{Log, Ran, Run, program, python, repository, wait_for};

fn log_key(log: &Log) -> String {
    log.trust().log_keys().unwrap().checkpoint_key().to_owned()
}

fn module(python: &Path, name: &str, dir: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(python);
    command.args(["-m", name]).args(args).current_dir(dir).env("NO_PROXY", "127.0.0.1");
    command
}

#[test]
fn aics_tlog_audits_our_tiles_and_our_witness_s_cosignature() {
    let Some(python) = python() else { return };
    let dir = TempDir::new().unwrap();
    let peer = Peer::awaiting(&dir);
    let log = serve(dir, &[peer.named()]);
    grow(&log, 100);
    log.write("old", log.get("/checkpoint").body);
    let statements = grow(&log, 259);
    cosigned_by(&log, &peer.key());
    let (key, witness, cosigned) =
        (log_key(&log), peer.key().to_string(), format!("{}/cosigned", log.url));
    let aics = |args: &[&str]| {
        module(&python, "aics_tlog", log.dir.path(), args).args(["--log-key", &key]).run()
    };

    let demanding =
        ["verify-checkpoint", "--tiles", &cosigned, "--quorum", "1", "--witness-key", &witness];
    let report = aics(&demanding).ok().json();
    assert_eq!((&report["size"], &report["cosignatures"]), (&json!(259), &json!(1)));
    aics(&["verify-consistency", "--tiles", &log.url, "--old-checkpoint", "old"]).ok();
    for index in [100, 258] {
        let at = index.to_string();
        aics(&["verify-inclusion", "--tiles", &log.url, "--index", &at, "--entry-out", "entry"])
            .ok();
        assert_eq!(fs::read(log.path("entry")).unwrap(), statements[index - 100].digest());
    }
    aics(&["verify-inclusion", "--tiles", &log.url, "--index", "7", "--leaf", "entry"]).exits(1);
}

#[test]
fn aics_witness_cosigns_our_checkpoints_and_stops_a_stale_copy() {
    let Some(python) = python() else { return };
    let (mut first, home) = (new_log(), TempDir::new().unwrap());
    let aics = |args: &[&str]| module(&python, "aics_witness", home.path(), args);
    let key: WitnessKey =
        aics(&["init", "--name", "aics.example/w"]).run().ok().stdout.parse().unwrap();
    aics(&["add-log", "--origin", ORIGIN, "--vkey", &log_key(&first)]).run().ok();
    let witness = aics(&["serve", "--listen", "127.0.0.1:0"]).start();
    let url = wait_for("aics-witness", || {
        Some(witness.stderr().split_once("listening on ")?.1.split_once(' ')?.0.to_owned())
    });

    let named = [format!("{url}={key}")];
    let (stale, mut log) = (copy_of(&mut first), serve(copy_of(&mut first), &named));
    for size in [1, 4, 11] {
        grow(&log, size);
        assert_eq!(cosigned_by(&log, &key).size(), size);
    }
    // After a restart the log does not know the witness's size, and learns it from a 409.
    log.restart();
    grow(&log, 13);
    assert_eq!(cosigned_by(&log, &key).size(), 13);

    let stale = serve(stale, &named);
    wait_for("the stop", || (stale.get("/healthz").status == 503).then_some(()));
}

#[test]
fn go_accepts_our_checkpoints_and_cosignatures_and_our_witness_accepts_go_s() {
    let Some(go) = program("go") else { return };
    let (dir, work) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let (binary, input) = (work.path().join("interop"), work.path().join("input"));
    let mut build = Command::new(go);
    build.args(["build", "-buildvcs=false", "-o"]).arg(&binary);
    // A first build can outlast the patience of `run`.
    assert!(build.current_dir(repository().join("tests/interop/go")).status().unwrap().success());
    let go = |args: &[&str], text: &str| -> Ran {
        fs::write(&input, text).unwrap();
        Command::new(&binary).args(args).stdin(File::open(&input).unwrap()).run()
    };

    let trust = dir.path().join("tallylog-data/trust.json");
    let modern = Peer::start(&["--log", trust.to_str().unwrap(), "--algorithm", "ml-dsa-44"]);
    let peers = [Peer::awaiting(&dir), modern];
    assert_eq!(peers[1].key().public_key().algorithm(), Algorithm::MlDsa44);
    let log = serve(dir, &peers.each_ref().map(Peer::named));
    grow(&log, 5);
    for witness in peers.each_ref().map(Peer::key) {
        let checkpoint = cosigned_by(&log, &witness);
        let verify = ["verify", ORIGIN, &log_key(&log), &witness.to_string()];
        assert_eq!(
            go(&verify, &checkpoint.to_string()).ok().json(),
            json!({ "size": 5, "root": hex::encode(checkpoint.root()), "signers": [ORIGIN, witness.name()] })
        );
        go(&verify, &checkpoint.to_string().replace("\n5\n", "\n6\n")).exits(1);
    }

    // Go's ML-DSA-44 signature, read as a witness's and as a log's.
    let note = cosigned_by(&log, &peers[0].key()).to_string();
    let text = note.split_inclusive('\n').take(3).collect::<String>();
    let signed = go(&["sign", "ml-dsa-44", ORIGIN], &text).ok().json();
    let (key, note) = (signed["key"].as_str().unwrap(), signed["note"].as_str().unwrap());
    let dated = |note: &str| Checkpoint::parse(note.as_bytes())?.cosigned_at(&key.parse()?);
    assert!(dated(note).unwrap().is_some() && dated(&note.replace("\n5\n", "\n6\n")).is_err());
    Peer::start(&["--log", key]).post("add-checkpoint", format!("old 0\n\n{note}")).is(200);

    // As with Go's checksum database, the origin is not the key's name.
    let origin = "another kind of tree";
    let text = format!("{origin}\n3\n{}=\nan extension line\n", "A".repeat(43));
    for kind in ["ed25519", "ecdsa"] {
        let signed = go(&["sign", kind, "go.example"], &text).ok().json();
        let (key, note) = (signed["key"].as_str().unwrap(), signed["note"].as_str().unwrap());
        let keys = log.write("go.keys", format!("origin {origin}\n{key}\n"));
        let peer = Peer::start(&["--log", keys.to_str().unwrap(), "--name", "ours"]);
        peer.post("add-checkpoint", format!("old 0\n\n{}", note.replace("\n3\n", "\n4\n"))).is(403);
        let line = peer.post("add-checkpoint", format!("old 0\n\n{note}")).is(200).text();
        let report =
            go(&["verify", origin, key, &peer.key().to_string()], &format!("{note}{line}"));
        assert_eq!(report.ok().json()["signers"], json!(["go.example", "ours"]));
    }
}
