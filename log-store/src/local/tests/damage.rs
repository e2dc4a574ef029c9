//! Files that change or vanish while no store has them open.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::backend::Source;
use crate::local::journal::{CLOCKS, START};
use crate::local::{Local, Options, Walk};
use crate::tests::model::{Model, entry, subject};
use crate::tests::{checked, fails, files, flip, offset};
use crate::{Error, IndexState, Location, Store, open_local};

struct Folder {
    dir: TempDir,
    journal: PathBuf,
    model: Model,
}

impl Folder {
    /// A store that was closed after batches of these sizes, each with a note before it.
    fn with(batches: &[u64]) -> Self {
        let (dir, mut model) = (TempDir::new().unwrap(), Model::default());
        let store = Local::open(dir.path(), Options::with_tail(100)).unwrap();
        for count in batches {
            model.note(&store, "stamps", *count).unwrap();
            model.append(&store, *count).unwrap();
            store.settle();
        }
        model.tick(&store).unwrap();
        Self { journal: dir.path().join("journal"), dir, model }
    }

    fn path(&self) -> &Path {
        self.dir.path()
    }

    fn forget_all_but_the_journal(&self) {
        fs::remove_dir_all(self.path().join("index")).unwrap();
        fs::remove_file(self.path().join("acknowledged")).unwrap();
    }

    fn put_back(&self, saved: &std::collections::BTreeMap<PathBuf, Vec<u8>>) {
        fs::remove_dir_all(self.path()).unwrap();
        for (path, bytes) in saved {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
    }

    fn walk(&self) -> Result<u64, Error> {
        Walk::open(self.path())?.walk(&mut |_| Ok(()))
    }
}

#[test]
fn no_flipped_bit_in_a_record_passes_for_a_torn_tail() {
    let folder = Folder::with(&[2, 1, 3]);
    // Even the last record is known to be damaged without any help from the other files.
    folder.forget_all_but_the_journal();
    for at in START as usize..fs::read(&folder.journal).unwrap().len() {
        flip(&folder.journal, at);
        assert!(matches!(folder.walk(), Err(Error::Damaged(_))), "byte {at}");
        flip(&folder.journal, at);
    }
    assert_eq!(folder.walk().unwrap(), folder.model.clock);
}

#[test]
fn a_damaged_journal_is_refused_untouched_and_its_entry_named() {
    let folder = Folder::with(&[2, 5, 3]);
    folder.forget_all_but_the_journal();
    for (text, entry) in [("statement 4;", 4), ("statement 9;", 9), ("head of 7", 2)] {
        let at = offset(&folder.journal, text);
        flip(&folder.journal, at);
        let damaged = fs::read(&folder.journal).unwrap();
        fails(open_local(folder.path()), &format!("entry {entry}"));
        assert_eq!(checked(Location::Local(folder.path())).flaw.unwrap().entry, Some(entry));
        assert!(fs::read(&folder.journal).unwrap() == damaged);
        flip(&folder.journal, at);
    }
    folder.model.compare(&*open_local(folder.path()).unwrap()).unwrap();
}

#[test]
fn damage_before_the_tail_is_an_error_when_it_is_read() {
    let folder = Folder::with(&[2, 5, 3]);
    flip(&folder.journal, offset(&folder.journal, "statement 4;"));
    // That the store opens shows that it did not replay this part.
    let store = open_local(folder.path()).unwrap();
    fails(store.entries(3, 3, 9999), "entry 4");
    assert_eq!(store.entries(5, 9, 9999).unwrap().len(), 5);
}

#[test]
fn a_blank_sector_is_a_torn_tail_only_in_a_last_record_that_nobody_saw() {
    let folder = Folder::with(&[40, 40]);
    let saved = files(folder.path());
    let blank = |text: &str| {
        folder.put_back(&saved);
        let (mut bytes, at) = (fs::read(&folder.journal).unwrap(), offset(&folder.journal, text));
        bytes[at / 512 * 512..][..512].fill(0);
        fs::write(&folder.journal, bytes).unwrap();
    };
    for text in ["stamps 40 at 0", "statement 20;", "head of 80"] {
        blank(text);
        fs::remove_dir_all(folder.path().join("index")).unwrap();
        fails(open_local(folder.path()), "damaged");
    }
    blank("statement 20;");
    folder.forget_all_but_the_journal();
    fails(open_local(folder.path()), "damaged");

    blank("statement 60;");
    fs::remove_dir_all(folder.path().join("index")).unwrap();
    fails(open_local(folder.path()), "damaged");
    folder.forget_all_but_the_journal();
    assert_eq!(open_local(folder.path()).unwrap().tip().unwrap().unwrap().head.size, 40);
}

#[test]
fn a_statement_that_holds_records_does_not_make_a_torn_tail_look_damaged() {
    let mut folder = Folder::with(&[3, 3]);
    let (mark, records) = (folder.path().join("acknowledged"), fs::read(&folder.journal).unwrap());
    let old_mark = fs::read(&mark).unwrap();
    let shifted = (0..16)
        .map(|shift| entry([&vec![1; shift], &records[START as usize..]].concat(), subject(1)));
    let (entries, head) = folder.model.clone().add(shifted.collect());
    let store = Local::open(folder.path(), Options::default()).unwrap();
    store.append(&entries, &head).unwrap();
    store.kill();

    let mut torn = fs::read(&folder.journal).unwrap();
    torn[records.len()..records.len().next_multiple_of(512) + 512].fill(0);
    torn.extend(b"and then some rubbish");
    fs::write(&folder.journal, torn).unwrap();
    fs::write(&mark, old_mark).unwrap();
    let store = open_local(folder.path()).unwrap();
    folder.model.append(&*store, 1).unwrap();
    folder.model.compare(&*store).unwrap();
}

#[test]
fn a_journal_that_went_back_is_refused_by_the_mark_or_the_index() {
    let mut folder = Folder::with(&[3]);
    let stale = fs::read(&folder.journal).unwrap();
    folder.model.append(&*open_local(folder.path()).unwrap(), 2).unwrap();
    let (saved, whole) = (files(folder.path()), fs::read(&folder.journal).unwrap());
    let padded = [&stale[..], &[0; 4096]].concat();
    for journal in [Some(&stale[..]), Some(&whole[..whole.len() - 1]), Some(&padded), None] {
        for gone in ["index", "acknowledged"] {
            folder.put_back(&saved);
            let gone = folder.path().join(gone);
            fs::remove_dir_all(&gone).or_else(|_| fs::remove_file(&gone)).unwrap();
            match journal {
                Some(bytes) => fs::write(&folder.journal, bytes).unwrap(),
                None => fs::remove_file(&folder.journal).unwrap(),
            }
            // The first refusal must not destroy what it rests on.
            for _ in 0..2 {
                fails(open_local(folder.path()), "Restoring");
            }
            assert!(checked(Location::Local(folder.path())).flaw.is_some());
        }
    }
    folder.put_back(&saved);
    fs::copy(&Folder::with(&[3, 9]).journal, &folder.journal).unwrap();
    fails(open_local(folder.path()), "not the journal");
}

#[test]
fn one_copy_of_the_clock_is_enough() {
    let folder = Folder::with(&[1]);
    for position in CLOCKS {
        flip(&folder.journal, position as usize);
        folder.model.compare(&*open_local(folder.path()).unwrap()).unwrap();
    }
    CLOCKS.iter().for_each(|position| flip(&folder.journal, *position as usize));
    fails(open_local(folder.path()), "the clock");
}

#[test]
fn any_file_of_the_index_can_be_lost_or_damaged() {
    let folder = Folder::with(&[110, 170, 9]);
    open_local(folder.path()).unwrap();
    let saved = files(folder.path());
    let mut found_by_check = 0;
    for (path, bytes) in saved.iter().filter(|(path, _)| **path != folder.journal) {
        let used = bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0);
        for harm in 0..4 {
            println!("{path:?} {harm}");
            folder.put_back(&saved);
            match harm {
                0 => fs::remove_file(path).unwrap(),
                1 => fs::write(path, &bytes[..used / 2]).unwrap(),
                2 => flip(path, used / 3),
                _ => flip(path, used),
            }
            let report = checked(Location::Local(folder.path()));
            assert_eq!(report.flaw, None);
            let is_damaged = matches!(report.index, IndexState::Damaged(_));
            found_by_check += usize::from(is_damaged);
            // Damage that the start does not see is an error when read, and mended by the next.
            let first = folder.model.compare(&*open_local(folder.path()).unwrap());
            if first.is_err() {
                assert!(is_damaged);
                fails(first, "Restart the server");
                folder.model.compare(&*open_local(folder.path()).unwrap()).unwrap();
            }
        }
    }
    assert!(found_by_check >= 20);
}

#[test]
fn a_check_changes_nothing_and_stops_where_its_caller_objects() {
    let folder = Folder::with(&[1, 15, 1, 238, 1, 1, 30]);
    let before = files(folder.path());
    let report = checked(Location::Local(folder.path()));
    assert_eq!((report.head.as_ref(), report.heads), (folder.model.heads.last(), 7));
    assert_eq!((report.flaw, report.index), (None, IndexState::Matches(287)));
    assert!(files(folder.path()) == before);

    let flaw = crate::Flaw::at(16, "no");
    let mut object =
        |_: &[_], head: &crate::Head| if head.size == 17 { Err(flaw.clone()) } else { Ok(()) };
    let report = crate::check(Location::Local(folder.path()), &mut object).unwrap();
    assert_eq!((report.heads, report.flaw), (2, Some(flaw)));

    let _running = open_local(folder.path()).unwrap();
    let report = checked(Location::Local(folder.path()));
    assert!(report.heads == 7 && matches!(report.index, IndexState::NotChecked(_)));
}

#[test]
fn an_unknown_format_is_refused_untouched() {
    let folder = Folder::with(&[1]);
    let mut bytes = fs::read(&folder.journal).unwrap();
    bytes[16] = 3;
    fs::write(&folder.journal, bytes).unwrap();
    let before = files(folder.path());
    fails(open_local(folder.path()), "format version 3");
    fails(crate::check(Location::Local(folder.path()), &mut |_, _| Ok(())), "format version 3");
    assert!(files(folder.path()) == before);
}

#[test]
fn a_folder_has_one_store_at_a_time() {
    let folder = Folder::with(&[1]);
    let first = open_local(folder.path()).unwrap();
    fails(open_local(folder.path()), "in use");
    drop(first);
    open_local(folder.path()).unwrap();
}
