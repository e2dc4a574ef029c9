//! The auditor's tools: audits, refusal records, evidence packs and monitoring.
//!
//! [`Client::audit`] reads every entry under a signed head, recomputes the root, repeats the checks
//! of registration on all cores, and pairs attempts with outcomes. It needs a Tokio runtime.
//!
//! ```no_run
//! use tallylog_client::audit::Options;
//! use tallylog_client::evidence::audit::Completeness;
//!
//! # async fn example(log: tallylog_client::Client) -> Result<(), tallylog_client::Error> {
//! let mut options = Options::default();
//! options.scope.issuer = Some("urn:acme:chat".into());
//! let report = log.audit(&options).await?;
//! assert_eq!(report.summary.verdict, Completeness::Complete);
//! # Ok(())
//! # }
//! ```

mod check;
mod dating;
mod forgotten;
mod head;
mod monitor;
mod newer_notices;
mod options;
mod pack;
mod present;
mod proven;
mod recompute;
mod record;
mod report;
mod scoped;
mod spill;
mod walk;

use std::sync::Arc;

use tallylog_evidence::audit::{Audit, Excerpt};
use tallylog_merkle::Frontier;

pub use monitor::{Change, ChangeStatus, Monitor};
pub use options::{Options, PackFormat, Progress};
pub use pack::{PackKeys, Question, VerifiedPack, is_pack, verify_pack, verify_pack_folder};
#[doc(hidden)]
pub use present::sentences;
pub use record::{NoRecord, Record};
pub use report::{ClockReset, HeadFacts, Index, Range, Report};

use self::check::Checker;
use self::dating::{before_window, further_back, size_of_head, withheld};
use self::head::Chosen;
use self::spill::{new_audit, summarize};
use self::walk::Walk;
pub(crate) use self::walk::off_thread;
use crate::{Client, Error};

impl Client {
    /// Audits the log. If what it serves does not verify, the report's verdict is `unverifiable`.
    ///
    /// # Errors
    /// If the log cannot be reached, or does not let this client read.
    pub async fn audit(&self, options: &Options) -> Result<Report, Error> {
        let mut chosen = match self.choose_head(options).await {
            Ok(chosen) => chosen,
            Err(error) => return Report::unverifiable(None, &options.scope, error),
        };
        let audited = match options.scoped {
            true => self.audit_scoped(&mut chosen, options).await,
            false => self.audit_all(&chosen, options).await,
        };
        audited.or_else(|error| Report::unverifiable(Some(&chosen.head), &options.scope, error))
    }

    async fn audit_all(&self, chosen: &Chosen, options: &Options) -> Result<Report, Error> {
        let (head, scope) = (&chosen.head, &options.scope);
        let overdue = size_of_head(self.overdue(head, scope.grace).await?.as_ref());
        let mut checker = Checker::new(self.policy(head).await.map_err(withheld)?.0, scope);
        checker.notices = self.newest_notices(head, &checker.notices, options).await?;
        let checker = Arc::new(checker);
        let mut by = before_window(scope).filter(|_| options.skip_earlier);
        loop {
            let mut excerpt = Excerpt::default();
            let mut frontier = Frontier::default();
            if let Some(opening) = self.earlier_head(head, by).await? {
                frontier = self.frontier_at(opening.claims().size, head).await?;
                (excerpt.start, excerpt.earlier_entries_by) =
                    (frontier.size(), Some(opening.claims().time));
            }
            let mut walk = Walk::new(self, head, checker.clone(), frontier, options);
            let audit = walk.audit(new_audit(scope.clone(), excerpt, &checker.notices)).await?;
            let summary = summarize(&audit, overdue)?;
            by = further_back(&audit, &summary, scope, by);
            if by.is_none() {
                let mut report =
                    chosen.report(checker.policy.clock_resets(), excerpt.start, scope, summary);
                report.index = walk.index();
                report.set_notices(&checker.notices);
                return Ok(report);
            }
        }
    }

    async fn audit_scoped(&self, chosen: &mut Chosen, options: &Options) -> Result<Report, Error> {
        match self.audit_issuer(&chosen.head, options, true).await {
            Ok((opening, run, summary)) => {
                chosen.head = opening.head;
                chosen.scoped_report(&opening.issuer, run.excerpt().start, options, summary)
            }
            Err(error) if scoped::is_unknown_issuer(&error) => {
                let nothing = Audit::new(options.scope.clone()).summary(0);
                let mut report = chosen.report(&[], 0, &options.scope, nothing);
                report.not_proved.push("That the log has no such issuer, as it says.".into());
                Ok(report)
            }
            Err(error) => Err(error),
        }
    }
}
