//! Auditing one issuer from its own tree, without reading anyone else's entries.

mod run;
mod vouches;

use std::pin::pin;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures_util::{TryStreamExt, stream};
use serde::Deserialize;
use tallylog_evidence::audit::{Scope, Summary};
use tallylog_merkle::Frontier;
use tallylog_scrapi::issuers::{IssuerProof, ProvenIssuer};
use tallylog_scrapi::{Hash, SignedHead, VerifiedHead};

pub use self::run::{CheckedPage, Page, PageChecker, Run, Served};
pub use self::vouches::vouchers;
use super::dating::{before_window, further_back, withheld};
use super::options::Options;
use super::spill::{new_audit, summarize};
use super::walk::{PAGES_IN_FLIGHT, off_thread};
use crate::endpoint::LARGE;
use crate::{Client, Error};

const PAGE: u64 = 1000;

/// An issuer as a head proves it, and a place in its tree to start from.
pub struct Opening {
    /// It has the issuers' root, even if the head that was asked about had none.
    pub head: VerifiedHead,
    pub proof: IssuerProof,
    pub issuer: Arc<ProvenIssuer>,
    /// It is right only if the entries after it lead to the issuer's root.
    pub frontier: Frontier,
}

#[derive(Deserialize)]
struct Answer {
    head: String,
    proof: IssuerProof,
    start: u64,
    frontier: Vec<String>,
}

impl Opening {
    pub fn checker(&self, scope: &Scope) -> PageChecker {
        PageChecker::new(self.head.clone(), self.issuer.clone(), scope)
    }
}

/// The issuer that a scoped question is about.
pub fn issuer_of(scope: &Scope) -> Result<&str, Error> {
    scope.issuer.as_deref().ok_or_else(|| Error::setup("--scoped needs --issuer"))
}

/// Whether the log says that it has no such issuer. It does not prove that.
pub fn is_unknown_issuer(error: &Error) -> bool {
    matches!(error, Error::Refused(problem) if problem.title == "No such issuer")
}

impl Client {
    /// The opening that starts with the issuer's last entry registered `by` that time, if it has one.
    pub(super) async fn open_issuer(
        &self,
        head: &VerifiedHead,
        name: &str,
        by: Option<u64>,
    ) -> Result<Opening, Error> {
        let by = by.map(|time| format!("&by={time}")).unwrap_or_default();
        let answer = match self.endpoint.get(&(route("proof", name, head) + &by), LARGE).await {
            Err(error) if error.status() == Some(404) && !is_unknown_issuer(&error) => {
                return Err(Error::setup(format!("the log gives no scoped evidence: {error}")));
            }
            answer => answer?,
        };
        let unreadable = || Error::unexpected("the issuer's proof is malformed");
        let answer: Answer = serde_json::from_slice(&answer).map_err(|_| unreadable())?;
        let mut head = head.clone();
        if head.claims().issuers_root.is_none() {
            let bytes = BASE64_STANDARD.decode(answer.head).map_err(|_| unreadable())?;
            let signed = self.verify_head(SignedHead::parse(&bytes)?)?;
            self.prove_prefix(&head, &signed).await?;
            super::dating::check_not_future(&signed).map_err(Error::unexpected)?;
            if signed.claims().size != head.claims().size {
                return Err(Error::unexpected("the issuer's proof is under another head"));
            }
            head = signed;
        }
        let issuer = Arc::new(answer.proof.verify(&self.trust(), &head)?);
        let hashes = answer.frontier.iter().map(|text| hex::FromHex::from_hex(text).ok());
        let frontier = Frontier::new(
            answer.start,
            hashes.collect::<Option<Vec<Hash>>>().ok_or_else(unreadable)?,
        );
        if issuer.name() != name {
            return Err(Error::unexpected("the proof is of another issuer"));
        }
        Ok(Opening {
            head,
            proof: answer.proof,
            issuer,
            frontier: frontier.map_err(|_| unreadable())?,
        })
    }

    /// Gives `take` each page after `run`. They are all the issuer's only if this returns `Ok`.
    pub(super) async fn read_issuer(
        &self,
        checker: PageChecker,
        run: &mut Run,
        options: &Options,
        mut take: impl FnMut(&Run, CheckedPage) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (checker, first) = (Arc::new(checker), run.frontier.size());
        let (route, end) =
            (&route("entries", checker.issuer.name(), &checker.head), checker.issuer.count());
        let pages = stream::try_unfold(first, |start| async move {
            if start >= end {
                return Ok::<_, Error>(None);
            }
            let path = format!("{route}&start={start}&count={}", (end - start).min(PAGE));
            let mut items = self.page(&path).await.map_err(withheld)?.into_iter();
            let (places, path) =
                (items.next().unwrap_or_default(), items.next().unwrap_or_default());
            let page = Page { places, path, statements: items.collect() };
            let next = start + page.statements.len().max(1) as u64;
            Ok(Some((page, next)))
        });
        let check = |page: Page| {
            let (checker, missing) = (checker.clone(), checker.unannounced(&page));
            off_thread(move || (missing, checker.check(page)))
        };
        let mut checked = pin!(pages.map_ok(check).try_buffered(PAGES_IN_FLIGHT));
        while let Some((missing, page)) = checked.try_next().await? {
            if let Some(entry) = missing {
                return Err(self.missing(entry, (&checker.head, &checker.notices), options).await);
            }
            let page = page.map_err(Error::unexpected)?;
            run.add(&page).map_err(Error::unexpected)?;
            take(run, page)?;
            options.progress.iter().for_each(|tell| tell(run.frontier.size() - first, end - first));
        }
        run.finish(&checker.issuer).map_err(Error::unexpected)
    }

    /// Audits the issuer from the start of the window, or from as far back as the verdict needs.
    /// With `heeds_newer`, entries may be missing whose notices are newer than `head`.
    pub(super) async fn audit_issuer(
        &self,
        head: &VerifiedHead,
        options: &Options,
        heeds_newer: bool,
    ) -> Result<(Opening, Run, Summary), Error> {
        let (scope, mut by) = (&options.scope, before_window(&options.scope));
        loop {
            let opening = self.open_issuer(head, issuer_of(scope)?, by).await?;
            let (mut run, mut audit) = (Run::new(opening.frontier.clone()), None);
            let mut checker = opening.checker(scope);
            if heeds_newer {
                checker.notices = self.newest_notices(head, &checker.notices, options).await?;
            }
            let notices = checker.notices.clone();
            let new = |run: &Run| new_audit(scope.clone(), run.excerpt(), &notices);
            let take = |run: &Run, page: CheckedPage| {
                let audit = audit.get_or_insert_with(|| new(run));
                page.observations.into_iter().for_each(|observation| audit.add(observation));
                Ok(())
            };
            self.read_issuer(checker, &mut run, options, take).await?;
            run.starts_by(by).map_err(Error::unexpected)?;
            let audit = audit.unwrap_or_else(|| new(&run));
            let summary = summarize(&audit, run.overdue(&opening.head, scope))?;
            match further_back(&audit, &summary, scope, by) {
                None => return Ok((opening, run, summary)),
                earlier => by = earlier.filter(|time| *time > 0),
            }
        }
    }
}

fn route(what: &str, name: &str, head: &SignedHead) -> String {
    let name: String = url::form_urlencoded::byte_serialize(name.as_bytes()).collect();
    format!("issuers/{what}?issuer={name}&size={}", head.claims().size)
}
