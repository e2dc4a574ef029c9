//! Making and verifying refusal records and evidence packs.

use std::fs::File;
use std::io::{BufReader, BufWriter, Cursor, Read, Seek};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tallylog_client::audit::{self, NoRecord, PackKeys, Record};
use tallylog_evidence::audit::Completeness;
use tallylog_evidence::refusal::EventId;
use tallylog_evidence::{Outcome, Status, Verdict};
use tallylog_scrapi::Error;

use super::flags::{PastArgs, ScopeArgs};
use super::{html, show_progress, words};
use crate::connect::LogArgs;
use crate::exit::Exit;
use crate::gossip::QuorumArgs;
use crate::output::Output;
use crate::{files, verify};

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

#[derive(clap::Args)]
#[group(id = "audit")]
#[command(next_help_heading = "Evidence packs")]
pub struct VerifyArgs {
    #[command(flatten)]
    witnesses: QuorumArgs,
    /// Also write a pack's report as one web page, with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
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
                NoRecord::NoOutcome => (Exit::NoVerdict, ""),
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
    let mut draft = Draft::beside(&args.out).with_context(unwritable)?;
    let bar = show_progress(&mut options);
    let report = client.pack(&options, BufWriter::new(draft.file.as_file_mut())).await;
    bar.finish_and_clear();
    let report = report?;
    draft.finish().with_context(unwritable)?;
    out.result(&report, || words::report(&report));
    words::warnings(&report).iter().for_each(|warning| note!("warning: {warning}"));
    note!("Wrote {}", args.out.display());
    Ok(if report.summary.verdict == Completeness::Unverifiable { Exit::Failed } else { Exit::Done })
}

/// `None` if the file is of another kind. A pack on disk is never held in memory.
pub async fn verify_pack(args: &verify::Args, out: Output) -> Result<Option<Exit>> {
    // Reading the start of a pipe would take it from the other verifiers.
    let file = args.file.is_file().then(|| File::open(&args.file).ok()).flatten();
    let mut start = [0; 4];
    if let Some(mut file) = file
        && file.read_exact(&mut start).is_ok()
        && audit::is_pack(&start)
    {
        return check_pack(BufReader::new(file), args, out).map(Some);
    }
    // A demand that nothing checks must not end in "verified".
    let demands = args.audit.witnesses.quorum()?.is_some() || args.audit.html.is_some();
    ensure!(
        !demands,
        "--witness and --html go with an evidence pack in a file, and {} is none",
        args.file.display()
    );
    Ok(None)
}

/// `None` if the file is of another kind.
pub async fn verify_record(bytes: &[u8], args: &verify::Args, out: Output) -> Result<Option<Exit>> {
    if audit::is_pack(bytes) {
        return check_pack(Cursor::new(bytes), args, out).map(Some);
    }
    if !Record::is_record(bytes) {
        return Ok(None);
    }
    args.seals.allow_only(&[])?;
    let verdict = match Record::parse(bytes) {
        Ok(record) => record.verify_signed_by(&args.trust.required()?, &args.issuer_keys()?),
        Err(error @ Error::Unsupported(_)) => return Err(error.into()),
        Err(error) => {
            let mut verdict = Verdict::new("record");
            verdict.record("format", Status::Failed, error.to_string());
            verdict
        }
    };
    Ok(Some(out.verdict(&verdict)))
}

fn check_pack(file: impl Read + Seek, args: &verify::Args, out: Output) -> Result<Exit> {
    args.takes_no_issuer("a pack: its policy has the keys")?;
    let mut keys = PackKeys::new(args.trust.required()?);
    keys.quorum = args.audit.witnesses.quorum()?;
    keys.tsa_roots = args.seals.tsa_roots()?;
    let checked = tokio::task::block_in_place(|| audit::verify_pack(file, &keys))?;
    if let Some(path) = &args.audit.html {
        files::write(path, html::page(&checked.report).as_bytes())?;
    }
    let exit = out.verdict(&checked.verdict);
    if !out.json {
        words::findings(&checked.report.summary);
    }
    Ok(exit)
}

/// A file that takes its name only when it is whole.
struct Draft {
    file: tempfile::NamedTempFile,
    path: PathBuf,
    /// A device or a pipe cannot be replaced, only written to.
    is_device: bool,
}

impl Draft {
    fn beside(path: &Path) -> std::io::Result<Self> {
        let is_device = path.metadata().is_ok_and(|found| !found.is_file());
        let path =
            path.canonicalize().ok().filter(|_| !is_device).unwrap_or_else(|| path.to_owned());
        let folder = if is_device {
            std::env::temp_dir()
        } else {
            std::path::absolute(&path)?.with_file_name("")
        };
        let file = tempfile::Builder::new().make_in(folder, |draft| {
            File::options().read(true).write(true).create_new(true).open(draft)
        })?;
        Ok(Self { file, path, is_device })
    }

    fn finish(mut self) -> std::io::Result<()> {
        if self.is_device {
            self.file.rewind()?;
            return std::io::copy(&mut self.file, &mut File::create(&self.path)?).map(drop);
        }
        self.file.as_file().sync_all()?;
        self.file.persist(&self.path)?;
        Ok(())
    }
}
