//! The dashboard over a large log, and a page that is open while something else is measured.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use crate::corpus::Corpus;
use crate::ours::Ours;
use crate::support::{Log, Reply, http, wait_for};
use crate::system;

/// A page asks every five seconds. A round is shorter than that, so this asks more often.
const REFRESH: Duration = Duration::from_millis(500);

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
}

/// Does `work` while the figures are asked for, and then lets the count catch up.
pub fn while_open<T>(log: &Log, work: impl FnOnce() -> T) -> T {
    let (url, (working, done)) = (format!("{}/dashboard/figures", log.url), channel::<()>());
    let result = std::thread::scope(|scope| {
        scope.spawn(move || {
            while done.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
                Reply::to(http().get(&url)).is(200);
            }
        });
        (work(), drop(working)).0
    });
    until_counted(log);
    result
}

fn until_counted(log: &Log) -> f64 {
    let started = Instant::now();
    wait_for("the dashboard to count", || {
        let figures = log.get("/dashboard/figures").is(200).json();
        (figures["counted"] == figures["size"]).then_some(())
    });
    started.elapsed().as_secs_f64()
}
