//! A pack's ZIP archive: reading an untrusted one within limits, and writing one, with checksums.

use std::fmt::Display;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};

use flate2::CrcReader;
use flate2::bufread::DeflateDecoder;
use sha2::{Digest, Sha256};
use tallylog_scrapi::text::quoted;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::format::{HexHash, LIMITS, Listed, MANIFEST, MAX_EXPANDED, MIB, READABLE, STATEMENTS};
use super::layout;
use crate::Error;

pub struct Archive<R> {
    zip: ZipArchive<R>,
    /// The manifest's list, once it is known to name exactly the archive's other files.
    listed: Vec<Listed>,
}

/// Counts and hashes what passes through.
pub struct Summed<T> {
    pub inner: T,
    size: u64,
    hash: Sha256,
}

impl<R: Read + Seek> Archive<R> {
    /// Checks the names and the declared sizes, before anything is expanded.
    pub fn open(file: R) -> Result<Self, String> {
        let damaged = |cause: &dyn ToString| {
            format!("not a whole ZIP archive: {}", quoted(&cause.to_string()))
        };
        let mut zip = ZipArchive::new(file).map_err(|cause| damaged(&cause))?;
        let mut total = 0;
        for index in 0..zip.len() {
            let member = zip.by_index_raw(index).map_err(|cause| damaged(&cause))?;
            let (name, size) = (member.name(), member.size());
            let limit = LIMITS.iter().find(|(known, _)| *known == name).map(|(_, limit)| *limit);
            let limit = limit.ok_or_else(|| format!("{} is no file of a pack", quoted(name)))?;
            if size > limit {
                return Err(format!("{name} expands past its limit of {} MiB", limit / MIB));
            }
            total += size;
        }
        if total > MAX_EXPANDED {
            return Err(format!("it expands past the limit of {} GiB", MAX_EXPANDED >> 30));
        }
        let (directory, names) = (zip.central_directory_start(), zip.len());
        let mut file = zip.into_inner();
        layout::check(&mut file, directory, names)?;
        Ok(Self {
            zip: ZipArchive::new(file).map_err(|cause| damaged(&cause))?,
            listed: Vec::new(),
        })
    }

    pub fn manifest(&mut self) -> Result<Vec<u8>, String> {
        self.expand(MANIFEST, read_all).map(|(bytes, _)| bytes)
    }

    pub fn expect(&mut self, listed: &[Listed]) -> Result<(), String> {
        for name in self.zip.file_names().filter(|name| *name != MANIFEST) {
            if listed.iter().filter(|file| file.name == name).count() != 1 {
                return Err(format!("the manifest does not list {name} exactly once"));
            }
        }
        for Listed { name, size, .. } in listed {
            let member = self.zip.by_name(name).ok().filter(|_| name != MANIFEST);
            if member.ok_or_else(|| format!("{} is missing", quoted(name)))?.size() != *size {
                return Err(format!("{name} has another size than the manifest says"));
            }
        }
        self.listed = listed.to_vec();
        Ok(())
    }

    pub fn listed(&self, name: &str) -> Option<&Listed> {
        self.listed.iter().find(|file| file.name == name)
    }

    pub fn read(&mut self, name: &str) -> Result<Vec<u8>, String> {
        self.stream(name, read_all)
    }

    /// Gives `take` each item of a CBOR sequence of byte strings.
    pub fn each_item(
        &mut self,
        name: &str,
        mut take: impl FnMut(&[u8]) -> Result<(), tallylog_scrapi::Error>,
    ) -> Result<(), String> {
        self.stream(name, |file| {
            while let Some(item) = byte_string(file)? {
                take(&item).map_err(|cause| cause.to_string())?;
            }
            Ok(())
        })
    }

    /// Lets `read` take what it wants of a file, and then checks the whole file's checksum.
    pub fn stream<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(&mut dyn Read) -> Result<T, String>,
    ) -> Result<T, String> {
        let listed = self.listed(name).ok_or_else(|| format!("{name} is missing"))?.clone();
        match self.expand(name, read)? {
            (value, found) if found == listed => Ok(value),
            _ => Err(format!("{name} does not have the manifest's checksum")),
        }
    }

    /// It inflates by itself, since the ZIP library does not say whether a file's data ends early.
    fn expand<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(&mut dyn Read) -> Result<T, String>,
    ) -> Result<(T, Listed), String> {
        let named = |cause: &dyn Display| format!("{name}: {cause}");
        let index = self.zip.index_for_name(name).ok_or_else(|| format!("{name} is missing"))?;
        let member = self.zip.by_index_raw(index).map_err(|cause| named(&cause))?;
        let (size, crc) = (member.size(), member.crc32());
        let is_stored = member.compression() == CompressionMethod::Stored;
        let mut raw = BufReader::with_capacity(1 << 16, member);
        let expanded: Box<dyn Read> =
            if is_stored { Box::new(&mut raw) } else { Box::new(DeflateDecoder::new(&mut raw)) };
        // One byte more shows a file that is longer than it declares.
        let mut file = Summed::new(CrcReader::new(expanded.take(size + 1)));
        let value = read(&mut file).map_err(|cause| named(&cause))?;
        io::copy(&mut file, &mut io::sink()).map_err(|cause| named(&cause))?;
        let (found, found_crc) = (file.listed(name), file.inner.crc().sum());
        drop(file);
        if (found.size, found_crc) != (size, crc) {
            return Err(named(&"it does not have the archive's size and checksum"));
        }
        match raw.fill_buf().map_err(|cause| named(&cause))? {
            [] => Ok((value, found)),
            _ => Err(named(&"other data follows it in the archive")),
        }
    }
}

fn read_all(file: &mut dyn Read) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).map(|_| bytes).map_err(|cause| cause.to_string())
}

/// The next item of a CBOR sequence of byte strings; `None` at its end.
pub fn byte_string(input: &mut dyn Read) -> Result<Option<Vec<u8>>, String> {
    let cut = |cause: io::Error| format!("an item is cut short or damaged: {cause}");
    let mut first = [0];
    if input.read(&mut first).map_err(cut)? == 0 {
        return Ok(None);
    }
    let length = match first[0] {
        short @ 0x40..=0x57 => u64::from(short - 0x40),
        long @ 0x58..=0x5b => {
            let mut length = [0; 8];
            input.read_exact(&mut length[8 - (1 << (long - 0x58))..]).map_err(cut)?;
            u64::from_be_bytes(length)
        }
        _ => return Err("an item is no byte string".into()),
    };
    if length > 64 * MIB {
        return Err("an item is past the limit of 64 MiB".into());
    }
    let mut item = vec![0; length as usize];
    input.read_exact(&mut item).map_err(cut)?;
    Ok(Some(item))
}

impl<T> Summed<T> {
    pub fn new(inner: T) -> Self {
        Self { inner, size: 0, hash: Sha256::new() }
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.size += bytes.len() as u64;
        self.hash.update(bytes);
    }

    pub fn listed(&self, name: &str) -> Listed {
        let sha256 = HexHash(self.hash.clone().finalize().into());
        Listed { name: name.to_owned(), size: self.size, sha256 }
    }
}

impl<T: Read> Read for Summed<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.add(&buffer[..length]);
        Ok(length)
    }
}

impl<T: Write> Write for Summed<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = self.inner.write(bytes)?;
        self.add(&bytes[..length]);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

pub struct Writer<W: Write + Seek> {
    zip: ZipWriter<W>,
    pub files: Vec<Listed>,
}

impl<W: Write + Seek> Writer<W> {
    pub fn new(out: W) -> Self {
        Self { zip: ZipWriter::new(out), files: Vec::new() }
    }

    /// Adds what was written to a temporary file.
    pub fn add_file(&mut self, name: &str, mut file: std::fs::File) -> io::Result<()> {
        file.rewind()?;
        self.copy(name, file)
    }

    pub fn add(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.copy(name, bytes)
    }

    fn copy(&mut self, name: &str, mut from: impl Read) -> io::Result<()> {
        let mut file = self.start(name)?;
        io::copy(&mut from, &mut file)?;
        let listed = file.listed(name);
        self.files.push(listed);
        Ok(())
    }

    pub fn start(&mut self, name: &str) -> io::Result<Summed<&mut ZipWriter<W>>> {
        // Most of a pack is hashes and signatures, on which higher levels only spend time.
        let options = SimpleFileOptions::default().compression_level(Some(2));
        self.zip.start_file(name, options.large_file([STATEMENTS, READABLE].contains(&name)))?;
        Ok(Summed::new(&mut self.zip))
    }

    pub fn finish(self) -> Result<(), Error> {
        let fits =
            |file: &Listed| LIMITS.iter().any(|(n, limit)| *n == file.name && file.size <= *limit);
        let total: u64 = self.files.iter().map(|file| file.size).sum();
        if total > MAX_EXPANDED || !self.files.iter().all(fits) {
            return Err(Error::Setup(
                "the pack would expand past what a verifier accepts; choose a shorter window"
                    .into(),
            ));
        }
        self.zip.finish().map_err(io::Error::from)?.flush()?;
        Ok(())
    }
}
