//! A log in plain vectors, against which a store is compared.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use sha2::{Digest, Sha256};
use tallylog_merkle::{Frontier, Hash, Node, leaf_hash, root};

use crate::{Entry, Error, Head, NewEntry, Store, Tip};

#[derive(Clone, Default)]
pub struct Model {
    pub entries: Vec<NewEntry>,
    pub heads: Vec<Head>,
    pub notes: BTreeMap<(String, u64), Vec<u8>>,
    pub clock: u64,
    frontier: Frontier,
}

pub fn hash(text: impl AsRef<[u8]>) -> Hash {
    Sha256::digest(text).into()
}

pub fn stub(index: u64) -> Bytes {
    format!("stub {index}").into()
}

pub fn subject(number: u64) -> Hash {
    hash(format!("subject {number}"))
}

pub fn entry(statement: Vec<u8>, subject: Hash) -> NewEntry {
    let digest = hash(&statement);
    let annex = if digest[0] < 32 { digest[..9].to_vec() } else { Vec::new() };
    NewEntry { entry: Entry { statement: statement.into(), annex: annex.into() }, digest, subject }
}

impl Model {
    pub fn size(&self) -> u64 {
        self.entries.len() as u64
    }

    /// Makes up `count` entries, half of them with one subject, and adds them.
    pub fn grow(&mut self, count: u64) -> (Vec<NewEntry>, Head) {
        let entries = (self.size()..self.size() + count).map(|index| {
            let statement = format!("statement {index};").repeat(1 + index as usize % 7);
            entry(statement.into(), subject(if index % 2 == 0 { 0 } else { index / 4 + 1 }))
        });
        self.add(entries.collect())
    }

    pub fn add(&mut self, entries: Vec<NewEntry>) -> (Vec<NewEntry>, Head) {
        entries.iter().for_each(|new| self.frontier.push(leaf_hash(&new.digest)));
        self.entries.extend(entries.clone());
        self.clock = self.clock.max(100) + self.heads.len() as u64 % 3;
        let (size, time) = (self.size(), self.clock);
        let signed = format!("head of {size} at {time}").into();
        let head = Head { size, time, root: self.frontier.root(), signed };
        self.heads.push(head.clone());
        (entries, head)
    }

    pub fn append(&mut self, store: &dyn Store, count: u64) -> Result<(), Error> {
        let (entries, head) = self.grow(count);
        store.append(&entries, &head)
    }

    pub fn note(&mut self, store: &dyn Store, topic: &str, key: u64) -> Result<(), Error> {
        let value = format!("{topic} {key} at {}", self.size()).into_bytes();
        self.notes.insert((topic.into(), key), value.clone());
        store.put_note(topic, key, &value)
    }

    pub fn tick(&mut self, store: &dyn Store) -> Result<(), Error> {
        self.clock += 5;
        store.advance_clock(self.size(), self.clock)
    }

    /// Forgets the entries in `range` whose index is no multiple of five.
    pub fn forget(&mut self, store: &dyn Store, range: Range<u64>) -> Result<u64, Error> {
        let goes = |index: &u64| !index.is_multiple_of(5);
        range.clone().filter(goes).for_each(|index| self.drop_entry(index));
        store.forget(&[range], &mut |index, _| goes(&index).then(|| stub(index)))
    }

    pub fn drop_entry(&mut self, index: u64) {
        let new = &mut self.entries[index as usize];
        new.entry = Entry { statement: Bytes::new(), annex: stub(index) };
        new.subject = Hash::default();
    }

    pub fn tip(&self) -> Option<Tip> {
        self.heads.last().map(|head| Tip { head: head.clone(), clock: self.clock })
    }

    /// Reads everything. An error is passed on; a wrong answer panics.
    pub fn compare(&self, store: &dyn Store) -> Result<(), Error> {
        assert_eq!(store.tip()?, self.tip());
        let entries: Vec<_> = self.entries.iter().map(|new| new.entry.clone()).collect();
        assert_eq!(store.entries(0, usize::MAX, usize::MAX)?, entries);
        let digests: Vec<_> = self.entries.iter().map(|new| new.digest).collect();
        assert_eq!(store.digests(0, usize::MAX)?, digests);
        assert_eq!(store.find(&digests)?, (0..self.size()).map(Some).collect::<Vec<_>>());
        assert_eq!(store.find(&[hash("absent")])?, [None]);
        for wanted in [0, 1, 2, self.size() / 8, self.size() / 4, u64::MAX].map(subject) {
            let having = (0..self.size()).filter(|at| self.entries[*at as usize].subject == wanted);
            assert_eq!(store.by_subject(&wanted, 0, usize::MAX)?, having.collect::<Vec<_>>());
        }
        assert_eq!(store.by_subject(&Hash::default(), 0, usize::MAX)?, [0u64; 0]);
        self.compare_tree(store, &digests)?;
        self.compare_heads(store)?;
        for topic in ["a", "ab", "stamps"] {
            let notes = self.notes.iter().filter(|((of, _), _)| of == topic);
            let notes: Vec<_> = notes.map(|((_, key), value)| (*key, value.clone())).collect();
            assert_eq!(store.notes(topic, 0, usize::MAX)?, notes);
            assert_eq!(store.last_note(topic)?.as_ref(), notes.last());
        }
        Ok(())
    }

    fn compare_tree(&self, store: &dyn Store, digests: &[Hash]) -> Result<(), Error> {
        let leaves: Vec<_> = digests.iter().map(|digest| leaf_hash(digest)).collect();
        let (mut nodes, mut hashes) = (Vec::new(), Vec::new());
        for level in 0..20 {
            for (under, index) in leaves.chunks_exact(1 << level).zip(0..) {
                nodes.push(Node { level, index });
                hashes.push(root(under));
            }
        }
        assert_eq!(store.nodes(&nodes)?, hashes);
        Ok(())
    }

    fn compare_heads(&self, store: &dyn Store) -> Result<(), Error> {
        for head in &self.heads {
            for size in [head.size, head.size + 1] {
                let first = self.heads.iter().find(|head| head.size >= size);
                assert_eq!(store.head_covering(size)?.as_ref(), first);
            }
            let last = self.heads.iter().rfind(|other| other.time < head.time);
            assert_eq!(store.head_at(head.time - 1)?.as_ref(), last);
        }
        assert_eq!(store.head_covering(0)?.as_ref(), self.heads.first());
        assert_eq!(store.head_at(u64::MAX)?.as_ref(), self.heads.last());
        Ok(())
    }
}
