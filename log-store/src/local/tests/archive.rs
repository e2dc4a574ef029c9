//! A store whose archive is a folder.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use super::{fill, tend, traces};
use crate::Location::Local as Folder;
use crate::local::{Local, Options};
use crate::tests::model::Model;
use crate::tests::{checked, fails, files, flip, offset, wait_until};
use crate::{Sources, Store, backup, open_local, repair};

struct Archived {
    dir: TempDir,
    log: PathBuf,
    archive: PathBuf,
    model: Model,
}

impl Archived {
    /// Entries 0 to 23 are in the archive.
    fn new() -> (Self, Local) {
        let dir = TempDir::new().unwrap();
        let (log, archive) = (dir.path().join("log"), dir.path().join("archive"));
        let mut this = Self { dir, log, archive, model: Model::default() };
        let store = this.open();
        fill(&store, &mut this.model, 7);
        assert_eq!(store.condition().archive.unwrap().waiting, 3);
        tend(&store).unwrap();
        (this, store)
    }

    fn open(&self) -> Local {
        let options = Options::default().with_segments(900).with_archive(&self.archive);
        Local::open(&self.log, options).unwrap()
    }

    fn object(&self, place: usize) -> PathBuf {
        files(&self.archive).into_keys().nth(place).unwrap()
    }
}

#[test]
fn old_entries_are_read_checked_and_backed_up_from_the_archive() {
    let (scene, store) = Archived::new();
    assert_eq!(store.condition().archive, Some(Default::default()));
    let in_segments =
        |index: usize| traces(&scene.log.join("segments"), &scene.model.entries[index]);
    assert_eq!([0, 1, 23].map(in_segments), [3, 0, 0]);
    drop(store);
    fs::remove_dir_all(scene.log.join("index")).unwrap();
    scene.model.compare(&*open_local(&scene.log).unwrap()).unwrap();

    let copy = scene.dir.path().join("copy");
    backup(Folder(&scene.log), &copy).unwrap();
    assert_eq!(checked(Folder(&scene.log)).flaw, None);
    flip(&scene.object(1), offset(&scene.object(1), "statement 13;"));
    assert_eq!(checked(Folder(&scene.log)).flaw.unwrap().entry, Some(13));
    fs::remove_file(scene.object(0)).unwrap();
    let store = scene.open();
    tend(&store).unwrap();
    assert!(store.condition().damage[0].contains("is missing from"));
    scene.model.compare(&*open_local(&copy).unwrap()).unwrap();
}

#[test]
fn the_log_starts_and_grows_while_the_archive_is_away() {
    let (mut scene, _) = Archived::new();
    let away = scene.dir.path().join("away");
    fs::rename(&scene.archive, &away).unwrap();
    // As the place of a disk that is not mounted.
    fs::create_dir(&scene.archive).unwrap();
    let store = scene.open();
    fill(&store, &mut scene.model, 4);
    assert!(fails(tend(&store), "is missing").is_transient());
    assert!(fails(store.entries(1, 1, 0), "archive").is_transient());
    assert!(fails(scene.model.clone().forget(&store, 1..2), "archive").is_transient());
    let condition = store.condition();
    let archive = condition.archive.unwrap();
    assert!(archive.trouble.is_some() && archive.waiting == 2 && condition.damage.is_empty());

    assert_eq!(store.entries(0, 1, 0).unwrap()[0], scene.model.entries[0].entry);
    assert_eq!(store.head_at(100).unwrap().as_ref(), scene.model.heads.first());
    scene.model.forget(&store, 26..27).unwrap();

    fs::rename(&away, &scene.archive).unwrap();
    tend(&store).unwrap();
    wait_until(|| scene.model.compare(&store).is_ok());
    assert_eq!(store.condition().archive, Some(Default::default()));
}

#[test]
fn erasure_reaches_objects_that_a_crash_left_behind() {
    let (mut scene, store) = Archived::new();
    let (object, old) = (scene.object(1), scene.model.entries[9].clone());
    fs::copy(&object, format!("{}#1", object.display())).unwrap();
    scene.model.compare(&store).unwrap();
    scene.model.forget(&store, 9..10).unwrap();
    assert_eq!(traces(scene.dir.path(), &old), 0);
    scene.model.compare(&store).unwrap();
}

#[test]
fn a_stale_copy_of_the_store_deletes_nothing_that_the_live_one_needs() {
    let (mut scene, _) = Archived::new();
    let stale = scene.dir.path().join("stale");
    for (path, bytes) in files(&scene.log) {
        let path = stale.join(path.strip_prefix(&scene.log).unwrap());
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    let store = scene.open();
    fill(&store, &mut scene.model, 4);
    scene.model.forget(&store, 9..10).unwrap();
    tend(&store).unwrap();
    let before = files(&scene.archive);
    tend(&*open_local(&stale).unwrap()).unwrap();
    assert!(files(&scene.archive) == before);
}

#[test]
fn another_archive_is_taken_only_if_it_has_everything() {
    let (mut scene, _) = Archived::new();
    let other = scene.dir.path().join("other");
    fails(Local::open(&scene.log, Options::default().with_archive(&other)), "lacks");
    fs::remove_dir_all(&other).unwrap();
    fs::rename(&scene.archive, &other).unwrap();
    scene.archive = other;
    scene.model.compare(&scene.open()).unwrap();
}

#[test]
fn lost_objects_are_repaired_from_an_old_backup_without_what_was_forgotten() {
    let (mut scene, store) = Archived::new();
    let (copy, old) = (scene.dir.path().join("copy"), scene.model.entries[9].clone());
    backup(Folder(&scene.log), &copy).unwrap();
    scene.model.forget(&store, 9..10).unwrap();
    drop(store);
    files(&scene.archive).keys().for_each(|object| fs::remove_file(object).unwrap());

    let mut sources = Sources { stores: vec![copy], ..Sources::default() };
    sources.stub = Some(|_| Some("stub 9".into()));
    assert_eq!(repair(&scene.log, &mut sources).unwrap().segments, 3);
    let store = scene.open();
    tend(&store).unwrap();
    scene.model.compare(&store).unwrap();
    assert_eq!(files(&scene.archive).len(), 3);
    assert_eq!([&scene.log, &scene.archive].map(|dir| traces(dir, &old)), [0, 0]);
}
