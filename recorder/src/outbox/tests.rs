use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::TempDir;

use super::record::Record;
use super::*;

fn opened(number: u8) -> Opened {
    Opened { id: [number; 16], micros: number.into() }
}

fn open(folder: &TempDir) -> Outbox {
    Outbox::open(folder.path(), "urn:a").unwrap().0
}

/// Commits what was added, on this thread.
fn commit(outbox: &Outbox) {
    outbox.state.lock().is_stopping = true;
    let files = outbox.state.lock().files.clone();
    outbox.keep_committing();
    let mut state = outbox.state.lock();
    let current = state.tail.synced.position / SIZE;
    let path = outbox.folder().join(format!("{current:012}.events"));
    state.files = files;
    state.files.extend(File::options().write(true).open(path).map(|file| (current, file.into())));
    state.is_stopping = false;
}

fn read_all(outbox: &Outbox) -> Vec<Vec<u8>> {
    let (mut from, mut all) = (Mark::default(), Vec::new());
    loop {
        let batch = outbox.read(from, 3).unwrap();
        all.extend(batch.events.into_iter().map(|event| event.statement));
        if batch.is_last {
            return all;
        }
        from = batch.end;
    }
}

#[derive(Debug, Clone)]
enum Step {
    Attempt(usize),
    Outcome(u8),
    Commit,
    Kill,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        4 => prop_oneof![2..600_usize, Just(MAX_STATEMENT)].prop_map(Step::Attempt),
        4 => (0..16_u8).prop_map(Step::Outcome),
        2 => Just(Step::Commit),
        1 => Just(Step::Kill),
    ];
    prop::collection::vec(step, 0..50)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 16, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn whenever_the_process_dies_each_attempt_gets_one_outcome(steps in steps()) {
        let folder = TempDir::new().unwrap();
        let mut outbox = open(&folder);
        let (mut next, mut unsynced) = (0, Vec::new());
        let (mut served, mut answered) = (BTreeSet::new(), BTreeSet::new());
        for step in steps.into_iter().chain([Step::Kill, Step::Commit]) {
            match step {
                Step::Attempt(length) => {
                    let mut statement = vec![next; length];
                    statement[0] = b'A';
                    outbox.add_attempt(opened(next), &statement).unwrap();
                    unsynced.push(next);
                    next += 1;
                }
                Step::Outcome(number) => {
                    let was_open = outbox.open_attempts().contains(&opened(number));
                    outbox.add_outcome(opened(number), &[b'O', number]);
                    let state = outbox.state.lock();
                    let has_file = state.files.contains_key(&(state.tail.end().position / SIZE));
                    answered.extend((was_open && has_file && served.contains(&number)).then_some(number));
                }
                Step::Commit => {
                    commit(&outbox);
                    served.extend(unsynced.drain(..));
                }
                Step::Kill => {
                    drop(outbox);
                    unsynced.clear();
                    outbox = open(&folder);
                    for attempt in outbox.open_attempts() {
                        outbox.add_outcome(attempt, &[b'E', attempt.id[0]]);
                    }
                }
            }
        }
        let events = read_all(&outbox);
        for number in 0..next {
            let kinds = Vec::from_iter(events.iter().filter(|e| e[1] == number).map(|e| e[0]));
            match (served.contains(&number), answered.contains(&number)) {
                (false, _) => prop_assert_eq!(kinds, b""),
                (true, true) => prop_assert_eq!(kinds, b"AO"),
                (true, false) => prop_assert!(kinds == b"AO" || kinds == b"AE", "{kinds:?}"),
            }
        }
    }
}

#[test]
fn a_log_gets_nothing_that_is_not_synced() {
    let folder = TempDir::new().unwrap();
    let outbox = open(&folder);
    outbox.add_attempt(opened(1), b"attempt").unwrap();
    commit(&outbox);
    outbox.add_outcome(opened(1), b"outcome");
    assert_eq!(read_all(&outbox), [b"attempt"]);
    commit(&outbox);
    assert_eq!(read_all(&outbox), [b"attempt", b"outcome"]);
}

#[test]
fn attempts_that_commit_by_themselves_and_the_thread_take_turns() {
    let folder = TempDir::new().unwrap();
    let outbox = open(&folder);
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let request = |number: u8| {
        // Large enough to cross segments.
        let statement = vec![number; 20_000];
        outbox.add_attempt(opened(number), &statement).unwrap();
        let end = outbox.end().position;
        outbox.state.lock().was_quick = true;
        runtime.block_on(outbox.sync_attempt()).unwrap();
        assert!(outbox.synced().borrow().position >= end);
        outbox.add_outcome(opened(number), &[number]);
    };
    // No thread commits yet.
    request(0);
    std::thread::scope(|scope| {
        scope.spawn(|| outbox.keep_committing());
        let callers = [1..40, 40..120].map(|numbers| scope.spawn(|| numbers.for_each(request)));
        let results = callers.map(|caller| caller.join());
        // The last outcome is synced with nobody asking.
        while results.iter().all(Result::is_ok) && outbox.synced().borrow().sequence < 240 {
            std::thread::sleep(OUTCOME_WAIT);
        }
        outbox.stop_committing();
    });
    let mut events = Vec::from_iter(read_all(&outbox).iter().map(|event| (event[0], event.len())));
    events.sort_by_key(|(number, _)| *number);
    assert_eq!(events, Vec::from_iter((0..120).flat_map(|number| [(number, 20_000), (number, 1)])));
}

#[test]
fn any_changed_byte_costs_only_its_own_record() {
    let record =
        |sequence| Record { is_attempt: true, sequence, attempt: opened(1), statement: b"s" };
    let mut bytes = Vec::new();
    (0..3).for_each(|sequence| record(sequence).append_to(&mut bytes));
    let each = bytes.len() / 3;
    for at in each..2 * each {
        let mut damaged = bytes.clone();
        damaged[at] ^= 0x40;
        let mut records = Records::new(&damaged);
        assert_eq!(Vec::from_iter(records.by_ref().map(|(read, _)| read)), [record(0), record(2)]);
        assert!(records.met_damage);
    }
}

#[test]
fn an_outbox_that_is_not_ours_to_use_is_refused() {
    let folder = TempDir::new().unwrap();
    let refusal = |issuer| Outbox::open(folder.path(), issuer).err().unwrap().to_string();
    let first = open(&folder);
    assert!(refusal("urn:a").contains("another recorder is using it"));
    drop(first);
    assert!(refusal("urn:b").contains("belongs to the issuer"));
    let state = folder.path().join(saved::NAME);
    std::fs::write(&state, r#"{"version": 2}"#).unwrap();
    assert!(refusal("urn:a").contains("a later release"));
    std::fs::remove_file(state).unwrap();
    assert!(refusal("urn:a").contains("has events, but no outbox.json"));
}
