//! Copying a folder's store. Records keep their positions, so the copy can mend the original.

use std::fs;
use std::path::Path;

use super::disk::{self, make_folder};
use super::journal::{ACKNOWLEDGED, JOURNAL, Journal, acknowledgement};
use super::offline::Walk;
use super::pieces::{Pieces, Verified};
use super::scan::each_record;
use super::segment::{Body, Segment};
use super::segments::{SEGMENTS, path_of};
use super::{Options, hold};
use crate::{Error, Tip};

/// Fills the new folder `to`, which is under the first of `holds` until it is whole. A segment that
/// the backup `since` has, as it is now, is verified there and shared by a hard link.
pub(crate) fn backup(
    source: &mut Walk,
    since: Option<&Path>,
    to: &Path,
    holds: [&str; 2],
    options: &Options,
) -> Result<Option<Tip>, Error> {
    let (disk, salt) = (&options.disk, source.salt());
    make_folder(&to.join(SEGMENTS))?;
    disk::sync_folder(&**disk, &disk::parent(to)?)?;
    hold::write(disk, to, Some(holds[0]))?;

    let (clock, mark) = source.begin()?;
    let (mut pieces, mut copied) = (Pieces::new(to, options, salt, 0), Verified::new());
    loop {
        let next = source.segments().after(copied.end.position);
        let segment = since.and_then(|_| source.segments().at(copied.end.position).ok());
        let shared = since.zip(segment).and_then(|(since, own)| share(&own, since, to, &copied));
        if let Some(verified) = shared {
            copied = verified;
            source.skip_to(copied.end);
            continue;
        }
        let mut add = |items| {
            pieces.add(copied.end, &items)?;
            copied.add(&items)
        };
        match next {
            Some(next) => source.scan(next.position, &mut add)?,
            None => source.finish(mark, &mut add)?,
        }
        pieces.cut()?;
        if next.is_none() {
            break;
        }
    }
    let Some(head) = copied.head else { return Ok(None) };
    let clock = clock.max(head.time);
    disk::sync_folder(&**disk, &to.join(SEGMENTS))?;
    disk::replace(disk, &to.join(JOURNAL), &Journal::header(salt, Some(copied.end), clock))?;
    disk::replace(disk, &to.join(ACKNOWLEDGED), &acknowledgement(salt, copied.end.position))?;
    hold::write(disk, to, Some(holds[1])).map(|()| Some(Tip { head, clock }))
}

/// Gives `None` if the segment has to be copied after all. Entries only ever go, so two files of
/// one segment are the same if they have equally many.
fn share(own: &Segment, since: &Path, to: &Path, before: &Verified) -> Option<Verified> {
    let (start, end) = (own.start, own.end.filter(|_| own.start == before.end)?);
    let body = Body::open(path_of(since, start), own.salt, start).ok()?;
    let earlier = Segment::new((start, Some(end)), own.salt, body, None);
    let whole = own.summary().map_or(end.size - start.size, |summary| summary.whole());
    earlier.summary().filter(|found| (found.end, found.whole()) == (end, whole))?;
    let mut verified = before.clone();
    each_record(&earlier, |_, items| verified.add(&items)).ok()?;
    fs::hard_link(path_of(since, start), path_of(to, start)).ok().map(|()| verified)
}
