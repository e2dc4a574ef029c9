//! Register with a SCITT log, verify its receipts and audit it.
//!
//! | To | Use |
//! |---|---|
//! | get the verdict of `tallylog verify` on any file | [`verify::verify`] |
//! | register statements | [`Client::register`] |
//! | check that every attempt has one outcome | [`Client::audit`], or [`audit::Monitor`] to keep checking |
//! | save evidence for others | [`Client::record`], [`Client::pack`] |
//!
//! A [`Client`] verifies every receipt and head against the keys that you pinned before it returns
//! them. To record a service's requests durably, use the crate `tallylog-recorder`.
//!
//! ```no_run
//! use tallylog_client::evidence::refusal::{ContentHash, Event, InputType};
//! use tallylog_client::scrapi::{SigningKey, Trust};
//! use tallylog_client::{Client, Endpoint};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let trust = Trust::parse(&std::fs::read("trust.json")?)?;
//! let key = SigningKey::from_pem(&std::fs::read("issuer.pem")?)?;
//! let log = Client::new(Endpoint::new("http://127.0.0.1:6962")?, trust);
//!
//! let prompt = ContentHash::sha256(b"a prompt");
//! let attempt = Event::attempt("urn:acme:chat", &prompt, InputType::Text).build()?;
//! log.register(&attempt.sign(&key)?).await?;
//! let refusal = attempt.deny().claim("risk-category", "OTHER").build()?;
//! let entry = log.register(&refusal.sign(&key)?).await?;
//! std::fs::write("refusal.cose", entry.statement.to_bytes())?;
//! # Ok(())
//! # }
//! ```

pub mod audit;
pub mod c2sp;
mod client;
mod endpoint;
mod error;
pub mod file;
mod read;
mod register;
pub mod time_anchor;
pub mod verify;

pub use client::{Client, Entry};
pub use endpoint::{Endpoint, Response};
pub use error::Error;
pub use tallylog_evidence as evidence;
pub use tallylog_scrapi as scrapi;
pub use verify::{StatementKeys, verify_head, verify_statement};
