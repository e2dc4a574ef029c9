//! Cutting a long plain segment into short ones, as the one journal of release 1.0 needs.
//!
//! Pieces are taken from its end, so this needs room for only one, and can stop after any.

use std::os::unix::fs::MetadataExt;

use super::codec::Fields;
use super::disk::File;
use super::item::{FIRST_ITEM, FRAME, Kind};
use super::journal::{Bound, Journal};
use super::record::Frame;
use super::segment::{Body, Segment};
use super::segments::path_of;
use super::upkeep::Upkeep;
use super::window::{Readable, Window};
use super::{Shared, disk};
use crate::Error;

impl Shared {
    /// Takes one piece off, and gives false if there was none to take.
    pub(super) fn split_next(&self, upkeep: &mut Upkeep) -> Result<bool, Error> {
        // After a failure they are found anew, from the files.
        let mut cuts = upkeep.cuts.take().map_or_else(|| self.find_cuts(), Ok)?;
        let cut = cuts.pop();
        cut.map(|cut| self.cut(cut)).transpose()?;
        upkeep.cuts = Some(cuts);
        Ok(cut.is_some())
    }

    fn cut(&self, cut: Bound) -> Result<(), Error> {
        let segments = &self.log.segments;
        let long = segments.at(cut.position)?;
        let Body::Plain(file) = &long.body else { return Ok(()) };
        let length = (long.positions().end - cut.position) as usize;
        let records = file.bytes(cut.position, length)?;

        // A crash here leaves the long file alone, or with a piece that takes the place of its end.
        let piece = [&Journal::header(segments.salt, Some(cut), 0), &records[..]].concat();
        segments.put(&self.options.disk, cut, &piece)?;

        // A crash here leaves that end in the long file too, until the next search for cuts.
        self.trim(&*segments.at(long.start.position)?)
    }

    /// Drops the bytes of a plain segment that belong to the next one.
    fn trim(&self, segment: &Segment) -> Result<(), Error> {
        let (segments, end) = (&self.log.segments, segment.positions().end);
        let Body::Plain(journal) = &segment.body else { return Ok(()) };
        let file = File::open(&self.options.disk, path_of(segments.dir(), segment.start))?;
        if journal.end()? > end {
            segments.sync(&*self.options.disk)?;
            disk::sync_folder(&*self.options.disk, segments.dir())?;
            file.truncate(journal.offset(end))?;
        }
        file.sync()
    }

    fn find_cuts(&self) -> Result<Vec<Bound>, Error> {
        let (segments, most) = (&self.log.segments, self.options.settings.segment_bytes);
        let end = self.log.state.read().recent.end;
        self.seal_if(|journal| end.saturating_sub(journal.start.position) / 2 > most)?;
        let mut cuts = Vec::new();
        for start in segments.sealed() {
            // One that cannot be opened is no reason to leave the others as they are.
            let Ok(segment) = segments.at(start.position) else { continue };
            let Body::Plain(journal) = &segment.body else { continue };
            let end = segment.positions().end;
            let is_long = (end - start.position) / 2 > most;
            if is_long || journal.end()? > end {
                self.expect_one_name(journal)?;
                self.trim(&segment)?;
            }
            let mut window = Window::new(journal.clone(), segments.salt, 0);
            let (mut at, mut last_cut) = (start, start);
            while is_long && at.position < end {
                if at.position - last_cut.position >= most {
                    cuts.push(at);
                    last_cut = at;
                }
                let damaged = || segment.damaged("a record's start", at.position);
                at = skip(&mut window, &segment, at)?.ok_or_else(damaged)?;
            }
        }
        Ok(cuts)
    }

    /// Shortening a file would also shorten a copy that was made with `cp -l`.
    fn expect_one_name(&self, journal: &Journal) -> Result<(), Error> {
        let path = journal.file.path();
        if path.metadata().map_err(Error::io("read", path))?.nlink() > 1 {
            return Err(Error::Refused(format!(
                "{} is to be cut into segments, but has a second hard link; remove that",
                path.display()
            )));
        }
        Ok(())
    }
}

/// The end of the record that starts `at`, without reading its entries.
fn skip(window: &mut Window, segment: &Segment, at: Bound) -> Result<Option<Bound>, Error> {
    let start = window.read(at.position, FIRST_ITEM as usize)?;
    let frame = Frame::parse(segment.salt, at.position, &start.slice(..start.len().min(FRAME)));
    let Frame::Sound { length, .. } = frame else { return Ok(None) };
    let size = match start.last().copied().and_then(Kind::of) {
        Some(Kind::Note) => Some(at.size),
        Some(Kind::Head) => {
            window.payload(at.position + FIRST_ITEM)?.and_then(|head| Fields(&head).u64())
        }
        _ => None,
    };
    Ok(size.map(|size| Bound { position: at.position + (FRAME + length) as u64, size }))
}
