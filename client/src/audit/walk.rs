//! Reading a run of entries from a log, and tying it to a signed head.

use std::pin::pin;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt, stream};
use tallylog_merkle::Frontier;
use tallylog_scrapi::{EntryId, VerifiedHead};

use super::check::{Checked, Checker, Examined};
use super::proven::Dates;
use super::{Options, Progress, withheld};
use crate::{Client, Error};

const PAGE: u64 = 1000;
/// Enough that the cores have work while one page is fetched and another is paired.
const PAGES_IN_FLIGHT: usize = 4;

pub struct Walk<'a> {
    client: &'a Client,
    head: &'a VerifiedHead,
    checker: Arc<Checker>,
    progress: Option<Progress>,
    pub frontier: Frontier,
    pub dates: Dates,
    /// The entries below this index have their head among `dates`.
    dated: u64,
}

impl<'a> Walk<'a> {
    pub fn new(
        client: &'a Client,
        head: &'a VerifiedHead,
        checker: Arc<Checker>,
        frontier: Frontier,
        options: &Options,
    ) -> Self {
        let (progress, dates) = (options.progress.clone(), Dates::new(head));
        Self { client, head, checker, progress, frontier, dates, dated: 0 }
    }

    /// Gives `take` the entries up to `end`, in order. They are the log's only if this returns `Ok`.
    pub async fn run_to(
        &mut self,
        end: u64,
        mut take: impl FnMut(Checked) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (start, checker) = (self.frontier.size(), self.checker.clone());
        let examine = |(start, page)| {
            let checker = checker.clone();
            let task = tokio::task::spawn_blocking(move || checker.examine(start, page));
            async { task.await.map_err(|cause| Error::from(std::io::Error::from(cause))) }
        };
        let mut examined =
            pin!(pages(self.client, start, end).map_ok(examine).try_buffered(PAGES_IN_FLIGHT));
        while let Some(page) = examined.try_next().await? {
            self.fetch_dates(&page).await?;
            let page = checker.finish(page, &self.dates);
            page.leaves.iter().for_each(|leaf| self.frontier.push(*leaf));
            take(page)?;
            if !checker.reads_out {
                self.dates.chains.clear();
                self.dates.heads.retain(|size, _| *size >= self.frontier.size());
            }
            if let Some(progress) = &self.progress {
                progress(self.frontier.size(), self.head.claims().size);
            }
        }
        match self
            .client
            .prove_extends(self.head, end, &self.frontier.root())
            .await
            .map_err(withheld)
        {
            Err(Error::Unverified(_)) => Err(Error::unexpected(format!(
                "entries {start} to {} do not lead to the signed root: some were changed, left out \
                 or moved",
                end.saturating_sub(1)
            ))),
            proved => proved,
        }
    }

    async fn fetch_dates(&mut self, page: &Examined) -> Result<(), Error> {
        let undated: Vec<_> = page.undated().collect();
        for (entry, statement) in undated {
            if entry >= self.dated
                && let Some(head) = self.client.dating_head(self.head, entry).await?
            {
                self.dated = head.claims().size;
                self.dates.add(head);
            }
            if statement.protected_chain().is_empty() {
                let served = self.client.entry(EntryId::Index(entry)).await.map_err(withheld)?;
                let served = served.statement.without_receipts();
                self.dates.chains.insert(*served.digest(), served);
            }
        }
        Ok(())
    }
}

/// The pages from `start` to `end`, each with the index of its first entry. They are not verified.
pub fn pages(
    client: &Client,
    start: u64,
    end: u64,
) -> impl Stream<Item = Result<(u64, Vec<Vec<u8>>), Error>> {
    stream::try_unfold(start, move |start| async move {
        if start >= end {
            return Ok(None);
        }
        let count = (end - start).min(PAGE) as usize;
        let page = client.unverified_statements(start, count).await.map_err(withheld)?;
        if page.is_empty() {
            let message = format!("it serves no entry {start}, though its signed head covers it");
            return Err(Error::unexpected(message));
        }
        let next = start + page.len() as u64;
        Ok(Some(((start, page), next)))
    })
}
