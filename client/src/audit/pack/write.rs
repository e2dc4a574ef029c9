//! Making a pack.

use std::io::{self, Seek, Write};
use std::sync::Arc;

use tallylog_evidence::audit::{Audit, Excerpt};
use tallylog_merkle::Frontier;
use tallylog_scrapi::{Policy, Statement, VerifiedHead, cbor};

use super::archive::Writer;
use super::format::*;
use crate::audit::check::{Checked, Checker};
use crate::audit::dating::{Dates, before_window, size_of_head, withheld};
use crate::audit::head::Chosen;
use crate::audit::options::{Options, PackFormat};
use crate::audit::proven::{self, others_named};
use crate::audit::report::{Range, Report};
use crate::audit::spill::new_audit;
use crate::audit::walk::Walk;
use crate::time_anchor::StampedHead;
use crate::{Client, Error};

/// Beside those at the window's ends, about this many heads date a pack's entries at most.
const MAX_HEADS: u64 = 50_000;

impl Client {
    /// Writes an evidence pack to `out` and returns its audit. The pack is whole whatever the
    /// verdict: if the log's entries do not verify, it holds what the log served, unless it is scoped.
    ///
    /// # Errors
    /// If the log cannot be reached or refuses, its head or policy does not verify, the pack would
    /// be past a verifier's limits, or `out` fails.
    pub async fn pack(&self, options: &Options, out: impl Write + Seek) -> Result<Report, Error> {
        if options.scoped && options.pack_format == PackFormat::V1 {
            return Err(Error::setup("a scoped pack needs version 2; leave out --format 1"));
        }
        let mut chosen = self.choose_head(options).await?;
        let mut pack = Writer::new(out, options.pack_format);
        let (report, mut manifest) = match options.scoped {
            true => self.pack_issuer(&mut pack, &mut chosen, options).await?,
            false => self.pack_all(&mut pack, &chosen, options).await?,
        };
        let (head, Range { start, end }) = (&chosen.head, report.range);
        if let Some(checkpoint) = &chosen.checkpoint {
            pack.add(CHECKPOINT, checkpoint)?;
        }
        let stamps = match self.stamped_heads(start..end, head).await {
            Err(error) if error.status() == Some(404) => Vec::new(),
            stamps => stamps?,
        };
        if !stamps.is_empty() {
            pack.add(STAMPS, &stamps.iter().flat_map(StampedHead::to_bytes).collect::<Vec<_>>())?;
        }
        pack.add_presentation(&report, options.pack_verifier)?;
        manifest.version = pack.format as u64;
        manifest.files.clone_from(&pack.files);
        pack.add(MANIFEST, &manifest.to_bytes())?;
        pack.finish()?;
        Ok(report)
    }

    /// Adds the files about the range, and gives the report and the manifest without its files.
    async fn pack_all(
        &self,
        pack: &mut Writer<impl Write + Seek>,
        chosen: &Chosen,
        options: &Options,
    ) -> Result<(Report, Manifest), Error> {
        let (scope, head, end) = (&options.scope, &chosen.head, chosen.head.claims().size);
        let (policy, history) = self.policy(head).await.map_err(withheld)?;
        let history = history.iter().map(|statement| proven::under(head, statement));
        pack.add(HEAD, &head.to_bytes())?;
        pack.add(POLICY, &cbor::byte_strings(history.collect::<Result<Vec<_>, _>>()?))?;
        pack.add(KEYS, policy.trust().to_json().as_bytes())?;

        let past_grace = self.overdue(head, scope.grace).await?;
        let (frontier, opening) =
            self.opening(head, &policy, size_of_head(past_grace.as_ref()), options).await?;
        let range = Range { start: frontier.size(), end };
        let first = frontier.clone();
        let mut checker = Checker::new(policy, scope);
        checker.reads_out = true;
        let checker = Arc::new(checker);
        let mut walk = Walk::new(self, head, checker.clone(), frontier, options);
        let spacing = (end - range.start).div_ceil(MAX_HEADS);
        walk.head_spacing = Some(if scope.max_lag.is_some() { 1 } else { spacing });
        let earlier = opening.into_iter().chain(past_grace);
        earlier.filter(|head| head.claims().size >= range.start).for_each(|h| walk.dates.add(h));

        let (stored, excerpt) = (stored_scope(scope), excerpt(range.start, &walk.dates));
        let mut audits =
            [scope, &stored].map(|scope| new_audit(scope.clone(), excerpt, &checker.notices));
        let (mut report, result) = match pack.add_entries(&mut walk, end, &mut audits).await {
            Ok(()) => {
                let overdue = overdue(&walk.dates, head, scope);
                let [summary, result] = audits.map(|audit| audit.summary(overdue));
                let mut report =
                    chosen.report(checker.policy.clock_resets(), range.start, scope, summary);
                report.set_notices(&checker.notices);
                (report, result)
            }
            Err(error) => (Report::unverifiable(Some(head), scope, error)?, Default::default()),
        };
        walk.dates.heads.retain(|size, _| *size >= range.start);
        pack.add_dates(&walk.dates, head)?;
        pack.add_result(&result_json(&stored, range, &result))?;
        report.other_issuers_exposed = Some(others_named(&checker.policy, scope.issuer.as_deref()));
        Ok((report, Manifest::new(stored, range, &first, false)))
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
        let mut checker = Checker::new(policy.clone(), scope);
        checker.notices = self.newest_notices(head, policy.notices(), options).await?;
        let (audit, checker) =
            (new_audit(scope.clone(), Excerpt::default(), &checker.notices), Arc::new(checker));
        let mut walk = Walk::new(self, head, checker, Frontier::default(), options);
        walk.head_spacing = Some(1);
        let audit = match walk.audit(audit).await {
            Err(Error::Unverified(_)) => return whole_log,
            audit => audit?,
        };
        let time = time.min(audit.earliest_late().map_or(time, Excerpt::too_early_for));
        let Some(opening) = self.earlier_head(head, time).await? else { return whole_log };
        let needed = audit.latest_start(&audit.summary(overdue));
        Ok((self.frontier_at(needed.min(opening.claims().size), head).await?, Some(opening)))
    }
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
        self.add_readable(readable)?;
        walked
    }

    fn add_dates(&mut self, dates: &Dates, head: &VerifiedHead) -> io::Result<()> {
        let earlier = dates.heads.values().filter(|earlier| *earlier != head);
        // The head itself comes last, to say that the heads at the window's ends are there.
        self.add(HEADS, &cbor::byte_strings(earlier.chain([head]).map(|head| head.to_bytes())))?;
        self.add(CHAINS, &cbor::byte_strings(dates.chains.values().map(Statement::to_bytes)))
    }
}
