//! Reading an untrusted ZIP archive within limits, and checksums on the way in and out.

use std::io::{self, Read, Seek, SeekFrom, Write};

use sha2::{Digest, Sha256};
use tallylog_scrapi::text::quoted;
use zip::ZipArchive;

use super::{HexHash, LIMITS, Listed, MANIFEST, MAX_EXPANDED, MIB};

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
        let zip = ZipArchive::new(file).map_err(|cause| damaged(&cause))?;
        let (directory, mut file) = (zip.central_directory_start(), zip.into_inner());
        let records = count_records(&mut file, directory).map_err(|cause| damaged(&cause))?;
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
        if records != zip.len() {
            return Err("a name occurs twice in the archive".into());
        }
        Ok(Self { zip, listed: Vec::new() })
    }

    pub fn manifest(&mut self) -> Result<Vec<u8>, String> {
        let member = self.zip.by_name(MANIFEST).map_err(|cause| format!("{MANIFEST}: {cause}"))?;
        let mut bytes = Vec::new();
        member.take(MIB).read_to_end(&mut bytes).map_err(|cause| format!("{MANIFEST}: {cause}"))?;
        Ok(bytes)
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
        self.stream(name, |file| {
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes).map_err(|cause| cause.to_string())?;
            Ok(bytes)
        })
    }

    /// Lets `read` take what it wants of a file, and then checks the whole file's checksum.
    pub fn stream<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(&mut dyn Read) -> Result<T, String>,
    ) -> Result<T, String> {
        let listed = self.listed(name).ok_or_else(|| format!("{name} is missing"))?.clone();
        let member = self.zip.by_name(name).map_err(|cause| format!("{name}: {cause}"))?;
        // One byte more shows a file that is longer than it declares.
        let mut file = Summed::new(member.take(listed.size + 1));
        let value = read(&mut file).map_err(|cause| format!("{name}: {cause}"))?;
        io::copy(&mut file, &mut io::sink()).map_err(|cause| format!("{name}: {cause}"))?;
        if file.listed(name) != listed {
            return Err(format!("{name} does not have the manifest's checksum"));
        }
        Ok(value)
    }
}

/// The library keeps one of two files with the same name, and other programs may show the other.
fn count_records(file: &mut (impl Read + Seek), directory: u64) -> io::Result<usize> {
    file.seek(SeekFrom::Start(directory))?;
    let (mut header, mut records) = ([0; 46], 0);
    while records <= LIMITS.len()
        && file.read_exact(&mut header).is_ok()
        && header.starts_with(b"PK\x01\x02")
    {
        let length = |at: usize| i64::from(u16::from_le_bytes([header[at], header[at + 1]]));
        file.seek_relative(length(28) + length(30) + length(32))?;
        records += 1;
    }
    Ok(records)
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
