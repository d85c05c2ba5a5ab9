//! Whether an Ack is about the sender's own messages, or about others that were given the same numbers.

use std::{borrow::Cow, ops::Range};

use crate::{Ack, CommitTag, Context, Lineage, RangeSet};

/// How far an Ack can be believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Agreement {
    /// The receiver has the sender's messages up to here. For any more, it must be asked for its history.
    Through(u64),
    /// It has those before this number, and from there on it has others.
    ForksAt(u64),
    /// It has forgotten whose messages it has up to here.
    InDoubtThrough(u64),
}

/// What is left of an Ack once it has been held against the sender's own tags.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Believed<'a> {
    /// For [`Sender::on_ack`](crate::Sender::on_ack).
    pub ack: Cow<'a, Ack>,
    /// Whether to follow that with [`Sender::inquiry`](crate::Sender::inquiry), for the rest.
    pub must_inquire: bool,
    pub has_forked: bool,
}

impl Agreement {
    /// The last number that the Ack settles.
    pub fn last(self) -> u64 {
        match self {
            Self::Through(last) | Self::InDoubtThrough(last) => last,
            Self::ForksAt(first) => first - 1,
        }
    }

    /// The numbers whose tags [`Self::new`] needs.
    pub fn needs(ack: &Ack, context: &Context) -> Range<u64> {
        let last = ack.through.min(context.used);
        match &ack.history {
            Some(history) => history.within(context.floor + 1..last + 1).numbers(),
            None => last..last + 1,
        }
    }

    /// For an Ack that reaches above the context's floor. `own` has the tags that the sender gave.
    pub fn new(ack: &Ack, context: &Context, own: &Lineage) -> Self {
        let (floor, last) = (context.floor, ack.through.min(context.used));
        if ack.skipped_above.is_some_and(|above| above > floor) {
            return Self::Through(floor);
        }
        let Some(history) = ack.history.as_ref().filter(|_| ack.tag.is_some()) else {
            let is_same = ack.tag.is_none_or(|theirs| [theirs, CommitTag::NONE].contains(&own.tag(last)));
            return Self::Through(if is_same { last } else { floor });
        };
        let forgotten = history.numbers().start.saturating_sub(1).min(last);
        let mut agreed = floor;
        for (numbers, tag) in history.within(floor + 1..last + 1).iter() {
            match own.tag(numbers.start).contradicts(tag) {
                true if agreed < forgotten => break,
                true => return Self::ForksAt(numbers.start),
                false => agreed = numbers.end - 1,
            }
        }
        if agreed < forgotten { Self::InDoubtThrough(forgotten) } else { Self::Through(agreed) }
    }
}

impl Ack {
    /// What it says of the numbers up to `last`.
    pub(crate) fn cut(&self, last: u64) -> Self {
        let mut cut = Self { through: last, is_final: false, missed: None, ..self.clone() };
        (cut.skipped, cut.outcomes) = (self.skipped.within(1..last + 1), self.outcomes.within(1..last + 1));
        // The count must include no message that the sender could yet send again.
        let beyond = RangeSet::from(last + 1..self.through + 1).minus(&self.skipped);
        cut.tally.total = self.tally.total.saturating_sub(beyond.count());
        cut
    }

    /// The same, with the numbers above `floor` as having come to no known end.
    pub(crate) fn doubting(&self, floor: u64, last: u64) -> Self {
        Self { through: last, skipped: (floor + 1..last + 1).into(), ..self.cut(floor) }
    }
}

#[test]
fn a_receiver_with_no_tags_is_believed_even_when_it_is_asked_for_them() {
    let context = Context { used: 9, floor: 2, ..Context::new(crate::ContextId::NONE) };
    let ack = Ack {
        through: 7,
        skipped_above: Some(2),
        history: Some(Lineage::new(3, Vec::new())),
        ..Ack::empty("q".parse().unwrap(), context.id, None)
    };
    assert_eq!(Agreement::new(&ack, &context, &Lineage::default()), Agreement::Through(7));
}

#[test]
fn a_part_of_an_ack_counts_just_the_messages_in_that_part() {
    let mut ack = Ack::empty("q".parse().unwrap(), crate::ContextId::NONE, None);
    (ack.through, ack.skipped, ack.tally.total) = (10, RangeSet::from_iter([2..3, 8..9]), 108);
    assert_eq!((ack.cut(5).tally.total, ack.cut(5).skipped), (104, RangeSet::from(2..3)));
}
