//! What one issuer's evidence costs on a large log, and what keeping the issuers' trees costs.

use std::time::Instant;

use tallylog_scrapi::issuers::{IssuerTrees, issuer_leaf};
use tallylog_scrapi::{Statement, cbor, sha256};

use crate::corpus::Corpus;
use crate::ours::Ours;
use crate::{CPU_ROUNDS, at_most, median, system};

/// About what a saturated log commits at once.
const BATCH: u64 = 150;
const BATCHES: u64 = 400;

pub fn evidence(corpus: &Corpus, large: &Ours) {
    let issuer = corpus.issuers[0].0.as_str();
    let scoped =
        |line: &[&str]| large.log.cli(&[line, &["--scoped", "--issuer", issuer]].concat()).ok();
    scoped(&["pack", "--out", "scoped.zip"]);
    let pack = std::fs::File::open(large.log.path("scoped.zip")).unwrap();
    let (packed, mut statements) = (pack.metadata().unwrap().len(), Vec::new());
    let mut archive = zip::ZipArchive::new(pack).unwrap();
    std::io::copy(&mut archive.by_name("statements.cbor").unwrap(), &mut statements).unwrap();
    let statements = cbor::parse_byte_strings(&statements, "statements").unwrap();
    let statements: Vec<_> =
        statements.iter().map(|bytes| Statement::parse(bytes).unwrap()).collect();
    let bytes: usize = statements.iter().map(|statement| statement.logged().len()).sum();
    println!(
        "  one of {} issuers: {} events, a pack of {packed} bytes",
        corpus.issuers.len(),
        statements.len()
    );
    at_most("scoped pack over its statements", packed as f64 / bytes as f64, 4.0);

    let refused =
        statements.iter().find(|one| one.payload().windows(4).any(|text| text == b"DENY"));
    scoped(&["record", refused.unwrap().subject().unwrap(), "--out", "scoped.json"]);
    let record = large.log.path("scoped.json").metadata().unwrap().len();
    at_most("scoped record in kB", record as f64 / 1e3, 16.0);

    let alone = Ours::start(&Corpus { issuers: corpus.issuers[..1].to_vec() }, &[]);
    alone.log.register_all(&statements);
    let seconds = |audit: &dyn Fn()| {
        let started = Instant::now();
        audit();
        started.elapsed().as_secs_f64()
    };
    let round = |_| {
        let among = seconds(&|| drop(scoped(&["audit"])));
        (among, seconds(&|| drop(alone.log.cli(&["audit"]).ok())))
    };
    let (among, only) = median((0..CPU_ROUNDS).map(round).collect(), |(among, only)| among / only);
    println!(
        "  scoped audit: {among:.2} s; full audit of a log with only those events: {only:.2} s"
    );
    at_most("scoped audit's time over that", among / only, 3.0);

    let data = large.log.data();
    let trees = system::disk_use(&data.path().join("issuers"));
    at_most(
        "disk of the trees over the rest",
        trees / (system::disk_use(data.path()) - trees),
        0.15,
    );
}

/// The sequencer's work on the trees, apart from the server, where it would be lost in the noise.
pub fn upkeep(corpus: &Corpus) {
    for (issuers, batch) in [(1000, BATCH), (10_000, BATCH), (10_000, 1)] {
        let names: Vec<_> =
            (0..issuers).map(|number| format!("urn:example:service-{number}")).collect();
        let (mut trees, mut index) = (IssuerTrees::new("bench"), 0);
        let mut commit = |count: u64| {
            let mut next = trees.clone();
            for _ in 0..count {
                index += 1;
                let key = IssuerTrees::key("bench", &names[(index * 7919 % issuers) as usize]);
                next.tree(&key).push(issuer_leaf(index, index, &key));
            }
            std::hint::black_box(sha256(&next.root()));
            trees = next;
        };
        commit(2_000_000);
        let round = |_| {
            let (seconds, verification) = system::with_verification(corpus, || {
                let started = Instant::now();
                (0..BATCHES * BATCH / batch).for_each(|_| commit(batch));
                started.elapsed().as_secs_f64()
            });
            seconds / (BATCHES * BATCH) as f64 / verification
        };
        let cost = median((0..CPU_ROUNDS).map(round).collect(), |cost| *cost);
        at_most(
            &format!("trees of {issuers} issuers, batches of {batch}: verifications an entry"),
            cost,
            0.1,
        );
    }
}
