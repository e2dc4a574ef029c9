//! Tessera, behind the handler in `tessera/`.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tallylog_merkle::{Hash, leaf_hash, verify_inclusion};
use tallylog_scrapi::media_type::COSE;
use tallylog_scrapi::{Signer, cbor};

use crate::corpus::Corpus;
use crate::load::{self, Measured};
use crate::support::Run;
use crate::{sized, system};

const CLIENTS: [usize; 6] = [512, 1024, 2048, 4096, 8192, 16_384];
const BATCH_AGES_MS: [u32; 7] = [10, 20, 50, 100, 200, 400, 800];

pub struct Peer(PathBuf);

#[derive(Clone, Copy)]
pub struct Settings {
    clients: usize,
    batch_age_ms: u32,
    poll_ms: u32,
}

impl Peer {
    pub fn new(binary: &Path) -> Self {
        Self(binary.to_owned())
    }

    /// The settings with the best rate. Each client waits for a checkpoint, so it needs thousands.
    /// The search goes on until every neighbour of the best has been tried.
    pub fn tune(&self, corpus: &Corpus, statements: &[Vec<u8>]) -> Settings {
        let at = |(clients, age): (usize, usize)| {
            let (clients, batch_age_ms) = (sized(*CLIENTS.get(clients)?), *BATCH_AGES_MS.get(age)?);
            Some(Settings { clients, batch_age_ms, poll_ms: 10 })
        };
        let (mut rates, mut best) = (BTreeMap::new(), (3_usize, 3_usize));
        loop {
            let around = [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)].map(|(clients, age)| {
                (best.0.wrapping_add_signed(clients), best.1.wrapping_add_signed(age))
            });
            for (place, settings) in
                around.into_iter().filter_map(|place| Some((place, at(place)?)))
            {
                rates.entry(place).or_insert_with(|| {
                    let count =
                        (6 * settings.clients).max(statements.len() / 2).min(statements.len());
                    let rate = self.run(corpus, settings, &statements[..count]).rate();
                    println!("  (trying Tessera, {settings}: {rate:.0} a second)");
                    rate
                });
            }
            let (next, _) = rates.iter().max_by(|a, b| a.1.total_cmp(b.1)).unwrap();
            if std::mem::replace(&mut best, *next) == best {
                let is_inside = around.into_iter().all(|place| at(place).is_some());
                println!(
                    "  its best is {} the sweep",
                    if is_inside { "inside" } else { "AT THE EDGE of" }
                );
                return at(best).unwrap();
            }
        }
    }

    /// Registers `statements` with a new log.
    pub fn run(&self, corpus: &Corpus, settings: Settings, statements: &[Vec<u8>]) -> Measured {
        let folder = system::folder();
        let keys = corpus.issuers.iter().map(|(name, key)| (name, key.public_key().to_pem()));
        std::fs::write(
            folder.path().join("issuers.json"),
            keys.collect::<serde_json::Value>().to_string(),
        )
        .unwrap();
        let flags = format!(
            "-dir log -issuers issuers.json -batch-age {}ms -poll {}ms -batch-size {}",
            settings.batch_age_ms,
            settings.poll_ms,
            settings.clients.max(4096)
        );
        let mut process = Command::new(&self.0).args(flags.split(' ')).current_dir(&folder).start();
        let url = process.listening().unwrap();
        let count = statements.len();
        let requests = statements.iter().map(|statement| load::post("/entries", COSE, statement));
        let measured = load::run(&url, process.id(), settings.clients, requests.collect(), count);
        measured
            .sample
            .iter()
            .for_each(|(position, answer)| check_proof(&statements[*position], answer));
        measured
    }
}

impl Settings {
    pub fn for_latency(clients: usize) -> Self {
        Self { clients, batch_age_ms: 1, poll_ms: 1 }
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { clients, batch_age_ms, poll_ms } = self;
        write!(f, "{clients} client(s), {batch_age_ms} ms batches, {poll_ms} ms awaiter")
    }
}

fn check_proof(statement: &[u8], answer: &[u8]) {
    let answer = cbor::decode(answer, "Tessera's answer").unwrap().into_array().unwrap();
    let hash = |bytes: &[u8]| Hash::try_from(bytes).unwrap();
    let path: Vec<_> =
        answer[1].as_array().unwrap().iter().map(|item| hash(item.as_bytes().unwrap())).collect();
    let lines: Vec<_> = answer[2].as_text().unwrap().lines().collect();
    let (size, root) =
        (lines[1].parse().unwrap(), hash(&BASE64_STANDARD.decode(lines[2]).unwrap()));
    verify_inclusion(answer[0].deserialized().unwrap(), size, &leaf_hash(statement), &path, &root)
        .unwrap();
}
