//! The media types of the HTTP API and of the log's own payloads.

/// A statement or a head.
pub const COSE: &str = "application/cose";
/// A statement, as SCITT names it.
pub const STATEMENT: &str = "application/scitt-statement+cose";
/// A receipt, as SCITT names it.
pub const RECEIPT: &str = "application/scitt-receipt+cose";
/// One CBOR item.
pub const CBOR: &str = "application/cbor";
/// CBOR items, one after another.
pub const CBOR_SEQ: &str = "application/cbor-seq";
/// One JSON value.
pub const JSON: &str = "application/json";
/// One JSON value on each line.
pub const JSON_LINES: &str = "application/jsonl";
/// RFC 9290 problem details.
pub const PROBLEM_CBOR: &str = "application/concise-problem-details+cbor";
/// RFC 9457 problem details.
pub const PROBLEM_JSON: &str = "application/problem+json";
/// The payload of a policy statement.
pub const POLICY: &str = "application/vnd.tallylog.policy+json";
/// The payload of a monitor's vouch for the issuers' trees.
pub const VOUCH: &str = "application/vnd.tallylog.vouch+json";

/// Whether `value`, which may have parameters, names `media_type`.
pub fn is(value: &str, media_type: &str) -> bool {
    value.split(';').next().is_some_and(|essence| essence.trim().eq_ignore_ascii_case(media_type))
}
