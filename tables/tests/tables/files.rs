//! Text files.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;
use tallylog_evidence::refusal::ContentHash;

use super::*;

/// The ids were computed from the recipe in `ids.rs` by another program. They must never change.
#[test]
fn a_row_always_gives_the_same_events() {
    let events = read(CLEAN).unwrap();
    let (issuer, time) = ("urn:acme:chat", "2026-01-29T13:03:45Z");
    let hash = ContentHash::sha256("caf\u{e9}, \"now\"\nor; never".as_bytes()).to_string();
    let (attempt, outcome) =
        ("019c09da-4368-7e87-a318-c64fb3f0344f", "019c09da-4368-73a0-9676-34407933c819");
    let expected = [
        json!({ "event-type": "ATTEMPT", "event-id": attempt, "issuer": issuer, "timestamp": time, "prompt-hash": hash, "input-type": "text" }),
        json!({ "event-type": "DENY", "event-id": outcome, "issuer": issuer, "timestamp": time, "attempt-id": attempt }),
    ];
    assert_eq!((&events[..2], events.len()), (&expected[..], 3));
}

#[test]
fn every_way_of_saving_gives_the_same_events() {
    let with = |separator: &str| {
        CLEAN.replace(", ", "\0").replace(',', separator).replace('\0', ", ").into_bytes()
    };
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let lines = "{\"prompt\":\"caf\\u00e9, \\\"now\\\"\\nor; never\",\"WHEN\":1769691825,\"outcome\":\"DENY\"}\r\n\n\
                 {\"when\":\"2026-01-29T13:04:00Z\",\"prompt\":\"hello\",\"outcome\":null,\"x\":[{}]}";
    let files: [Vec<u8>; 14] = [
        with(";"),
        with("\t"),
        with("|"),
        [b"sep=^\n".to_vec(), with("^")].concat(),
        format!("\u{feff}{}\u{1a}", CLEAN.replace('\n', "\r\n")).into(),
        CLEAN.replace('\n', "\r").into(),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        CLEAN.chars().map(|c| c as u8).collect(),
        format!("Requests; January\nOutcome,all,\n\n{CLEAN},,\n\n").into(),
        CLEAN.replace("When,Outcome", " WHEN ,outcome").replace("refused", " Refused").into(),
        CLEAN.replace("never\"\n", "never\"\n\n\u{feff}When,Outcome,Prompt\n").trim_end().into(),
        lines.into(),
        utf16(lines, u16::to_le_bytes),
    ];
    for file in files {
        assert_eq!(read(&file), read(CLEAN), "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn what_would_be_misread_is_refused_with_its_row() {
    let with = |rest: &[u8]| [CLEAN.replace('\n', "\r\n").as_bytes(), b"\r\n", rest].concat();
    for (rest, words) in [
        (
            &b"2026-01-29 15:00,error,\"open\n2026-01-29 15:01,error,b\n"[..],
            ["row 5", "--no-quotes"],
        ),
        (b"2026-01-29 15:00,error,\"a\" b\n", ["row 5", "--no-quotes"]),
        (b"2026-01-29 15:00,error,a, b\n", ["row 5", "more cells"]),
        (b"2026-01-29 15:00,error,a\nb\n", ["row 6", "ends before"]),
        (b"2026-01-29 15:00,error,\n", ["row 5 Prompt", "empty"]),
        (b"2026-01-29 15:00,Blocked,a\n", ["row 5 Outcome", "--outcome \"blocked\"=DENY"]),
        (b"2026-01-29 15:00,error,caf\xe9\n", ["line 6", "--encoding"]),
    ] {
        assert_refused(read(with(rest)), &words);
    }
    assert_refused(read(""), &["empty"]);
    assert_refused(read("When,Prompt,Result\n"), &["no column \"outcome\"", "\"Result\""]);
    assert_refused(read("When,Prompt,Outcome,prompt\n"), &["two columns"]);
    assert_refused(read(with(&vec![b'a'; 17 << 20])), &["row 5", "16 MiB"]);
    let line = r#"{"when":1769691825,"outcome":"","prompt":"a""#;
    assert_refused(read(format!("{line}}}\n{line}")), &["row 2", "JSON"]);
    assert_refused(read(format!("{line},\"Prompt\":\"b\"}}")), &["row 1", "twice"]);
}

#[test]
fn the_user_can_name_an_encoding_and_turn_quoting_off() {
    let file = b"when\toutcome\tprompt\n1769691825\t\t\"\xef\xf0\xe8\xe2\xe5\xf2\" !\n";
    assert_refused(read(file), &["line 2", "--encoding"]);
    let mut layout = Layout::default();
    (layout.encoding, layout.no_quotes) = (Some("windows-1251".into()), true);
    let hash = ContentHash::sha256("\"привет\" !".as_bytes()).to_string();
    assert_eq!(read_with(file, &layout, mapping(&[])).unwrap()[0]["prompt-hash"], hash);
}

#[test]
fn equal_rows_are_two_requests_and_a_longer_export_keeps_their_ids() {
    let (header, row) = ("when,outcome,prompt\n", "2026-01-29 15:00,error,a\n");
    let short = read(format!("{header}{row}{row}")).unwrap();
    assert_ne!(short[0]["event-id"], short[2]["event-id"]);
    let long = read(format!("{header}2026-01-29 14:00,error,a\n{row}{row}{row}")).unwrap();
    assert_eq!((&long[2..6], long.len()), (&short[..], 8));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_quoted_prompt_is_hashed_whole(
        prompts in prop::collection::vec("[ a\"\n,;\t|é]{0,6}x[ a\"\n,;\t|é]{0,6}", 1..5),
        separator in "[,;\t|]",
    ) {
        let row = |prompt: &String| format!("\"{}\"{separator}1769691825{separator}\r\n", prompt.replace('"', "\"\""));
        let rows: String = prompts.iter().map(row).collect();
        let events = read(format!("prompt{separator}when{separator}outcome\r\n{rows}")).unwrap();
        let hashes: Vec<_> = prompts.iter().map(|one| ContentHash::sha256(one.as_bytes()).to_string()).collect();
        prop_assert_eq!(events.iter().map(|event| event["prompt-hash"].as_str().unwrap()).collect::<Vec<_>>(), hashes);
    }
}
