//! Reads a table of requests as refusal events: CSV, TSV, a spreadsheet, or flat JSON Lines.
//!
//! A row becomes an ATTEMPT and its outcome. Only mapped columns get into the events, and prompts,
//! outputs and actors only as hashes. What is ambiguous is a [`Fault`], never a guess.
//!
//! ```
//! use std::io::Write;
//! use std::ops::ControlFlow;
//! use tallylog_tables::{Layout, Mapping, Requests, Table};
//!
//! let mut file = tempfile::tempfile()?;
//! file.write_all(b"When;Prompt;Result\n2026-01-29 14:03 +01:00;hello;refused\n")?;
//! let mut mapping = Mapping::default();
//! for (claim, column) in [("time", "when"), ("prompt", "prompt"), ("outcome", "result")] {
//!     mapping.map(claim, column)?;
//! }
//! let table = Table::open(file, &Layout::default(), &mapping.columns())?;
//! let mut events = Vec::new();
//! Requests::new(table, mapping)?.each("urn:acme:chat", |request| {
//!     events.extend(request.into_iter().flat_map(|request| request.events));
//!     ControlFlow::Continue(())
//! })?;
//! assert_eq!(events[1].type_name(), "DENY");
//! assert_eq!(events[1].timestamp().to_string(), "2026-01-29T13:03:00Z");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod error;
mod ids;
mod mapping;
mod requests;
mod source;
mod table;
mod times;
mod values;

pub use error::{Error, Fault};
pub use mapping::{Mapping, propose};
pub use requests::{Request, Requests};
pub use source::Layout;
pub use table::Table;
pub use times::{Clock, DateOrder, RepeatedHour};
