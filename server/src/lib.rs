//! The Tallylog server: SCRAPI routes, admission by policy and the sequencer.
//!
//! A statement flows one way: route, admission, sequencer, store, signed head, receipt.
//!
//! Start a [`Server`] from a [`Config`]. [`DataDir`] names the files that it makes, and [`Keyring`]
//! holds its private keys.
//!
//! ```
//! use tallylog_client::{Client, Endpoint};
//! use tallylog_server::{Config, Server};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let folder = tempfile::tempdir()?;
//! let mut config = Config::default();
//! (config.data, config.listen) = (folder.path().into(), "127.0.0.1:0".into());
//! let server = Server::start(config).await?;
//!
//! let client = Client::new(Endpoint::new(&server.url())?, server.trust());
//! // It serves until the future that it is given is ready. Entry 0 is the policy.
//! server.run(async { assert_eq!(client.head().await.unwrap().claims().size, 1) }).await;
//! # Ok(()) }
//! ```

pub mod anchoring;
mod attempts;
pub mod c2sp;
mod config;
mod dashboard;
mod data;
mod error;
mod file;
mod follower;
mod forgetting;
mod http;
mod issuers;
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
mod storage;
mod transport;

pub use config::Config;
pub use dashboard::VERIFIER_PAGE;
pub use data::DataDir;
pub use error::Error;
pub use file::write_file;
pub use forgetting::{ExpiryDraft, apply_notices};
pub use keyring::Keyring;
pub use limits::Limits;
pub use server::Server;
pub use storage::Storage;
pub use transport::{LimitedListener, Network, Tls};
