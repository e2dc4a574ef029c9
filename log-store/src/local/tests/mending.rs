//! Repairs from backups, archives, saved statements and checksums.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::segments::{filled, segment};
use super::{fill, tend, traces};
use crate::Location::Local as Folder;
use crate::local::{Local, Options};
use crate::tests::model::{Model, entry, subject};
use crate::tests::{checked, fails, files, flip, offset};
use crate::{Error, NewEntry, Repaired, Sources, backup, open_local, repair, restore_from};

/// More than a flipped bit.
fn spoil(path: &Path, text: &str) {
    let (at, mut bytes) = (offset(path, text), fs::read(path).unwrap());
    bytes[at..at + 9].fill(b'?');
    fs::write(path, bytes).unwrap();
}

fn repair_from(dir: &Path, saved: &[NewEntry]) -> Result<Repaired, Error> {
    let mut each = |visit: &mut dyn FnMut(NewEntry)| {
        saved.iter().cloned().for_each(visit);
        Ok(())
    };
    repair(dir, &mut Sources { statements: Some(&mut each), ..Sources::default() })
}

#[track_caller]
fn is_sound(dir: &Path, model: &Model) {
    assert_eq!(checked(Folder(dir)).flaw, None);
    model.compare(&*open_local(dir).unwrap()).unwrap();
}

#[test]
fn one_flipped_bit_anywhere_needs_no_other_copy() {
    let dir = TempDir::new().unwrap();
    let (store, mut model) = filled(dir.path(), 5);
    model.forget(&store, 1..3).unwrap();
    drop(store);
    fs::remove_dir_all(dir.path().join("index")).unwrap();
    let saved = files(dir.path());
    assert_eq!(repair(dir.path(), &mut Sources::default()).unwrap().segments, 0);
    assert!(files(dir.path()) == saved);
    for path in [segment(dir.path(), 0), dir.path().join("journal")] {
        let length = saved[&path].len();
        for at in (0..length).filter(|at| length < 12288 || *at < 48 || *at >= 12288).step_by(23) {
            println!("{path:?} {at}");
            flip(&path, at);
            let repaired = repair(dir.path(), &mut Sources::default()).unwrap();
            assert_eq!(Some(repaired.tip), model.tip());
            assert_eq!(checked(Folder(dir.path())).flaw, None);
            files(dir.path()).keys().for_each(|path| fs::remove_file(path).unwrap());
            saved.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        }
    }
}

#[test]
fn saved_statements_mend_entries_with_and_without_the_index() {
    for has_index in [true, false] {
        let dir = TempDir::new().unwrap();
        let (_, model) = filled(dir.path(), 5);
        if !has_index {
            fs::remove_dir_all(dir.path().join("index")).unwrap();
        }
        spoil(&segment(dir.path(), 0), "statement 2;");
        spoil(&dir.path().join("journal"), "statement 17;");
        spoil(&dir.path().join("journal"), "statement 18;");

        let mut saved = model.entries.clone();
        saved[18] = entry("statement 18, but another".into(), subject(1));
        let journal = fs::read(dir.path().join("journal")).unwrap();
        assert!(matches!(repair_from(dir.path(), &saved), Err(Error::Damaged(_))));
        assert!(fs::read(dir.path().join("journal")).unwrap() == journal);
        assert_eq!(checked(Folder(dir.path())).flaw.unwrap().entry, Some(17));

        assert_eq!(repair_from(dir.path(), &model.entries).unwrap().segments, 1);
        is_sound(dir.path(), &model);
    }
}

#[test]
fn no_copy_brings_back_a_forgotten_entry() {
    let dir = TempDir::new().unwrap();
    let [log, copy] = ["log", "copy"].map(|name| dir.path().join(name));
    let (store, mut model) = filled(&log, 5);
    backup(Folder(&log), &copy).unwrap();
    let old = model.entries.clone();
    model.forget(&store, 1..4).unwrap();
    drop(store);
    let mut sources = Sources { stores: vec![copy], ..Sources::default() };
    sources.stub = Some(|_| Some("stub 2".into()));
    spoil(&segment(&log, 0), "stub 2");
    spoil(&segment(&log, 0), "statement 6;");
    repair(&log, &mut sources).unwrap();
    is_sound(&log, &model);
    assert_eq!([1, 2, 3].map(|index| traces(&log, &old[index])), [0; 3]);

    // The file that was replaced goes as soon as it may hold something forgotten.
    assert!(log.join("journal.replaced-1").exists());
    model.forget(&*open_local(&log).unwrap(), 7..8).unwrap();
    assert_eq!(traces(&log, &old[7]), 0);
}

#[test]
fn a_store_whose_end_is_unknown_is_not_repaired_into_a_live_one() {
    let dir = TempDir::new().unwrap();
    let [log, copy] = ["log", "copy"].map(|name| dir.path().join(name));
    let (store, mut model) = filled(&log, 3);
    backup(Folder(&log), &copy).unwrap();
    fill(&store, &mut model, 1);
    drop(store);
    fs::remove_file(log.join("journal")).unwrap();
    let mut sources = Sources { stores: vec![copy], ..Sources::default() };
    fails(repair(&log, &mut sources), "gone back");
    fs::remove_file(log.join("acknowledged")).unwrap();
    fails(repair(&log, &mut sources), "--last-head");
    fails(open_local(&log), "is missing");
}

#[test]
fn an_archive_fills_the_gap_between_an_old_backup_and_the_journal() {
    let dir = TempDir::new().unwrap();
    let [log, copy, archive] = ["log", "copy", "archive"].map(|name| dir.path().join(name));
    let (_, mut model) = filled(&log, 1);
    backup(Folder(&log), &copy).unwrap();
    let store =
        Local::open(&log, Options::default().with_segments(900).with_archive(&archive)).unwrap();
    fill(&store, &mut model, 6);
    tend(&store).unwrap();
    model.forget(&store, 2..11).unwrap();
    drop(store);
    fs::remove_dir_all(log.join("segments")).unwrap();
    fs::remove_file(log.join("archive")).unwrap();

    let mut sources = Sources { stores: vec![copy], ..Sources::default() };
    fails(restore_from(&mut sources, &log, None), "entry 4");
    sources.archives.push(archive.display().to_string());
    assert_eq!(Some(restore_from(&mut sources, &log, None).unwrap()), model.tip());
    is_sound(&log, &model);

    // The restored segments take the place of the old objects.
    let store = Local::open(&log, Options::default().with_archive(&archive)).unwrap();
    model.forget(&store, 11..12).unwrap();
    tend(&store).unwrap();
    model.compare(&store).unwrap();
    assert_eq!(files(&archive).len(), files(&log.join("segments")).len());
}
