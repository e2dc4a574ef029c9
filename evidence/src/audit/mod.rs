//! The completeness invariant (section 3.6): every attempt has exactly one outcome.
//!
//! Turn each entry into an [`Observation`], on any thread. Give those to an [`Audit`] in the log's
//! order, and ask it for a [`Summary`] at any time. Proving that they are all the entries of a log
//! is the caller's job; `tallylog-client` does it.
//!
//! ```
//! use tallylog_evidence::audit::{Audit, Completeness, Observation, Scope};
//! use tallylog_evidence::refusal::{ContentHash, Event, InputType};
//!
//! let prompt = ContentHash::sha256(b"a prompt");
//! let attempt = Event::attempt("urn:acme:chat", &prompt, InputType::Text).build()?;
//! let mut audit = Audit::new(Scope::default());
//! audit.add(Observation::event(1, &attempt, false));
//! assert_eq!(audit.summary(0).verdict, Completeness::Pending);
//! assert_eq!(audit.summary(2).verdict, Completeness::Violated);
//! audit.add(Observation::event(2, &attempt.deny().build()?, false));
//! assert_eq!(audit.summary(3).verdict, Completeness::Complete);
//! # Ok::<(), tallylog_evidence::refusal::InvalidEvent>(())
//! ```

mod figures;
mod finding;
mod naming;
mod observation;
mod pairing;
mod readable;
mod scope;
mod summary;
mod table;
mod totals;

pub use figures::{Counts, Delays, IssuerFigures, Period, Timeline};
pub use finding::{Finding, FindingKind};
pub use naming::attempts_named;
pub use observation::Observation;
pub use pairing::Audit;
pub use readable::readable_line;
pub use scope::Scope;
pub use summary::{Completeness, OtherEntries, PromptMatch, PromptOutcome, Summary};

/// Serde for the types of [`crate::refusal`], each as its one spelling in text.
mod as_text {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::refusal::{EventId, Kind, Timestamp};

    pub trait Text: Sized {
        fn write(&self) -> Option<String>;
        fn read(text: Option<&str>) -> Option<Self>;
    }

    pub fn serialize<S: Serializer>(value: &impl Text, out: S) -> Result<S::Ok, S::Error> {
        serde::Serialize::serialize(&value.write(), out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: Text>(input: D) -> Result<T, D::Error> {
        let text = Option::<String>::deserialize(input)?;
        T::read(text.as_deref()).ok_or_else(|| Error::custom("a bad id, type or time"))
    }

    impl<T: Text> Text for Option<T> {
        fn write(&self) -> Option<String> {
            self.as_ref()?.write()
        }

        fn read(text: Option<&str>) -> Option<Self> {
            text.map_or(Some(None), |_| T::read(text).map(Some))
        }
    }

    impl Text for EventId {
        fn write(&self) -> Option<String> {
            Some(self.to_string())
        }

        fn read(text: Option<&str>) -> Option<Self> {
            text.map(Self::from)
        }
    }

    impl Text for Timestamp {
        fn write(&self) -> Option<String> {
            Some(self.to_string())
        }

        fn read(text: Option<&str>) -> Option<Self> {
            text?.parse().ok()
        }
    }

    impl Text for Kind {
        fn write(&self) -> Option<String> {
            Some(self.name().into())
        }

        fn read(text: Option<&str>) -> Option<Self> {
            Some(Self::resembling(text?).unwrap_or(Self::Unknown))
        }
    }
}
