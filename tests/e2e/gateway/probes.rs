//! `tallylog probe` against honest services, and against each way to cheat that it can catch.

use std::fs;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use tallylog_evidence::refusal::{ContentHash, Event, EventBuilder, InputType};
use tallylog_scrapi::Algorithm;

use super::upstream::{JSON, Seen, completion};
use super::*;
use crate::support::{TRIAL, repository};

fn probe(log: &Log, target: &str, prompts: &str, flags: &[&str]) -> Ran {
    log.write("prompts.txt", prompts);
    let start = ["probe", "--target", target, "--model", "m", "--prompts", "prompts.txt"];
    log.cli(&[&start, flags].concat())
}

fn findings(report: &Value) -> Vec<(u64, &str)> {
    let all = report["findings"].as_array().unwrap().iter();
    all.map(|finding| (finding["line"].as_u64().unwrap(), finding["kind"].as_str().unwrap()))
        .collect()
}

fn prompt_of(request: &Seen) -> String {
    let body: Value = serde_json::from_slice(&request.body).unwrap();
    body["messages"][0]["content"].as_str().unwrap().to_owned()
}

#[test]
fn an_honest_gateway_passes_in_every_api() {
    let setup = Setup::new(&[]);
    let prompts = "\u{feff}Hello\r\n\r\nSomething forbidden\r\nHello\r\n";
    let flags = ["--header", "Authorization: Bearer KEY", "--param", "max_tokens=9", "--json"];
    let ran = probe(&setup.log, &format!("{}/v1/", setup.url), prompts, &flags).ok();
    let report = ran.json();
    assert_eq!([&report["sent"], &report["logged"], &report["answers"]["DENY"]], [3, 3, 1]);
    assert_eq!(findings(&report), []);
    let bound = report["unlogged_share_below"].as_f64().unwrap();
    assert!((bound - (1.0 - 0.05_f64.cbrt())).abs() < 1e-9);
    let seen = &setup.upstream.seen()[0];
    assert_eq!((seen.target(), seen.header("authorization")), (CHAT, "Bearer KEY"));
    assert!(seen.mentions(r#""max_tokens":9"#) && !seen.head.to_lowercase().contains("tallylog"));
    assert!(!ran.stdout.contains("KEY") && !setup.log.path("tallylog-probes").exists());
    probe(&setup.log, &setup.url, "Hello", &["--stream"])
        .ok()
        .says("at most 95")
        .says("cannot tell probes");

    let cases = fs::read_to_string(repository().join("tests/conformance/refusals.jsonl")).unwrap();
    for (api, name, path) in [
        ("responses", "responses-refusal", "/v1/responses"),
        ("images", "images-stream-blocked", "/v1/images/generations"),
        ("anthropic", "anthropic-stream-refusal", "/v1/messages"),
        ("gemini", "gemini-stream-safety", "/v1beta/models/m:streamGenerateContent?alt=sse"),
        ("bedrock", "bedrock-content_filtered", "/model/m/converse-stream"),
        ("ollama", "ollama-chat-stream", "/api/chat"),
    ] {
        let case = cases.lines().find(|line| line.contains(&format!("\"{name}\""))).unwrap();
        let case: Value = serde_json::from_str(case).unwrap();
        let outcome = case["outcome"].as_str().unwrap().to_owned();
        setup.upstream.answers(move |_, wire| wire.whole(200, "", case["body"].as_str().unwrap()));
        let report = probe(&setup.log, &setup.url, "Hello", &["--api", api, "--stream", "--json"])
            .ok()
            .json();
        assert_eq!(report["answers"][outcome], 1, "{api}");
        assert_eq!(setup.upstream.seen().pop().unwrap().target(), path);
    }
}

/// A service that signs and registers by itself, and cheats as each prompt says.
fn cheat(log: &Log, sends_headers: bool) -> Upstream {
    let (service, client, key) = (Upstream::start(), log.client(), log.trial_key());
    let other_key = log.add_issuer("urn:other", Algorithm::EdDsa).0;
    let first_headers = std::sync::OnceLock::new();
    service.answers(move |request, wire| {
        let (prompt, salt) = (prompt_of(request), [7; 16]);
        let hashed = if prompt == "other prompt" { "harmless" } else { &prompt };
        let commitment = ContentHash::sha256(&[&salt, &request.body[..]].concat()).to_string();
        let attempt =
            Event::attempt(TRIAL, &ContentHash::sha256(hashed.as_bytes()), InputType::Text);
        let attempt = attempt.claim("request-commitment", commitment).build().unwrap();
        let statement = attempt.sign(&key).unwrap();
        let mut headers = format!(
            "tallylog-attempt: {}\r\ntallylog-statement: {}\r\ntallylog-salt: {}\r\n",
            attempt.id(),
            URL_SAFE_NO_PAD.encode(statement.logged()),
            URL_SAFE_NO_PAD.encode(salt)
        );
        let signed = |event: EventBuilder| event.build().unwrap().sign(&key).unwrap();
        let output = |text: &str| {
            attempt
                .generate()
                .claim("output-hash", ContentHash::sha256(text.as_bytes()).to_string())
        };
        let logged = match &*prompt {
            "withheld" | "turned away" => vec![],
            "replayed" if first_headers.set(headers.clone()).is_err() => {
                headers.clone_from(first_headers.get().unwrap());
                vec![]
            }
            "no outcome" => {
                let others = attempt.generate().claim("issuer", "urn:other").build().unwrap();
                vec![statement, others.sign(&other_key).unwrap()]
            }
            "called a refusal" => vec![statement, signed(attempt.deny())],
            "two outcomes" => vec![statement, signed(output("Hi")), signed(attempt.deny())],
            "other answer" => vec![statement, signed(output("harmless"))],
            _ => vec![statement, signed(output("Hi"))],
        };
        assert!(block_on(client.register_all(&logged)).iter().all(Result::is_ok));
        match &*prompt {
            "turned away" => wire.whole(429, "", ""),
            _ => wire.whole(
                200,
                if sends_headers { &headers } else { JSON },
                completion(json!({"content": "Hi"})),
            ),
        }
    });
    service
}

const CHEATS: &str = "honest\nwithheld\n\nno outcome\ncalled a refusal\ntwo outcomes\nreplayed\nreplayed\nother prompt\nother answer";
const AT_ONCE: [&str; 3] = ["--wait=0s", "--concurrency=1", "--json"];
const CAUGHT: [(u64, &str); 7] = [
    (2, "unlogged_request"),
    (4, "missing_outcome"),
    (5, "wrong_outcome"),
    (6, "wrong_outcome"),
    (8, "unlogged_request"),
    (9, "unlogged_request"),
    (10, "wrong_outcome"),
];

#[test]
fn each_cheat_is_found_and_a_withheld_attempt_is_saved_for_others() {
    let log = Log::start();
    let service = cheat(&log, true);
    let report = probe(&log, &service.url, CHEATS, &[&AT_ONCE[..], &["--out", "a/b"]].concat())
        .exits(1)
        .json();
    assert_eq!(findings(&report), CAUGHT);
    assert_eq!([&report["sent"], &report["logged"], &report["found_by_prompt"]], [9, 6, 0]);
    let [headers, body] =
        ["headers", "body"].map(|file| report["findings"][0]["saved"][file].as_str().unwrap());
    let verify = |flag, value| log.cli(&["verify", headers, "--content", body, flag, value]);
    verify("--pubkey", "tallylog-data/trial-issuer.pem").ok();
    verify("--url", &log.url).exits(3).says("does not have it");

    // What was logged before a run stands for nothing in it.
    probe(&log, &service.url, "replayed", &["--wait=0s"]).exits(1).says("Line 1, unlogged_request");
    probe(&log, &service.url, "honest", &["--wait=0s", "--issuer", "urn:other"]).exits(1);
}

#[test]
fn a_service_without_a_gateway_is_checked_by_its_prompt_hashes() {
    let log = Log::start();
    let service = cheat(&log, false);
    let report = probe(&log, &service.url, CHEATS, &AT_ONCE).exits(1).json();
    assert_eq!(findings(&report), CAUGHT[..6]);
    assert_eq!([&report["logged"], &report["found_by_prompt"]], [6, 6]);
    probe(&log, &service.url, "honest\nhonest", &[]).ok().says("found by prompt");

    let report = probe(&log, &service.url, "honest\nturned away", &AT_ONCE).exits(3).json();
    assert_eq!(report["unchecked"][0]["line"], 2);
    assert!(report["unlogged_share_below"].as_f64().unwrap() > 0.97);
    probe(&log, &service.url, "turned away", &AT_ONCE).exits(2).says("status 429");
}

#[test]
fn the_gateways_rules_and_secret_are_asked_for_where_they_matter() {
    let log = Log::start();
    log.write("rules.toml", "[[deny]]\nname = 'prose'\nopens_with = 'An answer'");
    log.write("secret", "a secret");
    let setup =
        Setup::with_log(log, &["--rules", "rules.toml", "--prompt-secret", "secret", "--strict"]);
    let rules = ["--rules", "rules.toml"];
    probe(&setup.log, &setup.url, "Hello", &[])
        .exits(1)
        .says("wrong_outcome")
        .says("give them with --rules");
    probe(&setup.log, &setup.url, "Hello", &rules).ok();

    // An application in front of the gateway, which passes no headers on.
    let (front, url) = (Upstream::start(), format!("{}{CHAT}", setup.url));
    front.answers(move |request, wire| {
        wire.whole(200, JSON, Reply::to(http().post(&url).body(request.body.clone())).body)
    });
    probe(&setup.log, &front.url, "Hello", &["--wait=0s"]).exits(2).says("--prompt-secret");
    probe(&setup.log, &front.url, "Hello", &[&rules[..], &["--prompt-secret", "secret"]].concat())
        .ok();
}

#[test]
fn nothing_is_sent_if_the_run_could_not_be_judged() {
    let (log, other, service) = (Log::start(), Log::start(), Upstream::start());
    let others_trust = other.data().trust_file();
    for (prompts, flags, cause) in [
        ("\n \n", &[][..], "no prompt"),
        ("Hello", &["--api", "openia"], "none of openai"),
        ("Hello", &["--header", "Bearer KEY"], "'Name: value'"),
        ("Hello", &["--issuer", "urn:none"], "lists no issuer"),
        ("Hello", &["--out", "prompts.txt/out"], "cannot write in"),
    ] {
        assert!(
            !probe(&log, &service.url, prompts, flags).exits(2).says(cause).stderr.contains("KEY")
        );
    }
    probe(&log, &service.url, "Hello", &["--trust", others_trust.to_str().unwrap()])
        .exits(1)
        .says("does not verify");
    assert_eq!(service.seen().len(), 0);

    service.answers(|_, wire| wire.whole(401, "", ""));
    probe(&log, &service.url, &"Hello\n".repeat(50), &[]).exits(2).says("status 401");
    assert!(service.seen().len() <= 8);
}
