//! The server's settings: flags, then variables, then the TOML file, then the defaults.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::builder::BoolishValueParser;
use tallylog_server::Config;
use tallylog_server::{Network, Tls};

use crate::connect::DataArgs;
use crate::settings_file::{self, given_or};
use crate::{duration, files};

#[derive(clap::Args)]
pub struct Settings {
    #[command(flatten)]
    data: DataArgs,
    /// The address to listen on; port 0 takes a free one [default: 127.0.0.1:6962]
    #[arg(long, env = "TALLYLOG_LISTEN", value_name = "ADDR")]
    listen: Option<String>,
    /// The name of a new log, such as log.example.com/refusals. It never changes
    #[arg(long, env = "TALLYLOG_ORIGIN", value_name = "NAME")]
    origin: Option<String>,
    /// Keep the log in PostgreSQL
    #[arg(long, env = "TALLYLOG_STORE", value_name = "postgres://…", hide_env_values = true)]
    store: Option<String>,
    /// Move sealed segments to this folder or bucket. The log remembers it
    #[arg(long, env = "TALLYLOG_ARCHIVE", value_name = "DIR|s3://…", hide_env_values = true)]
    archive: Option<String>,
    /// Sign nothing, and serve what is sound of a damaged store
    #[arg(long, env = "TALLYLOG_READ_ONLY", value_parser = BoolishValueParser::new())]
    read_only: bool,
    /// Show statements only to holders of an auditor's token. The log stays so
    #[arg(long, env = "TALLYLOG_PRIVATE", value_parser = BoolishValueParser::new())]
    private: bool,
    /// Show a private log's statements to anyone again
    #[arg(long, env = "TALLYLOG_PUBLIC", value_parser = BoolishValueParser::new())]
    public: bool,
    /// Announce this retention period, such as 400d, and expire older entries [default: keep all]
    #[arg(long, env = "TALLYLOG_RETAIN", value_name = "PERIOD", value_parser = retention)]
    retain: Option<u64>,
    /// A TOML file of settings, limits among them. Flags and variables go before it
    #[arg(long, env = "TALLYLOG_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, env = "TALLYLOG_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM private key of that certificate
    #[arg(long, env = "TALLYLOG_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The URL under which clients reach the log, for `Location` headers
    #[arg(long, env = "TALLYLOG_PUBLIC_URL", value_name = "URL", hide_env_values = true)]
    public_url: Option<String>,
    /// Believe the forwarding headers from this address or range
    #[arg(long, env = "TALLYLOG_TRUSTED_PROXY", value_name = "ADDR[/BITS]", value_delimiter = ',')]
    trusted_proxy: Vec<Network>,
    /// A new log's receipt key, as a pkcs11: URI or a PEM file [default: make one]
    #[arg(long, env = "TALLYLOG_RECEIPT_KEY", value_name = "URI|FILE", hide_env_values = true)]
    receipt_key: Option<String>,
    /// Have this RFC 3161 authority stamp the newest head; may be repeated
    #[arg(long, env = "TALLYLOG_TSA", value_name = "URL", hide_env_values = true)]
    tsa: Vec<String>,
    /// The time between stamps, while the log grows [default: 10m]
    #[arg(long, env = "TALLYLOG_TSA_INTERVAL", value_name = "DURATION", value_parser = duration::parse)]
    tsa_interval: Option<Duration>,
    /// Have a witness cosign the checkpoints. In place of VKEY, a file that holds it now or later
    #[arg(long, env = "TALLYLOG_WITNESS", value_name = "URL=VKEY")]
    #[arg(value_delimiter = ',', hide_env_values = true)]
    witness: Vec<String>,
}

impl Settings {
    pub fn resolve(self) -> Result<Config> {
        let mut config = match &self.config {
            Some(path) => files::parse(path, |file| parse(file, path.parent().unwrap_or(path)))?,
            None => Config::default(),
        };
        config.data = self.data.data.unwrap_or(config.data);
        config.listen = self.listen.unwrap_or(config.listen);
        config.origin = self.origin.or(config.origin);
        config.store = self.store.or(config.store);
        config.archive = self.archive.or(config.archive);
        config.read_only |= self.read_only;
        config.private |= self.private;
        config.public |= self.public;
        config.retain_seconds = self.retain.or(config.retain_seconds);
        config.tls =
            self.tls_cert.zip(self.tls_key).map(|(chain, key)| Tls::new(chain, key)).or(config.tls);
        config.public_url = self.public_url.or(config.public_url);
        config.receipt_key = self.receipt_key.or(config.receipt_key);
        let interval = &mut config.anchoring.interval_seconds;
        *interval = self.tsa_interval.map_or(*interval, |given| given.as_secs());
        config.anchoring.tsa = given_or(self.tsa, config.anchoring.tsa);
        config.trusted_proxies = given_or(self.trusted_proxy, config.trusted_proxies);
        config.witnessing.witnesses = given_or(self.witness, config.witnessing.witnesses);
        Ok(config)
    }
}

/// What expires is gone for good, so `400` is not read as seconds, nor `6m` as minutes.
fn retention(text: &str) -> Result<u64, &'static str> {
    let unit = text.trim().trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ');
    let period = duration::parse(text).ok().filter(|_| !matches!(unit, "" | "m" | "M"));
    period.map(|period| period.as_secs() + u64::from(period.subsec_nanos() > 0)).ok_or(
        "write it with a unit that cannot be mistaken: 400d, 12h, 30min or 5s. Give months and \
         years in days",
    )
}

/// Paths in the file start from its `folder`, so that it means the same from anywhere.
fn parse(file: &[u8], folder: &Path) -> Result<Config> {
    let given: toml::Table = settings_file::parse(file)?;
    let mut config: Config = settings_file::parse(file)?;
    let data = Some(&mut config.data).filter(|_| given.contains_key("data"));
    let tls = config.tls.iter_mut().flat_map(|tls| [&mut tls.certificate, &mut tls.key]);
    for path in tls.chain(data) {
        *path = folder.join(&path);
    }
    if let Some(key) = config.receipt_key.as_mut().filter(|key| !key.starts_with("pkcs11:")) {
        *key = folder.join(&key).display().to_string();
    }
    if let Some(archive) =
        config.archive.as_mut().filter(|place| !place.is_empty() && !place.contains("://"))
    {
        *archive = folder.join(&archive).display().to_string();
    }
    config.witnessing.locate_files(folder);
    Ok(config)
}
