//! Every write and sync fails in turn. Whatever was acknowledged or shown must still be there.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;

use super::faulty_disk::{Fault, FaultyDisk};
use crate::backend::Backend;
use crate::local::journal::START;
use crate::local::{Local, Options, Walk};
use crate::maintain::transfer;
use crate::tests::fails;
use crate::tests::model::Model;
use crate::{Error, Store};

struct Machine {
    _dir: TempDir,
    path: PathBuf,
    disk: Arc<FaultyDisk>,
    options: Options,
    /// What the store has acknowledged or shown.
    known: Model,
    /// The same with the write that failed, which may be there or not.
    possible: Model,
}

impl Machine {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let path = dir.path().canonicalize().unwrap().join("store");
        let (known, possible) = (Model::default(), Model::default());
        Self {
            _dir: dir,
            path,
            disk: Arc::default(),
            options: Options::with_tail(6),
            known,
            possible,
        }
    }

    fn open_at(&self, path: &Path) -> Result<Local, Error> {
        Local::open(path, Options { disk: self.disk.clone(), ..self.options.clone() })
    }

    /// Runs a short life, from making the store to closing it, with one merge of runs.
    fn live(&mut self) {
        let Ok(store) = self.open_at(&self.path) else { return };
        for step in [1, 0, 5, 99, 18] {
            let result = match step {
                0 => self.possible.note(&store, "stamps", 1),
                99 => self.possible.tick(&store),
                count => self.possible.append(&store, count),
            };
            if let Err(error) = result {
                assert!(!error.is_transient());
                fails(self.known.clone().append(&store, 1), "no more writes");
                fails(self.known.clone().tick(&store), "no more writes");
                fails(self.known.clone().note(&store, "a", 1), "no more writes");
                return self.known.compare(&store).unwrap();
            }
            self.known = self.possible.clone();
            store.settle();
        }
    }

    /// Opens the store, which must be as it was known or as it possibly was.
    fn recover(&mut self) -> Local {
        self.disk.set(None);
        let store = self.open_at(&self.path).unwrap();
        let has_note = store.last_note("stamps").unwrap().is_some();
        if store.tip().unwrap() == self.possible.tip() && has_note != self.possible.notes.is_empty()
        {
            self.known = self.possible.clone();
        }
        self.known.compare(&store).unwrap();
        self.possible = self.known.clone();
        store
    }

    /// Ends the store's process, and gives it no more calls.
    fn crash(&self, store: Local) {
        self.disk.set(Some(Fault::Crash(0)));
        store.kill();
    }
}

/// Gives the number of faults that were met.
fn for_each_call(fault: fn(usize) -> Fault, after: fn(&mut Machine, usize)) -> usize {
    let met = (0..).take_while(|call| {
        println!("{:?}", fault(*call));
        let mut machine = Machine::new();
        // So that the journal is sealed once.
        machine.options.settings.segment_bytes = 600;
        machine.disk.set(Some(fault(*call)));
        machine.live();
        let met = machine.disk.has_failed();
        after(&mut machine, *call);
        met
    });
    met.count()
}

/// The start shows what the system's cache holds, and a power cut must not take that back.
fn restart_then_cut_power(machine: &mut Machine, seed: usize) {
    let store = machine.recover();
    machine.crash(store);
    machine.disk.cut_power(&machine.path, seed * 2);
    let store = machine.recover();
    machine.known.append(&store, 1).unwrap();
    store.kill();
}

fn cut_power(machine: &mut Machine, seed: usize) {
    machine.disk.cut_power(&machine.path, seed);
    let store = machine.recover();
    machine.known.append(&store, 1).unwrap();
    store.kill();
}

#[test]
fn a_call_fails_and_stores_nothing() {
    assert!(for_each_call(Fault::NotStored, restart_then_cut_power) > 50);
}

#[test]
fn a_call_stores_but_reports_failure() {
    assert!(for_each_call(Fault::Stored, cut_power) > 50);
}

#[test]
fn the_power_fails_in_the_middle_of_a_call() {
    assert!(for_each_call(Fault::Crash, |machine, call| cut_power(machine, call * 2 + 1)) > 50);
}

#[test]
fn a_write_is_torn_in_many_ways() {
    let mut machine = Machine::new();
    let (mut kept, mut dropped) = (0, 0);
    for seed in 0..24 {
        let store = machine.recover();
        machine.known.append(&store, 1).unwrap();
        store.settle();
        machine.possible = machine.known.clone();
        // The write is whole, and the power fails during its sync.
        machine.disk.set(Some(Fault::Crash(1)));
        machine.possible.append(&store, 1 + seed as u64 % 12).unwrap_err();
        store.kill();
        machine.disk.cut_power(&machine.path, seed * 2 + 1);
        let before = machine.known.size();
        machine.recover().kill();
        *if machine.known.size() > before { &mut kept } else { &mut dropped } += 1;
    }
    assert!(kept > 0 && dropped > 0);
}

#[test]
fn the_disk_fills_up() {
    let cases = [(100, 0), (START + 7, 0), (START + 16, 0), (START + 100, 0), (START + 300, 1)];
    for (room, fitting) in cases.into_iter().chain([(START + 1500, 6), (START + 4000, 24)]) {
        let mut machine = Machine::new();
        machine.disk.set(Some(Fault::Full(room)));
        machine.live();
        assert_eq!(machine.known.size(), fitting);
        restart_then_cut_power(&mut machine, 1);
    }
}

#[test]
fn appends_wait_for_an_index_that_is_far_behind() {
    let dir = TempDir::new().unwrap();
    let store = Local::open(dir.path(), Options { most_waiting: 5, ..Options::default() }).unwrap();
    let mut model = Model::default();
    model.append(&store, 5).unwrap();
    assert!(fails(model.clone().append(&store, 1), "catching up").is_transient());
    store.shared.log.catch_up().unwrap();
    model.append(&store, 1).unwrap();
}

#[test]
fn an_interrupted_move_leaves_one_live_copy_at_most_and_can_be_finished() {
    let met = (0..).take_while(|call| {
        let mut machine = Machine::new();
        let (from, to) = (machine.path.clone(), machine.path.with_file_name("target"));
        let open = |path: &Path| {
            Local::open(path, Options { disk: machine.disk.clone(), ..Options::default() }).unwrap()
        };
        let run = |source: &Local, target: &Local| {
            transfer(source, &mut Walk::open(&from).unwrap().locked(), target)
        };
        let (source, target) = (open(&from), open(&to));
        machine.known.append(&source, 3).unwrap();
        machine.known.tick(&source).unwrap();
        machine.disk.set(Some(Fault::Crash(*call)));
        let met = run(&source, &target).is_err();
        machine.disk.set(None);
        source.kill();
        target.kill();

        let (source, target) = (open(&from), open(&to));
        let is_live =
            |store: &Local| store.hold().unwrap().is_none() && store.tip().unwrap().is_some();
        if !is_live(&target) {
            run(&source, &target).unwrap();
        }
        assert!(is_live(&target) && !is_live(&source));
        machine.known.compare(&target).unwrap();
        source.kill();
        target.kill();
        met
    });
    assert!(met.count() > 15);
}
