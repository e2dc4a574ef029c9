//! Checking, copying and moving a store.

mod check;
mod copy;
mod repair;
mod saved;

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
        /// An earlier backup on the same disk. Segments that have not changed are shared with it
        #[arg(long, value_name = "DIR")]
        since: Option<PathBuf>,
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
        /// Take what the backup lacks from this archive, too
        #[arg(long, value_name = "DIR|s3://…")]
        archive: Option<String>,
    },
    /// Mend damage in a data folder with any bytes that fit the signed tree
    Repair {
        #[command(flatten)]
        data: DataArgs,
        /// Saved statements, a pack, an outbox, a backup or an archive. One flipped bit needs none
        #[arg(long, value_name = "SOURCE", num_args = 1..)]
        from: Vec<String>,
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
        Command::Backup { data, store, out: to, since } => {
            copy::backup(&data.dir(), &store.store, since.as_deref(), &to, out)
        }
        Command::Restore { backup, data, last_head, archive } => {
            copy::restore(&backup, archive, &data.dir(), last_head.as_deref(), out)
        }
        Command::Repair { data, from } => repair::run(&data.dir(), &from, out),
        Command::Migrate { data, direction } => copy::migrate(&data.dir(), &direction, out),
    })
}

/// The database if one is named, and otherwise the folder.
fn location<'a>(url: &'a Option<String>, folder: &'a Path) -> Location<'a> {
    url.as_deref().map_or(Location::Local(folder), Location::Postgres)
}
