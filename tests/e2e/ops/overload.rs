//! Ten times more load than the queue holds.

use std::fs;

use tallylog_scrapi::{Receipt, Statement};

use super::wire::Wire;
use super::{bulky, metric};
use crate::support::{Log, block_on, wait_for};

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
