//! Events that a log would not take, set aside so that they hold up no others.
//!
//! Each file is a CBOR sequence of statements, and is named by a number.

use std::path::{Path, PathBuf};
use std::{fs, io};

use tallylog_client::file;
use tallylog_scrapi::{Statement, cbor};

use crate::outbox::file_numbers;

const SUFFIX: &str = ".cbor";

pub struct Refused(PathBuf);

impl Refused {
    pub fn new(outbox: &Path, log: &str) -> Self {
        Self(outbox.join(format!("refused-{log}")))
    }

    pub fn list(&self) -> io::Result<Vec<u64>> {
        file_numbers(&self.0, SUFFIX).or_else(if_absent)
    }

    pub fn count(&self) -> io::Result<u64> {
        self.list()?.into_iter().map(|number| Ok(self.get(number)?.len() as u64)).sum()
    }

    pub fn get(&self, number: u64) -> io::Result<Vec<Statement>> {
        let bytes = fs::read(self.path(number)).or_else(if_absent)?;
        let (mut rest, mut statements) = (bytes.as_slice(), Vec::new());
        while !rest.is_empty() {
            let item = cbor::take(&mut rest, "a refused event").map_err(io::Error::other)?;
            let statement = Statement::parse(&item.into_bytes().unwrap_or_default());
            statements.push(statement.map_err(io::Error::other)?);
        }
        Ok(statements)
    }

    /// Sets more events aside. They get a new file, so that a batch that is read again after a
    /// crash replaces none.
    pub fn add(&self, statements: &[Statement]) -> io::Result<i64> {
        self.put(self.list()?.last().map_or(0, |last| last + 1), statements)
    }

    /// Replaces a file, and tells how many more events it holds than before.
    pub fn put(&self, number: u64, statements: &[Statement]) -> io::Result<i64> {
        let before = self.get(number)?.len();
        if statements.is_empty() {
            fs::remove_file(self.path(number))?;
        } else {
            fs::create_dir_all(&self.0)?;
            file::sync_name(&self.0)?;
            let bytes = cbor::byte_strings(statements.iter().map(Statement::to_bytes));
            file::replace(&self.path(number), &bytes, false)?;
        }
        Ok(statements.len() as i64 - before as i64)
    }

    fn path(&self, number: u64) -> PathBuf {
        self.0.join(format!("{number:012}{SUFFIX}"))
    }
}

fn if_absent<T: Default>(cause: io::Error) -> io::Result<T> {
    if cause.kind() == io::ErrorKind::NotFound { Ok(T::default()) } else { Err(cause) }
}
