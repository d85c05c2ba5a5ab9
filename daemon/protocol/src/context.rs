//! The sender's stable record of one context: its used set and its receipts.

use std::ops::Range;

use minicbor::{Decode, Encode};

use crate::{ContextId, Lineage, MessageId, Outcome, Outcomes};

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
    /// The highest number that has been sent. Format 2 did not keep it.
    #[n(5)]
    pub sent: Option<u64>,
    /// The tags of the last unacked messages, by their [`Self::given_id`]. Earlier ones are filed apart.
    #[cbor(n(6), default)]
    pub lineage: Lineage,
    /// If it was forked from another context, the id that its first message was given there.
    #[n(7)]
    pub forked_from: Option<MessageId>,
    /// If it has forked, the context in which the numbers after `used` go on from 1.
    #[n(8)]
    pub forked_to: Option<ContextId>,
}

/// How far one message has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Queued,
    Delivered,
    Ended(Outcome),
}

impl Progress {
    /// Of several messages, the one that ranks lowest speaks for all.
    pub fn rank(self) -> u8 {
        match self {
            Self::Ended(outcome) if outcome.state().is_failure() => 0,
            Self::Queued => 1,
            Self::Delivered => 2,
            Self::Ended(Outcome::Duplicate) => 3,
            Self::Ended(_) => 4,
        }
    }
}

impl Context {
    pub fn new(id: ContextId) -> Self {
        Self {
            id,
            used: 0,
            floor: 0,
            outcomes: Outcomes::default(),
            withdrawn: Outcomes::default(),
            sent: Some(0),
            lineage: Lineage::default(),
            forked_from: None,
            forked_to: None,
        }
    }

    /// The id that a message was given when it was accepted, under which its outbox keeps it.
    pub fn given_id(&self, number: u64) -> MessageId {
        match self.forked_from {
            Some(first) => MessageId { number: first.number + number - 1, ..first },
            None => MessageId { context: self.id, number },
        }
    }

    /// The id here of the message that was given this id.
    pub fn current_id(&self, given: MessageId) -> Option<MessageId> {
        let before = self.given_id(0);
        let number = given.number.checked_sub(before.number).filter(|_| given.context == before.context)?;
        (1..=self.used).contains(&number).then_some(MessageId { context: self.id, number })
    }

    /// Moves the numbers from `first` on, which are unacked, to a new context that sorts next after this
    /// one. Its name depends only on what is forked, so a fork that is made twice repeats no message.
    pub(crate) fn fork(&mut self, first: u64, tag: crate::CommitTag) -> Self {
        let mixed = (u64::from(tag.0) << 32 | first).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let step = 1 + mixed % (u64::MAX - self.id.random).max(1);
        let id = ContextId { random: self.id.random.wrapping_add(step), ..self.id };
        let take = |outcomes: &mut Outcomes| {
            let taken = outcomes.within(first..u64::MAX).lowered(first - 1);
            *outcomes = outcomes.within(1..first);
            taken
        };
        let forked = Self {
            used: self.used - (first - 1),
            outcomes: take(&mut self.outcomes),
            withdrawn: take(&mut self.withdrawn),
            lineage: self.lineage.clone(),
            forked_from: Some(self.given_id(first)),
            forked_to: self.forked_to.replace(id),
            ..Self::new(id)
        };
        self.used = first - 1;
        forked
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
        let unsettled = outcomes.unsettled(numbers.clone().into()).last();
        let candidates = outcomes.iter().filter_map(|(_, numbers)| numbers.first()).chain(unsettled);
        let rank = |number: &u64| (self.progress(*number).map(Progress::rank), *number);
        candidates.min_by_key(rank).unwrap_or(numbers.start)
    }

    pub(crate) fn is_acked(&self) -> bool {
        self.floor == self.used
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.is_acked() && self.outcomes.count() == self.used
    }

    /// What is to be sent in place of an unacked message, if it was withdrawn.
    #[inline]
    pub fn mark(&self, number: u64) -> Option<Outcome> {
        self.outcomes.get(number).or_else(|| self.withdrawn.get(number))
    }
}
