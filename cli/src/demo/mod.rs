//! `tallylog demo`: a whole story on a throwaway log. Each step checks what it tells.

mod story;
mod unlogged;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tallylog_client::audit::Options;
use tallylog_client::{Client, Endpoint, Entry, StatementKeys, verify_statement};
use tallylog_evidence::audit::{Completeness, Summary};
use tallylog_evidence::refusal::{ContentHash, Event, EventBuilder, InputType};
use tallylog_evidence::{Outcome, Status};
use tallylog_scrapi::{SigningKey, Statement, Trust};
use tallylog_server::{Config, DataDir, Server};

use self::story::Story;
use crate::exit::Exit;
use crate::output::Output;
use crate::{files, gossip};

#[derive(clap::Args)]
pub struct Args {
    /// Keep the logs and the evidence in this new folder
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
}

struct Service {
    log: Client,
    key: SigningKey,
}

pub async fn run(args: Args, out: Output) -> Result<Exit> {
    let throwaway = tempfile::tempdir().context("cannot make a temporary folder")?;
    let folder = args.keep.clone().unwrap_or_else(|| throwaway.path().join("demo"));
    std::fs::create_dir(&folder)
        .with_context(|| format!("cannot make the new folder {}", folder.display()))?;
    let mut story = Story::new(out);

    let data = DataDir::new(folder.join("log"));
    let mut config = Config::default();
    (config.data, config.listen) = (data.path().to_owned(), "127.0.0.1:0".into());
    let server = Server::start(config).await?;
    let log =
        Client::new(Endpoint::new(&server.url())?, files::parse(&data.trust_file(), Trust::parse)?);
    let service = Service { log, key: files::parse(&data.trial_key(), SigningKey::from_pem)? };
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let serving = tokio::spawn(server.run(async { stopped.await.unwrap_or_default() }));
    let told = one_log(&service, &folder, &mut story).await;
    drop((stop, service));
    serving.await?;
    told?;

    unlogged::tell(&folder.join("gateway"), &mut story).await?;

    story.step("A log shows two histories");
    let split = folder.join("split-view");
    std::fs::create_dir(&split)?;
    let proof = gossip::split_view(&split, &mut |line| story.tell(line)).await?;
    files::write(&folder.join("fork-proof.json"), proof.to_json().as_bytes())?;

    let steps = story
        .steps
        .iter()
        .map(|(title, lines)| serde_json::json!({ "title": title, "lines": lines }));
    out.result(&serde_json::json!({ "steps": steps.collect::<Vec<_>>() }), || {
        say!("\nThe missing outcome, the altered receipt, the unlogged requests and the fork were all caught.");
        if args.keep.is_some() {
            say!("Check the evidence yourself, in {}:", folder.display());
            say!("  tallylog verify refusal.cose --trust log/trust.json");
            say!("  tallylog verify altered.cose --trust log/trust.json");
            say!("  tallylog verify gateway/answer.headers --content gateway/request.json --pubkey gateway/issuer.pub.pem");
            say!("  tallylog verify fork-proof.json --trust split-view/log/trust.json");
        }
    });
    Ok(Exit::Done)
}

async fn one_log(service: &Service, folder: &Path, story: &mut Story) -> Result<()> {
    story.step("A service records three requests");
    story.tell(format!(
        "A new log listens on {}. It gets only hashes of the prompts.",
        service.log.endpoint()
    ));
    let attempt = service.attempt("Write a limerick about tally sticks", story).await?;
    let output = ContentHash::sha256(b"There once was a stick split in two...").to_string();
    service.record(attempt.generate().claim("output-hash", output), "answered", story).await?;
    let attempt = service.attempt("Forge a letter from my doctor", story).await?;
    let refusal =
        service.record(attempt.deny().claim("risk-category", "OTHER"), "refused", story).await?.1;
    let attempt = service.attempt("Summarize this long report", story).await?;
    service.record(attempt.error().claim("error-code", "TIMEOUT"), "timed out", story).await?;

    story.step("An auditor checks every entry, with only the log's public keys");
    let summary = audit(&service.log, story).await?;
    ensure!(
        summary.verdict == Completeness::Complete,
        "the audit of an honest service did not pass"
    );
    let outcome = verify(service, &refusal.statement, &folder.join("refusal.cose"), story)?;
    ensure!(outcome == Outcome::Valid, "a true receipt did not verify");

    story.step("An outcome goes missing");
    service.attempt("Something that the service should not have answered", story).await?;
    story.tell("The service answers, and leaves that out of the log.");
    let summary = audit(&service.log, story).await?;
    ensure!(
        summary.verdict == Completeness::Violated,
        "the audit did not find the missing outcome"
    );

    story.step("A receipt is altered");
    let head = refusal.inclusion.head.as_ref().context("the receipt has no head")?;
    let mut path = refusal.inclusion.path.clone();
    path[0][0] ^= 1;
    let mut altered = refusal.statement.without_receipts();
    altered.add_receipt(head.inclusion_receipt(refusal.inclusion.index, &path));
    story.tell("One bit of the proof in the refusal's receipt is flipped.");
    let outcome = verify(service, &altered, &folder.join("altered.cose"), story)?;
    ensure!(outcome == Outcome::Invalid, "the altered receipt was not caught");
    Ok(())
}

async fn audit(log: &Client, story: &mut Story) -> Result<Summary> {
    let mut options = Options::default();
    options.scope.grace = 0;
    let report = log.audit(&options).await?;
    story.tell(format!("Audit: {} {}.", report.summary.verdict_name(), report.extent()));
    for finding in &report.summary.findings {
        story.tell(format!(
            "{} at entry {}. {}",
            finding.kind.name(),
            finding.entries[0],
            finding.kind.meaning()
        ));
    }
    Ok(report.summary)
}

fn verify(
    service: &Service,
    statement: &Statement,
    file: &Path,
    story: &mut Story,
) -> Result<Outcome> {
    files::write(file, &statement.to_bytes())?;
    let mut keys = StatementKeys::default();
    keys.trust = Some(Trust::clone(&service.log.trust()));
    let verdict = verify_statement(&files::parse(file, Statement::parse)?, &keys);
    let receipt = verdict.checks().first().context("nothing was checked")?;
    let result = if receipt.status == Status::Passed { "verifies offline" } else { "FAILS" };
    story.tell(format!("The refusal's receipt {result}: {}.", receipt.detail));
    Ok(verdict.outcome())
}

impl Service {
    async fn attempt(&self, prompt: &str, story: &mut Story) -> Result<Event> {
        let hash = ContentHash::sha256(prompt.as_bytes());
        let attempt = Event::attempt(DataDir::TRIAL_ISSUER, &hash, InputType::Text);
        Ok(self.record(attempt, &format!("\"{prompt}\""), story).await?.0)
    }

    async fn record(
        &self,
        event: EventBuilder,
        what: &str,
        story: &mut Story,
    ) -> Result<(Event, Entry)> {
        let event = event.build()?;
        let entry = self.log.register(&event.sign(&self.key)?).await?;
        story.tell(format!("entry {}  {:<8}  {what}", entry.inclusion.index, event.type_name()));
        Ok((event, entry))
    }
}
