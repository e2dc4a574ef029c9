//! Ten times more load than the queue holds.

use std::fs;

use tallylog_scrapi::{Algorithm, Receipt, SigningKey, Statement, cbor};

use super::wire::Wire;
use super::{COSE, bulky, metric};
use crate::support::{Log, Reply, block_on, http, wait_for};

const BODY: usize = 256 << 10;
const QUEUE: usize = 4 << 20;
const CLIENTS: usize = 10 * QUEUE / BODY;

/// The most memory that the server has had, where the system tells.
fn peak_bytes(log: &Log) -> Option<usize> {
    let status = fs::read_to_string(format!("/proc/{}/status", log.process.id())).ok()?;
    let kibibytes = status.split_once("VmHWM:")?.1.split_whitespace().next()?;
    Some(kibibytes.parse::<usize>().ok()? << 10)
}

/// Every client holds back its last byte until all have sent the rest, so that the load is there at
/// once however fast the server is.
fn wave(log: &Log, statements: Vec<Statement>) -> Vec<(Statement, Vec<u8>)> {
    let mut wires: Vec<_> = statements.iter().map(|_| Wire::to(log)).collect();
    for (wire, statement) in wires.iter_mut().zip(&statements) {
        let body = statement.logged();
        wire.announce(body.len(), "").send(&body[..body.len() - 1]);
    }
    wait_for("the queue to fill", || (metric(log, "queued_bytes") >= BODY as f64).then_some(()));
    assert!(metric(log, "queued_bytes") <= QUEUE as f64);
    log.get("/healthz").is(200);
    let answers = wires.iter_mut().zip(statements).filter_map(|(wire, statement)| {
        wire.takes(&statement.logged()[statement.logged().len() - 1..]);
        match wire.reply() {
            reply if reply.status == 201 => Some((statement, reply.body)),
            reply => {
                assert_eq!(reply.refuses(503, "overloaded").header("retry-after"), "1");
                None
            }
        }
    });
    answers.collect()
}

#[test]
fn overload_is_shed_with_flat_memory_and_nothing_acknowledged_is_lost() {
    let mut log = Log::with_config(&format!(
        "[limits]\nqueue_bytes = {QUEUE}\nbatch_bytes = {BODY}\nbody_timeout_seconds = 600"
    ));
    let key = log.trial_key();
    let (mut acknowledged, mut peaks) = (Vec::new(), Vec::new());
    for first in (0..6).map(|wave| wave * CLIENTS) {
        let taken = wave(&log, (first..first + CLIENTS).map(|n| bulky(&key, n, BODY)).collect());
        assert!((1..CLIENTS / 2).contains(&taken.len()), "{} were taken", taken.len());
        acknowledged.extend(taken);
        peaks.extend(peak_bytes(&log));
    }
    if let [_, warm, .., last] = peaks[..] {
        // Between the two, forty queues' worth was sent.
        assert!(last - warm < 8 * QUEUE, "memory grew: {peaks:?}");
    }
    wait_for("the queue to empty", || (metric(&log, "queued_bytes") == 0.0).then_some(()));

    log.process.kill();
    log.restart();
    assert_eq!(log.size(), 1 + acknowledged.len() as u64);
    let client = log.client();
    for (statement, receipt) in acknowledged {
        let given =
            log.trust().verify_inclusion(&statement, &Receipt::parse(&receipt).unwrap()).unwrap();
        block_on(client.head_extending(given.size, &given.root)).unwrap();
    }
}

#[test]
fn stalled_uploads_from_one_address_leave_room_for_everyone_else() {
    let log = Log::with_config(&format!(
        "trusted_proxies = ['127.0.0.1']\n[limits]\nqueue_bytes = {QUEUE}\nbatch_bytes = {BODY}\n\
         body_timeout_seconds = 600"
    ));
    // Each holds exactly a sixteenth of the queue, so that without sharing they would fill it.
    let held = BODY - 2048;
    let mut stalled = Vec::new();
    for count in 1..=12 {
        stalled.push(Wire::to(&log));
        stalled[count - 1].announce(BODY, "X-Forwarded-For: 192.0.2.1\r\n").send(vec![0; held]);
        let queued = (count * BODY) as f64;
        wait_for("the upload", || (metric(&log, "queued_bytes") == queued).then_some(()));
    }
    let post = |from: &str, number, size| {
        let statement = bulky(&log.trial_key(), number, size).to_bytes();
        Reply::to(log.posting("/entries", COSE, statement).header("x-forwarded-for", from))
    };
    post("192.0.2.1", 0, BODY).refuses(503, "overloaded");
    post("192.0.2.2", 1, BODY).is(201);
    post("192.0.2.1", 2, 5000).is(201);
}

#[test]
fn each_refused_item_of_a_batch_counts_against_its_address() {
    let log = Log::with_config("trusted_proxies = ['127.0.0.1']\nlimits.address_rate = 2");
    let stranger = SigningKey::generate(Algorithm::Es256).unwrap();
    for (from, key, next) in [("192.0.2.1", log.trial_key(), 200), ("192.0.2.2", stranger, 429)] {
        let batch = cbor::byte_strings((0..400).map(|n| bulky(&key, n, 1).to_bytes()));
        let request = log.posting("/entries/batch", "application/cbor-seq", batch);
        Reply::to(request.header("x-forwarded-for", from)).is(200);
        Reply::to(http().get(format!("{}/sth", log.url)).header("x-forwarded-for", from)).is(next);
    }
}
