//! Pages of statements.

use std::sync::Arc;

use axum::http::{HeaderValue, header};
use axum::response::Response;
use tallylog_scrapi::media_type::CBOR_SEQ;
use tallylog_scrapi::{Statement, cbor};
use tallylog_store::Entry;

use crate::http::{Params, ScopedReader, ok};
use crate::log::{Log, View};
use crate::problem::Failure;

/// Up to `count` statements from index `start`, among the first `size`.
#[derive(Clone, Copy)]
pub(crate) struct Page {
    pub start: u64,
    pub count: usize,
    size: u64,
}

/// A page's body, and where the next page starts if there is one.
type Contents = (Vec<u8>, Option<u64>);

impl Page {
    pub fn asked(params: &Params, log: &Log, view: &View) -> Result<Self, Failure> {
        let start = params.number("start")?.unwrap_or(0).min(view.size());
        Ok(Self { start, count: params.count(log.settings.limits.page_items)?, size: view.size() })
    }

    pub fn first(count: usize, view: &View) -> Self {
        Self { start: 0, count, size: view.size() }
    }

    /// Reads consecutive statements, with its digest in place of a forgotten one. This blocks.
    pub fn read_range(self, log: &Log) -> Result<Contents, Failure> {
        let count = (self.size - self.start).min(self.count as u64) as usize;
        let entries = log.entries(self.start, count, log.settings.limits.page_bytes)?;
        let next = Some(self.start + entries.len() as u64).filter(|next| *next < self.size);
        let digests = match entries.iter().any(Entry::is_forgotten) {
            true => log.store.digests(self.start, entries.len())?,
            false => Vec::new(),
        };
        let items = entries.iter().enumerate().map(|(at, entry)| match digests.get(at) {
            Some(digest) if entry.is_forgotten() => &digest[..],
            _ => &entry.statement,
        });
        Ok((cbor::byte_strings(items), next))
    }

    /// The first indexes that `find` gives and `reader` may read, one more than the page holds.
    /// Forgotten entries are left out. `find` takes a start and a count.
    pub async fn find<Found: Future<Output = Result<Vec<u64>, Failure>>>(
        self,
        log: &Arc<Log>,
        reader: &ScopedReader,
        find: impl Fn(u64, usize) -> Found,
    ) -> Result<Vec<u64>, Failure> {
        let (mut readable, mut start, count) = (Vec::new(), self.start, self.count + 1);
        let notices = reader.view.rules.policy.notices();
        let may_be_gone =
            |index: &u64| *index < notices.expired() || notices.erased(*index).is_some();
        if reader.issuers.is_none() {
            let found = find(start, count).await?;
            if !found.iter().any(may_be_gone) {
                return Ok(found);
            }
        }
        // Others may file any number of entries under a subject, and must not crowd these out.
        while readable.len() < count {
            let (found, reader) = (find(start, count.max(256)).await?, reader.clone());
            let Some(last) = found.last().filter(|_| start < self.size) else { break };
            start = last + 1;
            let own = log.reading(move |log| {
                let keep = |index| {
                    Ok(log.statement(index)?.filter(|found| reader.may_read(found)).map(|_| index))
                };
                found.into_iter().map(keep).collect::<Result<Vec<_>, Failure>>()
            });
            readable.extend(own.await?.into_iter().flatten());
        }
        Ok(readable)
    }

    /// Reads the statements at `indexes`. One more than `count` shows a next page. This blocks.
    pub fn read(self, log: &Log, indexes: Vec<u64>) -> Result<Contents, Failure> {
        let mut body = Vec::new();
        for (taken, index) in indexes.into_iter().take_while(|at| *at < self.size).enumerate() {
            if taken == self.count || body.len() >= log.settings.limits.page_bytes {
                return Ok((body, Some(index)));
            }
            body.extend(cbor::byte_strings(log.statement(index)?.iter().map(Statement::logged)));
        }
        Ok((body, None))
    }

    /// `filter` is the parameter that chose the statements, which the link to the next page repeats.
    pub fn answer(
        self,
        (body, next): Contents,
        url: &str,
        filter: Option<(&str, &str)>,
    ) -> Response {
        let link = next.filter(|_| self.count > 0).and_then(|next| {
            let query = url::form_urlencoded::Serializer::new(String::new())
                .extend_pairs(filter)
                .extend_pairs([("start", next.to_string()), ("count", self.count.to_string())])
                .finish();
            HeaderValue::try_from(format!("<{url}?{query}>; rel=\"next\"")).ok()
        });
        let mut response = ok(CBOR_SEQ, body);
        response.headers_mut().extend(link.map(|link| (header::LINK, link)));
        response
    }
}
