//! Finding the table in a file: its sheet or separator, and its header.

use std::cmp::Reverse;
use std::fs::File;
use std::ops::ControlFlow;

use tallylog_scrapi::text::quoted;

use crate::error::Error;
use crate::source::{Layout, Row, Source, folded};

/// The header is among the first rows that are not blank.
const SAMPLE_ROWS: usize = 50;

/// A file whose columns are known.
pub struct Table {
    source: Source,
    header: Header,
}

#[derive(Default)]
struct Header {
    reading: usize,
    /// 0 in JSON Lines, which has none.
    row: usize,
    columns: Vec<String>,
    /// Whether a space follows each separator, and so is no part of a cell.
    is_padded: bool,
    /// How many of the wanted columns it has.
    matches: usize,
    /// How many rows of the sample are as wide as it is.
    like_rows: usize,
}

impl Table {
    /// Finds the header that has the `wanted` columns, or else the row that looks most like one.
    ///
    /// # Errors
    /// If the file holds no table, or several sheets could be meant.
    pub fn open(file: File, layout: &Layout, wanted: &[&str]) -> Result<Self, Error> {
        let mut source = Source::open(file, layout)?;
        if let Source::JsonLines(file) = &source {
            let header = Header { columns: file.columns.clone(), ..Header::default() };
            return Ok(Self { source, header });
        }
        let (wanted, mut headers) = (wanted.iter().map(|n| folded(n)).collect::<Vec<_>>(), vec![]);
        for reading in 0..source.readings() {
            let mut rows = Vec::new();
            source.sample(reading, &mut |row| {
                rows.extend(Some(row).filter(|row| !row.is_blank()));
                if rows.len() < SAMPLE_ROWS {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            })?;
            headers.extend(Header::find(&rows, &wanted).map(|found| Header { reading, ..found }));
        }
        let most = headers.iter().map(|header| header.matches).max().unwrap_or(0);
        headers.retain(|header| header.matches == most);
        if matches!(source, Source::Workbook(_)) && headers.len() > 1 {
            let sheets: Vec<_> = headers.iter().map(|one| source.describe(one.reading)).collect();
            let sheets = sheets.join(" or ");
            return Err(Error::Invalid(format!("{sheets} could be meant; choose with --sheet")));
        }
        let best = headers.into_iter().min_by_key(|header| {
            Reverse((header.columns.len() > 1, header.like_rows, header.columns.len()))
        });
        Ok(Self { source, header: best.ok_or_else(|| Error::Invalid("it is empty".into()))? })
    }

    /// The names in its header.
    pub fn columns(&self) -> &[String] {
        &self.header.columns
    }

    /// How the file is read, in words.
    pub fn describe(&self) -> String {
        match (self.source.describe(self.header.reading), self.header.row) {
            (form, 0) => form,
            (form, row) => format!("{form}, with the header in row {row}"),
        }
    }

    /// Where the one column of this name is.
    pub(crate) fn place(&self, name: &str) -> Result<usize, Error> {
        let columns = self.columns();
        let mut places = (0..columns.len()).filter(|at| folded(&columns[*at]) == folded(name));
        let name = quoted(name);
        Err(Error::Invalid(match (places.next(), places.next()) {
            (Some(at), None) => return Ok(at),
            (Some(_), Some(_)) => format!("two columns are called {name}; rename one"),
            (None, _) => {
                let all = columns.iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", ");
                format!("it has no column {name}. Read as {}, it has {all}", self.describe())
            }
        }))
    }

    /// Whether each row spells out its empty cells, so that a short one was cut.
    pub(crate) fn is_delimited(&self) -> bool {
        matches!(self.source, Source::Delimited(_))
    }

    /// The rows below the header, but for blank ones and the header of an appended export.
    pub(crate) fn each(
        &mut self,
        mut visit: impl FnMut(Row) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let is_padded = self.header.is_padded && self.is_delimited();
        let header = &self.header;
        self.source.each(header.reading, &mut |mut row| {
            if row.number <= header.row || row.is_blank() || row.names().eq(&header.columns) {
                return ControlFlow::Continue(());
            }
            for text in row.cells.iter_mut().flatten().filter(|_| is_padded) {
                *text = text.trim_matches(' ').to_owned();
            }
            visit(row)
        })
    }
}

impl Header {
    fn find(rows: &[Row], wanted: &[String]) -> Option<Self> {
        let matches = |row: &Row| {
            wanted.iter().filter(|name| row.names().any(|cell| folded(cell) == **name)).count()
        };
        // A title has few cells, and a row of data has a time, which has a digit.
        let widest = rows.iter().map(|row| row.filled_from(0)).max()?;
        let is_likely = |row: &Row| {
            let is_name = |cell: &str| !cell.starts_with(|c: char| c.is_ascii_digit());
            (2 * row.filled_from(0) > widest, row.filled_from(0) > 2, row.names().all(is_name))
        };
        let row = rows.iter().min_by_key(|row| Reverse((matches(row), is_likely(row))))?;
        let starts_with_space =
            |cell: &Result<String, _>| cell.as_ref().is_ok_and(|c| c.starts_with(' '));
        Some(Self {
            reading: 0,
            row: row.number,
            columns: row.names().map(str::to_owned).collect(),
            is_padded: row.cells.iter().skip(1).all(starts_with_space),
            matches: matches(row),
            like_rows: rows.iter().filter(|other| other.cells.len() == row.cells.len()).count(),
        })
    }
}
