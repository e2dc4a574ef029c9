//! `tallylog gateway`.

use anyhow::Result;
use serde_json::json;
use tallylog_gateway::{Config, Gateway};
use tallylog_recorder::Recorder;
use tallylog_scrapi::text::printable;

use super::recording;
use super::settings::Settings;
use crate::exit::Exit;
use crate::logging::Logging;
use crate::output::Output;
use crate::signal::{stop_signal, survive_file_size_limit};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    logging: Logging,
}

pub async fn run(args: Args, out: Output) -> Result<Exit> {
    args.logging.start(out);
    let settings = args.settings.with_file()?;
    let proxy = settings.proxy()?;
    recording::await_local_log(&settings).await;
    let recording = recording::config(&settings)?;
    recording::check_logs(&recording).await?;
    survive_file_size_limit()?;
    let greeting = Greeting::new(&proxy, &recording);
    let gateway = Gateway::start(proxy, Recorder::open(recording)?).await?;
    let stop = stop_signal()?;
    greeting.show(&gateway.url(), out);
    tracing::info!(url = gateway.url(), "serving");
    if !gateway.run(stop).await {
        tracing::warn!(
            outbox = greeting.outbox,
            "events are left in the outbox; keep it, and the next start sends them"
        );
    }
    tracing::info!("stopped");
    Ok(Exit::Done)
}

/// What the operator should know at the start.
#[derive(serde::Serialize)]
struct Greeting {
    upstream: String,
    issuer: String,
    logs: Vec<String>,
    outbox: String,
    strict: bool,
    keyed: bool,
    rules: Option<String>,
    unrecorded: Vec<String>,
}

impl Greeting {
    fn new(proxy: &Config, recording: &tallylog_recorder::Config) -> Self {
        Self {
            upstream: proxy.upstream.clone(),
            issuer: recording.issuer.clone(),
            logs: recording.logs.iter().map(|log| log.endpoint().to_string()).collect(),
            outbox: recording.outbox.display().to_string(),
            strict: recording.strict.is_some(),
            keyed: recording.hasher.is_keyed(),
            rules: proxy.rules.digest().map(ToString::to_string),
            unrecorded: proxy.unrecorded.clone(),
        }
    }

    fn show(&self, url: &str, out: Output) {
        let mut result = json!(self);
        result["url"] = url.into();
        let hashes = match self.keyed {
            true => "keyed with the prompt secret",
            false => {
                "plain: a reader of the log can test a guess at a prompt. --prompt-secret changes that"
            }
        };
        let no_rules =
            "none: a model that declines in prose counts as answering. --rules changes that";
        let unrecorded = self.unrecorded.join(", ");
        let lines = [
            ("Upstream", &*self.upstream),
            ("Issuer", &self.issuer),
            (if self.strict { "Log, strict" } else { "Log" }, &self.logs.join(", ")),
            ("Outbox", &self.outbox),
            ("Hashes", hashes),
            ("Rules", self.rules.as_deref().unwrap_or(no_rules)),
            ("Unrecorded", if unrecorded.is_empty() { "no path" } else { &unrecorded }),
        ];
        let lines =
            lines.map(|(name, value)| format!("  {name:<12} {}\n", printable(value))).concat();
        out.result(&result, || {
            say!("Listening on {url}\n{lines}\nPoint your model client here, for example:\n  export OPENAI_BASE_URL={url}/v1");
        });
    }
}
