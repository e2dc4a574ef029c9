//! A gossip peer and C2SP witness that catches a log showing two histories.
//!
//! For each log a [`Witness`] keeps one checkpoint, the last that it cosigned, and moves it only
//! along a consistency proof. Every other signed head that it meets, from the log, a peer or
//! anyone else, is compared with that checkpoint. A head of another history makes a fork proof.
//!
//! Describe the logs and peers in a [`Config`], open it, and serve:
//!
//! ```
//! use tallylog_witness::{Config, KeySource, Witness};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let folder = tempfile::tempdir()?;
//! let log_keys = KeySource::file(folder.path().join("trust.json"));
//! let witness = Witness::open(Config::new(folder.path().join("witness")).log(log_keys))?;
//! println!("give the log this key: {}", witness.key());
//!
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! let stop = tokio::time::sleep(std::time::Duration::from_millis(10));
//! witness.serve(listener, stop).await;
//! # Ok(()) }
//! ```

mod alert;
mod config;
mod connections;
mod error;
mod folder;
mod gossip;
mod history;
mod metrics;
mod routes;
mod shared;
mod watched;
mod witness;

pub use config::{Config, KeySource};
pub use error::Error;
pub use witness::Witness;
