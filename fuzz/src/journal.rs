//! A store with a damaged journal. It is refused, or gives back exactly what was written.
//!
//! An input is a byte of flags and then edits of four bytes: a kind, a place and a value.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use tallylog_scrapi::sha256;
use tallylog_store::{Entry, Head, NewEntry, open_local};
use tempfile::TempDir;

use super::log::TIME;
use super::{files, shown};

/// Mend the checksums after the edits, so that they reach the parser of records.
const RESEAL: u8 = 1;
/// Where the salt and the first record lie.
const SALT: usize = 20;
const START: usize = 3 * 4096;
const SIZE: usize = 7;
const BATCHES: [usize; 3] = [1, 4, SIZE];

/// Each file of a sound store outside its index.
static WRITTEN: LazyLock<Vec<(String, Vec<u8>)>> = LazyLock::new(|| {
    let folder = TempDir::new().expect("a temporary folder");
    write_store(folder.path());
    let top = files(folder.path()).into_iter().filter(|path| path.parent() == Some(folder.path()));
    let read = |path: std::path::PathBuf| {
        Some((path.file_name()?.to_str()?.to_owned(), fs::read(&path).ok()?))
    };
    top.filter_map(read).collect()
});

pub fn check(input: &[u8]) -> bool {
    let Some((flags, edits)) = input.split_first() else { return false };
    let (folder, is_resealed) = (TempDir::new().expect("a temporary folder"), flags & RESEAL != 0);
    for (name, bytes) in WRITTEN.iter() {
        let mut bytes = bytes.clone();
        if name == "journal" {
            edits.as_chunks().0.iter().for_each(|change| edit(&mut bytes, *change));
            if is_resealed {
                reseal(&mut bytes);
            }
        }
        fs::write(folder.path().join(name), bytes).expect("a writable folder");
    }
    let Some(store) = shown(open_local(folder.path())) else { return false };
    let tip = shown(store.tip()).map(|tip| tip.map(|tip| tip.head));
    let entries = shown(store.entries(0, 100, usize::MAX));
    let note = shown(store.last_note("topic"));
    shown(store.head_at(TIME));
    shown(store.by_subject(&[0; 32], 0, 100));
    if let (Some(Some(head)), Some(entries)) = (&tip, &entries) {
        // Even under good checksums, the entries must be those that the root stands for.
        let leaves =
            entries.iter().map(|entry| tallylog_merkle::leaf_hash(&sha256(&entry.statement)));
        assert_eq!(tallylog_merkle::root(&Vec::from_iter(leaves)), head.root);
    }
    if !is_resealed {
        assert!(tip.is_none_or(|found| found == Some(head(SIZE))), "a batch is lost");
        assert!(note.is_none_or(|found| found == Some((1, b"note".to_vec()))), "a note is lost");
        let written = Vec::from_iter((0..SIZE).map(|index| entry(index).entry));
        assert!(entries.is_none_or(|found| found == written));
    }
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let edits = (0..5).flat_map(|kind| [0, RESEAL].map(|flags| vec![flags, kind, 0x30, 0x15, 1]));
    [vec![0], vec![RESEAL]].into_iter().chain(edits).collect()
}

fn write_store(folder: &Path) {
    let store = open_local(folder).expect("a new store");
    let mut start = 0;
    for end in BATCHES {
        store.put_note("topic", 1, b"note").expect("a sound store");
        store.append(&Vec::from_iter((start..end).map(entry)), &head(end)).expect("a sound store");
        start = end;
    }
}

fn entry(index: usize) -> NewEntry {
    let statement = vec![index as u8; 20 * index + 1];
    let digest = sha256(&statement);
    let entry = Entry { statement: statement.into(), annex: vec![1; index % 2].into() };
    NewEntry { entry, digest, subject: [0; 32] }
}

fn head(size: usize) -> Head {
    let leaves = (0..size).map(|index| tallylog_merkle::leaf_hash(&entry(index).digest));
    let root = tallylog_merkle::root(&Vec::from_iter(leaves));
    Head { size: size as u64, time: TIME, root, signed: b"signed".to_vec().into() }
}

fn edit(journal: &mut Vec<u8>, [kind, high, low, value]: [u8; 4]) {
    // The pages before the records hold only a few bytes each, so few places lead there.
    let place = match usize::from(u16::from_be_bytes([high, low])) {
        place @ ..0x300 => place / 0x100 * 4096 + place % 32,
        place => START + place % 0x400,
    };
    let (place, length) = (place.min(journal.len()), usize::from(value));
    let span = place..journal.len().min(place + length);
    match kind % 5 {
        0 => journal[place..].iter_mut().take(1).for_each(|byte| *byte ^= value),
        1 => journal[span].fill(0),
        2 => journal.truncate(place),
        3 => drop(journal.drain(span)),
        _ => drop(journal.splice(place..place, journal[span].to_vec())),
    }
}

/// Follows the layout in `log-store/src/local/record.rs` for as long as the lengths allow.
fn reseal(journal: &mut [u8]) -> Option<()> {
    let salt = u64::from_le_bytes(*journal.get(SALT..)?.first_chunk()?);
    let checksum = |position: usize, bytes: &[u8]| {
        let mixed = (salt ^ position as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mut hasher = crc32fast::Hasher::new_with_initial((mixed >> 32) as u32);
        hasher.update(bytes);
        hasher.finalize().to_le_bytes()
    };
    let length = |bytes: &[u8], at: usize| {
        Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?) as usize)
    };
    let mut record = START;
    loop {
        let end = record + 16 + length(journal, record + 4).filter(|length| *length > 0)?;
        let (whole, mut item) = (journal.get_mut(..end)?, record + 17);
        while let Some(sum) =
            length(whole, item).map(|size| item + 4 + size).filter(|sum| sum + 4 <= end)
        {
            let mended = checksum(item, &whole[item..sum]);
            whole[sum..sum + 4].copy_from_slice(&mended);
            item = sum + 4;
        }
        for (from, to, at) in
            [(record + 16, end, record + 8), (record + 4, record + 12, record + 12)]
        {
            let mended = checksum(record, &whole[from..to]);
            whole[at..at + 4].copy_from_slice(&mended);
        }
        record = end;
    }
}
