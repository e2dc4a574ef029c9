//! A large log that moves to an archive in a folder, erases and expires.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::corpus::Corpus;
use crate::ours::{CLIENTS, Ours};
use crate::support::Run;
use crate::{RATE_ITEMS, ROUNDS, at_least, at_most, median, system};

const LIMIT: Duration = Duration::from_secs(3600);
/// So that a smaller log has as many segments as ten million entries have by default.
const SEGMENT_BYTES_PER_ENTRY: f64 = (32 << 20) as f64 / 1e7;
/// The sealed segments that stay local.
const NEWEST_SEGMENTS: usize = 2;

pub fn run(corpus: &Corpus, entries: u64) {
    println!("\nForgetting and the archive, in a log of {entries} entries");
    let folder = system::folder();
    let file = folder.path().join("tallylog.toml");
    let segment_bytes =
        ((entries as f64 * SEGMENT_BYTES_PER_ENTRY) as u64).clamp(1 << 16, 32 << 20);
    let storage = format!("[storage]\nsegment_bytes = {segment_bytes}\n");
    fs::write(&file, &storage).unwrap();
    let mut ours = Ours::start(corpus, &["--config", file.to_str().unwrap()]);
    ours.fill(corpus, entries);
    let cut = ours.log.next_second();
    let sign = || [(); ROUNDS].map(|()| corpus.sign(RATE_ITEMS.min(entries as usize / 100)));
    println!("  segments of {segment_bytes} bytes");
    let local = audit(&ours);
    let normal = |ours: &Ours| {
        let rates = sign().map(|statements| ours.send_singly(&statements, CLIENTS).rate());
        median(rates.into(), |rate| *rate)
    };
    // The better of the rates before and after the work, since the machine's own speed drifts.
    let compare = |ours: &Ours, before: f64, during: Option<f64>| {
        let normal = normal(ours).max(before);
        println!("    otherwise {normal:.0} registrations a second");
        during.inspect(|rate| at_least("rate over that", rate / normal, 0.8));
    };

    let (usual, statements) = (normal(&ours), sign());
    fs::write(&file, format!("archive = \"archive\"\n{storage}")).unwrap();
    ours.log.restart();
    let is_moving = || ours.log.get("/healthz").json()["archive"]["waiting"] != 0;
    compare(&ours, usual, rate_while("segments move", &ours, &statements, is_moving));
    wait_while("segments move", is_moving);
    disk(&ours);
    at_most("audit time, from the archive over local", audit(&ours) / local, 1.5);

    let size = ours.log.size();
    erase("an archived entry", &ours, [size / 4, size / 2, size / 4 * 3]);
    // So that no segment moves meanwhile, and is taken for one that the erasure wrote.
    fs::write(&file, format!("archive = \"archive\"\n{storage}local_segments = 9\n")).unwrap();
    ours.log.restart();
    erase("a local entry", &ours, [size - 1, size - 2, size - 3]);

    let (usual, statements, before) = (normal(&ours), sign(), system::disk_use(folder.path()));
    let mut expire = ours.log.command(["expire", "--before", &cut.to_string()]).start();
    let is_expiring = || ours.log.get("/forgetting").json()["pending"] != Value::Array(Vec::new());
    let started = Instant::now();
    while expire.is_running() && !is_expiring() {
        assert!(started.elapsed() < LIMIT, "the expiry did not begin");
        std::thread::sleep(Duration::from_millis(20));
    }
    compare(&ours, usual, rate_while("segments expire", &ours, &statements, is_expiring));
    expire.wait().ok();
    let after = system::disk_use(folder.path());
    println!("    the archive's size after the expiry, over before: {:.3}", after / before);
}

/// The median rate of the rounds that end before the work does. It returns once the work is done.
fn rate_while(
    what: &str,
    ours: &Ours,
    rounds: &[Vec<Vec<u8>>],
    is_busy: impl Fn() -> bool,
) -> Option<f64> {
    let started = Instant::now();
    let rates = rounds.iter().map(|statements| ours.send_singly(statements, CLIENTS).rate());
    let rates = Vec::from_iter(rates.take_while(|_| is_busy()));
    wait_while(what, is_busy);
    let (seconds, count) = (started.elapsed().as_secs_f64(), rates.len());
    println!("  {what} for {seconds:.1} s, and all through {count} round(s) of registrations");
    (count > 0).then(|| median(rates, |rate| *rate))
}

fn wait_while(what: &str, is_busy: impl Fn() -> bool) {
    let started = Instant::now();
    while is_busy() {
        assert!(started.elapsed() < LIMIT, "gave up waiting while {what}");
        std::thread::sleep(Duration::from_millis(200));
    }
}

fn disk(ours: &Ours) {
    let (data, size) = (ours.log.data(), ours.log.size() as f64);
    let files = fs::read_dir(data.store().join("segments")).unwrap();
    let files = BTreeSet::from_iter(files.map(|file| file.unwrap().path()));
    let journal = data.store().join("journal");
    let newest = files.iter().rev().take(NEWEST_SEGMENTS).chain([&journal]);
    let newest: f64 = newest.map(|path| system::disk_use(path)).sum();
    println!("  local bytes for each entry, without the newest segments:");
    at_most("the store", (system::disk_use(&data.store()) - newest) / size, 100.0);
    at_most("the whole data folder", (system::disk_use(data.path()) - newest) / size, 100.0);
}

fn erase(what: &str, ours: &Ours, entries: [u64; ROUNDS]) {
    let store = ours.log.data().store();
    let files = || {
        let all = fs::read_dir(store.join("segments")).unwrap().map(Result::unwrap);
        BTreeSet::from_iter(all.map(|file| (file.path(), file.metadata().unwrap().ino())))
    };
    let mut most = 0;
    let seconds = entries.map(|entry| {
        let (before, started) = (files(), Instant::now());
        ours.log.erase(&[entry]);
        let seconds = started.elapsed().as_secs_f64();
        most = most.max(before.difference(&files()).count());
        seconds
    });
    println!("  erasing {what}:");
    at_most("seconds", median(seconds.into(), |seconds| *seconds), 5.0);
    at_most("segments written again", most as f64, 1.0);
}

/// Gives the seconds for each entry.
fn audit(ours: &Ours) -> f64 {
    let (ran, seconds, _) = system::watch(ours.log.command(["audit", "--grace", "0s"]), LIMIT);
    ran.ok();
    seconds / ours.log.size() as f64
}
