//! The durable append-only log behind Tallylog, on sled or PostgreSQL.

mod contract;
mod error;

pub use contract::{Entry, Head, NewEntry, Store, Tip};
pub use error::Error;
