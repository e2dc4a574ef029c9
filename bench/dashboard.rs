//! The dashboard over a large log, and what it costs the registrations.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::corpus::Corpus;
use crate::ours::{CLIENTS, Ours};
use crate::support::{Log, wait_for};
use crate::{at_most, system};

/// How often an open page asks.
const REFRESH: Duration = Duration::from_secs(5);

pub fn run(corpus: &Corpus, entries: u64) {
    println!("\nThe dashboard at {entries} entries");
    let mut ours = Ours::start(corpus, &[]);
    ours.fill(corpus, entries);
    println!("  first look, until all is counted: {:.2} s", until_counted(&ours.log));
    println!("  a later look: {:.1} ms", until_counted(&ours.log) * 1e3);
    let disk = system::disk_use(&ours.log.data().path().join("dashboard-v1")) / system::MIB;
    println!(
        "  {disk:.0} MiB on disk; the server's peak memory is {:.0} MiB",
        ours.memory("VmHWM:")
    );
    ours.log.restart();
    println!("  first look after a restart: {:.1} ms", until_counted(&ours.log) * 1e3);

    let (url, done) = (format!("{}/dashboard/figures", ours.log.url), AtomicBool::new(false));
    let (measured, verification) = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                crate::support::Reply::to(crate::support::http().get(&url)).is(200);
                std::thread::sleep(REFRESH);
            }
        });
        let measured = system::with_verification(corpus, || ours.singly(corpus, CLIENTS, 400_000));
        done.store(true, Ordering::Relaxed);
        measured
    });
    println!("  one a request, with a page open: {measured}");
    at_most("CPU in verifications", measured.cpu_each() / verification, 2.0);
}

fn until_counted(log: &Log) -> f64 {
    let started = Instant::now();
    wait_for("the dashboard to count", || {
        let figures = log.get("/dashboard/figures").is(200).json();
        (figures["counted"] == figures["size"]).then_some(())
    });
    started.elapsed().as_secs_f64()
}
