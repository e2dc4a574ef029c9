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

pub mod anchoring;
mod attempts;
pub mod c2sp;
mod config;
mod dashboard;
mod data;
mod error;
mod follower;
mod http;
mod keyring;
mod limits;
mod log;
mod metrics;
mod openapi;
mod page;
mod problem;
mod rate;
mod router;
mod routes;
mod server;
mod transport;

pub use config::Config;
pub use data::DataDir;
pub use error::Error;
pub use keyring::{Keyring, write_file};
pub use limits::Limits;
pub use server::Server;
pub use transport::{Network, Tls};
