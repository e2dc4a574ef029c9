//! What a witness is told at start.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tallylog_client::Endpoint;
use tallylog_scrapi::Algorithm;

use crate::Error;
use crate::folder::read;

const MAX_KEY_FILE: usize = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(10);

/// The settings of a [`Witness`](crate::Witness).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The folder of its key and state, which is made at first start.
    pub data: PathBuf,
    /// Its name, which is fixed at first start. By default it is made from the key.
    pub name: Option<String>,
    /// What it cosigns with, which is fixed at first start: EdDSA, the default, or ML-DSA-44.
    pub algorithm: Option<Algorithm>,
    /// A further place to write its verifier key.
    pub key_out: Option<PathBuf>,
    /// The pause between rounds of following and gossip: 5 seconds.
    pub interval: Duration,
    /// How long a followed log may sign nothing new, or leave a head unproven: 5 minutes.
    pub patience: Duration,
    pub(crate) logs: Vec<(KeySource, Option<Endpoint>)>,
    pub(crate) peers: Vec<Endpoint>,
    pub(crate) webhook: Option<Endpoint>,
}

/// A C2SP verifier key itself, or a file of keys that need not exist yet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeySource(Source);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Source {
    Key(String),
    File(PathBuf),
}

impl Config {
    /// A witness of no logs yet.
    pub fn new(data: impl Into<PathBuf>) -> Self {
        Self {
            data: data.into(),
            name: None,
            algorithm: None,
            key_out: None,
            interval: Duration::from_secs(5),
            patience: Duration::from_secs(300),
            logs: Vec::new(),
            peers: Vec::new(),
            webhook: None,
        }
    }

    /// Cosigns for a log when it asks. `keys` is what
    /// [`PinnedLog::parse`](tallylog_scrapi::c2sp::PinnedLog::parse) reads.
    #[must_use]
    pub fn log(mut self, keys: KeySource) -> Self {
        self.logs.push((keys, None));
        self
    }

    /// The same, and also follows the log at `url` and asks it for proofs.
    #[must_use]
    pub fn follow(mut self, url: Endpoint, keys: KeySource) -> Self {
        self.logs.push((keys, Some(once_a_round(url))));
        self
    }

    /// Exchanges heads and fork proofs with another peer, which need not be trusted.
    #[must_use]
    pub fn peer(mut self, url: Endpoint) -> Self {
        self.peers.push(once_a_round(url));
        self
    }

    /// Posts each alert to `url` as JSON.
    #[must_use]
    pub fn webhook(self, url: Endpoint) -> Self {
        Self { webhook: Some(once_a_round(url)), ..self }
    }
}

/// The next round is the retry.
fn once_a_round(endpoint: Endpoint) -> Endpoint {
    endpoint.with_retries(0).with_timeout(TIMEOUT)
}

impl KeySource {
    /// A file if `argument` names one or looks like a path, and otherwise a key. So a mistyped
    /// key is an error, and not a file that never comes.
    pub fn new(argument: &str) -> Self {
        let is_path = argument.starts_with(['/', '.'])
            || (argument.contains(['/', '.']) && !argument.contains('+'))
            || Path::new(argument).is_file();
        if is_path { Self::file(argument) } else { Self(Source::Key(argument.to_owned())) }
    }

    /// A file, whatever its name looks like.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self(Source::File(path.into()))
    }

    /// Gives the key, or the file's bytes, to `parse`; `None` while the file is absent or empty.
    ///
    /// # Errors
    /// If the file cannot be read, or `parse` fails.
    pub fn read<T>(
        &self,
        parse: impl FnOnce(&[u8]) -> Result<T, tallylog_scrapi::Error>,
    ) -> Result<Option<T>, Error> {
        match &self.0 {
            Source::Key(key) => parse(key.as_bytes()).map(Some).map_err(|cause| {
                Error::Config(format!("{cause}. If it is a file, start its name with ./"))
            }),
            Source::File(path) => {
                let file = read(path, MAX_KEY_FILE)?.filter(|file| !file.is_empty());
                file.map(|file| parse(&file)).transpose().map_err(|cause| Error::file(path, cause))
            }
        }
    }
}

impl fmt::Display for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Source::Key(key) => f.write_str(key),
            Source::File(path) => path.display().fmt(f),
        }
    }
}
