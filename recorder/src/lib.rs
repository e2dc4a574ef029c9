//! Records each request of an AI service as an ATTEMPT and exactly one outcome.
//!
//! Events are signed, synced to an outbox on the local disk, and sent to the log in the background.
//! An [`Attempt`] is settled once: settling consumes it, and dropping it records ERROR.
//!
//! ```
//! use std::time::Duration;
//!
//! use tallylog_client::scrapi::{SigningKey, Trust};
//! use tallylog_client::{Client, Endpoint};
//! use tallylog_recorder::{Config, Outcome, Recorder, Request};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let mut settings = tallylog_server::Config::default();
//! # (settings.data, settings.listen) = (folder.path().join("log"), "127.0.0.1:0".into());
//! # let data = tallylog_server::DataDir::new(&settings.data);
//! # let server = tallylog_server::Server::start(settings).await?;
//! # let (url, outbox) = (server.url(), folder.path().join("outbox"));
//! # let (trust_file, key_file) = (data.trust_file(), data.trial_key());
//! # tokio::spawn(server.run(std::future::pending()));
//! let log = Client::new(Endpoint::new(&url)?, Trust::parse(&std::fs::read(trust_file)?)?);
//! let key = SigningKey::from_pem(&std::fs::read(key_file)?)?;
//! let recorder = Recorder::open(Config::new("urn:tallylog:trial", key, outbox, log.clone()))?;
//!
//! let request = Request::new(&recorder.hasher().hash(b"a prompt")).model_id("m1");
//! let attempt = recorder.attempt(request).await?;
//! attempt.settle(Outcome::deny().risk_category("OTHER"));
//!
//! // Both events now have verified receipts. Entry 0 is the log's policy.
//! assert!(recorder.close(Duration::from_secs(60)).await);
//! assert_eq!(log.head().await?.claims().size, 3);
//! # Ok(()) }
//! ```

mod actor_keys;
mod attempt;
mod claims;
mod config;
mod delivery;
mod error;
mod events;
mod hash;
mod outbox;
mod recorder;

pub use attempt::Attempt;
pub use claims::{Outcome, Request};
pub use config::{Config, OnReceipt};
pub use delivery::LogStatus;
pub use error::Error;
pub use hash::{Hasher, Hashing};
pub use recorder::{Recorder, Status};
