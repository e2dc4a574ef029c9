//! What the machine can do, and what a process has used of it. This reads Linux's `/proc`.

use std::fs::{self, File};
use std::hint::black_box;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tallylog_scrapi::{Algorithm, Signer};
use tempfile::TempDir;

use crate::corpus::Corpus;
use crate::support::{Ran, Run};

pub const MIB: f64 = (1 << 20) as f64;

/// On the disk that holds the build, since the system's temporary folder may be in memory.
pub fn folder() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub fn describe(corpus: &Corpus) {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let cpus = fs::read_to_string("/proc/cpuinfo").unwrap();
    let model = cpus
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
        .unwrap_or_default()
        .1;
    println!("{} cores, {model}", cores());
    let (alone, together) = (verification(corpus, 1) * 1e6, verification(corpus, cores()) * 1e6);
    println!(
        "One ES256 verification: {together:.1} µs CPU with all cores busy, {alone:.1} µs with one"
    );
    println!("One append with fdatasync: {:.0} µs (median)", fdatasync() * 1e6);
    let sample = corpus.sign(1000);
    println!("One statement: {} bytes (mean)", sample.concat().len() / sample.len());
}

/// The result of `work`, and the CPU seconds of one verification just before and after it. All
/// cores are busy for that, as they are in a saturated server: two of them may share one's units.
pub fn with_verification<T>(corpus: &Corpus, work: impl FnOnce() -> T) -> (T, f64) {
    let before = verification(corpus, cores());
    (work(), before.midpoint(verification(corpus, cores())))
}

/// Runs a command to its end. Gives also its seconds and its peak memory in MiB.
pub fn watch(mut command: Command, limit: Duration) -> (Ran, f64, f64) {
    let (started, mut process, mut peak) = (Instant::now(), command.start(), 0.0);
    while process.is_running() {
        assert!(started.elapsed() < limit, "{command:?} took too long");
        peak = proc_field(process.id(), "status", "VmHWM:").unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(20));
    }
    let seconds = started.elapsed().as_secs_f64();
    (process.wait(), seconds, peak / 1024.0)
}

pub fn cpu_of(process: u32) -> f64 {
    cpu_fields(process, 11)
}

pub fn cpu_of_ended_children() -> f64 {
    cpu_fields(std::process::id(), 13)
}

/// The number after `name` in one of a process's files.
pub fn proc_field(process: u32, file: &str, name: &str) -> Option<f64> {
    let text = fs::read_to_string(format!("/proc/{process}/{file}")).ok()?;
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

/// Bytes of disk, in whole blocks.
pub fn disk_use(path: &Path) -> f64 {
    let within =
        fs::read_dir(path).into_iter().flatten().flatten().map(|entry| disk_use(&entry.path()));
    path.metadata().map_or(0.0, |found| found.blocks() as f64 * 512.0) + within.sum::<f64>()
}

pub fn cores() -> usize {
    std::thread::available_parallelism().unwrap().get()
}

/// The bare call of the library, with the key parsed already.
fn verification(corpus: &Corpus, threads: usize) -> f64 {
    let each = crate::sized(8_000).max(1000);
    let key = &corpus.issuers[0].1;
    let sign = |number: usize| ([number as u8; 380], key.sign(&[number as u8; 380]).unwrap());
    let signed: Vec<_> = (0..1000).map(sign).collect();
    let before = cpu_of(std::process::id());
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                for (message, signature) in signed.iter().cycle().take(each) {
                    assert!(key.public_key().verifies(
                        Algorithm::Es256,
                        black_box(message),
                        signature
                    ));
                }
            });
        }
    });
    (cpu_of(std::process::id()) - before) / (each * threads) as f64
}

pub fn fdatasync() -> f64 {
    let folder = folder();
    let mut file = File::create(folder.path().join("appended")).unwrap();
    let times = (0..300).map(|_| {
        let started = Instant::now();
        file.write_all(&[1; 700]).and_then(|()| file.sync_data()).unwrap();
        started.elapsed().as_secs_f64()
    });
    crate::median(times.collect(), |time| *time)
}

/// User and system time, which stand side by side `skip` fields after the process's name.
fn cpu_fields(process: u32, skip: usize) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ').skip(skip).take(2);
    fields.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>()
        / rustix::param::clock_ticks_per_second() as f64
}
