//! `tallylog serve`.

mod greeting;
mod settings;

use anyhow::Result;
use tallylog_server::Server;
use tokio::signal::unix::{SignalKind, signal};

use crate::exit::Exit;
use crate::logging::Logging;
use crate::output::Output;
use crate::signal::stop_signal;

/// Once this is caught, a limit on file size fails the write, which the log reports, and does not
/// kill the server.
const SIGXFSZ: SignalKind = SignalKind::from_raw(25);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: settings::Settings,
    #[command(flatten)]
    logging: Logging,
}

pub async fn run(args: Args, out: Output) -> Result<Exit> {
    args.logging.start(out);
    let config = args.settings.resolve()?;
    let _ignored = signal(SIGXFSZ)?;
    // Until here a signal simply ends the process, which the store survives like any crash.
    let server = Server::start(config.clone()).await?;
    let stop = stop_signal()?;
    greeting::show(&server, &config, out)?;
    tracing::info!(
        url = server.url(),
        size = server.size(),
        private = server.is_private(),
        "serving"
    );
    server.run(stop).await;
    tracing::info!("stopped");
    Ok(Exit::Done)
}
