//! Sharing one peer's link among its outboxes.

use std::collections::{BTreeMap, VecDeque};

use onceq_api::limits;
use onceq_store::records::QueueId;

use crate::flight::LEAST_SHARE;

#[derive(Clone, Default)]
pub(super) struct Traffic {
    by_priority: BTreeMap<u8, Level>,
    outboxes: BTreeMap<QueueId, Standing>,
}

/// The outboxes of one priority.
#[derive(Clone, Default)]
struct Level {
    /// Those that may have something to send, in the order of their turns.
    ready: VecDeque<QueueId>,
    in_flight: u64,
}

#[derive(Clone)]
struct Standing {
    priority: u8,
    is_ready: bool,
    in_flight: u64,
}

impl Traffic {
    fn find(&mut self, outbox: QueueId) -> (&mut Standing, &mut Level) {
        let new = Standing { priority: limits::DEFAULT_PRIORITY, is_ready: false, in_flight: 0 };
        let standing = self.outboxes.entry(outbox).or_insert(new);
        let level = self.by_priority.entry(standing.priority).or_default();
        (standing, level)
    }

    pub(super) fn in_flight(&self) -> u64 {
        self.by_priority.values().map(|level| level.in_flight).sum()
    }

    /// Says whether that is news to the link. Follow it with [`Self::wake`].
    pub(super) fn set_priority(&mut self, outbox: QueueId, priority: u8) -> bool {
        let is_known = self.outboxes.contains_key(&outbox);
        let Standing { priority: old, in_flight, .. } = *self.find(outbox).0;
        if old != priority {
            self.forget(outbox);
            self.find(outbox).0.priority = priority;
            self.charge(outbox, in_flight, in_flight);
        }
        old != priority || !is_known
    }

    pub(super) fn wake(&mut self, outbox: QueueId) {
        let (standing, level) = self.find(outbox);
        if !std::mem::replace(&mut standing.is_ready, true) {
            level.ready.push_back(outbox);
        }
    }

    /// All of a peer's outboxes together get two shares. Those of a higher priority can have a little
    /// of a third, so that they need not wait for an Ack of the others. With any more, large messages
    /// that wait for the receiver's memory could use up the link's window.
    pub(super) fn next(&mut self, share: u64) -> Option<QueueId> {
        let (all, mut from_here_up) = (self.in_flight(), 0);
        let outbox = self.by_priority.values_mut().rev().find_map(|level| {
            from_here_up += level.in_flight;
            let shares = if from_here_up < LEAST_SHARE { 3 } else { 2 };
            (all < shares * share).then(|| level.ready.pop_front())?
        })?;
        self.find(outbox).0.is_ready = false;
        Some(outbox)
    }

    pub(super) fn has_slack(&self, share: u64) -> bool {
        self.in_flight() < share / 2
    }

    pub(super) fn has_waiting(&self) -> bool {
        self.by_priority.values().any(|level| !level.ready.is_empty())
    }

    pub(super) fn forget(&mut self, outbox: QueueId) {
        self.charge(outbox, 0, 0);
        self.find(outbox).1.ready.retain(|other| *other != outbox);
        self.outboxes.remove(&outbox);
    }

    /// One outbox is charged at most its share, so that a huge message does not shut out the others.
    pub(super) fn charge(&mut self, outbox: QueueId, bytes: u64, share: u64) {
        let ((standing, level), bytes) = (self.find(outbox), bytes.min(share));
        level.in_flight += bytes;
        level.in_flight -= std::mem::replace(&mut standing.in_flight, bytes);
    }

    /// For an Ack, which can only lower the charge.
    pub(super) fn refund(&mut self, outbox: QueueId, left: u64) {
        let charged = self.outboxes.get(&outbox).map_or(0, |standing| standing.in_flight);
        self.charge(outbox, left, charged);
    }
}

#[test]
fn a_higher_priority_goes_first_and_a_little_past_a_full_link() {
    use crate::flight::MOST_SHARE;

    let (mut traffic, [low, usual, urgent]) = (Traffic::default(), [1, 2, 3].map(QueueId));
    for (outbox, priority) in [(low, 0), (usual, 5), (urgent, 9)] {
        traffic.set_priority(outbox, priority);
        traffic.wake(outbox);
    }
    assert_eq!([(); 4].map(|()| traffic.next(MOST_SHARE)), [Some(urgent), Some(usual), Some(low), None]);
    for outbox in [low, usual] {
        traffic.charge(outbox, MOST_SHARE, MOST_SHARE);
    }
    [low, usual, urgent].into_iter().for_each(|outbox| traffic.wake(outbox));
    assert_eq!([(); 2].map(|()| traffic.next(MOST_SHARE)), [Some(urgent), None]);
    traffic.charge(urgent, LEAST_SHARE, MOST_SHARE);
    traffic.wake(urgent);
    assert_eq!(traffic.next(MOST_SHARE), None);
    traffic.set_priority(urgent, 8);
    traffic.charge(urgent, MOST_SHARE, MOST_SHARE);
    traffic.set_priority(QueueId(4), 9);
    traffic.wake(QueueId(4));
    assert_eq!(traffic.next(MOST_SHARE), None, "three shares are the most");
}
