//! Deadlines for slow clients. A request only notes the time; one timer per connection looks at it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use crate::limits::Limits;

/// What a connection is doing, and since when.
pub(super) struct PhaseTimer(Mutex<(Phase, Instant)>);

pub(super) enum Phase {
    Idle,
    Headers,
    /// The route has the request, and limits the time for its body.
    Handling,
    /// A large answer holds its share of `answer_bytes` until it is written.
    Answering {
        _share: Option<OwnedSemaphorePermit>,
    },
}

/// A stream that tells its [`PhaseTimer`] when a request starts and when an answer is out.
pub(super) struct TimedStream<'a, S> {
    pub stream: &'a mut S,
    pub timer: &'a PhaseTimer,
}

impl PhaseTimer {
    pub fn new() -> Self {
        Self(Mutex::new((Phase::Headers, Instant::now())))
    }

    pub fn enter(&self, phase: Phase) {
        *self.0.lock() = (phase, Instant::now());
    }

    /// Ends when the client has taken too long over something.
    pub async fn overdue(&self, limits: &Limits) {
        let [idle, headers, write] = [
            limits.idle_timeout_seconds,
            limits.header_timeout_seconds,
            limits.write_timeout_seconds,
        ]
        .map(Duration::from_secs);
        loop {
            let now = Instant::now();
            // A phase that starts during this sleep cannot be overdue before it ends.
            let next_look = now + idle.min(headers).min(write);
            let deadline = match *self.0.lock() {
                (Phase::Idle, since) => since + idle,
                (Phase::Headers, since) => since + headers,
                (Phase::Handling, _) => next_look,
                (Phase::Answering { .. }, since) => since + write,
            };
            if deadline <= now {
                return;
            }
            tokio::time::sleep_until(deadline.min(next_look)).await;
        }
    }

    fn advance(&self, is_over: fn(&Phase) -> bool, next: Phase) {
        let mut state = self.0.lock();
        if is_over(&state.0) {
            *state = (next, Instant::now());
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for TimedStream<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        self.timer.advance(|phase| matches!(phase, Phase::Idle), Phase::Headers);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for TimedStream<'_, S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// hyper flushes only once it has written all that it holds.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
        self.timer.advance(|phase| matches!(phase, Phase::Answering { .. }), Phase::Idle);
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
