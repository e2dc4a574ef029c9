//! `tallylog serve`.

use std::path::PathBuf;

use anyhow::Result;
use tallylog_server::{Config, Server};
use tokio::signal::unix::{SignalKind, signal};

use crate::exit::Exit;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Args {
    /// The data folder [default: tallylog-data]
    #[arg(long, env = "TALLYLOG_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// The address to listen on [default: 127.0.0.1:6962]
    #[arg(long, env = "TALLYLOG_LISTEN", value_name = "ADDR")]
    listen: Option<String>,
    /// The name of a new log, such as log.example.com/refusals. It never changes
    #[arg(long, env = "TALLYLOG_ORIGIN", value_name = "NAME")]
    origin: Option<String>,
    /// Keep the log in PostgreSQL
    #[arg(long, env = "TALLYLOG_STORE", value_name = "postgres://…", hide_env_values = true)]
    store: Option<String>,
    /// Show statements only to holders of an auditor's token
    #[arg(long, env = "TALLYLOG_PRIVATE")]
    private: bool,
    /// A TOML file of settings. Flags and variables go before it
    #[arg(long, env = "TALLYLOG_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

pub async fn run(args: Args, _out: Output) -> Result<Exit> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let mut config: Config = match &args.config {
        Some(path) => toml::from_str(&crate::files::read_text(path)?)?,
        None => Config::default(),
    };
    config.data = args.data.unwrap_or(config.data);
    config.listen = args.listen.unwrap_or(config.listen);
    config.origin = args.origin.or(config.origin);
    config.store = args.store.or(config.store);
    config.private |= args.private;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let server = Server::start(config).await?;
    say!("Listening on {}", server.url());
    let stop = async move {
        tokio::select! {
         _ = terminate.recv() => {}
         _ = interrupt.recv() => {}
        }
    };
    server.run(stop).await;
    Ok(Exit::Done)
}
