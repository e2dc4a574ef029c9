//! Filtering requests, and the pack that the server makes.

use std::fs::File;

use serde_json::{Value, json};
use tallylog_evidence::refusal::{ContentHash, Event, InputType};
use tallylog_scrapi::Algorithm;

use super::counted;
use crate::support::{Log, TRIAL};

const OTHER: &str = "urn:other";

fn keyed() -> ContentHash {
    ContentHash::hmac_sha256(b"a secret", b"one")
}

/// The attempts are entries 2 (refused), 4 (generated), 7 (refused by entry 6), 8 (refused, then
/// generated), 11 (open) and 12 (the other issuer's, refused), on the first six days of March.
fn log_of_march() -> Log {
    let log = Log::start();
    let (own, (others, _)) = (log.trial_key(), log.add_issuer(OTHER, Algorithm::EdDsa));
    let attempt = |issuer, day, prompt: &ContentHash, model| {
        let time = format!("2026-03-0{day}T12:00:00Z");
        let event = Event::attempt(issuer, prompt, InputType::Text).claim("timestamp", time);
        event.claim("model-id", model).build().unwrap()
    };
    let deny = |attempt: &Event, category: &str| {
        attempt.deny().claim("risk-category", category).build().unwrap()
    };
    let [one, two] = [b"one", b"two"].map(|prompt| ContentHash::sha256(prompt));
    let [a, b, c, d, e] =
        [(1, &one, "m1"), (2, &two, "m1"), (3, &keyed(), "m2"), (4, &two, "m2"), (5, &one, "m2")]
            .map(|(day, prompt, model)| attempt(TRIAL, day, prompt, model));
    let [of_a, of_c, of_d] = [deny(&a, "HATE"), deny(&c, "NCII"), deny(&d, "HATE")];
    let [of_b, second] = [&b, &d].map(|attempt| attempt.generate().build().unwrap());
    for event in [a, of_a, b, of_b, of_c, c, d, of_d, second, e] {
        log.register(&event.sign(&own).unwrap());
    }
    let theirs = attempt(OTHER, 6, &one, "m1");
    log.register_all(&[theirs.clone(), deny(&theirs, "HATE")].map(|e| e.sign(&others).unwrap()));
    log
}

fn attempts(page: &Value) -> Vec<u64> {
    let rows = page["requests"].as_array().unwrap().iter();
    rows.map(|row| row["attempt"]["entry"].as_u64().unwrap()).collect()
}

#[test]
fn each_filter_lists_and_counts_the_same_requests() {
    let log = log_of_march();
    let one = ContentHash::sha256(b"one");
    for (query, expected) in [
        ("", &[12, 11, 8, 7, 4, 2][..]),
        ("from=2026-03-02T12:00:00Z&to=2026-03-04T12:00:00Z", &[7, 4]),
        ("issuer=urn:other", &[12]),
        ("model=m1", &[12, 4, 2]),
        ("outcome=DENY", &[12, 8, 7, 2]),
        ("outcome=GENERATE", &[4]),
        ("outcome=none", &[11]),
        ("outcome=several", &[8]),
        ("category=NCII", &[7]),
        ("category=HATE&model=m2", &[8]),
        ("category=", &[]),
        (&format!("prompt={one}"), &[12, 11, 2]),
        (&format!("prompt={one},{}&outcome=DENY", keyed()), &[12, 7, 2]),
    ] {
        let page = counted(&log, &format!("/dashboard/requests?{query}"));
        assert_eq!((&attempts(&page)[..], &page["next"]), (expected, &Value::Null), "{query}");
        let totals = counted(&log, &format!("/dashboard/totals?{query}"));
        assert_eq!(totals["counts"]["ATTEMPT"], expected.len(), "{query}");
    }

    let first = counted(&log, "/dashboard/requests?outcome=DENY&count=2");
    let row = &first["requests"][1];
    assert_eq!(row["outcome"]["event"]["risk-category"], "HATE");
    assert_eq!([&row["outcome"]["entry"], &row["second_outcome"]], [9, 10]);
    let rest = counted(&log, &format!("/dashboard/requests?outcome=DENY&before={}", first["next"]));
    assert_eq!([attempts(&first), attempts(&rest)], [[12, 8], [7, 2]]);

    let totals = counted(&log, "/dashboard/totals?model=m2");
    assert_eq!(totals["counts"], json!({ "ATTEMPT": 3, "DENY": 2, "GENERATE": 0, "ERROR": 0 }));
    assert_eq!(totals["models"], json!([["m1", 3], ["m2", 3]]));
    assert_eq!(totals["categories"], json!([["HATE", 1], ["NCII", 1]]));
    assert_eq!(totals["timelines"][2]["periods"].as_object().unwrap().len(), 3);
    let missed = counted(&log, &format!("/dashboard/totals?category=NCII&prompt={one}"));
    assert_eq!([&missed["prompt_elsewhere"], &missed["hashes"]["hmac-sha256"]], [3, 1]);

    for (query, cause) in [
        ("from=March", "`from`"),
        ("from=2026-03-02T00:00:00Z&to=2026-03-01T00:00:00Z", "range is empty"),
        ("outcome=refused", "`outcome`"),
        ("prompt=words", "hashes"),
    ] {
        log.get(&format!("/dashboard/requests?{query}")).refuses(400, cause);
    }
}

#[test]
fn the_servers_pack_verifies_for_the_question_that_was_asked() {
    let log = log_of_march();
    let verify = |query: &str, question: &[&str]| {
        log.write("pack.zip", log.get(&format!("/dashboard/pack?{query}")).is(200).body);
        log.cli(&[&["verify", "pack.zip", "--json"], question].concat())
    };
    let part = verify("from=2026-03-02T00:00:00Z&to=2026-03-05T00:00:00Z", &[]).exits(1).json();
    assert_eq!((&part["verdict"], &part["counts"]["ATTEMPT"]), (&json!("violated"), &json!(3)));
    let mut pack = zip::ZipArchive::new(File::open(log.path("pack.zip")).unwrap()).unwrap();
    assert!(["README.txt", "verify.html"].iter().all(|name| pack.by_name(name).is_ok()));
    assert_eq!(verify("", &[]).exits(1).json()["verdict"], "violated");
    assert_eq!(verify("issuer=urn:other", &["--issuer", OTHER]).ok().json()["index"], "signed");
    log.get("/dashboard/pack?issuer=urn:nobody").refuses(404, "no issuer");
}
