//! Whatever happens to a call, it ends in exactly one outcome, and the right one.

use std::net::TcpListener;
use std::sync::{Arc, Barrier};

use rustix::process::Signal;

use super::upstream::{DONE, EVENTS, Seen, Wire, event};
use super::*;

fn stalls_after_a_word(_: &Seen, wire: &mut Wire) {
    wire.open(200, EVENTS);
    wire.chunk(event(json!({"content": "Once"}), None));
}

fn stalls_after_its_end(request: &Seen, wire: &mut Wire) {
    stalls_after_a_word(request, wire);
    wire.chunk(event(json!({}), Some("stop")) + DONE);
}

#[test]
fn a_caller_who_hangs_up() {
    let setup = Setup::new(&[]);
    let (closed, upstream_saw_it) = std::sync::mpsc::channel();
    setup.upstream.answers(move |_, wire| closed.send(wire.0.read(&mut [0]).ok()).unwrap());
    let caller = setup.raw_post(CHAT, "");
    wait_for("the request", || setup.upstream.seen().pop());
    drop(caller);
    assert_eq!(upstream_saw_it.recv_timeout(PATIENCE), Ok(Some(0)));

    // That the word arrives while the upstream stalls also shows that no chunk is held back.
    setup.upstream.answers(stalls_after_a_word);
    setup.raw_post(CHAT, "").until("Once");
    setup.upstream.answers(|_, wire| {
        wire.open(200, EVENTS);
        wire.chunk(event(json!({"refusal": "No"}), None));
    });
    setup.raw_post(CHAT, "").until("refusal");
    setup.upstream.answers(stalls_after_its_end);
    setup.raw_post(CHAT, "").until("[DONE]");

    let records = setup.records(4);
    assert_eq!(endings(&records), ["ERROR disconnected", "ERROR disconnected", "DENY", "GENERATE"]);
    assert_eq!(records[1].outcome["error-message"], "the caller left, after output");
}

#[test]
fn a_caller_who_stops_reading() {
    let setup = Setup::with_config("limits.write_timeout_seconds = 1");
    setup.upstream.answers(|_, wire| {
        wire.open(200, EVENTS);
        while wire.chunk(format!(":{}\n", " ".repeat(1 << 16))) {}
    });
    let _caller = setup.raw_post(CHAT, "");
    assert_eq!(endings(&setup.records(1)), ["ERROR disconnected"]);
}

#[test]
fn an_upstream_that_is_down() {
    // Connected but not listening, so that no other test can get its port.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let held = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let log = Log::start();
    let (_gateway, url) =
        start(&log, &["--upstream", &format!("http://{}", held.local_addr().unwrap())]).unwrap();
    let reply = Reply::to(http().post(url + CHAT).body(question("Hello"))).is(502);
    assert_eq!(reply.json()["error"]["code"], "upstream_unreachable");
    let records = records(&log, 1);
    assert_eq!(endings(&records), ["ERROR upstream_unreachable"]);
    assert_eq!(records[0].attempt["event-id"], reply.header("tallylog-attempt"));
}

#[test]
fn an_upstream_that_stalls_or_cuts() {
    let setup = Setup::new(&["--upstream-timeout", "2s"]);
    let breaks_off = || {
        let read = setup.raw_post(CHAT, "").until_closed();
        assert!(read.contains("Once") && !read.ends_with("0\r\n\r\n"), "{read}");
    };
    setup.upstream.answers(|_, _| {});
    setup.ask("Hello").is(504);
    setup.upstream.answers(stalls_after_a_word);
    breaks_off();
    setup.upstream.answers(|_, wire| wire.cut());
    setup.ask("Hello").is(502);
    setup.upstream.answers(|request, wire| {
        stalls_after_a_word(request, wire);
        wire.chunk(event(json!({}), Some("stop")));
        wire.cut();
    });
    breaks_off();
    setup.upstream.answers(|_, wire| {
        wire.send("HTTP/1.1 200 OK\r\ncontent-length: 99\r\n\r\n{\"Once");
        wire.cut();
    });
    breaks_off();
    let [silent, cut] = ["ERROR upstream_timeout", "ERROR upstream_closed"];
    assert_eq!(endings(&setup.records(5)), [silent, silent, cut, cut, cut]);
}

#[test]
fn sigterm_lets_streams_finish_for_a_while_and_leaves_nothing_behind() {
    let mut setup = Setup::with_config("limits.drain_timeout_seconds = 3");
    setup.upstream.answers(stalls_after_a_word);
    let _endless = setup.raw_post(CHAT, "").until("Once");
    let signalled = Arc::new(Barrier::new(2));
    let waiting = signalled.clone();
    setup.upstream.answers(move |request, wire| {
        stalls_after_a_word(request, wire);
        waiting.wait();
        wire.chunk(event(json!({}), Some("stop")) + DONE);
        wire.chunk("");
    });
    let finishing = setup.raw_post(CHAT, "").until("Once");
    setup.gateway.signal(Signal::TERM);
    wait_for("the drain", || setup.gateway.stderr().contains("draining").then_some(()));
    signalled.wait();
    assert!(finishing.until_closed().ends_with("0\r\n\r\n"));
    setup.gateway.wait().ok();
    assert_eq!(events(&setup.log).len(), 4);
    assert_eq!(endings(&setup.records(2)), ["ERROR shutdown", "GENERATE"]);
}

#[test]
fn kill_9_keeps_the_outcomes_that_callers_saw_and_closes_the_rest() {
    let mut setup = Setup::new(&[]);
    setup.log.process.stop();
    setup.ask("Something forbidden").is(200);
    setup.upstream.answers(stalls_after_a_word);
    let _open = setup.raw_post(CHAT, "").until("Once");
    setup.upstream.answers(stalls_after_its_end);
    let _ended = setup.raw_post(CHAT, "").until("[DONE]");
    setup.gateway.kill();
    setup.log.restart();
    setup.restart();
    assert_eq!(endings(&setup.records(3)), ["DENY", "ERROR process_died", "GENERATE"]);
}

#[test]
fn kill_9_under_load_loses_no_request_that_went_upstream() {
    let mut setup = Setup::new(&[]);
    let mut answered = Vec::new();
    for round in 1..=3 {
        let url = format!("{}{CHAT}", setup.url);
        std::thread::scope(|scope| {
            let call = || {
                let reply = http().post(&url).body(question("Hello")).send().ok()?;
                let id = reply.headers()["tallylog-attempt"].to_str().unwrap().to_owned();
                reply.bytes().ok().map(|_| id)
            };
            let callers =
                [(); 8].map(|()| scope.spawn(move || Vec::from_iter(std::iter::from_fn(call))));
            wait_for("traffic", || (setup.upstream.seen().len() > 60 * round).then_some(()));
            setup.gateway.kill();
            answered.extend(callers.into_iter().flat_map(|caller| caller.join().unwrap()));
        });
        setup.restart();
    }
    setup.gateway.stop().ok();
    let records = setup.records(events(&setup.log).len() / 2);
    assert!(records.len() >= setup.upstream.seen().len());
    for id in answered {
        let record = records.iter().find(|record| record.attempt["event-id"] == id).unwrap();
        assert_eq!(record.ending(), "GENERATE");
    }
}

#[test]
fn a_log_that_is_away_gets_everything_later() {
    let mut setup = Setup::new(&[]);
    setup.log.process.stop();
    setup.ask("Hello").is(200);
    setup.gateway.stop().ok().says("events are left in the outbox");
    setup.restart();
    setup.ask("Something forbidden").is(200);
    let health = wait_for("the failure to show", || {
        Some(setup.get("/.tallylog/healthz").is(200).json())
            .filter(|health| health["status"] != "ok")
    });
    assert_eq!(
        (&health["status"], &health["logs"][0]["pending"]),
        (&json!("log_failing"), &json!(4))
    );
    setup.log.restart();
    assert_eq!(endings(&setup.records(2)), ["GENERATE", "DENY"]);
}

#[test]
fn in_strict_mode_nothing_goes_upstream_without_a_receipt() {
    let mut setup = Setup::new(&["--strict"]);
    let health = format!("{}/healthz", setup.log.url);
    setup.upstream.answers(move |_, wire| wire.whole(200, "", Reply::to(http().get(&health)).body));
    assert_eq!(setup.ask("Hello").is(200).json()["size"], 2);
    setup.log.process.stop();
    assert_eq!(setup.ask("Hello").is(503).json()["error"]["code"], "not_registered");
    assert_eq!(setup.upstream.seen().len(), 1);
    setup.log.restart();
    assert_eq!(setup.records(2)[1].ending(), "ERROR not_registered");
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_gives_503_in_each_apis_own_form_and_nothing_goes_upstream() {
    let setup = Setup::new(&[]);
    setup.ask("Hello").is(200);
    setup.records(1);
    setup.gateway.limit_files_to(Some(0));
    for (path, message, (member, value)) in [
        (CHAT, "/error/message", ("/error/code", json!("not_recorded"))),
        ("/v1/messages", "/error/message", ("/type", json!("error"))),
        ("/v1/models/m:generateContent", "/error/message", ("/error/status", json!("UNAVAILABLE"))),
        ("/model/m/converse", "/message", ("/error", Value::Null)),
        ("/api/chat", "/error", ("/message", Value::Null)),
    ] {
        let body = Reply::to(setup.posting(path, question("Hello"))).is(503).json();
        assert!(body.pointer(message).unwrap().as_str().unwrap().contains("cannot be recorded"));
        assert_eq!(body.pointer(member).unwrap_or(&Value::Null), &value);
    }
    assert_eq!(setup.get("/.tallylog/healthz").is(503).json()["status"], "outbox_failing");
    assert_eq!(setup.upstream.seen().len(), 1);

    setup.gateway.limit_files_to(None);
    setup.ask("Hello").is(200);
    assert_eq!(endings(&setup.records(3)), ["GENERATE", "ERROR outbox_failed", "GENERATE"]);
}
