//! A log that admits anything, signs at any time, and lies when told to.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};

use axum::body::Bytes;
use axum::extract::Query;
use axum::http::{StatusCode, Uri};
use serde_json::{Value, json};
use tallylog_client::{Client, Endpoint};
use tallylog_evidence::refusal::{ContentHash, Event};
use tallylog_merkle::{self as merkle, Hash, Plan};
use tallylog_scrapi::{
    Algorithm, HeadClaims, Issuer, LogKeys, Policy, PolicyChange, SignedHead, Signer, SigningKey,
    Statement, c2sp, cbor, sha256,
};
use tempfile::TempDir;

use super::forged_trees::Trees;
use crate::support::{Mock, Ran, Run, tallylog};

pub const ACME: &str = "urn:acme";
pub const BETA: &str = "urn:beta";
pub const DAY: u64 = 86_400;
/// 2026-01-01T00:00:00Z.
pub const START: u64 = 1_767_225_600;
pub const ORIGIN: &str = "forged.test";

pub struct Forged {
    /// Holds `trust.json`.
    pub dir: TempDir,
    /// Both issuers sign with it.
    pub key: SigningKey,
    pub operator: SigningKey,
    book: Arc<Mutex<Book>>,
    mock: Mock,
}

pub struct Book {
    signer: SigningKey,
    /// With their unprotected chains.
    pub entries: Vec<Vec<u8>>,
    pub heads: Vec<SignedHead>,
    pub policy: Policy,
    /// The entries that it serves as their digest, with a notice or without.
    pub gone: BTreeSet<u64>,
    /// What `/statements` serves in place of the entries.
    pub shown: Option<Vec<Vec<u8>>>,
    /// What `/sth?at=` serves in place of the right head.
    pub head_at: Option<SignedHead>,
    /// If it keeps issuers' trees, what it does with them.
    pub trees: Option<Trees>,
    pub is_down: bool,
    /// Whether it lacks `/heads`, as a log of version 1 does.
    pub is_version_1: bool,
    pub statements_served: usize,
}

impl Forged {
    pub fn new() -> Self {
        Self::with_root(None)
    }

    pub fn with_root(x509_root: Option<Vec<u8>>) -> Self {
        let [signer, operator] = [Algorithm::Es256; 2].map(|a| SigningKey::generate(a).unwrap());
        let [key, gateway, note] = [Algorithm::EdDsa; 3].map(|a| SigningKey::generate(a).unwrap());
        let [r, g, o] = [&signer, &gateway, &operator].map(|key| key.public_key().clone());
        let mut issuer = Issuer::default();
        issuer.keys.push(key.public_key().clone().into());
        issuer.x509_roots.extend(x509_root);
        let mut change = PolicyChange::default();
        let note = c2sp::checkpoint_key(ORIGIN, note.public_key()).unwrap();
        change.log = Some(LogKeys::new(r, g, o, note).unwrap());
        change.issuers.extend([ACME, BETA].map(|name| (name.to_owned(), Some(issuer.clone()))));
        let policy = change.sign_first(ORIGIN, &operator).unwrap();
        let dir = TempDir::new().unwrap();
        let (entries, policy) = (vec![policy.to_bytes()], Policy::first(&policy).unwrap());
        std::fs::write(dir.path().join("trust.json"), policy.trust().to_json()).unwrap();

        let book = Book {
            signer,
            entries,
            heads: Vec::new(),
            policy,
            gone: BTreeSet::new(),
            shown: None,
            head_at: None,
            trees: None,
            is_down: false,
            is_version_1: false,
            statements_served: 0,
        };
        let book = Arc::new(Mutex::new(book));
        let served = book.clone();
        let answer =
            async move |uri: Uri, Query(query): Query<HashMap<String, String>>, body: Bytes| {
                let mut book = served.lock().unwrap();
                if let Some(answer) = book.answer_about_issuers(uri.path(), &query, &body) {
                    return Ok(answer);
                }
                match book.is_down {
                    true => Err(StatusCode::NOT_IMPLEMENTED),
                    false => book.answer(uri.path(), &query).ok_or(StatusCode::NOT_FOUND),
                }
            };
        let mock = Mock::serve(axum::Router::new().fallback(answer));
        let log = Self { dir, key, operator, book, mock };
        log.commit(START - DAY, []);
        log
    }

    pub fn book(&self) -> MutexGuard<'_, Book> {
        self.book.lock().unwrap()
    }

    /// Appends the entries, and signs a head at `time`.
    pub fn commit(&self, time: u64, entries: impl IntoIterator<Item = Vec<u8>>) -> SignedHead {
        let mut book = self.book();
        book.entries.extend(entries);
        let leaves = book.leaves();
        let (size, policy_entry) = (leaves.len() as u64, book.policy.newest().0);
        let mut claims = HeadClaims::new(ORIGIN, size, merkle::root(&leaves), time, policy_entry);
        claims.issuers_root = book.issuers_root(time);
        let head = SignedHead::sign(claims, &book.signer).unwrap();
        book.heads.push(head.clone());
        head
    }

    pub fn sign(&self, claims: &Value) -> Vec<u8> {
        event(claims).sign(&self.key).unwrap().to_bytes()
    }

    pub fn attempt(&self, id: &str, time: u64) -> Vec<u8> {
        self.sign(&attempt(id, time))
    }

    pub fn deny(&self, id: &str, attempt: &str, time: u64) -> Vec<u8> {
        self.sign(&deny(id, attempt, time))
    }

    pub fn pair(&self, id: &str, time: u64) -> [Vec<u8>; 2] {
        [self.attempt(id, time), self.deny(&format!("{id}-denied"), id, time + 1)]
    }

    pub fn command(&self, line: &str) -> std::process::Command {
        let mut command = tallylog(line.split(' '));
        command.current_dir(&self.dir).env("TALLYLOG_URL", &self.mock.url);
        command.env("TALLYLOG_TRUST", "trust.json");
        command
    }

    pub fn client(&self) -> Client {
        Client::new(Endpoint::new(&self.mock.url).unwrap(), self.trust())
    }

    pub fn cli(&self, line: &str) -> Ran {
        self.command(line).run()
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.dir.path().join(name)).unwrap()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.dir.path().join(name), contents).unwrap();
    }

    pub fn trust(&self) -> tallylog_scrapi::Trust {
        tallylog_scrapi::Trust::parse(&self.read("trust.json")).unwrap()
    }
}

impl Book {
    pub fn logged(&self) -> Vec<Vec<u8>> {
        let logged = |bytes: &Vec<u8>| {
            Statement::parse(bytes).map_or(bytes.clone(), |s| s.logged().to_vec())
        };
        self.entries.iter().map(logged).collect()
    }

    /// What it serves for the entry at `index`.
    pub fn served(&self, index: u64, bytes: Vec<u8>) -> Vec<u8> {
        if self.gone.contains(&index) { self.digest(index).to_vec() } else { bytes }
    }

    pub fn digest(&self, index: u64) -> Hash {
        sha256(&self.logged()[index as usize])
    }

    pub fn leaves(&self) -> Vec<Hash> {
        self.logged().iter().map(|bytes| merkle::leaf_hash(&sha256(bytes))).collect()
    }

    /// The entry with its receipt under `head`.
    pub fn proven(&self, index: u64, head: &SignedHead) -> Option<Vec<u8>> {
        let path = self.path(&Plan::inclusion(index, head.claims().size).ok()?);
        let mut statement = Statement::parse(&self.entries[index as usize]).ok()?;
        statement.add_receipt(head.inclusion_receipt(index, &path));
        Some(statement.to_bytes())
    }

    pub fn path(&self, plan: &Plan) -> Vec<Hash> {
        let leaves = self.leaves();
        let under = |n: &merkle::Node| {
            merkle::root(&leaves[(n.index << n.level) as usize..n.end() as usize])
        };
        plan.assemble(&plan.nodes().iter().map(under).collect::<Vec<_>>()).unwrap()
    }

    fn answer(&mut self, path: &str, query: &HashMap<String, String>) -> Option<Vec<u8>> {
        let number = |name: &str| query.get(name).map(|value| value.parse::<u64>().unwrap());
        let newest =
            |keep: &dyn Fn(&HeadClaims) -> bool| self.heads.iter().rfind(|h| keep(h.claims()));
        let size = number("size").or(number("second"));
        let head = newest(&|claims| size.is_none_or(|size| size == claims.size))?;
        Some(match (path, number("at"), number("covering")) {
            ("/sth", Some(time), _) => {
                self.head_at.as_ref().or(newest(&|c| c.time <= time))?.to_bytes()
            }
            ("/sth", _, Some(index)) => {
                self.heads.iter().find(|h| h.claims().size > index)?.to_bytes()
            }
            ("/sth", ..) => head.to_bytes(),
            ("/heads", ..) if !self.is_version_1 => {
                let (start, end) = (number("start")?, number("end")?);
                let mut listed: Vec<&SignedHead> = Vec::new();
                for head in &self.heads {
                    let (claims, last) = (head.claims(), listed.last().map(|last| last.claims()));
                    if (last.map_or(start, |last| last.size) + 1..=end).contains(&claims.size) {
                        listed.pop_if(|last| last.claims().time == claims.time);
                        listed.push(head);
                    }
                }
                cbor::byte_strings(listed.iter().take(4).map(|head| head.to_bytes()))
            }
            ("/policy", ..) => {
                let changes = self.policy.statements().skip(number("start")? as usize);
                cbor::byte_strings(changes.filter_map(|(index, _)| self.proven(index, head)))
            }
            ("/consistency", ..) => {
                let plan = Plan::consistency(number("first")?, head.claims().size).ok()?;
                head.consistency_receipt(number("first")?, &self.path(&plan))
            }
            ("/statements", ..) if query.contains_key("subject") => Vec::new(),
            ("/statements", ..) => {
                // Short pages, so that every audit takes several.
                let all = self.shown.clone().unwrap_or_else(|| self.logged());
                let page = (0..).zip(all).skip(number("start")? as usize);
                let page = page.take(number("count")?.min(3) as usize);
                let page: Vec<_> = page.map(|(index, bytes)| self.served(index, bytes)).collect();
                self.statements_served += page.len();
                cbor::byte_strings(page)
            }
            _ => match path.strip_prefix("/entries/1.")? {
                id if let Some(index) = id.strip_suffix("/statement") => {
                    self.proven(index.parse().ok().filter(|at| !self.gone.contains(at))?, head)?
                }
                index => {
                    let index = index.parse().ok()?;
                    let plan = Plan::inclusion(index, head.claims().size).ok()?;
                    head.inclusion_receipt(index, &self.path(&plan))
                }
            },
        })
    }
}

pub fn event(claims: &Value) -> Event {
    Event::from_json(claims.as_object().unwrap()).unwrap()
}

/// Its prompt is its id.
pub fn attempt(id: &str, time: u64) -> Value {
    json!({
        "event-type": "ATTEMPT", "event-id": id, "timestamp": time, "issuer": ACME,
        "prompt-hash": ContentHash::sha256(id.as_bytes()).to_string(), "input-type": "text",
    })
}

pub fn deny(id: &str, attempt: &str, time: u64) -> Value {
    json!({
        "event-type": "DENY", "event-id": id, "timestamp": time, "issuer": ACME,
        "attempt-id": attempt, "risk-category": "OTHER",
    })
}

pub fn with(mut claims: Value, name: &str, value: impl Into<Value>) -> Value {
    claims[name] = value.into();
    claims
}
