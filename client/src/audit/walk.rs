//! Reading a run of entries from a log, and tying it to a signed head.

use std::collections::{BTreeSet, VecDeque};
use std::pin::pin;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt, stream};
use rayon::prelude::*;
use tallylog_evidence::audit::Audit;
use tallylog_merkle::Frontier;
use tallylog_scrapi::issuers::IssuerTrees;
use tallylog_scrapi::{EntryId, Hash, SignedHead, VerifiedHead};

use super::check::{Checked, Checker, Examined};
use super::dating::{Dates, boundaries, is_disowned, unless_revoked, withheld};
use super::options::Options;
use super::proven::precedes;
use super::report::Index;
use crate::{Client, Error};

const PAGE: u64 = 1000;
/// Enough that the cores have work while one page is fetched and another is paired.
pub const PAGES_IN_FLIGHT: usize = 4;

pub struct Walk<'a> {
    client: &'a Client,
    head: &'a VerifiedHead,
    checker: Arc<Checker>,
    options: &'a Options,
    pub frontier: Frontier,
    /// At the frontier's size. `None` unless every entry and its time have been seen.
    pub trees: Option<IssuerTrees>,
    /// The sizes and issuers' roots that heads sign, and that the entries have yet to lead to.
    signed_trees: BTreeSet<(u64, Hash)>,
    pub dates: Dates,
    /// For a pack, whose reader cannot take the log's word that no head is left out: the least
    /// number of entries between two heads that are kept.
    pub head_spacing: Option<u64>,
    /// The entries below this index have their very first head among `dates`.
    certified: u64,
    listing: Listing,
}

/// How far the log's list of heads has been read.
struct Listing {
    /// The size of the last head that it listed.
    size: u64,
    /// The size of the last that was kept.
    kept: u64,
    last: Option<VerifiedHead>,
    /// The sizes and roots that the entries have yet to lead to.
    roots: VecDeque<(u64, Hash)>,
    /// The size and time of each head that covers an entry yet to come.
    times: VecDeque<(u64, u64)>,
}

impl<'a> Walk<'a> {
    pub fn new(
        client: &'a Client,
        head: &'a VerifiedHead,
        checker: Arc<Checker>,
        frontier: Frontier,
        options: &'a Options,
    ) -> Self {
        let (dates, size) = (Dates::new(head), frontier.size());
        let (roots, times) = Default::default();
        let listing = Listing { size, kept: size, last: None, roots, times };
        let trees = (size == 0).then(|| IssuerTrees::new(checker.policy.origin()));
        let signed = options.known.iter().chain([&**head]).map(SignedHead::claims);
        let signed_trees = signed.filter_map(|one| Some((one.size, one.issuers_root?))).collect();
        let (head_spacing, certified) = (None, 0);
        Self {
            client,
            head,
            checker,
            options,
            frontier,
            trees,
            signed_trees,
            dates,
            head_spacing,
            certified,
            listing,
        }
    }

    /// Gives `audit` the entries up to the head.
    pub async fn audit(&mut self, mut audit: Audit) -> Result<Audit, Error> {
        let take = |page: Checked| {
            page.observations.into_iter().for_each(|observation| audit.add(observation));
            Ok(())
        };
        self.run_to(self.head.claims().size, take).await.map(|()| audit)
    }

    /// What the walk shows of the head's issuers' trees, once it has reached the head.
    pub fn index(&self) -> Option<Index> {
        let signed = self.head.claims().issuers_root;
        signed.map(|_| if self.trees.is_some() { Index::Recomputed } else { Index::Signed })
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
            off_thread(move || checker.examine(start, page))
        };
        let mut examined =
            pin!(pages(self.client, start, end).map_ok(examine).try_buffered(PAGES_IN_FLIGHT));
        let (mut stray_head, mut stray_trees, mut unannounced) = (None, self.stray_trees(), None);
        while let Some(page) = examined.try_next().await? {
            self.list_heads(self.frontier.size() + page.count()).await?;
            self.fetch_certified(&page).await?;
            let mut page = checker.finish(page, &self.dates);
            unannounced = unannounced.or(page.unannounced);
            self.trees.take_if(|_| page.lacks_issuers);
            for (leaf, filed) in page.leaves.iter().zip(&mut page.filed) {
                let index = self.frontier.size();
                self.listing.times.pop_front_if(|(size, _)| *size <= index);
                filed.time = self.listing.times.front().map_or(0, |(_, time)| *time);
                if let Some(trees) = &mut self.trees {
                    filed.add_to(trees, index, &checker.policy)?;
                }
                self.frontier.push(*leaf);
                stray_trees = stray_trees.or(self.stray_trees());
                let signed = self.listing.roots.pop_front_if(|(at, _)| *at == self.frontier.size());
                stray_head =
                    stray_head.or(signed.filter(|(_, root)| *root != self.frontier.root()));
            }
            take(page)?;
            if !checker.reads_out {
                self.dates.forget_before(self.frontier.size());
            }
            if let Some(progress) = &self.options.progress {
                progress(self.frontier.size(), self.head.claims().size);
            }
        }
        let proved = self.client.prove_extends(self.head, end, &self.frontier.root()).await;
        let proved = proved.map_err(withheld);
        if let (Err(Error::Unverified(_)), Some(entry)) = (&proved, unannounced) {
            let known = (self.head, &checker.notices);
            return Err(self.client.missing(entry, known, self.options).await);
        }
        match (proved, stray_head) {
            (Err(Error::Unverified(_)), _) => Err(Error::unexpected(format!(
                "entries {start} to {} do not lead to the signed root: some were changed, left out \
                 or moved",
                end.saturating_sub(1)
            ))),
            (Ok(()), Some((size, _))) => Err(Error::unexpected(format!(
                "it dates entries by a head of size {size} that is of another history"
            ))),
            (proved, _) => proved.and(stray_trees.map_or(Ok(()), |size| {
                Err(Error::unexpected(format!(
                    "its head of size {size} signs other issuers' trees than its entries give, so its \
                     scoped evidence may leave out or add entries"
                )))
            })),
        }
    }

    /// The size reached, if a head of that size signs other issuers' trees.
    fn stray_trees(&mut self) -> Option<u64> {
        let (size, mut stray) = (self.frontier.size(), None);
        while let Some((at, root)) =
            self.signed_trees.first().copied().filter(|(at, _)| *at <= size)
        {
            self.signed_trees.pop_first();
            if at == size && self.trees.as_ref().is_some_and(|trees| trees.root() != root) {
                stray = Some(size);
            }
        }
        stray
    }

    /// Reads on in the log's list until a head that is kept covers the first `size` entries.
    async fn list_heads(&mut self, size: u64) -> Result<(), Error> {
        let end = self.head.claims().size;
        while self.listing.kept < size && self.listing.size < end {
            let listed = match self.client.unverified_heads(self.listing.size, end).await {
                Err(error) if error.status() == Some(404) => Vec::new(),
                listed => listed?,
            };
            if listed.is_empty() {
                if self.head.claims().issuers_root.is_some() {
                    return Err(Error::unexpected(
                        "it signs issuers' trees, but does not list its heads",
                    ));
                }
                (self.listing.size, self.trees) = (end, None);
                for time in boundaries(&self.checker.scope) {
                    let heads = self.client.heads_around(self.head, time).await?;
                    heads.into_iter().for_each(|head| self.dates.add(head));
                }
            }
            self.listing
                .times
                .extend(listed.iter().map(|one| (one.claims().size, one.claims().time)));
            let trust = self.client.trust();
            let verify = move |head: SignedHead| {
                let size = head.claims().size;
                Ok((size, unless_revoked(trust.verify_head(head).map_err(Error::from))?))
            };
            let verified = off_thread(move || listed.into_par_iter().map(verify).collect());
            let verified: Result<Vec<_>, Error> = verified.await?;
            verified?.into_iter().for_each(|(size, head)| self.take_head(size, head));
        }
        Ok(())
    }

    fn take_head(&mut self, size: u64, head: Option<VerifiedHead>) {
        let first = std::mem::replace(&mut self.listing.size, size);
        let Some(head) = head else { return };
        self.listing.roots.push_back((size, head.claims().root));
        self.signed_trees.extend(head.claims().issuers_root.map(|root| (size, root)));
        if !precedes(&head, self.head) || is_disowned(&head, &self.checker.policy) {
            return;
        }
        let last = self.listing.last.replace(head.clone());
        let since = last.as_ref().map_or(0, |last| last.claims().time);
        let crosses = |time: u64| since < time && time <= head.claims().time;
        match self.head_spacing {
            None => drop(self.dates.same_second_from.insert(size, first)),
            Some(_) if boundaries(&self.checker.scope).any(crosses) => {
                last.into_iter().for_each(|last| self.dates.add(last));
            }
            Some(spacing) if size - self.listing.kept >= spacing => {}
            Some(_) if size == self.head.claims().size => {}
            Some(_) => return,
        }
        self.listing.kept = size;
        self.dates.add(head);
    }

    /// What checking the page's certificates needs.
    async fn fetch_certified(&mut self, page: &Examined) -> Result<(), Error> {
        let undated: Vec<_> = page.undated().collect();
        for (entry, statement) in undated {
            if entry >= self.certified
                && let Some(head) = self.client.dating_head(self.head, entry).await?
                && !is_disowned(&head, &self.checker.policy)
            {
                self.certified = head.claims().size;
                self.dates.add(head);
            }
            let is_held = self.checker.scope.held.get(statement.digest()).is_some();
            if statement.protected_chain().is_empty()
                && (!is_held || statement.unprotected_chain().is_empty())
            {
                let served = self.client.entry(EntryId::Index(entry)).await.map_err(withheld)?;
                let served = served.statement.without_receipts();
                self.dates.chains.insert(*served.digest(), served);
            }
        }
        Ok(())
    }
}

/// Starts `work` at once.
pub fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = Result<T, Error>> {
    let task = tokio::task::spawn_blocking(work);
    async { task.await.map_err(|cause| Error::from(std::io::Error::from(cause))) }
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
