//! Values on their way into and out of rows, with their checksums.

use bytes::Bytes;
use tallylog_merkle::{Hash, Node};
use tokio_postgres::Row;
use tokio_postgres::types::FromSql;

use crate::backend::Note;
use crate::tree::{Subject, digest, widen};
use crate::{Entry, Error, Head, NewEntry};

/// No log gets as far as 2^63, so a larger number means the same as that one.
pub(crate) fn bigint(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

pub(crate) fn node_id(node: Node) -> i64 {
    bigint(node.index * 64 + u64::from(node.level))
}

pub(crate) fn note_key(key: u64) -> i64 {
    key.cast_signed() ^ i64::MIN
}

pub(crate) fn checksum(key: i64, parts: &[&[u8]]) -> i32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&key.to_le_bytes());
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize().cast_signed()
}

pub(crate) fn head_checksum(head: &Head) -> i32 {
    checksum(bigint(head.size), &[&head.time.to_le_bytes(), &head.root, &head.signed])
}

pub(crate) fn only(rows: &[Row]) -> Result<&Row, Error> {
    rows.first().ok_or_else(|| Error::Damaged("the table tallylog_log has lost its row".into()))
}

pub(crate) fn column<'a, T: FromSql<'a>>(row: &'a Row, place: usize) -> Result<T, Error> {
    row.try_get(place).map_err(|cause| Error::Damaged(format!("a table was altered: {cause}")))
}

pub(crate) fn number(row: &Row, place: usize) -> Result<u64, Error> {
    column(row, place).map(i64::cast_unsigned)
}

/// Reads `key, check, hash`, which is a node or an entry's digest.
pub(crate) fn hash(row: &Row) -> Result<Hash, Error> {
    let (key, bytes): (i64, &[u8]) = (column(row, 0)?, column(row, 2)?);
    let sound = checksum(key, &[bytes]) == column::<i32>(row, 1)?;
    bytes.try_into().ok().filter(|_| sound).ok_or_else(|| damaged(format!("the hash in row {key}")))
}

/// Reads `index, digest_check, digest, row_check, subject, annex, statement`.
pub(crate) fn entry(row: &Row, index: u64) -> Result<NewEntry, Error> {
    if number(row, 0)? != index {
        return Err(missing(index));
    }
    let [subject, annex, statement]: [&[u8]; 3] =
        [column(row, 4)?, column(row, 5)?, column(row, 6)?];
    let (stored, is_gone) = (hash(row).ok(), subject.is_empty() && statement.is_empty());
    let digest = stored.filter(|stored| is_gone || *stored == digest(statement));
    let sound = checksum(bigint(index), &[subject, annex]) == column::<i32>(row, 3)?;
    let subject = if is_gone { Some(Subject::default()) } else { subject.try_into().ok() };
    let (Some(digest), Some(subject), true) = (digest, subject.as_ref().map(widen), sound) else {
        return Err(damaged(format!("entry {index}")));
    };
    let [statement, annex] = [statement, annex].map(Bytes::copy_from_slice);
    Ok(NewEntry { entry: Entry { statement, annex }, digest, subject })
}

/// Reads `size, time, row_check, root, signed`.
pub(crate) fn head(row: &Row) -> Result<Head, Error> {
    let (size, time) = (number(row, 0)?, number(row, 1)?);
    let fails = || damaged(format!("the head of size {size}"));
    let root = column::<&[u8]>(row, 3)?.try_into().map_err(|_| fails())?;
    let head = Head { size, time, root, signed: Bytes::copy_from_slice(column(row, 4)?) };
    if head_checksum(&head) == column::<i32>(row, 2)? { Ok(head) } else { Err(fails()) }
}

/// Reads `topic, key, row_check, value`.
pub(crate) fn note(row: &Row) -> Result<Note, Error> {
    let (topic, key, value): (String, i64, Vec<u8>) =
        (column(row, 0)?, column(row, 1)?, column(row, 3)?);
    if checksum(key, &[topic.as_bytes(), &value]) != column::<i32>(row, 2)? {
        return Err(damaged(format!("a note of the topic {topic:?}")));
    }
    Ok(Note { topic, key: (key ^ i64::MIN).cast_unsigned(), value })
}

pub(crate) fn missing(index: u64) -> Error {
    Error::Damaged(format!("entry {index} is missing from the database"))
}

fn damaged(what: String) -> Error {
    Error::Damaged(format!("{what} in the database fails its checksum"))
}
