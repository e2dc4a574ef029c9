//! `tallylog monitor`.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tallylog_client::audit::{Monitor, Report};
use tallylog_client::{Endpoint, Error};
use tallylog_scrapi::media_type::JSON;
use tallylog_scrapi::text::printable;
use tallylog_scrapi::{Signer, SigningKey};

use super::flags::{ScopeArgs, SourceArgs};
use super::metrics::Metrics;
use crate::exit::Exit;
use crate::files;
use crate::signal::stop_signal;

const LINES_PER_POST: usize = 500;
const MAX_ANSWER: usize = 64 << 10;

#[derive(clap::Args)]
pub struct Args {
    /// The folder that keeps what was checked and reported, across restarts
    #[arg(
        long,
        env = "TALLYLOG_MONITOR_STATE",
        value_name = "DIR",
        default_value = "tallylog-monitor"
    )]
    state: PathBuf,
    /// The pause between two looks at the log
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = crate::duration::parse)]
    interval: Duration,
    /// Look once, and exit as an audit would
    #[arg(long)]
    once: bool,
    /// Also post each change to this URL, until it is accepted
    #[arg(long, env = "TALLYLOG_WEBHOOK", value_name = "URL", hide_env_values = true)]
    webhook: Option<String>,
    /// Serve Prometheus metrics at /metrics on this address, such as 127.0.0.1:9464
    #[arg(long, value_name = "ADDR", conflicts_with = "once")]
    metrics: Option<SocketAddr>,
    /// Countersign the issuers' trees with this private key, so that scoped audits can rely on them
    #[arg(long, value_name = "KEY.pem", conflicts_with = "scoped")]
    vouch: Option<PathBuf>,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    scope: ScopeArgs,
}

struct Watch {
    monitor: Monitor,
    origin: String,
    metrics: Metrics,
    channels: Vec<Channel>,
    /// The last report that verified.
    report: Option<Report>,
    /// Why the log's answers do not verify, until they do again.
    alarm: Option<String>,
    /// The last trouble that standard error was told of.
    outage: Option<String>,
}

struct Channel {
    /// `None` for standard output.
    webhook: Option<Endpoint>,
    knows_alarm: bool,
    is_failing: bool,
}

pub async fn run(args: &Args) -> Result<Exit> {
    let client = args.source.log.client()?;
    let origin = client.trust().origin().unwrap_or_default().to_owned();
    let webhook = args.webhook.as_deref().map(Endpoint::new).transpose().context("--webhook")?;
    let webhook = webhook.map(|hook| hook.with_retries(1).with_timeout(Duration::from_secs(10)));
    let channels = std::iter::once(None).chain(webhook.map(Some));
    let channels =
        channels.map(|webhook| Channel { webhook, knows_alarm: false, is_failing: false });
    let mut options = args.scope.options(&args.source)?;
    if let Some(path) = &args.vouch {
        let key = files::parse(path, SigningKey::from_pem)?;
        note!("Vouching with the key {}", key.public_key().kid());
        options.vouch = Some(Arc::new(key));
    }
    let monitor = Monitor::open(client, &args.state, options)
        .with_context(|| format!("cannot monitor from {}", args.state.display()))?;
    let metrics = Metrics::default();
    let mut watch = Watch {
        monitor,
        origin,
        metrics,
        channels: channels.collect(),
        report: None,
        alarm: None,
        outage: None,
    };
    if args.once {
        return watch.once().await;
    }
    let stop = stop_signal()?;
    if let Some(address) = args.metrics {
        note!("Metrics at http://{}/metrics", watch.metrics.serve(address).await?);
    }
    let follow = async {
        loop {
            watch.round().await?;
            tokio::time::sleep(args.interval.max(Duration::from_millis(50))).await;
        }
    };
    // The state is whole at every await, so stopping at any of them is safe.
    tokio::select! {
        failed = follow => failed,
        () = stop => Ok(Exit::Done),
    }
}

impl Watch {
    async fn once(&mut self) -> Result<Exit> {
        self.round().await?;
        let undelivered = self.channels.iter().any(|channel| channel.is_failing)
            || self.report.as_ref().is_some_and(|report| report.vouch_failure.is_some());
        Ok(match self.report.as_ref().map(|report| report.summary.verdict.into()) {
            Some(Exit::Failed) => Exit::Failed,
            None if self.alarm.is_some() => Exit::Failed,
            Some(exit) if !undelivered => exit,
            _ => Exit::CouldNotRun,
        })
    }

    async fn round(&mut self) -> Result<()> {
        match self.monitor.poll().await {
            Ok(report) => {
                if self.report.is_none() || self.outage.take().is_some() {
                    note!("Caught up: {} {}", report.summary.verdict_name(), report.extent());
                }
                if report.behind > 0 && self.report.as_ref().is_none_or(|last| last.behind == 0) {
                    note!(
                        "warning: the log answers with an older head of the same history, as a \
                         lagging replica does; it lacks the newest entries ({})",
                        report.behind
                    );
                }
                let failed_before =
                    self.report.as_ref().and_then(|last| last.vouch_failure.as_ref());
                if let Some(cause) =
                    report.vouch_failure.as_ref().filter(|now| Some(*now) != failed_before)
                {
                    note!("warning: no vouch was given: {}", printable(cause));
                }
                self.metrics.checked(&report);
                (self.report, self.alarm, self.outage) = (Some(report), None, None);
            }
            Err(error @ Error::Unverified(_)) => {
                self.metrics.failed(true);
                self.alarm = Some(error.to_string());
            }
            Err(error @ Error::Setup(_)) => return Err(error.into()),
            Err(error) => {
                self.metrics.failed(self.alarm.is_some());
                let trouble = Some(error.to_string());
                if std::mem::replace(&mut self.outage, trouble) != self.outage {
                    note!("warning: {}", printable(&error.to_string()));
                }
            }
        }
        for at in 0..self.channels.len() {
            self.tell(at).await?;
        }
        Ok(())
    }

    async fn tell(&mut self, at: usize) -> Result<()> {
        let channel = &mut self.channels[at];
        let name = if channel.webhook.is_some() { "webhook" } else { "stdout" };
        let mut lines = Vec::new();
        if channel.knows_alarm != self.alarm.is_some() {
            let status = if channel.knows_alarm { "resolved" } else { "new" };
            lines.push(json!({ "status": status, "kind": "unverifiable", "detail": self.alarm }));
        }
        let changes = self.report.iter().flat_map(|report| self.monitor.changes(name, report));
        lines.extend(changes.map(|change| json!(change)));
        for line in &mut lines {
            line["origin"] = self.origin.as_str().into();
            line["head"] = json!(self.report.as_ref().map(|report| &report.head));
        }
        match &channel.webhook {
            None => print(&lines).context("cannot write to standard output")?,
            Some(webhook) => {
                let posted = post(webhook, &lines).await;
                let was_failing = std::mem::replace(&mut channel.is_failing, posted.is_err());
                if let Err(cause) = posted {
                    self.metrics.webhook_failed();
                    if !was_failing {
                        note!(
                            "warning: the webhook failed, and will get the findings later: {cause}"
                        );
                    }
                    return Ok(());
                }
            }
        }
        channel.knows_alarm = self.alarm.is_some();
        if let Some(report) = &self.report {
            self.monitor.acknowledge(name, report)?;
        }
        Ok(())
    }
}

/// In ASCII, so that no issuer's text can act on a terminal. Unlike `say!` it fails on a closed
/// pipe: a finding that nobody got must not count as reported.
fn print(lines: &[Value]) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    for line in lines {
        let text = line.to_string();
        let units = text.encode_utf16().map(|unit| match u8::try_from(unit) {
            Ok(ascii @ ..0x7f) => char::from(ascii).to_string(),
            _ => format!("\\u{unit:04x}"),
        });
        writeln!(out, "{}", units.collect::<String>())?;
    }
    out.flush()
}

/// The error never has the URL, whose path is often its secret.
async fn post(webhook: &Endpoint, lines: &[Value]) -> Result<(), String> {
    for changes in lines.chunks(LINES_PER_POST) {
        let body = json!({ "changes": changes }).to_string().into_bytes();
        match webhook.post("", JSON, body, MAX_ANSWER).await {
            Ok(response) if (200..300).contains(&response.status()) => {}
            Ok(response) => return Err(format!("it answered {}", response.status())),
            Err(Error::Unreachable { cause, .. }) => return Err(cause),
            Err(_) => return Err("its answer could not be read".into()),
        }
    }
    Ok(())
}
