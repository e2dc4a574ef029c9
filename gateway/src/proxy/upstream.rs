//! The one server that requests go to, and the pool of connections to it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{Either, Full};
use hyper::body::Incoming;
use hyper::header::{EXPECT, HOST, HeaderValue};
use hyper::http::request::Parts;
use hyper::http::uri::{Authority, Scheme};
use hyper::{Request, Response, Uri, Version};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::{ClientConfig, RootCertStore};
use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;
use tallylog_scrapi::text::{self, quoted, url_without_secrets};

use super::config::Config;
use crate::Error;
use crate::answer::Break;
use crate::error::with_causes;

pub const UNREACHABLE: Break = Break("upstream_unreachable", "the upstream cannot be reached");
pub const SILENT: Break = Break("upstream_timeout", "the upstream was silent for too long");
pub const CUT: Break = Break("upstream_closed", "the upstream broke the connection");

/// The most bytes of a message's headers, and of what is read ahead on a connection.
pub const MAX_BUFFER: usize = 64 << 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Many model servers close a connection after five idle seconds, and a request that crosses that
/// close fails. Hosted ones wait for a minute, and a new connection to them costs more.
const POOL_IDLE: [Duration; 2] = [Duration::from_secs(4), Duration::from_secs(50)];

pub type Outgoing = Either<Full<Bytes>, Incoming>;

pub struct Upstream {
    client: Client<HttpsConnector<HttpConnector>, Outgoing>,
    scheme: Scheme,
    authority: Authority,
    host: HeaderValue,
    /// The URL's path, with no last slash.
    prefix: String,
    pub patience: Duration,
    is_down: AtomicBool,
}

impl Upstream {
    /// This blocks while it reads the system's certificates.
    pub fn new(config: &Config) -> Result<Self, Error> {
        let unusable = || {
            Error::Config(format!(
                "the upstream {} must be an http:// or https:// URL with no user, query or \
                 fragment, such as http://127.0.0.1:8080",
                quoted(&url_without_secrets(&config.upstream))
            ))
        };
        let url = url::Url::parse(config.upstream.trim()).ok().filter(|url| {
            let has_more =
                url.query().or(url.fragment()).is_some() || url.authority().contains('@');
            matches!(url.scheme(), "http" | "https") && !has_more
        });
        let url = url.ok_or_else(unusable)?;
        let is_tls = url.scheme() == "https";

        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        // A model may think for minutes, and a NAT forgets a connection that is silent so long.
        tcp.set_keepalive(Some(Duration::from_secs(60)));
        let tls = HttpsConnectorBuilder::new().with_tls_config(tls(config, is_tls)?);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE[usize::from(is_tls)])
            .http1_max_buf_size(MAX_BUFFER)
            .build(tls.https_or_http().enable_http1().wrap_connector(tcp));
        Ok(Self {
            client,
            scheme: if is_tls { Scheme::HTTPS } else { Scheme::HTTP },
            authority: url.authority().parse().map_err(|_| unusable())?,
            host: url.authority().parse().map_err(|_| unusable())?,
            prefix: url.path().trim_end_matches('/').to_owned(),
            patience: Duration::from_secs(config.limits.upstream_timeout_seconds),
            is_down: false.into(),
        })
    }

    /// Whether its URL plainly names this socket of this machine.
    pub fn is_at(&self, socket: SocketAddr) -> bool {
        let host = self.authority.host().trim_matches(['[', ']']);
        let ip = if host == "localhost" { Ok(Ipv4Addr::LOCALHOST.into()) } else { host.parse() };
        let is_it =
            |ip: IpAddr| ip == socket.ip() || ip.is_loopback() && socket.ip().is_unspecified();
        self.authority.port_u16() == Some(socket.port()) && ip.is_ok_and(is_it)
    }

    /// Where a request goes. Only its path and query have a say in that.
    pub fn address(&self, asked: &Uri) -> Option<Uri> {
        let asked = asked.path_and_query().filter(|asked| asked.as_str().starts_with('/'))?;
        // A base URL is often copied with its `/v1`, which the client then sends as well.
        let is_twice = asked.as_str().starts_with("/v1/");
        let prefix = self.prefix.strip_suffix("/v1").filter(|_| is_twice).unwrap_or(&self.prefix);
        let path = match prefix {
            "" => asked.clone(),
            _ => format!("{prefix}{asked}").parse().ok()?,
        };
        let uri = Uri::builder().scheme(self.scheme.clone()).authority(self.authority.clone());
        uri.path_and_query(path).build().ok()
    }

    /// `head` has the [address](Self::address) already.
    pub async fn send(&self, mut head: Parts, body: Outgoing) -> Result<Response<Incoming>, Break> {
        head.version = Version::HTTP_11;
        head.headers.insert(HOST, self.host.clone());
        head.headers.remove(EXPECT);
        let sending = self.client.request(Request::from_parts(head, body));
        match tokio::time::timeout(self.patience, sending).await.map_err(|_| SILENT)? {
            Ok(response) => {
                if self.is_down.load(Ordering::Relaxed)
                    && self.is_down.swap(false, Ordering::Relaxed)
                {
                    tracing::info!("the upstream answers again");
                }
                Ok(response)
            }
            Err(error) => {
                if !self.is_down.swap(true, Ordering::Relaxed) {
                    tracing::warn!(cause = with_causes(&error), "the upstream gave no answer");
                }
                Err(if error.is_connect() { UNREACHABLE } else { CUT })
            }
        }
    }
}

fn tls(config: &Config, is_tls: bool) -> Result<ClientConfig, Error> {
    let mut roots = RootCertStore::empty();
    let missing = match &config.upstream_roots {
        Some(_) if !is_tls => {
            return Err(Error::Config("the upstream has TLS roots, but no https:// URL".into()));
        }
        Some(file) => {
            let pem = text::decode(file).unwrap_or_default();
            roots.add_parsable_certificates(
                CertificateDer::pem_slice_iter(pem.as_bytes()).flatten(),
            );
            "the file of the upstream's TLS roots holds no PEM certificate"
        }
        None => {
            let system = is_tls.then(rustls_native_certs::load_native_certs);
            roots.add_parsable_certificates(system.into_iter().flat_map(|found| found.certs));
            "this system has no TLS roots; install ca-certificates, or give --upstream-roots"
        }
    };
    if is_tls && roots.is_empty() {
        return Err(Error::Config(missing.into()));
    }
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let builder = builder.map_err(|cause| Error::Config(format!("cannot set up TLS: {cause}")))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
