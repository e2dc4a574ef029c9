//! An answer's body on its way to the caller: each chunk at once, unchanged and uncopied.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::sync::OwnedSemaphorePermit;

use super::call::Call;
use super::stall::Stall;
use super::upstream::{CUT, SILENT};
use crate::answer::Break;

pub struct Relay {
    body: Incoming,
    /// `None` for a request that is not recorded.
    call: Option<Box<Call>>,
    silence: Stall,
    broke: Option<Break>,
    _place: OwnedSemaphorePermit,
}

impl Relay {
    pub fn new(
        body: Incoming,
        call: Option<Call>,
        patience: Duration,
        place: OwnedSemaphorePermit,
    ) -> Self {
        let (call, silence) = (call.map(Box::new), Stall::new(patience));
        let mut relay = Self { body, call, silence, broke: None, _place: place };
        if relay.body.is_end_stream() {
            relay.end(None);
        }
        relay
    }

    fn end(&mut self, broke: Option<Break>) {
        if let Some(mut call) = self.call.take() {
            call.end(broke);
        }
    }
}

impl Body for Relay {
    type Data = Bytes;
    type Error = io::Error;

    /// The outcome is in the outbox before the answer's last bytes leave. So a caller who has the
    /// whole answer finds its true outcome on the log, even if the process is killed at once.
    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        // A cut stream must not close cleanly, or clients take it for a whole one.
        if let Some(Break(_, words)) = this.broke {
            return Poll::Ready(Some(Err(io::Error::other(words))));
        }
        let polled = Pin::new(&mut this.body).poll_frame(cx);
        let broke = match ready!(this.silence.watch(polled, cx)) {
            Some(Some(Ok(frame))) => {
                if let (Some(call), Some(bytes)) = (&mut this.call, frame.data_ref()) {
                    call.see(bytes);
                }
                if frame.is_trailers() || this.body.is_end_stream() {
                    this.end(None);
                }
                return Poll::Ready(Some(Ok(frame)));
            }
            Some(None) => {
                this.end(None);
                return Poll::Ready(None);
            }
            Some(Some(Err(_))) => CUT,
            None => SILENT,
        };
        this.end(Some(broke));
        // hyper drops what it has buffered when a body fails, so it gets a turn to write that.
        this.broke = Some(broke);
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn is_end_stream(&self) -> bool {
        self.broke.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
