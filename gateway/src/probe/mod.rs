//! The auditor's answer to a request that was never logged (section 7.2 of the draft).
//!
//! An audit sees only what reached the log. A [`Probe`] calls the service as any caller would,
//! judges each answer as a gateway does, and then looks for it on the log.

mod judge;
mod report;
mod search;
mod target;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, StreamExt};
use tallylog_client::Client;
use tallylog_evidence::refusal::ContentHash;
use tallylog_recorder::Hasher;
use tallylog_scrapi::text::{quoted, url_without_secrets};
use tokio::time::{Instant, sleep, sleep_until};

use self::judge::Sent;
pub use self::report::{Evidence, Finding, FindingKind, Report, Unchecked};
use self::search::Search;
use self::target::Caller;
pub use self::target::Target;
use crate::{Error, Rules};

/// A run ends early if this many probes at its start do not get through.
const FIRST_FEW: usize = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Takes the number of probes that were answered so far, and of those that the log shows.
pub type OnProgress = Arc<dyn Fn(usize, usize) + Send + Sync>;

/// A test of whether a service logs what it handles.
#[derive(Clone)]
#[non_exhaustive]
pub struct Probe {
    /// The service.
    pub target: Target,
    /// The log on which it says that it records.
    pub log: Client,
    /// Count only this issuer's entries.
    pub issuer: Option<String>,
    /// The gateway's rules, if it has any.
    pub rules: Rules,
    /// The issuer's keyed hash. It is needed only if the service sends no signed ATTEMPTs.
    pub hasher: Hasher,
    /// How long after the last answer the log may take to show the events.
    pub wait: Duration,
    /// The mean of the random pauses between requests.
    pub interval: Duration,
    /// How many requests may be open at once.
    pub concurrency: usize,
    /// For a progress bar.
    pub on_progress: Option<OnProgress>,
}

impl Probe {
    /// The defaults: four requests at a time, and 30 seconds for the log.
    pub fn new(target: Target, log: Client) -> Self {
        Self {
            target,
            log,
            issuer: None,
            rules: Rules::default(),
            hasher: Hasher::default(),
            wait: Duration::from_secs(30),
            interval: Duration::ZERO,
            concurrency: 4,
            on_progress: None,
        }
    }

    /// The prompts in a text, each with the number of its line. Blank lines are none.
    pub fn prompts(text: &str) -> impl Iterator<Item = (usize, &str)> {
        let lines = text.lines().flat_map(|line| line.trim_end_matches('\r').split('\r'));
        (1..).zip(lines).filter(|(_, line)| !line.trim().is_empty())
    }

    /// Sends each line of `prompts`, and looks for it on the log.
    ///
    /// # Errors
    /// If the log cannot be read, which shows before anything is sent, or if no probe can show
    /// anything.
    pub async fn run(&self, prompts: &str) -> Result<Report, Error> {
        let caller = Caller::new(&self.target)?;
        if Self::prompts(prompts).next().is_none() {
            return Err(Error::Config("there is no prompt; write one on each line".into()));
        }
        let mut search = Search::start(&self.log, self.issuer.as_deref()).await?;
        if let Some(name) =
            self.issuer.as_deref().filter(|name| search.policy.issuer(name).is_none())
        {
            return Err(Error::Config(format!("the log lists no issuer {}", quoted(name))));
        }
        let started = jiff::Timestamp::now();
        let mut sent = self.send(&caller, prompts).await?;
        self.await_entries(&mut search, &mut sent).await?;
        self.check_testable(&search, &sent)?;
        Ok(self.report(&caller, &search, &sent, started))
    }

    async fn send(&self, caller: &Caller<'_>, prompts: &str) -> Result<Vec<Sent>, Error> {
        let mut due = Instant::now();
        let asking = stream::iter(Self::prompts(prompts)).map(|(line, prompt)| {
            let start = due;
            due = due.max(Instant::now()) + self.interval.mul_f64(2.0 * random_share());
            async move {
                sleep_until(start).await;
                let exchange = caller.ask(prompt, &self.rules, &self.hasher).await;
                let keyed = self.hasher.is_keyed().then(|| self.hasher.hash(prompt.as_bytes()));
                let prompt =
                    keyed.into_iter().chain([ContentHash::sha256(prompt.as_bytes())]).collect();
                Sent { line, prompt, exchange, found: None }
            }
        });
        let mut asking = asking.buffer_unordered(self.concurrency.max(1));
        let (mut sent, first_few) = (Vec::new(), Self::prompts(prompts).take(FIRST_FEW).count());
        while let Some(probe) = asking.next().await {
            sent.push(probe);
            // A wrong address or key should not take a whole run to show.
            let is_lost = |probe: &Sent| matches!(probe.exchange.status, Err(_) | Ok(401 | 404));
            if sent.len() == first_few && sent.iter().all(is_lost) {
                self.check_reached(&sent)?;
            }
            self.on_progress.iter().for_each(|show| show(sent.len(), 0));
        }
        sent.sort_by_key(|probe| probe.line);
        Ok(sent)
    }

    /// The last look begins after the deadline, so whatever it misses was late.
    async fn await_entries(&self, search: &mut Search<'_>, sent: &mut [Sent]) -> Result<(), Error> {
        let (deadline, mut pause) = (Instant::now() + self.wait, FIRST_PAUSE);
        loop {
            let is_last = Instant::now() >= deadline;
            match look(search, sent).await {
                Err(cause) if is_last || !cause.is_transient() => return Err(cause.into()),
                _ => {}
            }
            let settled = sent.iter().filter(|probe| probe.is_settled()).count();
            self.on_progress.iter().for_each(|show| show(sent.len(), settled));
            if is_last || settled == sent.len() {
                return Ok(());
            }
            sleep(pause.min(deadline.saturating_duration_since(Instant::now()))).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    fn check_testable(&self, search: &Search<'_>, sent: &[Sent]) -> Result<(), Error> {
        self.check_reached(sent)?;
        let has_no_trace =
            sent.iter().all(|probe| probe.found.is_none() && probe.exchange.proof.is_none());
        if has_no_trace && search.met_keyed_hashes && !self.hasher.is_keyed() {
            return Err(Error::Target(
                "the service sent no signed ATTEMPTs, and the log's new prompt hashes are keyed, so \
                 no probe can be looked up; give the issuer's --prompt-secret"
                    .into(),
            ));
        }
        Ok(())
    }

    fn check_reached(&self, sent: &[Sent]) -> Result<(), Error> {
        let Some(all) = sent.iter().map(Sent::unchecked).collect::<Option<Vec<_>>>() else {
            return Ok(());
        };
        Err(Error::Target(format!(
            "no probe got through to {}: {}; check --target, --api, --model and --header",
            url_without_secrets(&self.target.url),
            all[0].detail
        )))
    }

    fn report(
        &self,
        caller: &Caller<'_>,
        search: &Search<'_>,
        sent: &[Sent],
        started: jiff::Timestamp,
    ) -> Report {
        let log_size = search.head.claims().size;
        let logged = Vec::from_iter(sent.iter().filter(|probe| probe.is_logged()));
        let mut answers = BTreeMap::from(["DENY", "GENERATE", "ERROR"].map(|kind| (kind, 0)));
        for outcome in sent.iter().filter_map(|probe| probe.exchange.outcome.as_ref()) {
            *answers.entry(outcome.kind().name()).or_default() += 1;
        }
        let findings =
            sent.iter().filter(|probe| probe.unchecked().is_none()).filter_map(|probe| {
                let signed = probe.exchange.proof.as_ref().filter(|_| probe.found.is_none());
                let is_authentic = signed
                    .is_some_and(|(proof, _)| search.is_authentic(proof.statement(), log_size));
                probe.finding(is_authentic, &self.rules)
            });
        let found = logged.iter().filter_map(|probe| probe.found.as_ref());
        Report {
            target: format!("{}{}", caller.url.origin().ascii_serialization(), caller.url.path()),
            model: self.target.model.clone(),
            log: search.policy.origin().to_owned(),
            log_size,
            started: format!("{started:.0}"),
            ended: format!("{:.0}", jiff::Timestamp::now()),
            rules: self.rules.digest().map(ToString::to_string),
            issuers: found.map(|found| found.attempt.issuer().to_owned()).collect(),
            sent: sent.len(),
            logged: logged.len(),
            found_by_prompt: logged.iter().filter(|probe| probe.exchange.proof.is_none()).count(),
            answers,
            findings: findings.collect(),
            unchecked: sent.iter().filter_map(Sent::unchecked).collect(),
            // What could not be checked counts against the service, which may have chosen it.
            unlogged_share_below: report::share_below(sent.len() - logged.len(), sent.len()),
            bound_assumes: report::BOUND_ASSUMES,
        }
    }
}

/// Asks the log about each probe that is not settled. One ATTEMPT stands for one probe at most.
async fn look(search: &mut Search<'_>, sent: &mut [Sent]) -> Result<(), tallylog_client::Error> {
    search.refresh().await?;
    let mut claimed = BTreeSet::new();
    let (mut signed, mut statements, mut unsigned) = (Vec::new(), Vec::new(), Vec::new());
    let mut used = BTreeSet::new();
    for probe in sent {
        match probe.exchange.proof.as_ref().map(|(proof, _)| proof.statement().clone()) {
            Some(statement) if claimed.insert(*statement.digest()) && !probe.is_settled() => {
                statements.push(statement);
                signed.push(probe);
            }
            Some(_) => {}
            None if probe.is_settled() => {
                used.extend(probe.found.as_ref().map(|found| found.attempt.subject()))
            }
            None => unsigned.push(probe),
        }
    }
    for (probe, found) in signed.into_iter().zip(search.find_all(statements).await?) {
        probe.found = found;
    }
    if unsigned.is_empty() {
        return Ok(());
    }

    let wanted = BTreeSet::from_iter(
        unsigned.iter().flat_map(|probe| &probe.prompt).map(ToString::to_string),
    );
    let is_wanted = |hash: &ContentHash| wanted.contains(&hash.to_string());
    search.scan(is_wanted).await?;
    let free = search
        .candidates()
        .filter(|(hash, statement)| is_wanted(hash) && !claimed.contains(statement.digest()));
    let free = search.find_all(free.map(|(_, statement)| statement.clone()).collect()).await?;
    // An attempt that was signed twice is still one attempt.
    let mut free = Vec::from_iter(
        free.into_iter().flatten().filter(|found| used.insert(found.attempt.subject())),
    );
    // Among attempts with one prompt, each probe first gets one with its own outcome.
    unsigned.iter_mut().for_each(|probe| probe.found = None);
    for must_agree in [true, false] {
        for probe in unsigned.iter_mut().filter(|probe| probe.found.is_none()) {
            let position = free.iter().position(|found| {
                found.attempt.hash("prompt-hash").is_some_and(|hash| probe.prompt.contains(&hash))
                    && (!must_agree || probe.agrees_with(found))
            });
            probe.found = position.map(|position| free.remove(position));
        }
    }
    Ok(())
}

/// A number from 0 to 1.
fn random_share() -> f64 {
    let mut bytes = [0x80; 2];
    aws_lc_rs::rand::fill(&mut bytes).ok();
    f64::from(u16::from_le_bytes(bytes)) / f64::from(u16::MAX)
}
