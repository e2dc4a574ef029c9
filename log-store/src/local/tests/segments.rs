//! What sealing and forgetting leave in a store's files, and in its backups.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use tempfile::TempDir;

use super::{fill, tend, traces};
use crate::Location::Local as Folder;
use crate::backend::Source;
use crate::local::{Local, Options, Walk};
use crate::tests::model::Model;
use crate::tests::{checked, fails, files, flip, offset};
use crate::{IndexState, LocalSettings, Store, backup, backup_since, migrate, open_local};

pub fn filled(dir: &Path, batches: u64) -> (Local, Model) {
    let store = Local::open(dir, Options::with_tail(10).with_segments(900)).unwrap();
    let mut model = Model::default();
    fill(&store, &mut model, batches);
    store.settle();
    (store, model)
}

pub fn segment(dir: &Path, place: usize) -> std::path::PathBuf {
    files(&dir.join("segments")).into_keys().nth(place).unwrap()
}

#[test]
fn one_erasure_rewrites_one_segment_and_leaves_no_trace() {
    let dir = TempDir::new().unwrap();
    let (store, mut model) = filled(dir.path(), 9);
    let (before, old) = (files(&dir.path().join("segments")), model.entries.clone());
    assert_eq!(traces(dir.path(), &old[9]), 4);
    model.forget(&store, 9..10).unwrap();
    let after = files(&dir.path().join("segments"));
    assert_eq!(before.iter().filter(|(path, bytes)| after[*path] != **bytes).count(), 1);

    // This one is still in the journal, and its subject in memory.
    fill(&store, &mut model, 1);
    let newest = model.entries[39].clone();
    model.forget(&store, 39..40).unwrap();
    drop(store);
    for _ in 0..2 {
        let left = [&old[9], &newest, &old[8]].map(|new| traces(dir.path(), new));
        assert_eq!(left, [0, 0, 4]);
        let report = checked(Folder(dir.path()));
        assert_eq!((report.flaw, report.index), (None, IndexState::Matches(40)));
        fs::remove_dir_all(dir.path().join("index")).unwrap();
        model.compare(&*open_local(dir.path()).unwrap()).unwrap();
    }
}

#[test]
fn expiry_gives_the_disk_back() {
    let dir = TempDir::new().unwrap();
    let store = Local::open(dir.path(), Options::default().with_segments(100_000)).unwrap();
    let mut model = Model::default();
    for batch in 0..10 {
        let text = |at: u8| format!("{batch} {at:600}").into_bytes();
        let entries = (0..100).map(|at| crate::tests::model::entry(text(at), [1; 32]));
        let (entries, head) = model.add(entries.collect());
        store.append(&entries, &head).unwrap();
    }
    assert_eq!(
        store.forget(&[0..500, 500..1000], &mut |_, _| Some("issuer".into())).unwrap(),
        1000
    );
    let bytes: usize = files(&dir.path().join("segments")).values().map(Vec::len).sum();
    assert!(bytes < 70 * 1000, "{bytes}");
}

#[test]
fn a_walk_goes_on_while_its_files_are_sealed_split_and_replaced() {
    let (dir, mut model) = (TempDir::new().unwrap(), Model::default());
    fill(&*open_local(dir.path()).unwrap(), &mut model, 9);
    let store = Local::open(dir.path(), Options::default().with_segments(900)).unwrap();
    let mut walk = Walk::open(dir.path()).unwrap();
    tend(&store).unwrap();
    let mut batches = 0;
    let mut count = |item| {
        batches += usize::from(matches!(item, crate::backend::Item::Batch(..)));
        model.forget(&store, 0..30).map(drop)
    };
    walk.walk(&mut count).unwrap();
    assert_eq!(batches, 9);
}

#[test]
fn a_lost_segment_or_an_older_journal_is_noticed() {
    let dir = TempDir::new().unwrap();
    let (store, mut model) = filled(dir.path(), 3);
    let (journal, lost) = (dir.path().join("journal"), segment(dir.path(), 0));
    let older = fs::read(&journal).unwrap();
    fill(&store, &mut model, 4);
    drop(store);
    for (place, entry) in [(1, 8), (0, 0)] {
        fs::remove_file(segment(dir.path(), place)).unwrap();
        assert_eq!(checked(Folder(dir.path())).flaw.unwrap().entry, Some(entry));
    }
    fails(open_local(dir.path()).unwrap().entries(0, 1, 0), &lost.display().to_string());

    fs::write(&journal, older).unwrap();
    fs::remove_dir_all(dir.path().join("index")).unwrap();
    fs::remove_file(dir.path().join("acknowledged")).unwrap();
    let before = files(dir.path());
    fails(open_local(dir.path()), "is older than");
    assert!(files(dir.path()) == before);
}

#[test]
fn the_slow_check_finds_damage_and_finds_it_first_after_a_restart() {
    let dir = TempDir::new().unwrap();
    let (store, mut model) = filled(dir.path(), 9);
    model.forget(&store, 17..18).unwrap();
    let check_all = |store: &dyn Store| {
        while store.check_some().unwrap() {}
        store.condition().damage
    };
    assert_eq!(check_all(&store), [""; 0]);
    for (place, text) in [(1, "statement 13;"), (2, "statement 22;")] {
        flip(&segment(dir.path(), place), offset(&segment(dir.path(), place), text));
    }
    let damage = check_all(&store);
    assert!(damage.len() == 2 && damage[0].contains("entry 13") && damage[1].contains("entry 22"));
    // The entries beside a damaged one are still read.
    assert_eq!(store.entries(23, 1, 0).unwrap()[0], model.entries[23].entry);
    drop(store);
    let store = open_local(dir.path()).unwrap();
    store.check_some().unwrap();
    assert_eq!(store.condition().damage, damage[..1]);
}

#[test]
fn a_store_that_cannot_start_is_read_as_far_as_it_is_sound() {
    for cuts_it_short in [false, true] {
        let (dir, mut model) = (TempDir::new().unwrap(), Model::default());
        let (store, journal) =
            (Local::open(dir.path(), Options::default()).unwrap(), dir.path().join("journal"));
        fill(&store, &mut model, 2);
        let sound = model.clone();
        fill(&store, &mut model, 2);
        let at = offset(&journal, "statement 9;");
        if cuts_it_short {
            drop(store);
            fs::write(&journal, &fs::read(&journal).unwrap()[..at]).unwrap();
        } else {
            store.kill();
            flip(&journal, at);
        }
        let kept =
            || ["journal", "acknowledged"].map(|name| fs::read(dir.path().join(name)).unwrap());
        let before = kept();
        let settings = LocalSettings { read_only: true, ..LocalSettings::default() };
        let store = crate::open_local_with(dir.path(), settings).unwrap();
        sound.compare(&*store).unwrap();
        fails(sound.clone().append(&*store, 1), "read-only");
        fails(sound.clone().forget(&*store, 0..4), "read-only");
        assert_eq!(store.condition().damage.len(), 1);
        drop(store);
        assert!(kept() == before);
        fails(open_local(dir.path()), "Restoring");
    }
}

#[test]
fn a_backup_shares_the_segments_that_are_sound_and_unchanged() {
    let dir = TempDir::new().unwrap();
    let [log, first, second, other] = ["log", "1", "2", "other"].map(|name| dir.path().join(name));
    let (store, mut model) = filled(&log, 9);
    backup(Folder(&log), &first).unwrap();
    let erased = model.entries[9].clone();
    model.forget(&store, 9..10).unwrap();
    fill(&store, &mut model, 3);
    flip(&segment(&first, 2), offset(&segment(&first, 2), "statement 18;"));

    assert_eq!(Some(backup_since(Folder(&log), Some(&first), &second).unwrap()), model.tip());
    let links = [0, 1, 2, 3, 4].map(|place| segment(&second, place).metadata().unwrap().nlink());
    assert_eq!(links, [2, 1, 1, 2, 1]);
    fs::remove_dir_all(&first).unwrap();
    model.compare(&*open_local(&second).unwrap()).unwrap();
    assert_eq!(traces(&second, &erased), 0);
    filled(&other, 1);
    fails(backup_since(Folder(&other), Some(&second), &first), "not a backup of this store");
}

#[test]
fn a_move_takes_forgetting_along_also_into_an_earlier_copy() {
    let dir = TempDir::new().unwrap();
    let [first, second] = ["1", "2"].map(|name| dir.path().join(name));
    let (store, mut model) = filled(&first, 3);
    let old = model.entries.clone();
    model.forget(&store, 1..3).unwrap();
    drop(store);
    migrate(Folder(&first), Folder(&second)).unwrap();
    assert_eq!(fs::read(second.join("journal")).unwrap()[16], 2);
    model.forget(&*open_local(&second).unwrap(), 0..8).unwrap();
    migrate(Folder(&second), Folder(&first)).unwrap();
    model.compare(&*open_local(&first).unwrap()).unwrap();
    assert_eq!([1, 7].map(|index| traces(dir.path(), &old[index])), [0, 0]);
}
