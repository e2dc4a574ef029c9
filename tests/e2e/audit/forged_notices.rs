//! The forged log's operator, who announces what it likes and drops what it likes.

use tallylog_evidence::erased_entry;
use tallylog_scrapi::{ErasedEntry, Erasure, Expiry, Notice, PolicyChange, Statement};

use super::forged::Forged;

impl Forged {
    pub fn announce(&self, time: u64, notice: Notice) {
        let mut change = PolicyChange::default();
        change.notice = Some(notice);
        let mut book = self.book();
        let statement = change.sign_next(&book.policy, &self.operator).unwrap();
        let index = book.entries.len() as u64;
        book.policy.apply(index, &statement).unwrap();
        drop(book);
        self.commit(time, [statement.to_bytes()]);
    }

    pub fn erase(&self, time: u64, indexes: &[u64]) {
        self.erase_saying(time, indexes, |_| ());
    }

    /// `lie` changes what the notice says of each entry.
    pub fn erase_saying(&self, time: u64, indexes: &[u64], lie: impl Fn(&mut ErasedEntry)) {
        let statement = |index| Statement::parse(&self.book().entries[index as usize]).unwrap();
        let mut entries =
            Vec::from_iter(indexes.iter().map(|at| erased_entry(*at, &statement(*at))));
        entries.iter_mut().for_each(lie);
        let erasure = Erasure::new(statement(indexes[0]).issuer().unwrap(), "asked", entries);
        self.announce(time, Notice::Erased(erasure));
        self.book().gone.extend(indexes);
    }

    /// Drops the entries before `size` but `kept`, and says that none is younger than `until`.
    pub fn expire(&self, time: u64, size: u64, until: u64, kept: &[u64]) {
        let mut expiry = Expiry::default();
        (expiry.size, expiry.time, expiry.registered, expiry.latest) = (size, time, until, until);
        self.announce(time, Notice::Expired(expiry));
        let mut book = self.book();
        let goes = |at: &u64| book.policy.statement_at(*at).is_none() && !kept.contains(at);
        let gone = Vec::from_iter((0..size).filter(goes));
        book.gone.extend(gone);
    }

    /// Saves the entry as its issuer would have.
    pub fn save(&self, index: usize, name: &str) {
        let bytes = self.book().entries[index].clone();
        self.write(name, bytes);
    }
}
