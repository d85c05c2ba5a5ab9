//! The sender's stable record of one context: its used set and its receipts.

use std::ops::Range;

use minicbor::{Decode, Encode};

use crate::{ContextId, Outcome, Outcomes};

/// The most messages in a context. It bounds every range set, and so every record and Ack.
pub const CONTEXT_MESSAGES: u64 = 1 << 18;

/// A uniquely named run of messages to one address, numbered from 1.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Context {
    #[n(0)]
    pub id: ContextId,
    /// The used set is `1..=used`.
    #[n(1)]
    pub used: u64,
    /// All up to here have been acked, and their bodies dropped.
    #[n(2)]
    pub floor: u64,
    #[n(3)]
    pub outcomes: Outcomes,
    /// Unacked numbers that have expired or been purged, but may have arrived first. They are sent as
    /// marks, and the receiver's Ack decides.
    #[cbor(n(4), default)]
    pub withdrawn: Outcomes,
}

/// How far one message has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Queued,
    Delivered,
    Ended(Outcome),
}

impl Context {
    pub fn new(id: ContextId) -> Self {
        Self { id, used: 0, floor: 0, outcomes: Outcomes::default(), withdrawn: Outcomes::default() }
    }

    /// None for a number that was never given out.
    pub fn progress(&self, number: u64) -> Option<Progress> {
        (1..=self.used).contains(&number).then(|| match self.outcomes.get(number) {
            Some(outcome) => Progress::Ended(outcome),
            None if number <= self.floor => Progress::Delivered,
            None => Progress::Queued,
        })
    }

    /// The number whose receipt speaks for all of `numbers`: the first that failed, or else one of
    /// the least advanced.
    pub fn laggard(&self, numbers: Range<u64>) -> u64 {
        let outcomes = self.outcomes.within(numbers.clone());
        let first = |wanted: fn(Outcome) -> bool| {
            outcomes.iter().filter(|(outcome, _)| wanted(*outcome)).filter_map(|(_, set)| set.first()).min()
        };
        first(|outcome| outcome.state().is_failure())
            .or_else(|| outcomes.unsettled(numbers.clone().into()).last())
            .or_else(|| first(|outcome| outcome == Outcome::Duplicate))
            .unwrap_or(numbers.start)
    }

    pub(crate) fn is_acked(&self) -> bool {
        self.floor == self.used
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.is_acked() && self.outcomes.count() == self.used
    }
}
