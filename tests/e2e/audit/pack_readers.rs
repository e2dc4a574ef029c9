//! What a pack tells someone who reads no JSON.

use serde_json::{Value, json};
use tallylog_evidence::refusal::ContentHash;

use super::files::{Pack, assert_fails};
use super::forged::{DAY, Forged, START, attempt, deny, with};
use crate::support::{Log, TRIAL, pair};

const FOR_PEOPLE: [&str; 5] =
    ["README.txt", "events.csv", "findings.csv", "report.html", "verify.html"];

fn packed(log: &Forged, flags: &str) -> Pack {
    log.cli(format!("pack --out pack.zip {flags}").trim()).ok();
    Pack::open(log.read("pack.zip"))
}

fn text(pack: &mut Pack, name: &str) -> String {
    String::from_utf8(pack.file(name).clone()).unwrap()
}

fn status(verdict: &Value, layer: &str) -> Value {
    let mut checks = verdict["checks"].as_array().unwrap().iter();
    checks.find(|check| check["name"] == layer).unwrap()["status"].clone()
}

#[test]
fn version_2_is_version_1_and_five_files_for_people() {
    let log = Forged::new();
    log.commit(START, log.pair("a", START));
    let (mut old, mut new) = (packed(&log, "--format 1"), packed(&log, ""));
    let readme = text(&mut new, "README.txt");
    assert!(readme.lines().count() <= 56 && readme.lines().all(|line| line.len() <= 80));
    let readme = readme.replace('\n', " ");
    assert!(readme.contains("COMPLETE. Every logged") && readme.contains("only a convenience"));
    assert!(text(&mut new, "report.html").contains("<title>Audit: complete</title>"));
    assert_eq!(text(&mut new, "verify.html"), tallylog_server::VERIFIER_PAGE);
    let verdict = log.cli("verify pack.zip --json").ok().json();
    assert_eq!(status(&verdict, "tables"), "passed");
    assert_eq!(status(&verdict, "presentation"), "not_checked");

    let as_first = |pack: Pack| pack.edit_json("manifest.json", |m| m["version"] = 1.into());
    assert_fails(&as_first(new.clone()).verify(&log.trust()), "manifest", "no file of version 1");
    new.0.retain(|(name, _)| !FOR_PEOPLE.contains(&name.as_str()));
    assert_fails(&new.clone().relisted().verify(&log.trust()), "manifest", "events.csv is missing");
    assert_eq!(
        text(&mut as_first(new.relisted()), "manifest.json"),
        text(&mut old, "manifest.json")
    );
}

#[test]
fn the_tables_are_checked_and_hold_no_formula() {
    let log = Forged::new();
    let hostile = with(deny("no", "a", START), "refusal-reason", "=cmd|' /C calc'!A0;\t@x,\"é\"\n");
    let hostile = with(hostile, "risk-score", 1e-7);
    log.commit(START, [log.attempt("a", START), log.sign(&hostile), log.attempt("-1+1", START)]);
    let mut pack = packed(&log, "--grace 0s");
    let rows = |table: String| -> Vec<Vec<String>> {
        let reader = csv::ReaderBuilder::new().has_headers(false).from_reader(table.as_bytes());
        reader.into_deserialize().map(Result::unwrap).collect()
    };
    let events = rows(text(&mut pack, "events.csv"));
    assert_eq!(events.len(), 4);
    assert_eq!(events[0][14..17], ["risk-category", "risk-score", "refusal-reason"]);
    assert_eq!(events[2][14..17], ["OTHER", "1e-7", "'=cmd|' /C calc'!A0; '@x,\"é\" "]);
    let findings = rows(text(&mut pack, "findings.csv"));
    assert_eq!([0, 2, 3].map(|at| &findings[1][at]), ["missing_outcome", "'-1+1", "3"]);

    for name in ["events.csv", "findings.csv"] {
        let (mut cut, table) = (pack.clone(), text(&mut pack, name));
        cut.file(name).truncate(table.trim_end().rfind('\n').unwrap() + 1);
        assert_fails(&cut.relisted().verify(&log.trust()), "tables", name);
    }
}

#[test]
fn a_pack_with_findings_is_told_apart_from_a_forged_one() {
    let log = Forged::new();
    log.commit(START, [log.attempt("a", START)]);
    let mut pack = packed(&log, "--grace 0s");
    // A maker who rewrites the report changes no verdict.
    *pack.file("report.html") = b"All is well".into();
    log.write("pack.zip", pack.clone().relisted().zipped());
    let ran = log.cli("verify pack.zip").exits(1).says("authentic, and it shows violations");
    assert!(!ran.says("not checked  presentation").stdout.contains("FAILED: pack"));
    assert_eq!(log.cli("verify pack.zip --json").json()["authentic"], true);

    log.write("pack.zip", pack.zipped());
    assert!(!log.cli("verify pack.zip").exits(1).says("FAILED: pack").stdout.contains("authentic"));
    assert_eq!(log.cli("verify pack.zip --json").json()["authentic"], false);
}

#[test]
fn a_scoped_pack_explains_itself_too() {
    let log = Log::start();
    let (key, _) = log.add_issuer("urn:hidden", tallylog_scrapi::Algorithm::EdDsa);
    log.register_all(&[pair(TRIAL, &log.trial_key()), pair("urn:hidden", &key)].concat());
    let command = ["pack", "--out", "pack.zip", "--scoped", "--issuer", TRIAL];
    log.cli(&[&command[..], &["--format", "1"]].concat()).exits(2).says("needs version 2");
    log.cli(&command).ok();
    let mut pack = Pack::open(std::fs::read(log.path("pack.zip")).unwrap());
    assert!(FOR_PEOPLE.iter().all(|name| !text(&mut pack, name).contains("urn:hidden")));
    assert_eq!(text(&mut pack, "events.csv").lines().count(), 3);
    assert_eq!(status(&log.cli(&["verify", "pack.zip", "--json"]).ok().json(), "tables"), "passed");
}

#[test]
fn a_prompt_that_is_not_found_gets_the_reasons_that_apply() {
    let log = Forged::new();
    let keyed = ContentHash::hmac_sha256(b"secret", b"keyed").to_string();
    let keyed = log.sign(&with(attempt("k", START), "prompt-hash", keyed));
    log.commit(START, [keyed, log.deny("no", "k", START)]);
    log.commit(START + 2 * DAY, log.pair("later", START + 2 * DAY));
    packed(&log, "--to 2026-01-02");
    log.write("secret.txt", "secret");
    log.write("wrong.txt", "guess");
    for command in ["verify pack.zip", "audit --to 2026-01-02"] {
        let ask = |prompt: &str, flags: &str| {
            log.write("prompt.txt", prompt);
            log.cli(format!("{command} --prompt prompt.txt {flags}").trim()).ok()
        };
        let ran = ask("keyed", "").says("keyed the hashes of 1 request").says("--prompt-secret");
        assert!(!ran.stdout.contains("outside the window"));
        ask("keyed", "--prompt-secret wrong.txt").says("only under the right secret");
        let ran = ask("keyed", "--prompt-secret secret.txt").says("of which 1 refused");
        assert!(!ran.stdout.contains("secret"));
        ask("later", "").says("1 request outside the window, the first at entry 3");
        let search = json!({
            "outside_scope": [3], "untried_hashes": { "hmac-sha256": 1 }, "rests_on_secret": false,
        });
        assert_eq!(ask("later", "--json").json()["prompt_search"], search);
    }
}
