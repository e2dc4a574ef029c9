//! `tallylog issuer add` on a log with few issuers, and on one with many.

use tallylog_scrapi::Signer;

use crate::corpus::Corpus;
use crate::ours::Ours;
use crate::spread::{RUNS, Spread};
use crate::{sized, system};

const FEW: usize = 10;
const MANY: usize = 10_000;
/// CPU time comes in hundredths of a second, so it is summed over many commands.
const COMMANDS: usize = 200;

pub fn run() {
    let many = sized(MANY);
    println!("\nAdding an issuer to {FEW}, and to {many}");
    let (few, large) = (Corpus::of_issuers(FEW), Ours::start(&Corpus::of_issuers(many), &[]));
    let key = few.issuers[0].1.public_key().to_pem();
    let add = |log: &Ours, names: std::ops::Range<usize>| {
        let used = || system::cpu_of_ended_children() + system::cpu_of(log.log.process.id());
        log.log.write("key.pem", &key);
        let before = used();
        for number in names {
            log.log.cli(&["issuer", "add", &format!("urn:new:{number}"), "--key", "key.pem"]).ok();
        }
        used() - before
    };
    let run = |run| {
        let (turns, mut small_cpu, mut large_cpu) = (sized(COMMANDS).div_ceil(FEW), 0.0, 0.0);
        for turn in run * turns..(run + 1) * turns {
            let names = turn * FEW..(turn + 1) * FEW;
            // A new small log each time, so that it stays small.
            small_cpu += add(&Ours::start(&few, &[]), names.clone());
            large_cpu += add(&large, names);
        }
        let [small, large] = [small_cpu, large_cpu].map(|cpu| cpu / (turns * FEW) as f64 * 1e3);
        println!("  CPU of command and server: {small:.1} ms with few, {large:.1} ms with many");
        large / small
    };
    Spread::of((0..RUNS).map(run)).at_most("many over few", 1.2);
}
