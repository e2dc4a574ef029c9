//! Reading a model call's body, which is needed whole before anything may go upstream.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::config::Limits;
use super::problem::Problem;

/// How long a caller who was turned away may go on sending before it reads why.
const LINGER: Duration = Duration::from_secs(30);

/// A body that counts against `queue_bytes` until the last of it is sent.
struct Queued {
    bytes: Vec<u8>,
    share: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Queued {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// `queue` has a permit for each byte of `queue_bytes`.
pub async fn read(
    body: &mut Incoming,
    limits: &Limits,
    queue: &Arc<Semaphore>,
) -> Result<Bytes, Problem> {
    let too_large = || {
        let message = format!("the body is larger than the limit of {} bytes", limits.body_bytes);
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", message)
    };
    if body.size_hint().lower() > limits.body_bytes as u64 {
        return Err(too_large());
    }
    let reading = async {
        let mut queued = Queued { bytes: Vec::new(), share: None };
        while let Some(frame) = body.frame().await {
            let cut = |_| Problem::new(StatusCode::BAD_REQUEST, "body_cut", "the body broke off");
            let Ok(piece) = frame.map_err(cut)?.into_data() else { continue };
            if queued.bytes.len() + piece.len() > limits.body_bytes {
                return Err(too_large());
            }
            let more = queue.clone().try_acquire_many_owned(piece.len() as u32).map_err(|_| {
                let message = "too many large requests are in progress; try again";
                Problem::new(StatusCode::SERVICE_UNAVAILABLE, "overloaded", message)
            })?;
            match &mut queued.share {
                Some(share) => share.merge(more),
                None => queued.share = Some(more),
            }
            queued.bytes.extend_from_slice(&piece);
        }
        Ok(Bytes::from_owner(queued))
    };
    let seconds = limits.body_timeout_seconds;
    timeout(Duration::from_secs(seconds), reading).await.unwrap_or_else(|_| {
        let message = format!("the body took longer than {seconds} s");
        Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "body_too_slow", message))
    })
}

/// Closing on unread bytes resets the connection, and the answer is lost (RFC 9112 section 9.6).
pub fn discard(mut body: Incoming) {
    if !body.is_end_stream() {
        tokio::spawn(timeout(LINGER, async move { while let Some(Ok(_)) = body.frame().await {} }));
    }
}
