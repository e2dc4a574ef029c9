//! A row, whichever form of file it came from.

use std::ops::ControlFlow;

/// The most bytes that a row of a text file may have.
pub const MAX_ROW_BYTES: usize = 16 << 20;

/// A cell's text, or why it has none.
pub type Cell = Result<String, &'static str>;

pub type Visitor<'a> = &'a mut dyn FnMut(Row) -> ControlFlow<()>;

pub struct Row {
    pub number: usize,
    pub cells: Vec<Cell>,
    /// Why it has no cells.
    pub damage: Option<String>,
}

impl Row {
    pub fn new(number: usize, cells: Vec<Cell>) -> Self {
        Self { number, cells, damage: None }
    }

    /// How many cells from `start` on are not blank.
    pub fn filled_from(&self, start: usize) -> usize {
        let is_blank = |cell: &Cell| cell.as_deref().is_ok_and(|text| bare(text).is_empty());
        self.cells.iter().skip(start).filter(|cell| !is_blank(cell)).count()
    }

    pub fn is_blank(&self) -> bool {
        self.damage.is_none() && self.filled_from(0) == 0
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|cell| bare(cell.as_deref().unwrap_or_default()))
    }
}

/// Without white space, the byte-order mark of an appended file, or DOS's end of file around it.
pub fn bare(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}'))
}

/// The form in which column names and outcome words are compared.
pub fn folded(text: &str) -> String {
    bare(text).split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}
