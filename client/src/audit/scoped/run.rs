//! Checking a run of one issuer's entries, whether a log serves it or a pack holds it.

use std::sync::Arc;

use rayon::prelude::*;
use tallylog_evidence::audit::{Excerpt, Observation, Scope, forgotten_line, readable_line};
use tallylog_merkle::{Frontier, leaf_hash, verify_joint};
use tallylog_scrapi::issuers::{ProvenIssuer, issuer_leaf};
use tallylog_scrapi::{Hash, Notices, SignedHead, Statement, VerifiedHead};

use crate::audit::forgotten::{announced, is_unannounced, unannounced};

const PLACE_BYTES: usize = 16;
const MAX_PLACES: usize = 4096;

/// A page as it travels. Its statements may have their unprotected chains.
pub struct Page {
    pub places: Vec<u8>,
    pub path: Vec<u8>,
    pub statements: Vec<Vec<u8>>,
}

/// A page whose entries are the issuer's, and in the main tree.
pub struct CheckedPage {
    pub places: Vec<u8>,
    pub path: Vec<u8>,
    pub statements: Vec<Served>,
    pub observations: Vec<Observation>,
    pub lines: String,
    /// Each entry's index, registration time and leaf in the issuer's tree.
    entries: Vec<(u64, u64, Hash)>,
}

/// A statement, or the digest of one that is forgotten.
pub enum Served {
    Statement(Box<Statement>),
    Digest(Hash),
}

pub struct PageChecker {
    pub head: VerifiedHead,
    pub issuer: Arc<ProvenIssuer>,
    /// The issuer's own, or newer ones.
    pub notices: Arc<Notices>,
    scope: Scope,
    /// Whether to make a pack's readable lines too.
    pub reads_out: bool,
}

/// What the pages so far add up to.
pub struct Run {
    pub frontier: Frontier,
    start: u64,
    /// The least index that the next entry may have.
    pub next_index: u64,
    first: Option<(u64, u64)>,
    /// Each registration time, with the index after the last entry that has it.
    times: Vec<(u64, u64)>,
}

impl Page {
    /// How many entries a page with these places has.
    pub fn count(places: &[u8]) -> usize {
        (places.len() / PLACE_BYTES).min(MAX_PLACES)
    }
}

impl PageChecker {
    pub fn new(head: VerifiedHead, issuer: Arc<ProvenIssuer>, scope: &Scope) -> Self {
        Self {
            head,
            notices: issuer.notices().clone(),
            issuer,
            scope: scope.clone(),
            reads_out: false,
        }
    }

    /// The first entry that is missing with no notice.
    pub fn unannounced(&self, page: &Page) -> Option<u64> {
        let entries = page.places.as_chunks().0.iter().step_by(2).map(|at| u64::from_be_bytes(*at));
        let mut served = entries.zip(&page.statements);
        served.find(|(entry, bytes)| is_unannounced(&self.notices, *entry, bytes)).map(|one| one.0)
    }

    pub fn check(&self, Page { places, path, statements }: Page) -> Result<CheckedPage, String> {
        let (hashes, stray) = path.as_chunks();
        let is_whole = (1..=MAX_PLACES).contains(&statements.len())
            && places.len() == statements.len() * PLACE_BYTES;
        if !is_whole || !stray.is_empty() {
            return Err("a page of the issuer's entries is empty or malformed".into());
        }
        let numbers = places.as_chunks().0.iter().map(|bytes| u64::from_be_bytes(*bytes));
        let numbers: Vec<u64> = numbers.collect();
        let check =
            |(bytes, place): (&Vec<u8>, &[u64])| self.check_entry(place[0], place[1], bytes);
        let checked = statements.par_iter().zip(numbers.par_chunks(2)).map(check);
        let checked: Vec<_> = checked.collect::<Result<_, String>>()?;
        let (statements, entries, observations, lines): (Vec<Served>, Vec<_>, _, _) =
            checked.into_iter().collect();
        let leaf = |(entry, one): (&(u64, _, _), &Served)| (entry.0, leaf_hash(one.digest()));
        let leaves: Vec<_> = entries.iter().zip(&statements).map(leaf).collect();
        let claims = self.head.claims();
        verify_joint(&leaves, claims.size, hashes, &claims.root).map_err(|_| {
            format!("the issuer's entries from {} on are not all in the main tree", numbers[0])
        })?;
        Ok(CheckedPage { places, path, statements, observations, lines, entries })
    }

    #[expect(clippy::type_complexity, reason = "each part goes to a list of its own")]
    fn check_entry(
        &self,
        entry: u64,
        time: u64,
        bytes: &[u8],
    ) -> Result<(Served, (u64, u64, Hash), Observation, String), String> {
        let served = match announced(&self.notices, entry, bytes) {
            Some(digest) => Served::Digest(digest),
            None if is_unannounced(&self.notices, entry, bytes) => return Err(unannounced(entry)),
            None => {
                let own = Statement::parse(bytes).ok();
                let own = own.filter(|own| own.issuer() == Some(self.issuer.name()));
                Served::Statement(
                    own.ok_or_else(|| format!("entry {entry} is not the issuer's"))?.into(),
                )
            }
        };
        let resets = self.issuer.clock_resets().iter().filter(|(at, _)| *at > entry);
        let registered = resets.fold(time, |time, (_, reset)| time.min(reset.to));
        if registered > self.head.claims().time {
            return Err(format!("entry {entry} is said to be registered after the head"));
        }
        let observe = |statement| match self.issuer.authorize(statement, entry, registered) {
            Ok(authorized) => Observation::authorized(entry, &authorized, &self.scope),
            Err(error) => Observation::invalid(entry, statement.issuer(), error),
        };
        let held = served.statement().is_none().then(|| self.scope.held.get(served.digest()));
        let held = held.flatten();
        let observation = match (served.statement(), &held) {
            (Some(statement), _) => observe(statement),
            (None, Some(copy)) => observe(copy).of_held_copy(),
            (None, None) => Observation::gone(entry),
        };
        let line = self.reads_out.then(|| match served.statement() {
            Some(statement) => readable_line(entry, statement.logged(), self.issuer.log_keys()),
            None => forgotten_line(entry, served.digest()),
        });
        let place = (entry, registered, issuer_leaf(entry, time, served.digest()));
        let observation = observation.registered_between(registered, registered);
        Ok((served, place, observation, line.unwrap_or_default()))
    }
}

impl Served {
    pub fn statement(&self) -> Option<&Statement> {
        match self {
            Self::Statement(statement) => Some(statement),
            Self::Digest(_) => None,
        }
    }

    /// What a pack holds of it.
    pub fn logged(&self) -> &[u8] {
        self.statement().map_or(self.digest(), Statement::logged)
    }

    fn digest(&self) -> &Hash {
        match self {
            Self::Statement(statement) => statement.digest(),
            Self::Digest(digest) => digest,
        }
    }
}

impl CheckedPage {
    /// The first entry under a certificate that is not authorized. A pack's maker can cause that by
    /// leaving out its chain.
    pub fn uncertified(&self, issuer: &ProvenIssuer) -> Option<u64> {
        let has_roots = |entry: u64| {
            let change = issuer.changes().iter().rfind(|change| change.entry < entry);
            change.and_then(|one| one.issuer.as_ref()).is_some_and(|one| !one.x509_roots.is_empty())
        };
        let entries = self.entries.iter().zip(&self.statements).zip(&self.observations);
        let mut invalid = entries.filter(|(_, observation)| observation.is_invalid());
        invalid.find_map(|(((entry, time, _), served), _)| {
            let statement = served.statement()?;
            let fails = || issuer.authorize(statement, *entry, *time).is_err();
            (statement.names_certificate() && has_roots(*entry) && fails()).then_some(*entry)
        })
    }
}

impl Run {
    pub fn new(frontier: Frontier) -> Self {
        Self { start: frontier.size(), frontier, next_index: 0, first: None, times: Vec::new() }
    }

    pub fn add(&mut self, page: &CheckedPage) -> Result<(), String> {
        for (entry, time, leaf) in &page.entries {
            if *entry < self.next_index || self.times.last().is_some_and(|last| *time < last.0) {
                return Err(format!("entry {entry} is out of order in the issuer's tree"));
            }
            self.next_index = entry + 1;
            self.first.get_or_insert((*entry, *time));
            self.times.pop_if(|last| last.0 == *time);
            self.times.push((*time, self.next_index));
            self.frontier.push(*leaf);
        }
        Ok(())
    }

    pub fn finish(&self, issuer: &ProvenIssuer) -> Result<(), String> {
        let problem = "the entries do not lead to the root of the issuer's tree: some were changed, \
                       left out or moved";
        issuer.has_tree(&self.frontier).then_some(()).ok_or_else(|| problem.into())
    }

    /// Whether every entry before the run was registered `by` that time.
    pub fn starts_by(&self, by: Option<u64>) -> Result<(), String> {
        let start = self.start;
        let holds = start == 0 || self.first.is_some_and(|(_, time)| Some(time) <= by);
        holds.then_some(()).ok_or_else(|| {
            format!("nothing shows that the issuer's {start} entries before the range precede the window")
        })
    }

    /// What an audit may assume, once the first page is in.
    pub fn excerpt(&self) -> Excerpt {
        let mut excerpt = Excerpt::default();
        if let Some((entry, time)) = self.first.filter(|_| self.start > 0) {
            (excerpt.start, excerpt.earlier_entries_by) = (entry, Some(time));
        }
        excerpt
    }

    /// The index below which the entries are past their grace.
    pub fn overdue(&self, head: &SignedHead, scope: &Scope) -> u64 {
        let by = head.claims().time.checked_sub(scope.grace);
        self.times.iter().rfind(|(time, _)| Some(*time) <= by).map_or(0, |(_, next)| *next)
    }
}
