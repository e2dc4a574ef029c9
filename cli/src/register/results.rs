//! Saying what became of each item, and saving its receipts.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tallylog_client::{Entry, Error, file};
use tallylog_evidence::Payload;
use tallylog_evidence::import::{Content, Place, Problem};
use tallylog_evidence::refusal::Event;
use tallylog_scrapi::text::printable;
use tallylog_scrapi::{SignedHead, Statement};

use super::inputs::Input;
use super::item::{Item, Public};
use super::notices::Notices;
use super::target::Answer;
use crate::exit::Exit;
use crate::output::Output;

/// The most results of a table that `--json` lists, since they are held in memory.
const MAX_ROW_RESULTS: usize = 20_000;

/// How a person finds an item in their files.
#[derive(Clone, Default, Serialize)]
pub struct Label {
    file: String,
    line: Option<usize>,
    item: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    row: Option<usize>,
    #[serde(rename = "type")]
    kind: Option<String>,
    event_id: Option<String>,
}

#[derive(Default, Serialize)]
struct Summary {
    registered: u64,
    already_registered: u64,
    not_registered: u64,
    /// Only in a dry run.
    #[serde(skip_serializing_if = "Option::is_none")]
    would_send: Option<u64>,
    unknown_claims: BTreeSet<String>,
    /// Kept only for `--json`; otherwise each is printed at once.
    results: Vec<Line>,
    #[serde(skip_serializing_if = "Option::is_none")]
    results_left_out: Option<u64>,
}

pub struct Results {
    summary: Summary,
    notices: Notices,
    out: Output,
    folder: PathBuf,
    names_logs: bool,
    could_not_run: bool,
    /// Whether the items are a table's, so that those that are registered are only counted.
    pub is_of_rows: bool,
}

#[derive(Serialize)]
struct Line {
    #[serde(flatten)]
    label: Label,
    url: Option<String>,
    status: Status,
    index: Option<u64>,
    receipt: Option<String>,
    error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    public: Option<Public>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Status {
    Registered,
    AlreadyRegistered,
    NotRegistered,
    /// The log may have taken it: no answer came, or none that verifies.
    Unconfirmed,
    WouldSend,
}

impl Label {
    pub fn whole(path: &Path) -> Self {
        Self { file: path.to_string_lossy().into_owned(), ..Self::default() }
    }

    pub fn new(input: &Input, place: Place, content: &Result<Content, Problem>) -> Self {
        let (kind, event_id) = match content {
            Ok(Content::Event(event)) => (Some(event.type_name()), Some(event.id().to_string())),
            Ok(Content::Sealed { subject, .. }) => (subject.split(':').next(), None),
            Ok(_) => (Some("statement"), None),
            Err(Problem::Event { id, .. }) => (None, id.clone()),
            Err(_) => (None, None),
        };
        Self {
            line: place.line,
            item: Some(place.number),
            kind: kind.map(str::to_owned),
            event_id,
            ..Self::whole(&input.path)
        }
    }

    pub fn of_row(path: &Path, row: usize, event: &Event) -> Self {
        let (kind, event_id) = (Some(event.type_name().into()), Some(event.id().to_string()));
        Self { row: Some(row), kind, event_id, ..Self::whole(path) }
    }

    fn place(&self) -> String {
        let file = if self.file == "-" { "standard input" } else { &self.file };
        match (self.row, self.line, self.item) {
            (Some(row), ..) => format!("{file}, row {row}"),
            (_, Some(line), _) => format!("{file}, line {line}"),
            (.., Some(item)) => format!("{file}, item {item}"),
            _ => file.to_owned(),
        }
    }

    fn words(&self) -> String {
        let names = self.kind.iter().chain(&self.event_id).map(String::as_str).collect::<Vec<_>>();
        if names.is_empty() {
            self.place()
        } else {
            format!("{}: {}", self.place(), names.join(" "))
        }
    }
}

impl Line {
    fn new(label: &Label, status: Status) -> Self {
        let label = label.clone();
        Self { label, url: None, status, index: None, receipt: None, error: None, public: None }
    }
}

impl Results {
    pub fn new(out: Output, folder: &Path, names_logs: bool, is_dry_run: bool) -> Self {
        let summary = Summary { would_send: is_dry_run.then_some(0), ..Summary::default() };
        let (notices, folder) = (Notices::default(), folder.to_owned());
        Self { summary, notices, out, folder, names_logs, could_not_run: false, is_of_rows: false }
    }

    /// Before `items` are sent: names their unknown claims, and fails if no receipt could be kept.
    pub fn prepare(&mut self, items: &[&Item]) -> Result<()> {
        // A table's events have no claim that the user did not map.
        let events = items.iter().filter(|_| !self.is_of_rows).filter_map(|item| item.event());
        self.notices.announce(events);
        if items.is_empty() || self.summary.would_send.is_some() {
            return Ok(());
        }
        let folder = &self.folder;
        let made = fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder));
        made.map(drop)
            .with_context(|| format!("cannot save receipts in {}; give --out", folder.display()))
    }

    pub fn could_not_run(&mut self) {
        self.could_not_run = true;
    }

    pub fn invalid(&mut self, label: &Label, problem: &str) {
        self.add(Line { error: Some(problem.into()), ..Line::new(label, Status::NotRegistered) });
    }

    pub fn preview(&mut self, label: &Label, public: Public) {
        self.add(Line { public: Some(public), ..Line::new(label, Status::WouldSend) });
    }

    pub fn answer(&mut self, label: &Label, url: &str, answer: Answer) {
        let (status, entry) = match answer {
            Answer::New(entry) => (Status::Registered, Ok(entry)),
            Answer::Already(entry) => (Status::AlreadyRegistered, Ok(entry)),
            Answer::Failed(error @ (Error::Unreachable { .. } | Error::Unverified(_))) => {
                (Status::Unconfirmed, Err(error))
            }
            Answer::Failed(error) if error.status().is_some_and(|status| status >= 500) => {
                (Status::Unconfirmed, Err(error))
            }
            Answer::Failed(error) => (Status::NotRegistered, Err(error)),
        };
        let index = entry.as_ref().ok().map(|entry| entry.inclusion.index);
        let saved = entry.map_err(anyhow::Error::from).and_then(|entry| self.save(entry));
        self.could_not_run |=
            saved.as_ref().is_err_and(|error| Exit::after(error) == Exit::CouldNotRun);
        let error = saved.as_ref().err().map(|error| format!("{error:#}"));
        let receipt = saved.ok().map(|path| path.to_string_lossy().into_owned());
        self.add(Line { url: Some(url.into()), index, receipt, error, ..Line::new(label, status) });
    }

    pub fn finish(mut self) -> Result<Exit> {
        let Summary {
            registered,
            already_registered: already,
            not_registered: failed,
            would_send,
            ..
        } = self.summary;
        ensure!(
            registered + already + failed + would_send.unwrap_or(0) > 0,
            "found nothing to register"
        );
        self.notices.sum_up_failures();
        self.summary.unknown_claims.clone_from(self.notices.unknown_claims());
        self.out.result(&self.summary, || {
            if let Some(count) = would_send {
                return say!("{count} would be sent, {failed} would not. Nothing was sent.");
            }
            say!("{registered} registered, {already} already on the log, {failed} not registered.");
            if registered + already > 0 {
                say!("Receipts are in {}.", self.folder.display());
            }
        });
        Ok(match failed {
            _ if self.could_not_run => Exit::CouldNotRun,
            0 => Exit::Done,
            _ => Exit::Failed,
        })
    }

    fn add(&mut self, line: Line) {
        let summary = &mut self.summary;
        let (count, what) = match line.status {
            Status::Registered => (&mut summary.registered, "registered as"),
            Status::AlreadyRegistered => (&mut summary.already_registered, "already"),
            Status::NotRegistered => (&mut summary.not_registered, "NOT registered"),
            Status::Unconfirmed => {
                (&mut summary.not_registered, "NOT confirmed, and safe to send again")
            }
            Status::WouldSend => (summary.would_send.get_or_insert(0), "would make public"),
        };
        *count += 1;
        let entry = line.index.map(|index| format!(" entry {index}")).unwrap_or_default();
        let log = line.url.as_ref().filter(|_| self.names_logs).map(|url| format!(" at {url}"));
        let (item, what) =
            (line.label.words(), format!("{what}{entry}{}", log.unwrap_or_default()));
        match &line.error {
            Some(error) => self.notices.fail(&item, line.label.place(), format!("{what}: {error}")),
            None if self.out.json || self.is_of_rows && line.public.is_none() => {}
            None => {
                say!("{}: {}", printable(&item), printable(&what));
                for part in line.public.iter().flat_map(Public::lines) {
                    say!("  {}", printable(&part));
                }
            }
        }
        if self.is_of_rows && summary.results.len() >= MAX_ROW_RESULTS {
            *summary.results_left_out.get_or_insert(0) += 1;
        } else if self.out.json {
            summary.results.push(line);
        }
    }

    /// The file is not synced: a log gives a receipt again to whoever asks.
    fn save(&self, Entry { mut statement, .. }: Entry) -> Result<PathBuf> {
        let path = self.folder.join(file_name(&statement));
        let saved = fs::read(&path).ok().and_then(|bytes| Statement::parse(&bytes).ok());
        // A new receipt replaces one by the same key. Other logs' receipts stay.
        let signer = |receipt: &Vec<u8>| Some(SignedHead::parse(receipt).ok()?.kid()?.to_owned());
        let renewed: Vec<_> = statement.receipts().iter().filter_map(signer).collect();
        let saved = saved.filter(|saved| saved.digest() == statement.digest());
        for other in saved.iter().flat_map(Statement::receipts) {
            if signer(other).is_none_or(|kid| !renewed.contains(&kid)) {
                statement.add_receipt(other.clone());
            }
        }
        let written = file::replace_unsynced(&path, &statement.to_bytes());
        written.with_context(|| format!("cannot save its receipt as {}", path.display()))?;
        Ok(path)
    }
}

/// An id that is no UUID is the issuer's free text, and never becomes a path.
fn file_name(statement: &Statement) -> String {
    let digest = hex::encode(statement.digest());
    match Payload::parse(statement.payload()) {
        Ok(Payload::Event(event)) if event.id().as_uuid().is_some() => {
            format!("{}.{}.cose", event.id(), &digest[..16])
        }
        _ => format!("{digest}.cose"),
    }
}
