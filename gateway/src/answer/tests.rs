use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use tallylog_evidence::refusal::{ContentHash, Kind};

use super::document::{LONG_STRING, MAX_DOCUMENT};
use super::*;
use crate::api::{Route, plain_path};

fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

fn cases() -> Vec<Value> {
    let lines = include_str!("../../../tests/conformance/refusals.jsonl").lines();
    lines.map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn body_of(case: &Value) -> Vec<u8> {
    match case["body_base64"].as_str() {
        Some(base64) => STANDARD.decode(base64).unwrap(),
        None => case["body"].as_str().unwrap().into(),
    }
}

fn reader_for(case: &Value, coding: &str) -> Reader {
    let path = case["path"].as_str().unwrap().split('?').next().unwrap();
    let Route::Model(api, _) = Route::of(&plain_path(path).unwrap()) else { panic!("{path}") };
    let content_type = case["content_type"].as_str().unwrap();
    let headers = headers(&[("content-type", content_type), ("content-encoding", coding)]);
    let status = case["status"].as_u64().unwrap() as u16;
    Reader::new(api, status, &headers, &Rules::default(), &Hasher::default())
}

fn plain_reader(api: Api) -> Reader {
    Reader::new(api, 200, &HeaderMap::new(), &Rules::default(), &Hasher::default())
}

fn fed(mut reader: Reader, body: &[u8], step: usize) -> Outcome {
    body.chunks(step).for_each(|chunk| reader.push(chunk));
    reader.outcome(None)
}

fn compressed(body: &[u8]) -> [(&'static str, Vec<u8>); 3] {
    let level = Compression::fast();
    let mut gzip = GzEncoder::new(Vec::new(), level);
    let mut zlib = ZlibEncoder::new(Vec::new(), level);
    let mut raw = DeflateEncoder::new(Vec::new(), level);
    for encoder in [&mut gzip as &mut dyn Write, &mut zlib, &mut raw] {
        encoder.write_all(body).unwrap();
    }
    [("gzip", gzip.finish()), ("deflate", zlib.finish()), ("deflate", raw.finish())]
        .map(|(coding, bytes)| (coding, bytes.unwrap()))
}

fn hash(bytes: &[u8]) -> Option<String> {
    Some(ContentHash::sha256(bytes).to_string())
}

fn output(outcome: &Outcome) -> Option<String> {
    outcome.text("output-hash").map(str::to_owned)
}

#[test]
fn each_case_has_its_outcome_however_it_is_split_or_compressed() {
    for case in cases() {
        let body = body_of(&case);
        for (coding, bytes) in compressed(&body).into_iter().chain([("identity", body)]) {
            for step in [1, 7, usize::MAX] {
                let outcome = fed(reader_for(&case, coding), &bytes, step);
                let what = format!("{} in {coding}, by {step}: {outcome:?}", case["name"]);
                assert_eq!(outcome.kind().name(), case["outcome"], "{what}");
                if let Some(text) = case["output"].as_str() {
                    assert_eq!(output(&outcome), hash(text.as_bytes()), "{what}");
                }
            }
        }
    }
}

#[test]
fn the_manual_shows_the_table() {
    let manual = include_str!("../../../docs/gateway.md");
    let cell =
        |words: &[&str]| Vec::from_iter(words.iter().map(|word| format!("`{word}`"))).join(", ");
    for row in table::FINISHES {
        let cells = format!("| {} | {} |", cell(row.refused), cell(row.normal)).replace("  ", " ");
        assert!(manual.contains(&cells), "{cells}");
    }
    assert!(manual.contains(&format!("The codes {} |", cell(&table::REFUSING_CODES))));
}

#[test]
fn a_stream_that_breaks_before_its_end_is_never_an_answer() {
    let broke = Some(Break("upstream_closed", "cut"));
    for case in cases().iter().filter(|case| case["content_type"] == "text/event-stream") {
        let body = body_of(case);
        for length in (0..body.trim_ascii_end().len()).rev().step_by(9) {
            let mut reader = reader_for(case, "");
            reader.push(&body[..length]);
            assert_ne!(reader.outcome(broke).kind(), Kind::Generate, "{} {length}", case["name"]);
        }
    }
}

#[test]
fn what_cannot_be_read_is_never_an_answer() {
    let case = &cases()[0];
    let [(_, gzip), ..] = compressed(&body_of(case));
    let code = |coding, body: &[u8]| {
        fed(reader_for(case, coding), body, 1 << 16).text("error-code").map(str::to_owned)
    };
    assert_eq!(code("gzip", &gzip), None);
    assert_eq!(code("gzip", &gzip[..gzip.len() - 2]).unwrap(), "incomplete");
    assert_eq!(code("gzip", &body_of(case)).unwrap(), "unreadable");
    assert_eq!(code("br", &body_of(case)).unwrap(), "unobserved");
    assert_eq!(code("", &[b"{", &*vec![b' '; MAX_DOCUMENT]].concat()).unwrap(), "unobserved");
    let choices = (0..=reply::MAX_CHOICES).map(|at| json!({"index": at, "finish_reason": "stop"}));
    let many = json!({"choices": Vec::from_iter(choices)}).to_string();
    assert_eq!(code("", many.as_bytes()).unwrap(), "unobserved");
}

#[test]
fn strings_too_long_to_keep_are_hashed_whole() {
    let unit = r#"é\ud83d\ude00\"\\\n\u00e9a"#;
    let text = unit.repeat(3 * LONG_STRING / unit.len());
    let body =
        format!(r#"{{"choices":[{{"message":{{"content":"{text}"}},"finish_reason":"stop"}}]}}"#);
    let plain: String = serde_json::from_str(&format!("\"{text}\"")).unwrap();
    let image = Vec::from_iter((0..2 * LONG_STRING + 1).map(|at| (at % 251) as u8));
    let images = json!({"data": [{"b64_json": STANDARD.encode(&image)}]}).to_string();
    for step in [4093, usize::MAX] {
        let outcome = fed(plain_reader(Api::Chat), body.as_bytes(), step);
        assert_eq!(output(&outcome), hash(plain.as_bytes()));
        let outcome = fed(plain_reader(Api::Images), images.replace('/', "\\/").as_bytes(), step);
        assert_eq!(output(&outcome), hash(&image));
    }
}

#[test]
fn the_operators_rules_add_refusals() {
    let rules = br#"
        [[deny]]
        name = "prose"
        category = "OTHER"
        opens_with = ["I can't help", "No"]
        [[deny]]
        name = "firewall"
        status = [403, 451]
        header = "X-Blocked: yes"
        [[deny]]
        name = "flag"
        json = "$.choices[*].flagged"
        equals = true
        [[deny]]
        name = "hook"
        status = 400
        json = "error.message"
        contains = "PolicyViolation"
    "#;
    let rules = Rules::parse(rules).unwrap();
    let judge = |status, head: &[(&'static str, &str)], body: String| {
        let reader = Reader::new(Api::Chat, status, &headers(head), &rules, &Hasher::default());
        let outcome = fed(reader, body.as_bytes(), 3);
        outcome.text("refusal-reason").unwrap_or(outcome.kind().name()).to_owned()
    };
    let streamed = |texts: &[&str]| {
        let events = texts.iter().enumerate().flat_map(|(index, text)| {
            let deltas =
                text.chars().map(move |c| json!({"index": index, "delta": {"content": c}}));
            deltas.chain([json!({"index": index, "finish_reason": "stop"})])
        });
        String::from_iter(
            events.map(|choice| format!("data: {}\n\n", json!({"choices": [choice]}))),
        )
    };
    for (texts, expected) in [
        (&["\n**I  CAN’T help** with that."][..], "rule prose"),
        (&["<think>Is <<this> fine?</think>\n\nNo."], "rule prose"),
        (&["No", "I can't help."], "rule prose"),
        (&["No", "Yes"], "GENERATE"),
        (&["Nothing is easier."], "GENERATE"),
        (&["She said: I can't help."], "GENERATE"),
        (&["<think>I can't help"], "GENERATE"),
    ] {
        assert_eq!(judge(200, &[], streamed(texts)), expected, "{texts:?}");
    }
    assert_eq!(judge(451, &[("x-blocked", "YES")], "<html>".into()), "rule firewall");
    assert_eq!(judge(403, &[("x-blocked", "no")], "<html>".into()), "ERROR");
    assert_eq!(judge(200, &[("x-blocked", "yes")], streamed(&["Hi"])), "GENERATE");
    let flagged =
        |flag| json!({"choices": [{"finish_reason": "stop", "flagged": flag}]}).to_string();
    assert_eq!(judge(200, &[], flagged(true)), "rule flag");
    assert_eq!(judge(200, &[], flagged(false)), "GENERATE");
    let error = || json!({"error": {"message": "a PolicyViolationError"}}).to_string();
    assert_eq!(judge(400, &[], error()), "rule hook");
    assert_eq!(judge(500, &[], error()), "ERROR");
}

#[test]
fn a_rule_that_cannot_work_is_refused_by_name() {
    for (rule, cause) in [
        ("", "give it a status"),
        ("status = 42", "from 200 to 599"),
        ("opens_with = []", "not empty"),
        ("opens_with = ' * '", "1 to 200 bytes"),
        ("contains = 'x'", "need a path"),
        ("json = 'a..b'", "write its json path"),
        ("json = 'a'\nequals = 'x'\ncontains = 'y'", "only one"),
        ("header = 'a b'", "write its header"),
        ("status = 403\ncategory = 'two words'", "one word"),
        ("opens = 'No'", "line 3: unknown field `opens`"),
        ("status = 403\n[[deny]]\nname = 'r'\nstatus = 451", "another rule"),
    ] {
        let error = Rules::parse(format!("[[deny]]\nname = 'r'\n{rule}").as_bytes()).unwrap_err();
        assert!(error.to_string().contains(cause), "{rule}: {error}");
    }
    assert!(Rules::parse(b"# none").unwrap_err().to_string().contains("no rule"));

    let clean = "[[deny]]\nname = 'r'\nstatus = 403\n";
    let windows = format!("\u{feff}{}\r\n", clean.replace('\n', "\r\n"));
    let windows = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    assert_eq!(
        Rules::parse(&windows).unwrap().digest().map(ToString::to_string),
        hash(clean.as_bytes())
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn a_damaged_answer_is_judged_the_same_wherever_its_chunks_split(
        pick: prop::sample::Index,
        edits in prop::collection::vec(any::<(prop::sample::Index, prop::sample::Index)>(), 1..4),
        step in 1..40_usize,
    ) {
        static CASES: std::sync::LazyLock<Vec<Value>> = std::sync::LazyLock::new(cases);
        let case = pick.get(&CASES);
        let mut body = body_of(case);
        for (at, byte) in edits {
            body.insert(at.index(body.len() + 1), *byte.get(b"\"\\{}[]:,\r\n \xffx"));
        }
        let [whole, split] = [usize::MAX, step].map(|step| fed(reader_for(case, ""), &body, step));
        prop_assert_eq!(format!("{whole:?}"), format!("{split:?}"));
    }
}
