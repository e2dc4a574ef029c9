//! The server's CPU for a registration. The host's load moves it by half, so whatever it is compared
//! with takes turns with it, on the same statements.

use crate::corpus::Corpus;
use crate::floor::Floor;
use crate::load::Measured;
use crate::ours::{CLIENTS, Ours};
use crate::spread::{RUNS, Spread};
use crate::{CPU_ITEMS, cpu, dashboard, median, sized, system};

const ROUNDS: usize = 5;
const ITEMS: usize = 20_000;

/// CPU seconds for one statement.
struct Round {
    floor: f64,
    ours: f64,
    released: Option<f64>,
    watched: f64,
    batched: f64,
    verification: f64,
}

pub fn run(corpus: &Corpus, released: Option<&str>) {
    println!("\nServer CPU, saturated");
    let runs = Vec::from_iter((0..RUNS).map(|_| whole_run(corpus, released)));
    let spread = |figure: fn(&Round) -> f64| {
        Spread::of(runs.iter().map(|run| median(run.iter().map(figure).collect(), |value| *value)))
    };
    let show = |what: &str, spread: Spread| println!("    {what}, {spread}: {:.3}", spread.median);
    show("µs for a registration", spread(|round| round.ours * 1e6));
    show("the floor in verifications", spread(|round| round.floor / round.verification));
    show("a registration in verifications", spread(|round| round.ours / round.verification));
    spread(|round| round.ours / round.floor).at_most("over the floor", 1.25);
    match released {
        Some(_) => {
            spread(|round| round.ours / round.released.unwrap()).at_most("over release 1.0", 0.9)
        }
        None => println!("    over release 1.0: skipped, since bench/run could not build it"),
    }
    spread(|round| round.watched / round.ours).at_most("with a dashboard open, over without", 1.05);
    spread(|round| round.batched / round.verification).at_most("in batches, in verifications", 1.3);

    let log = Ours::start(corpus, &[]);
    log.fill(corpus, sized(400_000) as u64);
    cpu("receipt for a random old entry", 1.0, corpus, || log.fetch_receipts(sized(CPU_ITEMS)));
}

fn whole_run(corpus: &Corpus, released: Option<&str>) -> Vec<Round> {
    let [ours, watched, batched] = [(); 3].map(|()| Ours::start(corpus, &[]));
    let floor = Floor::start(corpus);
    let released = released.map(|binary| Ours::start_build(binary, corpus, &[]));
    let round = |number| {
        let statements = corpus.sign(sized(ITEMS));
        let each = |measured: Measured| measured.cpu_each();
        let singly = |log: &Ours| each(log.send_singly(&statements, CLIENTS));
        let (floor, ours) = (each(floor.run(&statements, CLIENTS)), singly(&ours));
        let released = released.as_ref().map(singly);
        let watched = dashboard::while_open(&watched.log, || singly(&watched));
        let (batched, verification) =
            system::with_verification(corpus, || each(batched.send_in_batches(&statements)));
        let micros = [floor, ours, released.unwrap_or(f64::NAN), watched, batched, verification];
        println!(
            "  (round {number}, µs of floor, ours, released, watched, batched, verification: {:.1?})",
            micros.map(|seconds| seconds * 1e6)
        );
        Round { floor, ours, released, watched, batched, verification }
    };
    (1..=ROUNDS).map(round).collect()
}
