//! `tallylog compare`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::json;
use tallylog_client::c2sp::{compare, describe_fork, verify_pair};
use tallylog_client::verify::Cose;
use tallylog_scrapi::c2sp::{Comparison, PinnedLog, Prefix, TreeHead};
use tallylog_scrapi::text::printable;
use tallylog_scrapi::{Proof, Receipt};

use crate::connect::{AccessArgs, TrustArgs};
use crate::exit::Exit;
use crate::files;
use crate::output::Output;

#[derive(clap::Args)]
#[command(after_help = "Exit codes: 0 consistent; 1 forked, with the proof written; \
                        2 could not run, or a head is not the log's; 3 cannot tell")]
pub struct Args {
    /// A head, a checkpoint, a receipt, or a statement that carries one
    #[arg(value_name = "HEAD")]
    one: PathBuf,
    /// Another
    #[arg(value_name = "HEAD")]
    other: PathBuf,
    #[command(flatten)]
    trust: TrustArgs,
    /// Where to ask for the larger tree if the sizes differ. Without it, no network is used
    #[arg(long, env = "TALLYLOG_URL", hide_env_values = true)]
    url: Option<String>,
    #[command(flatten)]
    access: AccessArgs,
    /// Where to write the proof of a fork [default: fork-proof.json, or the next free name]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

/// A head out of a file, and the proof that came with it.
struct Given {
    head: TreeHead,
    proof: Option<Proof>,
}

pub async fn run(args: &Args, out: Output) -> Result<Exit> {
    // Here the trust file may also hold another C2SP log's verifier keys.
    let log = match args.trust.path() {
        Some(path) => files::parse(&path, PinnedLog::parse)?,
        None => PinnedLog::from_trust(&args.trust.required()?)?,
    };
    let mut heads = [read(&args.one, &log)?, read(&args.other, &log)?];
    let verified = verify_pair(&log, heads.each_ref().map(|given| &given.head));
    for ((given, head), path) in heads.iter_mut().zip(verified).zip([&args.one, &args.other]) {
        given.head = head.with_context(|| path.display().to_string())?;
    }
    heads.sort_by_key(|given| given.head.size());
    let [first, second] = heads.each_ref().map(|given| given.head.size());

    let (mut written, mut write_failure) = (None, None);
    let (exit, result, detail) = match relate(&heads, args).await? {
        Ok(Comparison::Consistent) if first == second => {
            (Exit::Done, "consistent", format!("both are the same tree of {first} entries"))
        }
        Ok(Comparison::Consistent) => (
            Exit::Done,
            "consistent",
            format!("the tree of {second} entries extends the tree of {first}"),
        ),
        Ok(Comparison::Forked(proof)) => {
            proof.verify(&log)?;
            let path = args.out.clone().unwrap_or_else(free_name);
            write_failure = files::write(&path, proof.to_json().as_bytes()).err();
            written = write_failure.is_none().then(|| path.display().to_string());
            (Exit::Failed, "forked", describe_fork(&proof))
        }
        Err(reason) => (Exit::NoVerdict, "unproven", reason),
    };
    let heads = heads
        .map(|Given { head, .. }| json!({ "size": head.size(), "root": hex::encode(head.root()) }));
    let answer = json!({
        "result": result, "detail": detail, "origin": log.origin(), "heads": heads, "proof": written,
    });
    out.result(&answer, || match exit {
        Exit::Done => say!("Consistent: {detail}."),
        Exit::Failed => say!("FORKED: {detail}."),
        _ => say!("Cannot tell: {}.", printable(&detail)),
    });
    match (written, write_failure) {
        (Some(path), _) if !out.json => {
            say!("The proof is in {path}; `tallylog verify` checks it.")
        }
        // The exit code stays that of a fork, which matters more.
        (_, Some(failure)) => note!("error: {failure:#}; compare again with another --out"),
        _ => {}
    }
    Ok(exit)
}

/// The inner error says why there is no answer.
async fn relate([first, second]: &[Given; 2], args: &Args) -> Result<Result<Comparison, String>> {
    let (small, large) = (first.head.size(), second.head.size());
    let prefix = match &second.proof {
        Some(Proof::Consistency { path, .. }) => Some(Prefix::from_proof(&first.head, large, path)),
        _ => None,
    };
    let reason = match (Comparison::of(&first.head, &second.head, prefix), &args.url) {
        (Ok(comparison), _) => return Ok(Ok(comparison)),
        (Err(cause), _) if small == 0 => cause.to_string(),
        (Err(_), None) => {
            format!("the sizes differ ({small} and {large}); give --url to ask the log")
        }
        (Err(_), Some(url)) => {
            match compare(&args.access.endpoint(url)?, &first.head, &second.head).await {
                Ok(comparison) => return Ok(Ok(comparison)),
                Err(cause) => format!(
                    "the log did not show its signed tree of {large} entries ({cause}); try the \
                     address where that head came from"
                ),
            }
        }
    };
    Ok(Err(reason))
}

/// An earlier proof may be the only copy.
fn free_name() -> PathBuf {
    let numbered = (2..).map(|number| format!("fork-proof-{number}.json"));
    let mut names = ["fork-proof.json".to_owned()].into_iter().chain(numbered).map(PathBuf::from);
    names.find(|name| !name.exists()).unwrap_or_default()
}

fn read(path: &Path, log: &PinnedLog) -> Result<Given> {
    let bytes = Cose::receipt_in(&files::read(path, files::LARGE)?);
    let head = TreeHead::parse(&bytes, Some(log.origin()));
    let proof = Receipt::parse(&bytes).ok().and_then(|receipt| receipt.proof().cloned());
    Ok(Given { head: head.with_context(|| path.display().to_string())?, proof })
}
