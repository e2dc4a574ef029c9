//! Making a pack.

use std::io::{self, Read, Seek, Write};
use std::sync::Arc;

use tallylog_evidence::audit::{Audit, Excerpt};
use tallylog_merkle::Frontier;
use tallylog_scrapi::{EntryId, Policy, Statement, VerifiedHead, cbor};
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::archive::Summed;
use super::{
    CHAINS, CHECKPOINT, FORMAT, HEAD, HEADS, HexHash, KEYS, LIMITS, Listed, MANIFEST, MAX_EXPANDED,
    Manifest, POLICY, READABLE, RESULT, STAMPS, STATEMENTS, VERSION, before_window, excerpt,
    overdue, result_json, stored_scope,
};
use crate::audit::check::{Checked, Checker};
use crate::audit::dating::{Dates, size_of_head, withheld};
use crate::audit::walk::Walk;
use crate::audit::{Options, Range, Report, audit_all, proven};
use crate::time_anchor::StampedHead;
use crate::{Client, Error};

/// Beside those at the window's ends, about this many heads date a pack's entries at most.
const MAX_HEADS: u64 = 50_000;

impl Client {
    /// Writes an evidence pack to `out` and returns its audit. The pack is whole whatever the
    /// verdict: if the log's entries do not verify, it holds what the log served.
    ///
    /// # Errors
    /// If the log cannot be reached or refuses, its head or policy does not verify, the pack would
    /// be past a verifier's limits, or `out` fails.
    pub async fn pack(&self, options: &Options, out: impl Write + Seek) -> Result<Report, Error> {
        let (scope, chosen) = (&options.scope, self.choose_head(options).await?);
        let (head, end) = (&chosen.head, chosen.head.claims().size);
        let (policy, history) = self.policy(head).await.map_err(withheld)?;
        let history = history.iter().map(|statement| proven::under(head, statement));
        let mut pack = Writer { zip: ZipWriter::new(out), files: Vec::new() };
        pack.add(HEAD, &head.to_bytes())?;
        pack.add(POLICY, &cbor::byte_strings(history.collect::<Result<Vec<_>, _>>()?))?;
        pack.add(KEYS, policy.trust().to_json().as_bytes())?;

        let past_grace = self.overdue(head, scope.grace).await?;
        let (frontier, opening) =
            self.opening(head, &policy, size_of_head(past_grace.as_ref()), options).await?;
        let range = Range { start: frontier.size(), end };
        let hashes = frontier.hashes().iter().copied().map(HexHash).collect();
        let mut checker = Checker::new(policy, scope);
        checker.reads_out = true;
        let checker = Arc::new(checker);
        let mut walk = Walk::new(self, head, checker.clone(), frontier, options);
        let spacing = (end - range.start).div_ceil(MAX_HEADS);
        walk.head_spacing = Some(if scope.max_lag.is_some() { 1 } else { spacing });
        let earlier = opening.into_iter().chain(past_grace);
        earlier.filter(|head| head.claims().size >= range.start).for_each(|h| walk.dates.add(h));

        let (stored, excerpt) = (stored_scope(scope), excerpt(range.start, &walk.dates));
        let mut audits = [scope, &stored].map(|scope| Audit::of(scope.clone(), excerpt));
        let (report, result) = match pack.add_entries(&mut walk, end, &mut audits).await {
            Ok(()) => {
                let overdue = overdue(&walk.dates, head, scope);
                let [summary, result] = audits.map(|audit| audit.summary(overdue));
                (chosen.report(&checker.policy, range.start, scope, summary), result)
            }
            Err(error) => (Report::unverifiable(Some(head), scope, error)?, Default::default()),
        };
        walk.dates.heads.retain(|size, _| *size >= range.start);
        pack.add_dates(&walk.dates, head)?;
        pack.add(RESULT, &result_json(&stored, range, &result))?;
        if let Some(checkpoint) = &chosen.checkpoint {
            pack.add(CHECKPOINT, checkpoint)?;
        }
        let stamps = match self.stamped_heads(range.start..end, head).await {
            Err(error) if error.status() == Some(404) => Vec::new(),
            stamps => stamps?,
        };
        if !stamps.is_empty() {
            pack.add(STAMPS, &stamps.iter().flat_map(StampedHead::to_bytes).collect::<Vec<_>>())?;
        }
        let (format, scope, files) = (FORMAT.into(), stored, pack.files.clone());
        let manifest = Manifest { format, version: VERSION, scope, range, frontier: hashes, files };
        pack.add(MANIFEST, &manifest.to_bytes())?;
        pack.finish()?;
        Ok(report)
    }

    /// The tree before the range, and the head which shows that none of it is dated in the window.
    /// Only an audit of the whole log can tell which earlier entries the verdict needs.
    async fn opening(
        &self,
        head: &VerifiedHead,
        policy: &Policy,
        overdue: u64,
        options: &Options,
    ) -> Result<(Frontier, Option<VerifiedHead>), Error> {
        let (scope, whole_log) = (&options.scope, Ok((Frontier::default(), None)));
        let time = before_window(scope);
        if self.earlier_head(head, time).await?.is_none() {
            return whole_log;
        }
        let checker = Arc::new(Checker::new(policy.clone(), scope));
        let mut walk = Walk::new(self, head, checker, Frontier::default(), options);
        walk.head_spacing = Some(1);
        let audit = match audit_all(walk, head, scope).await {
            Err(Error::Unverified(_)) => return whole_log,
            audit => audit?,
        };
        let time = time.min(audit.earliest_late().map_or(time, Excerpt::too_early_for));
        let Some(opening) = self.earlier_head(head, time).await? else { return whole_log };
        let needed = audit.latest_start(&audit.summary(overdue));
        let size = head.claims().size;
        let start = needed.min(opening.claims().size).min(size.saturating_sub(1));
        let first = self.entry_under(EntryId::Index(start), head).await.map_err(withheld)?;
        let frontier = Frontier::before(start, size, &first.inclusion.path);
        Ok((frontier.map_err(tallylog_scrapi::Error::from)?, Some(opening)))
    }
}

struct Writer<W: Write + Seek> {
    zip: ZipWriter<W>,
    files: Vec<Listed>,
}

impl<W: Write + Seek> Writer<W> {
    async fn add_entries(
        &mut self,
        walk: &mut Walk<'_>,
        end: u64,
        [audit, stored]: &mut [Audit; 2],
    ) -> Result<(), Error> {
        // An archive is written one file at a time.
        let mut readable = tempfile::tempfile()?;
        let mut statements = self.start(STATEMENTS)?;
        let take = |page: Checked| {
            statements.write_all(&cbor::byte_strings(&page.statements))?;
            readable.write_all(page.lines.as_bytes())?;
            for observation in page.observations {
                stored.add(observation.for_version_1());
                audit.add(observation);
            }
            Ok(())
        };
        let walked = walk.run_to(end, take).await;
        let listed = statements.listed(STATEMENTS);
        self.files.push(listed);
        readable.rewind()?;
        self.copy(READABLE, readable)?;
        walked
    }

    fn add_dates(&mut self, dates: &Dates, head: &VerifiedHead) -> io::Result<()> {
        let earlier = dates.heads.values().filter(|earlier| *earlier != head);
        // The head itself comes last, to say that the heads at the window's ends are there.
        self.add(HEADS, &cbor::byte_strings(earlier.chain([head]).map(|head| head.to_bytes())))?;
        self.add(CHAINS, &cbor::byte_strings(dates.chains.values().map(Statement::to_bytes)))
    }

    fn add(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.copy(name, bytes)
    }

    fn copy(&mut self, name: &str, mut from: impl Read) -> io::Result<()> {
        let mut file = self.start(name)?;
        io::copy(&mut from, &mut file)?;
        let listed = file.listed(name);
        self.files.push(listed);
        Ok(())
    }

    fn start(&mut self, name: &str) -> io::Result<Summed<&mut ZipWriter<W>>> {
        // Most of a pack is hashes and signatures, on which higher levels only spend time.
        let options = SimpleFileOptions::default().compression_level(Some(2));
        self.zip.start_file(name, options.large_file([STATEMENTS, READABLE].contains(&name)))?;
        Ok(Summed::new(&mut self.zip))
    }

    fn finish(self) -> Result<(), Error> {
        let fits =
            |file: &Listed| LIMITS.iter().any(|(n, limit)| *n == file.name && file.size <= *limit);
        let total: u64 = self.files.iter().map(|file| file.size).sum();
        if total > MAX_EXPANDED || !self.files.iter().all(fits) {
            return Err(Error::Setup(
                "the pack would expand past what a verifier accepts; choose a shorter window"
                    .into(),
            ));
        }
        self.zip.finish().map_err(io::Error::from)?.flush()?;
        Ok(())
    }
}
