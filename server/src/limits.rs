//! How much clients may ask of the server.

use serde::Deserialize;

const MIB: usize = 1 << 20;

/// How much clients may ask of the server. Start from `default()`.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// The size of one statement or payload.
    pub body_bytes: usize,
    /// The CBOR items in the two headers of one statement.
    pub header_items: usize,
    /// The size of a batch.
    pub batch_bytes: usize,
    /// The items in a batch.
    pub batch_items: usize,
    /// The statements in a page.
    pub page_items: usize,
    /// The size at which a page ends.
    pub page_bytes: usize,
    /// The size of all request bodies that are not yet answered.
    pub queue_bytes: usize,
    /// The size of all large answers not yet read: once for reading, and once for registering.
    pub answer_bytes: usize,
    /// Entries a second for one issuer; 0 for no limit.
    pub issuer_rate: u32,
    /// Requests a second from one address; 0 for no limit.
    pub address_rate: u32,
    /// Open connections.
    pub connections: usize,
    /// Open connections from one address that is not a trusted proxy.
    pub address_connections: usize,
    /// The time for a TLS handshake, and for a request's headers.
    pub header_timeout_seconds: u64,
    /// The time for a request's body.
    pub body_timeout_seconds: u64,
    /// The time for a client to read an answer.
    pub write_timeout_seconds: u64,
    /// The time for which an unused connection stays open.
    pub idle_timeout_seconds: u64,
    /// The time that requests in progress get when the server stops.
    pub drain_timeout_seconds: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: MIB,
            header_items: 512,
            batch_bytes: 8 * MIB,
            batch_items: 1000,
            page_items: 1000,
            page_bytes: 8 * MIB,
            queue_bytes: 64 * MIB,
            answer_bytes: 128 * MIB,
            issuer_rate: 250_000,
            address_rate: 250_000,
            connections: 8192,
            address_connections: 2048,
            header_timeout_seconds: 10,
            body_timeout_seconds: 30,
            write_timeout_seconds: 60,
            // Above the minute for which load balancers commonly keep a connection to reuse it.
            idle_timeout_seconds: 75,
            drain_timeout_seconds: 8,
        }
    }
}

impl Limits {
    /// About what a request or an item of a batch takes beside its own bytes, its receipt included.
    pub(crate) const ITEM_OVERHEAD: usize = 2048;

    pub(crate) fn check(&self) -> Result<(), String> {
        const DAY: u64 = 86_400;
        const TIB: u64 = 1 << 40;
        // Clients of this release read answers of up to 64 MiB, and a page ends after a whole entry.
        const HALF_AN_ANSWER: u64 = 30 << 20;
        // A request within the other limits must fit an empty queue, or it would be refused for ever.
        let overhead = self.batch_items.saturating_add(1).saturating_mul(Self::ITEM_OVERHEAD);
        let largest_body = self.body_bytes.max(self.batch_bytes).saturating_add(overhead) as u64;
        let largest_answer = self.page_bytes.saturating_add(self.body_bytes) as u64;
        let ranges = [
            ("body_bytes", self.body_bytes as u64, 1..=HALF_AN_ANSWER),
            ("header_items", self.header_items as u64, 64..=1 << 20),
            ("batch_bytes", self.batch_bytes as u64, 1..=1 << 30),
            ("batch_items", self.batch_items as u64, 1..=1 << 20),
            ("page_items", self.page_items as u64, 1..=1 << 20),
            ("page_bytes", self.page_bytes as u64, 1..=HALF_AN_ANSWER),
            ("queue_bytes", self.queue_bytes as u64, largest_body..=u32::MAX.into()),
            ("answer_bytes", self.answer_bytes as u64, largest_answer..=TIB),
            ("connections", self.connections as u64, 1..=1 << 20),
            ("address_connections", self.address_connections as u64, 1..=1 << 20),
            ("header_timeout_seconds", self.header_timeout_seconds, 1..=DAY),
            ("body_timeout_seconds", self.body_timeout_seconds, 1..=DAY),
            ("write_timeout_seconds", self.write_timeout_seconds, 1..=DAY),
            ("idle_timeout_seconds", self.idle_timeout_seconds, 1..=DAY),
            ("drain_timeout_seconds", self.drain_timeout_seconds, 0..=DAY),
        ];
        match ranges.iter().find(|(_, value, range)| !range.contains(value)) {
            Some((name, value, range)) => Err(format!(
                "limits.{name} is {value}; with the other limits as they are, it must be from {} to {}",
                range.start(),
                range.end()
            )),
            None => Ok(()),
        }
    }
}
