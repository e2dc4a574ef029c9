//! `tallylog serve`.

mod greeting;
mod settings;

use anyhow::Result;
use tallylog_server::Server;

use crate::exit::Exit;
use crate::logging::Logging;
use crate::output::Output;
use crate::signal::{stop_signal, survive_file_size_limit};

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
    survive_file_size_limit()?;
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
