//! The benchmarks. Every figure is given as a ratio to another from the same run.

#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

#[path = "../tests/e2e/store/cluster.rs"]
mod cluster;
mod commit;
mod corpus;
mod cost;
mod dashboard;
mod fairness;
mod floor;
mod forgetting;
mod gateway;
mod import;
mod issuers;
mod load;
mod ours;
mod peer;
mod scale;
mod scoped;
mod spread;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/e2e/support/mod.rs"]
mod support;
mod system;

use std::path::PathBuf;
use std::sync::OnceLock;

use clap::{Parser, ValueEnum};

use crate::corpus::Corpus;
use crate::load::Measured;
use crate::ours::Ours;
use crate::peer::Peer;
use crate::spread::{RUNS, Spread};

/// As in the server, for the floor and the stores.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
static SHRINK: OnceLock<usize> = OnceLock::new();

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
    /// The binary of release 1.0
    #[arg(long)]
    released: Option<String>,
    /// Divide the work of the parts from cost to fairness by this, to see that they run
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=100))]
    shrink: u16,
    /// Be the floor's server
    #[arg(long, hide = true)]
    floor_key: Vec<String>,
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
    /// The commit path of PostgreSQL beside the embedded store's
    Commit,
    /// Adding an issuer to few and to many
    Issuers,
    /// An honest issuer's wait beside a greedy address
    Fairness,
    /// The dashboard, over a tenth of the large log
    Dashboard,
    /// The gateway's delay, rate and memory, beside nginx's and LiteLLM's
    Gateway,
    /// Importing a table with a tenth as many rows, beside `register`
    Import,
    /// A large log: rate, memory, disk, restart, audit and scoped evidence
    Scale,
    /// A large log with an archive: erasure, expiry, local disk and audit
    Forgetting,
}

fn main() {
    let options = Options::parse();
    if !options.floor_key.is_empty() {
        return floor::serve(&options.floor_key);
    }
    SHRINK.get_or_init(|| options.shrink.into());
    let corpus = Corpus::new();
    system::describe(&corpus);
    let wanted = |part| options.parts.is_empty() || options.parts.contains(&part);
    if wanted(Part::Cost) {
        cost::run(&corpus, options.released.as_deref());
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
    if wanted(Part::Commit) {
        commit::run(&corpus);
    }
    if wanted(Part::Issuers) {
        issuers::run();
    }
    if wanted(Part::Fairness) {
        fairness::run(&corpus);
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
    if wanted(Part::Forgetting) {
        forgetting::run(&corpus, options.entries);
    }
}

/// `count`, or its share with `--shrink`.
fn sized(count: usize) -> usize {
    count.div_ceil(SHRINK.get().copied().unwrap_or(1))
}

fn against_tessera(corpus: &Corpus, peer: &Peer) {
    println!("\nAgainst Tessera");
    let statements = corpus.sign(sized(RATE_ITEMS));
    let best = peer.tune(corpus, &statements);
    let ratios = Spread::of((0..RUNS).map(|_| {
        let ours = Ours::start(corpus, &[]).send_singly(&statements, ours::CLIENTS);
        let theirs = peer.run(corpus, best, &statements);
        println!("  Tallylog, {} clients: {ours}\n  Tessera, {best}: {theirs}", ours::CLIENTS);
        ours.rate() / theirs.rate()
    }));
    println!("    receipts a second, ours over Tessera's, {ratios}: {:.3}", ratios.median);
    at_least("in the worst run", ratios.least, 2.2);
    let log = Ours::start(corpus, &[]);
    for clients in [1, 16] {
        let settings = peer::Settings::for_latency(clients);
        let (ours, theirs) = side_by_side(
            || log.singly(corpus, clients, sized(1000) * clients),
            || peer.run(corpus, settings, &statements[..sized(30) * clients]),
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
        compare("one a request", &|log| log.singly(corpus, ours::CLIENTS, sized(RATE_ITEMS))),
        0.5,
    );
    at_least(
        "rate over sled's",
        compare("batch route", &|log| log.in_batches(corpus, sized(RATE_ITEMS))),
        0.5,
    );
    compare("one client", &|log| log.singly(corpus, 1, sized(2000)));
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
