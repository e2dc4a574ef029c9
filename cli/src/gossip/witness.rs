//! `tallylog witness`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;
use tallylog_scrapi::Algorithm;
use tallylog_server::{LimitedListener, Limits, Network, Tls};
use tallylog_witness::{Config, KeySource, Witness};

use crate::connect::AccessArgs;
use crate::exit::Exit;
use crate::logging::Logging;
use crate::output::Output;
use crate::signal::stop_signal;

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("logs").args(["follow", "log"]).required(true).multiple(true),
    after_help = "KEYS is a Tallylog trust file, or a C2SP log's verifier key, or a file with that.\n\
                  A file that does not exist yet is waited for.",
)]
pub struct Args {
    /// Follow a log, and cosign for it
    #[arg(long, env = "TALLYLOG_WITNESS_FOLLOW", value_name = "URL=KEYS", value_delimiter = ',')]
    follow: Vec<String>,
    /// Cosign for a log when it asks, without following it
    #[arg(long, env = "TALLYLOG_WITNESS_LOG", value_name = "KEYS", value_delimiter = ',')]
    log: Vec<String>,
    /// Exchange heads and fork proofs with another peer
    #[arg(long, env = "TALLYLOG_WITNESS_PEER", value_name = "URL", value_delimiter = ',')]
    peer: Vec<String>,
    /// The folder for the peer's key and state
    #[arg(
        long,
        env = "TALLYLOG_WITNESS_DATA",
        value_name = "DIR",
        default_value = "tallylog-witness"
    )]
    data: PathBuf,
    /// The address to listen on
    #[arg(
        long,
        env = "TALLYLOG_WITNESS_LISTEN",
        value_name = "ADDR",
        default_value = "127.0.0.1:6963"
    )]
    listen: String,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, env = "TALLYLOG_WITNESS_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM private key of that certificate
    #[arg(long, env = "TALLYLOG_WITNESS_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Believe the forwarding headers from this address or range
    #[arg(
        long,
        env = "TALLYLOG_WITNESS_TRUSTED_PROXY",
        value_name = "ADDR[/BITS]",
        value_delimiter = ','
    )]
    trusted_proxy: Vec<Network>,
    /// Open connections. Each can hold a request of up to 1 MiB
    #[arg(long, value_name = "N", default_value_t = 512)]
    connections: usize,
    /// Open connections from one address that is not a trusted proxy
    #[arg(long, value_name = "N", default_value_t = 128)]
    address_connections: usize,
    /// Requests a second from one address; 0 for no limit
    #[arg(long, value_name = "N", default_value_t = 1000)]
    address_rate: u32,
    /// The time for a request's body and its answer
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = crate::duration::parse)]
    body_timeout: Duration,
    /// The name of a new peer, such as witness.example.com/w1. It never changes
    #[arg(long, env = "TALLYLOG_WITNESS_NAME")]
    name: Option<String>,
    /// What a new peer cosigns with. It never changes [default: ed25519]
    #[arg(long, env = "TALLYLOG_WITNESS_ALGORITHM", ignore_case = true)]
    algorithm: Option<Cosigning>,
    /// Write the peer's verifier key to this file too
    #[arg(long, env = "TALLYLOG_WITNESS_KEY_OUT", value_name = "FILE")]
    key_out: Option<PathBuf>,
    /// Post each alert here as JSON
    #[arg(long, env = "TALLYLOG_WITNESS_WEBHOOK", value_name = "URL", hide_env_values = true)]
    webhook: Option<String>,
    /// The pause between rounds of following and gossip
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = crate::duration::parse)]
    interval: Duration,
    /// How long a followed log may show no new head, or leave one unproven, before an alert
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = crate::duration::parse)]
    patience: Duration,
    /// Trust only these PEM certificates for TLS to logs and peers
    #[arg(long, env = "TALLYLOG_TLS_ROOTS", value_name = "FILE")]
    tls_roots: Option<PathBuf>,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Cosigning {
    Ed25519,
    #[value(name = "ml-dsa-44")]
    MlDsa44,
}

pub async fn run(args: Args, out: Output) -> Result<Exit> {
    let config = args.config()?;
    args.logging.start(out);
    let stop = stop_signal()?;
    let listener = args.listener().await?;
    let witness = Witness::open(config)?;
    let (url, key) = (listener.url(), witness.key().to_string());
    out.result(&json!({ "url": url, "key": key }), || {
        say!("Listening on {url}");
        say!("Verifier key: {key}");
        say!("A log asks this peer to cosign with: tallylog serve --witness '{url}={key}'");
    });
    witness.serve_through(|routes| listener.serve(routes, stop)).await;
    Ok(Exit::Done)
}

impl Args {
    async fn listener(&self) -> Result<LimitedListener> {
        let mut limits = Limits::default();
        limits.connections = self.connections;
        limits.address_connections = self.address_connections;
        limits.address_rate = self.address_rate;
        limits.body_timeout_seconds = self.body_timeout.as_secs();
        let files = self.tls_cert.clone().zip(self.tls_key.clone());
        let tls = files.map(|(chain, key)| Tls::new(chain, key));
        Ok(LimitedListener::bind(&self.listen, tls, self.trusted_proxy.clone(), limits).await?)
    }

    fn config(&self) -> Result<Config> {
        let access = AccessArgs { token: None, tls_roots: self.tls_roots.clone() };
        let mut config = Config::new(&self.data);
        config.name.clone_from(&self.name);
        config.algorithm = self.algorithm.map(|chosen| match chosen {
            Cosigning::Ed25519 => Algorithm::EdDsa,
            Cosigning::MlDsa44 => Algorithm::MlDsa44,
        });
        config.key_out.clone_from(&self.key_out);
        (config.interval, config.patience) = (self.interval, self.patience);
        for named in &self.follow {
            let (url, keys) = named
                .split_once('=')
                .filter(|(_, keys)| !keys.is_empty())
                .context("--follow takes URL=KEYS, such as https://log.example.com=trust.json")?;
            config = config.follow(access.endpoint(url).context("--follow")?, KeySource::new(keys));
        }
        for keys in &self.log {
            config = config.log(KeySource::new(keys));
        }
        for url in &self.peer {
            config = config.peer(access.endpoint(url).context("--peer")?);
        }
        if let Some(url) = &self.webhook {
            config = config.webhook(tallylog_client::Endpoint::new(url).context("--webhook")?);
        }
        Ok(config)
    }
}
