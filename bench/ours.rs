//! The real binary with its default settings.

use std::cell::Cell;

use tallylog_scrapi::media_type::{CBOR_SEQ, COSE};
use tallylog_scrapi::{
    BatchResult, EntryId, Issuer, PolicyChange, Receipt, Role, Signer, Statement, Trust, sha256,
};
use tallylog_server::Keyring;

use crate::corpus::Corpus;
use crate::load::{self, Measured};
use crate::support::{BINARY, Log, block_on};
use crate::system;

/// Enough to keep the server busy.
pub const CLIENTS: usize = 512;
const BATCH: usize = 500;
const BATCH_CLIENTS: usize = 8;
/// A large log's statements are signed this many at a time, while the server rests.
const STEP: u64 = 200_000;

pub struct Ours {
    pub log: Log,
    /// The bytes of the events registered.
    pub statement_bytes: Cell<usize>,
    trust: Trust,
}

impl Ours {
    pub fn start(corpus: &Corpus, args: &[&str]) -> Self {
        Self::start_build(BINARY, corpus, args)
    }

    pub fn start_build(binary: &str, corpus: &Corpus, args: &[&str]) -> Self {
        let log = Log::start_build(binary, system::folder(), args).unwrap();
        let client = log.client();
        let mut policy = log.policy();
        let operator = policy.log_keys().active(Role::Operator);
        let operator = Keyring::open(log.data().path()).signer(Role::Operator, operator).unwrap();
        for (name, key) in &corpus.issuers {
            let (mut change, mut issuer) = (PolicyChange::default(), Issuer::default());
            issuer.keys.push(key.public_key().clone().into());
            change.issuers.insert(name.clone(), Some(issuer));
            let statement = change.sign_next(&policy, &*operator).unwrap();
            policy
                .apply(block_on(client.register(&statement)).unwrap().inclusion.index, &statement)
                .unwrap();
        }
        Self { trust: log.trust(), statement_bytes: Cell::new(0), log }
    }

    pub fn singly(&self, corpus: &Corpus, clients: usize, count: usize) -> Measured {
        self.send_singly(&corpus.sign(count), clients)
    }

    pub fn send_singly(&self, statements: &[Vec<u8>], clients: usize) -> Measured {
        let requests = statements.iter().map(|statement| load::post("/entries", COSE, statement));
        let measured = self.register(statements, clients, requests.collect());
        measured
            .sample
            .iter()
            .for_each(|(position, receipt)| self.verify(&statements[*position], receipt));
        measured
    }

    pub fn in_batches(&self, corpus: &Corpus, count: usize) -> Measured {
        self.send_in_batches(&corpus.sign(count))
    }

    pub fn send_in_batches(&self, statements: &[Vec<u8>]) -> Measured {
        let requests = statements
            .chunks(BATCH)
            .map(|batch| load::post("/entries/batch", CBOR_SEQ, &batch.concat()));
        let measured = self.register(statements, BATCH_CLIENTS, requests.collect());
        for (position, answer) in &measured.sample {
            let first = BatchResult::parse_all(answer).unwrap().remove(0).0.unwrap();
            self.verify(&statements[position * BATCH], &first.receipt);
        }
        measured
    }

    pub fn fill(&self, corpus: &Corpus, size: u64) {
        while let Some(missing @ 2..) = size.checked_sub(self.log.size()) {
            self.in_batches(corpus, missing.min(STEP) as usize);
        }
    }

    /// A field of the server's status, in MiB.
    pub fn memory(&self, field: &str) -> f64 {
        system::proc_field(self.log.process.id(), "status", field).unwrap() / 1024.0
    }

    pub fn fetch_receipts(&self, count: usize) -> Measured {
        let (size, seed) = (self.log.size(), format!("{:?}", std::time::SystemTime::now()));
        let random = |number| {
            u64::from_be_bytes(sha256(format!("{seed}{number}").as_bytes()).as_chunks().0[0])
        };
        let ids: Vec<_> = (0..count).map(|number| EntryId::Index(random(number) % size)).collect();
        let requests = ids.iter().map(|id| load::get(&format!("/entries/{id}"))).collect();
        let measured = load::run(&self.log.url, self.log.process.id(), 64, requests, count);
        let client = self.log.client();
        for (position, receipt) in &measured.sample {
            self.verify(
                block_on(client.entry(ids[*position])).unwrap().statement.logged(),
                receipt,
            );
        }
        measured
    }

    fn register(&self, statements: &[Vec<u8>], clients: usize, requests: Vec<Vec<u8>>) -> Measured {
        let before = self.log.size();
        let measured =
            load::run(&self.log.url, self.log.process.id(), clients, requests, statements.len());
        assert_eq!(
            self.log.size() - before,
            statements.len() as u64,
            "every statement is a new entry"
        );
        self.statement_bytes.update(|bytes| bytes + statements.iter().map(Vec::len).sum::<usize>());
        measured
    }

    fn verify(&self, statement: &[u8], receipt: &[u8]) {
        let (statement, receipt) =
            (Statement::parse(statement).unwrap(), Receipt::parse(receipt).unwrap());
        self.trust.verify_inclusion(&statement, &receipt).unwrap();
    }
}
