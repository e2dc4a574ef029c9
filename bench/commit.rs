//! The stores' commit path alone, with no HTTP and no signature. Batches commit one after another,
//! so this caps a log however many servers check signatures for it.

use std::time::Instant;

use tallylog_merkle::{Frontier, leaf_hash};
use tallylog_scrapi::sha256;
use tallylog_store::{Entry, Head, NewEntry, Store};

use crate::cluster::Cluster;
use crate::corpus::Corpus;
use crate::spread::{RUNS, Spread};
use crate::{sized, system};

const ITEMS: usize = 100_000;
/// What a busy server commits with one statement a request, and with the batch route.
const BATCHES: [usize; 2] = [150, 2000];

pub fn run(corpus: &Corpus) {
    println!("\nThe commit path, without signature checks");
    let Some(cluster) = Cluster::start() else {
        return println!("  skipped, since PostgreSQL is not installed");
    };
    let entry = |(position, statement): (usize, Vec<u8>)| NewEntry {
        digest: sha256(&statement),
        subject: sha256(&(position / 2).to_be_bytes()),
        entry: Entry { statement: statement.into(), annex: Vec::new().into() },
    };
    let entries = Vec::from_iter(corpus.sign(sized(ITEMS)).into_iter().enumerate().map(entry));
    for batch in BATCHES {
        let run = |number| {
            let (url, folder) =
                (cluster.database(&format!("run_{batch}_{number}")), system::folder());
            let shared = rate(&*tallylog_store::open_postgres(&url).unwrap(), &entries, batch);
            let local = rate(&*tallylog_store::open_local(folder.path()).unwrap(), &entries, batch);
            println!("  batches of {batch}: PostgreSQL {shared:.0} a second, embedded {local:.0}");
            shared / local
        };
        Spread::of((0..RUNS).map(run))
            .at_least("PostgreSQL's rate over the embedded store's", 0.333);
    }
}

/// As the sequencer does, it looks for duplicates and then appends.
fn rate(store: &dyn Store, entries: &[NewEntry], batch: usize) -> f64 {
    let (mut tree, started) = (Frontier::default(), Instant::now());
    for entries in entries.chunks(batch) {
        let digests = Vec::from_iter(entries.iter().map(|entry| entry.digest));
        assert!(store.find(&digests).unwrap().iter().all(Option::is_none));
        digests.iter().for_each(|digest| tree.push(leaf_hash(digest)));
        let head =
            Head { size: tree.size(), time: 1, root: tree.root(), signed: vec![0; 300].into() };
        store.append(entries, &head).unwrap();
    }
    entries.len() as f64 / started.elapsed().as_secs_f64()
}
