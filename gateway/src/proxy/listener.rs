//! HTTP/1.1 over TCP or TLS, towards callers.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::forward::Forwarder;
use super::stall::Socket;
use super::upstream::MAX_BUFFER;

/// The kernel lowers this to its own limit.
const BACKLOG: u32 = 4096;

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
}

impl Listener {
    pub async fn bind(name: &str, tls: Option<TlsAcceptor>) -> io::Result<Self> {
        let bind = |address: SocketAddr| {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            // On Windows the same option would let a second server share the port.
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(address)?;
            socket.listen(BACKLOG)
        };
        let none = Err(io::Error::other("the name has no address"));
        let addresses = tokio::net::lookup_host(name).await?;
        let socket = addresses.fold(none, |bound, address| bound.or_else(|_| bind(address)))?;
        Ok(Self { address: socket.local_addr()?, socket, tls })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Answers until `shutdown`, then closes the port and lets requests in progress finish. When it
    /// returns, every call has its outcome.
    pub async fn serve(self, forwarder: Arc<Forwarder>, shutdown: impl Future<Output = ()>) {
        let most = most_connections(forwarder.limits.open_requests);
        let (drain, draining) = watch::channel(());
        let mut connections = JoinSet::new();
        let mut shutdown = pin!(shutdown);
        loop {
            let accepted = tokio::select! {
                () = &mut shutdown => break,
                Some(_) = connections.join_next() => continue,
                accepted = self.socket.accept(), if connections.len() < most => accepted,
            };
            match accepted {
                Ok((stream, _)) => {
                    connections.spawn(talk(
                        stream,
                        self.tls.clone(),
                        forwarder.clone(),
                        draining.clone(),
                    ));
                }
                Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(cause) => {
                    tracing::warn!(%cause, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(self.socket);
        tracing::info!(connections = connections.len(), "draining");
        drain.send_replace(());
        let patience = Duration::from_secs(forwarder.limits.drain_timeout_seconds);
        let drained = async { while connections.join_next().await.is_some() {} };
        if timeout(patience, drained).await.is_err() {
            tracing::warn!(
                connections = connections.len(),
                "cutting off requests that did not finish"
            );
        }
        forwarder.calls.is_cutting_off.store(true, Ordering::Relaxed);
        connections.shutdown().await;
    }
}

async fn talk(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    forwarder: Arc<Forwarder>,
    mut draining: watch::Receiver<()>,
) {
    // This fails only on a connection that is already gone.
    stream.set_nodelay(true).ok();
    let limits = &forwarder.limits;
    let socket = Socket::new(stream, Duration::from_secs(limits.write_timeout_seconds));
    let Some(tls) = tls else { return speak_http(socket, &forwarder, draining).await };
    let handshake =
        timeout(Duration::from_secs(limits.idle_timeout_seconds), Box::pin(tls.accept(socket)));
    let secured = tokio::select! {
        handshake = handshake => handshake.map(|done| done.map(Box::new)),
        _ = draining.changed() => return,
    };
    if let Ok(Ok(secured)) = secured {
        speak_http(secured, &forwarder, draining).await;
    }
}

async fn speak_http(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    forwarder: &Forwarder,
    mut draining: watch::Receiver<()>,
) {
    let service =
        service_fn(|request| async { Ok::<_, Infallible>(forwarder.answer(request).await) });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(Duration::from_secs(forwarder.limits.idle_timeout_seconds))
        .max_buf_size(MAX_BUFFER)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades();
    let mut connection = pin!(connection);
    // An error here is a caller's or an upstream's break, which the call has recorded.
    tokio::select! {
        biased;
        _ = &mut connection => return,
        _ = draining.changed() => connection.as_mut().graceful_shutdown(),
    }
    connection.await.ok();
}

/// Each connection may need a second towards the upstream, and the outbox must still get its files.
fn most_connections(open_requests: usize) -> usize {
    const SPARE_FILES: u64 = 128;
    let allowed =
        usize::try_from(raise_file_limit().saturating_sub(SPARE_FILES) / 2).unwrap_or(usize::MAX);
    if allowed < open_requests / 2 {
        tracing::warn!(
            connections = allowed,
            "the limit on open files (ulimit -n) holds connections down"
        );
    }
    allowed.clamp(1, (open_requests * 2).max(1024))
}

#[cfg(unix)]
fn raise_file_limit() -> u64 {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let files = getrlimit(Resource::Nofile);
    // macOS has no hard limit, but refuses a soft one above 10,240.
    let wanted = files.maximum.or(files.current.map(|current| current.max(10_240)));
    setrlimit(Resource::Nofile, Rlimit { current: wanted, ..files }).ok();
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

#[cfg(not(unix))]
fn raise_file_limit() -> u64 {
    u64::MAX
}
