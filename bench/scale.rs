//! One log, grown to millions of entries.

use std::time::{Duration, Instant};

use crate::corpus::Corpus;
use crate::ours::{CLIENTS, Ours};
use crate::{CPU_ITEMS, RATE_ITEMS, at_least, at_most, cpu, scoped, side_by_side, system};

const EVENTS_PER_ISSUER: u64 = 10_000;
const AUDIT_LIMIT: Duration = Duration::from_secs(3600);

pub fn run(entries: u64) {
    let corpus = &Corpus::of_issuers((entries / EVENTS_PER_ISSUER).max(1) as usize);
    println!("\nA log of {entries} entries of {} issuers", corpus.issuers.len());
    let mut large = Ours::start(corpus, &[]);
    let mut audits = Vec::new();
    for tenth in 1..=10 {
        large.fill(corpus, entries / 10 * tenth);
        println!("  at {} entries: {:.0} MiB resident", large.log.size(), large.memory("VmRSS:"));
        if matches!(tenth, 1 | 10) {
            audits.push(audit(corpus, &large));
        }
    }
    println!("    audit time for each event, large over small: {:.3}", audits[1] / audits[0]);
    scoped::evidence(corpus, &large);
    scoped::upkeep(corpus);

    let (full, empty) = side_by_side(
        || large.singly(corpus, CLIENTS, RATE_ITEMS),
        || Ours::start(corpus, &[]).singly(corpus, CLIENTS, RATE_ITEMS),
    );
    println!("  large log: {full}\n  empty log: {empty}");
    at_least("rate, large over empty", full.rate() / empty.rate(), 0.7);
    cpu("receipt for a random old entry", 1.0, corpus, || large.fetch_receipts(CPU_ITEMS));
    at_most("peak memory in GiB", large.memory("VmHWM:") / 1024.0, 1.0);
    let (disk, bytes) =
        (system::disk_use(large.log.data().path()), large.statement_bytes.get() as f64);
    println!(
        "  {:.0} MiB on disk for {:.0} MiB of statements",
        disk / system::MIB,
        bytes / system::MIB
    );
    at_most("disk over the statements' bytes", disk / bytes, 2.0);

    large.in_batches(corpus, 50_000);
    for (how, kill) in [("kill -9 just after writes", true), ("a clean stop", false)] {
        let size = large.log.size();
        if kill {
            large.log.process.kill()
        } else {
            large.log.process.stop()
        };
        let started = Instant::now();
        large.log.restart();
        assert_eq!(large.log.size(), size);
        let read =
            system::proc_field(large.log.process.id(), "io", "rchar:").unwrap() / system::MIB;
        println!(
            "  restart after {how}: {:.2} s, {read:.0} MiB read",
            started.elapsed().as_secs_f64()
        );
    }
}

/// Gives the seconds for each event.
fn audit(corpus: &Corpus, ours: &Ours) -> f64 {
    let size = ours.log.size() as f64;
    let ((seconds, cpu, peak), verification) = system::with_verification(corpus, || {
        let before = system::cpu_of_ended_children();
        let (ran, seconds, peak) =
            system::watch(ours.log.command(["audit", "--grace", "0s", "--json"]), AUDIT_LIMIT);
        assert_eq!(ran.ok().json()["verdict"], "complete");
        (seconds, system::cpu_of_ended_children() - before, peak)
    });
    let (each, cores) = (cpu / size, cpu / seconds);
    println!(
        "  audit: {seconds:.1} s, {:.1} µs CPU each, {cores:.2} cores busy, {peak:.0} MiB at most",
        each * 1e6
    );
    at_most("CPU in verifications", each / verification, 1.2);
    at_most("memory in MiB", peak, 256.0);
    seconds / size
}
