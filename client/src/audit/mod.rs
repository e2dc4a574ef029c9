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
use tallylog_scrapi::{SignedHead, VerifiedHead};

pub use monitor::{Change, ChangeStatus, Monitor};
pub use pack::{PackKeys, VerifiedPack, is_pack, verify_pack};
pub use record::{NoRecord, Record};
pub use report::{HeadFacts, Range, Report};

use self::check::Checker;
use self::walk::Walk;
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
            Ok(self.audit_all(&chosen.head, options).await?.summary(size_of_head(overdue.as_ref())))
        };
        match audited.await {
            Ok(summary) => Ok(chosen.live_report(&options.scope, summary)),
            Err(error) => Report::unverifiable(Some(&chosen.head), &options.scope, error),
        }
    }

    async fn audit_all(&self, head: &VerifiedHead, options: &Options) -> Result<Audit, Error> {
        let policy = self.policy(head).await.map_err(withheld)?.0;
        let checker = Arc::new(Checker::new(policy, &options.scope));
        let mut audit = Audit::new(options.scope.clone());
        let mut walk = Walk::new(self, head, checker, Frontier::default(), options);
        let take = |page: check::Checked| {
            page.observations.into_iter().for_each(|observation| audit.add(observation));
            Ok(())
        };
        walk.run_to(head.claims().size, take).await?;
        Ok(audit)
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
                let younger = || Error::Setup("the log is younger than that time".into());
                alone(self.head_at(time).await?.ok_or_else(younger)?)
            }
            _ => return Ok(alone(newest)),
        };
        self.prove_prefix(&chosen.head, &newest).await?;
        Ok(chosen)
    }

    /// The head whose entries are past their grace. A log that gives too old a one only keeps
    /// events pending.
    async fn overdue(
        &self,
        head: &VerifiedHead,
        grace: u64,
    ) -> Result<Option<VerifiedHead>, Error> {
        match head.claims().time.checked_sub(grace) {
            Some(time) => self.earlier_head(head, time).await,
            None => Ok(None),
        }
    }

    /// A head from `time` or before, which `head` is proved to extend.
    async fn earlier_head(
        &self,
        head: &VerifiedHead,
        time: u64,
    ) -> Result<Option<VerifiedHead>, Error> {
        if head.claims().time <= time {
            return Ok(Some(head.clone()));
        }
        let Some(earlier) = unless_revoked(self.head_at(time).await)?.flatten() else {
            return Ok(None);
        };
        self.prove_prefix(&earlier, head).await?;
        Ok(Some(earlier))
    }

    /// The head that dates `entry`, if the log has one that is no larger and no later than `head`.
    async fn dating_head(
        &self,
        head: &VerifiedHead,
        entry: u64,
    ) -> Result<Option<VerifiedHead>, Error> {
        let covering = unless_revoked(self.head_covering(entry).await.map_err(withheld))?;
        let Some(covering) = covering.filter(|covering| proven::precedes(covering, head)) else {
            return Ok(None);
        };
        self.prove_prefix(&covering, head).await?;
        Ok(Some(covering))
    }

    async fn prove_prefix(&self, earlier: &SignedHead, head: &VerifiedHead) -> Result<(), Error> {
        let claims = earlier.claims();
        self.prove_extends(head, claims.size, &claims.root).await.map_err(withheld)
    }
}

impl Chosen {
    fn report(&self, start: u64, scope: &Scope, summary: Summary) -> Report {
        let mut report = Report::new(&self.head, start, scope, summary, self.witnesses.clone());
        report.unwitnessed = self.unwitnessed;
        report
    }

    /// A log must not pass by keeping its newer entries from the witnesses.
    fn live_report(&self, scope: &Scope, mut summary: Summary) -> Report {
        let signed = i128::from(self.head.claims().time) * 1_000_000;
        let is_past = scope.to.is_some_and(|to| i128::from(to.earliest_micros()) <= signed);
        if self.unwitnessed > 0 && !is_past && summary.verdict == Completeness::Complete {
            summary.verdict = Completeness::Pending;
        }
        self.report(0, scope, summary)
    }
}

fn size_of_head(head: Option<&VerifiedHead>) -> u64 {
    head.map_or(0, |head| head.claims().size)
}

/// An honest log's old heads may bear a key that was revoked since. They prove nothing.
fn unless_revoked<T>(fetched: Result<T, Error>) -> Result<Option<T>, Error> {
    match fetched {
        Err(Error::Unverified(tallylog_scrapi::Error::Untrusted(_))) => Ok(None),
        fetched => fetched.map(Some),
    }
}

/// A log that denies having what its own head covers is hiding it.
fn withheld(error: Error) -> Error {
    match error.status() {
        Some(400 | 404 | 410 | 416) => {
            Error::unexpected(format!("it does not serve what its signed head covers: {error}"))
        }
        _ => error,
    }
}
