//! Records each request of an AI service as an ATTEMPT and exactly one outcome.
//!
//! Events are signed, synced to an outbox on the local disk, and sent to the log in the background.
//! An [`Attempt`] is settled once: settling consumes it, and dropping it records ERROR.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use tallylog_client::scrapi::{SigningKey, Trust};
//! use tallylog_client::{Client, Endpoint};
//! use tallylog_recorder::{Config, Outcome, Recorder, Request};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let trust = Trust::parse(&std::fs::read("trust.json")?)?;
//! let key = SigningKey::from_pem(&std::fs::read("issuer.pem")?)?;
//! let log = Client::new(Endpoint::new("http://127.0.0.1:6962")?, trust);
//! let recorder = Recorder::open(Config::new("urn:acme:chat", key, "outbox", log))?;
//!
//! let request = Request::new(&recorder.hasher().hash(b"a prompt")).model_id("m1");
//! let attempt = recorder.attempt(request).await?;
//! attempt.settle(Outcome::deny().risk_category("OTHER"));
//!
//! recorder.close(Duration::from_secs(5)).await;
//! # Ok(())
//! # }
//! ```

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
