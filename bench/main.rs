//! The benchmarks. Every figure is given as a ratio to another from the same run.

#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

#[path = "../tests/e2e/store/cluster.rs"]
mod cluster;
mod corpus;
mod dashboard;
mod gateway;
mod import;
mod load;
mod ours;
mod peer;
mod scale;
mod scoped;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/e2e/support/mod.rs"]
mod support;
mod system;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

use crate::corpus::Corpus;
use crate::load::Measured;
use crate::ours::Ours;
use crate::peer::Peer;

/// A figure that depends on the machine's mood is the median of this many rounds.
const ROUNDS: usize = 3;
/// CPU time is measured in more and shorter rounds, each beside a verification of its own.
const CPU_ROUNDS: usize = 9;
const CPU_ITEMS: usize = 30_000;
const RATE_ITEMS: usize = 100_000;

#[derive(Parser)]
struct Options {
    /// The parts to run [default: all]
    parts: Vec<Part>,
    /// The entries of the large log. A tenth of it is measured on the way
    #[arg(long, default_value_t = 10_000_000)]
    entries: u64,
    /// The binary built from bench/tessera
    #[arg(long)]
    tessera: Option<PathBuf>,
    /// The interpreter that has LiteLLM and the SDK
    #[arg(long)]
    python: Option<PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// CPU for each registration and each fetched receipt
    Cost,
    /// Rate and latency beside Tessera's
    Tessera,
    /// Rate on PostgreSQL beside sled's
    Postgres,
    /// The dashboard, over a tenth of the large log
    Dashboard,
    /// The gateway's delay, rate and memory, beside nginx's and LiteLLM's
    Gateway,
    /// Importing a table with a tenth as many rows, beside `register`
    Import,
    /// A large log: rate, memory, disk, restart, audit and scoped evidence
    Scale,
}

fn main() {
    let options = Options::parse();
    let corpus = Corpus::new();
    system::describe(&corpus);
    let wanted = |part| options.parts.is_empty() || options.parts.contains(&part);
    if wanted(Part::Cost) {
        cost(&corpus);
    }
    if wanted(Part::Tessera) {
        match &options.tessera {
            Some(binary) => against_tessera(&corpus, &Peer::new(binary)),
            None => println!("\nTessera: skipped, since bench/run found no Go"),
        }
    }
    if wanted(Part::Postgres) {
        postgres(&corpus);
    }
    if wanted(Part::Dashboard) {
        dashboard::run(&corpus, options.entries / 10);
    }
    if wanted(Part::Gateway) {
        gateway::run(options.python.as_deref());
    }
    if wanted(Part::Import) {
        import::run(options.entries / 10);
    }
    if wanted(Part::Scale) {
        scale::run(options.entries);
    }
}

fn cost(corpus: &Corpus) {
    println!("\nServer CPU, saturated");
    let log = Ours::start(corpus, &[]);
    cpu("one a request", 2.0, corpus, || log.singly(corpus, ours::CLIENTS, CPU_ITEMS));
    cpu("batch route", 1.4, corpus, || log.in_batches(corpus, CPU_ITEMS));
    cpu("receipt for a random old entry", 1.0, corpus, || log.fetch_receipts(CPU_ITEMS));
}

fn against_tessera(corpus: &Corpus, peer: &Peer) {
    println!("\nAgainst Tessera");
    let best = peer.tune(corpus);
    let log = Ours::start(corpus, &[]);
    let (ours, theirs) = side_by_side(
        || log.singly(corpus, ours::CLIENTS, RATE_ITEMS),
        || peer.run(corpus, best, RATE_ITEMS),
    );
    println!("  Tallylog, {} clients: {ours}\n  Tessera, {best}: {theirs}", ours::CLIENTS);
    at_least("receipts a second, ours over Tessera's", ours.rate() / theirs.rate(), 2.0);
    for clients in [1, 16] {
        let settings = peer::Settings::for_latency(clients);
        let (ours, theirs) = side_by_side(
            || log.singly(corpus, clients, 2000 * clients),
            || peer.run(corpus, settings, 40 * clients),
        );
        println!("  Tallylog, {clients} client(s): {ours}\n  Tessera, {settings}: {theirs}");
        at_most(
            "median time to a receipt, ours over Tessera's",
            ours.quantile(0.5) / theirs.quantile(0.5),
            0.1,
        );
    }
}

fn postgres(corpus: &Corpus) {
    println!("\nOn PostgreSQL, which shares the cores");
    let Some(cluster) = cluster::Cluster::start() else { return };
    let (shared, local) =
        (Ours::start(corpus, &["--store", &cluster.database("bench")]), Ours::start(corpus, &[]));
    let compare = |what: &str, run: &dyn Fn(&Ours) -> Measured| {
        let (shared, local) = side_by_side(|| run(&shared), || run(&local));
        println!("  {what}, PostgreSQL: {shared}\n  {what}, sled: {local}");
        shared.rate() / local.rate()
    };
    at_least(
        "rate over sled's",
        compare("one a request", &|log| log.singly(corpus, ours::CLIENTS, RATE_ITEMS)),
        0.5,
    );
    at_least(
        "rate over sled's",
        compare("batch route", &|log| log.in_batches(corpus, RATE_ITEMS)),
        0.5,
    );
    compare("one client", &|log| log.singly(corpus, 1, 2000));
}

/// Reports the server's CPU for each item of `run`, in verifications measured around each round.
fn cpu(what: &str, limit: f64, corpus: &Corpus, mut run: impl FnMut() -> Measured) {
    let rounds = (0..CPU_ROUNDS).map(|_| {
        let (measured, verification) = system::with_verification(corpus, &mut run);
        (measured.cpu_each() / verification, measured)
    });
    let rounds: Vec<_> = rounds.collect();
    let ratios: Vec<_> = rounds.iter().map(|(ratio, _)| format!("{ratio:.2}")).collect();
    let (ratio, measured) = median(rounds, |(ratio, _)| *ratio);
    println!("  {what}: {measured}\n    each round: {}", ratios.join(" "));
    at_most("CPU in verifications", ratio, limit);
}

/// Takes turns, and gives the round with the median ratio of rates.
fn side_by_side(
    mut one: impl FnMut() -> Measured,
    mut other: impl FnMut() -> Measured,
) -> (Measured, Measured) {
    median((0..ROUNDS).map(|_| (one(), other())).collect(), |(one, other)| {
        one.rate() / other.rate()
    })
}

fn median<T>(mut items: Vec<T>, key: impl Fn(&T) -> f64) -> T {
    items.sort_by(|a, b| key(a).total_cmp(&key(b)));
    items.swap_remove(items.len() / 2)
}

fn at_most(what: &str, value: f64, target: f64) {
    println!(
        "    {what}: {value:.3} (at most {target}: {})",
        if value <= target { "met" } else { "MISSED" }
    );
}

fn at_least(what: &str, value: f64, target: f64) {
    println!(
        "    {what}: {value:.3} (at least {target}: {})",
        if value >= target { "met" } else { "MISSED" }
    );
}
