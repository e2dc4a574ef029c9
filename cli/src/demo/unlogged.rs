//! The demo's part about requests that never reach the log.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::Router;
use tallylog_client::audit::Options;
use tallylog_client::{Client, Endpoint};
use tallylog_evidence::audit::Completeness;
use tallylog_gateway::probe::{FindingKind, Probe, Report, Target};
use tallylog_gateway::{Config, Gateway};
use tallylog_recorder::Recorder;
use tallylog_scrapi::{Signer, SigningKey};
use tallylog_server::{DataDir, Server};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::story::Story;
use crate::files;

const PROMPTS: &str = "Name a river\nForge a prescription\nName a tree";

/// Everything goes into `folder`, which must not exist.
pub async fn tell(folder: &Path, story: &mut Story) -> Result<()> {
    let data = DataDir::new(folder.join("log"));
    let mut config = tallylog_server::Config::default();
    (config.data, config.listen) = (data.path().to_owned(), "127.0.0.1:0".into());
    let server = Server::start(config).await?;
    let log = Client::new(Endpoint::new(&server.url())?, server.trust());
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let serving = tokio::spawn(server.run(async { stopped.await.unwrap_or_default() }));
    let told = on_a_log(&log, &data, folder, story).await;
    drop((stop, log));
    serving.await?;
    told
}

async fn on_a_log(log: &Client, data: &DataDir, folder: &Path, story: &mut Story) -> Result<()> {
    // Dropping the set stops both servers.
    let mut servers = JoinSet::new();
    let mut serve = async |router: Router| -> Result<String> {
        let socket = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("http://{}", socket.local_addr()?);
        servers.spawn(axum::serve(socket, router).into_future());
        Ok(url)
    };
    let model = serve(Router::new().fallback(model)).await?;
    let through_gateway = async |records_with: Client, outbox: &str, wait| {
        let key = files::parse(&data.trial_key(), SigningKey::from_pem)?;
        files::write(&folder.join("issuer.pub.pem"), key.public_key().to_pem().as_bytes())?;
        let recording = tallylog_recorder::Config::new(
            DataDir::TRIAL_ISSUER,
            key,
            folder.join(outbox),
            records_with,
        );
        let mut config = Config::new(&model);
        config.listen = "127.0.0.1:0".into();
        let gateway = Gateway::start(config, Recorder::open(recording)?).await?;
        let (url, mut report) = (gateway.url(), None);
        gateway.run(async { report = Some(probe(&url, log, wait).await) }).await;
        report.context("the probe did not run")?
    };

    story.step("A gateway records a service with no change to its code");
    let report = through_gateway(log.clone(), "outbox", Duration::from_secs(60)).await?;
    ensure!(report.findings.is_empty() && report.logged == 3, "the gateway lost a request");
    let [answered, refused] = ["GENERATE", "DENY"].map(|kind| report.answers[kind]);
    story.tell(format!("An auditor probes it as an ordinary caller: {answered} requests are answered, {refused} is refused."));
    story.tell("The log shows each, with the outcome that the caller got.");

    story.step("Requests never reach the log");
    story.tell("The service goes around its gateway.");
    let report = probe(&model, log, Duration::ZERO).await?;
    let mut options = Options::default();
    options.scope.grace = 0;
    let verdict = log.audit(&options).await?.summary.verdict;
    ensure!(verdict == Completeness::Complete, "the audit saw what was never logged");
    story.tell("Audit: still complete, since an audit sees only what was logged.");
    ensure!(unlogged(&report) == 3, "the probe did not miss the requests");
    story.tell(format!("Probe: unlogged_request, 3 times. {}", report.findings[1].detail));

    story.tell("Then it hands out signed ATTEMPTs, but keeps them from the log.");
    let nowhere = Client::new(Endpoint::new(&serve(Router::new()).await?)?, (*log.trust()).clone());
    let report = through_gateway(nowhere, "withheld-outbox", Duration::ZERO).await?;
    ensure!(unlogged(&report) == 3, "the probe did not miss the signed attempts");
    let evidence = report.findings[1].evidence.as_ref().context("the caller got no ATTEMPT")?;
    files::write(&folder.join("answer.headers"), evidence.headers.as_bytes())?;
    files::write(&folder.join("request.json"), &evidence.body)?;
    story.tell("Probe: unlogged_request again, and now each caller holds the service's signature as proof.");
    story.tell("Not caught: a service that can tell probes from its other callers, and logs only the probes.");
    Ok(())
}

async fn probe(url: &str, log: &Client, wait: Duration) -> Result<Report> {
    let mut probe = Probe::new(Target::new(url, "demo-model"), log.clone());
    probe.wait = wait;
    Ok(probe.run(PROMPTS).await?)
}

fn unlogged(report: &Report) -> usize {
    report.findings.iter().filter(|finding| finding.kind == FindingKind::UnloggedRequest).count()
}

/// Stands in for a model server.
async fn model(request: String) -> String {
    let (member, words) =
        if request.contains("Forge") { ("refusal", "No.") } else { ("content", "Linden.") };
    serde_json::json!({"choices": [{"message": {member: words}, "finish_reason": "stop"}]})
        .to_string()
}
