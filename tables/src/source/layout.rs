//! The user's word on a file's form.

/// What the user knows about a file. What is left out is told from the file. Start from `default()`.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Layout {
    /// The name or number of a workbook's sheet.
    pub sheet: Option<String>,
    /// What stands between the cells of a text file.
    pub separator: Option<u8>,
    /// A text file's encoding, by one of the web's names for it, such as `shift_jis`.
    pub encoding: Option<String>,
    /// Whether quotation marks in a text file are ordinary characters.
    pub no_quotes: bool,
}
