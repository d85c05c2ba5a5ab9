//! Sets of numbers, kept as ranges.

use std::{fmt, ops::Range};

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

/// A set of numbers below `u64::MAX`. Its size follows the gaps in it, not the numbers.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct RangeSet {
    /// Ascending, none empty, no two touching.
    ranges: Vec<Range<u64>>,
}

impl RangeSet {
    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// How many numbers it holds.
    pub fn count(&self) -> u64 {
        self.ranges.iter().map(|range| range.end - range.start).sum()
    }

    pub fn ranges(&self) -> impl ExactSizeIterator<Item = Range<u64>> + '_ {
        self.ranges.iter().cloned()
    }

    pub fn first(&self) -> Option<u64> {
        self.ranges.first().map(|range| range.start)
    }

    pub fn last(&self) -> Option<u64> {
        self.ranges.last().map(|range| range.end - 1)
    }

    pub fn contains(&self, number: u64) -> bool {
        let at = self.ranges.partition_point(|range| range.end <= number);
        self.ranges.get(at).is_some_and(|range| range.start <= number)
    }

    pub fn insert(&mut self, new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        let from = self.ranges.partition_point(|range| range.end < new.start);
        let to = self.ranges.partition_point(|range| range.start <= new.end);
        if from == to {
            self.ranges.insert(from, new);
        } else {
            self.ranges[from] = new.start.min(self.ranges[from].start)..new.end.max(self.ranges[to - 1].end);
            self.ranges.drain(from + 1..to);
        }
    }

    pub fn remove(&mut self, old: Range<u64>) {
        let hit = self.overlapping(&old);
        if !hit.is_empty() {
            let left = self.ranges[hit.start].start..old.start;
            let right = old.end..self.ranges[hit.end - 1].end;
            self.ranges.splice(hit, [left, right].into_iter().filter(|range| !range.is_empty()));
        }
    }

    /// Adds all of `other`. Only the ranges among which it lies are looked at.
    pub fn extend(&mut self, other: &Self) {
        let Some((first, last)) = other.first().zip(other.last()) else { return };
        if other.ranges.len() == 1 {
            return self.insert(first..last + 1);
        }
        let near = self.overlapping(&(first.saturating_sub(1)..last.saturating_add(2)));
        let joined: Self = self.ranges[near.clone()].iter().cloned().chain(other.ranges()).collect();
        self.ranges.splice(near, joined.ranges);
    }

    /// Removes all of `other`, at the same cost.
    pub fn subtract(&mut self, other: &Self) {
        let Some((first, last)) = other.first().zip(other.last()) else { return };
        let near = self.overlapping(&(first..last + 1));
        let rest = Self { ranges: self.ranges[near.clone()].to_vec() }.minus(other);
        self.ranges.splice(near, rest.ranges);
    }

    /// The highest number here that is below `bound`.
    pub fn last_below(&self, bound: u64) -> Option<u64> {
        let before = self.ranges.partition_point(|range| range.start < bound);
        self.ranges[..before].last().map(|range| range.end.min(bound) - 1)
    }

    /// The numbers here that lie within `bounds`.
    pub fn within(&self, bounds: Range<u64>) -> Self {
        let clip = |range: &Range<u64>| range.start.max(bounds.start)..range.end.min(bounds.end);
        Self { ranges: self.ranges[self.overlapping(&bounds)].iter().map(clip).collect() }
    }

    /// The same, moved so that the start of `bounds` becomes `first`.
    pub fn renumbered(&self, bounds: Range<u64>, first: u64) -> Self {
        let moved = |number: u64| number - bounds.start + first;
        let within = self.within(bounds.clone());
        Self { ranges: within.ranges().map(|range| moved(range.start)..moved(range.end)).collect() }
    }

    /// Cuts it at the multiples of `size`. Each part comes with how many of those lie below it, not counting 0.
    pub fn pages(&self, size: u64) -> impl Iterator<Item = (u64, Self)> {
        let first = self.first().map(|first| first / size);
        let next = move |page: &u64| {
            let bound = (page + 1) * size;
            let later = self.ranges.get(self.ranges.partition_point(|range| range.end <= bound))?;
            Some(later.start.max(bound) / size)
        };
        std::iter::successors(first, next)
            .map(move |page| (page, self.within(page * size..(page + 1) * size)))
    }

    /// The numbers here that are not in `other`.
    pub fn minus(&self, other: &Self) -> Self {
        let mut ranges = Vec::new();
        for mut rest in self.ranges() {
            for hole in &other.ranges[other.overlapping(&rest)] {
                if rest.start < hole.start {
                    ranges.push(rest.start..hole.start);
                }
                rest.start = hole.end;
            }
            if !rest.is_empty() {
                ranges.push(rest);
            }
        }
        Self { ranges }
    }

    /// The numbers in both.
    pub fn intersection(&self, other: &Self) -> Self {
        self.minus(&self.minus(other))
    }

    /// The indices of the ranges that share a number with `bounds`.
    fn overlapping(&self, bounds: &Range<u64>) -> Range<usize> {
        if bounds.is_empty() {
            return 0..0;
        }
        let from = self.ranges.partition_point(|range| range.end <= bounds.start);
        from..self.ranges.partition_point(|range| range.start < bounds.end)
    }
}

impl From<Range<u64>> for RangeSet {
    fn from(range: Range<u64>) -> Self {
        Self { ranges: if range.is_empty() { Vec::new() } else { vec![range] } }
    }
}

impl FromIterator<Range<u64>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut ranges = Vec::from_iter(ranges);
        ranges.sort_by_key(|range| range.start);
        let mut set = Self::default();
        ranges.into_iter().for_each(|range| set.insert(range));
        set
    }
}

impl fmt::Debug for RangeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(&self.ranges).finish()
    }
}

/// An array of pairs: the gap since the last range ended, then the length of the next.
impl<C> Encode<C> for RangeSet {
    fn encode<W: encode::Write>(&self, e: &mut Encoder<W>, _: &mut C) -> Result<(), encode::Error<W::Error>> {
        e.array(2 * self.ranges.len() as u64)?;
        let mut end = 0;
        for range in &self.ranges {
            e.u64(range.start - end)?.u64(range.end - range.start)?;
            end = range.end;
        }
        Ok(())
    }
}

impl<C> Decode<'_, C> for RangeSet {
    fn decode(d: &mut Decoder<'_>, _: &mut C) -> Result<Self, decode::Error> {
        let malformed = || decode::Error::message("malformed range set");
        let items = d.array()?.filter(|items| items % 2 == 0).ok_or_else(malformed)?;
        let (mut ranges, mut end) = (Vec::new(), 0u64);
        for _ in 0..items / 2 {
            let (gap, length) = (d.u64()?, d.u64()?);
            if length == 0 || (gap == 0 && !ranges.is_empty()) {
                return Err(malformed());
            }
            let start = end.checked_add(gap).ok_or_else(malformed)?;
            end = start.checked_add(length).ok_or_else(malformed)?;
            ranges.push(start..end);
        }
        Ok(Self { ranges })
    }
}
