//! An honest issuer's wait while one other address, which has no key, takes all that it can.

use std::io::Write;
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};

use tallylog_scrapi::Statement;
use tallylog_scrapi::media_type::{CBOR_SEQ, COSE};

use crate::corpus::Corpus;
use crate::ours::Ours;
use crate::spread::{RUNS, Spread};
use crate::support::{Log, Reply, wait_for};
use crate::{load, sized};

/// The log takes this process for a proxy, and counts requests with this header as another client's.
const GREEDY: (&str, &str) = ("x-forwarded-for", "192.0.2.1");
const GREEDY_CLIENTS: usize = 8;
const STATEMENTS: usize = 500;
/// Large enough to share the checking pool with batches.
const PAYLOAD_BYTES: usize = 5000;

pub fn run(corpus: &Corpus) {
    println!("\nAn honest issuer beside a greedy address");
    let run = |_| {
        let log = Ours::start(corpus, &["--trusted-proxy", "127.0.0.1"]).log;
        let quiet = median_wait(corpus, &log);
        let waits = [beside_stalled_uploads, beside_bad_batches].map(|load| load(corpus, &log));
        println!(
            "  median ms when quiet, and under each load: {:.2} {:.2?}",
            quiet * 1e3,
            waits.map(|wait| wait * 1e3)
        );
        waits.map(|wait| wait / quiet)
    };
    let runs = Vec::from_iter((0..RUNS).map(run));
    for (at, load) in ["stalled uploads", "batches of bad signatures"].into_iter().enumerate() {
        Spread::of(runs.iter().map(|run| run[at])).at_most(&format!("{load}, over quiet"), 10.0);
    }
}

/// Any refusal ends the benchmark.
fn median_wait(corpus: &Corpus, log: &Log) -> f64 {
    let ((issuer, key), size) = (&corpus.issuers[0], log.size());
    let sign = |number| {
        let subject = format!("{size} {number}");
        let statement =
            Statement::sign(&**key, issuer, &subject, "text/plain", &[b'.'; PAYLOAD_BYTES]);
        load::post("/entries", COSE, statement.unwrap().logged())
    };
    let count = sized(STATEMENTS);
    let requests = (0..count).map(sign).collect();
    load::run(&log.url, log.process.id(), 1, requests, count).quantile(0.5)
}

fn beside_stalled_uploads(corpus: &Corpus, log: &Log) -> f64 {
    let stall = |_| {
        let mut stream = TcpStream::connect(log.url.trim_start_matches("http://")).unwrap();
        let headers = format!("{CBOR_SEQ}\r\n{}: {}", GREEDY.0, GREEDY.1);
        let request = load::post("/entries/batch", &headers, &vec![0; 8 << 20]);
        // The log turns the last of them away.
        stream.write_all(&request[..request.len() - 1]).ok();
        stream
    };
    let _open = Vec::from_iter((0..GREEDY_CLIENTS).map(stall));
    median_wait(corpus, log)
}

fn beside_bad_batches(corpus: &Corpus, log: &Log) -> f64 {
    // The same issuers' names, with other keys.
    let (batch, done) = (Corpus::new().sign(1000).concat(), AtomicBool::new(false));
    let is_answered = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..GREEDY_CLIENTS {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    let request = log.posting("/entries/batch", CBOR_SEQ, batch.clone());
                    Reply::to(request.header(GREEDY.0, GREEDY.1));
                    is_answered.store(true, Ordering::Relaxed);
                }
            });
        }
        let honest = scope.spawn(|| {
            wait_for("the load", || is_answered.load(Ordering::Relaxed).then_some(()));
            median_wait(corpus, log)
        });
        let wait = honest.join();
        done.store(true, Ordering::Relaxed);
        wait.unwrap()
    })
}
