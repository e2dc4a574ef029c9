//! Finding statements in whatever files they were saved in.
//!
//! No file is trusted or even understood: a statement counts only if it fits the signed tree.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use tallylog_scrapi::{Statement, cbor, sha256, text};
use tallylog_store::{Entry, Error, NewEntry};

/// A longer statement may be missed.
const LONGEST: usize = 16 << 20;
/// The CBOR for an array of four, with which a COSE_Sign1 starts after its tag.
const SIGN1: u8 = 0x84;

type Visit<'a> = &'a mut dyn FnMut(NewEntry);

/// Visits each statement in a file, in a ZIP archive's files, or in all the files under a folder.
pub fn each_statement(path: &Path, visit: Visit) -> Result<(), Error> {
    let failed = |cause| Error::Io { action: "read", path: path.to_owned(), cause };
    if path.is_dir() {
        for file in fs::read_dir(path).map_err(failed)? {
            let file = file.map_err(failed)?;
            // A link to a folder could lead in a circle.
            if file.path().is_file() || file.file_type().map_err(failed)?.is_dir() {
                each_statement(&file.path(), visit)?;
            }
        }
        return Ok(());
    }
    let mut file = File::open(path).map_err(failed)?;
    if let Ok(mut archive) = zip::ZipArchive::new(&mut file) {
        for place in 0..archive.len() {
            // A damaged member may still start with what is sought.
            archive.by_index(place).map(|member| search(member, visit)).ok();
        }
        return Ok(());
    }
    file.rewind().and_then(|()| search(file, visit)).map_err(failed)
}

fn search(mut source: impl Read, visit: Visit) -> io::Result<()> {
    let mut bytes = Vec::new();
    for round in 0.. {
        let wanted = 2 * LONGEST - bytes.len();
        let read = source.by_ref().take(wanted as u64).read_to_end(&mut bytes);
        let is_last = bytes.len() < 2 * LONGEST;
        if round == 0 && is_last {
            search_base64(&bytes, visit);
        }
        let searched = search_binary(&bytes, if is_last { bytes.len() } else { LONGEST }, visit);
        if is_last {
            return read.map(drop);
        }
        bytes.drain(..searched);
    }
    Ok(())
}

/// Visits the statements that start before `end`, and gives where the search is to go on.
fn search_binary(bytes: &[u8], end: usize, visit: Visit) -> usize {
    let mut at = 0;
    while at < end {
        // Its first item is a byte string, the protected header.
        let is_likely = matches!(bytes[at..], [SIGN1, 0x40..=0x5a, ..]);
        let item =
            is_likely.then(|| cbor::split_off(&mut &bytes[at..], "a statement").ok()).flatten();
        match item.and_then(|item| Some((Statement::parse(item).ok()?, item.len()))) {
            Some((statement, length)) => {
                offer(&statement, visit);
                at += length;
            }
            None => at += 1,
        }
    }
    at
}

/// Records, and the JSON that the commands print, have statements as strings.
fn search_base64(bytes: &[u8], visit: Visit) {
    let Ok(text) = text::decode(bytes) else { return };
    for decoded in text.split('"').filter_map(|part| BASE64_STANDARD.decode(part).ok()) {
        search_binary(&decoded, decoded.len(), visit);
    }
}

/// The log kept an unprotected certificate chain only if it admitted the statement by that.
fn offer(statement: &Statement, visit: Visit) {
    let chain = cbor::byte_strings(statement.unprotected_chain());
    let subject = sha256(statement.subject().unwrap_or_default().as_bytes());
    for annex in [(!chain.is_empty()).then_some(chain), Some(Vec::new())].into_iter().flatten() {
        let entry = Entry { statement: statement.logged().to_vec().into(), annex: annex.into() };
        visit(NewEntry { entry, digest: *statement.digest(), subject });
    }
}
