//! How messages end.

use std::{collections::BTreeMap, ops::Range};

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use onceq_api::{State, limits};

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
    /// It was delivered, and a store that went back in time has lost how it ended.
    #[n(10)]
    Untracked,
    /// It was published where no subscription matches.
    #[n(11)]
    NoSubscribers,
    /// The node had published it before, when it came another way.
    #[n(12)]
    AlreadyPublished,
    /// Its topic is not among those that the peer allows.
    #[n(13)]
    Forbidden,
    /// A peer made several copies of it, and one that had failed there has been redriven.
    #[n(14)]
    Redriven,
}

impl Outcome {
    pub fn state(self) -> State {
        match self {
            Self::Consumed => State::Consumed,
            Self::Duplicate
            | Self::Untracked
            | Self::NoSubscribers
            | Self::AlreadyPublished
            | Self::Redriven => State::Delivered,
            Self::Expired => State::Expired,
            Self::Purged => State::Purged,
            Self::Lost => State::Lost,
            Self::Rejected
            | Self::Corrupt
            | Self::TooLarge
            | Self::InDoubt
            | Self::MaxAttempts
            | Self::Forbidden => State::Dead,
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
            Self::Untracked => "untracked",
            Self::NoSubscribers => "no_subscribers",
            Self::AlreadyPublished => "already_published",
            Self::Forbidden => "forbidden",
            Self::Redriven => "redriven",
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

/// An outcome, and where it came about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct End {
    /// How many links away.
    pub hops: u8,
    pub outcome: Outcome,
}

impl End {
    /// It is written as one number: its outcome's code, and this for each hop.
    const HOP: u16 = 32;

    /// The same, as the node before sees it.
    pub(crate) fn further(self) -> Self {
        Self { hops: (self.hops + 1).min(limits::ROUTE_HOPS as u8), ..self }
    }
}

impl From<Outcome> for End {
    fn from(outcome: Outcome) -> Self {
        Self { hops: 0, outcome }
    }
}

impl<C> Encode<C> for End {
    fn encode<W: encode::Write>(&self, e: &mut Encoder<W>, _: &mut C) -> Result<(), encode::Error<W::Error>> {
        e.u16(self.outcome as u16 + Self::HOP * u16::from(self.hops))?.ok()
    }
}

impl<C> Decode<'_, C> for End {
    fn decode(d: &mut Decoder<'_>, _: &mut C) -> Result<Self, decode::Error> {
        let code = d.u16()?;
        if usize::from(code / Self::HOP) > limits::ROUTE_HOPS {
            return Err(decode::Error::message("an outcome is too far away"));
        }
        Ok(Self { hops: (code / Self::HOP) as u8, outcome: minicbor::decode(&[(code % Self::HOP) as u8])? })
    }
}

/// The outcomes of some of a context's numbers. A number keeps the first outcome that it is given.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct Outcomes(#[n(0)] BTreeMap<End, RangeSet>);

impl Outcomes {
    pub fn is_empty(&self) -> bool {
        self.0.values().all(RangeSet::is_empty)
    }

    /// An outcome comes once for each place where it came about.
    pub fn iter(&self) -> impl Iterator<Item = (Outcome, &RangeSet)> {
        self.ends().map(|(end, numbers)| (end.outcome, numbers))
    }

    pub fn ends(&self) -> impl Iterator<Item = (End, &RangeSet)> {
        self.0.iter().map(|(end, numbers)| (*end, numbers))
    }

    pub fn get(&self, number: u64) -> Option<Outcome> {
        self.end(number).map(|end| end.outcome)
    }

    pub fn end(&self, number: u64) -> Option<End> {
        self.ends().find(|(_, numbers)| numbers.contains(number)).map(|(end, _)| end)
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
    pub fn insert(&mut self, outcome: impl Into<End>, numbers: impl Into<RangeSet>) -> bool {
        let new = self.unsettled(numbers.into());
        if !new.is_empty() {
            self.0.entry(outcome.into()).or_default().extend(&new);
        }
        !new.is_empty()
    }

    /// Inserts all of `other`, and says whether any was new.
    pub fn extend(&mut self, other: &Self) -> bool {
        other
            .ends()
            .fold(false, |changed, (outcome, numbers)| self.insert(outcome, numbers.clone()) | changed)
    }

    pub fn within(&self, bounds: Range<u64>) -> Self {
        self.map(|numbers| numbers.within(bounds.clone()))
    }

    /// The outcomes of `numbers`, for as many numbers from `first` on.
    pub fn renumbered(&self, numbers: Range<u64>, first: u64) -> Self {
        self.map(|all| all.renumbered(numbers.clone(), first))
    }

    pub fn remove(&mut self, gone: &RangeSet) {
        self.0.retain(|_, numbers| {
            numbers.subtract(gone);
            !numbers.is_empty()
        });
    }

    fn map(&self, change: impl Fn(&RangeSet) -> RangeSet) -> Self {
        let changed = self.ends().map(|(outcome, numbers)| (outcome, change(numbers)));
        Self(changed.filter(|(_, numbers)| !numbers.is_empty()).collect())
    }
}
