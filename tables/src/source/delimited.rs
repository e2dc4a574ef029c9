//! CSV and its kin.

use std::collections::VecDeque;
use std::io::{self, Read};

use super::encoding::Text;
use super::layout::Layout;
use super::row::{MAX_ROW_BYTES, Row, Visitor};
use crate::error::Error;

pub struct Delimited {
    text: Text,
    pub separators: Vec<u8>,
    has_quotes: bool,
}

impl Delimited {
    pub fn new(text: Text, start: &str, layout: &Layout) -> Self {
        // Excel's hint, on a line of its own.
        let hint = start.strip_prefix("sep=").and_then(|rest| rest.bytes().next());
        let separators = layout.separator.or(hint).map_or(b",;\t|".to_vec(), |one| vec![one]);
        Self { text, separators, has_quotes: !layout.no_quotes }
    }

    pub fn describe(&self, reading: usize) -> String {
        let separator = char::from(self.separators[reading]).escape_default();
        format!("{} text with \"{separator}\" between cells", self.text.encoding.name())
    }

    pub fn each(
        &mut self,
        reading: usize,
        is_strict: bool,
        visit: Visitor<'_>,
    ) -> Result<(), Error> {
        let (separator, has_quotes) = (self.separators[reading], self.has_quotes);
        let input = self.text.reader()?.take(if is_strict { u64::MAX } else { 1 << 20 });
        let (state, rows) = (State::RowStart, VecDeque::new());
        let watched =
            Watched { input, separator, has_quotes, is_strict, state, row: 1, bytes: 0, rows };
        let mut builder = csv::ReaderBuilder::new();
        builder.has_headers(false).flexible(true).delimiter(separator).quoting(has_quotes);
        let (mut reader, mut record) = (builder.from_reader(watched), csv::ByteRecord::new());
        while reader.read_byte_record(&mut record).map_err(|e| Error::Invalid(e.to_string()))? {
            let cells = record.iter().map(|cell| Ok(String::from_utf8_lossy(cell).into_owned()));
            let number = reader.get_mut().rows.pop_front().unwrap_or_default();
            if visit(Row::new(number, cells.collect())).is_break() {
                break;
            }
        }
        Ok(())
    }
}

/// Watches the bytes on their way to the parser, which accepts anything: after one stray quotation
/// mark it would silently make one cell of many rows. Nor does it count empty rows.
struct Watched<R> {
    input: R,
    separator: u8,
    has_quotes: bool,
    is_strict: bool,
    state: State,
    row: usize,
    bytes: usize,
    /// The numbers of the rows that have begun, and that the parser has not yet given out.
    rows: VecDeque<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    RowStart,
    AfterReturn,
    CellStart,
    Plain,
    Quoted,
    AfterQuote,
}

impl<R> Watched<R> {
    fn step(&mut self, byte: u8) -> io::Result<()> {
        use State::{AfterQuote, AfterReturn, CellStart, Plain, Quoted, RowStart};
        let is_line_end = matches!(byte, b'\r' | b'\n');
        if matches!(self.state, RowStart | AfterReturn) && !is_line_end {
            self.rows.push_back(self.row);
            (self.state, self.bytes) = (CellStart, 0);
        }
        self.bytes += usize::from(!is_line_end || self.state == Quoted);
        if self.bytes > MAX_ROW_BYTES {
            return Err(self.fault("is longer than the limit of 16 MiB; is a quotation left open?"));
        }
        self.state = match (self.state, byte) {
            (Quoted, b'"') => AfterQuote,
            (Quoted, _) | (AfterQuote, b'"') => Quoted,
            (AfterReturn, b'\n') => RowStart,
            _ if is_line_end => {
                self.row += 1;
                if byte == b'\r' { AfterReturn } else { RowStart }
            }
            _ if byte == self.separator => CellStart,
            (CellStart, b'"') if self.has_quotes => Quoted,
            (AfterQuote, _) if self.is_strict => return Err(self.stray_quote()),
            _ => Plain,
        };
        Ok(())
    }

    fn stray_quote(&self) -> io::Error {
        self.fault(
            "has a cell that starts with a quotation mark and does not end with one; if the file \
             does not put cells in quotation marks, give --no-quotes",
        )
    }

    fn fault(&self, problem: &str) -> io::Error {
        io::Error::other(format!("row {} {problem}", self.row))
    }
}

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.input.read(buffer)?;
        if length == 0 && self.is_strict && self.state == State::Quoted {
            return Err(self.stray_quote());
        }
        buffer[..length].iter().try_for_each(|byte| self.step(*byte)).map(|()| length)
    }
}
