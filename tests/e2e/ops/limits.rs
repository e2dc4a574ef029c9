//! Each limit, from just inside and from just past it.

use std::process::Command;

use tallylog_scrapi::{Algorithm, cbor};

use super::wire::Wire;
use super::{COSE, bulky, metric, post_bare, statement};
use crate::support::{BINARY, Log, Reply, Run, TRIAL, http, wait_for};

const MIB: usize = 1 << 20;
const SEQUENCE: &str = "application/cbor-seq";

fn first_refusal(mut ask: impl FnMut() -> Reply) -> Reply {
    let refusal = wait_for("a refusal", || Some(ask()).filter(|reply| reply.status >= 400));
    assert_eq!(refusal.header("retry-after"), "1");
    refusal
}

#[test]
fn a_body_may_have_one_mebibyte_and_no_more() {
    let log = Log::start();
    let key = log.trial_key();
    let envelope = bulky(&key, 0, MIB).logged().len() - MIB;
    log.post("/entries", COSE, bulky(&key, 0, MIB - envelope).logged()).is(201);
    log.post("/entries", COSE, bulky(&key, 0, MIB - envelope + 1).logged()).refuses(413, "1048576");

    // Answered before the body comes, after one that is sent without looking, and with no length.
    Wire::to(&log).announce(1 << 40, "").reply().refuses(413, "limit");
    Wire::to(&log).announce(32 * MIB, "").send(vec![0; 32 * MIB]).reply().refuses(413, "limit");
    let chunked = reqwest::blocking::Body::new(std::io::Cursor::new(vec![0; MIB + 1]));
    Reply::to(log.posting("/entries", COSE, "").body(chunked)).refuses(413, "limit");
    assert_eq!(log.size(), 2);
}

#[test]
fn batches_pages_nesting_and_headers_are_bounded() {
    let log = Log::with_config(
        "[limits]\nbatch_items = 4\nbatch_bytes = 9000\npage_items = 3\npage_bytes = 5000",
    );
    let key = log.trial_key();
    let batch =
        |count, size| cbor::byte_strings((0..count).map(|n| bulky(&key, n, size).to_bytes()));
    log.post("/entries/batch", SEQUENCE, batch(5, 1)).refuses(413, "4 items");
    log.post("/entries/batch", SEQUENCE, batch(3, 3000)).refuses(413, "9000 bytes");
    assert_eq!(log.size(), 1);
    log.post("/entries/batch", SEQUENCE, batch(4, 1)).is(200);
    log.register_all(&[0, 1, 2].map(|n| bulky(&key, n, 6000)));
    let page = |query| cbor::parse_byte_strings(&log.get(query).is(200).body, "").unwrap().len();
    assert_eq!(
        (page("/statements?start=1&count=99"), page("/statements?start=5&count=99")),
        (3, 1)
    );

    log.post("/entries", COSE, vec![0x81; 100_000]).refuses(400, "deeper than 64");
    let nested = log.posting("/entries", "application/json", "{\"a\":".repeat(100_000));
    Reply::to(nested.bearer_auth(log.trial_token())).is(400);
    let padded =
        |size| format!("GET /sth HTTP/1.1\r\nHost: log\r\nPad: {}\r\n\r\n", "x".repeat(size));
    Wire::to(&log).send(padded(60_000)).reply().is(200);
    Wire::to(&log).send(padded(70_000)).reply().is(431);
}

#[test]
fn a_header_of_a_million_items_is_refused_alone_and_in_a_batch() {
    let log = Log::start();
    let mut padded = statement(&log).to_bytes();
    // The empty unprotected header comes after the protected one, whose length is in byte 3.
    let at = 4 + usize::from(padded[3]);
    let receipts = [&[0xa1, 0x19, 0x01, 0x8a, 0x9a][..], &1_000_000_u32.to_be_bytes()].concat();
    padded.splice(at..=at, receipts.into_iter().chain(vec![0x40; 1_000_000]));
    log.post("/entries", COSE, padded.clone()).refuses(413, "limit of 512 CBOR items");
    let batch = cbor::byte_strings([padded.clone(), statement(&log).to_bytes()]);
    let results =
        log.posting("/entries/batch", SEQUENCE, batch).header("accept", "application/json");
    let results = Reply::to(results).is(200).json();
    assert_eq!([&results[0]["status"], &results[1]["status"]], [413, 201]);

    let lenient = Log::with_config("limits.header_items = 1048576");
    lenient.post("/entries", COSE, padded).refuses(400, "Rejected");
}

#[test]
fn one_issuers_rate_does_not_slow_another() {
    let log = Log::with_config("limits.issuer_rate = 1");
    let (_, other) = log.add_issuer("urn:other", Algorithm::EdDsa);
    first_refusal(|| post_bare(&log, TRIAL, &log.trial_token())).refuses(429, "1 entries a second");
    post_bare(&log, "urn:other", &other).is(201);
    log.register(&statement(&log));
}

#[test]
fn an_address_has_a_rate_that_only_a_trusted_proxy_can_pass_on() {
    let from = |log: &Log, hops: &str| {
        Reply::to(http().get(format!("{}/sth", log.url)).header("x-forwarded-for", hops))
    };
    let mut claimed = (0..).map(|n| format!("198.51.100.{}", n % 256));

    let direct = Log::with_config("limits.address_rate = 1");
    first_refusal(|| from(&direct, &claimed.next().unwrap())).refuses(429, "1 requests a second");
    wait_for("the allowance to return", || (direct.get("/sth").status == 200).then_some(()));

    let proxied =
        Log::with_config("trusted_proxies = ['127.0.0.1', '10.0.0.0/8']\nlimits.address_rate = 1");
    first_refusal(|| from(&proxied, &format!("{}, 192.0.2.1, 10.0.0.1", claimed.next().unwrap())))
        .is(429);
    from(&proxied, "192.0.2.2:4711, 10.0.0.1").is(200);
    assert_eq!(metric(&proxied, "limited_total{limit=\"address_rate\"}"), 1.0);
}

#[test]
fn connections_past_a_limit_are_told_to_come_back() {
    for (limit, status) in [("connections", 503), ("address_connections", 429)] {
        let log = Log::with_config(&format!("limits.{limit} = 2"));
        let [mut first, mut second, mut third] = [(); 3].map(|()| Wire::to(&log));
        let refusal = third.get("/sth").reply().refuses(status, "2 connections");
        assert_eq!((refusal.header("retry-after"), third.rest()), ("1", 0));
        second.get("/sth").reply().is(200);
        assert!(first.get("/metrics").reply().text().contains("\ntallylog_connections 2\n"));
        drop(first);
        wait_for("the freed connection", || (log.get("/sth").status == 200).then_some(()));
    }
}

#[test]
fn slow_and_idle_clients_are_let_go() {
    // The other deadlines are an hour away, so each client meets exactly the one that is tested.
    let with = |short: &str| {
        let limits = ["header", "body", "idle"].map(|name| {
            format!("limits.{name}_timeout_seconds = {}\n", if name == short { 1 } else { 3600 })
        });
        Log::with_config(&limits.concat())
    };
    let (header, body, idle) = (with("header"), with("body"), with("idle"));
    let [mut silent, mut dripping, mut resting] = [(); 3].map(|()| Wire::to(&header));
    let (mut stalled, mut unused) = (Wire::to(&body), Wire::to(&idle));
    resting.get("/sth").reply().is(200);
    dripping.get("/sth").reply().is(200);
    dripping.send("GET /sth HTTP/1.1\r\nPad: ");
    stalled.announce(100, "").send("x");
    unused.get("/sth").reply().is(200);

    wait_for("dripping headers to be cut off", || (!dripping.takes("x")).then_some(()));
    assert_eq!((silent.rest(), unused.rest()), (0, 0));
    stalled.reply().refuses(408, "within 1 s");
    resting.get("/sth").reply().is(200);
}

#[test]
fn answers_that_no_one_reads_are_bounded_in_size_and_time() {
    const PAGE: &str = "/statements?start=1";
    let config = "[limits]\nbody_bytes = 9000000\npage_bytes = 1\nanswer_bytes = 12000000\n";
    let mut log = Log::with_config(config);
    let large = bulky(&log.trial_key(), 0, 8_000_000);
    log.register(&large);
    let mut stalled = Wire::to(&log);
    stalled.get(PAGE).head().is(200);
    assert_eq!(log.get(PAGE).refuses(503, "large answers").header("retry-after"), "1");
    log.get("/sth").is(200);

    // Registrations, whose JSON answer repeats the statement, have a share of their own.
    const AS_JSON: &str = "Accept: application/json\r\n";
    let mut issuers = [(); 2].map(|()| Wire::to(&log));
    let statuses = issuers.each_mut().map(|wire| {
        wire.announce(large.logged().len(), AS_JSON).send(large.logged()).head().status
    });
    assert_eq!(statuses, [201, 503]);
    drop((stalled, issuers));
    wait_for("the freed share", || (log.get(PAGE).status == 200).then_some(()));

    log.write("tallylog.toml", format!("{config}write_timeout_seconds = 1"));
    log.restart();
    let mut stalled = Wire::to(&log);
    stalled.get(PAGE).head().is(200);
    wait_for("the reader to be cut off", || {
        (metric(&log, "limited_total{limit=\"timeout\"}") > 0.0).then_some(())
    });
    assert!(stalled.rest() < 8_000_000);
}

#[test]
fn connections_leave_the_store_its_files() {
    let mut log = Log::start();
    log.process.stop();
    let limited = ["-c", "ulimit -n 514; exec \"$0\" serve --listen 127.0.0.1:0", BINARY];
    log.process = Command::new("sh").args(limited).current_dir(&log.dir).start();
    log.url = log.process.listening().unwrap();
    assert!(log.process.stderr().contains("lowers limits.connections"));
    let (mut first, statement) = (Wire::to(&log), statement(&log));
    let mut flood: Vec<_> = (0..600).map(|_| Wire::to(&log)).collect();
    assert_eq!(flood[599].rest(), 0);
    flood[1].get("/sth").reply().refuses(503, "all 2 connections");
    first.announce(statement.logged().len(), "").send(statement.logged()).reply().is(201);
}
