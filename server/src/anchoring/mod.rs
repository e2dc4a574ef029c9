//! The log in other formats' terms: RFC 3161 stamps on its heads, and CertNode heads and proofs.

mod certnode;
mod stamper;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract;
use axum::routing::get;
use futures_util::future::join_all;
use tallylog_client::Endpoint;
use tallylog_evidence::time_anchor::StampedHead;
use tallylog_scrapi::media_type::JSON;

use crate::Error;
use crate::log::Log;
use crate::problem::Failure;
use crate::routes::{Answer, App, Params, ok};

/// The topic of the notes that hold stamped heads, by size.
const STAMPS: &str = "stamps";
const PAGE: u64 = 100;
const YEAR: u64 = 366 * 86_400;

/// Which authorities stamp the heads. Start from `default()`.
#[derive(Clone, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Anchoring {
    /// The URLs of RFC 3161 authorities. A user, password or query in one is never shown.
    pub tsa: Vec<String>,
    /// The time between stamps, while the tree grows.
    pub interval_seconds: u64,
}

pub(crate) struct State {
    stamper: stamper::Stamper,
    authorities: Vec<Endpoint>,
    heads: certnode::Heads,
}

impl Default for Anchoring {
    fn default() -> Self {
        Self { tsa: Vec::new(), interval_seconds: 600 }
    }
}

impl Anchoring {
    /// The authorities, if these settings can be used.
    fn authorities(&self) -> Result<Vec<Endpoint>, String> {
        if !(1..=YEAR).contains(&self.interval_seconds) {
            return Err("the interval between time stamps must be from a second to a year".into());
        }
        if self.tsa.len() > StampedHead::MAX_TOKENS {
            return Err(format!("name at most {} time-stamp authorities", StampedHead::MAX_TOKENS));
        }
        let mut authorities: Vec<Endpoint> = Vec::new();
        for url in &self.tsa {
            let tsa = Endpoint::new(url).map_err(|cause| format!("tsa: {cause}"))?;
            if authorities.iter().any(|other| other.to_string() == tsa.to_string()) {
                return Err(format!("the time-stamp authority {tsa} is named twice"));
            }
            authorities.push(tsa.with_retries(1).with_timeout(Duration::from_secs(20)));
        }
        Ok(authorities)
    }
}

impl State {
    /// This blocks.
    pub fn new(log: &Arc<Log>) -> Result<Self, Error> {
        Ok(Self {
            stamper: stamper::Stamper::new(log.clone()),
            authorities: log.config.anchoring.authorities().map_err(Error::Config)?,
            heads: certnode::Heads::default(),
        })
    }
}

pub(crate) fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/timestamps", get(page))
        .route("/timestamps/latest", get(latest))
        .route("/certnode/sth", get(certnode::head))
        .route("/certnode/inclusion/{id}", get(certnode::inclusion))
        .route("/certnode/consistency", get(certnode::consistency))
}

/// Runs until the server stops. Each authority has its own loop, so a dead one holds up no other.
pub(crate) async fn run(app: Arc<App>) {
    let State { stamper, authorities, .. } = &app.anchoring;
    join_all(authorities.iter().map(|tsa| stamper.run(tsa))).await;
}

async fn page(extract::State(app): extract::State<Arc<App>>, params: Params) -> Answer {
    let start = params.number("start")?.unwrap_or(0);
    let count = params.number("count")?.unwrap_or(PAGE).min(PAGE) as usize;
    let notes = app.log.reading(move |log| Ok(log.store.notes(STAMPS, start, count)?)).await?;
    let lines: Vec<_> = notes.into_iter().map(|(_, line)| line).collect();
    Ok(ok(tallylog_scrapi::media_type::JSON_LINES, lines.concat()))
}

async fn latest(extract::State(app): extract::State<Arc<App>>) -> Answer {
    let note = app.log.blocking(|log| Ok(log.store.last_note(STAMPS)?)).await?;
    let none = || Failure::not_found("no head has been stamped; `serve --tsa URL` does that");
    Ok(ok(JSON, note.ok_or_else(none)?.1))
}
