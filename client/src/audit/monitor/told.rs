//! Which findings each channel has been told of. A change adds a line, whatever came before it.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tallylog_evidence::audit::{Finding, FindingKind};

use crate::file;

const FILE: &str = "told.jsonl";
/// The file is written anew once it has this many more lines than twice its findings.
const SPARE_LINES: usize = 1000;

/// What tells a finding from the others, and from its earlier forms.
pub type Key = (Vec<u64>, FindingKind);
pub type Findings = BTreeMap<Key, Finding>;

pub struct Told {
    path: PathBuf,
    channels: BTreeMap<String, Findings>,
    /// The whole lines of the file, and their bytes. `None` if it is yet to be written.
    saved: Option<(usize, u64)>,
}

#[derive(Serialize, Deserialize)]
struct Line {
    channel: String,
    stands: bool,
    finding: Finding,
}

impl Told {
    /// `None` if the file is damaged. If it is lost, the findings are only told again.
    pub fn open(folder: &Path) -> io::Result<Option<Self>> {
        let mut told = Self::unsaved(folder, BTreeMap::new());
        let bytes = match std::fs::read(&told.path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(Some(told)),
            read => read?,
        };
        let (mut lines, mut length) = (0, 0);
        for text in bytes.split_inclusive(|byte| *byte == b'\n').filter(|l| l.ends_with(b"\n")) {
            let Ok(line) = serde_json::from_slice(text) else { return Ok(None) };
            told.apply(line);
            (lines, length) = (lines + 1, length + text.len() as u64);
        }
        Ok(Some(Self { saved: Some((lines, length)), ..told }))
    }

    pub fn unsaved(folder: &Path, channels: BTreeMap<String, Vec<Finding>>) -> Self {
        let channels = channels.into_iter().map(|(name, findings)| (name, keyed(&findings)));
        Self { path: folder.join(FILE), channels: channels.collect(), saved: None }
    }

    pub fn of(&self, channel: &str) -> &Findings {
        static NONE: Findings = Findings::new();
        self.channels.get(channel).unwrap_or(&NONE)
    }

    /// Saves that `channel` now knows of exactly these.
    pub fn set(&mut self, channel: &str, now: &Findings) -> io::Result<()> {
        let before = self.of(channel);
        let gone = lines(channel, false, before, now);
        let changes: Vec<_> = gone.chain(lines(channel, true, now, before)).collect();
        if changes.is_empty() {
            return Ok(());
        }
        let standing: usize = self.channels.values().map(Findings::len).sum();
        self.saved.take_if(|(lines, _)| *lines > 2 * standing + SPARE_LINES);
        let (lines, length) = self.save()?;
        let bytes = to_bytes(&changes)?;
        file::write_tail(&file::open_journal(&self.path)?, length, &bytes)?;
        self.saved = Some((lines + changes.len(), length + bytes.len() as u64));
        changes.into_iter().for_each(|line| self.apply(line));
        Ok(())
    }

    /// Writes the whole file if it is not there yet, and returns its lines and bytes.
    pub fn save(&mut self) -> io::Result<(usize, u64)> {
        if let Some(saved) = self.saved {
            return Ok(saved);
        }
        let none = Findings::new();
        let all = self.channels.iter().flat_map(|(name, told)| lines(name, true, told, &none));
        let all: Vec<_> = all.collect();
        let bytes = to_bytes(&all)?;
        file::replace(&self.path, &bytes, false)?;
        Ok(*self.saved.insert((all.len(), bytes.len() as u64)))
    }

    fn apply(&mut self, Line { channel, stands, finding }: Line) {
        let told = self.channels.entry(channel).or_default();
        if stands {
            told.insert(key(&finding), finding)
        } else {
            told.remove(&key(&finding))
        };
    }
}

pub fn keyed<'a>(findings: impl IntoIterator<Item = &'a Finding>) -> Findings {
    findings.into_iter().map(|finding| (key(finding), finding.clone())).collect()
}

fn key(finding: &Finding) -> Key {
    (finding.entries.clone(), finding.kind)
}

fn lines(
    channel: &str,
    stands: bool,
    among: &Findings,
    but: &Findings,
) -> impl Iterator<Item = Line> {
    let others = among.iter().filter(move |(key, _)| !but.contains_key(key));
    others.map(move |(_, one)| Line { channel: channel.to_owned(), stands, finding: one.clone() })
}

fn to_bytes(lines: &[Line]) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for line in lines {
        serde_json::to_writer(&mut bytes, line)?;
        bytes.push(b'\n');
    }
    Ok(bytes)
}
