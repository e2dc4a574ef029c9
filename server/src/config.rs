//! What an operator can set.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::anchoring::Anchoring;
use crate::c2sp::Witnessing;
use crate::limits::Limits;
use crate::storage::Storage;
use crate::transport::{Network, Tls};

/// A server's settings, as its TOML file has them. Start from `default()`.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The folder for the log's keys and, unless `store` is set, its entries.
    pub data: PathBuf,
    /// The host and port to listen on.
    pub listen: String,
    /// The name of a new log. It never changes afterwards.
    pub origin: Option<String>,
    /// A PostgreSQL URL. It may hold a password, and is never shown.
    pub store: Option<String>,
    /// A folder or `s3://bucket/prefix` for the embedded store's sealed segments. The log remembers it.
    pub archive: Option<String>,
    /// Signs nothing, and serves what is sound of a damaged embedded store.
    pub read_only: bool,
    /// How the embedded store divides its journal.
    pub storage: Storage,
    /// Makes the log private: from now on, reading statements needs an auditor's token.
    pub private: bool,
    /// Makes a private log public again. With neither setting, the log stays as it is.
    pub public: bool,
    /// Announces this retention period, and expires entries that are older. By default none expires.
    pub retain_seconds: Option<u64>,
    /// The URL under which clients reach the log, if their requests do not say it.
    pub public_url: Option<String>,
    /// The proxies whose forwarding headers are believed.
    pub trusted_proxies: Vec<Network>,
    /// A new log's first receipt key: a `pkcs11:` URI or a PEM file. It is never shown.
    pub receipt_key: Option<String>,
    /// Serve HTTPS with this certificate.
    pub tls: Option<Tls>,
    /// How much clients may ask of the server.
    pub limits: Limits,
    /// The witnesses that cosign the log's checkpoints.
    pub witnessing: Witnessing,
    /// The authorities that stamp the log's heads.
    pub anchoring: Anchoring,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            data: "tallylog-data".into(),
            listen: "127.0.0.1:6962".into(),
            origin: None,
            store: None,
            archive: None,
            read_only: false,
            storage: Storage::default(),
            private: false,
            public: false,
            retain_seconds: None,
            public_url: None,
            trusted_proxies: Vec::new(),
            receipt_key: None,
            tls: None,
            limits: Limits::default(),
            witnessing: Witnessing::default(),
            anchoring: Anchoring::default(),
        }
    }
}

impl Config {
    /// Checks the settings that could only fail later, on a client's request.
    pub(crate) fn check(&self) -> Result<(), String> {
        if self.private && self.public {
            return Err(
                "both `private` and `public` are set, by flags, variables or the settings \
                        file; keep one"
                    .into(),
            );
        }
        if self.retain_seconds == Some(0) {
            return Err(
                "the retention period is at least a second; leave it out to keep all".into()
            );
        }
        if self.listen.contains(['@', '/']) {
            return Err("listen must be HOST:PORT, and not a URL".into());
        }
        if let Some(text) = &self.public_url {
            let is_plain = |url: url::Url| {
                matches!(url.scheme(), "http" | "https")
                    && text.contains("://")
                    && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"@?#".contains(&byte))
            };
            if !url::Url::parse(text).is_ok_and(is_plain) {
                return Err("public_url must be an ASCII http:// or https:// URL with no user, \
                            query or fragment"
                    .into());
            }
        }
        if self.store.is_some() && (self.archive.is_some() || self.read_only) {
            return Err(
                "`archive` and `read_only` are for the embedded store, and not for PostgreSQL"
                    .into(),
            );
        }
        let absolute = |path: &Path| std::path::absolute(path).ok();
        let folder = self.archive.as_deref().filter(|place| !place.contains("://"));
        if let Some((archive, data)) =
            folder.and_then(|place| absolute(place.as_ref()).zip(absolute(&self.data)))
            && archive.starts_with(data)
        {
            // Each backup would copy it, and it would be lost with the data folder.
            return Err("the archive is inside the data folder; choose another place".into());
        }
        self.storage.check()?;
        self.limits.check()
    }
}

/// Leaves out the settings that may hold a secret.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("data", &self.data)
            .field("listen", &self.listen)
            .field("origin", &self.origin)
            .field("private", &self.private)
            .field("public", &self.public)
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}
