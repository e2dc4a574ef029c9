//! Choosing the head to audit.

use std::time::Duration;

use tallylog_evidence::audit::{Scope, Summary};
use tallylog_scrapi::issuers::{ProvenIssuer, Vouch};
use tallylog_scrapi::{ClockReset, VerifiedHead};

use super::dating::{check_not_future, withheld};
use super::options::Options;
use super::report::Report;
use super::scoped::vouchers;
use crate::c2sp::Witnessed;
use crate::{Client, Error};

/// How long to wait for the witnesses to catch up with the log.
const WITNESS_PATIENCE: Duration = Duration::from_secs(5);

/// The head to audit, and who vouches that others see it too.
pub struct Chosen {
    pub head: VerifiedHead,
    pub witnesses: Vec<String>,
    pub checkpoint: Option<Vec<u8>>,
    /// How many newer entries the witnesses have not seen.
    pub unwitnessed: u64,
    /// The log's vouches, if any are demanded.
    vouches: Vec<Vouch>,
    /// How many newer entries are left out for lack of them.
    unvouched: u64,
}

impl Client {
    pub(super) async fn choose_head(&self, options: &Options) -> Result<Chosen, Error> {
        if !options.scope.has_window() {
            return Err(Error::Setup("the window is empty: `from` must be before `to`".into()));
        }
        if self.trust().log_keys().is_none() {
            return Err(Error::Setup(
                "an audit needs a Tallylog trust file; get one with `tallylog trust fetch`".into(),
            ));
        }
        if options.scoped && options.vouch.is_some()
            || !options.scoped && !options.vouched_by.is_empty()
        {
            return Err(Error::setup("--vouched-by goes with --scoped, and --vouch without it"));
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
        let alone = |head| Chosen {
            head,
            witnesses: Vec::new(),
            checkpoint: None,
            unwitnessed: 0,
            vouches: Vec::new(),
            unvouched: 0,
        };
        let mut chosen = match (witnessed, options.as_of) {
            (Some(witnessed), _) => Chosen {
                witnesses: witnessed.cosignatures.into_iter().map(|one| one.witness).collect(),
                checkpoint: Some(witnessed.checkpoint),
                unwitnessed: witnessed.unwitnessed,
                ..alone(witnessed.head)
            },
            (None, Some(time)) if time < newest.claims().time => {
                alone(self.head_as_of(time, &newest, &options.scope).await?)
            }
            _ => alone(newest.clone()),
        };
        if !options.vouched_by.is_empty() {
            chosen.vouches = self.vouches().await?;
            let earlier =
                self.earlier_vouched_head(&chosen.head, &chosen.vouches, &options.vouched_by);
            if let Some(earlier) = earlier.await?.filter(|_| chosen.checkpoint.is_none()) {
                chosen.unvouched = chosen.head.claims().size - earlier.claims().size;
                chosen.head = earlier;
            }
        }
        check_not_future(&chosen.head).map_err(Error::unexpected)?;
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
    pub fn report(
        &self,
        resets: &[(u64, ClockReset)],
        start: u64,
        scope: &Scope,
        summary: Summary,
    ) -> Report {
        let mut report =
            Report::new(&self.head, resets, start, scope, summary, self.witnesses.clone());
        (report.unwitnessed, report.unvouched) = (self.unwitnessed, self.unvouched);
        // A log must not pass by keeping its newer entries from the witnesses or the monitors.
        if self.unwitnessed + self.unvouched > 0 && scope.to.is_none() {
            report.leave_pending();
        }
        report
    }

    pub fn scoped_report(
        &self,
        issuer: &ProvenIssuer,
        start: u64,
        options: &Options,
        summary: Summary,
    ) -> Result<Report, Error> {
        let kids =
            vouchers(&self.vouches, &self.head, &options.vouched_by).map_err(Error::unexpected)?;
        let mut report = self.report(issuer.clock_resets(), start, &options.scope, summary);
        report.set_scoped(issuer, kids, !options.vouched_by.is_empty());
        Ok(report)
    }
}
