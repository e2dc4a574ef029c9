//! Registering, receipts, heads and verification.

mod admission;
mod attempts;
mod batch;
mod client;
mod cose;
pub mod heads;
mod interop;
mod reading;
mod registration;
mod starting;
mod tampering;
mod verifying;
mod wrapping;

use tallylog_scrapi::cbor;

use crate::support::{Reply, http};

fn page(reply: &Reply) -> Vec<Vec<u8>> {
    cbor::parse_byte_strings(&reply.body, "the page").unwrap()
}

/// This page and those that its `Link` leads to.
fn all_pages(first: Reply) -> Vec<Vec<Vec<u8>>> {
    let next = |reply: &Reply| {
        Some(Reply::to(http().get(reply.header("link").strip_prefix('<')?.split_once('>')?.0)))
    };
    std::iter::successors(Some(first), next).map(|reply| page(&reply)).collect()
}
