//! That every ZIP reader sees the same files in an archive.
//!
//! Some readers follow the central directory, some read the local headers from the start, and some
//! search for either. They agree only if the listed files and the directory are all that there is.
//! The offsets are those of section 4.3 of PKWARE's APPNOTE.

use std::io::{self, Read, Seek, SeekFrom};

const HAS_DESCRIPTOR: u64 = 1 << 3;
/// The flags for the compression level, a data descriptor and UTF-8 names.
const HARMLESS_FLAGS: u64 = 0b110 | HAS_DESCRIPTOR | 1 << 11;
const DEFLATED: u64 = 8;
const ZIP64: u64 = 0x0001;
/// Times and owners. Other fields can give a file a second name.
const HARMLESS_FIELDS: [u64; 6] = [ZIP64, 0x000a, 0x5455, 0x5855, 0x7855, 0x7875];
const MAX_FIELD_BYTES: usize = 32;

/// What a local header and its record in the directory both say.
#[derive(PartialEq)]
struct Header {
    name: Vec<u8>,
    flags: u64,
    method: u64,
    /// The checksum, the compressed size and the size.
    sums: [u64; 3],
}

/// `directory` is where the ZIP library found the central directory, and `names` how many different
/// names it holds.
pub fn check(file: &mut (impl Read + Seek), directory: u64, names: usize) -> Result<(), String> {
    let mut checked = || {
        file.seek(SeekFrom::Start(directory))?;
        let mut listed = Vec::new();
        while listed.len() < names {
            listed.push(read_record(file)?);
        }
        check_end(file, directory, names as u64)?;
        listed.sort_by_key(|(offset, _)| *offset);
        file.rewind()?;
        for (offset, header) in &listed {
            require(file.stream_position()? == *offset, OUTSIDE)?;
            skip_file(file, header)?;
        }
        require(file.stream_position()? == directory, OUTSIDE)
    };
    checked().map_err(|cause: io::Error| match cause.kind() {
        io::ErrorKind::UnexpectedEof => "not a whole ZIP archive: it is cut short".into(),
        _ => cause.to_string(),
    })
}

const OUTSIDE: &str =
    "the archive holds data that its directory does not list, which other programs may show";

/// One record of the central directory, with the offset of its file.
fn read_record(file: &mut impl Read) -> io::Result<(u64, Header)> {
    let fixed = take(file, 46)?;
    require(fixed.starts_with(b"PK\x01\x02") && number(&fixed[32..34]) == 0, OUTSIDE)?;
    let (header, offset) = read_header(file, &fixed[8..32], Some(number(&fixed[42..46])))?;
    // A reader that goes from the start must guess where a stored file with a descriptor ends.
    let has_clear_end = header.flags & HAS_DESCRIPTOR == 0 || header.sums[1] == 0;
    let is_plain = header.flags & !HARMLESS_FLAGS == 0
        && (header.method == DEFLATED || header.method == 0 && has_clear_end);
    require(is_plain, "a file in the archive is not plainly stored or deflated")?;
    Ok((offset, header))
}

/// `fixed` runs from the flags to the length of the extra fields, which both kinds of header share.
fn read_header(
    file: &mut impl Read,
    fixed: &[u8],
    offset: Option<u64>,
) -> io::Result<(Header, u64)> {
    let name = take(file, number(&fixed[20..22]))?;
    let fields = take(file, number(&fixed[22..24]))?;
    let mut wide = [number(&fixed[16..20]), number(&fixed[12..16]), offset.unwrap_or(0)];
    let mut fields = fields.as_slice();
    while !fields.is_empty() {
        let label = take(&mut fields, 4)?;
        let (id, data) = (number(&label[..2]), take(&mut fields, number(&label[2..]))?);
        require(HARMLESS_FIELDS.contains(&id) && data.len() <= MAX_FIELD_BYTES, OUTSIDE)?;
        if id == ZIP64 {
            let full = wide.iter_mut().filter(|value| **value == u64::from(u32::MAX));
            full.zip(data.chunks_exact(8)).for_each(|(value, bytes)| *value = number(bytes));
        }
    }
    let [size, compressed, offset] = wide;
    let sums = [number(&fixed[8..12]), compressed, size];
    Ok((Header { name, flags: number(&fixed[..2]), method: number(&fixed[2..4]), sums }, offset))
}

fn skip_file(file: &mut (impl Read + Seek), listed: &Header) -> io::Result<()> {
    const DIFFERS: &str = "a file's own header differs from the archive's directory";
    let fixed = take(file, 30)?;
    require(fixed.starts_with(b"PK\x03\x04"), OUTSIDE)?;
    let (mut own, _) = read_header(file, &fixed[6..], None)?;
    let end = file.stream_position()?.checked_add(listed.sums[1]);
    let end = file.seek(SeekFrom::Start(end.ok_or(io::ErrorKind::UnexpectedEof)?))?;
    if own.flags & HAS_DESCRIPTOR != 0 {
        // The directory follows, so there are always enough bytes for its longest form.
        let rest = take(file, 24)?;
        let [crc, compressed, size] = listed.sums.map(u64::to_le_bytes);
        let forms = [(4, 8), (4, 4), (0, 8), (0, 4)].map(|(signature, width)| {
            [&b"PK\x07\x08"[..signature], &crc[..4], &compressed[..width], &size[..width]].concat()
        });
        // Only its signature shows where a stored file's descriptor starts.
        let forms = &forms[..if own.method == DEFLATED { 4 } else { 2 }];
        let form = forms.iter().find(|form| rest.starts_with(form));
        file.seek(SeekFrom::Start(end + form.ok_or(io::Error::other(DIFFERS))?.len() as u64))?;
        let unset = own.sums.iter_mut().zip(listed.sums).filter(|(own, _)| **own == 0);
        unset.for_each(|(own, listed)| *own = listed);
    }
    require(own == *listed, DIFFERS)
}

/// Only the records that end an archive may follow the directory, and they must point to it.
fn check_end(file: &mut (impl Read + Seek), directory: u64, names: u64) -> io::Result<()> {
    let position = file.stream_position()?;
    let mut bytes = Vec::new();
    file.take(56 + 20 + 22 + 1).read_to_end(&mut bytes)?;
    require(!bytes.starts_with(b"PK\x01\x02"), "a name occurs twice in the archive")?;
    let right = [names, position - directory, directory];
    let (zip64, end) = bytes.split_at(if bytes.len() == 56 + 20 + 22 { 56 + 20 } else { 0 });
    require(end.len() == 22 && end.starts_with(b"PK\x05\x06") && end.ends_with(&[0, 0]), OUTSIDE)?;
    let is_deferred = |field: &[u8]| !zip64.is_empty() && field.iter().all(|byte| *byte == 0xff);
    let mut fields = [&end[10..12], &end[12..16], &end[16..20]].into_iter().zip(right);
    require(fields.all(|(field, right)| number(field) == right || is_deferred(field)), OUTSIDE)?;
    require(
        zip64.is_empty()
            || zip64.starts_with(b"PK\x06\x06")
                && [32, 40, 48].map(|at| number(&zip64[at..at + 8])) == right
                && zip64[56..].starts_with(b"PK\x06\x07")
                && number(&zip64[64..72]) == position,
        OUTSIDE,
    )
}

fn take(file: &mut impl Read, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length as usize];
    file.read_exact(&mut bytes).map(|()| bytes)
}

fn number(little_endian: &[u8]) -> u64 {
    little_endian.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

fn require(holds: bool, problem: &str) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::Error::other(problem)) }
}
