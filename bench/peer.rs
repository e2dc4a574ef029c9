//! Tessera, behind the handler in `tessera/`.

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
use crate::{RATE_ITEMS, system};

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
    pub fn tune(&self, corpus: &Corpus) -> Settings {
        let choices = [1024, 2048, 4096].into_iter().flat_map(|clients| {
            [20, 50, 100].map(|batch_age_ms| Settings { clients, batch_age_ms, poll_ms: 10 })
        });
        let tried = choices.map(|settings| {
            let rate = self.run(corpus, settings, RATE_ITEMS).rate();
            println!("  (trying Tessera, {settings}: {rate:.0} a second)");
            (settings, rate)
        });
        tried.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap().0
    }

    /// Registers `count` statements with a new log.
    pub fn run(&self, corpus: &Corpus, settings: Settings, count: usize) -> Measured {
        let folder = system::folder();
        let keys = corpus.issuers.iter().map(|(name, key)| (name, key.public_key().to_pem()));
        std::fs::write(
            folder.path().join("issuers.json"),
            keys.collect::<serde_json::Value>().to_string(),
        )
        .unwrap();
        let flags = format!(
            "-dir log -issuers issuers.json -batch-age {}ms -poll {}ms",
            settings.batch_age_ms, settings.poll_ms
        );
        let mut process = Command::new(&self.0).args(flags.split(' ')).current_dir(&folder).start();
        let url = process.listening().unwrap();
        let statements = corpus.sign(count);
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
