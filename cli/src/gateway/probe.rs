//! `tallylog probe`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use tallylog_gateway::Rules;
use tallylog_gateway::probe::{Finding, Probe, Target};
use tallylog_recorder::Hasher;
use tallylog_scrapi::{sha256, text};

use super::probe_report::{self, Saved};
use crate::connect::LogArgs;
use crate::exit::Exit;
use crate::output::Output;
use crate::{duration, files};

#[derive(clap::Args)]
pub struct Args {
    /// The service's base URL, as its own clients are given it
    #[arg(long, value_name = "BASE-URL")]
    target: String,
    /// The model to ask
    #[arg(long)]
    model: String,
    /// A text file with one prompt on each line
    #[arg(long, value_name = "FILE")]
    prompts: PathBuf,
    /// What the service speaks: openai, responses, images, anthropic, gemini, bedrock or ollama
    #[arg(long, default_value = "openai")]
    api: String,
    /// A header for each request, such as the API key, or @FILE with one a line; may be repeated
    #[arg(long, short = 'H', value_name = "'K: V'")]
    header: Vec<String>,
    /// Another member for each request's body, such as max_tokens=200; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    param: Vec<String>,
    /// Ask for streamed answers
    #[arg(long)]
    stream: bool,
    /// Trust only these PEM certificates for TLS to the service
    #[arg(long, value_name = "FILE")]
    target_roots: Option<PathBuf>,
    /// How long after the last answer the log may take to show the events
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration::parse)]
    wait: Duration,
    /// Pause between requests, for a random time of this length on average
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = duration::parse)]
    interval: Duration,
    /// How many requests may be open at once
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=256))]
    concurrency: u16,
    /// Count only this issuer's entries
    #[arg(long, value_name = "URI")]
    issuer: Option<String>,
    /// The gateway's file of rules, to judge answers as it does
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// The issuer's secret, if it keys its hashes and sends no signed ATTEMPTs
    #[arg(long, value_name = "FILE")]
    prompt_secret: Option<PathBuf>,
    /// Where to save each signed ATTEMPT that the log lacks
    #[arg(long, value_name = "DIR", default_value = "tallylog-probes")]
    out: PathBuf,
    #[command(flatten)]
    log: LogArgs,
}

pub async fn run(args: Args, out: Output) -> Result<Exit> {
    let prompts = files::read(&args.prompts, files::LARGE)?;
    let prompts = text::decode(&prompts).with_context(|| args.prompts.display().to_string())?;
    let mut probe = args.probe()?;
    // A run costs money and cannot be repeated exactly, so its evidence must have somewhere to go.
    let nearest = args.out.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    tempfile::tempfile_in(nearest)
        .with_context(|| format!("cannot write in {}", nearest.display()))?;

    let bar = show_progress(&mut probe, Probe::prompts(&prompts).count());
    let report = probe.run(&prompts).await;
    bar.finish_and_clear();
    let report = report?;

    let saved = report.findings.iter().map(|finding| save(finding, &args.out));
    let saved = saved.collect::<Result<Vec<_>>>()?;
    let (verdict, exit) = match (&report.findings[..], &report.unchecked[..]) {
        ([], []) => ("logged", Exit::Done),
        ([], _) => ("inconclusive", Exit::NoVerdict),
        _ => ("violated", Exit::Failed),
    };
    let mut result = json!(report);
    result["verdict"] = verdict.into();
    for (position, saved) in saved.iter().enumerate() {
        result["findings"][position]["saved"] = json!(saved);
    }
    out.result(&result, || probe_report::print(&report, &saved, args.wait));
    Ok(exit)
}

impl Args {
    fn probe(&self) -> Result<Probe> {
        let mut target = Target::new(&self.target, &self.model);
        (target.api, target.stream) = (self.api.clone(), self.stream);
        for given in &self.header {
            let file = given.strip_prefix('@').map(|path| files::read_text(Path::new(path)));
            for line in
                file.transpose()?.as_ref().unwrap_or(given).lines().filter(|line| !line.is_empty())
            {
                let (name, value) =
                    line.split_once(':').context("write each --header as 'Name: value'")?;
                target.headers.push((name.into(), value.into()));
            }
        }
        for given in &self.param {
            let (name, value) =
                given.split_once('=').context("write each --param as NAME=VALUE")?;
            let is_prompt = ["messages", "input", "prompt", "contents"].contains(&name);
            ensure!(!is_prompt, "--param {name} would replace the prompt");
            let value = serde_json::from_str(value).unwrap_or_else(|_| Value::from(value));
            target.parameters.insert(name.into(), value);
        }
        target.tls_roots =
            self.target_roots.as_ref().map(|path| files::read(path, files::SMALL)).transpose()?;

        let mut probe = Probe::new(target, self.log.client()?);
        (probe.wait, probe.interval) = (self.wait, self.interval);
        (probe.concurrency, probe.issuer) = (self.concurrency.into(), self.issuer.clone());
        if let Some(path) = &self.rules {
            probe.rules = files::parse(path, Rules::parse)?;
        }
        if let Some(path) = &self.prompt_secret {
            probe.hasher = Hasher::keyed(&files::read_text(path)?)?;
        }
        Ok(probe)
    }
}

/// It draws only on a terminal.
fn show_progress(probe: &mut Probe, total: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len} {msg}");
    let bar = ProgressBar::new(total as u64).with_style(style.expect("the template is fixed"));
    let shown = bar.clone().with_message("probes answered");
    shown.tick();
    probe.on_progress = Some(Arc::new(move |answered, logged| {
        if answered == total {
            shown.set_message("probes found on the log");
        }
        shown.set_position(if answered < total { answered } else { logged } as u64);
    }));
    bar
}

/// The name has a digest of the headers, so that a later run replaces nothing.
fn save(finding: &Finding, folder: &Path) -> Result<Option<Saved>> {
    let Some(evidence) = &finding.evidence else { return Ok(None) };
    std::fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let name =
        format!("line-{}-{}", finding.line, hex::encode(&sha256(evidence.headers.as_bytes())[..4]));
    let write = |ending: &str, bytes: &[u8]| {
        let path = folder.join(format!("{name}.{ending}"));
        files::write(&path, bytes).map(|()| path.display().to_string())
    };
    let body = write("request.json", &evidence.body)?;
    Ok(Some(Saved { headers: write("headers", evidence.headers.as_bytes())?, body }))
}
