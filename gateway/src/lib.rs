//! A proxy that records the model calls that pass through it, and probes that test one.
//!
//! A [`Gateway`] stands between a service and its model server. Each model call becomes an ATTEMPT
//! before it goes on, and then exactly one DENY, GENERATE or ERROR. [`Rules`] add the operator's own
//! signs of a refusal.

mod answer;
mod api;
mod encoding;
mod error;
mod json;
mod opening;
mod proxy;
mod request;
mod rules;

pub use error::Error;
pub use proxy::{Config, Gateway, Limits};
pub use rules::Rules;
