//! Checking, copying and moving a store.

mod check;
mod copy;

use std::path::{Path, PathBuf};

use anyhow::Result;
use tallylog_store::Location;

use crate::connect::{DataArgs, TrustArgs};
use crate::exit::Exit;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Recompute a store from its statements, and name the first damaged entry
    Check {
        #[command(flatten)]
        trust: TrustArgs,
        #[command(flatten)]
        store: StoreArgs,
    },
    /// Copy a log, which may be running, with its keys
    Backup {
        #[command(flatten)]
        data: DataArgs,
        #[command(flatten)]
        store: StoreArgs,
        /// A new folder for the copy
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// Mend a data folder from a backup, unless that could fork the log
    Restore {
        /// The folder that `backup` made
        backup: PathBuf,
        #[command(flatten)]
        data: DataArgs,
        /// The last head that the log ever signed. Needed only if nothing is left of its store
        #[arg(long, value_name = "FILE")]
        last_head: Option<PathBuf>,
    },
    /// Move a log from its data folder to PostgreSQL, or back
    Migrate {
        #[command(flatten)]
        data: DataArgs,
        #[command(flatten)]
        direction: Direction,
    },
}

#[derive(clap::Args)]
pub struct StoreArgs {
    /// The log's database, if it is kept in PostgreSQL
    #[arg(long, env = "TALLYLOG_STORE", value_name = "postgres://…", hide_env_values = true)]
    store: Option<String>,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Direction {
    /// Move the log from the data folder into this database
    #[arg(long, value_name = "postgres://…")]
    to: Option<String>,
    /// Move the log from this database into the data folder
    #[arg(long, value_name = "postgres://…")]
    from: Option<String>,
}

pub async fn run(command: Command, out: Output) -> Result<Exit> {
    tokio::task::block_in_place(|| match command {
        Command::Check { trust, store } => {
            let folder = trust.data.dir().store();
            let pinned = trust.required()?;
            Ok(out.verdict(&check::verdict(location(&store.store, &folder), &pinned)?))
        }
        Command::Backup { data, store, out: to } => {
            copy::backup(&data.dir(), &store.store, &to, out)
        }
        Command::Restore { backup, data, last_head } => {
            copy::restore(&backup, &data.dir(), last_head.as_deref(), out)
        }
        Command::Migrate { data, direction } => copy::migrate(&data.dir(), &direction, out),
    })
}

/// The database if one is named, and otherwise the folder.
fn location<'a>(url: &'a Option<String>, folder: &'a Path) -> Location<'a> {
    url.as_deref().map_or(Location::Local(folder), Location::Postgres)
}
