//! Clients that keep registering, and what they were told.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use tallylog_client::{Client, Endpoint, Entry};
use tallylog_scrapi::{SigningKey, Statement};

use crate::support::{Log, PATIENCE, TRIAL, block_on, pair, wait_for};

/// Every receipt that a log has given. The client verified each as it came.
#[derive(Default)]
pub struct Promises(pub Mutex<Vec<Entry>>);

/// Clients at work.
pub struct Traffic<'a> {
    promises: &'a Promises,
    key: SigningKey,
    clients: Vec<Client>,
    answered: Vec<AtomicUsize>,
    stop: AtomicBool,
}

impl Promises {
    /// Registers `pairs` attempts with their outcomes.
    pub fn add(&self, log: &Log, pairs: usize) -> Vec<Statement> {
        let key = log.trial_key();
        let statements: Vec<_> = (0..pairs).flat_map(|_| pair(TRIAL, &key)).collect();
        self.0.lock().unwrap().extend(log.register_all(&statements));
        statements
    }

    pub fn count(&self) -> usize {
        self.0.lock().unwrap().len()
    }

    /// Two clients for each server, not yet started.
    pub fn under_load(&self, servers: &[&Log]) -> Traffic<'_> {
        let client = |log: &&Log| {
            let endpoint = Endpoint::new(&log.url).unwrap().with_retries(0).with_timeout(PATIENCE);
            Client::new(endpoint, log.trust())
        };
        Traffic {
            promises: self,
            key: servers[0].trial_key(),
            clients: servers.iter().map(client).collect(),
            answered: servers.iter().map(|_| AtomicUsize::new(0)).collect(),
            stop: AtomicBool::new(false),
        }
    }

    /// Each acknowledged entry is where its receipt said and nowhere else, and each head that was
    /// ever given is of the history that `log` has now.
    #[track_caller]
    pub fn are_kept_by(&self, log: &Log) {
        let client = log.client();
        let newest = block_on(client.head()).unwrap();
        let mut served: Vec<Vec<u8>> = Vec::new();
        while (served.len() as u64) < newest.claims().size {
            served
                .extend(block_on(client.unverified_statements(served.len() as u64, 1000)).unwrap());
        }
        assert_eq!(
            served.iter().collect::<BTreeSet<_>>().len(),
            served.len(),
            "an entry is there twice"
        );
        let mut tree = tallylog_merkle::Frontier::default();
        let mut roots = BTreeMap::new();
        for statement in &served {
            tree.push(tallylog_merkle::leaf_hash(&tallylog_scrapi::sha256(statement)));
            roots.insert(tree.size(), tree.root());
        }
        assert_eq!(roots[&newest.claims().size], newest.claims().root);
        let promises = self.0.lock().unwrap();
        for Entry { statement, inclusion, .. } in promises.iter() {
            assert_eq!(served[inclusion.index as usize], statement.logged());
            assert_eq!(roots[&inclusion.size], inclusion.root);
        }
        let first = &promises[0].inclusion;
        block_on(client.head_extending(first.size, &first.root)).unwrap();
    }
}

impl Traffic<'_> {
    pub fn during(&self, work: impl FnOnce()) {
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }
        std::thread::scope(|scope| {
            let _stop = Stop(&self.stop);
            for server in (0..self.clients.len()).flat_map(|server| [server; 2]) {
                scope.spawn(move || self.keep_registering(server));
            }
            work();
        });
    }

    /// Waits until each of these servers has answered some more.
    #[track_caller]
    pub fn flows_through(&self, servers: &[usize]) {
        for answered in servers.iter().map(|server| &self.answered[*server]) {
            let due = answered.load(SeqCst) + 6;
            wait_for("receipts", || (answered.load(SeqCst) >= due).then_some(()));
        }
    }

    /// What gets no answer is sent again to the next server, as a real client would do.
    fn keep_registering(&self, home: usize) {
        let (mut statements, mut server) = (pair(TRIAL, &self.key), home);
        while !self.stop.load(SeqCst) {
            let results = block_on(self.clients[server].register_all(&statements));
            let mut errors = results.iter().filter_map(|result| result.as_ref().err()).peekable();
            if errors.peek().is_none() {
                self.answered[server].fetch_add(1, SeqCst);
                (statements, server) = (pair(TRIAL, &self.key), home);
            } else {
                errors.for_each(|error| assert!(error.is_transient(), "{error}"));
                server = (server + 1) % self.clients.len();
                std::thread::sleep(Duration::from_millis(20));
            }
            self.promises.0.lock().unwrap().extend(results.into_iter().flatten());
        }
    }
}
