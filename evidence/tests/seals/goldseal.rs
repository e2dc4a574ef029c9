use proptest::prelude::*;
use serde_json::{Value, json};
use tallylog_evidence::goldseal::{self, Draft, Error, Options, verify, verify_ledger};
use tallylog_evidence::{Outcome, Status::*};
use tallylog_scrapi::{Jwk, KeyStatus, PublicKey, Signer, SigningKey, sha256};

use crate::*;

fn key(seed: u8) -> SigningKey {
    SigningKey::from_ed25519_seed(&[seed; 32]).expect("a key")
}

fn pinned(key: &PublicKey) -> Options {
    let mut options = Options::default();
    options.keys = Some(vec![Jwk::from(key.clone())]);
    options
}

/// For ASCII text, sorted compact JSON is the canonical form.
fn sorted(value: &Value) -> Vec<u8> {
    bytes(&edited(value, Value::sort_all_objects))
}

fn chained(events: Value) -> Value {
    let mut previous = "0".repeat(64);
    edited(&events, |events| {
        for event in events.as_array_mut().into_iter().flatten() {
            event["prev_hash"] = previous.into();
            previous = hex::encode(sha256(&sorted(event)));
            event["entry_hash"] = previous.as_str().into();
        }
    })
}

fn mint(events: &Value) -> Result<Value, Error> {
    let file = Draft::new("did it", "agent:a", 1).mint(&bytes(events), &key(1))?;
    Ok(serde_json::from_str(&file).expect("JSON"))
}

fn sample() -> Value {
    let event = |id: i64, tool, path| json!({"seq_id": id, "source_agent": "a", "tool_name": tool, "args": {"path": path}});
    mint(&chained(json!([event(1, "Read", "x"), event(2, "Edit", "y"), event(3, "Bash", "z")])))
        .expect("a seal")
}

/// What a dishonest issuer can do: sign any header.
fn signed_again(seal: &Value) -> Value {
    let header =
        edited(seal, |header| ["events", "seal"].iter().for_each(|name| remove(header, name)));
    edited(seal, |s| {
        s["seal"]["sig"] = hex::encode(key(1).sign(&sorted(&header)).expect("a signature")).into()
    })
}

#[test]
fn the_fixtures_verify_and_are_minted_again_exactly() {
    let Some(folder) = vectors("korg") else { return };
    for name in ["goldseal-v1", "korgcert-v1"] {
        let seal = read_json(&folder, &format!("{name}.json"));
        let verdict =
            verify(&read(&folder, &format!("{name}.json")), &pinned(key(42).public_key()));
        assert!(verdict.checks().len() == 9 && verdict.checks().iter().all(|c| c.status == Passed));
        assert_eq!(verdict.facts()["summary"], seal["summary"]);

        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let (claim, agent) = (text(&seal["claim"]), text(&seal["issuer"]["agent"]));
        let mut draft = Draft::new(&claim, &agent, seal["issued_at"].as_i64().unwrap());
        (draft.schema, draft.anchors) = (text(&seal["schema"]), Some(bytes(&seal["anchors"])));
        let minted = draft.mint(&bytes(&seal["events"]), &key(42)).unwrap();
        assert_eq!(minted.as_bytes(), read(&folder, &format!("{name}.json")));
        let signature = key(42).sign(&read(&folder, &format!("{name}.header-preimage"))).unwrap();
        assert_eq!(seal["seal"]["sig"], hex::encode(signature));
    }
}

#[test]
fn bare_ledgers_meet_the_conformance_list() {
    let Some(folder) = vectors("korg") else { return };
    let list = read_json(&folder, "conformance.json");
    assert_eq!(list["vectors"].as_array().unwrap().len(), 4);
    for vector in list["vectors"].as_array().unwrap() {
        let file = read(&folder.join("vectors"), vector["file"].as_str().unwrap());
        let mut options = Options::default();
        options.hmac_key = vector["key"].as_str().map(Vec::from);
        let verdict = verify_ledger(&file, &options);
        let minted = Draft::new("", "", 0).mint(&file, &key(1));
        assert_eq!(minted.is_ok(), vector["file"] == "basic-intact.jsonl");
        if let Some(words) = vector["error_contains"].as_str() {
            assert_layer(&verdict, "chain", Failed, words);
            continue;
        }
        // Anyone can make an intact chain, unless it takes a secret.
        let intact =
            if options.hmac_key.is_some() { Outcome::Valid } else { Outcome::Inconclusive };
        assert_eq!(
            (verdict.outcome(), &verdict.facts()["tip"]),
            (intact, &vector["tip_entry_hash"])
        );
        options.hmac_key = options.hmac_key.xor(Some(b"wrong".to_vec()));
        assert_eq!(failed(&verify_ledger(&file, &options)), ["chain"]);
    }
    for name in ["journal.json", "web-session.jsonl", "signed-events.jsonl"] {
        let verdict = |options| verify_ledger(&read(&folder, name), &options);
        assert_eq!(verdict(Options::default()).outcome(), Outcome::Inconclusive);
        assert_eq!(failed(&verdict(pinned(key(1).public_key()))), ["event_signatures"]);
        let signed = verdict(pinned(key(42).public_key())).outcome() == Outcome::Valid;
        assert_eq!(signed, name == "signed-events.jsonl");
    }
}

#[test]
fn an_older_receipt_signs_its_tip() {
    let Some(folder) = vectors("korg") else { return };
    let receipt = read_json(&folder, "signed-receipt.json");
    let pubkey = hex::decode(receipt["signature"]["pubkey"].as_str().unwrap()).unwrap();
    let options = pinned(&PublicKey::from_ed25519(&pubkey).unwrap());
    let check = |receipt: &Value| goldseal::verify_legacy_receipt(&bytes(receipt), &options);
    assert_eq!(check(&receipt).outcome(), Outcome::Valid);
    assert_eq!(failed(&check(&edited(&receipt, |r| remove(r, "signature")))), ["pinned_key"]);
    let cut = edited(&receipt, |r| r["events"] = json!([r["events"][0]]));
    assert_eq!(failed(&check(&cut)), ["tip", "signature", "pinned_key"]);
}

#[test]
fn each_attack_fails_its_own_step() {
    type Edit = fn(&mut Value);
    fn events(seal: &mut Value) -> &mut Vec<Value> {
        seal["events"].as_array_mut().unwrap()
    }
    let by_anyone: [(Edit, &[&str]); 13] = [
        (|s| s["schema"] = "goldseal@v2".into(), &["schema"]),
        (|s| s["schema"] = "korgcert@v1".into(), &["seal"]),
        (|s| s["events"][1]["result"] = "ok".into(), &["chain"]),
        (|s| events(s).swap(0, 1), &["chain"]),
        (|s| drop(events(s).remove(1)), &["chain", "event_count", "summary"]),
        (|s| drop(events(s).pop()), &["tip", "event_count", "summary"]),
        (|s| events(s).clear(), &["format"]),
        (|s| s["claim"] = "did more".into(), &["seal"]),
        (|s| s["extra"] = true.into(), &["seal"]),
        (|s| remove(s, "seal"), &["seal"]),
        (|s| s["seal"]["alg"] = "none".into(), &["seal"]),
        (|s| s["anchors"] = json!([{"seq_id": 3, "entry_hash": s["tip"]}]), &["seal"]),
        (|s| s["seal"]["sig"] = s["seal"]["sig"].as_str().unwrap().to_uppercase().into(), &[]),
    ];
    for (edit, steps) in by_anyone {
        assert_eq!(failed(&verify(&bytes(&edited(&sample(), edit)), &Options::default())), steps);
    }
    let by_the_issuer: [(Edit, &str); 8] = [
        (|s| s["summary"]["files"] = json!(["x", "y"]), "summary"),
        (|s| remove(&mut s["summary"]["by_tool"], "Bash"), "summary"),
        (|s| s["summary"]["tests_passed"] = true.into(), "summary"),
        (|s| s["event_count"] = 4.into(), "event_count"),
        (|s| s["tip"] = s["events"][0]["entry_hash"].clone(), "tip"),
        (|s| s["anchors"] = json!([{"seq_id": 2, "entry_hash": s["tip"]}]), "anchors"),
        (|s| s["anchors"] = json!([{"seq_id": 9, "entry_hash": s["tip"]}]), "anchors"),
        (|s| s["anchors"] = json!({}), "anchors"),
    ];
    for (edit, step) in by_the_issuer {
        let seal = signed_again(&edited(&sample(), edit));
        assert_eq!(failed(&verify(&bytes(&seal), &pinned(key(1).public_key()))), [step]);
    }
}

#[test]
fn the_verdict_says_whether_the_key_was_pinned() {
    let seal = bytes(&sample());
    let verdict = verify(&seal, &Options::default());
    assert_eq!((verdict.outcome(), &verdict.facts()["pinned"]), (Outcome::Valid, &json!(false)));
    assert_layer(&verdict, "pinned_key", NotChecked, "not pinned");
    assert_eq!(failed(&verify(&seal, &pinned(key(2).public_key()))), ["pinned_key"]);
    assert_eq!(
        failed(&goldseal::verify_registered(&seal, Some(&Default::default()))),
        ["pinned_key"]
    );
    let mut revoked = pinned(key(1).public_key());
    revoked.keys.as_mut().unwrap()[0].status = KeyStatus::Revoked;
    assert_layer(&verify(&seal, &revoked), "pinned_key", Failed, "revoked");
}

#[test]
fn anchors_are_added_once_and_only_to_the_signers_own_seal() {
    let anchor = |seal: &[u8], seq, seed| {
        goldseal::add_git_anchor(seal, seq, "repo", &"a".repeat(40), "now", &key(seed))
    };
    let once = anchor(&bytes(&sample()), None, 1).unwrap();
    assert_eq!(anchor(once.as_bytes(), Some(3), 1).unwrap(), once);
    let twice = anchor(once.as_bytes(), Some(1), 1).unwrap();
    assert_eq!(
        goldseal::git_anchors(twice.as_bytes()).iter().map(|a| a.seq_id).collect::<Vec<_>>(),
        [3, 1]
    );
    let stripped = edited(&serde_json::from_str(&once).unwrap(), |seal| remove(seal, "anchors"));
    assert_eq!(failed(&verify(&bytes(&stripped), &Options::default())), ["seal"]);
    assert!(matches!(anchor(&bytes(&stripped), None, 1), Err(Error::Unverified(_))));
    assert!(matches!(anchor(once.as_bytes(), None, 2), Err(Error::Unverified(_))));
}

#[test]
fn causes_are_earlier_by_number() {
    for (events, fault) in [
        (json!([{"seq_id": 5, "triggered_by": -2}, {}, {"seq_id": -2, "triggered_by": "9"}]), None),
        (json!([{"seq_id": 1}, {"seq_id": 1}]), Some("duplicate")),
        (json!([{"seq_id": 2, "triggered_by": 1}]), Some("does not exist")),
        (json!([{"seq_id": 1, "triggered_by": 1}]), Some("not earlier")),
        (json!([{"seq_id": 2}, {"seq_id": 1, "triggered_by": 2}]), Some("not earlier")),
    ] {
        let verdict = verify_ledger(&bytes(&chained(events.clone())), &Options::default());
        assert_layer(&verdict, "dag", fault.map_or(Passed, |_| Failed), fault.unwrap_or_default());
        assert_eq!(mint(&chained(events)).is_ok(), fault.is_none());
    }
}

#[test]
fn a_nested_event_alone_feeds_the_summary() {
    let seal = mint(&chained(json!([
        {"seq_id": 7, "tool_name": "Hidden", "event": {}},
        {"seq_id": -1, "event": {"seq_id": 99, "tool_name": "", "args": {"path": "b", "file_path": "a"}}},
        {"event": "text", "source_agent": "z", "tool_name": 1, "args": {"path": 2}},
    ])))
    .unwrap();
    let summary = json!({"agents": ["z"], "by_tool": {"": 1}, "files": ["a", "b"], "seq_first": -1, "seq_last": 7});
    assert_eq!(seal["summary"], summary);
    assert_layer(
        &verify(&bytes(&seal), &Options::default()),
        "hidden_members",
        NotChecked,
        "1 event",
    );
}

#[test]
fn canonical_text_is_escaped_ascii_in_code_point_order() {
    let zeros = "0".repeat(64);
    let preimage = format!(
        r#"{{"prev_hash":"{zeros}","\uffff":"\u007f\b\u0001/\"","\ud83d\ude00":"\u00e9"}}"#
    );
    let hash = hex::encode(sha256(preimage.as_bytes()));
    let event =
        json!({"😀": "é", "\u{ffff}": "\x7f\x08\x01/\"", "prev_hash": zeros, "entry_hash": hash});
    assert_eq!(verify_ledger(&bytes(&event), &Options::default()).checks()[0].status, Passed);
}

#[test]
fn what_has_no_canonical_form_gets_a_reason_of_its_own() {
    let seal = sample().to_string();
    for (member, words) in [
        (r#""n":1.0"#.to_owned(), "float"),
        (r#""n":9007199254740992"#.into(), "integer range"),
        (r#""n":-99999999999999999999"#.into(), "integer range"),
        (r#""n":1,"\u006e":1"#.into(), "duplicate key \"n\""),
        (r#""n":"\ud800""#.into(), "lone surrogate"),
        (r#""n":"\udc00x""#.into(), "lone surrogate"),
        (format!(r#""n":{}"#, "[".repeat(100_000)), "nests deeper"),
    ] {
        for before in [r#""claim""#, r#""seq_id":2"#] {
            let file = seal.replacen(before, &format!("{member},{before}"), 1);
            assert_layer(&verify(file.as_bytes(), &Options::default()), "format", Failed, words);
        }
    }
    for (file, words) in [
        (vec![b' '; 33 << 20], "32 MiB"),
        (format!("[{}0]", "0,".repeat(1_000_000)).into_bytes(), "1000000 values"),
        (b"{}\r\n\r\n{".to_vec(), "line 3"),
    ] {
        assert_layer(&verify_ledger(&file, &Options::default()), "format", Failed, words);
    }
}

#[test]
fn no_changed_byte_changes_what_a_valid_seal_says() {
    let (seal, options) = (sample(), pinned(key(1).public_key()));
    let file = bytes(&seal);
    proptest!(seeded(300), |(at in 0..file.len(), byte in 0x20..0x7fu8)| {
        let mut changed = file.clone();
        changed[at] = byte;
        if verify(&changed, &options).outcome() == Outcome::Valid {
            prop_assert!(changed.eq_ignore_ascii_case(&file));
        }
    });
}
