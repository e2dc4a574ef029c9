//! Every call fails in turn while a store splits, archives, forgets or is mended. Each entry must
//! then be whole or forgotten, and the same work again must leave no trace of the forgotten ones.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;

use super::faulty_disk::{Fault, FaultyDisk};
use super::{fill, tend, traces};
use crate::local::{Local, Options};
use crate::maintain::{repair_with, restore_with};
use crate::tests::model::Model;
use crate::tests::{checked, files, flip, offset};
use crate::{Error, Location, Sources, Store, backup};

const SEGMENT: u64 = 900;

struct Scene {
    _dir: TempDir,
    root: PathBuf,
    store: PathBuf,
    model: Model,
}

impl Scene {
    /// A closed store of 20 entries, written with segments of this length.
    fn new(segment_bytes: u64) -> Self {
        let (dir, mut model) = (TempDir::new().unwrap(), Model::default());
        let root = dir.path().canonicalize().unwrap();
        let store = root.join("store");
        let options = Options::default().with_segments(segment_bytes);
        fill(&Local::open(&store, options).unwrap(), &mut model, 5);
        Self { _dir: dir, root, store, model }
    }

    /// Runs `work` from the same files once for each call, which fails in one of three ways. The
    /// power then goes or stays, and `after` is told whether the work was acknowledged.
    fn interrupt(
        &self,
        options: &Options,
        work: impl Fn(Options) -> Result<(), Error>,
        after: impl Fn(Options, bool),
    ) -> usize {
        let saved = files(&self.root);
        let met = (0..).take_while(|call| {
            let faults = [Fault::Crash(*call), [Fault::Stored, Fault::NotStored][call % 2](*call)];
            faults.into_iter().enumerate().fold(false, |met, (turn, fault)| {
                println!("{fault:?}");
                fs::remove_dir_all(&self.root).unwrap();
                for (path, bytes) in &saved {
                    fs::create_dir_all(path.parent().unwrap()).unwrap();
                    fs::write(path, bytes).unwrap();
                }
                let disk = Arc::new(FaultyDisk::default());
                disk.adopt(&self.store);
                disk.set(Some(fault));
                let is_done = work(Options { disk: disk.clone(), ..options.clone() }).is_ok();
                let has_failed = disk.has_failed();
                if turn == 0 || call % 4 < 2 {
                    // Multiples of three would cost a new index each.
                    disk.cut_power(&self.store, call * 3 + 1 + turn);
                }
                disk.set(None);
                after(Options { disk, ..options.clone() }, is_done);
                met || has_failed
            })
        });
        met.count()
    }

    fn with_store(
        &self,
        options: Options,
        work: impl FnOnce(&Local) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let store = Local::open(&self.store, options)?;
        let done = work(&store);
        store.kill();
        done
    }

    fn interrupt_forgetting(&self, options: &Options, range: Range<u64>) -> usize {
        let forget = |store: &Local| self.model.clone().forget(store, range.clone()).map(drop);
        let after = |options: Options, is_done: bool| {
            let (store, mut model) =
                (Local::open(&self.store, options).unwrap(), self.model.clone());
            let chosen = range.clone().filter(|index| index % 5 != 0);
            for index in chosen.clone() {
                if store.entries(index, 1, 0).unwrap()[0].is_forgotten() {
                    model.drop_entry(index);
                } else {
                    assert!(!is_done, "entry {index} came back");
                    let subject = self.model.entries[index as usize].subject;
                    assert_eq!(store.by_subject(&subject, 0, 9).unwrap(), [index]);
                }
            }
            model.compare(&store).unwrap();
            if !is_done {
                model.forget(&store, range.clone()).unwrap();
            }
            for index in chosen {
                assert_eq!(traces(&self.root, &self.model.entries[index as usize]), 0, "{index}");
            }
            model.append(&store, 1).unwrap();
            model.compare(&store).unwrap();
            store.kill();
        };
        self.interrupt(options, |options| self.with_store(options, forget), after)
    }

    fn interrupt_tending(&self, options: &Options, check: impl Fn()) -> usize {
        let after = |options: Options, _| {
            let store = Local::open(&self.store, options).unwrap();
            self.model.compare(&store).unwrap();
            tend(&store).unwrap();
            self.model.compare(&store).unwrap();
            check();
            store.kill();
        };
        self.interrupt(options, |options| self.with_store(options, |store| tend(store)), after)
    }

    fn segments(&self) -> Vec<PathBuf> {
        files(&self.store.join("segments")).into_keys().collect()
    }
}

fn small() -> Options {
    Options::default().with_segments(SEGMENT)
}

fn archiving(root: &Path) -> Options {
    small().with_archive(&root.join("archive"))
}

#[test]
fn the_released_journal_is_cut_into_segments() {
    let scene = Scene::new(u64::MAX);
    assert_eq!(fs::read(scene.store.join("journal")).unwrap()[16], 1);
    let is_cut = || {
        let lengths =
            Vec::from_iter(scene.segments().into_iter().map(|file| fs::read(file).unwrap().len()));
        assert!(lengths.len() == 3 && lengths.iter().all(|length| *length < 12288 + 1500));
    };
    assert!(scene.interrupt_tending(&small(), is_cut) > 25);
}

#[test]
fn entries_of_a_segment_and_of_the_journal_are_forgotten() {
    assert!(Scene::new(SEGMENT).interrupt_forgetting(&small(), 14..18) > 30);
}

#[test]
fn segments_move_to_the_archive() {
    let scene = Scene::new(SEGMENT);
    let has_moved = || {
        assert_eq!(files(&scene.root.join("archive")).len(), 2);
        assert!(traces(&scene.store.join("segments"), &scene.model.entries[9]) == 0);
    };
    assert!(scene.interrupt_tending(&archiving(&scene.root), has_moved) > 15);
}

#[test]
fn entries_in_the_archive_are_forgotten() {
    let scene = Scene::new(SEGMENT);
    tend(&Local::open(&scene.store, archiving(&scene.root)).unwrap()).unwrap();
    assert!(scene.interrupt_forgetting(&archiving(&scene.root), 0..7) > 20);
}

#[test]
fn a_store_is_restored_and_repaired() {
    let scene = Scene::new(SEGMENT);
    backup(Location::Local(&scene.store), &scene.root.join("backup")).unwrap();
    let journal = scene.store.join("journal");
    flip(&journal, offset(&journal, "statement 17;"));
    fs::remove_file(&scene.segments()[1]).unwrap();
    let sources = || Sources { stores: vec![scene.root.join("backup")], ..Sources::default() };
    let restore = |options| restore_with(&mut sources(), &scene.store, None, options).map(drop);
    let after = |options: Options, is_done: bool| {
        if !is_done {
            repair_with(&scene.store, &mut sources(), options.clone()).unwrap();
        }
        assert_eq!(checked(Location::Local(&scene.store)).flaw, None);
        scene.with_store(options, |store| scene.model.compare(store)).unwrap();
    };
    assert!(scene.interrupt(&small(), restore, after) > 25);
}
