//! A set of indexes.

use std::ops::Range;

use crate::Error;

/// Ascending ranges, none of which is empty or touches another.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Ranges(Vec<Range<u64>>);

impl Ranges {
    /// The ranges that a caller gave for a log of `size` entries.
    pub fn given(ranges: &[Range<u64>], size: u64) -> Result<Self, Error> {
        if !ranges.iter().flat_map(|range| [range.start, range.end]).is_sorted() {
            return Err(Error::Invalid("ranges that overlap or do not ascend".into()));
        }
        match ranges.last() {
            Some(last) if last.end > size => Err(Error::OutOfRange),
            _ => Ok(ranges.iter().cloned().collect()),
        }
    }

    /// Adds a range that starts no earlier than the last one.
    pub fn push(&mut self, range: Range<u64>) {
        match self.0.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if last.end >= range.start => last.end = last.end.max(range.end),
            _ => self.0.push(range),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().cloned()
    }

    pub fn count(&self) -> u64 {
        self.iter().map(|range| range.end - range.start).sum()
    }

    pub fn contains(&self, index: u64) -> bool {
        self.within(index..index + 1).next().is_some()
    }

    /// Its parts that lie in `bounds`.
    pub fn within(&self, bounds: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let rest = &self.0[self.0.partition_point(|range| range.end <= bounds.start)..];
        let cut =
            move |range: &Range<u64>| range.start.max(bounds.start)..range.end.min(bounds.end);
        rest.iter().map(cut).take_while(|range| !range.is_empty())
    }

    /// The parts of `bounds` that it lacks.
    pub fn gaps(&self, bounds: Range<u64>) -> Self {
        let ends = self.within(bounds.clone()).map(|range| range.start).chain([bounds.end]);
        let starts = [bounds.start].into_iter().chain(self.within(bounds).map(|range| range.end));
        starts.zip(ends).map(|(start, end)| start..end).collect()
    }
}

impl FromIterator<Range<u64>> for Ranges {
    fn from_iter<All: IntoIterator<Item = Range<u64>>>(all: All) -> Self {
        let (mut all, mut ranges) = (Vec::from_iter(all), Self::default());
        all.sort_by_key(|range| range.start);
        all.into_iter().for_each(|range| ranges.push(range));
        ranges
    }
}
