//! What an operator can set.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;

use serde::Deserialize;
use tallylog_scrapi::text::quoted;

use crate::anchoring::Anchoring;
use crate::c2sp::Witnessing;
use crate::log::Room;

const MIB: usize = 1 << 20;

/// A server's settings, as its TOML file has them. Start from `default()`.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The folder for the log's keys and, unless `store` is set, its entries.
    pub data: PathBuf,
    /// The host and port to listen on.
    pub listen: String,
    /// The name of a new log. It never changes afterwards.
    pub origin: Option<String>,
    /// A PostgreSQL URL. It may hold a password, and is never shown.
    pub store: Option<String>,
    /// Whether reading statements needs an auditor's token.
    pub private: bool,
    /// The URL under which clients reach the log, if their requests do not say it.
    pub public_url: Option<String>,
    /// The proxies whose forwarding headers are believed.
    pub trusted_proxies: Vec<Network>,
    /// A new log's first receipt key: a `pkcs11:` URI or a PEM file. It is never shown.
    pub receipt_key: Option<String>,
    /// Serve HTTPS with this certificate.
    pub tls: Option<Tls>,
    /// How much clients may ask of the server.
    pub limits: Limits,
    /// The witnesses that cosign the log's checkpoints.
    pub witnessing: Witnessing,
    /// The authorities that stamp the log's heads.
    pub anchoring: Anchoring,
}

/// The server's certificate. Both files are read again when they change.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Tls {
    /// A PEM file with the server's certificate and then its intermediates.
    pub certificate: PathBuf,
    /// A PEM file with its private key.
    pub key: PathBuf,
}

/// How much clients may ask of the server. Start from `default()`.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// The size of one statement or payload.
    pub body_bytes: usize,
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

/// An IP address, or a range of them such as `10.0.0.0/8`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Network {
    address: IpAddr,
    prefix: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            data: "tallylog-data".into(),
            listen: "127.0.0.1:6962".into(),
            origin: None,
            store: None,
            private: false,
            public_url: None,
            trusted_proxies: Vec::new(),
            receipt_key: None,
            tls: None,
            limits: Limits::default(),
            witnessing: Witnessing::default(),
            anchoring: Anchoring::default(),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: MIB,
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

impl Config {
    /// Checks the settings that could only fail later, on a client's request.
    pub(crate) fn check(&self) -> Result<(), String> {
        if let Some(text) = &self.public_url {
            let is_plain = |url: url::Url| {
                matches!(url.scheme(), "http" | "https")
                    && text.contains("://")
                    && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"@?#".contains(&byte))
            };
            if !url::Url::parse(text).is_ok_and(is_plain) {
                return Err("public_url must be an ASCII http:// or https:// URL with no user, \
                            query or fragment"
                    .into());
            }
        }
        self.limits.check()
    }
}

impl Limits {
    fn check(&self) -> Result<(), String> {
        const DAY: u64 = 86_400;
        const TIB: u64 = 1 << 40;
        // Clients of this release read answers of up to 64 MiB, and a page ends after a whole entry.
        const HALF_AN_ANSWER: u64 = 30 << 20;
        // A request within the other limits must fit an empty queue, or it would be refused for ever.
        let overhead = self.batch_items.saturating_add(1).saturating_mul(Room::OVERHEAD);
        let largest_body = self.body_bytes.max(self.batch_bytes).saturating_add(overhead) as u64;
        let largest_answer = self.page_bytes.saturating_add(self.body_bytes) as u64;
        let ranges = [
            ("body_bytes", self.body_bytes as u64, 1..=HALF_AN_ANSWER),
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

/// Leaves out the settings that may hold a secret.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("data", &self.data)
            .field("listen", &self.listen)
            .field("origin", &self.origin)
            .field("private", &self.private)
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}

impl Tls {
    /// The certificate and key in these files.
    pub fn new(certificate: PathBuf, key: PathBuf) -> Self {
        Self { certificate, key }
    }
}

impl Network {
    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        let differing = match (self.address, address.to_canonical()) {
            (IpAddr::V4(own), IpAddr::V4(other)) => {
                (own.to_bits() ^ other.to_bits()).leading_zeros()
            }
            (IpAddr::V6(own), IpAddr::V6(other)) => {
                (own.to_bits() ^ other.to_bits()).leading_zeros()
            }
            _ => return false,
        };
        differing >= self.prefix
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let mut parts = text.trim().splitn(2, '/');
            let address = parts.next()?.parse::<IpAddr>().ok()?.to_canonical();
            let bits = if address.is_ipv4() { 32 } else { 128 };
            let prefix = parts.next().map_or(Some(bits), |prefix| prefix.parse().ok())?;
            (prefix <= bits).then_some(Self { address, prefix })
        };
        parse().ok_or_else(|| {
            format!("{} is not an IP address or a range such as 10.0.0.0/8", quoted(text))
        })
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_holds_exactly_its_range() {
        for (network, address, inside) in [
            ("10.0.0.0/8", "10.255.255.255", true),
            ("10.0.0.0/8", "11.0.0.0", false),
            ("10.0.0.0/8", "::ffff:10.1.2.3", true),
            ("192.0.2.6", "192.0.2.6", true),
            ("192.0.2.6", "192.0.2.7", false),
            ("0.0.0.0/0", "203.0.113.1", true),
            ("0.0.0.0/0", "2001:db8::1", false),
            ("2001:db8::/32", "2001:db8:ffff::1", true),
            ("2001:db8::/32", "2001:db9::1", false),
        ] {
            let network: Network = network.parse().unwrap();
            assert_eq!(network.contains(address.parse().unwrap()), inside, "{network:?} {address}");
        }
        for wrong in ["", "proxy", "10.0.0.0/33", "10.0.0.0/", "::/129"] {
            assert!(wrong.parse::<Network>().is_err(), "{wrong}");
        }
    }
}
