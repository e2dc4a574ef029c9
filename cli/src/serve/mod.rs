//! `tallylog serve`.

mod greeting;
mod logging;
mod settings;

use anyhow::Result;
use tallylog_server::Server;

use crate::exit::Exit;
use crate::output::Output;

pub use logging::Logging;

/// Once this is caught, a limit on file size fails the write, which the log reports, and does not
/// kill the server.
#[cfg(unix)]
const SIGXFSZ: tokio::signal::unix::SignalKind = tokio::signal::unix::SignalKind::from_raw(25);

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
    #[cfg(unix)]
    let _ignored = tokio::signal::unix::signal(SIGXFSZ)?;
    // Until here a signal simply ends the process, which the store survives like any crash.
    let server = Server::start(config.clone()).await?;
    let stop = stop_signal()?;
    greeting::show(&server, &config, out)?;
    tracing::info!(url = server.url(), size = server.size(), private = config.private, "serving");
    server.run(stop).await;
    tracing::info!("stopped");
    Ok(Exit::Done)
}

/// Ends at the first SIGTERM or SIGINT after this call.
#[cfg(unix)]
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(windows)]
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}
