//! The receiver's stable record of one context.

use minicbor::{Decode, Encode};

use crate::{Outcomes, RangeSet, StoreId};

/// The numbers of a context that a receiver has accepted, and what it still owes the sender.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Barrier {
    /// The store that opened the context. Once forgotten, the context counts towards that store's bound.
    #[n(0)]
    pub store: StoreId,
    /// The barrier is `1..=through`.
    #[n(1)]
    pub through: u64,
    /// Accepted numbers that never entered the queue. Kept, so that no Ack ever calls them delivered.
    #[n(2)]
    pub skipped: RangeSet,
    /// Accepted numbers whose outcome is still to come, or to be released by AckAck.
    #[n(3)]
    pub unreleased: RangeSet,
    /// The outcomes that those have so far.
    #[n(4)]
    pub outcomes: Outcomes,
    /// Whether the sender has said that it is done with the context.
    #[n(5)]
    pub finished: bool,
}

impl Barrier {
    /// Whether it has shrunk to its last form, needed only to refuse duplicates.
    pub fn is_at_rest(&self) -> bool {
        self.finished && self.unreleased.is_empty()
    }

    /// How many ranges it takes to write down.
    pub fn entries(&self) -> u64 {
        let outcomes: usize = self.outcomes.iter().map(|(_, numbers)| numbers.ranges().len()).sum();
        (1 + self.skipped.ranges().len() + self.unreleased.ranges().len() + outcomes) as u64
    }
}
