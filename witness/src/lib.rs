//! A gossip peer and C2SP witness that catches a log showing two histories.
//!
//! For each log a [`Witness`] keeps one checkpoint, the last that it cosigned, and moves it only
//! along a consistency proof. Every other signed head that it meets, from the log, a peer or
//! anyone else, is compared with that checkpoint. A head of another history makes a fork proof.
//!
//! ```no_run
//! use tallylog_client::Endpoint;
//! use tallylog_witness::{Config, KeySource, Witness};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let config = Config::new("witness-data")
//!     .follow(Endpoint::new("http://127.0.0.1:6962")?, KeySource::new("trust.json"));
//! let witness = Witness::open(config)?;
//! println!("{}", witness.key());
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:6963").await?;
//! witness.serve(listener, std::future::pending()).await;
//! # Ok(())
//! # }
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
mod watched;
mod witness;

pub use config::{Config, KeySource};
pub use error::Error;
pub use witness::Witness;
