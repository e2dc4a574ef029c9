//! What the witness's routes and tasks share: its settings, its folder and its logs.

use std::collections::btree_map::{BTreeMap, Entry};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tallylog_scrapi::c2sp::PinnedLog;
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Hash, sha256};

use crate::folder::Folder;
use crate::watched::{Report, Watched};
use crate::{Config, Error};

pub struct Shared {
    pub config: Config,
    pub folder: Arc<Folder>,
    /// By the hash of the origin.
    pub logs: Mutex<BTreeMap<Hash, Arc<Watched>>>,
    /// Whether each configured peer answered the last exchange.
    pub peers_up: Vec<AtomicBool>,
    pub webhook_failures: AtomicU64,
}

impl Shared {
    pub fn log(&self, origin_hash: &Hash) -> Option<Arc<Watched>> {
        self.logs.lock().get(origin_hash).cloned()
    }

    pub async fn reports(&self) -> Vec<Report> {
        let logs: Vec<_> = self.logs.lock().values().cloned().collect();
        join_all(logs.iter().map(|log| log.report())).await
    }

    /// How many logs' keys have not appeared yet.
    pub fn waiting(&self) -> usize {
        self.config.logs.len() - self.logs.lock().len()
    }

    pub async fn pause(&self) {
        tokio::time::sleep(self.config.interval).await;
    }

    /// Starts to watch the configured log at `index`, if its keys are there. This blocks.
    pub fn open_log(&self, index: usize) -> Result<Option<Arc<Watched>>, Error> {
        let (keys, url) = &self.config.logs[index];
        let Some(pinned) = keys.read(PinnedLog::parse)? else { return Ok(None) };
        let log = Watched::open(self.folder.clone(), pinned, url.clone(), self.config.patience)?;
        match self.logs.lock().entry(sha256(log.origin.as_bytes())) {
            Entry::Vacant(place) => Ok(Some(place.insert(Arc::new(log)).clone())),
            // Two states for one origin could cosign two histories.
            Entry::Occupied(_) => {
                Err(Error::Config(format!("the log {} is given twice", quoted(&log.origin))))
            }
        }
    }
}
