use tallylog_scrapi::{
    Breach, ErasedEntry, Erasure, Error, Expiry, Hold, Notice, PolicyChange, Release, Retention,
};

use crate::fails;
use crate::log::{ISSUER, Log, listing};

fn announce(log: &mut Log, notice: Notice) -> Result<(), Error> {
    let mut change = PolicyChange::default();
    change.notice = Some(notice);
    let statement = change.sign_next(&log.policy, &log.operator)?;
    log.policy.apply(log.size(), &statement)?;
    log.entries.push(statement);
    Ok(())
}

fn erasure(reason: &str, entries: &[u64]) -> Notice {
    let entries = entries.iter().map(|entry| ErasedEntry::new(*entry, [7; 32], None));
    Notice::Erased(Erasure::new(ISSUER, reason, entries.collect()))
}

fn expiry(size: u64, registered: u64, latest: u64) -> Expiry {
    let mut expiry = Expiry::default();
    (expiry.size, expiry.time, expiry.registered, expiry.latest) = (size, 1000, registered, latest);
    expiry
}

#[test]
fn an_erasure_names_earlier_entries_once_and_no_policy_statement() {
    let mut log = Log::new();
    log.add(3);
    announce(&mut log, erasure("asked", &[1, 3])).unwrap();
    let erased = |entry| log.policy.notices().erased(entry).map(|(at, _, one)| (at, one.entry));
    assert_eq!([1, 2, 3].map(erased), [Some((4, 1)), None, Some((4, 3))]);

    for (notice, cause) in [
        (erasure("asked", &[0]), "cannot be erased"),
        (erasure("asked", &[2, 4]), "cannot be erased"),
        (erasure("asked", &[2, 3]), "entry 3 is erased already"),
        (erasure("asked", &[2, 5]), "entry 5 is erased already, or not yet logged"),
        (erasure("asked", &[2, 2]), "ascending"),
        (erasure("asked", &[]), "1 to 1000"),
        (erasure(" ", &[2]), "reason"),
        (erasure("\u{1b}[2J", &[2]), "printable"),
        (erasure(&"x".repeat(257), &[2]), "256 bytes"),
    ] {
        fails(announce(&mut log, notice), cause);
    }
    assert!(log.policy.notices().erased(2).is_none());

    let mut mixed = listing(None, Some("new"));
    mixed.notice = Some(erasure("asked", &[2]));
    let mixed = mixed.sign_next(&log.policy, &log.operator).unwrap();
    fails(log.policy.apply(5, &mixed), "nothing else");
}

#[test]
fn a_shorter_period_frees_only_what_is_registered_after_it() {
    let mut log = Log::new();
    log.add(2);
    let breach = |log: &Log, expiry| log.policy.notices().breach(&expiry);
    assert_eq!(breach(&log, expiry(3, 1000, 0)), None);
    announce(&mut log, Notice::Retention(Retention::new(400))).unwrap();
    announce(&mut log, Notice::Retention(Retention::new(10))).unwrap();
    log.add(2);
    assert_eq!(breach(&log, expiry(2, 601, 0)), Some(Breach::Retention(400)));
    announce(&mut log, Notice::Expired(expiry(5, 600, 0))).unwrap();
    assert_eq!(breach(&log, expiry(6, 990, 0)), None);
    announce(&mut log, Notice::Expired(expiry(6, 991, 0))).unwrap();

    let broken: Vec<_> = log.policy.notices().expiries().map(|(.., one)| one.cloned()).collect();
    assert_eq!(broken, [None, Some(Breach::Retention(10))]);
    let notice = |entry| log.policy.notices().expiry_of(entry).map(|(at, _)| at);
    assert_eq!([4, 5, 6].map(notice), [Some(7), Some(8), None]);
    fails(announce(&mut log, Notice::Expired(expiry(6, 0, 0))), "past the one before");
    fails(announce(&mut log, Notice::Expired(expiry(10, 0, 0))), "its own notice");
}

#[test]
fn a_hold_stops_what_is_registered_or_dated_in_it_until_it_is_released() {
    let mut log = Log::new();
    let hold = |to| Notice::Hold(Hold::new("case", 500, to, "a dispute"));
    fails(announce(&mut log, hold(Some(500))), "end after");
    announce(&mut log, hold(None)).unwrap();
    fails(announce(&mut log, hold(None)), "already");
    let breaks = |log: &Log, expiry| log.policy.notices().breach(&expiry).is_some();
    let expiries = [expiry(1, 499, 499), expiry(1, 500, 0), expiry(1, 0, 500)];
    assert_eq!(expiries.map(|one| breaks(&log, one)), [false, true, true]);

    fails(announce(&mut log, Notice::Release(Release::new("other"))), "no hold named");
    announce(&mut log, Notice::Release(Release::new("case"))).unwrap();
    assert_eq!(expiries.map(|one| breaks(&log, one)), [false; 3]);
}
