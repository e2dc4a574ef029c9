//! A dishonest issuer and a dishonest pack maker try to hide one violation from back-to-back windows.

use std::io::Cursor;

use tallylog_client::audit::{Options, PackFormat, PackKeys, Report, verify_pack};
use tallylog_evidence::Outcome;
use tallylog_evidence::audit::{Completeness, Summary};
use tallylog_evidence::import::time_or_date;
use tallylog_evidence::refusal::Timestamp;
use tallylog_scrapi::{Statement, sha256};

use super::files::{Pack, starting_at};
use super::forged::{ACME, BETA, DAY, Forged, START, deny, event, with};
use super::forged_trees::Trees;
use super::unread::{ID, disguises};
use crate::support::block_on;

const SEEDS: u64 = 48;
const DAYS: u64 = 3;
const PACKS_PER_WINDOW: usize = 6;
/// The next head after a window's end and its grace.
const AUDITED_AFTER: u64 = 700;

struct Dice([u8; 32]);

impl Dice {
    fn below(&mut self, count: usize) -> usize {
        self.0 = sha256(&self.0);
        usize::from(u16::from_le_bytes([self.0[0], self.0[1]])) % count
    }

    fn pick<T: Clone>(&mut self, among: &[T]) -> T {
        among[self.below(among.len())].clone()
    }

    /// At or around the end of the first or the second day.
    fn moment(&mut self) -> u64 {
        let offset = self.pick(&[-40_000, -601, -301, -300, -1, 0, 1, 299, 301, 601, 40_000]);
        (START + self.pick(&[1, 2]) * DAY).saturating_add_signed(offset)
    }

    /// Any date that a log admits at `now`.
    fn date(&mut self, now: u64) -> u64 {
        let moment = self.moment().min(now);
        self.pick(&[now, now + 299, now - 2, now - 400, now - 400 * DAY, moment])
    }
}

/// Three days with an honest pair each, and the attempt `ID`: as it should be, or with a violation.
fn history(seed: u64, cheats: bool) -> (Forged, Dice) {
    let (log, mut dice) = (Forged::new(), Dice(sha256(&seed.to_le_bytes())));
    log.book().is_version_1 = dice.below(4) == 0;
    let is_version_1 = log.book().is_version_1;
    log.book().trees = (!is_version_1).then(Trees::default);
    let mut commits = Vec::new();
    for day in 0..DAYS {
        let noon = START + day * DAY + DAY / 2;
        commits.push((noon, log.pair(&format!("honest {day}"), noon - 1).to_vec()));
        commits.push((START + (day + 1) * DAY + AUDITED_AFTER, Vec::new()));
    }
    let (first, second) = (dice.moment(), dice.moment());
    let (first, second) = (first.min(second), first.max(second));
    let (date, other_date) = (dice.date(first), dice.date(second));
    let (attempt, refusal) = (log.attempt(ID, date), log.deny("refusal", ID, date));
    let subject = dice.pick(&[None, Some("elsewhere")]);
    let answer = event(&with(deny("second", ID, other_date), "event-type", "GENERATE"));
    let filed = subject.map_or(answer.subject(), str::to_owned);
    let answer = Statement::sign(&log.key, ACME, &filed, "application/cbor", &answer.to_cbor());
    let (answer, disguised) =
        (answer.unwrap().to_bytes(), dice.pick(&disguises(&log, other_date, subject)));
    let pair = vec![attempt.clone(), refusal.clone()];
    let (early, late) = match dice.below(8) {
        _ if !cheats => (pair, vec![]),
        0 | 1 => (vec![attempt], vec![]),
        2 => (vec![], vec![answer]),
        3 => (pair, vec![answer]),
        4 => (pair, vec![attempt, answer]),
        5 => (vec![attempt], vec![log.deny("too early", ID, date - 1)]),
        6 => (vec![disguised], pair),
        _ => (pair, vec![disguised]),
    };
    commits.extend([(first, early), (second, late)]);
    commits.sort_by_key(|(time, _)| *time);
    for (time, entries) in commits {
        log.commit(time, entries);
    }
    (log, dice)
}

fn midnight(day: u64) -> Option<Timestamp> {
    Some(time_or_date(&(START + day * DAY).to_string()).unwrap())
}

/// Each window is audited once, soon after it ends.
fn options(day: u64) -> Options {
    let mut options = Options::default();
    (options.scope.from, options.scope.to) = (midnight(day), midnight(day + 1));
    options.as_of = Some(START + (day + 1) * DAY + AUDITED_AFTER);
    options
}

fn every_audit_passes(log: &Forged) -> bool {
    let verdict = |day| block_on(log.client().audit(&options(day))).unwrap().summary.verdict;
    (0..DAYS).all(|day| verdict(day) == Completeness::Complete)
}

/// Of version 1 where it can be, which leaves a forger no tables to mend.
fn packed(log: &Forged, options: &Options) -> Pack {
    let (mut archive, mut options) = (Cursor::new(Vec::new()), options.clone());
    options.pack_format = if options.scoped { PackFormat::V2 } else { PackFormat::V1 };
    block_on(log.client().pack(&options, &mut archive)).unwrap();
    Pack::open(archive.into_inner())
}

/// The verdict when the verifier asks about that day. Every layer but the last must hold.
fn answer(log: &Forged, pack: &Pack, day: u64) -> Outcome {
    let mut keys = PackKeys::new(log.trust());
    (keys.question.from, keys.question.to) = (midnight(day), midnight(day + 1));
    keys.question.grace = Some(300);
    let checked = verify_pack(Cursor::new(pack.zipped()), &keys).unwrap();
    assert_eq!(checked.report.problem, None);
    checked.verdict.outcome()
}

/// A sound pack whose maker chose its head, its start and its earlier heads. Its own scope selects
/// nothing, so that its result fits them all.
fn chosen_pack(log: &Forged, day: u64, dice: &mut Dice) -> Pack {
    let mut options = Options::default();
    (options.scope.issuer, options.scope.grace) = (Some(BETA.into()), 0);
    options.as_of = Some(START + (day + 1) * DAY + dice.pick(&[0, 1, AUDITED_AFTER, DAY]));
    let mut pack = packed(log, &options);
    let own = tallylog_scrapi::SignedHead::parse(pack.file("head.cose")).unwrap();
    let (end, time) = (own.claims().size, own.claims().time);
    let mut heads = log.book().heads.clone();
    heads.retain(|head| head.claims().size <= end && head.claims().time <= time);
    let early = heads.iter().filter(|head| head.claims().time + 300 < START + day * DAY);
    let latest = early.map(|head| head.claims().size).max().unwrap().min(end - 1);
    let any = dice.below(end as usize) as u64;
    let start = dice.pick(&[0, latest, latest, any]);
    heads.retain(|head| head.claims().size >= start && dice.below(4) > 0);
    heads.extend([own].into_iter().filter(|_| dice.below(2) == 0));
    let far = |file: &mut serde_json::Value| file["scope"]["from"] = "2026-06-01T00:00:00Z".into();
    starting_at(log, pack, start as usize)
        .edit_json("manifest.json", far)
        .edit_json("result.json", far)
        .edit_items("heads.cbor", |all| *all = heads.iter().map(|head| head.to_bytes()).collect())
        .relisted()
}

#[test]
fn an_honest_history_passes_every_window() {
    for seed in 0..SEEDS / 2 {
        let (log, _) = history(seed, false);
        assert!(every_audit_passes(&log), "seed {seed}");
        for day in 0..DAYS {
            let pack = packed(&log, &options(day));
            assert_eq!(answer(&log, &pack, day), Outcome::Valid, "seed {seed}, day {day}");
        }
    }
}

#[test]
fn a_planted_violation_never_passes_every_window() {
    let mut passed = 0;
    for seed in 0..SEEDS {
        let (log, mut dice) = history(seed, true);
        assert!(!every_audit_passes(&log), "seed {seed}");
        let finds_a_pack = |day: &u64| {
            let passes = |pack: Pack| answer(&log, &pack, *day) == Outcome::Valid;
            (0..PACKS_PER_WINDOW).any(|_| passes(chosen_pack(&log, *day, &mut dice)))
        };
        let days = (0..DAYS).filter(finds_a_pack).count() as u64;
        assert!(days < DAYS, "seed {seed}");
        passed += days;
    }
    assert!(passed > SEEDS, "the maker's packs must pass where there is nothing to find");
}

#[test]
fn scoped_and_shortened_audits_agree_with_the_full_one() {
    let mut verdicts = std::collections::HashSet::new();
    for seed in 0..SEEDS {
        let (log, mut dice) = history(seed, seed % 4 > 0);
        let day = dice.below(DAYS as usize) as u64;
        let windows = [options(day), Options::default()];
        for mut options in windows.into_iter().filter(|_| log.book().trees.is_some()) {
            options.scope.issuer = Some(ACME.into());
            let essence = |report: Report| {
                let Summary { verdict, counts, late, pending, findings, unread, .. } =
                    report.summary;
                (verdict.name(), counts, late, pending, findings, unread)
            };
            let audit = |options: &Options| essence(block_on(log.client().audit(options)).unwrap());
            let full = audit(&options);
            options.skip_earlier = true;
            assert_eq!(audit(&options), full, "seed {seed}");
            options.scoped = true;
            assert_eq!(audit(&options), full, "seed {seed}");
            let archive = Cursor::new(packed(&log, &options).zipped());
            let pack = verify_pack(archive, &PackKeys::new(log.trust())).unwrap();
            assert_eq!(essence(pack.report), full, "seed {seed}");
            verdicts.insert(full.0);
        }
    }
    assert_eq!(verdicts, ["complete", "pending", "violated"].into());
}

#[test]
fn forgetting_a_planted_violation_never_passes_every_window() {
    for seed in 0..SEEDS {
        let (log, mut dice) = history(seed, true);
        let (size, end) = (log.book().entries.len() as u64, START + (DAYS + 1) * DAY);
        let is_planted = |index: &u64| {
            let entry = log.book().entries[*index as usize].clone();
            !entry.windows(6).any(|bytes| bytes == b"honest")
        };
        let planted = Vec::from_iter((1..size).filter(is_planted));
        match dice.below(3) {
            0 => log.expire(end, planted[planted.len() - 1] + 1, dice.pick(&[0, START, end]), &[]),
            1 => log.erase_saying(end, &planted, |entry| entry.event = None),
            _ => log.erase_saying(end, &[dice.pick(&planted)], |entry| {
                entry
                    .event
                    .iter_mut()
                    .for_each(|told| told.timestamp = "2020-01-01T00:00:00Z".into());
            }),
        }
        assert!(!every_audit_passes(&log), "seed {seed}");
    }
}
