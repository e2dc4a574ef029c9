//! HTTP/1.1 over TCP or TLS, and the limits on clients that come before any route.

mod connection;
mod count;
mod forwarded;
mod network;
mod service;
mod timer;
mod tls;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::response::Response;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tower::Service;

pub(crate) use forwarded::base_url;
pub use network::Network;
pub use service::LimitedListener;
pub use tls::Tls;

use crate::limits::Limits;
use crate::metrics::Metrics;
use crate::rate::RateLimiter;
use count::ConnectionCount;

/// The kernel lowers this to its own limit.
const BACKLOG: u32 = 4096;

/// Where the server listens, and how clients reach it.
pub(crate) struct Settings {
    pub listen: String,
    pub public_url: Option<String>,
    pub trusted_proxies: Vec<Network>,
    pub tls: Option<Tls>,
}

/// A bound socket that does not answer yet.
pub(crate) struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    shared: Shared,
}

/// What all connections have in common.
struct Shared {
    limits: Limits,
    proxies: Vec<Network>,
    tls: Option<tls::Acceptor>,
    rate: RateLimiter<IpAddr>,
    open: Arc<ConnectionCount>,
    /// A permit for each byte of `answer_bytes`.
    pages: Arc<Semaphore>,
    /// The same for registrations, so that readers cannot hold them up.
    results: Arc<Semaphore>,
    limited: Family<[(&'static str, &'static str); 1], Counter>,
}

/// Who sent a request, as the limits count it. A router's routes find it among the extensions.
#[derive(Clone)]
pub(crate) struct Sender {
    pub address: IpAddr,
    shared: Arc<Shared>,
}

/// What answers the requests that the limits let through.
pub(crate) trait Routes: Send + Sync + 'static {
    fn answer(&self, request: Request, sender: Sender) -> impl Future<Output = Response> + Send;
}

impl Routes for Router {
    async fn answer(&self, mut request: Request, sender: Sender) -> Response {
        request.extensions_mut().insert(sender);
        let Ok(response) = self.clone().call(request).await;
        response
    }
}

impl Sender {
    /// Counts `count` more requests against its rate.
    pub(crate) fn charge(&self, count: usize) {
        self.shared.rate.charge_afterwards(self.address, count.try_into().unwrap_or(u32::MAX));
    }
}

impl Shared {
    /// Counts a client that met `limit`.
    fn count(&self, limit: &'static str) {
        self.limited.get_or_create(&[("limit", limit)]).inc();
    }
}

impl Listener {
    /// Reads the certificate and takes the port.
    pub(crate) async fn bind(settings: &Settings, limits: Limits) -> io::Result<Self> {
        let files = settings.tls.clone();
        let load = move || files.map(tls::Acceptor::new).transpose();
        let tls = tokio::task::spawn_blocking(load).await??;
        let socket = listen(&settings.listen).await.map_err(|cause| {
            let advice = "give --listen a free HOST:PORT";
            io::Error::new(
                cause.kind(),
                format!("cannot listen on {}: {cause}; {advice}", settings.listen),
            )
        })?;
        let budget = || Arc::new(Semaphore::new(limits.answer_bytes.min(Semaphore::MAX_PERMITS)));
        let shared = Shared {
            proxies: settings.trusted_proxies.clone(),
            tls,
            rate: RateLimiter::new(limits.address_rate),
            open: ConnectionCount::new(&limits),
            pages: budget(),
            results: budget(),
            limited: Family::default(),
            limits,
        };
        Ok(Self { address: socket.local_addr()?, socket, shared })
    }

    /// The scheme and the bound address.
    pub(crate) fn url(&self) -> String {
        format!("{}://{}", scheme(self.shared.tls.is_some()), self.address)
    }

    /// Adds what no route sees to `/metrics`.
    pub(crate) fn report_to(&self, metrics: &Metrics) {
        // A series that starts at zero shows its first rise.
        for limit in ["connections", "address_rate", "answer_bytes", "timeout"] {
            drop(self.shared.limited.get_or_create(&[("limit", limit)]));
        }
        metrics.add("connections", "Open connections", self.shared.open.served.clone());
        metrics.add(
            "limited",
            "Clients turned away before any route, by limit",
            self.shared.limited.clone(),
        );
    }

    /// Answers until `shutdown`, then closes the port and lets requests in progress finish.
    pub(crate) async fn serve(
        self,
        routes: Arc<impl Routes>,
        shutdown: impl Future<Output = ()> + Send,
    ) {
        let Self { socket, shared, .. } = self;
        let shared = Arc::new(shared);
        let (drain, draining) = watch::channel(());
        let mut connections = JoinSet::new();
        tokio::pin!(shutdown);
        loop {
            let accepted = tokio::select! {
                () = &mut shutdown => break,
                Some(_) = connections.join_next() => continue,
                accepted = socket.accept() => accepted,
            };
            match accepted {
                Ok((stream, peer)) => {
                    let peer = peer.ip().to_canonical();
                    let counted = (!forwarded::is_proxy(&shared.proxies, peer))
                        .then(|| counted_address(peer));
                    let place = shared.open.take(counted);
                    if place.as_ref().is_none_or(|place| place.refusal.is_some()) {
                        shared.count("connections");
                    }
                    if let Some(place) = place {
                        let client = connection::Client::new(&shared, &routes, peer, place);
                        connections.spawn(client.serve(stream, draining.clone()));
                    }
                }
                Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(cause) => {
                    tracing::warn!(%cause, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(socket);
        tracing::info!(connections = connections.len(), "draining");
        drain.send_replace(());
        let patience = Duration::from_secs(shared.limits.drain_timeout_seconds);
        let drained = async { while connections.join_next().await.is_some() {} };
        if tokio::time::timeout(patience, drained).await.is_err() {
            tracing::warn!(
                connections = connections.len(),
                "closing connections that did not finish"
            );
        }
        connections.shutdown().await;
    }
}

async fn listen(name: &str) -> io::Result<TcpListener> {
    let bind = |address: SocketAddr| {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    let mut bound = Err(io::Error::other("the name has no address"));
    for address in tokio::net::lookup_host(name).await? {
        bound = bound.or_else(|_| bind(address));
    }
    bound
}

fn scheme(is_tls: bool) -> &'static str {
    if is_tls { "https" } else { "http" }
}

/// What the limits count as one address: an IPv6 subscriber holds a whole /64.
fn counted_address(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}
