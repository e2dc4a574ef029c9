//! Problem details, in CBOR (RFC 9290) and JSON (RFC 9457).

use serde::{Deserialize, Serialize};

use crate::cbor::{self, Writer};
use crate::sign1::Labels;
use crate::text::printable;

const TITLE: i64 = -1;
const DETAIL: i64 = -2;

/// Why a server did not do what was asked.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{} ({status}): {}", printable(title), printable(detail))]
#[non_exhaustive]
pub struct Problem {
    /// The HTTP status.
    #[serde(default)]
    pub status: u16,
    /// The kind of problem, in a few stable words.
    pub title: String,
    /// The cause, and what to do about it.
    #[serde(default)]
    pub detail: String,
}

impl Problem {
    /// A problem with these fields.
    pub fn new(status: u16, title: &str, detail: impl Into<String>) -> Self {
        Self { status, title: title.to_owned(), detail: detail.into() }
    }

    /// Reads an error response in either form. Any other body becomes the detail, cut short.
    pub fn parse(status: u16, body: &[u8]) -> Self {
        let concise = || {
            let mut map = Labels::new(cbor::decode(body, "").ok()?, "").ok()?;
            let title = map.text(TITLE, "").ok()??;
            Some(Self { status, title, detail: map.text(DETAIL, "").ok()?.unwrap_or_default() })
        };
        let json = || Some(Self { status, ..serde_json::from_slice(body).ok()? });
        concise().or_else(json).unwrap_or_else(|| {
            Self::new(
                status,
                "HTTP error",
                String::from_utf8_lossy(&body[..body.len().min(200)]).trim(),
            )
        })
    }

    /// The concise form.
    pub fn to_cbor(&self) -> Vec<u8> {
        Writer::default()
            .map(2)
            .int(TITLE)
            .text(&self.title)
            .int(DETAIL)
            .text(&self.detail)
            .finish()
    }
}
