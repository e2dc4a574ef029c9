//! The gateway's settings: flags, then variables, then the TOML file, then the defaults.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use serde::Deserialize;
use tallylog_gateway::{Config, Limits, Rules};
use tallylog_server::Tls;

use crate::settings_file::{self, given_or};
use crate::{duration, files};

/// A flag and its line in the file have one name.
#[derive(Default, clap::Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The model server, such as https://api.openai.com or http://127.0.0.1:11434
    #[arg(long, env = "TALLYLOG_UPSTREAM", value_name = "URL", hide_env_values = true)]
    upstream: Option<String>,
    /// The address to listen on; port 0 takes a free one [default: 127.0.0.1:6960]
    #[arg(long, env = "TALLYLOG_GATEWAY_LISTEN", value_name = "ADDR")]
    listen: Option<String>,
    /// The log's address. Give several to record with each [default: http://127.0.0.1:6962]
    #[arg(long, env = "TALLYLOG_URL", value_name = "LOG", hide_env_values = true)]
    #[serde(deserialize_with = "one_or_more")]
    pub url: Vec<String>,
    /// The log's trust file; one for each --url [default: trust.json in the data folder]
    #[arg(long, env = "TALLYLOG_TRUST", value_name = "FILE")]
    #[serde(deserialize_with = "one_or_more")]
    pub trust: Vec<PathBuf>,
    /// The name under which the log knows the key [default: the trial issuer]
    #[arg(long, env = "TALLYLOG_ISSUER", value_name = "URI")]
    pub issuer: Option<String>,
    /// The issuer's PEM private key [default: the data folder's trial key]
    #[arg(long, env = "TALLYLOG_KEY", value_name = "FILE")]
    pub key: Option<PathBuf>,
    /// Where events wait for the log, on a disk that outlasts the process [default: tallylog-outbox]
    #[arg(long, env = "TALLYLOG_OUTBOX", value_name = "DIR")]
    pub outbox: Option<PathBuf>,
    /// Key the hashes with the secret in this file, so that nobody can guess prompts from the log
    #[arg(long, env = "TALLYLOG_PROMPT_SECRET", value_name = "FILE")]
    pub prompt_secret: Option<PathBuf>,
    /// Hash each actor with a key of its own, kept in this folder. Deleting a key unlinks its actor
    #[arg(long, env = "TALLYLOG_ACTOR_KEYS", value_name = "DIR")]
    pub actor_keys: Option<PathBuf>,
    /// A TOML file with your own signs of a refusal
    #[arg(long, env = "TALLYLOG_RULES", value_name = "FILE")]
    rules: Option<PathBuf>,
    /// The safety policy in force [default: the digest of --rules]
    #[arg(long, env = "TALLYLOG_POLICY_ID", value_name = "ID")]
    policy_id: Option<String>,
    /// Send a request on only once its ATTEMPT has a receipt from every log
    #[arg(long, env = "TALLYLOG_STRICT", value_parser = BoolishValueParser::new())]
    pub strict: bool,
    /// Let this path pass with no record, such as /v1/batches or '/v1/audio/*'; may be repeated
    #[arg(long, env = "TALLYLOG_UNRECORDED", value_name = "PATH", value_delimiter = ',')]
    #[serde(deserialize_with = "one_or_more")]
    unrecorded: Vec<String>,
    /// How long the upstream may be silent, before its answer or within it [default: 10m]
    #[arg(long, env = "TALLYLOG_UPSTREAM_TIMEOUT", value_name = "DURATION", value_parser = duration::parse)]
    #[serde(skip)]
    upstream_timeout: Option<Duration>,
    /// Trust only these PEM certificates for TLS to the upstream
    #[arg(long, env = "TALLYLOG_UPSTREAM_ROOTS", value_name = "FILE")]
    upstream_roots: Option<PathBuf>,
    /// Trust only these PEM certificates for TLS to the logs
    #[arg(long, env = "TALLYLOG_TLS_ROOTS", value_name = "FILE")]
    pub tls_roots: Option<PathBuf>,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, env = "TALLYLOG_GATEWAY_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The PEM private key of that certificate
    #[arg(long, env = "TALLYLOG_GATEWAY_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// A local log's data folder, for the defaults above [default: tallylog-data]
    #[arg(long, env = "TALLYLOG_DATA", value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// A TOML file of these settings, and of limits. Flags and variables go before it
    #[arg(long, env = "TALLYLOG_GATEWAY_CONFIG", value_name = "FILE")]
    #[serde(skip)]
    config: Option<PathBuf>,
    #[arg(skip)]
    limits: Limits,
}

impl Settings {
    /// These, and the file's where these say nothing.
    pub fn with_file(self) -> Result<Self> {
        let Some(path) = &self.config else { return Ok(self) };
        let mut file: Self = files::parse(path, settings_file::parse)?;
        file.locate_files(path.parent().unwrap_or(path));
        Ok(Self {
            upstream: self.upstream.or(file.upstream),
            listen: self.listen.or(file.listen),
            url: given_or(self.url, file.url),
            trust: given_or(self.trust, file.trust),
            issuer: self.issuer.or(file.issuer),
            key: self.key.or(file.key),
            outbox: self.outbox.or(file.outbox),
            prompt_secret: self.prompt_secret.or(file.prompt_secret),
            actor_keys: self.actor_keys.or(file.actor_keys),
            rules: self.rules.or(file.rules),
            policy_id: self.policy_id.or(file.policy_id),
            strict: self.strict || file.strict,
            unrecorded: given_or(self.unrecorded, file.unrecorded),
            upstream_timeout: self.upstream_timeout,
            upstream_roots: self.upstream_roots.or(file.upstream_roots),
            tls_roots: self.tls_roots.or(file.tls_roots),
            tls_cert: self.tls_cert.or(file.tls_cert),
            tls_key: self.tls_key.or(file.tls_key),
            data: self.data.or(file.data),
            config: self.config,
            limits: file.limits,
        })
    }

    pub fn proxy(&self) -> Result<Config> {
        let upstream = self.upstream.as_ref().context(
            "give --upstream the model server's URL, such as https://api.openai.com or \
             http://127.0.0.1:11434",
        )?;
        let mut config = Config::new(upstream);
        config.listen = self.listen.clone().unwrap_or(config.listen);
        config.policy_id.clone_from(&self.policy_id);
        config.unrecorded.clone_from(&self.unrecorded);
        config.limits = self.limits.clone();
        if let Some(timeout) = self.upstream_timeout {
            config.limits.upstream_timeout_seconds = timeout.as_secs_f64().ceil() as u64;
        }
        if let Some(path) = &self.rules {
            config.rules = files::parse(path, Rules::parse)?;
        }
        if let Some(path) = &self.upstream_roots {
            config.upstream_roots = Some(files::read(path, files::SMALL)?);
        }
        ensure!(
            self.tls_cert.is_some() == self.tls_key.is_some(),
            "give both --tls-cert and --tls-key"
        );
        if let Some((chain, key)) = self.tls_cert.clone().zip(self.tls_key.clone()) {
            config.tls = Some(Tls::new(chain, key).server_config()?);
        }
        Ok(config)
    }

    /// Paths in the file start from its `folder`, so that it means the same from anywhere.
    fn locate_files(&mut self, folder: &Path) {
        let single = [
            &mut self.key,
            &mut self.outbox,
            &mut self.prompt_secret,
            &mut self.actor_keys,
            &mut self.rules,
            &mut self.upstream_roots,
            &mut self.tls_roots,
            &mut self.tls_cert,
            &mut self.tls_key,
            &mut self.data,
        ];
        for path in single.into_iter().flatten().chain(&mut self.trust) {
            *path = folder.join(&path);
        }
    }
}

fn one_or_more<'de, D: serde::Deserializer<'de>, T: From<String>>(
    from: D,
) -> Result<Vec<T>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a text in quotation marks, or a list of them")]
    enum Given {
        One(String),
        More(Vec<String>),
    }
    Ok(match Given::deserialize(from)? {
        Given::One(text) => vec![text.into()],
        Given::More(texts) => texts.into_iter().map(T::from).collect(),
    })
}
