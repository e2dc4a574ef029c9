//! OpenTimestamps against stand-ins for a calendar, explorers and a node.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use axum::{Json, Router};
use base64::prelude::*;
use serde_json::json;
use tallylog_scrapi::sha256;

use super::certnode::{minted, new_key};
use super::*;
use crate::support::{python, vectors};

const PENDING: &[u8] = b"\x08\x00\x83\xdf\xe3\x0d\x2e\xf9\x0c\x8e\x09\x08calendar";
const IN_BLOCK_5: &[u8] = b"\x08\x00\x05\x88\x96\x0d\x73\xd7\x19\x01\x01\x05";

fn block_hash(header: &[u8]) -> String {
    hex::encode(sha256(&sha256(header)).into_iter().rev().collect::<Vec<_>>())
}

fn header(merkle_root: &[u8], time: u32) -> Vec<u8> {
    [&[0; 36], merkle_root, &time.to_le_bytes(), &[0; 8]].concat()
}

fn explorer(hash: String, header: &[u8]) -> Mock {
    let header = hex::encode(header);
    let router = Router::new()
        .route(&format!("/api/block/{hash}/header"), get(async move || header.clone()));
    Mock::serve(router.route("/api/block-height/5", get(async move || hash.clone())))
}

fn node(header: Vec<u8>) -> Mock {
    Mock::serve(Router::new().route(
        "/",
        post(async move |headers: HeaderMap, Json(call): Json<Value>| {
            let expected = format!("Basic {}", BASE64_STANDARD.encode("user:p%40/ss"));
            if headers.get("authorization").is_none_or(|given| *given != expected) {
                return Err(StatusCode::UNAUTHORIZED);
            }
            let hash = block_hash(&header);
            Ok(Json(match call["method"].as_str() {
                Some("getblockhash") if call["params"] == json!([5]) => json!({"result": hash}),
                Some("getblockheader") if call["params"] == json!([hash, false]) => {
                    json!({"result": hex::encode(&header)})
                }
                _ => json!({"error": {"message": "unknown"}}),
            }))
        }),
    ))
}

#[test]
fn an_anchor_goes_from_pending_to_a_block() {
    let (submitted, mined) = (Arc::new(Mutex::new(Vec::new())), Arc::new(AtomicBool::new(false)));
    let (seen, is_mined) = (submitted.clone(), mined.clone());
    let submit = post(async move |digest: Bytes| {
        *seen.lock().unwrap() = digest.to_vec();
        PENDING
    });
    let upgrade = get(async move || {
        is_mined.load(Ordering::SeqCst).then_some(IN_BLOCK_5).ok_or(StatusCode::NOT_FOUND)
    });
    let calendar = Mock::serve(
        Router::new().route("/digest", submit).route("/timestamp/{commitment}", upgrade),
    );
    let desk = minted(&new_key(), &format!("claims.json --calendar {}", calendar.url));
    let submitted = submitted.lock().unwrap().clone();
    assert_ne!(
        desk.json("receipt.json")["hash"],
        hex::encode(&submitted),
        "the calendar learns the hash"
    );

    let verify =
        |flags: &str| desk.run(&format!("verify receipt.json --jwks jwks.json --id r-1 {flags}"));
    verify("--json").ok().says("no_block_attestation");
    let upgrade = format!("certnode upgrade receipt.json --calendar {}", calendar.url);
    desk.run(&upgrade).exits(3);
    mined.store(true, Ordering::SeqCst);
    desk.run(&upgrade).ok().says("block 5");
    verify("--json").ok().says("header_check_unavailable");

    let root = sha256(&sha256(&submitted));
    let real = header(&root, 1_700_000_000);
    let honest = |header: &[u8]| explorer(block_hash(header), header);
    let ask = |one: &Mock, other: &Mock| {
        verify(&format!("--explorer {}/api --explorer {}/api", one.url, other.url))
    };
    let first = honest(&real);
    ask(&first, &honest(&real))
        .ok()
        .says("block 5 of 2023-11-14T22:13:20Z")
        .says("explorer-backed");
    ask(&first, &honest(&header(&root, 1))).exits(3).says("disagree");
    ask(&first, &honest(&header(&[1; 32], 1_700_000_000))).exits(3).says("disagree");
    ask(&first, &explorer("0".repeat(64), &real)).exits(3).says("not that of block");
    ask(&first, &Mock::serve(Router::new())).exits(3).says("header_check_unavailable");
    ask(&first, &first).exits(2).says("independent");
    let other = header(&[1; 32], 1);
    ask(&honest(&other), &honest(&other)).exits(1).says("merkle_root_mismatch");
    verify(&format!("--explorer {}", first.url)).exits(2).says("twice");

    let node = node(real.clone());
    desk.write("cookie", "user:p%40/ss");
    verify(&format!("--bitcoin-node {} --bitcoin-cookie cookie", node.url))
        .ok()
        .says("your own node");
    verify(&format!("--bitcoin-node {}", node.url)).exits(3).says("401");
    desk.write("headers.json", json!({"5": hex::encode(real)}).to_string());
    verify("--headers headers.json").ok().says("in block 5");

    let Some(python) = python() else { return };
    let anchor = &desk.json("receipt.json")["bitcoin_anchor"];
    desk.write("proof.ots", BASE64_STANDARD.decode(anchor["ots_proof"].as_str().unwrap()).unwrap());
    let script = "from opentimestamps.core.serialize import StreamDeserializationContext as Reader\n\
        from opentimestamps.core.timestamp import DetachedTimestampFile as File\n\
        for message, attestation in File.deserialize(Reader(open('proof.ots', 'rb'))).timestamp.all_attestations():\n \
        print(message.hex(), attestation)";
    let attested = format!("{} BitcoinBlockHeaderAttestation(5)", hex::encode(root));
    Command::new(python).args(["-c", script]).current_dir(&desk.0).run().ok().says(&attested);
}

#[test]
fn real_proofs_are_checked_against_a_file_of_headers() {
    let Some(folder) = vectors("ots") else { return };
    for (proof, content, code) in [
        ("hello-world.txt.ots", "hello-world.txt", 0),
        ("hello-world.txt.ots", "empty", 1),
        ("bad-stamp.txt.ots", "bad-stamp.txt", 1),
        ("empty.ots", "empty", 3),
        ("two-calendars.txt.ots", "two-calendars.txt", 3),
    ] {
        let mut command =
            tallylog(["verify", proof, "--content", content, "--headers", "headers.json"]);
        command.current_dir(&folder).run().exits(code);
    }
}
