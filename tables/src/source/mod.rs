//! The forms of file, each read as rows of text.

mod delimited;
mod encoding;
mod json_lines;
mod layout;
mod row;
mod workbook;

use std::fs::File;
use std::io::{Read, Seek};

use self::delimited::Delimited;
use self::encoding::Text;
use self::json_lines::JsonLines;
pub use self::layout::Layout;
pub use self::row::{Row, Visitor, folded};
use self::workbook::Workbook;
use crate::error::Error;

pub enum Source {
    Delimited(Delimited),
    JsonLines(JsonLines),
    Workbook(Box<Workbook>),
}

impl Source {
    /// The contents decide, not the name.
    pub fn open(mut file: File, layout: &Layout) -> Result<Self, Error> {
        let mut magic = Vec::new();
        file.rewind()?;
        file.by_ref().take(4).read_to_end(&mut magic)?;
        if let b"PK\x03\x04" | b"\xd0\xcf\x11\xe0" = magic.as_slice() {
            return Ok(Self::Workbook(Workbook::open(&file, layout.sheet.as_deref())?.into()));
        }
        if layout.sheet.is_some() {
            return Err(Error::Invalid("it is a text file, so leave out --sheet".into()));
        }
        let mut text = Text::open(file, layout.encoding.as_deref())?;
        let start = text.start()?;
        let mut marks = start.chars().filter(|c| !c.is_whitespace());
        match (marks.next(), marks.next()) {
            (Some('{'), _) => Ok(Self::JsonLines(JsonLines::open(text)?)),
            (Some('['), Some('{')) => Err(Error::Invalid(
                "it is a JSON array; write one object on each line, as `jq -c '.[]'` does".into(),
            )),
            _ => Ok(Self::Delimited(Delimited::new(text, &start, layout))),
        }
    }

    /// How many ways there are to read it: one for each likely separator, or for each sheet.
    pub fn readings(&self) -> usize {
        match self {
            Self::Delimited(file) => file.separators.len(),
            Self::JsonLines(_) => 1,
            Self::Workbook(book) => book.sheets.len(),
        }
    }

    pub fn describe(&self, reading: usize) -> String {
        match self {
            Self::Delimited(file) => file.describe(reading),
            Self::JsonLines(_) => "JSON Lines".into(),
            Self::Workbook(book) => book.describe(reading),
        }
    }

    /// The first rows, to find the header in. Faults in them are left for [`Self::each`] to tell.
    pub fn sample(&mut self, reading: usize, visit: Visitor<'_>) -> Result<(), Error> {
        match self {
            Self::Delimited(file) => file.each(reading, false, visit),
            _ => self.each(reading, visit),
        }
    }

    pub fn each(&mut self, reading: usize, visit: Visitor<'_>) -> Result<(), Error> {
        match self {
            Self::Delimited(file) => file.each(reading, true, visit),
            Self::JsonLines(file) => file.each(visit),
            Self::Workbook(book) => book.each(reading, visit),
        }
    }
}
