//! What can be wrong with a table, and with one of its rows.

/// Why a table cannot be read at all.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file could not be read, or is not the text that it seems to be.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// The file or the mapping is at fault. The text says what to do.
    #[error("{0}")]
    Invalid(String),
}

/// Why a row is no request.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// As a spreadsheet counts them, from 1. In JSON Lines it is the line.
    pub row: usize,
    /// The name of the column at fault, if one is.
    pub column: Option<String>,
    /// The cell, unless it may be a prompt, an output or a person's name.
    pub value: Option<String>,
    /// What is wrong and what to do. Rows with the same fault have the same words.
    pub problem: String,
}

impl Fault {
    pub(crate) fn of_row(row: usize, problem: impl Into<String>) -> Self {
        Self { row, column: None, value: None, problem: problem.into() }
    }
}
