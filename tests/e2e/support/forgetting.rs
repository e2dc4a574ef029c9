//! Making a running log forget, with a notice or without.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tallylog_scrapi::{Notice, PolicyChange, Statement};

use super::{Log, block_on, wait_for};

impl Log {
    /// Erases these entries, and gives what the command reports.
    #[track_caller]
    pub fn erase(&self, entries: &[u64]) -> Value {
        let entries = Vec::from_iter(entries.iter().map(u64::to_string));
        let mut args = vec!["erase", "--json", "--reason", "a request"];
        args.extend(entries.iter().map(String::as_str));
        self.cli(&args).ok().json()
    }

    /// Waits for the log's next second, and gives it. It parts the entries so far from later ones.
    pub fn next_second(&self) -> u64 {
        let now = || block_on(self.client().head()).unwrap().claims().time;
        let started = now();
        wait_for("the next second", || Some(now()).filter(|now| *now > started))
    }

    /// Expires what was registered before a Unix time, and gives what the command reports.
    #[track_caller]
    pub fn expire(&self, before: u64, flags: &[&str]) -> Value {
        let before = before.to_string();
        self.cli(&[&["expire", "--json", "--before", &before], flags].concat()).ok().json()
    }

    /// The next policy statement, not yet registered.
    pub fn notice(&self, notice: Notice) -> Statement {
        let mut change = PolicyChange::default();
        change.notice = Some(notice);
        self.sign_change(change)
    }

    /// Drops an entry's statement with no notice, as a cheating operator would, and restarts.
    pub fn drop_quietly(&mut self, index: u64) {
        self.process.stop();
        let store = tallylog_store::open_local(&self.data().store()).unwrap();
        let dropped = store.forget(std::slice::from_ref(&(index..index + 1)), &mut |_, entry| {
            Some(Statement::parse(&entry.statement).ok()?.issuer()?.to_owned().into())
        });
        assert_eq!(dropped.unwrap(), 1);
        drop(store);
        self.restart();
    }

    /// The files in the data folder that hold `text`.
    pub fn files_with(&self, text: &str) -> Vec<PathBuf> {
        files_with(self.data().path(), text)
    }
}

pub fn files_with(path: &Path, text: &str) -> Vec<PathBuf> {
    if let Ok(names) = fs::read_dir(path) {
        return names.flatten().flat_map(|name| files_with(&name.path(), text)).collect();
    }
    let bytes = fs::read(path).unwrap_or_default();
    Vec::from_iter(String::from_utf8_lossy(&bytes).contains(text).then(|| path.to_owned()))
}
