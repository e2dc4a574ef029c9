//! Finding a COSE message in the forms in which people save one.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tallylog_scrapi::text;

/// A COSE message out of a user's file.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Cose {
    /// A statement, a receipt or a head. It has not been parsed.
    pub message: Vec<u8>,
    /// The receipt that stood beside it.
    pub receipt: Option<Vec<u8>>,
}

impl Cose {
    /// Takes the bytes themselves, their base64 or hex, or the log's JSON answer to a registration.
    pub fn find(file: &[u8]) -> Option<Self> {
        let starts_sign1 = |bytes: &[u8]| {
            matches!(
                bytes,
                [0xd2 | 0x84, ..]
                    | [0x98, 4, ..]
                    | [0xd8, 18, ..]
                    | [0xd9, 0, 18, ..]
                    | [0x9f, 0x40..=0x5f, ..]
            )
        };
        if starts_sign1(file) {
            return Some(Self { message: file.to_vec(), receipt: None });
        }
        let text = text::decode(file).ok()?;
        if text.trim_start().starts_with('{') {
            /// No other member is taken, or forged evidence could pass by carrying a good answer.
            #[derive(serde::Deserialize)]
            #[serde(deny_unknown_fields)]
            struct Answer {
                statement: String,
                receipt: String,
                #[serde(rename = "entry_id")]
                _entry_id: Option<String>,
                #[serde(rename = "index")]
                _index: Option<u64>,
                #[serde(rename = "status")]
                _status: Option<u16>,
            }
            let Answer { statement, receipt, .. } = serde_json::from_str(&text).ok()?;
            let decode = |text| BASE64_STANDARD.decode(text).ok();
            return Some(Self { message: decode(statement)?, receipt: Some(decode(receipt)?) });
        }
        let digits: String = text.split_whitespace().collect();
        let message = hex::decode(&digits).ok().or_else(|| BASE64_STANDARD.decode(&digits).ok())?;
        starts_sign1(&message).then_some(Self { message, receipt: None })
    }

    /// The receipt in a file: the one beside a statement, or else the message, or the file itself.
    pub fn receipt_in(file: &[u8]) -> Vec<u8> {
        Self::find(file).map_or_else(|| file.to_vec(), |cose| cose.receipt.unwrap_or(cose.message))
    }
}
