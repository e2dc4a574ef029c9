//! The Tallylog server: SCRAPI routes, admission by policy and the sequencer.
//!
//! A statement flows one way: route, admission, sequencer, store, signed head, receipt.
//!
//! ```no_run
//! use tallylog_server::{Config, Server};
//!
//! # async fn example() -> Result<(), tallylog_server::Error> {
//! let server = Server::start(Config::default()).await?;
//! println!("{}", server.url());
//! server.run(std::future::pending()).await;
//! # Ok(())
//! # }
//! ```

mod admission;
pub mod anchoring;
pub mod c2sp;
mod config;
mod dashboard;
mod data;
mod error;
mod keyring;
mod log;
mod metrics;
mod openapi;
mod problem;
mod routes;
mod server;
mod transport;

pub use config::{Config, Limits, Network, Tls};
pub use data::DataDir;
pub use error::Error;
pub use keyring::{Keyring, write_file};
pub use server::Server;
