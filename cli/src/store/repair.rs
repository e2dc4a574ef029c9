//! `tallylog repair`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use tallylog_scrapi::Trust;
use tallylog_server::DataDir;
use tallylog_store::{Location, NewEntry};

use super::copy::{failed, forget_again, no_sources};
use super::{check, saved};
use crate::exit::Exit;
use crate::files;
use crate::output::Output;

pub fn run(data: &DataDir, from: &[String], out: Output) -> Result<Exit> {
    let (trust, store) = (files::parse(&data.trust_file(), Trust::parse)?, data.store());
    let (mut sources, mut others) = (no_sources(), Vec::<PathBuf>::new());
    for source in from {
        let path = Path::new(source);
        let copy = [DataDir::new(path).store(), path.to_owned()];
        if source.contains("://") || is_archive(path) {
            sources.archives.push(source.clone());
        } else if let Some(copy) = copy.into_iter().find(|copy| copy.join("journal").is_file()) {
            sources.stores.push(copy);
        } else {
            ensure!(path.exists(), "there is no {}", path.display());
            others.push(path.to_owned());
        }
    }
    let mut each = |visit: &mut dyn FnMut(NewEntry)| {
        others.iter().try_for_each(|path| saved::each_statement(path, visit))
    };
    sources.statements = Some(&mut each);
    let segments = match tallylog_store::repair(&store, &mut sources) {
        Ok(repaired) => repaired.segments,
        Err(error) => {
            // The segments before the damage were mended, perhaps from a copy that knew no notice.
            if matches!(error, tallylog_store::Error::Damaged(_)) {
                forget_again(data).ok();
            }
            return failed(error, out);
        }
    };
    let forgotten = forget_again(data)?;
    let mut verdict = check::verdict(Location::Local(&store), &trust)?;
    verdict.set_fact("segments_written", segments);
    match segments {
        0 => note!("No record needed mending."),
        _ => note!("Wrote {segments} segment(s) again."),
    }
    if forgotten > 0 {
        note!("Dropped {forgotten} statement(s) again, which notices on the log name.");
    }
    Ok(out.verdict(&verdict))
}

/// An archive has a folder for each store, named by 16 hex digits, with segments in it.
fn is_archive(path: &Path) -> bool {
    let list = |path: &Path| fs::read_dir(path).into_iter().flatten().flatten();
    list(path).any(|folder| {
        folder.file_name().len() == 16
            && list(&folder.path()).any(|file| file.path().extension() == Some("segment".as_ref()))
    })
}
