//! Backups, restores and moves: the same log comes out, and never two that can grow.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;

use super::model::{Model, hash};
use super::{checked, fails, files, flip, offset};
use crate::Location::Local;
use crate::backend::Source;
use crate::local::Walk;
use crate::{Head, IndexState, Store, backup, migrate, open_local, restore};

fn folders<const N: usize>() -> (TempDir, [PathBuf; N]) {
    let dir = TempDir::new().unwrap();
    let paths = std::array::from_fn(|number| dir.path().join(number.to_string()));
    (dir, paths)
}

pub fn fill(store: &dyn Store, model: &mut Model) {
    for count in [1, 20, 3] {
        model.append(store, count).unwrap();
        model.note(store, "stamps", count % 2).unwrap();
    }
    model.tick(store).unwrap();
}

fn filled(dir: &Path) -> (Arc<dyn Store>, Model) {
    let (store, mut model) = (open_local(dir).unwrap(), Model::default());
    fill(&*store, &mut model);
    (store, model)
}

/// The store reads as `model`, takes nothing more, and tells a server why.
#[track_caller]
pub fn is_held(store: &dyn Store, model: &Model, reason: &str) {
    model.compare(store).unwrap();
    assert!(!fails(model.clone().append(store, 1), reason).is_transient());
    fails(model.clone().tick(store), reason);
    assert!(
        String::from_utf8(store.last_note("halt").unwrap().unwrap().1).unwrap().contains(reason)
    );
}

#[track_caller]
pub fn is_live(store: &dyn Store, model: &mut Model) {
    model.compare(store).unwrap();
    assert_eq!(store.last_note("halt").unwrap(), None);
    model.append(store, 2).unwrap();
}

#[test]
fn a_backup_of_a_running_store_can_be_read_but_not_extended() {
    let (_dir, [log, copy, other]) = folders();
    let (store, mut model) = filled(&log);
    assert_eq!(Some(backup(Local(&log), &copy).unwrap()), model.tip());
    is_held(&*open_local(&copy).unwrap(), &model, "backup");
    assert_eq!(checked(Local(&copy)).index, IndexState::Matches(24));
    fails(backup(Local(&log), &copy), "already");
    fails(migrate(Local(&copy), Local(&other)), "not the live log");
    is_live(&*store, &mut model);
}

#[test]
fn the_clock_of_a_copy_is_not_past_a_batch_that_it_lacks() {
    let (_dir, [log]) = folders();
    let (store, mut model) = filled(&log);
    let before = model.clock;
    let mut meanwhile = |_| model.append(&*store, 1).and_then(|()| model.tick(&*store));
    assert_eq!(Walk::open(&log).unwrap().walk(&mut meanwhile).unwrap(), before);
}

#[test]
fn damage_is_not_backed_up() {
    let (_dir, [log, copy, restored]) = folders();
    let (_, model) = filled(&log);
    flip(&log.join("journal"), offset(&log.join("journal"), "statement 22;"));
    fails(backup(Local(&log), &copy), "entry 22");
    fails(restore(&copy, &restored, model.heads.first()), "not finished");
}

#[test]
fn an_old_backup_mends_damage_that_it_covers() {
    let (_dir, [log, copy]) = folders();
    let journal = log.join("journal");
    let (store, mut model) = filled(&log);
    backup(Local(&log), &copy).unwrap();
    fill(&*store, &mut model);
    fails(restore(&copy, &log, None), "in use");
    drop(store);

    for place in 0..3 {
        // The first restore makes a segment of the journal.
        let file = files(&log.join("segments")).into_keys().next().unwrap_or(journal.clone());
        let (file, at) = match place {
            0 => (&file, 3),
            1 => (&journal, 25),
            _ => (&file, offset(&file, "statement 5;")),
        };
        flip(file, at);
        let damaged = fs::read(file).unwrap();
        assert_eq!(Some(restore(&copy, &log, None).unwrap()), model.tip());
        assert!(files(&log).values().any(|file| *file == damaged));
        is_live(&*open_local(&log).unwrap(), &mut model);
    }
}

#[test]
fn a_restore_that_would_lose_entries_is_refused_untouched() {
    let (_dir, [log, copy, stranger]) = folders();
    let journal = log.join("journal");
    let (store, mut model) = filled(&log);
    backup(Local(&log), &copy).unwrap();
    let last_in_backup = model.heads.last().cloned();
    fill(&*store, &mut model);
    drop(store);

    let refused = |dir: &Path, text: &str| {
        let before = files(dir);
        fails(restore(&copy, dir, None), text);
        fails(restore(&copy, dir, last_in_backup.as_ref()), text);
        assert!(files(dir) == before);
    };
    flip(&journal, offset(&journal, "statement 30;"));
    refused(&log, "entry 30");
    fs::copy(copy.join("journal"), &journal).unwrap();
    refused(&log, "would be a fork");
    fs::remove_file(&journal).unwrap();
    refused(&log, "would be a fork");
    filled(&stranger);
    refused(&stranger, "not of the store");
}

#[test]
fn a_restore_from_nothing_needs_the_last_head() {
    let (_dir, [log, copy, restored]) = folders();
    let (_, mut model) = filled(&log);
    backup(Local(&log), &copy).unwrap();
    let last = model.heads[2].clone();

    fails(restore(&copy, &restored, None), "--last-head");
    fails(restore(&copy, &restored, Some(&model.clone().grow(1).1)), "lacks the given head");
    fails(restore(&copy, &restored, Some(&Head { root: hash("fork"), ..last.clone() })), "lacks");
    assert!(files(&restored).is_empty());

    model.clock += 60;
    restore(&copy, &restored, Some(&Head { time: model.clock, ..last })).unwrap();
    is_live(&*open_local(&restored).unwrap(), &mut model);
}

#[test]
fn a_log_moves_on_only_from_its_live_copy() {
    let (_dir, [first, second, third, copy]) = folders();
    let (store, mut model) = filled(&first);
    fails(migrate(Local(&first), Local(&second)), "in use");
    drop(store);
    fails(migrate(Local(&third), Local(&second)), "holds no log");

    migrate(Local(&first), Local(&second)).unwrap();
    is_held(&*open_local(&first).unwrap(), &model, "has moved");
    is_live(&*open_local(&second).unwrap(), &mut model);
    fails(migrate(Local(&first), Local(&third)), "not the live log");
    fails(backup(Local(&first), &copy), "not the live log");
    fails(restore(&first, &third, model.heads.first()), "has moved");

    open_local(&third).and_then(|other| Model::default().append(&*other, 2)).unwrap();
    fails(migrate(Local(&second), Local(&third)), "another history");

    migrate(Local(&second), Local(&first)).unwrap();
    is_held(&*open_local(&second).unwrap(), &model, "has moved");
    is_live(&*open_local(&first).unwrap(), &mut model);
}

#[test]
fn a_halt_stays_with_the_log() {
    let (_dir, [log, moved]) = folders();
    filled(&log).0.put_note("halt", 0, b"a witness knows more").unwrap();
    migrate(Local(&log), Local(&moved)).unwrap();
    assert_eq!(
        open_local(&moved).unwrap().last_note("halt").unwrap().unwrap().1,
        b"a witness knows more"
    );
}
