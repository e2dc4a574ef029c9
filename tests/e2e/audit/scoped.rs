//! Scoped evidence against a log, or a pack's maker, that lies.

use serde_json::json;
use tallylog_scrapi::{Algorithm, Signer, SigningKey};

use super::files::{Pack, assert_fails, failure};
use super::findings;
use super::forged::{BETA, DAY, Forged, START, attempt, deny, with};
use super::forged_trees::Trees;

const SCOPED: &str = "--scoped --issuer urn:acme";

/// Entries 1 and 2 are a pair of `ACME`'s, and 3 is a lonely attempt of `BETA`'s.
fn keeping_trees() -> Forged {
    let log = Forged::new();
    log.book().trees = Some(Trees::default());
    let others = log.sign(&with(attempt("theirs", START), "issuer", BETA));
    log.commit(START, log.pair("a", START).into_iter().chain([others]));
    for name in ["monitor", "stranger"] {
        let key = SigningKey::generate(Algorithm::EdDsa).unwrap();
        log.write(&format!("{name}.pem"), key.to_pem().unwrap());
        log.write(&format!("{name}.pub"), key.public_key().to_pem());
    }
    log
}

/// Entry 4 is a second outcome, about which the log lies.
fn lying(lie: impl FnOnce(&Forged, &mut Trees)) -> Forged {
    let (log, mut trees) = (keeping_trees(), Trees { left_out: Some(4), ..Trees::default() });
    lie(&log, &mut trees);
    log.book().trees = Some(trees);
    log.commit(START + 1, [log.deny("again", "a", START)]);
    log
}

#[track_caller]
fn every_full_reader_catches(log: &Forged) {
    log.cli("audit").exits(1).says("other issuers' trees than its entries give");
    log.cli("monitor --once --vouch monitor.pem").exits(1).says("other issuers' trees");
    assert_eq!(log.book().trees.as_ref().unwrap().vouches.len(), 0);
}

#[test]
fn an_entry_that_is_left_out_passes_only_as_the_logs_word() {
    let log = lying(|_, _| ());
    let report = log.cli(&format!("audit --json {SCOPED}")).ok().says("The log signed that").json();
    assert_eq!(report["index"], "signed");
    every_full_reader_catches(&log);
    log.cli(&format!("audit {SCOPED} --vouched-by monitor.pub")).exits(3).says("have not vouched");
}

#[test]
fn a_second_leaf_cannot_be_shown() {
    let log = lying(|_, trees| trees.shows_twin = true);
    log.cli(&format!("audit {SCOPED}"))
        .exits(1)
        .says("do not lead to the root that the head signs");
    every_full_reader_catches(&log);
}

#[test]
fn an_entry_that_the_main_tree_lacks_fails() {
    let log = lying(|log, trees| trees.planted = Some(log.attempt("a", START)));
    log.cli(&format!("audit {SCOPED}")).exits(1).says("not all in the main tree");
    every_full_reader_catches(&log);
}

#[test]
fn a_scoped_monitor_catches_an_entry_that_is_dropped_or_shown_late() {
    let (log, monitor) = (keeping_trees(), format!("monitor --once {SCOPED}"));
    log.cli(&monitor).ok().says("issuer_changed");
    log.book().trees.as_mut().unwrap().left_out = Some(1);
    log.commit(START + 1, log.pair("b", START));
    log.cli(&monitor).exits(1).says("unverifiable");

    let log = lying(|_, _| ());
    log.cli(&monitor).ok();
    log.write("lie.cose", log.book().heads[2].to_bytes());
    log.book().trees.as_mut().unwrap().left_out = None;
    log.write("truth.cose", log.commit(START + 2, []).to_bytes());
    log.cli(&monitor).exits(1).says("fork-proof.json");
    log.cli("verify tallylog-monitor/fork-proof.json").ok().says("different issuers' trees");
    log.cli("compare lie.cose truth.cose").exits(1).says("FORKED");
    log.commit(START + 3, log.pair("b", START));
    log.cli(&monitor).exits(1).says("entry 4 is out of order");
}

#[test]
fn a_vouch_counts_for_its_own_key_and_head() {
    let log = keeping_trees();
    let vouched = |more: &str| log.cli(&format!("audit {SCOPED} --vouched-by monitor.pub{more}"));
    vouched("").exits(3);
    log.cli("monitor --once --vouch stranger.pem").exits(3);
    vouched("").exits(3);
    log.cli("monitor --once --vouch monitor.pem").exits(3);
    assert_eq!(vouched(" --json").ok().json()["index"], "vouched");
    vouched(" --vouched-by stranger.pub").ok();
    log.cli(&format!("pack --out pack.zip {SCOPED}")).ok();
    log.cli("verify pack.zip --vouched-by monitor.pub").ok().says("passed       index");
    let mut bare = Pack::open(log.read("pack.zip"));
    bare.0.retain(|(name, _)| name != "vouches.cbor");
    log.write("bare.zip", bare.relisted().zipped());
    log.cli("verify bare.zip").ok().says("not checked  index");
    log.cli("verify bare.zip --vouched-by monitor.pub").exits(3);
    log.cli("pack --out all.zip").ok();
    log.cli("verify all.zip --vouched-by monitor.pub").exits(2);
    log.cli("audit --vouched-by monitor.pub").exits(2);

    // The same tree, signed again with an entry left out.
    log.book().trees.as_mut().unwrap().left_out = Some(1);
    log.commit(START + 1, []);
    vouched("").exits(1).says("computed other trees");

    // A log that keeps newer entries from the monitor does not pass on the old vouch.
    log.book().heads.pop();
    log.book().trees.as_mut().unwrap().left_out = Some(4);
    log.commit(START + 2, [log.deny("again", "a", START)]);
    vouched("").exits(3).says("not vouched for the newest entries");
}

#[test]
fn a_monitor_does_not_vouch_over_an_entry_that_no_issuers_tree_shows() {
    let log = keeping_trees();
    log.commit(START, [b"junk".to_vec()]);
    log.cli("monitor --once --vouch monitor.pem")
        .exits(1)
        .says("entry 4 is invalid, and no issuer's");
    assert_eq!(log.book().trees.as_ref().unwrap().vouches.len(), 0);
}

#[test]
fn a_scoped_audit_reads_as_far_back_as_its_verdict_needs() {
    let log = keeping_trees();
    log.commit(START + DAY, [log.attempt("slow", START + DAY)]);
    (2..6).for_each(|day| {
        drop(log.commit(START + day * DAY, log.pair(&day.to_string(), START + day * DAY - 1)))
    });
    log.commit(START + 6 * DAY + 9, log.pair("last", START + 6 * DAY));
    let start = |flags: &str, code| {
        let ran = log.cli(&format!("audit --json --from 2026-01-07 --issuer urn:acme {flags}"));
        ran.exits(code).json()["range"]["start"].take()
    };
    assert_eq!([start("--scoped", 0), start("--skip-earlier", 0)], [12, 13]);
    log.commit(START + 6 * DAY + 10, [log.deny("at last", "slow", START + 6 * DAY)]);
    assert_eq!([start("--scoped", 0), start("--skip-earlier", 0)], [0, 0]);
}

#[test]
fn every_part_of_a_scoped_pack_is_checked() {
    let log = keeping_trees();
    log.commit(
        START + DAY,
        log.pair("b", START + DAY).into_iter().chain(log.pair("c", START + DAY)),
    );
    log.commit(
        START + DAY,
        [log.sign(&with(deny("again", "c", START + DAY + 1), "event-type", "GENERATE"))],
    );
    log.cli("monitor --once --vouch monitor.pem").exits(1);
    log.cli(&format!("pack --out pack.zip {SCOPED} --from 2026-01-02")).ok();
    let asked = |flags: &str| log.cli(&format!("verify pack.zip --json {flags}"));
    assert_eq!(findings(&asked("--grace 0s").exits(1)), json!([["multiple_outcomes", [6, 7, 8]]]));
    asked("--from 2026-01-01 --to 2026-01-02 --issuer urn:acme")
        .exits(3)
        .says("precede the window");
    asked(&format!("--issuer {BETA}")).exits(3).says("holds only the entries of");

    let (trust, pack) = (log.trust(), Pack::open(log.read("pack.zip")).evidence_only());
    assert_fails(&pack.clone().relisted().verify(&trust), "completeness", "1 finding");
    let cut = pack.clone().edit_items("places.cbor", |all| all.truncate(2));
    let cut = cut.edit_items("statements.cbor", |all| all.truncate(3));
    assert_fails(&cut.relisted().verify(&trust), "range", "do not lead to the root");
    for (at, (name, bytes)) in
        pack.0.iter().enumerate().filter(|(_, file)| file.0 != "manifest.json")
    {
        for place in (0..=24).map(|part| bytes.len() * part / 24) {
            let mut changed = pack.clone();
            match changed.0[at].1.get_mut(place) {
                Some(byte) => *byte ^= 1,
                None => changed.0[at].1.push(0x40),
            }
            let failure = failure(&changed.relisted().verify(&trust));
            assert!(
                !failure.is_empty() && !failure.starts_with("completeness"),
                "{name} at {place}"
            );
        }
    }
}
