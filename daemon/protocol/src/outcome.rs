//! How messages end.

use std::{collections::BTreeMap, ops::Range};

use minicbor::{Decode, Encode};
use onceq_api::State;

use crate::RangeSet;

/// The last thing that a sender learns about a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
pub enum Outcome {
    #[n(0)]
    Consumed,
    /// The destination already had its key and body, under another id.
    #[n(1)]
    Duplicate,
    #[n(2)]
    Expired,
    #[n(3)]
    Purged,
    /// It was delivered, but the destination's store no longer has it.
    #[n(4)]
    Lost,
    /// A consumer nacked it as dead.
    #[n(5)]
    Rejected,
    /// It failed its checksum.
    #[n(6)]
    Corrupt,
    /// It is larger than the destination accepts.
    #[n(7)]
    TooLarge,
    /// The destination cannot tell whether it has had it before.
    #[n(8)]
    InDoubt,
    /// It was leased as often as its queue allows.
    #[n(9)]
    MaxAttempts,
}

impl Outcome {
    pub fn state(self) -> State {
        match self {
            Self::Consumed => State::Consumed,
            Self::Duplicate => State::Delivered,
            Self::Expired => State::Expired,
            Self::Purged => State::Purged,
            Self::Lost => State::Lost,
            Self::Rejected | Self::Corrupt | Self::TooLarge | Self::InDoubt | Self::MaxAttempts => {
                State::Dead
            }
        }
    }

    /// The word for it in receipts, dead letters and metrics.
    pub fn word(self) -> &'static str {
        match self {
            Self::Consumed => "consumed",
            Self::Duplicate => "duplicate",
            Self::Expired => "expired",
            Self::Purged => "purged",
            Self::Lost => "lost",
            Self::Rejected => "rejected",
            Self::Corrupt => "corrupt",
            Self::TooLarge => "too_large",
            Self::InDoubt => "in_doubt",
            Self::MaxAttempts => "max_attempts",
        }
    }

    /// Whether an accident has destroyed the message, so that its key or number may be used again.
    pub fn is_destruction(self) -> bool {
        matches!(self, Self::Lost | Self::Corrupt)
    }

    /// What a receipt adds when its state does not say it all.
    pub fn reason(self) -> Option<&'static str> {
        matches!(self.state(), State::Dead | State::Delivered).then(|| self.word())
    }
}

/// The outcomes of some of a context's numbers. A number keeps the first outcome that it is given.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct Outcomes(#[n(0)] BTreeMap<Outcome, RangeSet>);

impl Outcomes {
    pub fn is_empty(&self) -> bool {
        self.0.values().all(RangeSet::is_empty)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Outcome, &RangeSet)> {
        self.0.iter().map(|(outcome, numbers)| (*outcome, numbers))
    }

    pub fn get(&self, number: u64) -> Option<Outcome> {
        self.iter().find(|(_, numbers)| numbers.contains(number)).map(|(outcome, _)| outcome)
    }

    /// How many numbers have an outcome.
    pub fn count(&self) -> u64 {
        self.0.values().map(RangeSet::count).sum()
    }

    /// How many ranges it takes to write down.
    pub fn entries(&self) -> usize {
        self.0.values().map(|numbers| numbers.ranges().len()).sum()
    }

    /// The numbers that have an outcome.
    pub fn numbers(&self) -> RangeSet {
        self.0.values().flat_map(RangeSet::ranges).collect()
    }

    /// Those of `numbers` that have no outcome.
    pub fn unsettled(&self, numbers: RangeSet) -> RangeSet {
        self.0.values().fold(numbers, |rest, settled| rest.minus(settled))
    }

    /// Gives `outcome` to those of `numbers` that have none, and says whether there were any.
    pub fn insert(&mut self, outcome: Outcome, numbers: impl Into<RangeSet>) -> bool {
        let new = self.unsettled(numbers.into());
        if !new.is_empty() {
            self.0.entry(outcome).or_default().extend(&new);
        }
        !new.is_empty()
    }

    /// Inserts all of `other`, and says whether any was new.
    pub fn extend(&mut self, other: &Self) -> bool {
        other
            .iter()
            .fold(false, |changed, (outcome, numbers)| self.insert(outcome, numbers.clone()) | changed)
    }

    pub fn within(&self, bounds: Range<u64>) -> Self {
        self.map(|numbers| numbers.within(bounds.clone()))
    }

    /// The same outcomes, for numbers that are lower by `distance`. None may be below that.
    pub fn lowered(&self, distance: u64) -> Self {
        self.map(|numbers| {
            numbers.ranges().map(|range| range.start - distance..range.end - distance).collect()
        })
    }

    pub fn remove(&mut self, gone: &RangeSet) {
        self.0.retain(|_, numbers| {
            numbers.subtract(gone);
            !numbers.is_empty()
        });
    }

    fn map(&self, change: impl Fn(&RangeSet) -> RangeSet) -> Self {
        let changed = self.iter().map(|(outcome, numbers)| (outcome, change(numbers)));
        Self(changed.filter(|(_, numbers)| !numbers.is_empty()).collect())
    }
}
