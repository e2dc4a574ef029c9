//! Expanding the files of an untrusted ZIP archive.

use std::io::{self, BufRead, BufReader, Read, Seek};

use flate2::CrcReader;
use flate2::bufread::DeflateDecoder;
use tallylog_scrapi::text::quoted;
use zip::{CompressionMethod, ZipArchive};

use super::folder::{Member, without_top};
use super::layout;

pub struct Zipped<R>(ZipArchive<R>);

impl<R: Read + Seek> Zipped<R> {
    /// Gives the pack's files too, which `accept` sees before anything is expanded.
    pub fn open(
        file: R,
        accept: impl FnOnce(&[Member]) -> Result<(), String>,
    ) -> Result<(Self, Vec<Member>), String> {
        let damaged = |cause: zip::result::ZipError| {
            format!("not a whole ZIP archive: {}", quoted(&cause.to_string()))
        };
        let mut zip = ZipArchive::new(file).map_err(damaged)?;
        let mut all = Vec::new();
        for index in 0..zip.len() {
            let file = zip.by_index_raw(index).map_err(damaged)?;
            // A folder's name may be in any code page.
            let name = String::from_utf8_lossy(file.name_raw()).into_owned();
            all.push(Member { name, size: file.size(), index });
        }
        let (members, added) = without_top(all)?;
        accept(&members)?;
        let (directory, names) = (zip.central_directory_start(), zip.len());
        let mut file = zip.into_inner();
        layout::check(&mut file, directory, names).map_err(|cause| {
            format!("{cause}. If it was zipped again, unzip it and verify the folder")
        })?;
        let mut zipped = Self(ZipArchive::new(file).map_err(damaged)?);
        // Their data too must end where the directory says, or it could hide another file.
        for Member { name, index, .. } in added {
            zipped.expand(index, |_| Ok(())).map_err(|why| format!("{}: {why}", quoted(&name)))?;
        }
        Ok((zipped, members))
    }

    /// It inflates by itself, since the ZIP library does not say whether a file's data ends early.
    pub fn expand<T>(
        &mut self,
        index: usize,
        read: impl FnOnce(&mut dyn Read) -> Result<T, String>,
    ) -> Result<T, String> {
        let member = self.0.by_index_raw(index).map_err(|cause| cause.to_string())?;
        let (size, crc) = (member.size(), member.crc32());
        let is_stored = member.compression() == CompressionMethod::Stored;
        let mut raw = BufReader::with_capacity(1 << 16, member);
        let expanded: Box<dyn Read> =
            if is_stored { Box::new(&mut raw) } else { Box::new(DeflateDecoder::new(&mut raw)) };
        // One byte more shows a file that is longer than it declares.
        let mut file = CrcReader::new(expanded.take(size + 1));
        let value = read(&mut file)?;
        io::copy(&mut file, &mut io::sink()).map_err(|cause| cause.to_string())?;
        let is_whole = file.get_ref().limit() == 1 && file.crc().sum() == crc;
        drop(file);
        if !is_whole {
            return Err("it does not have the archive's size and checksum".into());
        }
        match raw.fill_buf().map_err(|cause| cause.to_string())? {
            [] => Ok(value),
            _ => Err("other data follows it in the archive".into()),
        }
    }
}
