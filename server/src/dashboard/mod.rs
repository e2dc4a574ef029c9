//! The dashboard and the offline verifier page. Both are built from `web/` into `assets/`.

mod cache;
mod figures;
mod index;
mod table;
mod tally;
mod worker;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State as Shared;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use axum::routing::get;
use parking_lot::RwLock;
use serde_json::{Value, json};
use tallylog_evidence::audit::Scope;
use tallylog_evidence::refusal::EventId;
use tallylog_scrapi::media_type::JSON;
use tallylog_scrapi::sha256;
use tokio::sync::watch;

use self::index::Index;
use self::tally::Tally;
pub(crate) use self::worker::run;
use crate::Error;
use crate::log::Log;
use crate::problem::Failure;
use crate::routes::request::Reader;
use crate::routes::{Answer, App, Params, ok};

const DASHBOARD: &str = include_str!("../../assets/dashboard.html");
const VERIFIER: &str = include_str!("../../assets/verify.html");

/// How long a request waits for the index before it answers with what there is.
const PATIENCE: Duration = Duration::from_millis(300);
const MAX_FOUND: usize = 50;

#[derive(Default)]
pub(crate) struct State {
    /// Nothing is opened or counted until someone looks.
    index: RwLock<Option<Index>>,
    /// The size of the log when someone last looked.
    wanted: watch::Sender<u64>,
    /// How many entries the index has taken in.
    reached: watch::Sender<u64>,
}

impl State {
    pub fn new(_log: &Arc<Log>) -> Result<Self, Error> {
        Ok(Self::default())
    }
}

pub(crate) fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/", get(async || page(DASHBOARD)))
        .route("/verify.html", get(async || page(VERIFIER)))
        .route("/dashboard/status", get(status))
        .route("/dashboard/figures", get(figures))
        .route("/dashboard/search", get(search))
}

/// A page holds its own content security policy, for when it is opened as a file. The header adds
/// what a `meta` element cannot say.
fn page(html: &'static str) -> Response {
    let own = html.split_once("Content-Security-Policy\" content=\"");
    let own = own.and_then(|(_, rest)| rest.split('"').next()).unwrap_or("default-src 'none'");
    let policy = HeaderValue::try_from(format!("{own}; frame-ancestors 'none'"));
    let mut response = ok("text/html; charset=utf-8", html);
    response.headers_mut().extend(policy.map(|policy| (header::CONTENT_SECURITY_POLICY, policy)));
    response
}

/// Public, so nothing in it is drawn from a statement.
async fn status(Shared(app): Shared<Arc<App>>) -> Answer {
    let status = json!({
        "private": app.log.config.private,
        "halted": app.log.halted(),
        "witnesses": app.c2sp.witnesses(),
    });
    Ok(ok(JSON, status.to_string()))
}

async fn figures(Shared(app): Shared<Arc<App>>, Reader(view): Reader, params: Params) -> Answer {
    let issuer = params.text("issuer")?.map(String::from);
    let grace = params.number("grace")?.unwrap_or(Scope::default().grace);
    let log = app.log.clone();
    let time = view.now().saturating_sub(grace);
    consult(app, view.size(), move |index| {
        // An event whose other half may be among the entries not yet counted is not overdue.
        let counted = index.map_or(0, |index| index.size);
        let then = if counted < view.size() { log.store.head_covering(counted)? } else { None };
        let time =
            then.map_or(time, |head| time.min(head.time.saturating_sub(grace.saturating_add(1))));
        let overdue = log.store.head_at(time)?.map_or(0, |head| head.size);
        let none = Tally::default();
        let mut report =
            index.map_or(&none, |index| &index.tally).report(issuer.as_deref(), overdue);
        report["grace"] = grace.into();
        Ok(report)
    })
    .await
}

async fn search(Shared(app): Shared<Arc<App>>, Reader(view): Reader, params: Params) -> Answer {
    let missing = || Failure::malformed("the parameter `id`, an event's id, is missing");
    let id = EventId::from(&*params.text("id")?.ok_or_else(missing)?);
    let issuer = params.text("issuer")?.map(String::from);
    let log = app.log.clone();
    consult(app, view.size(), move |index| {
        // The store finds what Tallylog's own signers made, however far the index has come.
        let by_subject = log.store.by_subject(&sha256(id.subject().as_bytes()), 0, MAX_FOUND)?;
        let mut found = BTreeSet::from_iter(by_subject);
        if let Some(index) = index {
            let listed = view.rules.policy.issuers().map(|(name, _)| name);
            let issuers = match &issuer {
                Some(issuer) => BTreeSet::from([issuer.as_str()]),
                None => index.tally.issuers().chain(listed).collect(),
            };
            for issuer in issuers {
                found.extend(index.find((issuer, &id.to_string())).map_err(|error| {
                    tracing::error!(%error, "the dashboard's index cannot be read");
                    Failure::unavailable(
                        "the dashboard's index cannot be read; see the server's log",
                    )
                })?);
            }
        }
        Ok(json!({ "entries": found.range(..view.size()).take(MAX_FOUND).collect::<Vec<_>>() }))
    })
    .await
}

/// Asks for the first `size` entries to be counted, and answers from as many as soon are.
async fn consult(
    app: Arc<App>,
    size: u64,
    answer: impl FnOnce(Option<&Index>) -> Result<Value, Failure> + Send + 'static,
) -> Answer {
    app.dashboard.wanted.send_modify(|wanted| *wanted = size.max(*wanted));
    let mut reached = app.dashboard.reached.subscribe();
    tokio::time::timeout(PATIENCE, reached.wait_for(|reached| *reached >= size)).await.ok();
    let log = app.log.clone();
    let body = log.reading(move |_| {
        let index = app.dashboard.index.read();
        let mut body = answer(index.as_ref())?;
        body["size"] = size.into();
        body["counted"] = index.as_ref().map_or(0, |index| index.size).into();
        Ok(body.to_string())
    });
    Ok(ok(JSON, body.await?))
}
