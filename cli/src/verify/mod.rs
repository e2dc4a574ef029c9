//! `tallylog verify`.

mod flags;

use std::fs::File;
use std::io::Cursor;

use anyhow::{Context, Result, anyhow, ensure};
use tallylog_client::verify::{Kind, Verified, verify, verify_folder};
use tallylog_evidence::Outcome;
use tallylog_evidence::audit::Completeness;
use tallylog_scrapi::text::quoted;

pub use self::flags::Args;
use crate::audit::words;
use crate::exit::Exit;
use crate::files;
use crate::output::Output;

pub async fn run(args: &Args, out: Output) -> Result<Exit> {
    let name = args.file.display();
    let options = args.options().or_else(|error| {
        // That a key is not wanted at all says more than that it cannot be read.
        let file = args.names_issuer_key().then(|| files::read(&args.file, files::SMALL).ok());
        let kind = file.flatten().and_then(|file| Kind::of(&file).ok());
        kind.map_or(Ok(()), |kind| kind.check_applies("--pubkey and --jwks"))?;
        Err(error)
    })?;
    // A pack on disk is never held in memory.
    let verified = if args.file.is_file() {
        verify(File::open(&args.file).with_context(|| format!("cannot read {name}"))?, options)
            .await
    } else if args.file.is_dir() {
        verify_folder(&args.file, options).await
    } else {
        verify(Cursor::new(files::read(&args.file, files::LARGE)?), options).await
    };
    let Verified { verdict, report, .. } =
        verified.map_err(|error| match error.to_string().strip_prefix("it is ") {
            Some(what) => anyhow!("{name} is {what}"),
            None => anyhow!(error).context(name.to_string()),
        })?;
    match (&args.html, &report) {
        (Some(path), Some(report)) => files::write(path, report.to_html().as_bytes())?,
        (html, _) => ensure!(
            html.is_none() || verdict.outcome() == Outcome::Invalid,
            "--html goes with an evidence pack, and {name} is none"
        ),
    }
    let exit = match &report {
        Some(report) if report.summary.verdict == Completeness::Violated => {
            out.verdict_as(&verdict, "VIOLATED: the pack is authentic, and it shows violations")
        }
        _ => out.verdict(&verdict),
    };
    match (report, verdict.facts().get("origin").and_then(|origin| origin.as_str())) {
        _ if out.json => {}
        (Some(report), _) => words::details(&report),
        (_, Some(origin)) if exit == Exit::Done && verdict.kind() == Kind::ForkProof.name() => {
            say!("\nThe log {} has FORKED. Do not rely on it.", quoted(origin));
        }
        _ => {}
    }
    Ok(exit)
}
