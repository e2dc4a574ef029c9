//! What all routes share: reading a request's query, path and credentials, and answering.

use std::borrow::Cow;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Uri, header};
use axum::response::Response;
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Statement, token};

use crate::log::{Log, View};
use crate::problem::Failure;

/// What a feature's routes get: the log, and what the feature keeps for itself.
pub(crate) type With<T> = State<(Arc<Log>, Arc<T>)>;

pub(crate) type Answer = Result<Response, Failure>;

/// The query. Parameters that a route does not ask for are ignored.
pub(crate) struct Params(String);

/// The one variable part of the path.
pub(crate) struct Segment(pub String);

/// Leave to read every statement, and the newest state. Every route that reveals a statement, or
/// anything drawn from one, takes this or a [`ScopedReader`].
pub(crate) struct Reader(pub Arc<View>);

/// Leave to read what is some issuers', or all. A route that takes it must show nothing else.
#[derive(Clone)]
pub(crate) struct ScopedReader {
    pub view: Arc<View>,
    /// `None` for all.
    pub issuers: Option<Arc<[String]>>,
}

impl ScopedReader {
    pub fn check(&self, issuer: &str) -> Result<(), Failure> {
        let allows = |issuers: &[String]| issuers.iter().any(|own| own == issuer);
        self.issuers.as_deref().is_none_or(allows).then_some(()).ok_or_else(out_of_scope)
    }

    pub fn check_all(&self) -> Result<(), Failure> {
        self.issuers.is_none().then_some(()).ok_or_else(out_of_scope)
    }

    pub fn may_read(&self, statement: &Statement) -> bool {
        let issuer = statement.issuer().filter(|_| !statement.is_policy());
        issuer.map_or_else(|| self.check_all(), |issuer| self.check(issuer)).is_ok()
    }
}

fn out_of_scope() -> Failure {
    let detail =
        "this token reads only its own issuers' entries; name one with --issuer and --scoped";
    Failure::new(403, "Forbidden", detail)
}

impl Params {
    pub fn of(uri: &Uri) -> Self {
        Self(uri.query().unwrap_or_default().to_owned())
    }

    pub fn text(&self, name: &str) -> Result<Option<Cow<'_, str>>, Failure> {
        let pairs = url::form_urlencoded::parse(self.0.as_bytes());
        let mut values = pairs.filter(|(key, _)| key == name).map(|(_, value)| value);
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(Failure::malformed(format!("the parameter `{name}` is given twice"))),
        }
    }

    pub fn number(&self, name: &str) -> Result<Option<u64>, Failure> {
        let parse = |text: Cow<'_, str>| {
            text.parse().map_err(|_| {
                Failure::malformed(format!(
                    "the parameter `{name}` must be a whole number from 0, not {}",
                    quoted(&text)
                ))
            })
        };
        self.text(name)?.map(parse).transpose()
    }

    /// The parameter `count`, which is at most `limit` and by default that.
    pub fn count(&self, limit: usize) -> Result<usize, Failure> {
        Ok(self.number("count")?.map_or(limit, |count| count.min(limit as u64) as usize))
    }
}

impl<S: Sync> FromRequestParts<S> for Params {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        Ok(Self::of(&parts.uri))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Segment {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        let path = Path::<String>::from_request_parts(parts, state).await;
        path.map(|Path(text)| Self(text)).map_err(|_| Failure::malformed("the path is not UTF-8"))
    }
}

impl<T: Sync> FromRequestParts<(Arc<Log>, T)> for Reader {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &(Arc<Log>, T)) -> Result<Self, Failure> {
        let reader = ScopedReader::from_request_parts(parts, state).await?;
        reader.check_all().map(|()| Self(reader.view))
    }
}

impl<T: Sync> FromRequestParts<(Arc<Log>, T)> for ScopedReader {
    type Rejection = Failure;

    async fn from_request_parts(
        parts: &mut Parts,
        (log, _): &(Arc<Log>, T),
    ) -> Result<Self, Failure> {
        let view = log.current().await?;
        if log.store.is_shared() && !log.is_private() {
            // Read after the view, so it knows of any server that took in an entry as private.
            log.blocking(|log| Ok(log.heed_privacy_note()?)).await?;
        }
        let hash = bearer(&parts.headers).map(token::hash);
        let scoped = view.rules.policy.scoped_auditors().find(|(_, one)| Some(one.token) == hash);
        let issuers = scoped.map(|(_, auditor)| Arc::from(auditor.issuers.as_slice()));
        let auditor = || view.rules.policy.auditor_of_token(bearer(&parts.headers)?);
        if log.is_private() && issuers.is_none() && auditor().is_none() {
            return Err(Failure::unauthorized(
                "this log's statements are private; send an auditor's token as `Authorization: Bearer`",
            ));
        }
        Ok(Self { view, issuers })
    }
}

/// A 200 answer that no cache may keep: most depend on the newest head, and some on a token.
pub(crate) fn ok(content_type: &'static str, body: impl Into<axum::body::Body>) -> Response {
    let mut response = Response::new(body.into());
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

pub(crate) fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = text(headers, header::AUTHORIZATION).split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

/// A header's value; empty if it is absent or not text.
pub(crate) fn text(headers: &HeaderMap, name: header::HeaderName) -> &str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

/// Whether `Accept` names this type itself, not by a wildcard.
pub(crate) fn accepts(headers: &HeaderMap, media_type: &str) -> bool {
    text(headers, header::ACCEPT)
        .split(',')
        .any(|item| tallylog_scrapi::media_type::is(item, media_type))
}
