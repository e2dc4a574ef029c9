//! Saying what became of each item, and saving its receipts.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tallylog_client::{Entry, Error};
use tallylog_evidence::Payload;
use tallylog_evidence::import::{Content, Place, Problem};
use tallylog_evidence::refusal::Kind;
use tallylog_scrapi::text::printable;
use tallylog_scrapi::{SignedHead, Statement};

use super::inputs::Input;
use super::target::Answer;
use crate::exit::Exit;
use crate::output::Output;

/// How a person finds an item in their files.
#[derive(Clone, Default, Serialize)]
pub struct Label {
    file: String,
    line: Option<usize>,
    item: Option<usize>,
    #[serde(rename = "type")]
    kind: Option<String>,
    event_id: Option<String>,
    #[serde(skip)]
    is_unknown_type: bool,
}

#[derive(Serialize)]
pub struct Results {
    registered: u64,
    already_registered: u64,
    not_registered: u64,
    /// Kept only for `--json`; otherwise each is printed at once.
    results: Vec<Line>,
    #[serde(skip)]
    state: State,
}

struct State {
    out: Output,
    folder: PathBuf,
    names_logs: bool,
    could_not_run: bool,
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
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Status {
    Registered,
    AlreadyRegistered,
    NotRegistered,
    /// The log may have taken it: no answer came, or none that verifies.
    Unconfirmed,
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
            is_unknown_type: matches!(content, Ok(Content::Event(e)) if e.kind() == Kind::Unknown),
            ..Self::whole(&input.path)
        }
    }

    fn words(&self) -> String {
        let place = match (self.line, self.item) {
            (Some(line), _) => format!(", line {line}"),
            (None, Some(item)) => format!(", item {item}"),
            (None, None) => String::new(),
        };
        let names = self.kind.iter().chain(&self.event_id).map(String::as_str).collect::<Vec<_>>();
        let names = if names.is_empty() { String::new() } else { format!(": {}", names.join(" ")) };
        let file = if self.file == "-" { "standard input" } else { &self.file };
        format!("{file}{place}{names}")
    }
}

impl Results {
    pub fn new(out: Output, folder: &Path, names_logs: bool) -> Self {
        let state = State { out, folder: folder.to_owned(), names_logs, could_not_run: false };
        Self { registered: 0, already_registered: 0, not_registered: 0, results: Vec::new(), state }
    }

    /// Fails before anything is sent whose receipt could not be kept.
    pub fn prepare(&self) -> Result<()> {
        let folder = &self.state.folder;
        let made = fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder));
        made.map(drop)
            .with_context(|| format!("cannot save receipts in {}; give --out", folder.display()))
    }

    pub fn could_not_run(&mut self) {
        self.state.could_not_run = true;
    }

    pub fn invalid(&mut self, label: &Label, problem: &str) {
        let (label, error) = (label.clone(), Some(problem.to_owned()));
        self.add(Line {
            label,
            url: None,
            status: Status::NotRegistered,
            index: None,
            receipt: None,
            error,
        });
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
        self.state.could_not_run |=
            saved.as_ref().is_err_and(|error| Exit::after(error) == Exit::CouldNotRun);
        let error = saved.as_ref().err().map(|error| format!("{error:#}"));
        let receipt = saved.ok().map(|path| path.to_string_lossy().into_owned());
        self.add(Line {
            label: label.clone(),
            url: Some(url.to_owned()),
            status,
            index,
            receipt,
            error,
        });
    }

    pub fn finish(self) -> Result<Exit> {
        let Self { registered, already_registered: already, not_registered: failed, .. } = self;
        ensure!(registered + already + failed > 0, "found nothing to register");
        self.state.out.result(&self, || {
            say!("{registered} registered, {already} already on the log, {failed} not registered.");
            if registered + already > 0 {
                say!("Receipts are in {}.", self.state.folder.display());
            }
        });
        Ok(match failed {
            _ if self.state.could_not_run => Exit::CouldNotRun,
            0 => Exit::Done,
            _ => Exit::Failed,
        })
    }

    fn add(&mut self, line: Line) {
        let (count, what) = match line.status {
            Status::Registered => (&mut self.registered, "registered as"),
            Status::AlreadyRegistered => (&mut self.already_registered, "already"),
            Status::NotRegistered => (&mut self.not_registered, "NOT registered"),
            Status::Unconfirmed => {
                (&mut self.not_registered, "NOT confirmed, and safe to send again")
            }
        };
        *count += 1;
        let entry = line.index.map(|index| format!(" entry {index}")).unwrap_or_default();
        let log =
            line.url.as_ref().filter(|_| self.state.names_logs).map(|url| format!(" at {url}"));
        let words = format!("{}: {what}{entry}{}", line.label.words(), log.unwrap_or_default());
        match &line.error {
            Some(error) => note!("{}: {}", printable(&words), printable(error)),
            None if self.state.out.json => {}
            None => say!("{}", printable(&words)),
        }
        if line.label.is_unknown_type && line.index.is_some() {
            note!(
                "warning: {}: audits count this type, but pair only ATTEMPT with DENY, GENERATE or ERROR",
                printable(&line.label.words())
            );
        }
        if self.state.out.json {
            self.results.push(line);
        }
    }

    /// The file is not synced: a log gives a receipt again to whoever asks.
    fn save(&self, Entry { mut statement, .. }: Entry) -> Result<PathBuf> {
        let path = self.state.folder.join(file_name(&statement));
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
        let draft = path.with_extension(format!("{}.draft", std::process::id()));
        let written =
            fs::write(&draft, statement.to_bytes()).and_then(|()| fs::rename(&draft, &path));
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
