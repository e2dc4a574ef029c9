//! The completeness invariant (section 3.6): every attempt has exactly one outcome.
//!
//! Turn each entry into an [`Observation`], on any thread. Give those to an [`Audit`] in the log's
//! order, and ask it for a [`Summary`] at any time. Proving that they are all the entries of a log
//! is the caller's job; `tallylog-client` does it.
//!
//! ```
//! use tallylog_evidence::audit::{Audit, Completeness, Observation, Scope};
//! use tallylog_scrapi::{Policy, Statement};
//!
//! /// `entries` are a whole log's statements, each with its registration time.
//! fn judge(policy: &Policy, entries: &[(Statement, u64)]) -> Completeness {
//!     let scope = Scope::default();
//!     let mut audit = Audit::new(scope.clone());
//!     for (index, (statement, time)) in (0..).zip(entries) {
//!         let checked = Observation::check(index, statement, *time, policy, &scope);
//!         audit.add(checked.registered_between(*time, *time));
//!     }
//!     audit.summary(entries.len() as u64).verdict
//! }
//! ```

mod as_text;
mod figures;
mod finding;
mod forgotten;
mod naming;
mod observation;
mod pairing;
mod prompts;
mod readable;
mod scope;
mod spill;
mod summary;
mod table;
mod totals;
mod unread;
mod window;

pub use figures::{Counts, Delays, IssuerFigures, Period, Timeline};
pub use finding::{Finding, FindingKind};
pub use naming::{UnreadSigns, attempts_named};
pub use observation::Observation;
pub use pairing::Audit;
pub use prompts::PromptSearch;
pub use readable::{forgotten_line, readable_line};
pub use scope::{Held, Scope};
pub use spill::{NewStorage, Storage};
pub use summary::{Completeness, OtherEntries, PromptMatch, PromptOutcome, Summary};
pub use window::Excerpt;
