//! The chunks that were read last. They are in memory only, so no file needs erasing.

use std::collections::VecDeque;

use bytes::Bytes;

pub(super) struct Cache {
    capacity: usize,
    /// An object's name, a position in it and the chunk there; the last one used comes first.
    chunks: VecDeque<(String, u64, Bytes)>,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, chunks: VecDeque::new() }
    }

    pub fn get(&mut self, name: &str, start: u64) -> Option<Bytes> {
        let place = self.chunks.iter().position(|kept| kept.1 == start && kept.0 == name)?;
        let kept = self.chunks.remove(place)?;
        let chunk = kept.2.clone();
        self.chunks.push_front(kept);
        Some(chunk)
    }

    pub fn insert(&mut self, name: &str, start: u64, chunk: Bytes) {
        self.chunks.push_front((name.to_owned(), start, chunk));
        self.chunks.truncate(self.capacity);
    }

    pub fn evict(&mut self, name: &str) {
        self.chunks.retain(|kept| kept.0 != name);
    }
}

#[test]
fn the_chunk_that_was_used_longest_ago_makes_room() {
    let mut cache = Cache::new(2);
    cache.insert("a", 0, "first".into());
    cache.insert("a", 1, "second".into());
    assert_eq!(cache.get("a", 0).unwrap(), "first");
    cache.insert("b", 0, "third".into());
    assert_eq!(cache.get("a", 1), None);
    cache.evict("a");
    assert_eq!((cache.get("a", 0), cache.get("b", 0)), (None, Some("third".into())));
}
