//! `tallylog import`. It reads the table twice: to check every row, and then to send them.

mod args;
mod faults;
mod proposal;

use std::fs::File;
use std::io;
use std::ops::ControlFlow;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use tallylog_scrapi::text::printable;
use tallylog_tables::{Requests, Table};
use tokio::sync::mpsc;

pub use self::args::Args;
use self::faults::Faults;
use crate::exit::Exit;
use crate::output::Output;
use crate::register::Registration;

/// How far reading may be ahead of sending.
const ROWS_AHEAD: usize = 1000;

pub async fn run(args: Args, out: Output) -> Result<Exit> {
    let name = printable(&args.file.to_string_lossy()).into_owned();
    let mapping = args.mapping()?;
    let file = open(&args.file).with_context(|| format!("cannot read {name}"))?;
    let table = Table::open(file, &args.layout(), &mapping.columns()).context(name.clone())?;
    note!("Reading {name} as {}.", table.describe());
    if args.map.is_empty() {
        proposal::show(&table, &name, out);
        return Ok(Exit::CouldNotRun);
    }
    let mut requests = Requests::new(table, mapping).context(name.clone())?;
    let mut run = Registration::of_rows(&args.to, out).await?;
    let issuer = run.issuer().context("say whose requests these are, with --issuer")?.to_owned();

    let (rows, faults) = check(&mut requests, &issuer).context(name.clone())?;
    if faults.unreadable_rows > 0 {
        faults.tell(&name);
        let error = format!(
            "{} of {rows} row(s) cannot be read, so nothing was sent",
            faults.unreadable_rows
        );
        note!("error: {error}");
        let mut result = json!(faults);
        result["error"] = error.into();
        out.result(&result, || ());
        return Ok(Exit::CouldNotRun);
    }
    ensure!(rows > 0, "{name} has no row below its header");
    note!("All {rows} row(s) can be read.");
    let bar = if args.to.dry_run { ProgressBar::hidden() } else { ProgressBar::new(rows) };
    let bar = styled(bar, "{wide_bar} {human_pos} of {human_len} rows, {eta} left");
    let sent = send(requests, issuer, rows, &mut run, &args.file, &bar).await;
    bar.finish_and_clear();
    sent?;
    run.finish().await
}

/// A pipe can be read only once, so it is copied to a file that has no name.
fn open(path: &Path) -> Result<File> {
    let mut pipe: Box<dyn io::Read> = match path {
        _ if path == Path::new("-") => Box::new(io::stdin()),
        _ if path.is_file() => return Ok(File::open(path)?),
        _ => Box::new(File::open(path)?),
    };
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut pipe, &mut copy)?;
    Ok(copy)
}

/// Counts the rows, and collects their faults.
fn check(requests: &mut Requests, issuer: &str) -> Result<(u64, Faults)> {
    let bar = styled(ProgressBar::no_length(), "{human_pos} rows checked");
    let mut faults = Faults::default();
    let read = requests.each(issuer, |request| {
        bar.inc(1);
        request.err().into_iter().for_each(|fault| faults.add(fault));
        ControlFlow::Continue(())
    });
    let rows = bar.position();
    bar.finish_and_clear();
    read.context("nothing was sent")?;
    Ok((rows, faults))
}

/// Only the `rows` that were checked, even if the file has grown since.
async fn send(
    mut requests: Requests,
    issuer: String,
    rows: u64,
    run: &mut Registration,
    file: &Path,
    bar: &ProgressBar,
) -> Result<()> {
    let (sender, mut receiver) = mpsc::channel(ROWS_AHEAD);
    tokio::task::spawn_blocking(move || {
        requests.each(&issuer, |request| match sender.blocking_send(request) {
            Ok(()) => ControlFlow::Continue(()),
            Err(_) => ControlFlow::Break(()),
        })
    });
    for _ in 0..rows {
        let Some(Ok(request)) = receiver.recv().await else {
            bail!(
                "the file changed or became unreadable; some rows may be sent, so run this again"
            );
        };
        run.add_row(file, request.row, request.events).await?;
        bar.inc(1);
    }
    Ok(())
}

/// It draws only on a terminal.
fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    bar.with_style(ProgressStyle::with_template(template).expect("the template is fixed"))
}
