//! Recomputing a store from its statements.

use tallylog_merkle::{Hash, Node};

use super::Location;
use super::second_tree::SecondTree;
use crate::backend::{Backend, Derived, Item, Source};
use crate::postgres::{self, Access, Postgres};
use crate::{Error, Head, NewEntry, local};

/// The entries whose derived data is compared at once.
const AT_ONCE: usize = 4096;

/// What [`check`] found.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The last head up to which all is sound.
    pub head: Option<Head>,
    /// The number of heads up to that one.
    pub heads: u64,
    /// The first thing that is wrong with the statements, heads or notes.
    pub flaw: Option<Flaw>,
    /// The stored tree and the look-up tables.
    pub index: IndexState,
    /// Why this copy may not grow, as when it is a backup or its log has moved away.
    pub hold: Option<String>,
}

/// Damage that only another copy can mend.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flaw {
    /// The first entry that is damaged or lost, or whose head is; `None` if it is none of these.
    pub entry: Option<u64>,
    /// What is wrong.
    pub detail: String,
}

/// How the derived data compares with the statements.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum IndexState {
    /// It matches for this many entries. A local index may trail its journal.
    Matches(u64),
    /// It is wrong in this way.
    Damaged(String),
    /// It was not compared, for this reason.
    NotChecked(&'static str),
}

impl Flaw {
    /// A flaw at this entry.
    pub fn at(entry: u64, detail: impl Into<String>) -> Self {
        Self { entry: Some(entry), detail: detail.into() }
    }
}

/// The caller's own check of a batch, such as of its head's signature.
type Inspect<'a> = &'a mut dyn FnMut(&[NewEntry], &Head) -> Result<(), Flaw>;

/// Reads a whole store, recomputes its tree with a second implementation, and compares every head
/// and all derived data. It changes nothing, and servers may be running. `inspect` is given each
/// batch in order, once its root has been found right; subjects have only their first 16 bytes.
///
/// # Errors
/// If the store cannot be read at all. Damage is not an error, but part of the report.
pub fn check(location: Location, inspect: Inspect) -> Result<Report, Error> {
    let not_reached = IndexState::NotChecked("the store cannot be opened");
    let report = Report { head: None, heads: 0, flaw: None, index: not_reached, hold: None };
    let mut checker =
        Checker { inspect, report, tree: SecondTree::default(), expected: Expected::default() };
    let result = match location {
        Location::Local(dir) => checker.local(dir),
        Location::Postgres(url) => Postgres::open(url, Access::Read).and_then(|store| {
            (checker.report.index, checker.report.hold) = (IndexState::Matches(0), store.hold()?);
            checker.run(&mut postgres::Walk::new(&store), Some(&store))
        }),
    };
    match result {
        Err(Error::Damaged(detail) | Error::Behind(detail)) => {
            checker.report.flaw.get_or_insert(Flaw { entry: None, detail });
        }
        other => other?,
    }
    Ok(checker.report)
}

struct Checker<'a> {
    inspect: Inspect<'a>,
    report: Report,
    tree: SecondTree,
    expected: Expected,
}

/// What the derived data should say about the latest batches.
#[derive(Default)]
struct Expected {
    digests: Vec<Hash>,
    nodes: Vec<(Node, Hash)>,
    heads: Vec<Head>,
}

impl Checker<'_> {
    fn local(&mut self, dir: &std::path::Path) -> Result<(), Error> {
        let mut walk = local::Walk::open(dir)?;
        self.report.hold = local::read_hold(dir)?;
        let index = walk.index();
        self.report.index = match &index {
            Ok(Ok(_)) => IndexState::Matches(0),
            Ok(Err(reason)) => IndexState::NotChecked(reason),
            // The walk will come to that damage, and name its entry.
            Err(Error::Damaged(_) | Error::Behind(_)) => {
                IndexState::NotChecked("the journal is damaged")
            }
            Err(Error::IndexDamaged(detail)) => IndexState::Damaged(detail.clone()),
            Err(error) if error.is_lack_of_room_or_rights() => return index.map(drop),
            Err(Error::Io { path, cause, .. }) if path.starts_with(dir) => {
                IndexState::Damaged(format!("{}: {cause}", path.display()))
            }
            Err(_) => return index.map(drop),
        };
        let index = index.ok().and_then(Result::ok);
        self.run(&mut walk, index.as_ref().map(|index| index as &dyn Derived))
    }

    fn run(&mut self, source: &mut dyn Source, derived: Option<&dyn Derived>) -> Result<(), Error> {
        let walked = source.walk(&mut |item| {
            let Item::Batch(entries, head) = item else { return Ok(()) };
            if let Err(flaw) = self.batch(&entries, head) {
                return Err(Error::Damaged(self.report.flaw.insert(flaw).detail.clone()));
            }
            if self.expected.digests.len() >= AT_ONCE { self.compare(derived) } else { Ok(()) }
        });
        if let Err(Error::Damaged(detail) | Error::Behind(detail)) = &walked {
            let flaw = Flaw { entry: source.damaged_entry(), detail: detail.clone() };
            self.report.flaw.get_or_insert(flaw);
        }
        self.compare(derived)?;
        walked.map(drop)
    }

    fn batch(&mut self, entries: &[NewEntry], head: Head) -> Result<(), Flaw> {
        let (start, size) = (self.tree.size(), head.size);
        let mut nodes = Vec::new();
        entries.iter().for_each(|new| self.tree.push(new, &mut nodes));
        if self.tree.root() != Some(head.root) {
            let detail = format!("entries {start} to {} do not give their head's root", size - 1);
            return Err(Flaw::at(start, detail));
        }
        if self.report.head.as_ref().is_some_and(|before| before.time > head.time) {
            return Err(Flaw::at(start, format!("time goes back at the head of size {size}")));
        }
        (self.inspect)(entries, &head)?;
        self.expected.digests.extend(entries.iter().map(|new| new.digest));
        self.expected.nodes.extend(nodes);
        self.expected.heads.push(head.clone());
        self.report.heads += 1;
        self.report.head = Some(head);
        Ok(())
    }

    fn compare(&mut self, derived: Option<&dyn Derived>) -> Result<(), Error> {
        let expected = std::mem::take(&mut self.expected);
        if let (Some(derived), IndexState::Matches(start)) = (derived, &self.report.index) {
            self.report.index = match expected.compare(*start, derived) {
                Ok(size) => IndexState::Matches(size),
                Err(Error::IndexDamaged(what) | Error::Damaged(what)) => IndexState::Damaged(what),
                Err(error) => return Err(error),
            };
        }
        Ok(())
    }
}

impl Expected {
    /// Compares the entries from `start` that `derived` covers, and gives where they end.
    fn compare(mut self, start: u64, derived: &dyn Derived) -> Result<u64, Error> {
        let size = derived.size();
        self.digests.truncate(size.saturating_sub(start) as usize);
        self.nodes.retain(|(node, _)| node.end() <= size);
        let wrong = |what: String| Err(Error::IndexDamaged(what));

        let stored = derived.digests(start, self.digests.len())?;
        let found = derived.find(&self.digests)?;
        for ((place, digest), index) in self.digests.iter().enumerate().zip(start..) {
            if stored.get(place) != Some(digest) || found.get(place) != Some(&Some(index)) {
                return wrong(format!(
                    "the digest of entry {index} is wrong or does not lead to it"
                ));
            }
        }
        let nodes: Vec<Node> = self.nodes.iter().map(|(node, _)| *node).collect();
        for (stored, (node, hash)) in derived.nodes(&nodes)?.iter().zip(&self.nodes) {
            if stored != hash {
                let (first, last) = (node.index << node.level, node.end() - 1);
                return wrong(format!("the hash over entries {first} to {last} is wrong"));
            }
        }
        for head in self.heads.iter().filter(|head| head.size <= size) {
            if !derived.has_head(head)? {
                return wrong(format!("it does not lead to the head of size {}", head.size));
            }
        }
        Ok(start + self.digests.len() as u64)
    }
}
