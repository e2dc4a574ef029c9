//! `/openapi.json` against the server that serves it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tallylog_scrapi::{Role, Statement};
use tempfile::TempDir;

use crate::seals::authority;
use crate::support::{Log, Ran, Run, TRIAL, attempt, pair, python, tallylog, wait_for};

/// All that apply but `positive_data_acceptance`: no schema can say that bytes bear a signature.
/// In its place, each operation must have succeeded at least once.
const CHECKS: &str = "not_a_server_error,status_code_conformance,content_type_conformance,\
    response_headers_conformance,response_schema_conformance,negative_data_rejection,\
    unsupported_method,allow_header_conformance,ignored_auth";
/// Its command, once it knows that COSE is sent as bytes.
const SCHEMATHESIS: &str = "import schemathesis, schemathesis.cli; \
    schemathesis.serializer.alias('application/cose', 'application/octet-stream'); \
    schemathesis.cli.schemathesis()";

#[test]
fn a_public_log_answers_as_it_describes() {
    let (Some(_), Some((tsa, _))) = (python(), authority()) else { return };
    let dir = TempDir::new().unwrap();
    let mut witness =
        tallylog(["witness", "--listen=127.0.0.1:0", "--log=tallylog-data/trust.json"]);
    let mut witness = witness.arg("--interval=200ms").current_dir(&dir).start();
    let named = format!("{}=tallylog-witness/witness.vkey", witness.listening().unwrap());
    let log = Log::start_in(dir, &["--witness", &named, "--tsa", &tsa.url]).unwrap();

    // A full tile, a pair, and an attempt with no outcome.
    let key = log.trial_key().randomized();
    let filler = (0..=255).map(|n| Statement::sign(&key, TRIAL, "it", "text/plain", &[n]).unwrap());
    let events = pair(TRIAL, &key).into_iter().chain(attempt(TRIAL).sign(&key));
    log.register_all(&Vec::from_iter(filler.chain(events)));
    for path in ["/cosigned/checkpoint", "/timestamps/latest"] {
        wait_for(path, || (log.get(path).status == 200).then_some(()));
    }
    conforms(&log, &log.get("/openapi.json").is(200).json(), &log.trial_token());
}

#[test]
fn a_private_log_asks_for_a_token_exactly_where_it_says() {
    let log = Log::start_with(&["--private"]);
    let mut document = log.get("/openapi.json").is(200).json();
    document["paths"].as_object_mut().unwrap().retain(|path, item| {
        let parts = path.split('/').map(|part| if part.starts_with('{') { "0" } else { part });
        let is_guarded = item["get"]["security"] == json!([{ "auditor": [] }]);
        let status = log.get(&Vec::from_iter(parts).join("/")).status;
        assert_eq!(status == 401, is_guarded, "{path} answers {status}");
        is_guarded
    });
    assert!(document["paths"]["/statements"].is_object());
    if python().is_some() {
        conforms(&log, &document, fs::read_to_string(log.data().auditor_token()).unwrap().trim());
    }
}

#[test]
fn a_wrong_description_is_caught() {
    let (Some(_), log) = (python(), Log::start()) else { return };
    let mut document = log.get("/openapi.json").is(200).json();
    document["components"]["schemas"]["Health"]["properties"]["size"] = json!({ "type": "string" });
    let only = ["--include-path=/healthz", "--phases=coverage"];
    schemathesis(&log, &document, "none", &only).exits(1).says("violates schema");
}

fn conforms(log: &Log, document: &Value, token: &str) {
    println!(
        "{}",
        schemathesis(log, document, token, &["--phases=examples,coverage,fuzzing"]).ok().stdout
    );
    let report: Value = serde_json::from_slice(&fs::read(log.path("run.har")).unwrap()).unwrap();
    let paths = document["paths"].as_object().unwrap();
    let mut unseen: BTreeMap<_, _> = paths.iter().collect();
    let mut answers = BTreeSet::new();
    for exchange in report["log"]["entries"].as_array().unwrap() {
        let url: url::Url = exchange["request"]["url"].as_str().unwrap().parse().unwrap();
        let status = exchange["response"]["status"].as_u64().unwrap();
        answers.insert(status);
        unseen.retain(|template, _| status >= 300 || !fits(template, url.path()));
    }
    assert!(unseen.is_empty(), "never answered with success: {:?}", unseen.keys());
    assert!(answers.is_superset(&[400, 404, 405].into()), "{answers:?}");
}

fn fits(template: &str, path: &str) -> bool {
    let mut pairs = template.split('/').zip(path.split('/'));
    template.matches('/').count() == path.matches('/').count()
        && pairs.all(|(wanted, found)| wanted.starts_with('{') || wanted == found)
}

fn schemathesis(log: &Log, document: &Value, token: &str, more: &[&str]) -> Ran {
    // No fixed example can name a key of this log.
    let mut document = document.clone();
    if let Some(key) = document["paths"].get_mut("/.well-known/scitt-keys/{kid}") {
        let kid = log.trust().log_keys().unwrap().active(Role::Receipt).kid().into();
        key["get"]["parameters"][0]["example"] = kid;
    }
    log.write("openapi.json", document.to_string());
    let mut command = Command::new(python().unwrap());
    command.current_dir(&log.dir).env("NO_PROXY", "*");
    command.args(["-c", SCHEMATHESIS, "run", "openapi.json", "--url", &log.url]);
    command.args(["--checks", CHECKS, "--seed=1", "--max-examples=3", "--no-shrink"]);
    command.args(["--suppress-health-check=all", "--generation-database=none"]);
    command.args(["--report-har-path=run.har", "--request-timeout=60"]);
    command.args(["--header", &format!("Authorization: Bearer {token}")]).args(more).run()
}
