//! Witnesses and time stamps in audits, packs and monitors.

use serde_json::json;
use tempfile::TempDir;

use super::files::Pack;
use super::words;
use crate::support::{Log, Run, TRIAL, pair, tallylog, wait_for};

#[test]
fn k_of_n_witnesses_can_be_demanded_and_a_pack_carries_their_cosignatures() {
    let dir = TempDir::new().unwrap();
    let witness = |name: &str| {
        let line = format!(
            "witness --data {name} --listen 127.0.0.1:0 --log tallylog-data/trust.json --interval 100ms"
        );
        let mut process = tallylog(words(&line)).current_dir(&dir).start();
        (process.listening().unwrap(), process)
    };
    let ((url, mut running), (_, mut absent)) = (witness("one"), witness("two"));
    absent.stop();
    let log = Log::start_in(dir, &["--witness", &format!("{url}=one/witness.vkey")]).unwrap();
    log.register_all(&pair(TRIAL, &log.trial_key()));
    let both = "--witness one/witness.vkey --witness two/witness.vkey";
    let run = |line: &str| log.cli(&words(line));
    wait_for("a cosignature", || {
        (run(&format!("audit {both} --quorum 1")).code == 0).then_some(())
    });
    run(&format!("monitor --once {both} --quorum 1")).ok();
    run(&format!("pack --out pack.zip {both} --quorum 1")).ok().says("Cosigned by");
    run("pack --out plain.zip").ok();

    assert_eq!(
        run(&format!("verify pack.zip --json {both} --quorum 1")).ok().json()["witnesses"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    run("verify pack.zip").ok().says("no witness was named");
    run(&format!("verify pack.zip {both}")).exits(1).says("where 2 must");
    run(&format!("verify plain.zip {both} --quorum 1")).exits(1).says("carries no cosignatures");
    log.write("head.cose", log.get("/sth").body);
    run(&format!("verify head.cose {both}")).exits(2).says("go with an evidence pack");

    // Entries that the witness never saw keep the audit from passing.
    running.stop();
    log.register_all(&pair(TRIAL, &log.trial_key()));
    let lines = [
        format!("audit --json {both} --quorum 1"),
        format!("monitor --once {both}"),
        format!("pack --out none.zip {both}"),
    ];
    let [mut behind, mut monitor, mut pack] = lines.map(|line| log.command(words(&line)).start());
    let report = behind.wait().exits(3).json();
    assert_eq!((&report["verdict"], &report["unwitnessed"]), (&json!("pending"), &json!(2)));
    monitor.wait().exits(1).says("where 2 must");
    pack.wait().exits(1);
    assert!(!log.path("none.zip").exists());

    run("pack --out later.zip").ok();
    let mut moved = Pack::open(std::fs::read(log.path("later.zip")).unwrap());
    let note =
        Pack::open(std::fs::read(log.path("pack.zip")).unwrap()).file("checkpoint.txt").clone();
    moved.0.push(("checkpoint.txt".into(), note));
    log.write("moved.zip", moved.relisted().zipped());
    run("verify moved.zip").exits(1).says("another tree");
}

#[test]
fn a_pack_carries_time_stamps() {
    let Some((tsa, root)) = crate::seals::authority() else { return };
    let log = Log::start_with(&["--tsa", &tsa.url, "--tsa-interval", "1s"]);
    log.register_all(&pair(TRIAL, &log.trial_key()));
    wait_for("a stamp", || (!log.get("/timestamps?start=3").body.is_empty()).then_some(()));
    log.cli(&words("pack --out pack.zip")).ok();
    log.cli(&words("verify pack.zip")).ok().says("none is from a trusted authority");
    log.cli(&["verify", "pack.zip", "--tsa-root", root.to_str().unwrap()])
        .ok()
        .says("the first 3 entries existed by");

    let mut pack = Pack::open(std::fs::read(log.path("pack.zip")).unwrap());
    let mut bare = pack.clone();
    bare.0.retain(|(name, _)| name != "stamps.jsonl");
    log.write("bare.zip", bare.relisted().zipped());
    log.cli(&words("verify bare.zip")).ok();
    log.cli(&["verify", "bare.zip", "--tsa-root", root.to_str().unwrap()])
        .exits(3)
        .says("a root was given, but the pack carries none");

    let other = Log::start_with(&["--tsa", &tsa.url, "--tsa-interval", "1s"]);
    *pack.file("stamps.jsonl") =
        wait_for("a stamp", || Some(other.get("/timestamps").body).filter(|body| !body.is_empty()));
    log.write("bad.zip", pack.relisted().zipped());
    log.cli(&words("verify bad.zip")).exits(1).says("stamp 1");
}
