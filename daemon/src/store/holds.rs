//! Holds: the state of the messages that a queue has handed out. They live on disk, with their two
//! indexes, so that memory does not grow with the number of leases.

use std::ops::{Bound, Range};

use super::{
    StoreError, Txn,
    records::{Hold, HoldState, QueueId, QueueRecord, Time},
    tables::{HOLDS, HOLDS_DUE, HOLDS_READY},
};

type Result<T> = std::result::Result<T, StoreError>;

impl Hold {
    pub(crate) fn count(&self) -> u64 {
        self.positions.end - self.positions.start
    }

    pub(crate) fn with_positions(&self, positions: Range<u64>) -> Self {
        Self { positions, ..*self }
    }

    pub(crate) fn with_state(&self, state: HoldState) -> Self {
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
pub(crate) struct Holds<'a, 't> {
    pub(crate) txn: &'a mut Txn<'t>,
    pub(crate) id: QueueId,
    pub(crate) queue: &'a mut QueueRecord,
}

impl Holds<'_, '_> {
    /// Adds a hold on positions that have none.
    pub(crate) fn add(&mut self, hold: &Hold) -> Result<()> {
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

    /// Takes `positions` out of a hold that was just read, and leaves the rest of it in place.
    pub(crate) fn cut(&mut self, hold: &Hold, positions: Range<u64>) -> Result<()> {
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
    pub(crate) fn first(&mut self, positions: Range<u64>) -> Result<Option<Hold>> {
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
    pub(crate) fn first_ready(&mut self) -> Result<Option<Hold>> {
        match self.txn.first(HOLDS_READY, (self.id, 0)..=(self.id, u64::MAX))? {
            Some(((_, end), ())) => self.ending_at(end).map(Some),
            None => Ok(None),
        }
    }

    /// The hold that an index names.
    pub(crate) fn ending_at(&mut self, end: u64) -> Result<Hold> {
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
