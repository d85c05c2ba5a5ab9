//! The receiver's stable record of one context.

use minicbor::{Decode, Encode};

use crate::{Lineage, Outcomes, RangeSet, StoreId};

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
    /// The tags of the last numbers. Those of earlier ones are filed apart.
    #[cbor(n(6), default)]
    pub lineage: Lineage,
    /// Numbers that entered the queue, and that an accident to the store then destroyed.
    #[cbor(n(7), default)]
    pub destroyed: RangeSet,
    /// At a middle node: accepted numbers that have neither reached the last node nor ended.
    #[cbor(n(8), default)]
    pub in_transit: RangeSet,
    /// And those that have ended before they reached it. Kept, so that no Ack ever calls them delivered.
    #[cbor(n(9), default)]
    pub stopped: RangeSet,
}

impl Barrier {
    /// Whether it has shrunk to its last form, needed only to refuse duplicates.
    pub fn is_at_rest(&self) -> bool {
        self.finished && self.unreleased.is_empty()
    }

    /// How many ranges it takes to write down.
    pub fn entries(&self) -> u64 {
        let sets = [&self.skipped, &self.unreleased, &self.in_transit, &self.stopped];
        (1 + sets.map(|set| set.ranges().len()).iter().sum::<usize>() + self.outcomes.entries()) as u64
    }
}
