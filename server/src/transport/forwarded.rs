//! Who a client is and which URL it used, when a proxy may stand between.

use std::net::{IpAddr, SocketAddr};

use axum::http::header::{FORWARDED, HOST};
use axum::http::{HeaderMap, HeaderName};

use super::{Network, Settings};

const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

/// The URL of the log as this request's client sees it, with no final slash.
///
/// The headers must have passed [`client_address`], which drops what no trusted proxy sent.
pub(crate) fn base_url(settings: &Settings, headers: &HeaderMap) -> String {
    if let Some(url) = &settings.public_url {
        return url.trim_end_matches('/').to_owned();
    }
    let forwarded = |name: HeaderName, parameter: Option<&str>| {
        if settings.trusted_proxies.is_empty() {
            return None;
        }
        first(headers, name).or_else(|| {
            let mut pairs = first(headers, FORWARDED)?.split(';').filter_map(|p| p.split_once('='));
            let wanted = parameter?;
            let (_, value) = pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(wanted))?;
            Some(value.trim().trim_matches('"'))
        })
    };
    let is_tls = forwarded(PROTO, Some("proto"))
        .map_or(settings.tls.is_some(), |proto| proto.eq_ignore_ascii_case("https"));
    let is_host = |host: &&str| is_made_of(host, b"-._:[]");
    let host = forwarded(FORWARDED_HOST, Some("host"))
        .filter(is_host)
        .or_else(|| first(headers, HOST).filter(is_host))
        .unwrap_or(&settings.listen);
    let prefix = forwarded(PREFIX, None)
        .filter(|prefix| prefix.starts_with('/') && is_made_of(prefix, b"-._~%/"))
        .unwrap_or_default();
    [super::scheme(is_tls), "://", host, prefix.trim_end_matches('/')].concat()
}

/// The nearest address on the way that is not a trusted proxy. What stands before it in
/// `X-Forwarded-For` is the client's own word.
pub(super) fn client_address(proxies: &[Network], peer: IpAddr, headers: &mut HeaderMap) -> IpAddr {
    if proxies.is_empty() {
        return peer;
    }
    if !is_proxy(proxies, peer) {
        for name in [FORWARDED, FOR, PROTO, FORWARDED_HOST, PREFIX] {
            headers.remove(name);
        }
        return peer;
    }
    let mut client = peer;
    let lines = headers.get_all(FOR).into_iter().rev();
    for hop in lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
        let hop = str::from_utf8(hop).unwrap_or_default().trim();
        match hop.parse().or_else(|_| hop.parse().map(|address: SocketAddr| address.ip())) {
            Ok(address) if is_proxy(proxies, client) => client = address,
            _ => break,
        }
    }
    client
}

pub(super) fn is_proxy(proxies: &[Network], address: IpAddr) -> bool {
    proxies.iter().any(|network| network.contains(address))
}

/// In a list, the first item is from the proxy nearest to the client.
fn first(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    Some(headers.get(name)?.to_str().ok()?.split(',').next()?.trim())
}

fn is_made_of(text: &str, marks: &[u8]) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || marks.contains(&byte))
}
