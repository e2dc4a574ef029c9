//! Finding every entry about an attempt, whatever subject its signer chose.

mod index;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::routing::get;
use tallylog_evidence::refusal::EventId;
use tallylog_scrapi::sha256;

use self::index::AttemptIndex;
use crate::follower::{DerivedIndex, Follower};
use crate::http::{Answer, Params, ScopedReader, With};
use crate::log::{Forgotten, Log};
use crate::page::Page;
use crate::problem::Failure;
use crate::transport::{Settings, base_url};

/// How long a request waits for the index before it is told to try again.
const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Attempts {
    log: Arc<Log>,
    transport: Arc<Settings>,
    index: Arc<Follower<AttemptIndex>>,
}

impl Attempts {
    pub fn new(log: Arc<Log>, transport: Arc<Settings>) -> Arc<Self> {
        Arc::new(Self { log, transport, index: Follower::new() })
    }

    pub fn routes(self: Arc<Self>) -> Router {
        Router::new().route("/attempts", get(page)).with_state((self.log.clone(), self))
    }

    /// Runs until the server stops.
    pub async fn run(self: Arc<Self>) {
        self.index.clone().run(self.log.clone()).await;
    }

    /// The first `count` entries from `start` and below `size` that are about the attempt `id`.
    /// It fails rather than leave one out.
    pub async fn find(
        self: &Arc<Self>,
        id: &EventId,
        start: u64,
        count: usize,
        size: u64,
    ) -> Result<Vec<u64>, Failure> {
        self.index.reach(size, PATIENCE).await;
        let (attempts, id) = (self.clone(), id.clone());
        self.log.reading(move |_| attempts.look_up(&id, start, count, size)).await
    }

    /// Waits until the index covers `size` entries, however long that takes.
    pub async fn catch_up(&self, size: u64) {
        while !self.index.reach(size, PATIENCE).await {}
    }

    /// As [`Attempts::find`], without waiting for the index. This blocks.
    pub fn look_up(
        &self,
        id: &EventId,
        start: u64,
        count: usize,
        size: u64,
    ) -> Result<Vec<u64>, Failure> {
        let (index, subject) = (self.index.read(), sha256(id.subject().as_bytes()));
        let reached = index.as_ref().map_or(0, AttemptIndex::size);
        let covering = index.as_ref().filter(|_| reached >= size).ok_or_else(|| {
            Failure::unavailable(format!(
                "the index of attempts covers {reached} of {size} entries so far; try again"
            ))
        })?;
        let mut found = covering.find(&subject, start, count).map_err(|error| {
            tracing::error!(%error, "the index of attempts is damaged; a restart rebuilds it");
            Failure::unavailable("the index of attempts cannot be read; see the server's log")
        })?;
        drop(index);
        found.extend(self.log.store.by_subject(&subject, start, count)?);
        found.sort_unstable();
        Ok(found.into_iter().filter(|entry| *entry < size).take(count).collect())
    }

    pub fn forgotten(&self) -> Forgotten {
        self.index.forgotten()
    }

    pub fn wake(&self) {
        self.index.wake();
    }
}

/// The parameter `id`.
pub(crate) fn asked_id(params: &Params) -> Result<EventId, Failure> {
    let missing = || Failure::malformed("the parameter `id`, an event's id, is missing");
    Ok(EventId::from(&*params.text("id")?.ok_or_else(missing)?))
}

async fn page(
    State((log, attempts)): With<Attempts>,
    reader: ScopedReader,
    params: Params,
    headers: HeaderMap,
) -> Answer {
    let (id, page) = (asked_id(&params)?, Page::asked(&params, &log, &reader.view)?);
    let find = |start, count| attempts.find(&id, start, count, reader.view.size());
    let found = page.find(&log, &reader, find).await?;
    let contents = log.reading(move |log| page.read(log, found)).await?;
    let url = format!("{}/attempts", base_url(&attempts.transport, &headers));
    Ok(page.answer(contents, &url, Some(("id", &id.to_string()))))
}
