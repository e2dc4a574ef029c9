//! The shared cases for what counts as a refusal and what a prompt hash covers, over the wire.

use std::io::Write;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::write::GzEncoder;
use tallylog_evidence::refusal::ContentHash;

use super::*;
use crate::support::repository;

fn read(path: &Path) -> Vec<Value> {
    let text = std::fs::read_to_string(path).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn hash(text: &Value) -> Value {
    json!(text.as_str().map(|text| ContentHash::sha256(text.as_bytes()).to_string()))
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Each answer goes once as it is with a length, and once in gzip and in small chunks.
fn check_outcomes(cases: &[Value]) {
    let setup = Setup::new(&[]);
    for case in cases {
        let plain = match case["body_base64"].as_str() {
            Some(base64) => STANDARD.decode(base64).unwrap(),
            None => case["body"].as_str().unwrap().into(),
        };
        let status = case["status"].as_u64().unwrap();
        let head = format!("content-type: {}\r\n", case["content_type"].as_str().unwrap());
        for (is_plain, body) in [(true, plain.clone()), (false, gzip(&plain))] {
            let (head, sent) = (head.clone(), body.clone());
            setup.upstream.answers(move |_, wire| {
                if is_plain {
                    return wire.whole(status, &head, &sent);
                }
                wire.open(status, &format!("{head}content-encoding: gzip\r\n"));
                for chunk in sent.chunks(61).chain([&[][..]]) {
                    wire.chunk(chunk);
                }
            });
            let request =
                setup.posting(case["path"].as_str().unwrap(), case["request"].to_string());
            assert_eq!(Reply::to(request).is(status as u16).body, body, "{}", case["name"]);
        }
    }
    for (case, both) in cases.iter().zip(setup.records(2 * cases.len()).chunks(2)) {
        for Record { outcome, .. } in both {
            assert_eq!(outcome["event-type"], case["outcome"], "{}: {outcome}", case["name"]);
            assert!(case["output"].is_null() || outcome["output-hash"] == hash(&case["output"]));
            assert!(outcome["omitted-claims"].is_null(), "{outcome}");
        }
    }
    assert_eq!(setup.audit(&[])["verdict"], "complete");
}

#[test]
fn each_answer_gets_its_outcome_and_reaches_the_caller_unchanged() {
    let mut cases = read(&repository().join("tests/conformance/refusals.jsonl"));
    // These cannot be part of the repository.
    let outside = repository().join("../shared/vectors/refusals/cases.jsonl");
    if outside.exists() {
        cases.extend(read(&outside));
    }
    check_outcomes(&cases);
}

#[test]
fn each_request_is_hashed_as_the_python_adapters_hash_it() {
    let (setup, cases) =
        (Setup::new(&[]), read(&repository().join("tests/conformance/prompts.jsonl")));
    for case in &cases {
        Reply::to(setup.posting(case["path"].as_str().unwrap(), case["request"].to_string()))
            .is(200);
    }
    for (case, Record { attempt, .. }) in cases.iter().zip(setup.records(cases.len())) {
        let references = attempt.get("reference-input-hashes").cloned().unwrap_or(json!([]));
        assert_eq!(
            [
                &attempt["prompt-hash"],
                &references,
                &attempt["input-type"],
                &attempt["model-id"],
                &attempt["actor-hash"]
            ],
            [
                &hash(&case["prompt"]),
                &case["references"],
                &case["input_type"],
                &case["model"],
                &hash(&case["actor"])
            ],
            "{}",
            case["name"]
        );
    }
}

#[test]
fn a_prompt_is_found_however_its_request_is_sent() {
    let setup = Setup::new(&[]);
    let form = "--b\r\nContent-Disposition: form-data; name=\"image[]\"; filename=\"a.png\"\r\n\r\npixels\r\n\
                --b\r\ncontent-disposition: form-data; name=\"prompt\"\r\n\r\nHi\r\n--b--\r\n";
    let editing = http().post(format!("{}/v1/images/edits", setup.url));
    let decoy = json!({"prompt": "Hi", "messages": [{"role": "user", "content": "Decoy"}]});
    let requests = [
        editing.header("content-type", "multipart/form-data; boundary=b").body(form),
        setup.posting(CHAT, gzip(question("Hi").as_bytes())).header("content-encoding", "gzip"),
        setup.posting(CHAT, format!("\u{feff}{}", question("Hi"))),
        setup.posting("/v1/completions", decoy.to_string()),
        setup.posting("/completion", r#"{"prompt": "Decoy", "pr\u006fmpt": "\u0048i"}"#),
        setup.posting(CHAT, "Hi"),
    ];
    let count = requests.map(|request| Reply::to(request).is(200)).len();
    let records = setup.records(count);
    for Record { attempt, .. } in &records {
        assert_eq!(attempt["prompt-hash"], hash(&json!("Hi")));
    }
    assert_eq!(records[0].attempt["reference-input-hashes"], json!([hash(&json!("pixels"))]));
    assert_eq!(records[0].attempt["input-type"], "text+image");
}
