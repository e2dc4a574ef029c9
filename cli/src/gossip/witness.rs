//! `tallylog witness`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;
use tallylog_witness::{Config, KeySource, Witness};
use tokio::net::TcpListener;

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
    /// The name of a new peer, such as witness.example.com/w1. It never changes
    #[arg(long, env = "TALLYLOG_WITNESS_NAME")]
    name: Option<String>,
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

pub async fn run(args: Args, out: Output) -> Result<Exit> {
    let config = args.config()?;
    args.logging.start(out);
    let stop = stop_signal()?;
    let listener = TcpListener::bind(&args.listen).await;
    let listener = listener.with_context(|| format!("cannot listen on {}", args.listen))?;
    let witness = Witness::open(config)?;
    let (url, key) = (format!("http://{}", listener.local_addr()?), witness.key().to_string());
    out.result(&json!({ "url": url, "key": key }), || {
        say!("Listening on {url}");
        say!("Verifier key: {key}");
        say!("A log asks this peer to cosign with: tallylog serve --witness '{url}={key}'");
    });
    witness.serve(listener, stop).await;
    Ok(Exit::Done)
}

impl Args {
    fn config(&self) -> Result<Config> {
        let access = AccessArgs { token: None, tls_roots: self.tls_roots.clone() };
        let mut config = Config::new(&self.data);
        config.name.clone_from(&self.name);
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
