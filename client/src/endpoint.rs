//! HTTP with retries, deadlines and a bound on every answer.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use reqwest::header::{self, HeaderMap, HeaderValue};
use reqwest::{Certificate, Method};
use tallylog_scrapi::text::{quoted, url_without_secrets};
use tallylog_scrapi::{Problem, Trust};
use tokio::sync::OnceCell;
use url::{Host, Position, Url};

use crate::Error;
use crate::error::is_transient;

/// The most bytes read of a head, a receipt, a key set or an error.
pub(crate) const SMALL: usize = 1 << 20;
/// The most bytes read of an answer that holds statements.
pub(crate) const LARGE: usize = 64 << 20;

const MAX_REDIRECTS: usize = 5;
const MAX_PAUSE: Duration = Duration::from_secs(30);

/// An HTTP service. Nothing that it returns has been verified. Clones share their connections.
///
/// TLS trusts the system's roots, or those in the file that `SSL_CERT_FILE` names.
#[derive(Clone)]
pub struct Endpoint {
    http: reqwest::Client,
    /// For redirects to https, where `http` has no TLS roots. It is made on first use.
    https: Option<Arc<OnceCell<reqwest::Client>>>,
    base: Url,
    token: Option<HeaderValue>,
    retries: u32,
    timeout: Duration,
    /// What answers in place of the network.
    in_process: Option<Arc<Routes>>,
}

type Routes = dyn Fn(String) -> Answering + Send + Sync;
/// A status, its headers and its body.
type Answering = BoxFuture<'static, (u16, HeaderMap, Vec<u8>)>;

/// A service's answer.
#[derive(Debug, Clone)]
pub struct Response {
    status: u16,
    url: Url,
    headers: HeaderMap,
    body: Vec<u8>,
}

/// The media type and bytes of a request.
type Body = Option<(&'static str, Bytes)>;

impl Endpoint {
    /// The service under `url`, which may have a path. It tries each call five times, for up to 30
    /// seconds each.
    ///
    /// # Errors
    /// If `url` is not an http or https URL.
    pub fn new(url: &str) -> Result<Self, Error> {
        let base =
            Url::parse(url.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let base = base.ok_or_else(|| {
            Error::Setup(format!(
                "{} is not a URL that starts with http:// or https://",
                quoted(&url_without_secrets(url))
            ))
        })?;
        let http = connect(&base, Vec::new())?;
        let https = (base.scheme() == "http").then(Arc::default);
        let timeout = Duration::from_secs(30);
        Ok(Self { http, https, base, token: None, retries: 4, timeout, in_process: None })
    }

    /// For the server, which reads its own log: `routes` answers each GET, by its path and query.
    #[doc(hidden)]
    pub fn in_process(
        routes: impl Fn(String) -> Answering + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        Ok(Self {
            in_process: Some(Arc::new(routes)),
            retries: 0,
            ..Self::new("http://localhost")?
        })
    }

    /// Sends a bearer token, and only to this service's own scheme, host and port, or from port 80
    /// to https on the same host.
    ///
    /// # Errors
    /// If the token cannot stand in a header.
    pub fn with_token(self, token: &str) -> Result<Self, Error> {
        let mut value = HeaderValue::from_str(&format!("Bearer {}", token.trim()))
            .map_err(|_| Error::Setup("the token holds characters that no token has".into()))?;
        value.set_sensitive(true);
        Ok(Self { token: Some(value), ..self })
    }

    /// Trusts only these PEM certificates for TLS.
    ///
    /// # Errors
    /// If there are none in `pem`.
    pub fn with_tls_roots(self, pem: &[u8]) -> Result<Self, Error> {
        let text = tallylog_scrapi::text::decode(pem).unwrap_or_default();
        match Certificate::from_pem_bundle(text.as_bytes()) {
            Ok(roots) if !roots.is_empty() => {
                Ok(Self { http: connect(&self.base, roots)?, https: None, ..self })
            }
            _ => Err(Error::Setup("the file of TLS roots holds no PEM certificate".into())),
        }
    }

    /// How often to try again after a lost connection, a 429 or a 5xx. Pauses double from 100 ms,
    /// or follow `Retry-After` up to 30 seconds.
    #[must_use]
    pub fn with_retries(self, retries: u32) -> Self {
        Self { retries, ..self }
    }

    /// How long one try may take, and how long to poll for a registration that is in progress.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Gets `path`, which may have a query, and reads at most `limit` bytes. Follows redirects.
    ///
    /// # Errors
    /// If there is no successful answer within the limit.
    pub async fn get(&self, path: &str, limit: usize) -> Result<Vec<u8>, Error> {
        let mut response = self.send(self.url(path), None, limit).await?;
        for _ in 0..MAX_REDIRECTS {
            let Some(next) = response.location().filter(|_| response.is_redirect()) else { break };
            response = self.send(next, None, limit).await?;
        }
        response.into_success()
    }

    /// Posts to `path`, or to the URL itself if that is empty, and returns the answer whatever its
    /// status. The request must be safe to repeat.
    ///
    /// # Errors
    /// If there is no answer within `limit` bytes.
    pub async fn post(
        &self,
        path: &str,
        content_type: &'static str,
        body: Vec<u8>,
        limit: usize,
    ) -> Result<Response, Error> {
        let body = Some((content_type, Bytes::from(body)));
        let mut response = self.send(self.url(path), body.clone(), limit).await?;
        for _ in 0..MAX_REDIRECTS {
            let Some(next) = response.location().filter(|next| response.repeats_post_at(next))
            else {
                break;
            };
            response = self.send(next, body.clone(), limit).await?;
        }
        Ok(response)
    }

    /// Downloads a Tallylog log's trust file. It is the server's own word: compare it with a copy
    /// from elsewhere before you pin it.
    ///
    /// # Errors
    /// If the log does not serve one.
    pub async fn fetch_trust(&self) -> Result<Trust, Error> {
        Ok(Trust::parse(&self.get("trust.json", SMALL).await?)?)
    }

    pub(crate) fn retries(&self) -> u32 {
        self.retries
    }

    /// Follows a SCRAPI registration to its receipt: 303 then 302s, or 202 then 204s.
    pub(crate) async fn await_receipt(&self, mut response: Response) -> Result<Vec<u8>, Error> {
        let deadline = tokio::time::Instant::now() + self.timeout;
        let mut polling = None;
        for round in 0.. {
            if !matches!(response.status, 202 | 204 | 302 | 303) {
                break;
            }
            let no_location =
                || Error::unexpected("the registration is in progress, with no Location");
            let next = response.location().or(polling).ok_or_else(no_location)?;
            let pause = response.pause().unwrap_or(if round == 0 {
                Duration::ZERO
            } else {
                backoff(round - 1)
            });
            if tokio::time::Instant::now() + pause > deadline {
                return Err(self.unreachable("the registration is still in progress".into()));
            }
            tokio::time::sleep(pause).await;
            response = self.send(next.clone(), None, SMALL).await?;
            polling = Some(next);
        }
        response.into_success()
    }

    fn url(&self, path: &str) -> Url {
        let mut url = self.base.clone();
        if !path.is_empty() {
            let (path, query) = path.split_once('?').map_or((path, None), |(p, q)| (p, Some(q)));
            let prefix = self.base.path().trim_end_matches('/');
            url.set_path(&format!("{prefix}/{}", path.trim_start_matches('/')));
            url.set_query(query.or(self.base.query()));
        }
        url
    }

    async fn send(&self, url: Url, body: Body, limit: usize) -> Result<Response, Error> {
        let mut tries = 0;
        loop {
            let answer = self.try_once(&url, &body, limit).await;
            let pause = match &answer {
                _ if tries == self.retries => return answer,
                Ok(response) if is_transient(response.status) => response.pause(),
                Err(Error::Unreachable { .. }) => None,
                _ => return answer,
            };
            tokio::time::sleep(pause.unwrap_or_default().max(backoff(tries))).await;
            tries += 1;
        }
    }

    async fn try_once(&self, url: &Url, body: &Body, limit: usize) -> Result<Response, Error> {
        if let Some(routes) = &self.in_process {
            let (status, headers, body) = routes(url[Position::BeforePath..].into()).await;
            return Ok(Response { status, url: url.clone(), headers, body });
        }
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let http = self.client_for(url).await?;
        let mut request = http.request(method, url.clone()).timeout(self.timeout);
        if let Some(token) = self.token.as_ref().filter(|_| is_same_service(&self.base, url)) {
            request = request.header(header::AUTHORIZATION, token);
        }
        if let Some((content_type, bytes)) = body {
            request = request.header(header::CONTENT_TYPE, *content_type).body(bytes.clone());
        }
        let lost = |error: reqwest::Error| self.unreachable(root_cause(&error.without_url()));
        let mut answer = request.send().await.map_err(lost)?;
        let limit = if answer.status().is_success() { limit } else { SMALL };
        let mut body = Vec::new();
        while let Some(chunk) = answer.chunk().await.map_err(lost)? {
            if body.len() + chunk.len() > limit {
                return Err(Error::unexpected(format!(
                    "it is longer than the limit of {limit} bytes"
                )));
            }
            body.extend_from_slice(&chunk);
        }
        let headers = std::mem::take(answer.headers_mut());
        Ok(Response { status: answer.status().as_u16(), url: url.clone(), headers, body })
    }

    async fn client_for(&self, url: &Url) -> Result<&reqwest::Client, Error> {
        let Some(https) = self.https.as_ref().filter(|_| url.scheme() == "https") else {
            return Ok(&self.http);
        };
        let url = url.clone();
        let with_system_roots = async || {
            let made = tokio::task::spawn_blocking(move || connect(&url, Vec::new())).await;
            made.map_err(|error| Error::Setup(format!("cannot set up HTTP: {error}")))?
        };
        https.get_or_try_init(with_system_roots).await
    }

    fn unreachable(&self, cause: String) -> Error {
        Error::Unreachable { url: self.to_string(), cause }
    }
}

/// The URL without credentials, query or a final slash.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = self.base.origin().ascii_serialization();
        write!(f, "{origin}{}", self.base.path().trim_end_matches('/'))
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Endpoint({self})")
    }
}

impl Response {
    /// The HTTP status.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// A header that is text.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The body.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The body of a 2xx answer.
    ///
    /// # Errors
    /// [`Error::Refused`] for any other.
    pub fn into_success(self) -> Result<Vec<u8>, Error> {
        match self.status {
            200..300 => Ok(self.body),
            status => Err(Problem::parse(status, &self.body).into()),
        }
    }

    /// How long `Retry-After` asks to wait, whether it gives seconds or a date.
    pub fn retry_after(&self) -> Option<Duration> {
        let value = self.header("retry-after")?.trim();
        let until = || {
            let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(value).ok()?;
            Some(date.duration_since(jiff::Timestamp::now()).try_into().unwrap_or_default())
        };
        value.parse().ok().map(Duration::from_secs).or_else(until)
    }

    pub(crate) fn pause(&self) -> Option<Duration> {
        Some(self.retry_after()?.min(MAX_PAUSE))
    }

    fn is_redirect(&self) -> bool {
        matches!(self.status, 301..=303 | 307 | 308)
    }

    /// A proxy sends every request on to https with a 301 or a 302, whatever its method.
    fn repeats_post_at(&self, next: &Url) -> bool {
        let is_upgrade = next.scheme() != self.url.scheme()
            && (next.host(), next.path()) == (self.url.host(), self.url.path());
        matches!(self.status, 307 | 308) || matches!(self.status, 301 | 302) && is_upgrade
    }

    /// Never a step down from https to http.
    fn location(&self) -> Option<Url> {
        let next = self.url.join(self.header("location")?).ok()?;
        (next.scheme() == "https" || next.scheme() == self.url.scheme()).then_some(next)
    }
}

pub(crate) fn backoff(tries: u32) -> Duration {
    Duration::from_millis(100 << tries.min(6))
}

fn is_same_service(base: &Url, url: &Url) -> bool {
    let is_upgrade = url.scheme() == "https" && [base.port(), url.port()] == [None, None];
    url.origin() == base.origin() || is_upgrade && url.host() == base.host()
}

fn connect(base: &Url, roots: Vec<Certificate>) -> Result<reqwest::Client, Error> {
    let is_local = match base.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    };
    let mut builder = reqwest::Client::builder()
        .user_agent(concat!("tallylog/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(Duration::from_secs(10));
    if is_local {
        builder = builder.no_proxy();
    }
    // Plain HTTP has no use for the system's roots, which are slow to load and may be absent.
    if !roots.is_empty() || base.scheme() == "http" {
        builder = builder.tls_certs_only(roots);
    }
    builder
        .build()
        .map_err(|error| Error::Setup(format!("cannot set up HTTP: {}", root_cause(&error))))
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let cause = chain.last().map(ToString::to_string).unwrap_or_default();
    if cause.ends_with("UnknownIssuer") {
        return "its TLS certificate does not chain to a trusted root; for a private authority, \
                name the root with --tls-roots or SSL_CERT_FILE"
            .into();
    }
    cause
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_follows_a_redirect_only_to_its_own_service() {
        for (base, url, is_same) in [
            ("http://log.example", "http://log.example:80/head", true),
            ("http://log.example", "https://log.example/head", true),
            ("http://log.example", "https://log.example:8443", false),
            ("http://log.example:6962", "https://log.example", false),
            ("http://log.example", "https://other.example", false),
            ("https://log.example", "http://log.example", false),
        ] {
            let parse = |url| Url::parse(url).expect("a URL");
            assert_eq!(is_same_service(&parse(base), &parse(url)), is_same, "{base} {url}");
        }
    }
}
