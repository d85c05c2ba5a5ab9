//! Lampson's specification S of reliable messages, made executable.
//!
//! S is a queue between a sender and a receiver: `put` appends to it, `get` takes its first message,
//! and the sender may be told that a message got through only once it has. In the paper a crash may
//! lose messages from the queue. The stable protocol promises more, so here **there is no action for
//! a crash**: a message leaves the queue only by `get`, or by an event that a user can see.

use std::{
    collections::{BTreeSet, VecDeque},
    fmt::Debug,
};

/// Something that S does not allow.
pub type Violation = String;

/// The messages from one node to one address. Each must be unlike all the others.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Spec<M> {
    queue: VecDeque<M>,
    /// Those in the queue that a ttl or a purge allows to be passed over.
    optional: BTreeSet<M>,
    /// Taken out of the queue by an accident. Each may yet arrive, once.
    in_doubt: BTreeSet<M>,
    /// Those that have ever arrived.
    got: BTreeSet<M>,
}

impl<M> Default for Spec<M> {
    fn default() -> Self {
        Self {
            queue: VecDeque::new(),
            optional: BTreeSet::new(),
            in_doubt: BTreeSet::new(),
            got: BTreeSet::new(),
        }
    }
}

impl<M: Copy + Ord + Debug> Spec<M> {
    /// The sender takes a message.
    pub fn put(&mut self, message: M) {
        self.optional.remove(&message);
        self.queue.push_back(message);
    }

    /// A message may be withdrawn on its way. If a later one arrives first, it has been.
    pub fn permit_withdrawal(&mut self, message: M) {
        self.optional.insert(message);
    }

    /// A message enters the destination queue.
    pub fn get(&mut self, message: M) -> Result<(), Violation> {
        if self.queue.contains(&message) {
            while self
                .queue
                .pop_front_if(|first| *first != message && self.optional.contains(first))
                .is_some()
            {}
        }
        if self.queue.pop_front_if(|first| *first == message).is_some() || self.in_doubt.remove(&message) {
            self.got.insert(message);
            return Ok(());
        }
        Err(match self.queue.front() {
            _ if self.got.contains(&message) => format!("{message:?} arrived twice"),
            Some(first) if self.queue.contains(&message) => format!("{message:?} overtook {first:?}"),
            _ => format!("{message:?} arrived, though it was never sent or was reported as not arriving"),
        })
    }

    /// The sender is told that a message has arrived.
    pub fn ack(&self, message: M) -> Result<(), Violation> {
        if self.got.contains(&message) {
            Ok(())
        } else {
            Err(format!("{message:?} is acked, but has not arrived"))
        }
    }

    /// The sender is told that a message has not arrived and never will.
    pub fn fail(&mut self, message: M) -> Result<(), Violation> {
        self.queue.retain(|queued| *queued != message);
        self.in_doubt.remove(&message);
        if self.got.contains(&message) {
            Err(format!("{message:?} is denied, but has arrived"))
        } else {
            Ok(())
        }
    }

    /// The sender gives a message up without knowing its fate, or its store loses all trace of it.
    pub fn abandon(&mut self, message: M) {
        if let Some(at) = self.queue.iter().position(|queued| *queued == message) {
            self.in_doubt.extend(self.queue.remove(at));
        }
    }

    /// A store loses all trace of a message's arrival, or of its withdrawal. It may be sent again.
    pub fn unget(&mut self, message: M) {
        self.in_doubt.insert(message);
    }

    pub fn is_queued(&self, message: M) -> bool {
        self.queue.contains(&message)
    }

    pub fn has_arrived(&self, message: M) -> bool {
        self.got.contains(&message)
    }

    /// The messages that are still owed. Once faults stop, there must come to be none.
    pub fn owed(&self) -> impl Iterator<Item = M> + '_ {
        self.queue.iter().copied().filter(|message| !self.optional.contains(message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_putting_three() -> Spec<u8> {
        let mut spec = Spec::default();
        (1..=3).for_each(|message| spec.put(message));
        spec
    }

    #[test]
    fn messages_arrive_once_in_order_and_are_acked_only_then() {
        let mut spec = after_putting_three();
        assert!(spec.ack(1).is_err() && spec.get(2).is_err() && spec.get(9).is_err());
        assert_eq!((spec.get(1), spec.ack(1)), (Ok(()), Ok(())));
        assert!(spec.get(1).is_err() && spec.fail(1).is_err());
        assert!(spec.owed().eq([2, 3]));
    }

    #[test]
    fn a_message_that_may_be_withdrawn_arrives_in_its_place_or_never() {
        let mut spec = after_putting_three();
        spec.permit_withdrawal(1);
        assert!(spec.clone().get(1).is_ok() && spec.clone().get(3).is_err());
        assert!(spec.get(2).is_ok() && spec.get(1).is_err());
    }

    #[test]
    fn a_failed_message_never_arrives_and_an_abandoned_one_at_most_once() {
        let mut spec = after_putting_three();
        spec.fail(1).unwrap();
        spec.abandon(2);
        assert_eq!((spec.get(3), spec.get(2)), (Ok(()), Ok(())));
        assert!(spec.get(1).is_err() && spec.get(2).is_err());
    }
}
