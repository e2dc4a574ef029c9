//! Telling a text file's encoding, and reading the file as UTF-8.

use std::fs::File;
use std::io::{self, Read, Seek};

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use tallylog_scrapi::text::quoted;

use crate::error::Error;

const CHUNK: usize = 1 << 16;
/// Western languages have hardly ever so many letters with accents in a row, and others nearly always.
const FOREIGN_RUN: usize = 4;

pub struct Text {
    file: File,
    pub encoding: &'static Encoding,
}

impl Text {
    /// Reads the whole file, since a wrong encoding would silently give wrong hashes.
    pub fn open(mut file: File, label: Option<&str>) -> Result<Self, Error> {
        let mut start = Vec::new();
        file.rewind()?;
        file.by_ref().take(4).read_to_end(&mut start)?;
        let named = label.map(|label| {
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                let label = quoted(label);
                Error::Invalid(format!("--encoding {label} is unknown; try one like windows-1251"))
            })
        });
        let known = match start.as_slice() {
            [0xff, 0xfe, 0, 0] | [_, 0, 0, 0] | [0, 0, ..] => {
                return Err(Error::Invalid("it is UTF-32 or no text; save it as UTF-8".into()));
            }
            [0xef, 0xbb, 0xbf, ..] => Some(UTF_8),
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some(UTF_16BE),
            _ => named.transpose()?,
        };
        let encoding = known.unwrap_or(UTF_8);
        match first_malformed(&mut file, encoding)? {
            None => Ok(Self { file, encoding }),
            Some((_, false)) if known.is_none() && looks_western(&mut file)? => {
                Ok(Self { file, encoding: WINDOWS_1252 })
            }
            Some((line, _)) => Err(Error::Invalid(format!(
                "line {line} is not valid {}; save the file as UTF-8, or name its encoding, as in \
                 --encoding windows-1252, windows-1251, macintosh or shift_jis",
                encoding.name()
            ))),
        }
    }

    /// From the start, without a byte-order mark.
    pub fn reader(&mut self) -> io::Result<impl Read> {
        self.file.rewind()?;
        let mut builder = DecodeReaderBytesBuilder::new();
        Ok(builder.encoding(Some(self.encoding)).strip_bom(true).build(&self.file))
    }

    pub fn start(&mut self) -> io::Result<String> {
        let mut start = Vec::new();
        self.reader()?.take(CHUNK as u64).read_to_end(&mut start)?;
        Ok(String::from_utf8_lossy(&start).into_owned())
    }
}

/// The first line that is not in this encoding, and whether anything but ASCII came before it.
fn first_malformed(
    file: &mut File,
    encoding: &'static Encoding,
) -> io::Result<Option<(usize, bool)>> {
    file.rewind()?;
    let (mut decoder, mut chunk) = (encoding.new_decoder_without_bom_handling(), vec![0; CHUNK]);
    let (mut text, mut line, mut is_wide) = (String::with_capacity(4 * CHUNK), 1, false);
    loop {
        let length = file.read(&mut chunk)?;
        text.clear();
        let (result, _) =
            decoder.decode_to_string_without_replacement(&chunk[..length], &mut text, length == 0);
        line += text.matches('\n').count();
        is_wide |= !text.is_ascii();
        match result {
            DecoderResult::InputEmpty if length == 0 => return Ok(None),
            DecoderResult::InputEmpty => {}
            _ => return Ok(Some((line, is_wide))),
        }
    }
}

/// Whether it can be Windows-1252, which leaves five bytes undefined.
fn looks_western(file: &mut File) -> io::Result<bool> {
    file.rewind()?;
    let (mut run, mut previous) = (0, 0);
    for byte in io::BufReader::new(file).bytes() {
        let byte = byte?;
        run = if byte >= 0xc0 || run > 0 && byte >= 0x80 { run + 1 } else { 0 };
        // This is how UTF-8 writes a letter with an accent, so the file would be a mixture.
        let is_utf8 = previous == 0xc3 && (0x80..0xc0).contains(&byte);
        if run >= FOREIGN_RUN || is_utf8 || matches!(byte, 0 | 0x81 | 0x8d | 0x8f | 0x90 | 0x9d) {
            return Ok(false);
        }
        previous = byte;
    }
    Ok(true)
}
