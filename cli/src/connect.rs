//! The flags that say which log to talk to and whom to trust. Their defaults fit a local `serve`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use tallylog_client::{Client, Endpoint};
use tallylog_scrapi::Trust;
use tallylog_server::{Config, DataDir};
use url::Host;

use crate::files;

pub const DEFAULT_URL: &str = "http://127.0.0.1:6962";

#[derive(Clone, clap::Args)]
pub struct DataArgs {
    /// The log's data folder [default: tallylog-data]
    #[arg(long, env = "TALLYLOG_DATA", value_name = "DIR")]
    pub data: Option<PathBuf>,
}

#[derive(Clone, clap::Args)]
pub struct TrustArgs {
    /// The log's trust file, with the keys to believe [default: trust.json in the data folder]
    #[arg(long, env = "TALLYLOG_TRUST", value_name = "FILE")]
    pub trust: Option<PathBuf>,
    #[command(flatten)]
    pub data: DataArgs,
}

#[derive(Clone, clap::Args)]
pub struct AccessArgs {
    /// A bearer token: an issuer's to register bare payloads, an auditor's to read a private log
    #[arg(long, env = "TALLYLOG_TOKEN", hide_env_values = true)]
    pub token: Option<String>,
    /// Trust only these PEM certificates for TLS
    #[arg(long, env = "TALLYLOG_TLS_ROOTS", value_name = "FILE")]
    pub tls_roots: Option<PathBuf>,
}

#[derive(Clone, clap::Args)]
pub struct LogArgs {
    /// The log's address
    #[arg(long, env = "TALLYLOG_URL", hide_env_values = true, default_value = DEFAULT_URL)]
    pub url: String,
    #[command(flatten)]
    pub trust: TrustArgs,
    #[command(flatten)]
    pub access: AccessArgs,
}

impl DataArgs {
    pub fn dir(&self) -> DataDir {
        DataDir::new(self.data.clone().unwrap_or_else(|| Config::default().data))
    }

    /// Whether the folder's tokens may go to `url`. A folder that merely lies in the working
    /// directory gives nothing to another machine.
    pub fn is_for(&self, url: &str) -> bool {
        let is_local = |url: url::Url| match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        };
        self.data.is_some() || url.parse().is_ok_and(is_local)
    }
}

impl TrustArgs {
    /// The trust file that was named, or else the data folder's if there is one.
    pub fn path(&self) -> Option<PathBuf> {
        self.trust
            .clone()
            .or_else(|| Some(self.data.dir().trust_file()).filter(|path| path.exists()))
    }

    pub fn optional(&self) -> Result<Option<Trust>> {
        self.path().map(|path| files::parse(&path, Trust::parse)).transpose()
    }

    pub fn required(&self) -> Result<Trust> {
        self.optional()?.with_context(|| {
            format!(
                "no trust file: {} does not exist. Give --trust FILE, with the file from the log's \
                 operator or from `tallylog trust fetch`",
                self.data.dir().trust_file().display()
            )
        })
    }
}

impl AccessArgs {
    /// The service at `url`, with the token if one was given.
    pub fn endpoint(&self, url: &str) -> Result<Endpoint> {
        let mut endpoint = Endpoint::new(url)?;
        if let Some(path) = &self.tls_roots {
            endpoint = files::parse(path, |pem| endpoint.with_tls_roots(pem))?;
        }
        Ok(match &self.token {
            Some(token) => endpoint.with_token(token)?,
            None => endpoint,
        })
    }
}

impl LogArgs {
    /// A client for reading. Without `--token`, it has the data folder's auditor token.
    pub fn client(&self) -> Result<Client> {
        let mut endpoint = self.access.endpoint(&self.url)?;
        let data = &self.trust.data;
        if self.access.token.is_none()
            && data.is_for(&self.url)
            && let Ok(token) = files::read_text(&data.dir().auditor_token())
        {
            endpoint = endpoint.with_token(&token)?;
        }
        Ok(Client::new(endpoint, self.trust.required()?))
    }
}
