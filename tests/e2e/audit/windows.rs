//! Windows, dates and questions: what an issuer or a pack's maker may not choose.

use serde_json::json;

use super::files::Pack;
use super::findings;
use super::forged::{ACME, BETA, DAY, Forged, START, attempt, deny, with};

const FIRST: &str = "--from 2026-01-01 --to 2026-01-02";
const SECOND: &str = "--from 2026-01-02 --to 2026-01-03";

/// Each of two days has an honest pair. Entry 5 is registered on the second day.
fn two_days(fifth: impl FnOnce(&Forged) -> Vec<u8>) -> Forged {
    let log = Forged::new();
    log.commit(START + 1, log.pair("a", START));
    log.commit(START + DAY + 900, log.pair("b", START + DAY + 899));
    log.commit(START + DAY + 2000, [fifth(&log)]);
    log.commit(START + 3 * DAY, []);
    log
}

#[test]
fn a_backdated_attempt_is_judged_in_the_window_of_its_registration() {
    let log = two_days(|log| log.attempt("old", START - 400 * DAY));
    log.cli(&format!("pack --out pack.zip {SECOND}")).ok();
    for is_version_1 in [false, true] {
        log.book().is_version_1 = is_version_1;
        log.cli(&format!("audit {FIRST}")).ok();
        for command in ["audit", "verify pack.zip"] {
            let ran = log.cli(&format!("{command} --json {SECOND}")).exits(1);
            assert_eq!(findings(&ran), json!([["missing_outcome", [5]]]));
            let report = ran.json();
            assert_eq!((&report["late"], &report["counts"]["ATTEMPT"]), (&json!(1), &json!(1)));
            let lag = report["issuers"][ACME]["registration_lag"]["max"].as_f64().unwrap();
            assert!((400.0..403.0).contains(&(lag / DAY as f64)), "{lag}");
        }
    }
    log.cli(&format!("monitor --once {SECOND}")).exits(1).says("missing_outcome");
    log.cli(&format!("audit --html page.html {SECOND}")).says("registration lag");
    assert!(String::from_utf8(log.read("page.html")).unwrap().contains("1 late"));
}

#[test]
fn a_long_lag_is_a_finding_for_those_who_ask() {
    let log = Forged::new();
    log.commit(START + 7000, log.pair("prompt", START + 6999));
    log.commit(START + 7200, log.pair("slow", START));
    log.cli("pack --out pack.zip").ok();
    for command in ["audit", "verify pack.zip"] {
        log.cli(&format!("{command} --max-lag 2h")).ok();
        assert_eq!(
            findings(&log.cli(&format!("{command} --json --max-lag 1h")).exits(1)),
            json!([["late_registration", [3]], ["late_registration", [4]]])
        );
    }
}

#[test]
fn a_timestamp_covers_its_last_digit_and_skew_covers_more() {
    let log = Forged::new();
    let at = |claims, fraction| {
        log.sign(&with(claims, "timestamp", format!("2026-01-01T00:00:00.{fraction}Z")))
    };
    log.commit(START, [at(attempt("a", 0), "123456"), at(deny("d", "a", 0), "123")]);
    log.cli("pack --out pack.zip").ok();
    for line in ["audit", "verify pack.zip", "record a --out record.json", "verify record.json"] {
        log.cli(line).ok();
    }
    log.commit(START, [at(attempt("b", 0), "500000"), at(deny("e", "b", 0), "498")]);
    log.cli("pack --out pack.zip").ok();
    for command in ["audit", "verify pack.zip"] {
        log.cli(command).exits(1).says("outcome_before_attempt");
        log.cli(&format!("{command} --skew 1ms")).exits(1);
        log.cli(&format!("{command} --skew 2ms")).ok();
    }
}

#[test]
fn a_window_that_is_still_open_is_pending() {
    let log = Forged::new();
    log.commit(START + 1, log.pair("a", START));
    for command in ["audit", "monitor --once"] {
        log.cli(&format!("{command} {FIRST}")).exits(3);
    }
    log.commit(START + DAY, []);
    log.cli(&format!("audit {FIRST}")).ok();
}

#[test]
fn the_verifiers_question_replaces_the_makers() {
    let log = two_days(|log| log.attempt("lonely", START + DAY + 1999));
    let answer = |made: &str, asked: &str| {
        log.cli(&format!("pack --out pack.zip {made}")).ok();
        log.cli(format!("verify pack.zip {asked}").trim())
    };
    answer(FIRST, "").ok().says("maker chose the window");
    answer(FIRST, FIRST).ok();
    answer(FIRST, SECOND).exits(1).says("lonely");
    answer(FIRST, "--from 2026-01-01").exits(1);
    answer(FIRST, &format!("--issuer {ACME}")).exits(1);
    answer(&format!("--issuer {BETA}"), SECOND).exits(1);
    answer(&format!("{SECOND} --grace 9000h"), SECOND).exits(1);
    answer(&format!("{SECOND} --grace 9000h"), "--grace 5m").exits(1);
    answer("--from 2026-01-03", FIRST).exits(3).says("cannot answer");
    answer(FIRST, "--from 2026-01-02 --to 2026-01-01").exits(2).says("must be before");

    log.write("prompt.txt", "a");
    answer(FIRST, "--prompt prompt.txt").ok().says("found in 1 request, of which 1 refused");
    log.write("prompt.txt", "b");
    answer(FIRST, "--prompt prompt.txt").says("It is in 1 request outside the window");
}

#[test]
fn a_pack_must_extend_the_heads_that_its_verifier_knows() {
    let log = Forged::new();
    log.write("known.cose", log.commit(START, log.pair("a", START)).to_bytes());
    log.cli("pack --out pack.zip").ok();
    log.cli("verify pack.zip --known known.cose").ok();
    log.write("newer.cose", log.commit(START, [log.deny("again", "a", START)]).to_bytes());
    log.cli("verify pack.zip --known newer.cose").exits(3).says("newer than the pack");
    log.book().entries.truncate(1);
    log.write("other.cose", log.commit(START, log.pair("b", START)).to_bytes());
    log.cli("verify pack.zip --known other.cose").exits(1).says("another history");
}

#[test]
fn a_head_from_the_future_is_unverifiable() {
    let log = Forged::new();
    let next_year = jiff::Timestamp::now().as_second() as u64 + 365 * DAY;
    log.commit(next_year, [log.attempt("lonely", START)]);
    assert_eq!(
        log.cli("audit --json").exits(1).says("from the future").json()["verdict"],
        "unverifiable"
    );
    log.cli("monitor --once").exits(1).says("from the future");
    log.cli("pack --out pack.zip").exits(1).says("from the future");
}

#[test]
fn a_pack_holds_nothing_that_another_zip_program_would_show() {
    let log = Forged::new();
    log.commit(START, log.pair("a", START));
    log.cli("pack --out pack.zip").ok();
    let pack = Pack::open(log.read("pack.zip"));
    let honest = pack.zipped();
    let end = honest.len() - 22;
    let directory = u32::from_le_bytes(honest[end + 16..end + 20].try_into().unwrap()) as usize;
    let stray = Pack(vec![("result.json".into(), b"{}".to_vec())]).zipped();
    let entry = &stray[..30 + "result.json".len() + 2];
    let mut between = [&honest[..directory], entry, &honest[directory..]].concat();
    let moved = ((directory + entry.len()) as u32).to_le_bytes();
    between[end + entry.len() + 16..][..4].copy_from_slice(&moved);
    let mut commented = [&honest[..], entry].concat();
    commented[end + 20] = entry.len() as u8;
    let mut renamed = honest.clone();
    renamed[30] ^= 1;
    log.write("p.zip", &honest);
    log.cli("verify p.zip").ok();
    for archive in
        [between, commented, renamed, [entry, &honest].concat(), [&honest, entry].concat()]
    {
        log.write("p.zip", archive);
        log.cli("verify p.zip").exits(1).says("FAILED       manifest");
    }
}
