//! Tells apart two histories of one run of numbers.
//!
//! A machine that is reverted to a snapshot of its memory gives its numbers again, and cannot know it. So
//! each commit tags the numbers that it gives with fresh random bits. Two histories that have the same tag
//! for a number share the commit that gave it, and so they share all before it too.

use std::ops::Range;

use minicbor::{Decode, Encode};

/// The random bits of one commit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct CommitTag(#[n(0)] pub u32);

impl CommitTag {
    /// For numbers that an earlier release gave, or whose messages this store never saw.
    pub const NONE: Self = Self(0);

    pub fn new(random: u32) -> Self {
        Self(random.max(1))
    }

    /// Whether they are known to be of different commits.
    pub fn contradicts(self, other: Self) -> bool {
        self != other && self != Self::NONE && other != Self::NONE
    }
}

/// The tags of consecutive numbers.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Lineage {
    #[n(0)]
    first: u64,
    /// Each tag, after how many numbers in a row have it.
    #[n(1)]
    tags: Vec<(u32, CommitTag)>,
}

impl Lineage {
    pub fn new(first: u64, tags: Vec<(u32, CommitTag)>) -> Self {
        Self { first, tags }
    }

    pub fn into_tags(self) -> Vec<(u32, CommitTag)> {
        self.tags
    }

    /// How many commits it covers.
    pub fn commits(&self) -> usize {
        self.tags.len()
    }

    pub fn numbers(&self) -> Range<u64> {
        self.first..self.iter().last().map_or(self.first, |(numbers, _)| numbers.end)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Range<u64>, CommitTag)> {
        self.tags.iter().scan(self.first, |next, (count, tag)| {
            let start = std::mem::replace(next, next.saturating_add((*count).into()));
            Some((start..*next, *tag))
        })
    }

    pub fn tag(&self, number: u64) -> CommitTag {
        self.iter().find(|(numbers, _)| numbers.contains(&number)).map_or(CommitTag::NONE, |(_, tag)| tag)
    }

    pub fn last_tag(&self) -> CommitTag {
        self.tags.last().map_or(CommitTag::NONE, |(_, tag)| *tag)
    }

    /// Adds numbers that come after all that it has. Any that lie between get no tag.
    pub fn push(&mut self, numbers: Range<u64>, tag: CommitTag) {
        self.extend(&Self::new(numbers.start, vec![((numbers.end - numbers.start) as u32, tag)]));
    }

    /// The same, for all of `later`.
    pub fn extend(&mut self, later: &Self) {
        if self.tags.is_empty() {
            self.first = later.first;
        }
        let gap = later.first.saturating_sub(self.numbers().end) as u32;
        let gap = (!later.tags.is_empty()).then_some((gap, CommitTag::NONE));
        for (count, tag) in gap.into_iter().chain(later.tags.iter().copied()).filter(|(count, _)| *count > 0)
        {
            match self.tags.last_mut() {
                Some(last) if last.1 == tag => last.0 = last.0.saturating_add(count),
                _ => self.tags.push((count, tag)),
            }
        }
    }

    /// The part that lies within `bounds`.
    pub fn within(&self, bounds: Range<u64>) -> Self {
        let clip = |(numbers, tag): (Range<u64>, CommitTag)| {
            let count = numbers.end.min(bounds.end).saturating_sub(numbers.start.max(bounds.start));
            (count > 0).then_some((count as u32, tag))
        };
        Self::new(self.first.max(bounds.start), self.iter().filter_map(clip).collect())
    }

    /// Drops all after the first `commits`.
    pub fn truncate(&mut self, commits: usize) {
        self.tags.truncate(commits);
    }

    /// The same tags, for numbers that are lower by `distance`.
    pub fn lowered(self, distance: u64) -> Self {
        Self { first: self.first.saturating_sub(distance), ..self }
    }

    /// Once it covers more than `most` commits, gives up all but the last, for its owner to file away.
    pub fn spill(&mut self, most: usize) -> Option<Self> {
        (self.commits() > most).then(|| {
            let last = self.tags.split_off(self.tags.len() - 1);
            let older = std::mem::take(self);
            *self = Self::new(older.numbers().end, last);
            older
        })
    }
}

#[test]
fn a_lineage_keeps_each_numbers_tag_through_gaps_cuts_and_spills() {
    let mut lineage = Lineage::default();
    for (numbers, tag) in [(3..5, 7), (5..6, 7), (8..10, 9), (10..11, 4)] {
        lineage.push(numbers, CommitTag(tag));
    }
    let tags = |lineage: &Lineage| (2..12).map(|number| lineage.tag(number).0).collect::<Vec<_>>();
    assert_eq!((tags(&lineage), lineage.commits()), (vec![0, 7, 7, 7, 0, 0, 9, 9, 4, 0], 4));
    assert_eq!(tags(&lineage.within(5..9)), [0, 0, 0, 7, 0, 0, 9, 0, 0, 0]);
    let whole = lineage.clone();
    assert_eq!(lineage.spill(4), None);
    let mut older = lineage.spill(3).unwrap();
    assert_eq!((older.numbers(), lineage.numbers()), (3..10, 10..11));
    older.extend(&lineage);
    assert_eq!(older, whole);
}
