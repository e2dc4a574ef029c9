//! `tallylog audit`.

use serde_json::json;
use tallylog_evidence::refusal::ContentHash;
use tallylog_scrapi::{Algorithm, SigningKey, Statement, media_type};

use super::forged::{ACME, BETA, DAY, Forged, START, attempt, deny, event, with};
use super::{findings, words};
use crate::support::{Log, TRIAL, block_on, pair};

#[test]
fn each_kind_of_finding_names_its_entries() {
    let log = Forged::new();
    let stranger = SigningKey::generate(Algorithm::EdDsa).unwrap();
    let sign = |content_type, payload: &[u8]| {
        Statement::sign(&log.key, ACME, "s", content_type, payload).unwrap().to_bytes()
    };
    log.commit(START, log.pair("fine", START));
    log.commit(
        START,
        [
            log.attempt("lonely", START),
            log.sign(&with(deny("theirs", "lonely", START), "issuer", BETA)),
            log.deny("second", "fine", START),
            log.sign(&with(attempt("fine", START), "model-id", "another")),
            log.deny("early", "late", START - 1),
            log.attempt("late", START),
            event(&deny("forged", "lonely", START)).sign(&stranger).unwrap().to_bytes(),
            b"no statement".to_vec(),
            sign(media_type::CBOR, &event(&with(attempt("x", START), "issuer", BETA)).to_cbor()),
            sign(media_type::POLICY, b"{}"),
            sign(media_type::JSON, br#"{"schema": "goldseal@v1"}"#),
            sign(media_type::JSON, attempt("fine", START).to_string().as_bytes()),
            log.sign(&with(attempt("new", START), "event-type", "ESCALATE")),
        ],
    );
    let ran = log.cli("audit --grace 0s --json").exits(1);
    let expected = json!([
        ["multiple_outcomes", [1, 2, 5]],
        ["conflicting_event", [1, 6]],
        ["missing_outcome", [3]],
        ["orphan_outcome", [4]],
        ["outcome_before_attempt", [7, 8]],
        ["invalid_entry", [9]],
        ["invalid_entry", [10]],
        ["invalid_entry", [11]],
        ["invalid_entry", [12]],
        ["invalid_entry", [13]],
    ]);
    assert_eq!(findings(&ran), expected);
    let report = ran.json();
    assert_eq!(report["counts"], json!({ "ATTEMPT": 3, "DENY": 4, "GENERATE": 0, "ERROR": 0 }));
    assert_eq!((&report["verdict"], &report["repeats"]), (&json!("violated"), &json!(1)));
    assert_eq!(report["issuers"][ACME]["unknown_types"], json!({ "ESCALATE": 1 }));

    // What has no issuer, or may be a hidden change of policy, concerns every issuer.
    let theirs = log.cli("audit --grace 0s --json --issuer urn:beta").exits(1);
    assert_eq!(
        findings(&theirs),
        json!([["orphan_outcome", [4]], ["invalid_entry", [10]], ["invalid_entry", [12]]])
    );
}

#[test]
fn a_finding_keeps_no_name_that_is_longer_than_a_policy_could_list() {
    let log = Forged::new();
    let names = [1024, 1025].map(|length| "n".repeat(length));
    let sign = |name: &String| Statement::sign(&log.key, name, "s", "text/plain", b"").unwrap();
    log.commit(START, names.iter().map(|name| sign(name).to_bytes()));
    let found = log.cli("audit --json").exits(1).json()["findings"].take();
    assert_eq!((&found[0]["issuer"], &found[1]["issuer"]), (&json!(names[0]), &json!(null)));
    assert_eq!(found[1]["entries"], json!([2]));
}

#[test]
fn a_window_cuts_no_pair_and_an_empty_one_is_not_complete() {
    let log = Forged::new();
    let midnight = START + DAY;
    log.commit(START, [log.attempt("lonely", START)]);
    log.commit(
        midnight + DAY,
        log.pair("before", midnight - 1).into_iter().chain(log.pair("last", midnight + DAY - 1)),
    );
    let day = log.cli("audit --json --from 2026-01-02 --to 2026-01-03").ok().json();
    assert_eq!(day["counts"], json!({ "ATTEMPT": 1, "DENY": 1, "GENERATE": 0, "ERROR": 0 }));
    log.cli("audit --to 2026-01-02T01:00:00+01:00")
        .exits(1)
        .says("missing_outcome \"urn:acme\" \"lonely\", entry 1");
    log.cli("audit --from 2026-01-03").ok().says("2 attempts registered in the window, but dated");
    log.cli("audit --from 2026-01-04").exits(3).says("EMPTY");
    log.cli("audit --issuer urn:nobody").exits(3).says("EMPTY");
    log.cli("audit --from 2026-01-02 --to 2026-01-02").exits(2).says("--from must be before --to");
    log.cli("audit --from 2026-01-02T00:00:00").exits(2).says("no time zone");
    log.cli("audit --grace=-5m").exits(2).says("5m");
}

#[test]
fn grace_runs_from_registration_on_the_signed_clock() {
    let log = Forged::new();
    log.commit(START, [log.attempt("uploaded late", START - 30 * DAY)]);
    log.commit(START + 299, [log.deny("early", "awaited", START)]);
    assert_eq!(log.cli("audit --json").exits(3).json()["pending"], 2);
    log.commit(START + 300, []);
    let ran = log.cli("audit --json").exits(1);
    assert_eq!(
        (findings(&ran), &ran.json()["pending"]),
        (json!([["missing_outcome", [1]]]), &json!(1))
    );
    log.cli("audit --grace 1h").exits(3);
    log.cli(&format!("audit --as-of {}", START + 299)).exits(3);

    let oldest = log.book().heads[0].clone();
    log.book().head_at = Some(oldest);
    log.cli("audit").exits(3).says("PENDING");
    let other = Forged::new();
    log.book().head_at = Some(other.commit(START, []));
    log.cli("audit").exits(3).says("PENDING");
}

#[test]
fn a_log_that_hides_swaps_reorders_or_truncates_is_unverifiable() {
    let log = Forged::new();
    log.commit(START, ["a", "b", "c"].into_iter().flat_map(|id| log.pair(id, START)));
    log.cli("audit").ok().says("never was leaves no trace");
    let (honest, [attempt, outcome]) = (log.book().logged(), log.pair("d", START));
    type Lie<'a> = &'a dyn Fn(&mut Vec<Vec<u8>>);
    let lies: [Lie; 5] = [
        &|all| drop(all.drain(3..5)),
        &|all| drop(all.splice(3..5, [attempt.clone(), outcome.clone()])),
        &|all| all.swap(1, 2),
        &|all| all.truncate(5),
        &|all| all[0] = attempt.clone(),
    ];
    for lie in lies {
        let mut shown = honest.clone();
        lie(&mut shown);
        log.book().shown = Some(shown);
        let report = log.cli("audit --json").exits(1).json();
        assert_eq!(
            (&report["verdict"], &report["counts"]["ATTEMPT"]),
            (&json!("unverifiable"), &json!(0))
        );
    }
    log.cli("pack --out lie.zip").exits(1).says("UNVERIFIABLE");
    assert_eq!(log.cli("verify lie.zip --json").exits(1).json()["verdict"], "unverifiable");

    log.write("trust.json", Forged::new().read("trust.json"));
    assert_eq!(log.cli("audit --json").exits(1).json()["head"], json!(null));
}

#[test]
fn a_known_head_shows_a_rollback_or_a_rewritten_past() {
    let log = Forged::new();
    log.commit(START, log.pair("a", START));
    log.write("head.cose", log.commit(START, [log.attempt("awkward", START)]).to_bytes());
    log.cli("audit --known head.cose").exits(3);
    log.book().entries.pop();
    log.book().heads.pop();
    log.cli("audit").ok().says("the log may hold later entries");
    log.cli("audit --known head.cose").exits(1).says("UNVERIFIABLE");
    log.commit(START, log.pair("b", START));
    log.cli("audit --known head.cose").exits(1).says("UNVERIFIABLE");

    // So is a head that ends the grace period in another history.
    log.commit(START + DAY, []);
    log.book().head_at = Some(tallylog_scrapi::SignedHead::parse(&log.read("head.cose")).unwrap());
    log.cli("audit").exits(1).says("UNVERIFIABLE");
}

#[test]
fn a_prompt_is_found_by_its_file_its_hash_or_its_keyed_hash() {
    let log = Forged::new();
    let keyed = ContentHash::hmac_sha256(b"secret", b"short").to_string();
    log.commit(
        START,
        log.pair("a bad\nrequest", START).into_iter().chain(log.pair("another", START)),
    );
    log.commit(
        START,
        [
            log.sign(&with(deny("answer", "k", START), "event-type", "GENERATE")),
            log.sign(&with(attempt("k", START), "prompt-hash", keyed)),
        ],
    );
    log.write("prompt.txt", "\u{feff}a bad\r\nrequest \r");
    let found = log.cli("audit --json --prompt prompt.txt").ok().json()["prompt_matches"].take();
    assert_eq!(found[0]["outcomes"], json!([{ "type": "DENY", "entry": 2, "label": "OTHER" }]));
    assert_eq!(found.as_array().unwrap().len(), 1);
    let hash = ContentHash::sha256(b"another");
    log.cli(&format!("audit --prompt-hash {hash}"))
        .ok()
        .says("found in 1 request, of which 1 refused");

    log.write("prompt.txt", "short");
    log.write("secret.txt", "secret\n");
    log.cli("audit --prompt prompt.txt").ok().says("no logged request has it");
    log.cli("audit --prompt prompt.txt --prompt-secret secret.txt")
        .ok()
        .says("of which 0 refused")
        .says("GENERATE (entry 5)");
    assert!(
        !log.cli("audit --prompt-hash my-private-words").exits(2).stderr.contains("private-words")
    );
}

#[test]
fn an_issuers_text_stays_text() {
    const HOSTILE: &str = "<img src=x onerror='a()'>\"&\u{1b}[2J\u{9b}\u{202e}";
    let log = Forged::new();
    log.commit(
        START,
        [
            log.attempt(HOSTILE, START),
            log.sign(&with(deny(&format!("{HOSTILE}2"), "none", START), "risk-category", HOSTILE)),
            log.sign(&with(attempt("t", START), "event-type", HOSTILE)),
            log.sign(&with(attempt("u", START), "issuer", HOSTILE)),
        ],
    );
    log.write("prompt.txt", HOSTILE);
    log.cli("pack --grace 0s --out pack.zip").ok();
    for line in [
        "audit --grace 0s --html page.html --prompt prompt.txt",
        "audit --grace 0s --json",
        "verify pack.zip",
        "monitor --grace 0s --once",
    ] {
        let ran = log.cli(line).exits(1).says("onerror");
        assert!(!(ran.stdout + &ran.stderr).contains(['\u{1b}', '\u{9b}', '\u{202e}']), "{line}");
    }
    let page = String::from_utf8(log.read("page.html")).unwrap();
    assert!(page.contains("&lt;img src=x onerror='a()'&gt;&quot;&amp;") && page.contains("<svg"));
    assert!(
        !page.contains("<img") && !page.contains(['\u{1b}', '\u{202e}']) && !page.contains("://")
    );
}

#[test]
fn each_entry_is_checked_against_the_policy_at_its_index() {
    let log = Log::start_with(&["--private"]);
    let (key, _) = log.add_issuer(ACME, Algorithm::Es384);
    log.register_all(&pair(ACME, &key));
    log.register(&log.change_issuer(ACME, None));
    let bare = pair(TRIAL, &log.trial_key()).map(|statement| statement.payload().to_vec());
    block_on(log.client_with(&log.trial_token()).register_bare(&bare));
    let report = log.cli(&words("audit --json")).ok().json();
    assert_eq!((&report["wrapped"], &report["wrapped_entries"]), (&json!(2), &json!([[5, 6]])));
    assert_eq!(report["counts"]["DENY"], 2);
    log.cli(&words("audit --token wrong")).exits(1).says("auditor's token");
}
