//! What every back end promises, run against each.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use tallylog_merkle::Node;

use super::model::{Model, entry, hash, subject};
use super::{cluster, fails};
use crate::local::{Local, Options};
use crate::{Error, Head, Store};

/// Opens the store of this name, which is empty the first time.
type Open<'a> = &'a dyn Fn(&str) -> Arc<dyn Store>;

const CASES: [fn(Open); 11] = [
    forgetting_takes_only_what_was_chosen,
    reads_and_appends_go_on_while_it_forgets,
    an_empty_store_has_nothing,
    any_history_reads_back_after_reopening,
    a_batch_that_does_not_fit_changes_nothing,
    pages_end_where_they_should,
    subjects_are_paged_and_told_apart,
    notes_are_ordered_and_replaced,
    odd_statements_come_back_unchanged,
    one_of_many_racing_writers_wins,
    readers_see_whole_batches,
];

#[test]
fn the_local_store_keeps_the_contract() {
    for options in [Options::default(), Options::with_tail(40).with_segments(8000)] {
        let dir = tempfile::tempdir().unwrap();
        let open = |name: &str| -> Arc<dyn Store> {
            Arc::new(Local::open(&dir.path().join(name), options.clone()).unwrap())
        };
        CASES.iter().for_each(|case| case(&open));
    }
}

#[test]
fn postgresql_keeps_the_contract() {
    let Some(cluster) = cluster() else { return };
    let open = |name: &str| {
        cluster.sql("postgres", &format!("CREATE SCHEMA IF NOT EXISTS {name}"));
        let url = format!("{}?options=-csearch_path%3D{name}", cluster.url("postgres"));
        crate::open_postgres(&url).unwrap()
    };
    CASES.iter().for_each(|case| case(&open));
}

fn an_empty_store_has_nothing(open: Open) {
    let store = open("empty");
    Model::default().compare(&*store).unwrap();
    assert!(matches!(store.nodes(&[Node { level: 0, index: 0 }]), Err(Error::OutOfRange)));
}

fn any_history_reads_back_after_reopening(open: Open) {
    let config = Config {
        cases: 3,
        rng_seed: RngSeed::Fixed(6962),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    };
    let steps = prop::collection::vec((0..12, prop_oneof![1..4u64, 1..150u64]), 20..30);
    let ran = TestRunner::new(config).run(&steps, |steps| {
        let name = format!("history_{}", crate::backend::random());
        let (mut store, mut model) = (open(&name), Model::default());
        model.append(&*store, 1).unwrap();
        for (kind, number) in steps {
            match kind {
                0 => model.tick(&*store).unwrap(),
                1 | 2 => model.note(&*store, ["a", "ab"][kind as usize - 1], number % 4).unwrap(),
                3 => {
                    drop(store);
                    store = open(&name);
                }
                4 | 5 => {
                    let start = number * 31 % model.size();
                    model.forget(&*store, start..model.size().min(start + number)).unwrap();
                }
                _ => model.append(&*store, number).unwrap(),
            }
            assert_eq!(store.tip().unwrap(), model.tip());
        }
        model.compare(&*store).unwrap();
        drop(store);
        model.compare(&*open(&name)).unwrap();
        Ok(())
    });
    ran.unwrap();
}

fn a_batch_that_does_not_fit_changes_nothing(open: Open) {
    let (store, mut model) = (open("misfit"), Model::default());
    model.append(&*store, 5).unwrap();
    let mut stale = model.clone();
    model.append(&*store, 2).unwrap();
    model.tick(&*store).unwrap();
    let conflict = |result: Result<(), Error>| assert!(fails(result, "moved on").is_transient());

    conflict(stale.append(&*store, 3));
    let mut ahead = model.clone();
    ahead.grow(1);
    conflict(ahead.append(&*store, 1));
    let (mut entries, head) = model.clone().grow(2);
    conflict(store.append(&entries, &Head { time: model.clock - 1, ..head.clone() }));
    conflict(store.append(&entries, &Head { size: 1, ..head.clone() }));
    conflict(store.advance_clock(6, model.clock + 1));
    conflict(store.advance_clock(7, model.clock - 1));
    let wrong_root = store.append(&entries, &Head { root: hash("other"), ..head.clone() });
    fails(wrong_root, if store.is_shared() { "moved on" } else { "root" });
    fails(store.append(&[], model.heads.last().unwrap()), "without entries");
    entries[1].entry.statement = "another".into();
    fails(store.append(&entries, &head), "digest");

    model.compare(&*store).unwrap();
    store.advance_clock(7, model.clock).unwrap();
    model.append(&*store, 2).unwrap();
}

fn pages_end_where_they_should(open: Open) {
    let (store, mut model) = (open("pages"), Model::default());
    model.add((0..50).map(|number| entry(vec![number; 10], subject(0))).collect());
    store.append(&model.entries, &model.heads[0]).unwrap();
    let firsts = |start, count, bytes| -> Vec<u8> {
        store.entries(start, count, bytes).unwrap().iter().map(|entry| entry.statement[0]).collect()
    };
    assert_eq!(firsts(3, 2, 1000), [3, 4]);
    assert_eq!(firsts(3, 9, 0), [3]);
    assert_eq!(firsts(3, 9, 19), [3, 4]);
    assert_eq!(firsts(3, 9, 20), [3, 4, 5]);
    assert_eq!(firsts(48, usize::MAX, usize::MAX), [48, 49]);
    for (start, count) in [(3, 0), (50, 1), (u64::MAX, usize::MAX)] {
        assert_eq!(firsts(start, count, 1000), [0u8; 0]);
        assert!(store.digests(start, count).unwrap().is_empty());
    }
    assert_eq!(store.digests(49, 5).unwrap(), [model.entries[49].digest]);
    assert_eq!(store.head_covering(u64::MAX).unwrap(), None);
    for (level, index) in [(0, 50), (1, 25), (4, 3), (6, 0), (64, 0), (255, 0), (3, u64::MAX)] {
        assert!(matches!(store.nodes(&[Node { level, index }]), Err(Error::OutOfRange)));
    }
    let mut near = model.entries[7].digest;
    near[31] ^= 1;
    let twice = model.entries[9].digest;
    assert_eq!(store.find(&[twice, near, twice]).unwrap(), [Some(9), None, Some(9)]);
}

fn subjects_are_paged_and_told_apart(open: Open) {
    let (mut store, mut model) = (open("subjects"), Model::default());
    let mut twin = subject(0);
    twin[15] ^= 1;
    let of = |index: u64| if index % 5 == 4 { twin } else { subject(0) };
    for batch in [0..900, 900..1000, 1000..1010] {
        drop(store);
        store = open("subjects");
        let (entries, head) =
            model.add(batch.map(|at| entry(format!("{at}").into(), of(at))).collect());
        store.append(&entries, &head).unwrap();
    }
    for wanted in [subject(0), twin] {
        for start in [0, 255, 256, 257, 511, 513, 768, 897, 900, 998, 1009, 1010, u64::MAX] {
            let due: Vec<_> = (start..1010).filter(|at| of(*at) == wanted).take(6).collect();
            assert_eq!(store.by_subject(&wanted, start, 6).unwrap(), due);
        }
        assert_eq!(store.by_subject(&wanted, 0, 0).unwrap(), [0u64; 0]);
    }
}

fn notes_are_ordered_and_replaced(open: Open) {
    let store = open("notes");
    for key in [u64::MAX, 0, 1 << 63, 256, 1] {
        store.put_note("a", key, b"old").unwrap();
    }
    store.put_note("b", 7, b"").unwrap();
    drop(store);
    let store = open("notes");
    store.put_note("a", 256, b"new").unwrap();
    store.put_note("a", 2, b"new").unwrap();
    let note = |key, value: &str| (key, value.as_bytes().to_vec());
    assert_eq!(store.notes("a", 1, 3).unwrap(), [note(1, "old"), note(2, "new"), note(256, "new")]);
    assert_eq!(store.notes("a", 257, 9).unwrap(), [note(1 << 63, "old"), note(u64::MAX, "old")]);
    assert_eq!(store.last_note("a").unwrap(), Some(note(u64::MAX, "old")));
    assert_eq!(store.last_note("b").unwrap(), Some(note(7, "")));
    assert_eq!(store.last_note("'; --").unwrap(), None);
}

fn odd_statements_come_back_unchanged(open: Open) {
    let (store, mut model) = (open("odd"), Model::default());
    let statements =
        [vec![], vec![0; 5000], vec![0xff; 17], (0..=255).cycle().take(1_100_000).collect()];
    for statement in statements {
        let (entries, head) = model.add(vec![entry(statement, subject(1))]);
        store.append(&entries, &head).unwrap();
    }
    drop(store);
    model.compare(&*open("odd")).unwrap();
}

fn one_of_many_racing_writers_wins(open: Open) {
    let (store, mut model) = (open("race"), Model::default());
    let stores = [0, 1, 2].map(|_| if store.is_shared() { open("race") } else { store.clone() });
    for round in 0..15 {
        let mut winners: Vec<Model> = std::thread::scope(|scope| {
            let racers = [0, 1, 2].map(|racer| {
                let (store, mut model) = (&stores[racer], model.clone());
                scope.spawn(move || {
                    let own = (0..=racer).map(|at| format!("{round} {racer} {at}"));
                    let (entries, head) =
                        model.add(own.map(|text| entry(text.into(), subject(1))).collect());
                    match store.append(&entries, &head) {
                        Err(Error::Conflict) => None,
                        result => result.map(|()| Some(model)).unwrap(),
                    }
                })
            });
            racers.into_iter().filter_map(|racer| racer.join().unwrap()).collect()
        });
        assert_eq!(winners.len(), 1);
        model = winners.remove(0);
    }
    model.compare(&*store).unwrap();
}

fn readers_see_whole_batches(open: Open) {
    let (store, mut model) = (open("readers"), Model::default());
    let batches: Vec<_> = (0..60).map(|_| model.grow(11)).collect();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            batches.iter().for_each(|(entries, head)| store.append(entries, head).unwrap());
        });
        while !writer.is_finished() {
            let Some(tip) = store.tip().unwrap() else { continue };
            let size = tip.head.size;
            let edge = store.nodes(&tallylog_merkle::Frontier::nodes(size)).unwrap();
            assert_eq!(tallylog_merkle::Frontier::new(size, edge).unwrap().root(), tip.head.root);
            let digests = store.digests(size.saturating_sub(60), 1000).unwrap();
            assert_eq!((size.saturating_sub(60) + digests.len() as u64) % 11, 0);
            let found = store.find(&digests).unwrap();
            assert!(
                found.into_iter().zip(size.saturating_sub(60)..).all(|(at, due)| at == Some(due))
            );
            assert_eq!(store.head_covering(size).unwrap(), Some(tip.head));
        }
    });
}

fn forgetting_takes_only_what_was_chosen(open: Open) {
    let (store, mut model) = (open("forgetting"), Model::default());
    [20, 1, 9].into_iter().for_each(|count| model.append(&*store, count).unwrap());
    let mut never = |_, _: &_| panic!("nothing is due");
    fails(store.forget(&[3..5, 4..6], &mut never), "overlap");
    fails(store.forget(&[4..6, 1..2], &mut never), "overlap");
    assert!(matches!(store.forget(&[0..1, 29..31], &mut never), Err(Error::OutOfRange)));
    assert_eq!(store.forget(&[], &mut never).unwrap(), 0);

    assert_eq!(model.forget(&*store, 18..23).unwrap(), 4);
    assert_eq!(model.forget(&*store, 18..23).unwrap(), 0);
    let mut shown = Vec::new();
    let mut look = |index, entry: &crate::Entry| {
        assert_eq!(store.entries(index, 1, 0).unwrap(), std::slice::from_ref(entry));
        shown.push(index);
        None
    };
    assert_eq!(store.forget(&[2..3, 3..3, 17..24], &mut look).unwrap(), 0);
    assert_eq!(shown, [2, 17, 20, 23]);

    let (mut entries, head) = model.clone().grow(1);
    entries[0].entry.statement.clear();
    fails(store.append(&entries, &head), "digest");
    model.append(&*store, 2).unwrap();
    drop(store);
    model.compare(&*open("forgetting")).unwrap();
}

fn reads_and_appends_go_on_while_it_forgets(open: Open) {
    let (store, mut model) = (open("busy"), Model::default());
    (0..10).for_each(|_| model.append(&*store, 12).unwrap());
    let (before, mut later) = (model.entries.clone(), model.clone());
    std::thread::scope(|scope| {
        let forgetter = scope.spawn(|| {
            (0..8).for_each(|part| {
                assert_eq!(model.forget(&*store, part * 15..part * 15 + 15).unwrap(), 12)
            });
        });
        while !forgetter.is_finished() {
            for (found, old) in store.entries(0, 120, usize::MAX).unwrap().iter().zip(&before) {
                assert!(found.is_forgotten() || *found == old.entry);
            }
            if later.size() < 200 {
                later.append(&*store, 1).unwrap();
            }
        }
    });
    later.entries[..120].clone_from_slice(&model.entries);
    later.compare(&*store).unwrap();
}
