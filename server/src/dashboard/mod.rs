//! The dashboard and the offline verifier page. Both are built from `web/` into `assets/`.

mod cache;
mod figures;
mod filter;
mod index;
mod listing;
mod pack;
mod requests;
mod table;
mod tally;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use axum::routing::get;
use serde_json::{Value, json};
use tallylog_evidence::audit::Scope;
use tallylog_scrapi::Role;
use tallylog_scrapi::media_type::JSON;
use tallylog_store::time::seconds;
use tokio::sync::Semaphore;

use self::cache::CachedIndex;
use self::filter::Filter;
use self::index::Index;
use self::tally::Tally;
use crate::attempts::{Attempts, asked_id};
use crate::c2sp::Checkpoints;
use crate::follower::{DerivedIndex, Follower};
use crate::http::{Answer, Params, ScopedReader, With, ok};
use crate::log::{Forgotten, Log};
use crate::page::Page;
use crate::problem::Failure;

const DASHBOARD: &str = include_str!("../../assets/dashboard.html");
/// The verifier that runs offline in a browser, as one HTML file.
pub const VERIFIER_PAGE: &str = include_str!("../../assets/verify.html");

/// How long a request waits for the index before it answers with what there is.
const PATIENCE: Duration = Duration::from_millis(300);
const MAX_FOUND: usize = 50;

pub(crate) struct Dashboard {
    log: Arc<Log>,
    attempts: Arc<Attempts>,
    checkpoints: Arc<Checkpoints>,
    index: Arc<Follower<CachedIndex>>,
    /// A filter may go through every request, so only one does at a time.
    filtering: Semaphore,
}

impl Dashboard {
    pub fn new(log: Arc<Log>, attempts: Arc<Attempts>, checkpoints: Arc<Checkpoints>) -> Arc<Self> {
        Arc::new(Self {
            log,
            attempts,
            checkpoints,
            index: Follower::new(),
            filtering: Semaphore::new(1),
        })
    }

    /// Packs are made from `log_routes`.
    pub fn routes(self: Arc<Self>, log_routes: Router) -> Router {
        let packs = pack::routes(self.log.clone(), log_routes);
        Router::new()
            .route("/", get(async || page(DASHBOARD)))
            .route("/verify.html", get(async || page(VERIFIER_PAGE)))
            .route("/dashboard/status", get(status))
            .route("/dashboard/figures", get(figures))
            .route("/dashboard/search", get(search))
            .route("/dashboard/requests", get(requests))
            .route("/dashboard/totals", get(totals))
            .with_state((self.log.clone(), self))
            .merge(packs)
    }

    /// Runs until the server stops.
    pub async fn run(self: Arc<Self>) {
        self.index.clone().run(self.log.clone()).await;
    }

    pub fn forgotten(&self) -> Forgotten {
        self.index.forgotten()
    }

    pub fn wake(&self) {
        self.index.wake();
    }

    /// Asks for the first `size` entries to be counted, and answers from as many as soon are.
    async fn consult(
        &self,
        size: u64,
        answer: impl FnOnce(&Log, Option<&Index>) -> Result<Value, Failure> + Send + 'static,
    ) -> Answer {
        self.index.reach(size, PATIENCE).await;
        let follower = self.index.clone();
        let body = self.log.reading(move |log| {
            let cached = follower.read();
            let current = cached.as_ref().filter(|cached| cached.forgotten() == log.forgotten());
            let index = current.map(|cached| &cached.index);
            let mut body = answer(log, index)?;
            body["size"] = size.into();
            body["counted"] = index.map_or(0, |index| index.size).into();
            Ok(body.to_string())
        });
        Ok(ok(JSON, body.await?))
    }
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
async fn status(State((log, dashboard)): With<Dashboard>) -> Answer {
    let status = json!({
        "private": log.is_private(),
        "halted": log.halted(),
        "witnesses": dashboard.checkpoints.witnesses(),
    });
    Ok(ok(JSON, status.to_string()))
}

async fn figures(
    State((log, dashboard)): With<Dashboard>,
    reader: ScopedReader,
    params: Params,
) -> Answer {
    // The total is over all issuers, so a scoped token gets its first issuer's figures in its place.
    let issuer =
        narrowed(&reader, &params)?.issuers.map(|own| own.first().cloned().unwrap_or_default());
    let ScopedReader { view, issuers: scope } = reader;
    let grace = params.number("grace")?.unwrap_or(Scope::default().grace);
    let time = log.now(&view).saturating_sub(grace);
    dashboard
        .consult(view.size(), move |log, index| {
            // An event whose other half may be among the entries not yet counted is not overdue.
            let counted = index.map_or(0, |index| index.size);
            let then = if counted < view.size() { log.store.head_covering(counted)? } else { None };
            let time = then.map_or(time, |head| {
                time.min(seconds(head.time).saturating_sub(grace.saturating_add(1)))
            });
            let overdue = log.stored_head_at(time, &view)?.map_or(0, |head| head.size);
            let none = Tally::default();
            let mut report =
                index.map_or(&none, |index| &index.tally).report(issuer.as_deref(), overdue);
            if let (Some(scope), Some(lines)) = (&scope, report["issuers"].as_array_mut()) {
                lines.retain(|line| scope.iter().any(|own| line["issuer"] == **own));
            }
            report["scope"] = json!(scope.as_deref());
            report["grace"] = grace.into();
            let policy = &view.rules.policy;
            report["expired"] = policy.notices().expired().into();
            report["clock_resets"] =
                policy.clock_resets().iter().map(|(entry, _)| *entry).collect();
            // An audit calls what such a key wrapped invalid. These figures count it.
            let mut keys = policy.log_keys().all().iter();
            report["gateway_key_revoked"] =
                keys.any(|key| key.role == Role::Gateway && !key.jwk.is_usable()).into();
            Ok(report)
        })
        .await
}

/// What `reader` may read of the issuer that the parameter `issuer` names, if there is one.
fn narrowed(reader: &ScopedReader, params: &Params) -> Result<ScopedReader, Failure> {
    let Some(issuer) = params.text("issuer")? else { return Ok(reader.clone()) };
    reader.check(&issuer)?;
    Ok(ScopedReader { view: reader.view.clone(), issuers: Some([issuer.into_owned()].into()) })
}

async fn search(
    State((log, dashboard)): With<Dashboard>,
    reader: ScopedReader,
    params: Params,
) -> Answer {
    let (id, reader) = (asked_id(&params)?, narrowed(&reader, &params)?);
    let find = |start, count| dashboard.attempts.find(&id, start, count, reader.view.size());
    let about = Page::first(MAX_FOUND, &reader.view).find(&log, &reader, find).await?;
    let ScopedReader { view, issuers } = reader;
    dashboard
        .consult(view.size(), move |_, index| {
            let mut found = BTreeSet::from_iter(about);
            // This index also finds an outcome by its own id.
            if let Some(index) = index {
                let listed = view.rules.policy.issuers().map(|(name, _)| name);
                let issuers: BTreeSet<_> = match &issuers {
                    Some(own) => own.iter().map(String::as_str).collect(),
                    None => index.tally.issuers().chain(listed).collect(),
                };
                for issuer in issuers {
                    found.extend(
                        index.find((issuer, &id.to_string())).map_err(listing::unreadable)?,
                    );
                }
            }
            found.retain(|entry| view.rules.policy.notices().erased(*entry).is_none());
            Ok(json!({ "entries": found.range(..view.size()).take(MAX_FOUND).collect::<Vec<_>>() }))
        })
        .await
}

async fn requests(
    State((log, dashboard)): With<Dashboard>,
    reader: ScopedReader,
    params: Params,
) -> Answer {
    let (size, filter) = (reader.view.size(), Filter::asked(reader, &params)?);
    let part =
        (params.number("before")?.unwrap_or(size), params.count(log.settings.limits.page_items)?);
    let _turn = dashboard.filtering.acquire().await;
    dashboard.consult(size, move |log, index| listing::page(log, index, &filter, part)).await
}

async fn totals(
    State((_, dashboard)): With<Dashboard>,
    reader: ScopedReader,
    params: Params,
) -> Answer {
    let (size, filter) = (reader.view.size(), Filter::asked(reader, &params)?);
    let _turn = dashboard.filtering.acquire().await;
    dashboard.consult(size, move |log, index| listing::totals(log, index, &filter)).await
}
