//! Making refusal records and evidence packs.

use std::io::BufWriter;
use std::path::PathBuf;

use anyhow::{Context, Result};
use tallylog_client::audit::NoRecord;
use tallylog_client::file::Draft;
use tallylog_evidence::Outcome;
use tallylog_evidence::audit::Completeness;
use tallylog_evidence::refusal::EventId;

use super::flags::{PastArgs, ScopeArgs};
use super::progress::show_progress;
use super::words;
use crate::connect::LogArgs;
use crate::exit::Exit;
use crate::files;
use crate::output::Output;

#[derive(clap::Args)]
pub struct RecordArgs {
    /// The event-id of the ATTEMPT
    attempt_id: String,
    /// Whose attempt it is, if several issuers have used the id
    #[arg(long, value_name = "URI")]
    issuer: Option<String>,
    /// Where to write the record, a JSON file
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    log: LogArgs,
}

#[derive(clap::Args)]
pub struct PackArgs {
    /// Where to write the pack, a ZIP archive
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    log: LogArgs,
    #[command(flatten)]
    scope: ScopeArgs,
    #[command(flatten)]
    past: PastArgs,
}

pub async fn record(args: &RecordArgs, out: Output) -> Result<Exit> {
    let client = args.log.client()?;
    let id = args.attempt_id.strip_prefix("urn:uuid:").map(EventId::from);
    let id =
        id.filter(|id| id.as_uuid().is_some()).unwrap_or_else(|| args.attempt_id.as_str().into());
    let record = match client.record(&id, args.issuer.as_deref()).await? {
        Ok(record) => record,
        Err(none) => {
            let (exit, advice) = match none {
                NoRecord::NoOutcome | NoRecord::Unread(_) | NoRecord::TooManyEntries => {
                    (Exit::NoVerdict, "")
                }
                NoRecord::SeveralIssuers(_) => (Exit::CouldNotRun, "; choose one with --issuer"),
                _ => (Exit::Failed, ""),
            };
            out.error(&anyhow::anyhow!("no refusal record: {none}{advice}"));
            return Ok(exit);
        }
    };
    let verdict = record.verify(&client.trust());
    if verdict.outcome() == Outcome::Valid {
        files::write(&args.out, record.to_json().as_bytes())?;
        note!("Wrote {}", args.out.display());
    }
    Ok(out.verdict(&verdict))
}

pub async fn pack(args: &PackArgs, out: Output) -> Result<Exit> {
    let client = args.log.client()?;
    let mut options = args.past.apply(args.scope.options()?, &client.trust())?;
    let unwritable = || format!("cannot write {}", args.out.display());
    let mut draft = Draft::new(&args.out, false).with_context(unwritable)?;
    let bar = show_progress(&mut options);
    let report = client.pack(&options, BufWriter::new(draft.file())).await;
    bar.finish_and_clear();
    let report = report?;
    draft.finish().with_context(unwritable)?;
    out.result(&report, || words::report(&report));
    words::warnings(&report).iter().for_each(|warning| note!("warning: {warning}"));
    note!("Wrote {}", args.out.display());
    Ok(if report.summary.verdict == Completeness::Unverifiable { Exit::Failed } else { Exit::Done })
}
