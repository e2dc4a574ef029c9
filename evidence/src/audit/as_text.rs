//! Serde for the types of [`crate::refusal`], each as its one spelling in text.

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

/// A timestamp with as many decimals as it was given with, since it covers the last of them.
pub mod as_written {
    pub use super::deserialize;

    pub fn serialize<S: super::Serializer>(
        time: &super::Timestamp,
        out: S,
    ) -> Result<S::Ok, S::Error> {
        out.serialize_str(&time.as_written())
    }
}

/// A list of ids.
pub mod each {
    use super::{Deserialize, Deserializer, EventId, Serializer};

    pub fn serialize<S: Serializer>(ids: &[EventId], out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(ids.iter().map(EventId::to_string))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<EventId>, D::Error> {
        Ok(Vec::<String>::deserialize(input)?.iter().map(|id| id.as_str().into()).collect())
    }
}
