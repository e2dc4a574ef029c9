//! What passes through the gateway, what does not, and what it keeps.

use std::fs;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use tallylog_evidence::refusal::ContentHash;

use super::upstream::{DONE, EVENTS, JSON, completion, event};
use super::*;

#[test]
fn a_call_passes_unchanged_and_its_caller_gets_the_signed_attempt() {
    let setup = Setup::new(&[]);
    let head = "set-cookie: a\r\nset-cookie: b\r\ntallylog-attempt: other\r\nconnection: x-hop\r\nx-hop: 1\r\n";
    setup
        .upstream
        .answers(move |_, wire| wire.whole(201, head, completion(json!({"content": "Hi"}))));
    let (target, body) = ("/v1/chat/completions?a=%2F&b", question("Hello"));
    let request = setup.posting(target, body.clone()).bearer_auth("key");
    let reply = Reply::to(request.header("accept-encoding", "br, gzip;q=0.5, zstd")).is(201);

    let seen = &setup.upstream.seen()[0];
    assert_eq!((seen.target(), &seen.body[..]), (target, body.as_bytes()));
    assert_eq!(
        [seen.header("authorization"), seen.header("accept-encoding")],
        ["Bearer key", "gzip;q=0.5"]
    );
    assert!(!seen.head.to_lowercase().contains("tallylog"), "{}", seen.head);
    assert_eq!(Vec::from_iter(reply.headers.get_all("set-cookie")), ["a", "b"]);
    assert_eq!(reply.header("x-hop"), "");

    let Record { attempt, .. } = &setup.records(1)[0];
    let decoded = |name| URL_SAFE_NO_PAD.decode(reply.header(name)).unwrap();
    let committed = ContentHash::sha256(&[decoded("tallylog-salt"), body.into()].concat());
    assert_eq!(attempt["request-commitment"], committed.to_string());
    assert_eq!(attempt["event-id"], reply.header("tallylog-attempt"));
    let logged = block_on(setup.log.client().unverified_statements(1, 1)).unwrap();
    assert_eq!(logged, [decoded("tallylog-statement")]);
    assert_ne!(setup.ask("Hello").header("tallylog-salt"), reply.header("tallylog-salt"));
}

#[test]
fn no_prompt_answer_key_or_salt_reaches_its_disk_logs_or_metrics() {
    let mut setup = Setup::new(&["--log-level", "debug"]);
    let call = |path: &str| {
        let body = json!({"model": "a SECRET", "user": "SECRET", "prompt": "SECRET"}).to_string();
        Reply::to(setup.posting(&format!("{path}?key=SECRET"), body).bearer_auth("SECRET"))
    };
    let mut salts = Vec::new();
    for body in [
        completion(json!({"content": "SECRET"})),
        completion(json!({"refusal": "SECRET"})),
        json!({"choices": [{"finish_reason": "SECRET"}]}).to_string(),
        json!({"error": {"code": "SECRET", "message": "SECRET"}}).to_string(),
        "SECRET".into(),
    ] {
        setup.upstream.answers(move |_, wire| wire.whole(200, JSON, &body));
        salts.push(call("/v1/completions").header("tallylog-salt").to_owned());
    }
    setup.upstream.answers(|_, wire| assert!(wire.send("SECRET is no HTTP\r\n\r\n")));
    call("/SECRET/completions").is(502);
    call("/SECRET").is(403);

    let metrics = setup.get("/.tallylog/metrics").is(200).text();
    assert!(metrics.contains(r#"tallylog_gateway_outcomes_total{api="openai",outcome="ERROR"} 4"#));
    assert!(metrics.contains(r#"turned_away_total{reason="unrecordable_call"} 1"#), "{metrics}");
    let ran = setup.gateway.stop();
    let outbox = fs::read_dir(setup.log.path("tallylog-outbox")).unwrap();
    let files = outbox.map(|file| fs::read(file.unwrap().path()).unwrap());
    let kept = String::from_iter(files.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()));
    assert!(kept.contains("request-commitment"));
    for text in [kept, metrics, ran.stdout, ran.stderr] {
        assert!(!text.contains("SECRET") && salts.iter().all(|salt| !text.contains(salt)));
    }
}

#[test]
fn requests_go_only_to_the_upstream_and_stay_under_its_path() {
    let (log, upstream, other) = (Log::start(), Upstream::start(), Upstream::start());
    let (gateway, url) =
        start(&log, &["--upstream", &format!("{}/base/v1/", upstream.url)]).unwrap();
    let setup = Setup { log, upstream, gateway, url };
    let elsewhere = other.url.trim_start_matches("http://");
    let host = format!("host: {elsewhere}\r\n");
    for (target, sent) in [
        (format!("{}{CHAT}", other.url), format!("/base{CHAT}")),
        (format!("//{elsewhere}/completions"), format!("/base/v1//{elsewhere}/completions")),
        ("/chat/completions".into(), format!("/base{CHAT}")),
    ] {
        setup.raw_post(&target, &host).until("An answer");
        let seen = setup.upstream.seen().pop().unwrap();
        assert_eq!(
            (seen.target(), format!("http://{}", seen.header("host"))),
            (&*sent, setup.upstream.url.clone())
        );
    }
    for target in ["/../completions", "/%2e%2e/completions", "/completions;/embeddings"] {
        setup.raw_post(target, &host).until("unclear_path");
    }
    setup.raw(&format!("CONNECT {elsewhere} HTTP/1.1\r\n{host}\r\n")).until("unclear_path");
    let location = format!("location: {}{CHAT}\r\n", other.url);
    setup.upstream.answers(move |_, wire| wire.whole(307, &location, ""));
    setup.ask("Hello").is(307);
    assert_eq!((setup.upstream.seen().len(), other.seen().len()), (4, 0));
    assert_eq!(setup.records(4)[3].ending(), "ERROR http_307");
}

#[test]
fn a_call_that_cannot_be_classified_passes_only_if_it_is_listed() {
    let setup = Setup::new(&["--unrecorded", "/v1/audio/*", "--unrecorded", "/v1/realtime"]);
    let socket = "connection: Upgrade\r\nupgrade: websocket\r\n\r\n";
    for path in ["/v1/batches", "/v1/audiobooks", "/v1/videos", "/model/m/invoke"] {
        assert!(Reply::to(setup.posting(path, "{}")).is(403).text().contains("--unrecorded"));
    }
    for request in [
        format!("GET /v1/responses HTTP/1.1\r\n{socket}"),
        format!("PUT {CHAT} HTTP/1.1\r\n\r\n"),
        format!("GET {CHAT} HTTP/1.1\r\ncontent-length: 2\r\n\r\n{{}}"),
        format!("GET {CHAT} HTTP/1.1\r\nx-http-method-override: POST\r\n\r\n"),
    ] {
        setup.raw(&request).until("unrecordable_call");
    }
    setup.get("/.tallylog/other").is(404);
    assert_eq!(setup.upstream.seen().len(), 0);

    let unrecorded = [
        setup.get("/v1/models"),
        Reply::to(setup.posting("/v1/embeddings", "{}")),
        Reply::to(setup.posting("/v1/audio/speech", "{}")),
    ];
    assert!(
        unrecorded.into_iter().all(|reply| reply.is(200).header("tallylog-attempt").is_empty())
    );
    setup.raw_post(CHAT, "connection: Upgrade\r\nupgrade: h2c\r\n").until("Tallylog-Attempt");
    setup.upstream.answers(move |request, wire| {
        assert_eq!(request.header("upgrade"), "websocket");
        wire.send(format!("HTTP/1.1 101 Switching Protocols\r\n{socket}"));
        std::io::copy(&mut wire.0.try_clone().unwrap(), &mut wire.0).ok();
    });
    let mut caller = setup.raw(&format!("GET /v1/realtime HTTP/1.1\r\n{socket}")).until("\r\n\r\n");
    caller.stream.write_all(b"echo").unwrap();
    caller.until("echo");

    let listed = json!(["/v1/audio/*", "/v1/realtime"]);
    assert_eq!(setup.records(1)[0].attempt["unrecorded-paths"], listed);
    assert_eq!(setup.get("/.tallylog/healthz").json()["unrecorded"], listed);
    assert!(setup.gateway.stdout().contains("/v1/audio/*, /v1/realtime"));
}

#[test]
fn thirty_megabytes_of_images_pass() {
    let setup = Setup::new(&[]);
    let image = Vec::from_iter((0..200_000).map(|at| (at % 251) as u8));
    let url = format!("data:image/png;base64,{}", STANDARD.encode(&image));
    let part = json!({"type": "image_url", "image_url": {"url": url}}).to_string();
    let body = question("PARTS").replace("\"PARTS\"", &format!("[{}]", vec![part; 120].join(",")));
    assert!(body.len() > 30 << 20);
    let reply = Reply::to(setup.posting(CHAT, body.clone())).is(200);
    assert!(reply.header("tallylog-statement").len() < 12 << 10);
    assert!(setup.upstream.seen()[0].body == body.as_bytes());
    let Record { attempt, .. } = &setup.records(1)[0];
    assert_eq!(attempt["reference-input-hashes"][99], ContentHash::sha256(&image).to_string());
    assert_eq!(attempt["reference-count"], 120);
}

#[test]
fn what_is_past_a_limit_is_turned_away_and_the_room_comes_back() {
    let limits = "[limits]\nbody_bytes = 1000\nqueue_bytes = 1000\nopen_requests = 2\nbody_timeout_seconds = 3";
    let setup = Setup::with_config(limits);
    let large = Reply::to(setup.posting(CHAT, vec![b' '; 8 << 20])).is(413);
    assert!(large.text().contains("limit of 1000 bytes"));
    let chunked = format!("POST {CHAT} HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n");
    setup.raw(&format!("{chunked}3e9\r\n{:1001}\r\n", "")).until("body_too_large");
    let headers = vec![b'x'; 200_000];
    let refused = setup.posting(CHAT, "{}").header("x-long", headers).send();
    assert!(refused.is_err() || refused.unwrap().status() == 431);
    // Whichever of the two comes second finds the queue full.
    let slow = [(); 2].map(|()| setup.raw(&format!("{chunked}258\r\n{:600}\r\n", "")));
    let mut statuses = slow.map(|caller| caller.until("Tallylog gateway").read[9..12].to_owned());
    statuses.sort();
    assert_eq!(statuses, ["408", "503"]);
    assert_eq!(setup.upstream.seen().len(), 0);

    setup.upstream.answers(|_, wire| wire.open(200, EVENTS));
    let streams = [(); 2].map(|()| setup.raw_post(CHAT, "").until("\r\n\r\n"));
    assert!(setup.ask("Hello").is(503).text().contains("limit of 2 open requests"));
    setup.get("/.tallylog/healthz").is(200);
    drop(streams);
    setup.records(2);
    setup.upstream.answers(upstream::chat);
    setup.ask("Hello").is(200);
}

#[cfg(target_os = "linux")]
#[test]
fn memory_does_not_grow_with_an_answers_length() {
    const MIB: usize = 1 << 20;
    let setup = Setup::new(&[]);
    let peak_after = |mebibytes: usize| {
        setup.upstream.answers(move |request, wire| {
            let words = "w".repeat(MIB / 16);
            let [start, piece, end] = match request.mentions("stream") {
                true => [
                    ":\n".into(),
                    event(json!({"content": words}), None),
                    event(json!({}), Some("stop")) + DONE,
                ],
                false => [
                    r#"{"choices":[{"text":""#.into(),
                    words,
                    r#"","finish_reason":"stop"}]}"#.into(),
                ],
            };
            wire.open(200, "");
            for chunk in
                [&*start].into_iter().chain(vec![&*piece; 16 * mebibytes]).chain([&*end, ""])
            {
                wire.chunk(chunk);
            }
        });
        assert!(
            ["stream", "whole"].iter().all(|form| setup.ask(form).body.len() > mebibytes * MIB)
        );
        let status = fs::read_to_string(format!("/proc/{}/status", setup.gateway.id())).unwrap();
        let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
        peak.parse::<usize>().unwrap() << 10
    };
    let (short, long) = (peak_after(4), peak_after(48));
    assert!(long < short + 32 * MIB, "from {short} to {long} bytes");
    for Record { outcome, .. } in &setup.records(4)[2..] {
        assert_eq!(outcome["output-hash"], ContentHash::sha256(&vec![b'w'; 48 * MIB]).to_string());
    }
}
