//! Making refusal records and evidence packs.

use std::io::BufWriter;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;
use tallylog_client::audit::{NoRecord, PackFormat};
use tallylog_client::file::Draft;
use tallylog_evidence::Outcome;
use tallylog_evidence::audit::Completeness;
use tallylog_evidence::refusal::EventId;

use super::flags::{PastArgs, ScopeArgs, SourceArgs};
use super::progress::show_progress;
use super::words;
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
    source: SourceArgs,
}

#[derive(clap::Args)]
pub struct PackArgs {
    /// Where to write the pack, a ZIP archive
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The pack's version. Release 1.0 verifies only 1, which has no README, report or tables
    #[arg(long, value_name = "VERSION", default_value = "2", value_parser = ["1", "2"])]
    format: String,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    scope: ScopeArgs,
    #[command(flatten)]
    past: PastArgs,
}

pub async fn record(args: &RecordArgs, out: Output) -> Result<Exit> {
    let client = args.source.log.client()?;
    let id = args.attempt_id.strip_prefix("urn:uuid:").map(EventId::from);
    let id =
        id.filter(|id| id.as_uuid().is_some()).unwrap_or_else(|| args.attempt_id.as_str().into());
    let mut issuer = args.issuer.clone();
    let fetched = match args.source.is_scoped(&mut issuer) {
        true => client.scoped_record(&id, issuer.as_deref()).await?,
        false => client.record(&id, issuer.as_deref()).await?,
    };
    let record = match fetched {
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
        wrote(&args.out, verdict.facts().get("other_issuers_exposed").and_then(Value::as_u64));
    }
    Ok(out.verdict(&verdict))
}

pub async fn pack(args: &PackArgs, out: Output) -> Result<Exit> {
    let client = args.source.log.client()?;
    let mut options = args.past.apply(args.scope.options(&args.source)?, &client.trust())?;
    options.pack_format = if args.format == "1" { PackFormat::V1 } else { PackFormat::V2 };
    options.pack_verifier = Some(tallylog_server::VERIFIER_PAGE);
    let unwritable = || format!("cannot write {}", args.out.display());
    let mut draft = Draft::new(&args.out, false).with_context(unwritable)?;
    let bar = show_progress(&mut options);
    let report = client.pack(&options, BufWriter::new(draft.file())).await;
    bar.finish_and_clear();
    let report = report?;
    draft.finish().with_context(unwritable)?;
    out.result(&report, || words::report(&report));
    words::warnings(&report).iter().for_each(|warning| note!("warning: {warning}"));
    // A pack about all issuers counts each of them, and a scoped one would still show one.
    let own = u64::from(options.scope.issuer.is_none());
    wrote(&args.out, report.other_issuers_exposed.map(|count| count.saturating_sub(own)));
    Ok(if report.summary.verdict == Completeness::Unverifiable { Exit::Failed } else { Exit::Done })
}

fn wrote(path: &Path, other_issuers: Option<u64>) {
    note!("Wrote {}", path.display());
    if let Some(count @ 1..) = other_issuers {
        note!(
            "It exposes {count} other issuer(s) of this log. With --scoped it would show only one."
        );
    }
}
