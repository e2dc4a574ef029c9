//! The log in other formats' terms: RFC 3161 stamps on its heads, and CertNode heads and proofs.

mod certnode;
mod signed_heads;
mod stamper;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use futures_util::future::join_all;
use tallylog_client::Endpoint;
use tallylog_evidence::time_anchor::StampedHead;
use tallylog_scrapi::media_type::JSON;

use self::signed_heads::SignedHeads;
use self::stamper::{STAMPS, Stamper};
use crate::Error;
use crate::http::{Answer, Params, With, ok};
use crate::log::Log;
use crate::problem::Failure;

const PAGE: usize = 100;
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

/// The routes, and the task that has heads stamped. Each authority has its own loop in it, so a dead
/// one holds up no other.
pub(crate) fn start(
    log: Arc<Log>,
    settings: &Anchoring,
) -> Result<(Router, impl Future<Output = ()> + use<>), Error> {
    let authorities = settings.authorities().map_err(Error::Config)?;
    let stamper = Stamper::new(log.clone(), Duration::from_secs(settings.interval_seconds));
    let routes = Router::new()
        .route("/timestamps", get(page))
        .route("/timestamps/latest", get(latest))
        .route("/certnode/sth", get(certnode::head))
        .route("/certnode/inclusion/{id}", get(certnode::inclusion))
        .route("/certnode/consistency", get(certnode::consistency))
        .with_state((log, Arc::default()));
    Ok((
        routes,
        async move { drop(join_all(authorities.iter().map(|tsa| stamper.run(tsa))).await) },
    ))
}

async fn page(State((log, _)): With<SignedHeads>, params: Params) -> Answer {
    let start = params.number("start")?.unwrap_or(0);
    let count = params.count(PAGE)?;
    let notes = log.reading(move |log| Ok(log.store.notes(STAMPS, start, count)?)).await?;
    let lines: Vec<_> = notes.into_iter().map(|(_, line)| line).collect();
    Ok(ok(tallylog_scrapi::media_type::JSON_LINES, lines.concat()))
}

async fn latest(State((log, _)): With<SignedHeads>) -> Answer {
    let note = log.blocking(|log| Ok(log.store.last_note(STAMPS)?)).await?;
    let none = || Failure::not_found("no head has been stamped; `serve --tsa URL` does that");
    Ok(ok(JSON, note.ok_or_else(none)?.1))
}
