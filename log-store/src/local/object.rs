//! A packed segment in the archive. Its name says what it holds, so a listing is a catalogue.

use std::sync::Arc;

use bytes::Bytes;

use super::journal::Bound;
use super::window::Readable;
use crate::Error;
use crate::archive::Archive;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Object {
    pub start: Bound,
    /// The position at which it ends.
    pub end: u64,
    pub generation: u64,
    /// The number of its entries that are not forgotten.
    pub whole: u64,
    /// The start of its SHA-256.
    pub hash: u64,
    pub length: u64,
}

struct Opened(Arc<Archive>, String, u64);

impl Object {
    /// All that the archive has. Names of another form are someone else's.
    pub fn list(archive: &Archive) -> Result<Vec<Self>, Error> {
        let parse = |(name, length): (String, u64)| {
            let numbers = name.strip_suffix(".segment")?.split('-').map(|part| part.parse().ok());
            let numbers: Vec<u64> = numbers.collect::<Option<_>>()?;
            let [size, position, end, generation, whole, hash] = numbers.try_into().ok()?;
            Some(Self { start: Bound { position, size }, end, generation, whole, hash, length })
        };
        Ok(archive.list()?.into_iter().filter_map(parse).collect())
    }

    pub fn name(&self) -> String {
        let Self { start: Bound { position, size }, end, generation, whole, hash, .. } = self;
        format!("{size:012}-{position}-{end}-{generation}-{whole}-{hash}.segment")
    }

    pub fn source(&self, archive: &Arc<Archive>) -> Arc<dyn Readable> {
        Arc::new(Opened(archive.clone(), self.name(), self.length))
    }
}

impl Readable for Opened {
    fn bytes(&self, position: u64, length: usize) -> Result<Bytes, Error> {
        self.0.read(&self.1, self.2, position, length)
    }

    fn end(&self) -> Result<u64, Error> {
        Ok(self.2)
    }

    fn name(&self) -> String {
        format!("{} in {}", self.1, self.0.location())
    }
}
