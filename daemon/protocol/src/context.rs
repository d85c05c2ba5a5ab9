//! The sender's stable record of one context: its used set and its receipts.

use std::ops::Range;

use minicbor::{Decode, Encode};

use crate::{ContextId, Lineage, MessageId, Outcome, Outcomes, RangeSet};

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
    /// All up to here have been acked. Their bodies are dropped, unless they are in `kept`.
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
    /// On a route: all up to here have reached its last node, or have ended on the way.
    #[n(9)]
    pub arrived: Option<u64>,
    /// Acked numbers whose bodies are still here, to be sent again if the receiver loses them.
    #[cbor(n(10), default)]
    pub kept: RangeSet,
    /// If there are any: where the caller would keep number 1.
    #[cbor(n(11), default)]
    pub first_position: u64,
    /// Whether an earlier node has asked for its messages to be kept until they end.
    #[cbor(n(12), default)]
    pub keeps_until_consumed: bool,
    /// Numbers that stand for a peer's messages, and whose outcome has yet to be passed back to that peer.
    #[cbor(n(13), default)]
    pub relayed: RangeSet,
    /// Their arrivals have been passed back up to here.
    #[cbor(n(14), default)]
    pub passed_back: u64,
}

/// How far one message has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
pub enum Progress {
    #[n(0)]
    Queued,
    #[n(1)]
    Delivered,
    #[n(2)]
    Ended(#[n(0)] Outcome),
}

impl Progress {
    /// Of several messages, the one that ranks lowest speaks for all.
    pub fn rank(self) -> u8 {
        match self {
            Self::Ended(outcome) if outcome.state().is_failure() => 0,
            Self::Queued => 1,
            Self::Delivered => 2,
            Self::Ended(Outcome::Duplicate | Outcome::Untracked | Outcome::Redriven) => 3,
            // Nobody was to consume these, so they must not hide that the others have been consumed.
            Self::Ended(Outcome::NoSubscribers | Outcome::AlreadyPublished) => 5,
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
            arrived: None,
            kept: RangeSet::default(),
            first_position: 0,
            keeps_until_consumed: false,
            relayed: RangeSet::default(),
            passed_back: 0,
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
            let taken = outcomes.renumbered(first..u64::MAX, 1);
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
            arrived: self.arrived.map(|_| 0),
            keeps_until_consumed: self.keeps_until_consumed,
            relayed: self.relayed.renumbered(first..u64::MAX, 1),
            ..Self::new(id)
        };
        self.relayed.remove(first..u64::MAX);
        self.used = first - 1;
        forked
    }

    /// None for a number that was never given out.
    pub fn progress(&self, number: u64) -> Option<Progress> {
        (1..=self.used).contains(&number).then(|| match self.outcomes.get(number) {
            Some(outcome) => Progress::Ended(outcome),
            None if number <= self.delivered() => Progress::Delivered,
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

    /// All up to here are in the destination queue, or have ended.
    pub fn delivered(&self) -> u64 {
        self.arrived.unwrap_or(self.floor)
    }

    /// The floor that frames state. A receiver that lacks any number above it is sent that again.
    pub fn stated_floor(&self) -> u64 {
        self.kept.first().map_or(self.floor, |first| first - 1).min(self.delivered())
    }

    /// The relayed numbers of which there is news to pass back.
    pub fn to_pass_back(&self) -> RangeSet {
        let mut numbers = self.relayed.minus(&self.outcomes.unsettled(self.relayed.clone()));
        numbers.extend(&self.relayed.within(self.passed_back + 1..self.delivered() + 1));
        numbers
    }

    /// Whether nothing but its receipts would be left of it.
    pub(crate) fn is_tidy(&self) -> bool {
        self.kept.is_empty() && self.relayed.is_empty()
    }

    pub(crate) fn is_acked(&self) -> bool {
        self.floor == self.used
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.is_acked() && self.has_ended()
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.outcomes.count() == self.used && self.is_tidy()
    }

    /// What is to be sent in place of a message, if it was withdrawn, or is acked and not to arrive again.
    #[inline]
    pub fn mark(&self, number: u64) -> Option<Outcome> {
        if number <= self.floor {
            return (!self.kept.contains(number) || self.outcomes.get(number).is_some())
                .then_some(Outcome::Lost);
        }
        self.outcomes.get(number).or_else(|| self.withdrawn.get(number))
    }
}
