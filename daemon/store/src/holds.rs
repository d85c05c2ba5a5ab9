//! Holds: the state of the messages that a queue has handed out. They live on disk, with their two
//! indexes, so that memory does not grow with the number of leases.

use std::{
    collections::BTreeSet,
    ops::{Bound, Range},
};

use super::{
    StoreError, Txn,
    log::Limit,
    records::{GroupId, Hold, HoldState, LeaseId, QueueId, QueueRecord, Time},
    tables::{GROUPS, HOLDS, HOLDS_DUE, HOLDS_READY},
};

type Result<T> = std::result::Result<T, StoreError>;

impl Hold {
    /// For messages that have never been leased.
    fn fresh(positions: Range<u64>, visible: Option<Time>) -> Self {
        Self {
            positions,
            attempt: 0,
            lease: LeaseId(0),
            grant: None,
            error: None,
            state: visible.map_or(HoldState::Ready, HoldState::Delayed),
        }
    }

    pub fn count(&self) -> u64 {
        self.positions.end - self.positions.start
    }

    pub fn part_in(&self, positions: &Range<u64>) -> Range<u64> {
        self.positions.start.max(positions.start)..self.positions.end.min(positions.end)
    }

    pub fn with_positions(&self, positions: Range<u64>) -> Self {
        Self { positions, ..self.clone() }
    }

    pub fn with_state(&self, state: HoldState) -> Self {
        Self { state, ..self.clone() }
    }

    fn due(&self) -> Option<Time> {
        match self.state {
            HoldState::Leased(until) | HoldState::Delayed(until) | HoldState::Ended(until, _) => Some(until),
            HoldState::Ready => None,
        }
    }
}

/// The holds of one queue.
pub struct Holds<'a, 't> {
    pub txn: &'a mut Txn<'t>,
    pub id: QueueId,
    pub queue: &'a mut QueueRecord,
}

impl Holds<'_, '_> {
    /// Adds a hold on positions that have none.
    pub fn add(&mut self, hold: &Hold) -> Result<()> {
        if hold.positions.is_empty() {
            return Ok(());
        }
        if let Some(counter) = self.counter(hold) {
            *counter += hold.count();
        }
        let end = hold.positions.end;
        match hold.due() {
            Some(due) => self.txn.put(HOLDS_DUE, &(due, self.id, end), &())?,
            None => self.txn.put(HOLDS_READY, &(self.id, end), &())?,
        }
        self.txn.put(HOLDS, &(self.id, end), hold)
    }

    /// Takes note of new messages that are not simply next in line: each has a group, or is delayed
    /// until a time, or both. The cursor moves past them, so that no receive ever has to search.
    pub fn set_aside(
        &mut self,
        messages: impl IntoIterator<Item = (u64, Option<GroupId>, Option<Time>)>,
    ) -> Result<()> {
        let mut pending = Hold::fresh(0..0, None);
        for (position, group, visible) in messages {
            let mut waits = false;
            if let Some(group) = group {
                waits = self.first_of(group)?.is_some();
                self.txn.put(GROUPS, &(self.id, group, position), &())?;
            }
            let passed = Hold::fresh(self.queue.cursor..position, None);
            let own = Hold::fresh(position..position + u64::from(!waits), visible);
            for hold in [passed, own].into_iter().filter(|hold| !hold.positions.is_empty()) {
                if (pending.positions.end, pending.state) == (hold.positions.start, hold.state) {
                    pending.positions.end = hold.positions.end;
                } else {
                    self.add(&std::mem::replace(&mut pending, hold))?;
                }
            }
            self.queue.cursor = position + 1;
        }
        self.add(&pending)
    }

    /// Takes messages that have left the queue out of their groups, and frees the next of each.
    pub fn leave_groups(&mut self, gone: impl IntoIterator<Item = (GroupId, u64)>, now: Time) -> Result<()> {
        let mut groups = BTreeSet::new();
        for (group, position) in gone {
            self.txn.remove(GROUPS, &(self.id, group, position))?;
            groups.insert(group);
        }
        for group in groups {
            if let Some(next) = self.first_of(group)?.map(|position| position..position + 1)
                && self.first(next.clone())?.is_none()
            {
                let span = self.queue.log.spans(self.txn, next.clone(), Limit::ONE)?.pop();
                self.add(&Hold::fresh(
                    next,
                    span.and_then(|span| span.source.visible).filter(|visible| *visible > now),
                ))?;
            }
        }
        Ok(())
    }

    fn first_of(&mut self, group: GroupId) -> Result<Option<u64>> {
        let first = self.txn.first(GROUPS, (self.id, group, 0)..=(self.id, group, u64::MAX))?;
        Ok(first.map(|((_, _, position), ())| position))
    }

    /// Takes `positions` out of a hold that was just read, and leaves the rest of it in place.
    pub fn cut(&mut self, hold: &Hold, positions: Range<u64>) -> Result<()> {
        if let Some(counter) = self.counter(hold) {
            *counter = counter.saturating_sub(hold.count());
        }
        let Range { start, end } = hold.positions;
        match hold.due() {
            Some(due) => self.txn.remove(HOLDS_DUE, &(due, self.id, end))?,
            None => self.txn.remove(HOLDS_READY, &(self.id, end))?,
        }
        self.txn.remove(HOLDS, &(self.id, end))?;
        self.add(&hold.with_positions(start..positions.start))?;
        self.add(&hold.with_positions(positions.end..end))
    }

    /// The first hold on any of `positions`, whole.
    pub fn first(&mut self, positions: Range<u64>) -> Result<Option<Hold>> {
        if positions.is_empty() {
            return Ok(None);
        }
        let keys = (Bound::Excluded((self.id, positions.start)), Bound::Included((self.id, u64::MAX)));
        Ok(self
            .txn
            .first(HOLDS, keys)?
            .map(|(_, hold)| hold)
            .filter(|hold| hold.positions.start < positions.end))
    }

    /// The oldest hold that can be leased again.
    pub fn first_ready(&mut self) -> Result<Option<Hold>> {
        match self.txn.first(HOLDS_READY, (self.id, 0)..=(self.id, u64::MAX))? {
            Some(((_, end), ())) => self.ending_at(end).map(Some),
            None => Ok(None),
        }
    }

    /// The hold that an index names.
    pub fn ending_at(&mut self, end: u64) -> Result<Hold> {
        self.txn
            .get(HOLDS, &(self.id, end))?
            .ok_or_else(|| StoreError::Damaged("an indexed hold is missing".into()))
    }

    fn counter(&mut self, hold: &Hold) -> Option<&mut u64> {
        match hold.state {
            HoldState::Leased(_) => Some(&mut self.queue.leased),
            HoldState::Delayed(_) => Some(&mut self.queue.delayed),
            HoldState::Ready | HoldState::Ended(..) => None,
        }
    }
}
