//! Other people's clients, with nothing changed but their base URL.

use std::process::Command;

use tallylog_evidence::refusal::ContentHash;

use super::upstream::{EVENTS, JSON, chat, event};
use super::*;
use crate::support::{program, repository, skip};

#[test]
fn openais_client_for_node() {
    let (Some(node), folder) = (program("node"), repository().join("tests/interop/node")) else {
        return;
    };
    if !folder.join("node_modules/openai").exists() {
        return skip("the Node packages that tests/run installs").unwrap_or(());
    }
    let setup = Setup::new(&[]);
    setup.upstream.answers(|request, wire| match request.target() {
        "/v1/responses" => {
            let message =
                json!({"type": "message", "content": [{"type": "output_text", "text": "Hi"}]});
            wire.whole(
                200,
                JSON,
                json!({"object": "response", "status": "completed", "output": [message]})
                    .to_string(),
            );
        }
        "/v1/images/edits" => wire.whole(400, JSON, r#"{"error": {"code": "moderation_blocked"}}"#),
        _ if request.mentions("busy") => wire.whole(429, "retry-after-ms: 1\r\n", ""),
        _ if request.mentions("stall") || request.mentions("break off") => {
            wire.open(200, EVENTS);
            wire.chunk(event(json!({"content": "Once"}), None));
            if request.mentions("break off") {
                wire.cut();
            }
        }
        _ => chat(request, wire),
    });
    let mut client = Command::new(node);
    let results = client
        .arg(folder.join("chat.mjs"))
        .env("OPENAI_BASE_URL", format!("{}/v1", setup.url))
        .run()
        .ok()
        .json();

    let records = setup.records(9);
    let expected = json!({
        "whole": ["An answer", records[0].attempt["event-id"]],
        "refused": "I won't.",
        "left": "Once",
        "cut": {"threw": true},
        "retried": {"threw": true},
        "responses": "Hi",
        "edit": {"threw": "moderation_blocked"},
        "batch": {"threw": "unrecordable_call"},
    });
    assert_eq!(results, expected);
    let busy = "ERROR http_429";
    assert_eq!(
        endings(&records),
        [
            "GENERATE",
            "DENY",
            "ERROR disconnected",
            "ERROR upstream_closed",
            busy,
            busy,
            busy,
            "GENERATE",
            "DENY"
        ]
    );
    assert_eq!(records[8].attempt["prompt-hash"], ContentHash::sha256(b"Hello").to_string());
    assert_eq!(
        records[8].attempt["reference-input-hashes"][0],
        ContentHash::sha256(b"pixels").to_string()
    );
}

#[test]
fn curl_saves_headers_that_verify_against_its_request_and_the_log() {
    let Some(curl) = program("curl") else { return };
    let setup = Setup::new(&[]);
    // Past a megabyte, curl waits for "100 Continue", which then stands in the saved headers too.
    setup.log.write("request.json", question(&"long ".repeat(300_000)));
    setup.log.write("other.json", question("Hello"));
    let flags = "-q -sS --noproxy * --compressed -D headers --data-binary @request.json".split(' ');
    let mut command = Command::new(curl);
    command.args(flags).arg(format!("{}{CHAT}", setup.url)).current_dir(&setup.log.dir);
    command.run().ok().says("An answer");
    setup.records(1);
    let verify =
        |body| setup.log.cli(&["verify", "headers", "--content", body, "--url", &setup.log.url]);
    verify("request.json").ok();
    verify("other.json").exits(1);
}
