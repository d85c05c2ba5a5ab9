//! The receiver's side of one peer's outbox.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use onceq_api::Name;

use crate::{
    Ack, AckAck, Barrier, Blocked, ContextId, Credit, Messages, Outcome, Outcomes, RangeSet, Round, Stamp,
    StoreId, Tally,
};

/// Accepts each number of each context once, in order, and reports outcomes until they are released.
///
/// Its stable state is its [`Barrier`]s and its [`Tally`]. The caller keeps the queue, and the
/// barriers that have come to rest.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Receiver {
    queue: Name,
    barriers: BTreeMap<ContextId, Barrier>,
    tally: Tally,
    changed: BTreeSet<ContextId>,
    /// Contexts to be acked at once.
    owed: BTreeMap<ContextId, Remarks>,
    /// Contexts with outcomes that no Ack has carried yet.
    unreported: BTreeSet<ContextId>,
    /// Contexts with an Ack that needs an AckAck and has had none.
    unanswered: BTreeSet<ContextId>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Remarks {
    missed: Option<Round>,
    refused: Option<Stamp>,
    has_accepted: bool,
}

/// What the store knows of a context that the receiver does not hold.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Past {
    AtRest(Barrier),
    /// The bound is the highest stamp ever forgotten for this sender's store and this queue.
    Unknown {
        store: StoreId,
        bound: Stamp,
    },
}

impl Receiver {
    /// A receiver as it is after a start, with the barriers that are not at rest.
    pub fn recover(
        queue: Name,
        barriers: impl IntoIterator<Item = (ContextId, Barrier)>,
        tally: Tally,
    ) -> Self {
        Self {
            queue,
            barriers: barriers.into_iter().collect(),
            tally,
            changed: BTreeSet::new(),
            owed: BTreeMap::new(),
            unreported: BTreeSet::new(),
            unanswered: BTreeSet::new(),
        }
    }

    pub fn tally(&self) -> Tally {
        self.tally
    }

    pub fn barrier(&self, id: ContextId) -> Option<&Barrier> {
        self.barriers.get(&id)
    }

    pub fn barriers(&self) -> impl ExactSizeIterator<Item = &Barrier> {
        self.barriers.values()
    }

    /// Looks at a frame, and returns the indices of the entries that are new and next in order. The
    /// caller appends as many of them as it can, and then calls [`Self::accept`].
    ///
    /// `past` is needed only when [`Self::barrier`] has none for the frame's context.
    pub fn offer(&mut self, frame: &Messages, past: Option<Past>) -> Range<usize> {
        let id = frame.context;
        let remarks = self.owed.entry(id).or_default();
        if frame.total > self.tally.total {
            self.tally.missing = self.tally.missing.saturating_add(frame.total - self.tally.total);
            self.tally.total = frame.total;
        }
        if id == ContextId::NONE {
            return 0..0;
        }
        let recalled = match past {
            Some(Past::Unknown { bound, .. }) if id.stamp <= bound => {
                remarks.refused = Some(bound);
                return 0..0;
            }
            Some(Past::Unknown { store, .. }) => Some(Barrier { store, ..Barrier::default() }),
            Some(Past::AtRest(barrier)) => Some(Barrier { finished: false, ..barrier }),
            None => None,
        };
        if let Some(barrier) = recalled {
            self.barriers.entry(id).or_insert(barrier);
            self.changed.insert(id);
        }
        let Some(barrier) = self.barriers.get_mut(&id) else { return 0..0 };
        if frame.floor > barrier.through {
            // This store acked those numbers, and has since been wiped or restored.
            let mut lost = Outcomes::default();
            lost.insert(Outcome::Lost, barrier.through + 1..frame.floor + 1);
            extend(barrier, frame.floor - barrier.through, &lost);
            self.changed.insert(id);
        }
        match (barrier.through + 1).checked_sub(frame.first) {
            Some(seen) => frame.entries.len().min(seen as usize)..frame.entries.len(),
            None => {
                remarks.missed = Some(frame.round);
                0..0
            }
        }
    }

    /// Extends the barrier over the first `count` entries that were offered. All have been appended
    /// to the queue, but for those in `skipped`.
    pub fn accept(&mut self, frame: &Messages, count: usize, skipped: &Outcomes) {
        let Some(barrier) = self.barriers.get_mut(&frame.context) else { return };
        if count > 0 {
            extend(barrier, count as u64, skipped);
            barrier.finished = false;
            self.tally.total = self.tally.total.saturating_add(count as u64 - skipped.count());
            self.changed.insert(frame.context);
            self.owed.entry(frame.context).or_default().has_accepted = true;
        }
        if barrier.through + 1 < frame.first + frame.entries.len() as u64 {
            self.owed.entry(frame.context).or_default().missed = Some(frame.round);
        }
    }

    /// Records how delivered messages ended.
    pub fn settle(&mut self, id: ContextId, numbers: Range<u64>, outcome: Outcome) {
        if let Some(barrier) = self.barriers.get_mut(&id)
            && barrier.outcomes.insert(outcome, barrier.unreleased.within(numbers))
        {
            self.changed.insert(id);
            self.unreported.insert(id);
        }
    }

    pub fn on_ack_ack(&mut self, frame: &AckAck) {
        self.unanswered.remove(&frame.context);
        let Some(barrier) = self.barriers.get_mut(&frame.context) else { return };
        let released = barrier.outcomes.numbers().intersection(&frame.release);
        if !released.is_empty() || (frame.finished && !barrier.finished) {
            barrier.outcomes = barrier.outcomes.minus(&released);
            barrier.unreleased = barrier.unreleased.minus(&released);
            barrier.finished |= frame.finished;
            self.changed.insert(frame.context);
        }
    }

    /// Acks every context on a new link, which shows a sender that was wiped which ones to finish.
    pub fn link_up(&mut self) {
        let ids: Vec<_> = self.barriers.keys().copied().collect();
        self.owe(ids);
    }

    /// Acks the newest context, to tell the sender that the credit has changed.
    pub fn announce_credit(&mut self) {
        self.owe([self.barriers.keys().next_back().copied().unwrap_or(ContextId::NONE)]);
    }

    /// Whether it wants an AckAck. If a spell passes without one, call [`Self::repeat`].
    pub fn is_waiting(&self) -> bool {
        self.waiting().next().is_some()
    }

    /// Whether it has outcomes that no Ack has carried yet.
    pub fn has_unreported(&self) -> bool {
        !self.unreported.is_empty()
    }

    pub fn repeat(&mut self) {
        let ids: Vec<_> = self.waiting().collect();
        self.owe(ids);
    }

    /// The Acks to send after the next commit. New outcomes wait for the last Ack's AckAck, so a
    /// busy consumer costs a slow link one Ack for each round trip.
    pub fn take_acks(&mut self, credit: Credit, blocked: Option<Blocked>) -> Vec<Ack> {
        let ready: Vec<_> = self.unreported.difference(&self.unanswered).copied().collect();
        self.owe(ready);
        let owed = std::mem::take(&mut self.owed);
        let ack = |(context, remarks): (ContextId, Remarks)| {
            let mut ack = Ack::empty(self.queue.clone(), context, blocked);
            (ack.tally, ack.credit) = (self.tally, credit);
            (ack.missed, ack.refused) = (remarks.missed, remarks.refused);
            self.unreported.remove(&context);
            if let Some(barrier) = self.barriers.get(&context) {
                (ack.through, ack.released) = (barrier.through, barrier.unreleased.is_empty());
                (ack.skipped, ack.outcomes) = (barrier.skipped.clone(), barrier.outcomes.clone());
                // If it is lost, the sender asks again, since it has messages in flight.
                ack.needs_no_answer =
                    remarks.has_accepted && ack.outcomes.is_empty() && !self.unanswered.contains(&context);
                self.unanswered.extend((!ack.needs_no_answer).then_some(context));
            }
            ack
        };
        owed.into_iter().map(ack).collect()
    }

    /// The barriers that changed since the last call. Those at rest leave the receiver with this.
    pub fn take_changed(&mut self) -> Vec<(ContextId, Barrier)> {
        let changed = std::mem::take(&mut self.changed);
        let take = |id| {
            let barrier = self.barriers.get(&id)?.clone();
            if barrier.is_at_rest() {
                self.barriers.remove(&id);
                self.owed.remove(&id);
                self.unreported.remove(&id);
                self.unanswered.remove(&id);
            }
            Some((id, barrier))
        };
        changed.into_iter().filter_map(take).collect()
    }

    fn waiting(&self) -> impl Iterator<Item = ContextId> {
        let waits =
            |(id, barrier): &(_, &Barrier)| self.unanswered.contains(*id) || !barrier.outcomes.is_empty();
        self.barriers.iter().filter(waits).map(|(id, _)| *id)
    }

    fn owe(&mut self, ids: impl IntoIterator<Item = ContextId>) {
        for id in ids {
            self.owed.entry(id).or_default();
        }
    }
}

fn extend(barrier: &mut Barrier, count: u64, skipped: &Outcomes) {
    barrier.unreleased.insert(barrier.through + 1..barrier.through + 1 + count);
    barrier.through += count;
    barrier.skipped.extend(&skipped.numbers());
    barrier.outcomes.extend(skipped);
}

impl Ack {
    /// An Ack that accepts nothing and grants no credit.
    pub fn empty(queue: Name, context: ContextId, blocked: Option<Blocked>) -> Self {
        Self {
            queue,
            context,
            through: 0,
            skipped: RangeSet::default(),
            outcomes: Outcomes::default(),
            released: false,
            tally: Tally::default(),
            credit: Credit::default(),
            blocked,
            missed: None,
            refused: None,
            needs_no_answer: false,
        }
    }
}
