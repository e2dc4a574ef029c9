//! The outbox's state in memory: the events that are not yet synced, and the open attempts.

use std::collections::HashMap;

use super::record::{HEADER, Opened, Record};
use super::saved::{Checkpoint, Mark};
use super::segments;

pub struct Tail {
    /// Everything before this is synced.
    pub synced: Mark,
    /// What follows it. These bytes never change their position, so writing them again is harmless.
    pub bytes: Vec<u8>,
    next_sequence: u64,
    open: HashMap<[u8; 16], Open>,
    /// Outcomes whose attempts are not yet synced. A power cut could keep a later write and lose an
    /// earlier one, which would leave an outcome with no attempt.
    early: Vec<(Opened, Vec<u8>)>,
}

struct Open {
    micros: i64,
    /// Where its ATTEMPT ends.
    end: u64,
    has_early_outcome: bool,
}

impl Tail {
    pub fn new(checkpoint: &Checkpoint) -> Self {
        let open = checkpoint.open.iter().map(|opened| {
            (opened.id, Open { micros: opened.micros, end: 0, has_early_outcome: false })
        });
        Self {
            synced: checkpoint.at,
            bytes: Vec::new(),
            next_sequence: checkpoint.at.sequence,
            open: open.collect(),
            early: Vec::new(),
        }
    }

    pub fn end(&self) -> Mark {
        let position = self.synced.position + self.bytes.len() as u64;
        Mark { position, sequence: self.next_sequence }
    }

    pub fn open_count(&self) -> usize {
        self.open.len()
    }

    pub fn has_early_outcomes(&self) -> bool {
        !self.early.is_empty()
    }

    pub fn checkpoint(&self) -> Checkpoint {
        let open = self.open.iter().map(|(id, open)| Opened { id: *id, micros: open.micros });
        Checkpoint { at: self.end(), open: open.collect() }
    }

    pub fn add_attempt(&mut self, attempt: Opened, statement: &[u8]) {
        self.append(true, attempt, statement);
        let end = self.end().position;
        self.open
            .insert(attempt.id, Open { micros: attempt.micros, end, has_early_outcome: false });
    }

    /// Only an attempt's first outcome counts. Gives the record and its position, if it has one yet.
    pub fn add_outcome(&mut self, attempt: Opened, statement: &[u8]) -> Option<(u64, &[u8])> {
        let open = self.open.get_mut(&attempt.id).filter(|open| !open.has_early_outcome)?;
        if open.end > self.synced.position {
            open.has_early_outcome = true;
            self.early.push((attempt, statement.to_vec()));
            return None;
        }
        self.open.remove(&attempt.id);
        let start = self.append(false, attempt, statement);
        Some((self.synced.position + start as u64, &self.bytes[start..]))
    }

    pub fn mark_synced(&mut self, to: Mark) {
        self.bytes.drain(..(to.position - self.synced.position) as usize);
        self.synced = to;
        for (attempt, statement) in std::mem::take(&mut self.early) {
            self.open.entry(attempt.id).and_modify(|open| open.has_early_outcome = false);
            self.add_outcome(attempt, &statement);
        }
    }

    /// No record lies across two segments. Gives its offset in `bytes`.
    fn append(&mut self, is_attempt: bool, attempt: Opened, statement: &[u8]) -> usize {
        let position = self.end().position;
        let room = (segments::end_of(position) - position) as usize;
        if HEADER + statement.len() > room {
            self.bytes.resize(self.bytes.len() + room, 0);
        }
        let (start, sequence) = (self.bytes.len(), self.next_sequence);
        Record { is_attempt, sequence, attempt, statement }.append_to(&mut self.bytes);
        self.next_sequence += 1;
        start
    }
}
