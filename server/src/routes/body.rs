//! Reading a request's body within the limits on size, time and memory.

use std::net::IpAddr;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, header};
use http_body_util::BodyExt;
use tallylog_scrapi::text::quoted;
use tokio::time::timeout;

use crate::http::text;
use crate::log::{Log, MemoryShare};
use crate::problem::Failure;

/// The body, and the memory that it takes until it is answered.
pub(super) async fn read(
    log: &Log,
    sender: IpAddr,
    headers: &HeaderMap,
    body: Body,
    limit: usize,
) -> Result<(Vec<u8>, MemoryShare), Failure> {
    let seconds = log.settings.limits.body_timeout_seconds;
    let late = |_| {
        Failure::new(408, "Request Timeout", format!("the body did not arrive within {seconds} s"))
    };
    timeout(Duration::from_secs(seconds), collect(log, sender, headers, body, limit))
        .await
        .map_err(late)?
}

async fn collect(
    log: &Log,
    sender: IpAddr,
    headers: &HeaderMap,
    mut body: Body,
    limit: usize,
) -> Result<(Vec<u8>, MemoryShare), Failure> {
    let encoding = text(headers, header::CONTENT_ENCODING);
    if !matches!(encoding, "" | "identity") {
        let detail =
            format!("Content-Encoding {} is not taken; send the body as it is", quoted(encoding));
        return Err(Failure::new(415, "Unsupported Media Type", detail));
    }
    let mut memory = log.queue.enter(Some(sender))?;
    let mut bytes = Vec::new();
    loop {
        if body.size_hint().lower().saturating_add(bytes.len() as u64) > limit as u64 {
            return Err(Failure::too_large(format!(
                "the body is larger than the limit of {limit} bytes"
            )));
        }
        let Some(frame) = body.frame().await else { return Ok((bytes, memory)) };
        let frame = frame
            .map_err(|_| Failure::malformed("the body ended early, or its chunks are damaged"))?;
        let data = frame.into_data().unwrap_or_default();
        // Memory is taken as bytes arrive, so that a mere Content-Length cannot use it up.
        memory.grow(data.len())?;
        bytes.extend_from_slice(&data);
    }
}
