//! What a recorder is opened with.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tallylog_client::{Client, Entry};
use tallylog_scrapi::Signer;

use crate::Hasher;

/// Takes each verified receipt, with the log that gave it. It runs on the thread that sends, and
/// may see an entry again after a restart.
pub type OnReceipt = Arc<dyn Fn(&Client, &Entry) + Send + Sync>;

/// A recorder's settings.
#[non_exhaustive]
pub struct Config {
    /// The name under which the logs know the key.
    pub issuer: String,
    /// The issuer's key.
    pub key: Arc<dyn Signer>,
    /// A folder on a local disk, which one recorder uses at a time.
    pub outbox: PathBuf,
    /// Each of these gets every event, at its own pace.
    pub logs: Vec<Client>,
    /// How content is hashed. The default is plain SHA-256.
    pub hasher: Hasher,
    /// A folder in which each actor gets a key of its own. See [`Recorder::attribute`](crate::Recorder::attribute).
    pub actor_keys: Option<PathBuf>,
    /// If set, an attempt begins only with a verified receipt from every log, and waits this long.
    pub strict: Option<Duration>,
    /// For keeping receipts. The outbox keeps only the newest from each log.
    pub on_receipt: Option<OnReceipt>,
}

impl Config {
    /// The settings for one log.
    pub fn new(
        issuer: impl Into<String>,
        key: impl Signer + 'static,
        outbox: impl Into<PathBuf>,
        log: Client,
    ) -> Self {
        Self {
            issuer: issuer.into(),
            key: Arc::new(key),
            outbox: outbox.into(),
            logs: vec![log],
            hasher: Hasher::default(),
            actor_keys: None,
            strict: None,
            on_receipt: None,
        }
    }
}
