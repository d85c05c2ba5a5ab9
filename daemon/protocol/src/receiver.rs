//! The receiver's side of one peer's outbox.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use onceq_api::Address;

use crate::{
    Ack, AckAck, Barrier, Blocked, CommitTag, ContextId, Credit, End, Lineage, Messages, Onward, Outcome,
    Outcomes, RangeSet, Round, Stamp, StoreId, Tally,
};

/// Accepts each number of each context once, in order, and reports outcomes until they are released.
///
/// Its stable state is its [`Barrier`]s and its [`Tally`]. The caller keeps the queue, and the
/// barriers that have come to rest.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Receiver {
    queue: Address,
    barriers: BTreeMap<ContextId, Barrier>,
    tally: Tally,
    /// Each with the numbers whose standing may have changed.
    changed: BTreeMap<ContextId, RangeSet>,
    /// Contexts to be acked at once.
    owed: BTreeMap<ContextId, Remarks>,
    /// Contexts with outcomes that no Ack has carried yet.
    unreported: BTreeSet<ContextId>,
    /// Contexts with an Ack that needs an AckAck and has had none.
    unanswered: BTreeSet<ContextId>,
    /// At a middle node, the floor of each context's last frame.
    floors: BTreeMap<ContextId, u64>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct Remarks {
    missed: Option<Round>,
    refused: Option<Stamp>,
    has_accepted: bool,
    /// The floor of a probe that wants it, and the history above that.
    history: Option<(u64, Lineage)>,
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
        queue: Address,
        barriers: impl IntoIterator<Item = (ContextId, Barrier)>,
        tally: Tally,
    ) -> Self {
        Self {
            queue,
            barriers: barriers.into_iter().collect(),
            tally,
            changed: BTreeMap::new(),
            owed: BTreeMap::new(),
            unreported: BTreeSet::new(),
            unanswered: BTreeSet::new(),
            floors: BTreeMap::new(),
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
        self.owe([id]);
        if frame.total > self.tally.total {
            self.tally.missing = self.tally.missing.saturating_add(frame.total - self.tally.total);
            self.tally.total = frame.total;
        }
        if id == ContextId::NONE {
            return 0..0;
        }
        let recalled = match past {
            Some(Past::Unknown { bound, .. }) if id.stamp <= bound => {
                self.owed.entry(id).or_default().refused = Some(bound);
                return 0..0;
            }
            Some(Past::Unknown { store, .. }) => {
                self.ask_about_idle();
                Some(Barrier { store, ..Barrier::default() })
            }
            Some(Past::AtRest(barrier)) => Some(Barrier { finished: false, ..barrier }),
            None => None,
        };
        if let Some(barrier) = recalled {
            self.barriers.entry(id).or_insert(barrier);
            self.changed.entry(id).or_default();
        }
        let Some(barrier) = self.barriers.get_mut(&id) else { return 0..0 };
        if self.queue.node.is_some() && frame.wants_history.is_none() {
            self.floors.insert(id, frame.floor);
        }
        if frame.floor > barrier.through {
            // This store acked those numbers, and has since been wiped or restored.
            let mut lost = Outcomes::default();
            lost.insert(Outcome::Lost, barrier.through + 1..frame.floor + 1);
            let numbers = extend(barrier, frame.floor - barrier.through, &lost);
            extend_lineage(&mut barrier.lineage, numbers.clone(), &Lineage::default());
            self.changed.entry(id).or_default().insert(numbers);
        }
        match (barrier.through + 1).checked_sub(frame.first) {
            // The Ack's tag then has the sender ask whose messages these are.
            Some(_) if !follows(frame, barrier) => 0..0,
            Some(seen) => frame.entries.len().min(seen as usize)..frame.entries.len(),
            None => {
                self.owed.entry(id).or_default().missed = Some(frame.round);
                0..0
            }
        }
    }

    /// Extends the barrier over the first `count` entries that were offered. All have been appended
    /// to the queue, but for those in `skipped`.
    pub fn accept(&mut self, frame: &Messages, count: usize, skipped: &Outcomes) {
        let Some(barrier) = self.barriers.get_mut(&frame.context) else { return };
        if count > 0 {
            let numbers = extend(barrier, count as u64, skipped);
            extend_lineage(&mut barrier.lineage, numbers.clone(), &frame.lineage());
            barrier.finished = false;
            if self.queue.node.is_some() {
                barrier.in_transit.extend(&skipped.unsettled(numbers.clone().into()));
            }
            self.tally.total = self.tally.total.saturating_add(count as u64 - skipped.count());
            self.changed.entry(frame.context).or_default().insert(numbers);
            self.owed.entry(frame.context).or_default().has_accepted = true;
        }
        if barrier.through + 1 < frame.first + frame.entries.len() as u64 {
            self.owed.entry(frame.context).or_default().missed = Some(frame.round);
        }
    }

    /// See [`Lineage::spill`].
    pub fn spill(&mut self, id: ContextId, most: usize) -> Option<Lineage> {
        self.barriers.get_mut(&id)?.lineage.spill(most)
    }

    /// Answers a probe that wants the tags above its floor.
    pub fn tell_history(&mut self, probe: &Messages, history: Lineage) {
        let told = &mut self.owed.entry(probe.context).or_default().history;
        if told.as_ref().is_none_or(|(floor, _)| probe.floor < *floor) {
            *told = Some((probe.floor, history));
        }
    }

    /// Records how messages ended, here or further along their route.
    pub fn settle(&mut self, id: ContextId, numbers: Range<u64>, end: impl Into<End>) {
        let (Some(barrier), end) = (self.barriers.get_mut(&id), end.into()) else { return };
        let ended = barrier.outcomes.unsettled(barrier.unreleased.within(numbers.clone()));
        if end.outcome.is_destruction() && self.queue.is_plain() {
            barrier.destroyed.extend(&ended);
        }
        if usize::from(end.hops) < self.queue.hops() && end.outcome.state().is_failure() {
            barrier.stopped.extend(&ended);
        }
        barrier.in_transit.subtract(&ended);
        if barrier.outcomes.insert(end, ended) {
            self.changed.entry(id).or_default().insert(numbers);
            self.unreported.insert(id);
        }
    }

    /// At a middle node: records that messages have reached the last node.
    pub fn arrive(&mut self, id: ContextId, numbers: Range<u64>) {
        let Some(barrier) = self.barriers.get_mut(&id) else { return };
        if !barrier.in_transit.within(numbers.clone()).is_empty() {
            barrier.in_transit.remove(numbers.clone());
            self.changed.entry(id).or_default().insert(numbers);
            self.unreported.insert(id);
        }
    }

    /// Returns the numbers that it releases.
    pub fn on_ack_ack(&mut self, frame: &AckAck) -> RangeSet {
        self.unanswered.remove(&frame.context);
        let Some(barrier) = self.barriers.get_mut(&frame.context) else { return RangeSet::default() };
        let released = barrier.outcomes.numbers().intersection(&frame.release);
        if !released.is_empty() || (frame.finished && !barrier.finished) {
            barrier.outcomes.remove(&released);
            barrier.unreleased.subtract(&released);
            barrier.finished |= frame.finished;
            self.changed.entry(frame.context).or_default().extend(&released);
        }
        released
    }

    /// Acks the contexts that wait only to be finished. The sender may have done that unheard.
    pub fn ask_about_idle(&mut self) {
        let is_idle = |(_, barrier): &(_, &Barrier)| barrier.unreleased.is_empty() && !barrier.finished;
        let ids: Vec<_> = self.barriers.iter().filter(is_idle).map(|(id, _)| *id).collect();
        self.owe(ids);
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

    /// Asks whether the sender still has the outbox, and has it keep its stamps above `bound` if not.
    pub fn ask_about_outbox(&mut self, bound: Stamp) {
        self.owed.entry(ContextId::NONE).or_default().refused = Some(bound);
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
                (ack.through, ack.is_final) =
                    (barrier.through, barrier.unreleased.count() == barrier.outcomes.count());
                ack.tag = (barrier.lineage.commits() > 0).then(|| barrier.lineage.last_tag());
                let (floor, history) = remarks.history.unzip();
                ack.skipped_above = floor.or_else(|| ack.tag.and_then(|_| last_released_skip(barrier)));
                ack.skipped = barrier.skipped.within(ack.skipped_above.unwrap_or(0) + 1..u64::MAX);
                (ack.outcomes, ack.history) = (barrier.outcomes.clone(), history);
                let floor = self.floors.get(&context).copied().unwrap_or(0);
                ack.onward = self.queue.node.is_some().then(|| onward(barrier, floor));
                // If it is lost, the sender asks again, since it has messages in flight.
                ack.needs_no_answer =
                    remarks.has_accepted && ack.outcomes.is_empty() && !self.unanswered.contains(&context);
                self.unanswered.extend((!ack.needs_no_answer).then_some(context));
            }
            ack
        };
        owed.into_iter().map(ack).collect()
    }

    /// Hands over each barrier that changed since the last call, with the numbers that may have. Those at
    /// rest leave the receiver with this.
    pub fn save_changed<E>(
        &mut self,
        mut save: impl FnMut(ContextId, &Barrier, RangeSet) -> Result<(), E>,
    ) -> Result<(), E> {
        for (id, numbers) in std::mem::take(&mut self.changed) {
            let Some(barrier) = self.barriers.get(&id) else { continue };
            save(id, barrier, numbers)?;
            if barrier.is_at_rest() {
                self.barriers.remove(&id);
                self.owed.remove(&id);
                self.unreported.remove(&id);
                self.unanswered.remove(&id);
                self.floors.remove(&id);
            }
        }
        Ok(())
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

/// Whether a frame's entries can be taken to follow the very messages that were accepted.
///
/// Lost numbers have no tag, so they cannot vouch for those before them. A sender that has gone back to below
/// them gets no further until it has compared tags.
fn follows(frame: &Messages, barrier: &Barrier) -> bool {
    let offered = frame.lineage().tag(barrier.through);
    barrier.lineage.commits() == 0 || [CommitTag::NONE, barrier.lineage.last_tag()].contains(&offered)
}

fn onward(barrier: &Barrier, above: u64) -> Onward {
    let mut stopped = barrier.stopped.within(above + 1..u64::MAX);
    stopped.extend(&barrier.skipped.within(above + 1..u64::MAX));
    Onward { arrived: barrier.in_transit.first().map_or(barrier.through, |first| first - 1), stopped, above }
}

/// Returns the numbers that are new.
fn extend(barrier: &mut Barrier, count: u64, skipped: &Outcomes) -> Range<u64> {
    let numbers = barrier.through + 1..barrier.through + 1 + count;
    barrier.unreleased.insert(numbers.clone());
    barrier.through += count;
    barrier.skipped.extend(&skipped.numbers());
    barrier.outcomes.extend(skipped);
    numbers
}

/// A lineage that has any tags covers the whole barrier, so that a hole in it can only mean forgetting.
fn extend_lineage(lineage: &mut Lineage, numbers: Range<u64>, offered: &Lineage) {
    if lineage.commits() == 0 && offered.commits() == 0 {
        return;
    }
    if lineage.commits() == 0 {
        lineage.push(1..numbers.start, CommitTag::NONE);
    }
    lineage.extend(&offered.within(numbers.clone()));
    lineage.push(lineage.numbers().end.max(numbers.start)..numbers.end, CommitTag::NONE);
}

/// The last skipped number before any that the sender has yet to release.
fn last_released_skip(barrier: &Barrier) -> Option<u64> {
    let pending = barrier.outcomes.numbers().intersection(&barrier.skipped).first();
    barrier.skipped.last_below(pending.unwrap_or(u64::MAX))
}

impl Ack {
    /// An Ack that accepts nothing and grants no credit.
    pub fn empty(queue: Address, context: ContextId, blocked: Option<Blocked>) -> Self {
        Self {
            queue,
            context,
            through: 0,
            skipped: RangeSet::default(),
            outcomes: Outcomes::default(),
            is_final: false,
            tally: Tally::default(),
            credit: Credit::default(),
            blocked,
            missed: None,
            refused: None,
            needs_no_answer: false,
            tag: None,
            skipped_above: None,
            history: None,
            limit: None,
            onward: None,
            holdup: None,
        }
    }
}
