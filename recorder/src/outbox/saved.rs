//! `outbox.json`: whose outbox it is, where recovery starts, and how far each log has got.
//!
//! The file may lag behind the segments. Recovery then reads more, and events are sent again, which
//! gives the same entries.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::{fs, io};

use serde::{Deserialize, Serialize};
use tallylog_client::file;
use tallylog_scrapi::text::quoted;

use super::Opened;

pub const NAME: &str = "outbox.json";
const VERSION: u64 = 1;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Saved {
    version: u64,
    issuer: String,
    pub checkpoint: Checkpoint,
    pub logs: BTreeMap<String, SavedLog>,
}

/// A place between two events.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub position: u64,
    /// The sequence number of the next event.
    pub sequence: u64,
}

/// The attempts that had no outcome at a mark.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub at: Mark,
    pub open: Vec<Opened>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SavedLog {
    pub url: String,
    pub delivered: Mark,
    /// For a log that is no longer in the settings, the end of the events that were meant for it.
    pub until: Option<Mark>,
    /// Attempts from before the log was added, whose outcomes it does not get.
    #[serde(default)]
    pub missed: BTreeSet<String>,
    /// The trust file that was given, and what it has become through the log's key changes.
    pub pinned: String,
    pub followed: String,
}

impl Saved {
    pub fn new(issuer: &str) -> Self {
        let (checkpoint, logs) = Default::default();
        Self { version: VERSION, issuer: issuer.to_owned(), checkpoint, logs }
    }

    pub fn read(folder: &Path, issuer: &str) -> io::Result<Option<Self>> {
        let bytes = match fs::read(folder.join(NAME)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read?,
        };
        let damaged = |cause| io::Error::other(format!("{NAME} is damaged: {cause}"));
        let json: serde_json::Value = serde_json::from_slice(&bytes).map_err(damaged)?;
        if json["version"] != VERSION {
            let problem = format!("its version is not {VERSION}; a later release may read it");
            return Err(io::Error::other(problem));
        }
        let saved = Self::deserialize(json).map_err(damaged)?;
        if saved.issuer != issuer {
            return Err(io::Error::other(format!(
                "it belongs to the issuer {}; give each issuer an outbox of its own",
                quoted(&saved.issuer)
            )));
        }
        Ok(Some(saved))
    }

    pub fn write(&self, folder: &Path) -> io::Result<()> {
        file::replace(&folder.join(NAME), &serde_json::to_vec(self)?, false)
    }
}
