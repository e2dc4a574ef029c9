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
mod monitor;
mod pack;
mod proven;
mod record;
mod report;
mod walk;

use std::sync::Arc;
use std::time::Duration;

use tallylog_evidence::audit::{Audit, Completeness, Scope, Summary};
use tallylog_merkle::Frontier;
use tallylog_scrapi::c2sp::Quorum;
use tallylog_scrapi::{Policy, SignedHead, VerifiedHead};

pub use monitor::{Change, ChangeStatus, Monitor};
pub use pack::{PackKeys, Question, VerifiedPack, is_pack, verify_pack};
pub use record::{NoRecord, Record};
pub use report::{ClockReset, HeadFacts, Range, Report};

use self::check::Checker;
use self::dating::{size_of_head, withheld};
use self::walk::Walk;
pub(crate) use self::walk::off_thread;
use crate::c2sp::Witnessed;
use crate::{Client, Error};

/// How long to wait for the witnesses to catch up with the log.
const WITNESS_PATIENCE: Duration = Duration::from_secs(5);

/// What to audit, and under which head. Start from `default()`.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// Which events to judge.
    pub scope: Scope,
    /// Audit the log as it was at this Unix time, and not as it is now.
    pub as_of: Option<u64>,
    /// Heads or receipts that the log gave out before. The audited head must extend each, so that
    /// the log cannot show the auditor a shorter or another history.
    pub known: Vec<SignedHead>,
    /// Audit only a head that these witnesses have cosigned. It cannot be combined with `as_of`.
    pub quorum: Option<Quorum>,
    /// Is told how many entries have been checked, and of how many.
    pub progress: Option<Progress>,
}

/// See [`Options::progress`].
pub type Progress = Arc<dyn Fn(u64, u64) + Send + Sync>;

/// The head to audit, and who vouches that others see it too.
struct Chosen {
    head: VerifiedHead,
    witnesses: Vec<String>,
    checkpoint: Option<Vec<u8>>,
    /// How many newer entries the witnesses have not seen.
    unwitnessed: u64,
}

impl Client {
    /// Audits the log. If what it serves does not verify, the report's verdict is `unverifiable`.
    ///
    /// # Errors
    /// If the log cannot be reached, or does not let this client read.
    pub async fn audit(&self, options: &Options) -> Result<Report, Error> {
        let chosen = match self.choose_head(options).await {
            Ok(chosen) => chosen,
            Err(error) => return Report::unverifiable(None, &options.scope, error),
        };
        let audited = async {
            let overdue = self.overdue(&chosen.head, options.scope.grace).await?;
            let policy = self.policy(&chosen.head).await.map_err(withheld)?.0;
            let checker = Arc::new(Checker::new(policy, &options.scope));
            let walk = Walk::new(self, &chosen.head, checker.clone(), Frontier::default(), options);
            let audit = audit_all(walk, &chosen.head, &options.scope).await?;
            let summary = audit.summary(size_of_head(overdue.as_ref()));
            Ok(chosen.live_report(&checker.policy, &options.scope, summary))
        };
        match audited.await {
            Ok(report) => Ok(report),
            Err(error) => Report::unverifiable(Some(&chosen.head), &options.scope, error),
        }
    }

    async fn choose_head(&self, options: &Options) -> Result<Chosen, Error> {
        if !options.scope.has_window() {
            return Err(Error::Setup("the window is empty: `from` must be before `to`".into()));
        }
        if self.trust().log_keys().is_none() {
            return Err(Error::Setup(
                "an audit needs a Tallylog trust file; get one with `tallylog trust fetch`".into(),
            ));
        }
        let witnessed = match &options.quorum {
            None => None,
            Some(_) if options.as_of.is_some() => {
                return Err(Error::Setup(
                    "witnesses cosign only recent heads, not past ones".into(),
                ));
            }
            Some(quorum) => match self.witnessed_head(quorum, WITNESS_PATIENCE).await? {
                Witnessed::Yes(witnessed) => Some(witnessed),
                Witnessed::No(reason) => return Err(Error::unexpected(reason)),
            },
        };
        let newest = self.head().await?;
        for known in &options.known {
            let known = self.verify_head(known.clone()).map_err(|cause| {
                Error::Setup(format!("a known head or receipt is not this log's: {cause}"))
            })?;
            self.prove_prefix(&known, &newest).await?;
        }
        let alone = |head| Chosen { head, witnesses: Vec::new(), checkpoint: None, unwitnessed: 0 };
        let chosen = match (witnessed, options.as_of) {
            (Some(witnessed), _) => Chosen {
                witnesses: witnessed.cosignatures.into_iter().map(|one| one.witness).collect(),
                head: witnessed.head,
                checkpoint: Some(witnessed.checkpoint),
                unwitnessed: witnessed.unwitnessed,
            },
            (None, Some(time)) if time < newest.claims().time => {
                alone(self.head_as_of(time, &newest, &options.scope).await?)
            }
            _ => alone(newest.clone()),
        };
        dating::check_not_future(&chosen.head).map_err(Error::unexpected)?;
        self.prove_prefix(&chosen.head, &newest).await?;
        Ok(chosen)
    }

    /// The last head by `time`. If that is from inside a window which was over by then, it is the
    /// next one, since only that shows that the window is over.
    async fn head_as_of(
        &self,
        time: u64,
        newest: &VerifiedHead,
        scope: &Scope,
    ) -> Result<VerifiedHead, Error> {
        let younger = || Error::Setup("the log is younger than that time".into());
        let head = self.head_at(time).await?.ok_or_else(younger)?;
        match head.claims().size {
            _ if scope.is_open_at(time) || !scope.is_open_at(head.claims().time) => Ok(head),
            size if size >= newest.claims().size => Ok(newest.clone()),
            size => self.head_covering(size).await.map_err(withheld),
        }
    }
}

impl Chosen {
    fn report(&self, policy: &Policy, start: u64, scope: &Scope, summary: Summary) -> Report {
        let witnesses = self.witnesses.clone();
        let mut report = Report::new(&self.head, policy, start, scope, summary, witnesses);
        report.unwitnessed = self.unwitnessed;
        report
    }

    /// A log must not pass by keeping its newer entries from the witnesses.
    fn live_report(&self, policy: &Policy, scope: &Scope, mut summary: Summary) -> Report {
        if self.unwitnessed > 0 && scope.to.is_none() && summary.verdict == Completeness::Complete {
            summary.verdict = Completeness::Pending;
        }
        self.report(policy, 0, scope, summary)
    }
}

async fn audit_all(mut walk: Walk<'_>, head: &VerifiedHead, scope: &Scope) -> Result<Audit, Error> {
    let mut audit = Audit::new(scope.clone());
    let take = |page: check::Checked| {
        page.observations.into_iter().for_each(|observation| audit.add(observation));
        Ok(())
    };
    walk.run_to(head.claims().size, take).await?;
    Ok(audit)
}
