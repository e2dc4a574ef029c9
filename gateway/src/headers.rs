//! The names of the gateway's own headers, and the few others that a proxy must change.

use hyper::HeaderMap;
use hyper::header::{
    ACCEPT_ENCODING, CONNECTION, CONTENT_LENGTH, HeaderName, HeaderValue, TE, TRANSFER_ENCODING,
    UPGRADE,
};

use crate::encoding::Inflater;

/// What shows a caller that its request was recorded: the id, the signed ATTEMPT and the salt.
pub const PROOF: [&str; 3] = ["tallylog-attempt", "tallylog-statement", "tallylog-salt"];

/// Removes what concerns only one connection (RFC 9110 section 7.6.1).
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named = Vec::from_iter(listed(headers, CONNECTION).filter_map(|name| name.parse().ok()));
    if headers.remove(TRANSFER_ENCODING).is_some() {
        headers.remove(CONTENT_LENGTH);
    }
    let others =
        ["keep-alive", "proxy-connection", "proxy-authorization"].map(HeaderName::from_static);
    for name in [CONNECTION, TE, UPGRADE].into_iter().chain(others).chain(named) {
        headers.remove(name);
    }
}

/// Offers the upstream only codings that can be read here. Where the caller offers no others the
/// header stays as it is, since it may be signed.
pub fn offer_readable_codings(headers: &mut HeaderMap) {
    let can_read = |offer: &&str| offer.split(';').next().is_some_and(Inflater::can_read);
    if !listed(headers, ACCEPT_ENCODING).all(|offer| can_read(&offer)) {
        let offers = Vec::from_iter(listed(headers, ACCEPT_ENCODING).filter(can_read)).join(", ");
        let offers = offers.parse().ok().filter(|offers: &HeaderValue| !offers.is_empty());
        headers.insert(ACCEPT_ENCODING, offers.unwrap_or(HeaderValue::from_static("identity")));
    }
}

/// Other upgrades, such as the `h2c` that Java's client offers with each request, are declined.
pub fn wants_websocket(headers: &HeaderMap) -> bool {
    listed(headers, UPGRADE).any(|protocol| protocol.eq_ignore_ascii_case("websocket"))
}

pub fn ask_for_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

fn listed(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(',')).map(str::trim)
}
