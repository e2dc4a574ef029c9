//! What the stores cost by themselves. These are measurements, so they run only when asked for:
//!
//! ```sh
//! ENTRIES=1000000 BATCH=100 cargo test --release -p tallylog-store speed -- --ignored --nocapture
//! ```

use std::sync::Arc;
use std::time::Instant;

use tallylog_merkle::{Frontier, Plan, leaf_hash};

use super::cluster;
use super::model::{entry, hash};
use crate::{Head, Store};

const STATEMENT: usize = 425;

#[test]
#[ignore = "a measurement"]
fn local() {
    let dir = tempfile::tempdir().unwrap();
    let size = measure(&|| crate::open_local(dir.path()).unwrap(), &|| 0.0);
    let du = std::process::Command::new("du").arg("-sk").arg(dir.path()).output().unwrap().stdout;
    let kib: u64 = String::from_utf8(du).unwrap().split('\t').next().unwrap().parse().unwrap();
    println!("disk: {} bytes an entry, of which {STATEMENT} are the statement", kib * 1024 / size);
}

#[test]
#[ignore = "a measurement"]
fn postgresql() {
    let Some(cluster) = cluster() else { return };
    let (url, id) = (cluster.database("speed"), cluster.process_id());
    let database_seconds = || {
        let children = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
        children.split_whitespace().map(cpu_seconds).sum()
    };
    let size = measure(&|| crate::open_postgres(&url).unwrap(), &database_seconds);
    let bytes: u64 = cluster.sql("speed", "SELECT pg_database_size('speed')").parse().unwrap();
    println!("disk: {} bytes an entry, of which {STATEMENT} are the statement", bytes / size);
}

/// Gives the number of entries. `other_seconds` is the CPU time spent outside this process.
fn measure(open: &dyn Fn() -> Arc<dyn Store>, other_seconds: &dyn Fn() -> f64) -> u64 {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (entries, batch): (u64, u64) = (setting("ENTRIES", 200_000), setting("BATCH", 100));
    let timed = |what: &str, count: u64, work: &mut dyn FnMut()| {
        let (started, own, other) = (Instant::now(), cpu_seconds("self"), other_seconds());
        work();
        let each = |seconds: f64| seconds * 1e6 / count as f64;
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        println!(
            "{what}: {:.1} µs, CPU {:.1} µs here and {:.1} µs in the database; {}",
            each(started.elapsed().as_secs_f64()),
            each(cpu_seconds("self") - own),
            each(other_seconds() - other),
            status.lines().find(|line| line.starts_with("VmRSS")).unwrap(),
        );
    };
    let next_batch = |frontier: &mut Frontier| {
        let entries = (frontier.size()..frontier.size() + batch).map(|index| {
            let subject = hash((index / 2).to_le_bytes());
            let mut statement = vec![7; STATEMENT];
            statement[..8].copy_from_slice(&index.to_le_bytes());
            entry(statement, subject)
        });
        let entries: Vec<_> = entries.collect();
        entries.iter().for_each(|new| frontier.push(leaf_hash(&new.digest)));
        let signed = vec![7; 200].into();
        (entries, Head { size: frontier.size(), time: 1, root: frontier.root(), signed })
    };

    let mut frontier = Frontier::default();
    timed("making an entry, which the next lines include", 1000 * batch, &mut || {
        (0..1000).for_each(|_| drop(next_batch(&mut frontier)));
    });
    let (store, mut frontier, batches) = (open(), Frontier::default(), entries / batch / 5);
    for _ in 0..5 {
        timed(&format!("an entry after {}", frontier.size()), batches * batch, &mut || {
            for _ in 0..batches {
                let (entries, head) = next_batch(&mut frontier);
                let digests: Vec<_> = entries.iter().map(|new| new.digest).collect();
                assert!(store.find(&digests).unwrap().iter().all(Option::is_none));
                store.append(&entries, &head).unwrap();
            }
        });
    }
    let size = frontier.size();
    let scattered =
        |count: u64| (1..=count).map(|turn| turn.wrapping_mul(0x9e37_79b9_7f4a_7c15) % size);
    let count = if store.is_shared() { 2000 } else { 50_000 };
    timed("the nodes of a proof", count, &mut || {
        for index in scattered(count) {
            store.nodes(Plan::inclusion(index, size).unwrap().nodes()).unwrap();
        }
    });
    timed("a subject", 2000, &mut || {
        for index in scattered(2000) {
            assert!(
                store.by_subject(&hash((index / 2).to_le_bytes()), 0, 9).unwrap().contains(&index)
            );
        }
    });
    drop(store);
    timed("opening", 1, &mut || assert_eq!(open().tip().unwrap().unwrap().head.size, size));
    size
}

/// User and system time, which Linux counts in hundredths of a second.
fn cpu_seconds(process: &str) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap_or_default();
    let fields = stat.rsplit(')').next().unwrap().split_whitespace().skip(11).take(2);
    fields.map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}
