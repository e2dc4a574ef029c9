//! One client's connection, from its handshake to its close.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::header::{ACCEPT, CONNECTION, CONTENT_TYPE};
use axum::http::{HeaderMap, HeaderValue, Method, Request};
use axum::response::Response;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tallylog_scrapi::Problem;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;

use super::count::CountedConnection;
use super::timer::{Phase, PhaseTimer, TimedStream};
use super::{Routes, Sender, Shared, counted_address, forwarded};
use crate::problem::respond;

/// The most bytes of a request's line and headers, and of what is read ahead on a connection.
const MAX_HEADER_BYTES: usize = 64 << 10;
/// Answers up to this size do not count against `answer_bytes`.
const SMALL_ANSWER: u64 = 64 << 10;
/// How long a refused client may go on sending before it reads why.
const LINGER: Duration = Duration::from_secs(5);

pub(super) struct Client<R> {
    shared: Arc<Shared>,
    routes: Arc<R>,
    peer: IpAddr,
    place: CountedConnection,
    timer: PhaseTimer,
    /// Whether the last request may have been answered before all of it was read.
    was_refused: AtomicBool,
}

impl<R: Routes> Client<R> {
    pub fn new(
        shared: &Arc<Shared>,
        routes: &Arc<R>,
        peer: IpAddr,
        place: CountedConnection,
    ) -> Self {
        let (shared, routes) = (shared.clone(), routes.clone());
        Self { shared, routes, peer, place, timer: PhaseTimer::new(), was_refused: false.into() }
    }

    pub async fn serve(self, mut stream: TcpStream, mut draining: watch::Receiver<()>) {
        // This fails only on a connection that is already gone.
        let _ = stream.set_nodelay(true);
        let talk = async {
            let Some(acceptor) = &self.shared.tls else {
                return self.speak_http(&mut stream, &mut draining).await;
            };
            let handshake = tokio::select! {
                handshake = Box::pin(acceptor.accept(&mut stream)) => handshake,
                _ = draining.changed() => return,
            };
            match handshake.map(Box::new) {
                Ok(mut secured) => self.speak_http(&mut secured, &mut draining).await,
                Err(cause) => tracing::debug!(peer = %self.peer, %cause, "TLS handshake failed"),
            }
        };
        tokio::select! {
            biased;
            () = talk => {}
            () = self.timer.overdue(&self.shared.limits) => {
                self.shared.count("timeout");
                return tracing::debug!(peer = %self.peer, "closed a slow or idle connection");
            }
        }
        // Closing on unread bytes resets the connection, and the answer is lost (RFC 9112 section 9.6).
        if self.was_refused.load(Ordering::Relaxed) {
            let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
        }
    }

    async fn speak_http<S>(&self, stream: &mut S, draining: &mut watch::Receiver<()>)
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let stream = TokioIo::new(TimedStream { stream, timer: &self.timer });
        let connection = http1::Builder::new()
            .header_read_timeout(None)
            .max_buf_size(MAX_HEADER_BYTES)
            .max_header_size(MAX_HEADER_BYTES)
            // A request runs to its end if its client leaves, and so stays within the limits.
            .half_close(true)
            .serve_connection(stream, service_fn(|request| self.answer(request)));
        tokio::pin!(connection);
        let ended = tokio::select! {
            biased;
            ended = &mut connection => ended,
            _ = draining.changed() => {
                self.was_refused.store(false, Ordering::Relaxed);
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        if let Err(cause) = ended {
            self.was_refused.store(cause.is_parse(), Ordering::Relaxed);
            tracing::debug!(peer = %self.peer, %cause, "connection failed");
        }
    }

    async fn answer(&self, mut request: Request<Incoming>) -> Result<Response, Infallible> {
        self.timer.enter(Phase::Handling);
        let shared = &*self.shared;
        let budget = if request.method() == Method::POST { &shared.results } else { &shared.pages };
        let forms = [ACCEPT, CONTENT_TYPE]
            .map(|name| Some((name.clone(), request.headers().get(name)?.clone())));
        let client = forwarded::client_address(&shared.proxies, self.peer, request.headers_mut());
        let address = counted_address(client);
        let sender = Sender { address, shared: self.shared.clone() };
        let mut response = match self.refuse(address, request.headers()) {
            Some(refusal) => refusal,
            None => self.routes.answer(request.map(Body::new), sender).await,
        };
        let size = response.body().size_hint().lower();
        let mut share = None;
        if size > SMALL_ANSWER {
            let size = size.min(shared.limits.answer_bytes as u64).try_into().unwrap_or(u32::MAX);
            share = budget.clone().try_acquire_many_owned(size).ok();
            if share.is_none() {
                shared.count("answer_bytes");
                let detail =
                    "other clients have yet to read their large answers; try again shortly";
                let problem = Problem::new(503, "Service Unavailable", detail);
                response = respond(&problem, &forms.into_iter().flatten().collect());
            }
        }
        self.was_refused.store(response.status().as_u16() >= 400, Ordering::Relaxed);
        self.timer.enter(Phase::Answering { _share: share });
        Ok(response)
    }

    fn refuse(&self, address: IpAddr, headers: &HeaderMap) -> Option<Response> {
        if let Some(problem) = &self.place.refusal {
            let mut response = respond(problem, headers);
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            return Some(response);
        }
        self.shared.rate.admit(&address, 1).err()?;
        self.shared.count("address_rate");
        let rate = self.shared.limits.address_rate;
        let detail =
            format!("one address may make {rate} requests a second; slow down, or send batches");
        Some(respond(&Problem::new(429, "Too Many Requests", detail), headers))
    }
}
