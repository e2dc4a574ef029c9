//! Spreadsheets: xlsx, ods, xls and xlsb.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufReader, Seek};

use calamine::{Data, Ods, Reader, SheetType, Sheets, Xls, Xlsb, Xlsx, XlsxError};
use tallylog_scrapi::text::quoted;

use super::row::{Cell, Row, Visitor, folded};
use crate::error::Error;

/// Excel's limit.
const MAX_COLUMNS: usize = 16_384;

pub struct Workbook {
    book: Sheets<BufReader<File>>,
    /// The one that the user chose, or else all.
    pub sheets: Vec<String>,
}

impl Workbook {
    pub fn open(file: &File, chosen: Option<&str>) -> Result<Self, Error> {
        let again = || -> io::Result<_> {
            let mut file = file.try_clone()?;
            file.rewind().map(|()| BufReader::new(file))
        };
        let book = match Xlsx::new(again()?) {
            Ok(book) => Sheets::Xlsx(book),
            Err(XlsxError::Password) => {
                return Err(Error::Invalid("it has a password; save a copy without one".into()));
            }
            Err(cause) => {
                if let Ok(book) = Ods::new(again()?) {
                    Sheets::Ods(book)
                } else if let Ok(book) = Xls::new(again()?) {
                    Sheets::Xls(book)
                } else {
                    Sheets::Xlsb(Xlsb::new(again()?).map_err(|_| damaged(cause))?)
                }
            }
        };
        let all = book.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
        let mut sheets: Vec<String> = all.map(|sheet| sheet.name.clone()).collect();
        if let Some(chosen) = chosen {
            let by_number = || sheets.get(chosen.parse::<usize>().ok()?.checked_sub(1)?);
            let by_name = sheets.iter().find(|name| folded(name) == folded(chosen));
            let Some(sheet) = by_name.or_else(by_number).cloned() else {
                let names = sheets.iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", ");
                let chosen = quoted(chosen);
                return Err(Error::Invalid(format!("it has no sheet {chosen}; it has {names}")));
            };
            sheets = vec![sheet];
        }
        Ok(Self { book, sheets })
    }

    pub fn describe(&self, reading: usize) -> String {
        format!("sheet {}", quoted(&self.sheets[reading]))
    }

    pub fn each(&mut self, reading: usize, visit: Visitor<'_>) -> Result<(), Error> {
        let name = &self.sheets[reading];
        // Only xlsx can be read without holding the whole sheet.
        let Sheets::Xlsx(book) = &mut self.book else {
            let range = self.book.worksheet_range(name).map_err(damaged)?;
            let first = range.start().map_or(0, |(row, _)| row as usize) + 1;
            for (cells, number) in range.rows().zip(first..) {
                if visit(Row::new(number, cells.iter().map(text).collect())).is_break() {
                    break;
                }
            }
            return Ok(());
        };
        let mut cells = book.worksheet_cells_reader(name).map_err(damaged)?;
        let mut row = Row::new(1, Vec::new());
        while let Some(cell) = cells.next_cell().map_err(damaged)? {
            let (number, column) = cell.get_position();
            let (number, column) = (number as usize + 1, column as usize);
            if number < row.number || column >= MAX_COLUMNS {
                return Err(damaged(format!("row {number} has a cell that is out of place")));
            }
            if number > row.number
                && visit(std::mem::replace(&mut row, Row::new(number, Vec::new()))).is_break()
            {
                return Ok(());
            }
            row.cells.resize(row.cells.len().max(column + 1), Ok(String::new()));
            row.cells[column] = text(&cell.get_value().clone().into());
        }
        let _ = visit(row);
        Ok(())
    }
}

/// As a CSV file of the sheet would have it, with dates year first.
fn text(cell: &Data) -> Cell {
    match cell {
        Data::Error(_) => Err("holds a formula's error, such as #N/A"),
        Data::DateTime(time) if (0.0..2_958_466.0).contains(&time.as_f64()) => {
            let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
            let clock = format!("{hour:02}:{minute:02}:{second:02}.{milli:03}");
            let has_date = time.as_f64() >= 1.0;
            Ok(if has_date { format!("{year}-{month:02}-{day:02} {clock}") } else { clock })
        }
        // OpenDocument writes a time of day as PT14H03M45S.
        Data::DurationIso(time) => {
            Ok(time.trim_start_matches("PT").trim_end_matches('S').replace(['H', 'M'], ":"))
        }
        other => Ok(other.to_string()),
    }
}

fn damaged(cause: impl Display) -> Error {
    Error::Invalid(format!("it is no spreadsheet that can be read: {}", quoted(&cause.to_string())))
}
