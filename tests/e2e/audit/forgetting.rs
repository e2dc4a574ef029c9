//! An operator who erases and expires, honestly or to hide something, and every way to audit it.

use serde_json::{Value, json};
use tallylog_scrapi::{Hold, Notice, Release, Retention};

use super::files::Pack;
use super::findings;
use super::forged::{BETA, DAY, Forged, START, attempt, deny, with};
use super::forged_trees::Trees;

const SCOPED: &str = "--scoped --issuer urn:acme";
const LATER: u64 = START + 10 * DAY;
/// The day of `LATER`.
const RECENT: &str = "--from 2026-01-10";

/// Entries 1 and 2 are a pair.
fn log() -> Forged {
    let log = Forged::new();
    log.book().trees = Some(Trees::default());
    log.commit(START + 1, log.pair("a", START));
    log
}

/// Entries 3 and 4 are a second pair, ten days later.
fn two_periods() -> Forged {
    let log = log();
    log.commit(LATER, log.pair("b", LATER - 1));
    log
}

/// The verdict, the erased and the expired, and the findings. A live audit, a new monitor and a
/// pack, each full and scoped, must all give them.
#[track_caller]
fn judged(log: &Forged, flags: &str, code: i32) -> Value {
    let mut answers = Vec::new();
    for scope in ["--issuer urn:acme", SCOPED] {
        let run = |command: &str| log.cli(format!("{command} {flags}").trim_end()).exits(code);
        let _ = std::fs::remove_file(log.dir.path().join("pack.zip"));
        let _ = std::fs::remove_dir_all(log.dir.path().join("tallylog-monitor"));
        run(&format!("monitor --once {scope}"));
        log.cli(format!("pack --out pack.zip {scope} {flags}").trim_end()).ok();
        let packed = run("verify pack.zip --json --issuer urn:acme").json();
        for report in [run(&format!("audit --json {scope}")).json(), packed] {
            let kinds = report["findings"].as_array().unwrap().iter().map(|one| &one["kind"]);
            let kinds = Vec::from_iter(kinds);
            answers.push(json!([report["verdict"], report["erased"], report["expired"], kinds]));
        }
    }
    assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
    answers.swap_remove(0)
}

#[test]
fn an_erased_pair_is_partial_until_the_auditor_takes_the_operators_word() {
    let log = two_periods();
    log.erase(LATER, &[1, 2]);
    assert_eq!(judged(&log, "", 3), json!(["partial", 2, 0, []]));
    assert_eq!(judged(&log, "--accept-erased", 0), json!(["complete", 2, 0, []]));
    log.cli("audit --accept-erased").ok().says("the operator's word").says("erasures accepted");
    // The pack's maker accepted them, and its reader has not.
    log.cli("verify pack.zip").exits(3).says("partial");
    log.cli("audit --html report.html").exits(3).says("PARTIAL").says("--accept-erased");
    assert!(String::from_utf8(log.read("report.html")).unwrap().contains("erased, for the reason"));
    assert_eq!(judged(&log, RECENT, 0), json!(["complete", 0, 0, []]));
}

#[test]
fn erasing_a_second_outcome_or_an_unanswered_attempt_hides_neither() {
    for (entry, kind) in [
        (deny("again", "a", START), "multiple_outcomes"),
        (attempt("alone", START), "missing_outcome"),
        (with(deny("a-denied", "a", START + 2), "event-type", "GENERATE"), "conflicting_event"),
    ] {
        let log = log();
        log.commit(START + 2, [log.sign(&entry)]);
        log.erase(LATER, &[3]);
        assert_eq!(judged(&log, "--accept-erased", 1), json!(["violated", 1, 0, [kind]]));
    }
}

#[test]
fn a_notice_that_lies_gives_partial_and_falls_to_whoever_holds_the_statement() {
    let log = log();
    log.commit(START + 2, [log.deny("again", "a", START)]);
    log.save(3, "again.cose");
    log.erase_saying(LATER, &[3], |entry| entry.event = None);
    assert_eq!(judged(&log, "", 3), json!(["partial", 1, 0, []]));
    let found = json!(["violated", 0, 0, ["multiple_outcomes", "false_notice"]]);
    let held = |command: &str| log.cli(&format!("{command} --json --held again.cose")).exits(1);
    for report in [held("audit").json(), held("verify pack.zip").json()] {
        let kinds = report["findings"].as_array().unwrap().iter().map(|one| &one["kind"]);
        assert_eq!(json!(Vec::from_iter(kinds)), found[3]);
    }
    assert_eq!(findings(&held(&format!("audit {SCOPED}")))[1], json!(["false_notice", [3, 4]]));
    log.cli("audit --held trust.json").exits(2).says("trust.json");
}

#[test]
fn a_date_in_a_notice_does_not_move_an_entry_out_of_the_window() {
    let log = two_periods();
    log.commit(LATER, [log.attempt("alone", LATER)]);
    log.erase_saying(LATER + DAY, &[5], |entry| entry.event = None);
    assert_eq!(judged(&log, RECENT, 3), json!(["partial", 1, 0, []]));

    // The log admits an event that is dated a little ahead.
    let log = self::log();
    log.commit(LATER - DAY - 300, [log.attempt("ahead", LATER - DAY)]);
    log.commit(LATER, log.pair("b", LATER - 1));
    log.erase_saying(LATER + DAY, &[3], |entry| entry.event = None);
    assert_eq!(judged(&log, RECENT, 3), json!(["partial", 1, 0, []]));
}

#[test]
fn held_statements_make_an_honest_erasure_complete() {
    let log = log();
    std::fs::create_dir(log.dir.path().join("kept")).unwrap();
    log.save(2, "kept/refusal.cose");
    log.write("kept/notes.txt", "not a statement");
    log.erase(LATER, &[2]);
    let report = log.cli("audit --json --held kept").ok().json();
    assert_eq!((&report["verdict"], &report["erased"]), (&json!("complete"), &json!(0)));
    // A pack must not bring back what was erased.
    log.cli("pack --out pack.zip --held kept").ok();
    log.cli("verify pack.zip").exits(3).says("partial");
}

#[test]
fn bytes_that_are_dropped_with_no_notice_are_unverifiable() {
    let log = two_periods();
    log.erase(LATER, &[1]);
    log.book().gone.insert(2);
    for command in ["audit", "monitor --once", "pack --out pack.zip"] {
        for scope in ["--accept-erased", SCOPED] {
            let _ = std::fs::remove_dir_all(log.dir.path().join("tallylog-monitor"));
            log.cli(&format!("{command} {scope}"))
                .exits(1)
                .says("entry 2 is missing, and no notice");
        }
    }
}

#[test]
fn a_notice_for_another_digest_accounts_for_nothing() {
    let log = log();
    log.erase_saying(LATER, &[2], |entry| entry.digest = [7; 32]);
    for scope in ["--accept-erased", SCOPED] {
        log.cli(&format!("audit {scope}")).exits(1).says("entry 2 is missing, and no notice");
    }
}

#[test]
fn a_packs_maker_cannot_leave_out_a_statement_as_if_it_were_erased() {
    let log = log();
    log.commit(LATER, [log.deny("again", "a", START)]);
    let statement = log.book().logged().swap_remove(3);
    let digest = log.book().digest(3);
    for scope in ["--issuer urn:acme", SCOPED] {
        let _ = std::fs::remove_file(log.dir.path().join("pack.zip"));
        log.cli(&format!("pack --out pack.zip {scope}")).ok();
        let mut pack = Pack::open(log.read("pack.zip"));
        let file = &mut pack.0.iter_mut().find(|(name, _)| name == "statements.cbor").unwrap().1;
        file.truncate(file.len() - tallylog_scrapi::cbor::byte_strings([&statement]).len());
        file.extend(tallylog_scrapi::cbor::byte_strings([digest]));
        log.write("cut.zip", pack.relisted().zipped());
        log.cli("verify cut.zip --accept-erased")
            .exits(1)
            .says("entry 3 is missing, and no notice");
    }
}

#[test]
fn another_issuers_erasure_does_not_touch_a_scoped_audit() {
    let log = log();
    log.commit(START + 2, [log.sign(&with(attempt("beta-request", START), "issuer", BETA))]);
    log.erase(LATER, &[3]);
    let report = log.cli(&format!("audit --json {SCOPED}")).ok();
    assert!(!report.stdout.contains("beta-request") && report.json()["notices"].is_null());
    // Only the notice says whose the entry was.
    log.cli("audit --issuer urn:acme").exits(3).says("PARTIAL");
}

#[test]
fn after_an_expiry_later_windows_are_complete_and_earlier_ones_partial() {
    let log = log();
    log.announce(START + 1, Notice::Retention(Retention::new(5 * DAY)));
    log.commit(START + 2, [log.attempt("slow", START)]);
    log.commit(
        LATER,
        log.pair("b", LATER - 1).into_iter().chain([log.deny("at last", "slow", LATER)]),
    );
    log.expire(LATER, 5, START + 2, &[4]);
    assert_eq!(judged(&log, RECENT, 0), json!(["complete", 0, 0, []]));
    assert_eq!(judged(&log, "--accept-erased", 3), json!(["partial", 0, 2, []]));
    log.cli(&format!("audit {RECENT}")).ok().says("the expired entries before 5");

    // The attempt that a later outcome needs goes after all.
    log.book().gone.insert(4);
    assert_eq!(findings(&log.cli(&format!("audit --json {RECENT}")).exits(3)), json!([]));
}

#[test]
fn expiry_inside_the_retention_period_or_a_hold_is_a_finding() {
    let hold = Notice::Hold(Hold::new("dispute", START, None, "a court asked"));
    let [short, long] = [DAY, 30 * DAY].map(|period| Notice::Retention(Retention::new(period)));
    for (notices, breach) in [
        (vec![long.clone()], Some("period of 30 day(s)")),
        (vec![long, short.clone()], Some("period of 30 day(s)")),
        (vec![short.clone(), hold.clone()], Some("the hold \"dispute\"")),
        (vec![short, hold, Notice::Release(Release::new("dispute"))], None),
    ] {
        let log = two_periods();
        notices.into_iter().for_each(|notice| log.announce(LATER, notice));
        log.expire(LATER, 3, START + 1, &[]);
        let Some(breach) = breach else {
            assert_eq!(judged(&log, RECENT, 0), json!(["complete", 0, 0, []]));
            continue;
        };
        assert_eq!(judged(&log, RECENT, 1), json!(["violated", 0, 0, ["early_expiry"]]));
        log.cli("audit").exits(1).says(breach);
    }
}

#[test]
fn an_expiry_cannot_lie_about_its_entries_age_or_its_own() {
    let log = two_periods();
    log.announce(LATER, Notice::Retention(Retention::new(5 * DAY)));
    log.expire(LATER, 5, START + 1, &[]);
    for scope in ["--issuer urn:acme", SCOPED] {
        let ran = log.cli(&format!("audit --json {RECENT} {scope}")).exits(1);
        assert_eq!(findings(&ran), json!([["false_notice", [3, 6]]]));
    }
    // A pack's heads leave open when in those days the entries came.
    log.cli(&format!("pack --out pack.zip {RECENT}")).ok();
    log.cli("verify pack.zip").exits(3).says("partial");

    let log = two_periods();
    let mut expiry = tallylog_scrapi::Expiry::default();
    (expiry.size, expiry.time, expiry.registered, expiry.latest) =
        (3, LATER + 99 * DAY, START + 1, START + 1);
    log.announce(LATER, Notice::Expired(expiry));
    log.cli("audit").exits(1).says("dated after its own registration");
}

#[test]
fn an_expired_attempt_that_is_sent_again_cannot_get_a_second_outcome_unseen() {
    let log = two_periods();
    log.expire(LATER, 3, START + 1, &[]);
    let again = with(attempt("a", START), "model-id", "other");
    log.commit(LATER + 1, [log.sign(&again), log.deny("second", "a", LATER)]);
    assert_eq!(judged(&log, RECENT, 3), json!(["partial", 0, 2, []]));
}

#[test]
fn a_monitor_reports_each_notice_once_and_refutes_one_about_what_it_has_read() {
    let log = two_periods();
    let kinds = |code| {
        let lines = log.cli("monitor --once").exits(code).stdout;
        let kind = |line| serde_json::from_str::<Value>(line).unwrap()["kind"].take();
        json!(Vec::from_iter(lines.lines().map(kind)))
    };
    assert_eq!(kinds(0), json!([]));
    log.erase(LATER, &[2]);
    assert_eq!([kinds(3), kinds(3)], [json!(["notice"]), json!([])]);
    log.erase_saying(LATER, &[4], |entry| {
        entry.event.as_mut().unwrap().event_type = "ERROR".into()
    });
    assert_eq!(kinds(1), json!(["false_notice", "notice"]));
}

#[test]
fn an_old_head_is_audited_with_the_notices_that_came_after_it() {
    let log = two_periods();
    log.erase(LATER + DAY, &[2]);
    for scope in ["--issuer urn:acme", SCOPED] {
        let report = log.cli(&format!("audit --json --as-of {LATER} {scope}")).exits(3).json();
        assert_eq!((&report["verdict"], &report["head"]["size"]), (&json!("partial"), &json!(5)));
        log.cli(&format!("pack --out pack.zip --as-of {LATER} {scope}"))
            .says("under the newest head");
    }
}

#[test]
fn no_record_is_given_of_a_refusal_whose_other_outcome_was_erased() {
    let log = two_periods();
    log.commit(LATER, [log.sign(&with(deny("answer", "a", START), "event-type", "GENERATE"))]);
    log.erase(LATER, &[5]);
    log.erase(LATER, &[4]);
    log.cli("record a --out a.json").exits(1).says("entry 5 was about this attempt");
    log.cli("record b --out b.json").exits(1).says("entry 4 was about this attempt");
}
