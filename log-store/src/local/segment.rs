//! One stretch of the log's records, and reading its items wherever they are.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::codec::Salt;
use super::disk::File;
use super::item::{Item, Kind};
use super::journal::{Bound, Journal};
use super::object::Object;
use super::packed::{self, Packed, Seeker, Summary};
use super::window::{Readable, Window};
use crate::Error;
use crate::archive::Archive;

pub(crate) struct Segment {
    pub start: Bound,
    /// `None` for the journal, which still grows.
    pub end: Option<Bound>,
    pub salt: Salt,
    pub body: Body,
    archive: Option<Arc<Archive>>,
    /// Its object in the archive, once that was opened.
    object: Mutex<Option<Arc<Packed>>>,
    /// When that was last found missing or damaged, and how. A repair asks for each entry.
    loss: Mutex<Option<(Instant, String)>>,
}

pub(crate) enum Body {
    Plain(Arc<Journal>),
    Packed(Arc<Packed>),
}

/// Reads the items of one segment.
pub(crate) struct Cursor {
    pub segment: Arc<Segment>,
    pub way: Way,
    ahead: usize,
    mends: bool,
}

pub(crate) enum Way {
    Plain(Window),
    /// In the file, and in the archive.
    Packed(Seeker, Option<Box<Seeker>>),
}

impl Body {
    /// A plain segment's header is not read, since its name says the same.
    pub fn open(path: PathBuf, salt: Salt, start: Bound) -> Result<Self, Error> {
        let file = File::read_only(path)?;
        let magic = file.read(0, packed::MAGIC.len())?;
        if magic.ends_with(&packed::MAGIC[12..]) || magic.get(8..12) == Some(&packed::MAGIC[8..12])
        {
            return Packed::open(Arc::new(file), salt, start).map(|body| Self::Packed(body.into()));
        }
        Ok(Self::Plain(Journal::assumed(file, salt, start).into()))
    }
}

impl Segment {
    pub fn new(
        (start, end): (Bound, Option<Bound>),
        salt: Salt,
        body: Body,
        archive: Option<Arc<Archive>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            start,
            end,
            salt,
            body,
            archive,
            object: Mutex::default(),
            loss: Mutex::default(),
        })
    }

    pub fn positions(&self) -> Range<u64> {
        self.start.position..self.end.map_or(u64::MAX, |end| end.position)
    }

    pub fn summary(&self) -> Option<&Summary> {
        match &self.body {
            Body::Plain(_) => None,
            Body::Packed(packed) => Some(&packed.summary),
        }
    }

    pub fn archived(&self) -> Option<Object> {
        self.summary()?.archived
    }

    /// The position up to which its file has records, or zeros in their place.
    pub fn reach(&self) -> Result<u64, Error> {
        match &self.body {
            Body::Plain(journal) => journal.end(),
            Body::Packed(packed) => Ok(packed.summary.end.position),
        }
    }

    pub fn name(&self) -> String {
        match &self.body {
            Body::Plain(journal) => journal.name(),
            Body::Packed(packed) => packed.source.name(),
        }
    }

    /// The error for `what` at this position.
    pub fn damaged(&self, what: &str, position: u64) -> Error {
        let name = self.name();
        Error::Damaged(match (&self.body, self.archived()) {
            (Body::Plain(journal), _) => {
                format!(
                    "{what}, at byte {} of {name}, fails its checksum",
                    journal.offset(position)
                )
            }
            (_, Some(object)) => {
                format!("{what}, in {name} or the archive's {}, fails its checksum", object.name())
            }
            _ => format!("{what}, in {name}, is missing or fails its checksum"),
        })
    }

    /// A reader that takes in `ahead` more bytes than it is asked for.
    pub fn cursor(self: &Arc<Self>, ahead: usize) -> Cursor {
        let way = match &self.body {
            Body::Plain(journal) => Way::Plain(Window::new(journal.clone(), self.salt, ahead)),
            Body::Packed(packed) => Way::Packed(packed.seeker(ahead), None),
        };
        Cursor { segment: self.clone(), way, ahead, mends: false }
    }

    fn open_object(&self, object: Object) -> Result<Arc<Packed>, Error> {
        if let Some(opened) = self.object.lock().clone() {
            return Ok(opened);
        }
        let archive = self.archive.as_ref().ok_or_else(|| {
            Error::Refused(format!(
                "most of {} is in an archive, and the store no longer says which. Name it once with \
                 `tallylog serve --archive`",
                self.name()
            ))
        })?;
        if let Some((_, what)) =
            self.loss.lock().clone().filter(|loss| loss.0.elapsed().as_secs() < 5)
        {
            return Err(Error::Damaged(what));
        }
        let opened = Packed::open(object.source(archive), self.salt, object.start);
        if let Err(Error::Damaged(what)) = &opened {
            *self.loss.lock() = Some((Instant::now(), what.clone()));
        }
        Ok(self.object.lock().insert(opened?.into()).clone())
    }
}

impl Cursor {
    /// One that turns a flipped bit back where it meets one.
    pub fn mending(mut self) -> Self {
        if let Way::Packed(seeker, _) = &mut self.way {
            seeker.mends = true;
        }
        Self { mends: true, ..self }
    }

    /// The entry at `position`, or else the item with which a record starts; `None` if it is damaged.
    pub fn item(&mut self, position: u64, is_entry: bool) -> Result<Option<Item>, Error> {
        let (own, in_archive) = match &mut self.way {
            Way::Plain(window) => return plain_item(window, position, is_entry, self.mends),
            Way::Packed(own, in_archive) => (own, in_archive),
        };
        match (own.item(position)?, self.segment.archived()) {
            (None, Some(object)) => {
                let seeker = match in_archive {
                    Some(seeker) => seeker,
                    None => in_archive
                        .insert(self.segment.open_object(object)?.seeker(self.ahead).into()),
                };
                seeker.mends = self.mends;
                seeker.item(position)
            }
            (found, _) => Ok(found),
        }
    }

    /// Whether it has passed over damage since this was last asked.
    pub fn has_met_damage(&mut self) -> bool {
        let Way::Packed(own, in_archive) = &mut self.way else { return false };
        own.damage.take().or(in_archive.as_mut().and_then(|seeker| seeker.damage.take())).is_some()
    }
}

fn plain_item(
    window: &mut Window,
    position: u64,
    is_entry: bool,
    mends: bool,
) -> Result<Option<Item>, Error> {
    let kind = match is_entry {
        true => Some(Kind::Entry),
        false => window.read(position - 1, 1)?.first().copied().and_then(Kind::of),
    };
    let payload = match window.payload(position)? {
        None if mends => window.mended_payload(position)?,
        payload => payload,
    };
    let mut item = payload.map(|payload| Item::new(Kind::Head, position, payload));
    if let Some(item) = &mut item {
        // No checksum of an item covers its record's kind.
        let guess = || if item.note().is_some() { Kind::Note } else { Kind::Head };
        item.kind = kind.filter(|kind| is_entry || *kind != Kind::Entry).unwrap_or_else(guess);
    }
    Ok(item)
}
