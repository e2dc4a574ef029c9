//! `tallylog pack`, and `verify` on what it writes.

use serde_json::{Value, json};

use super::files::{Pack, assert_fails, failure, starting_at};
use super::findings;
use super::forged::{DAY, Forged, START};
use crate::support::{Run, repository, tallylog};

const FEBRUARY: u64 = START + 31 * DAY;
const MONTH: &str = "--from 2026-02-01 --to 2026-03-01";

/// Entries 1 to 6 are January's, 7 to 10 February's, and 11 and 12 are March's.
fn three_months() -> Forged {
    let log = Forged::new();
    for (id, day) in [("a", 0), ("b", 1), ("c", 2), ("d", 31), ("e", 40), ("f", 70)] {
        log.commit(START + day * DAY + 1, log.pair(id, START + day * DAY));
    }
    log
}

fn packed(log: &Forged, flags: &str) -> Pack {
    log.cli(format!("pack --out pack.zip {flags}").trim()).ok();
    Pack::open(log.read("pack.zip"))
}

/// Asserts that the pack verifies as the audit does, and returns the start of its range.
#[track_caller]
fn agrees(log: &Forged, flags: &str, verdict: &str) -> Value {
    packed(log, flags);
    let (audit, pack) =
        (log.cli(&format!("audit --json {flags}")), log.cli("verify pack.zip --json"));
    let members = |ran: &Value| {
        ["verdict", "counts", "pending", "findings", "head", "scope"].map(|m| ran[m].clone())
    };
    assert_eq!((pack.code, members(&pack.json())), (audit.code, members(&audit.json())));
    assert_eq!(pack.json()["verdict"], verdict);
    pack.json()["range"]["start"].take()
}

#[test]
fn a_months_pack_leaves_out_what_came_before_and_names_its_range() {
    let log = three_months();
    assert_eq!(agrees(&log, MONTH, "complete"), 7);
    log.cli("verify pack.zip --html page.html")
        .ok()
        .says("in entries 7 to 12 as of 2026-03-12T00:00:01Z")
        .says("attempts from 2026-02-01T00:00:00Z until 2026-03-01T00:00:00Z, grace 300 s");
    assert!(
        String::from_utf8(log.read("page.html"))
            .unwrap()
            .contains("the 7 entries before the range")
    );
    assert_eq!(agrees(&log, "--from 2027-01-01", "empty"), 12);
    packed(&log, &format!("{MONTH} --as-of 2026-03-02"));
    // Only the next head shows that February was over.
    log.cli("verify pack.zip").ok().says("in entries 7 to 12");
    packed(&log, &format!("{MONTH} --as-of 2026-02-20"));
    log.cli("verify pack.zip").exits(3).says("in entries 7 to 10").says("window was still open");

    log.write("other.json", Forged::new().read("trust.json"));
    log.cli("verify pack.zip --trust other.json").exits(1);
    log.command("verify pack.zip")
        .env_remove("TALLYLOG_TRUST")
        .run()
        .exits(2)
        .says("no trust file");
}

#[test]
fn a_pack_starts_early_enough_to_give_the_audits_verdict() {
    let log = three_months();
    let now = START + 80 * DAY;
    log.commit(now, [log.attempt("in flight", FEBRUARY)]);
    assert_eq!(agrees(&log, MONTH, "pending"), 7);
    log.commit(now + DAY, []);
    assert_eq!(agrees(&log, MONTH, "violated"), 7);
    log.commit(
        now + DAY,
        [log.deny("landed", "in flight", now), log.deny("review", "c", FEBRUARY)],
    );
    assert_eq!(agrees(&log, MONTH, "complete"), 5);
    log.commit(now + DAY, log.pair("b", FEBRUARY));
    assert_eq!(agrees(&log, MONTH, "violated"), 3);
    log.commit(now + DAY, [log.deny("invented", "nothing", FEBRUARY)]);
    assert_eq!(agrees(&log, &format!("{MONTH} --grace 0s"), "violated"), 0);
}

#[test]
fn a_maker_cannot_choose_the_verdict_by_choosing_the_range() {
    let log = Forged::new();
    log.commit(START, [log.attempt("slow", START)]);
    log.commit(FEBRUARY - 300, [log.attempt("awkward", FEBRUARY)]);
    log.commit(
        FEBRUARY + 1,
        log.pair("d", FEBRUARY).into_iter().chain([log.deny("at last", "slow", FEBRUARY)]),
    );
    let (trust, honest) = (log.trust(), packed(&log, "--from 2026-02-01 --grace 0s --format 1"));
    assert_fails(&honest.verify(&trust), "completeness", "1 finding");

    let near = log.book().heads[2].to_bytes();
    let late =
        starting_at(&log, honest.clone(), 3).edit_items("heads.cbor", |heads| *heads = vec![near]);
    assert_fails(&late.relisted().verify(&trust), "range", "precede the window");

    let short =
        honest.clone().edit_json("manifest.json", |manifest| manifest["range"]["end"] = 5.into());
    let short = short.edit_items("statements.cbor", |all| drop(all.pop()));
    assert_fails(&short.relisted().verify(&trust), "range", "run to the head");

    // Without its attempt the last outcome is pending. It can be claimed neither as an orphan nor as fine.
    let cut = |pending: u64| {
        let result = |result: &mut Value| {
            (result["counts"]["DENY"], result["pending"]) = (2.into(), pending.into())
        };
        starting_at(&log, honest.clone(), 2)
            .edit_json("result.json", result)
            .relisted()
            .verify(&trust)
    };
    assert_fails(&cut(0), "result", "not what the audit gives");
    assert_fails(&cut(1), "completeness", "1 finding");

    log.book().entries[2] = log.attempt("harmless", START);
    log.book().entries.truncate(3);
    let forked = log.commit(START, []).to_bytes();
    let forked = honest.edit_items("heads.cbor", |heads| *heads = vec![forked]);
    assert_fails(&forked.relisted().verify(&trust), "range", "not of this range");
}

#[test]
fn every_part_of_a_pack_is_checked() {
    let log = three_months();
    let (trust, mut pack) = (log.trust(), packed(&log, MONTH).evidence_only());
    assert_eq!(failure(&pack.clone().relisted().verify(&trust)), "");
    for (at, (name, bytes)) in pack.0.clone().into_iter().enumerate() {
        let mut without = pack.clone();
        without.0.remove(at);
        let mut altered = vec![without];
        for place in (0..12).map(|part| bytes.len() * part / 12).filter(|_| !bytes.is_empty()) {
            altered.push(pack.clone());
            altered.last_mut().unwrap().0[at].1[place] ^= 1;
        }
        altered.push(pack.clone());
        altered.last_mut().unwrap().0[at].1.push(0x40);
        for (number, changed) in altered.into_iter().enumerate() {
            assert_ne!(failure(&changed.verify(&trust)), "", "{name}, change {number}");
            if name != "manifest.json" {
                assert_ne!(
                    failure(&changed.relisted().verify(&trust)),
                    "",
                    "{name}, change {number}, relisted"
                );
            }
        }
    }
    let fails = |changed: Pack, layer, cause| {
        assert_fails(&changed.relisted().verify(&trust), layer, cause)
    };
    let copy = pack.clone();
    fails(copy.clone().edit_items("statements.cbor", |all| all.swap(0, 1)), "range", "signed root");
    fails(
        copy.clone().edit_items("statements.cbor", |all| drop(all.drain(..2))),
        "range",
        "ends before",
    );
    fails(copy.clone().edit_items("policy.cbor", Vec::clear), "policy", "not whole");
    fails(
        copy.clone().edit_json("manifest.json", |m| m["scope"]["grace"] = 301.into()),
        "result",
        "audit",
    );
    fails(
        copy.edit_json("manifest.json", |m| m["note"] = "approved".into()),
        "manifest",
        "spelling",
    );
    let readable = String::from_utf8(pack.file("events.jsonl").clone()).unwrap();
    *pack.file("events.jsonl") = readable.replacen("OTHER", "BENIGN", 1).into();
    fails(pack, "readable_copy", "statements");
}

#[test]
fn an_archive_that_is_not_a_plain_pack_is_refused_before_it_is_expanded() {
    let log = three_months();
    let pack = packed(&log, "");
    let refuses = |archive: Vec<u8>, code, cause| {
        log.write("bad.zip", archive);
        log.cli("verify bad.zip").exits(code).says(cause);
    };
    let with = |name: &str| {
        let mut pack = pack.clone();
        pack.0.insert(0, (name.into(), b"{}".into()));
        pack.zipped()
    };
    refuses(with("../approved.txt"), 1, "is no file of a pack");
    let mut twice = with("result.jsoN");
    while let Some(at) = twice.windows(11).position(|name| name == b"result.jsoN") {
        twice[at + 10] = b'n';
    }
    refuses(twice, 1, "occurs twice");
    let mut bomb = pack.zipped();
    let record = bomb.windows(11).rposition(|name| name == b"policy.cbor").unwrap() - 46;
    bomb[record + 24..record + 28].copy_from_slice(&(1_u32 << 30).to_le_bytes());
    refuses(bomb, 1, "policy.cbor expands past its limit of 256 MiB");
    refuses(pack.zipped()[..2000].to_vec(), 1, "not a whole ZIP archive");
    refuses(pack.edit_json("manifest.json", |m| m["version"] = 3.into()).zipped(), 2, "version 3");
}

#[test]
fn files_of_the_first_version_still_verify() {
    let run = |line: &str| {
        tallylog(line.split(' ')).current_dir(repository().join("tests/fixtures/evidence-v1")).run()
    };
    run("verify record.json --trust trust.json").ok();
    assert_eq!(run("verify month.zip --trust trust.json --json").ok().json()["range"]["start"], 3);
    let violated = run("verify violated.zip --trust trust.json --json").exits(1);
    assert_eq!(findings(&violated), json!([["missing_outcome", [8]]]));
}
