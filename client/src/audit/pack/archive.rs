//! A pack's files: reading untrusted ones within limits, and writing them, with checksums.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};
use tallylog_scrapi::text::quoted;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::folder::Member;
use super::format::*;
use super::zipped::Zipped;
use crate::Error;
use crate::audit::options::PackFormat;

pub struct Archive<R> {
    source: Source<R>,
    members: Vec<Member>,
    /// The manifest's list, once it is known to name exactly the archive's other files.
    listed: Vec<Listed>,
}

enum Source<R> {
    Zip(Zipped<R>),
    Folder(PathBuf),
}

/// Counts and hashes what passes through.
pub struct Summed<T> {
    pub inner: T,
    size: u64,
    hash: Sha256,
}

impl Archive<File> {
    pub fn in_folder(folder: &Path, members: Vec<Member>) -> Result<Self, String> {
        check_limits(&members)?;
        Ok(Self { source: Source::Folder(folder.to_owned()), members, listed: Vec::new() })
    }
}

impl<R: Read + Seek> Archive<R> {
    pub fn open(file: R) -> Result<Self, String> {
        let (zip, members) = Zipped::open(file, check_limits)?;
        Ok(Self { source: Source::Zip(zip), members, listed: Vec::new() })
    }

    pub fn manifest(&mut self) -> Result<Vec<u8>, String> {
        self.expand(MANIFEST, read_all).map(|(bytes, _)| bytes)
    }

    pub fn expect(&mut self, listed: &[Listed]) -> Result<(), String> {
        for name in self.members.iter().map(|file| &file.name).filter(|name| *name != MANIFEST) {
            if listed.iter().filter(|file| file.name == *name).count() != 1 {
                return Err(format!("the manifest does not list {name} exactly once"));
            }
        }
        for Listed { name, size, .. } in listed {
            let member = self.members.iter().find(|file| file.name == *name && name != MANIFEST);
            if member.ok_or_else(|| format!("{} is missing", quoted(name)))?.size != *size {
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

    /// Compares the checksums first, so that a file of another size is never expanded.
    pub fn check_same(&mut self, expected: &Listed, what: &str) -> Result<(), String> {
        if self.listed(&expected.name) != Some(expected) {
            return Err(format!("{} is not what {what}", expected.name));
        }
        self.stream(&expected.name, |_| Ok(()))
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

    fn expand<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(&mut dyn Read) -> Result<T, String>,
    ) -> Result<(T, Listed), String> {
        let member = self.members.iter().find(|file| file.name == name);
        let member = member.ok_or_else(|| format!("{name} is missing"))?;
        let summed = |file: &mut dyn Read| {
            let mut file = Summed::new(file);
            let value = read(&mut file)?;
            io::copy(&mut file, &mut io::sink()).map_err(|cause| cause.to_string())?;
            Ok((value, file.listed(name)))
        };
        let read = match &mut self.source {
            Source::Zip(zip) => zip.expand(member.index, summed),
            // One byte more shows a file that has grown since it was listed.
            Source::Folder(folder) => File::open(folder.join(name))
                .map_err(|cause| cause.to_string())
                .and_then(|file| summed(&mut file.take(member.size + 1))),
        };
        read.map_err(|cause| format!("{name}: {cause}"))
    }
}

/// Checks the names and the declared sizes, before anything is read.
fn check_limits(members: &[Member]) -> Result<(), String> {
    for Member { name, size, .. } in members {
        let limit =
            limit_of(name).ok_or_else(|| format!("{} is no file of a pack", quoted(name)))?;
        if *size > limit {
            return Err(format!("{name} expands past its limit of {} MiB", limit / MIB));
        }
    }
    match members.iter().map(|file| file.size).sum::<u64>() {
        ..=MAX_EXPANDED => Ok(()),
        _ => Err(format!("it expands past the limit of {} GiB", MAX_EXPANDED >> 30)),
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
    pub format: PackFormat,
    pub files: Vec<Listed>,
}

impl<W: Write + Seek> Writer<W> {
    pub fn new(out: W, format: PackFormat) -> Self {
        Self { zip: ZipWriter::new(out), format, files: Vec::new() }
    }

    /// Adds what was written to a temporary file.
    pub fn add_file(&mut self, name: &str, mut file: impl Read + Seek) -> io::Result<()> {
        file.rewind()?;
        self.copy(name, file)
    }

    pub fn add(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.copy(name, bytes)
    }

    fn copy(&mut self, name: &str, mut from: impl Read) -> io::Result<()> {
        self.add_written(name, |file| io::copy(&mut from, file).map(drop))
    }

    pub fn add_written(
        &mut self,
        name: &str,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut file = self.start(name)?;
        write(&mut file)?;
        let listed = file.listed(name);
        self.files.push(listed);
        Ok(())
    }

    pub fn start(&mut self, name: &str) -> io::Result<Summed<&mut ZipWriter<W>>> {
        // Most of a pack is hashes and signatures, on which higher levels only spend time.
        let options = SimpleFileOptions::default().compression_level(Some(2));
        self.zip.start_file(
            name,
            options.large_file([STATEMENTS, READABLE, EVENTS_TABLE].contains(&name)),
        )?;
        Ok(Summed::new(&mut self.zip))
    }

    pub fn finish(self) -> Result<(), Error> {
        let fits = |file: &Listed| limit_of(&file.name).is_some_and(|limit| file.size <= limit);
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
