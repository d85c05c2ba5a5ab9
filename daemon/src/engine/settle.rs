//! What becomes of leased messages: ack, nack, extend, and the end of a lease or delay.

use std::{ops::Range, time::Duration};

use onceq_api::{Name, State};
use onceq_protocol::{Outcome, RangeSet};

use super::{Action, Lease, Result, turn::Turn};
use crate::store::{
    log::Span,
    records::{Hold, HoldState, LeaseId, PeerId, QueueId},
    tables::HOLDS_DUE,
};

/// How long a message that had several leases remembers which of them ended it.
const REMEMBER_ENDING: Duration = Duration::from_secs(2 * 24 * 3600);
/// The most holds that come due in one turn. With more, the next turn follows at once.
const HOLDS_PER_TURN: usize = 1024;

impl Turn<'_, '_> {
    /// Applies `action` to each lease that still holds its message, and returns the indices of the rest.
    pub(super) fn settle(&mut self, queue: &Name, leases: Vec<Lease>, action: Action) -> Result<Vec<usize>> {
        let Some(queue) = self.state.queues.find(PeerId::HERE, queue) else {
            return Ok((0..leases.len()).collect());
        };
        let mut sorted: Vec<(Lease, usize)> = leases.into_iter().zip(0..).collect();
        sorted.sort_unstable();
        let mut stale = Vec::new();
        for group in sorted.chunk_by(|(earlier, _), (later, _)| later.follows(*earlier)) {
            let (first, _) = group[0];
            let done = self.settle_group(queue, first, group.len() as u64, action)?;
            stale.extend(
                group.iter().filter(|(lease, _)| !done.contains(lease.position)).map(|(_, index)| index),
            );
        }
        stale.sort_unstable();
        Ok(stale)
    }

    /// Settles `count` consecutive leases of one receive, and returns the positions that are done.
    fn settle_group(&mut self, id: QueueId, first: Lease, count: u64, action: Action) -> Result<RangeSet> {
        let record = &self.state.queues.get(id)?.record;
        let mut done = RangeSet::default();
        if first.queue != record.nonce {
            return Ok(done);
        }
        let mut rest = first.position..(first.position + count).min(record.cursor);
        // Only a message that was acked under its first lease leaves no hold behind.
        if action == Action::Ack && first.attempt == 1 {
            done.insert(rest.clone());
        }
        while let Some(hold) = self.state.queues.touch(id)?.holds(self.txn).first(rest.clone())? {
            let part = hold.positions.start.max(rest.start)..hold.positions.end.min(rest.end);
            rest.start = part.end;
            let is_mine = hold.lease == LeaseId(first.id) && hold.attempt == first.attempt;
            let succeeds = match hold.state {
                HoldState::Ended(_, outcome) => is_mine && ending(action) == Some(outcome),
                _ if is_mine => self.act(id, &hold, part.clone(), action).map(|()| true)?,
                _ => false,
            };
            if succeeds { done.insert(part) } else { done.remove(part) }
        }
        Ok(done)
    }

    fn act(&mut self, id: QueueId, hold: &Hold, positions: Range<u64>, action: Action) -> Result {
        let queue = self.state.queues.touch(id)?;
        queue.changed = true;
        queue.holds(self.txn).cut(hold, positions.clone())?;
        let mut hold = hold.with_positions(positions);
        hold.state = match action {
            Action::Ack => return self.end_messages(id, &hold, Outcome::Consumed),
            Action::Reject => return self.end_messages(id, &hold, Outcome::Rejected),
            Action::Extend(length) => HoldState::Leased(self.now.time.plus(length)),
            Action::Nack(delay) if !delay.is_zero() => HoldState::Delayed(self.now.time.plus(delay)),
            Action::Nack(_) => HoldState::Ready,
            Action::Undo => {
                hold.attempt = hold.attempt.saturating_sub(1);
                HoldState::Ready
            }
        };
        self.state.to_serve.insert(id);
        queue.holds(self.txn).add(&hold)
    }

    /// Takes messages out of their queue, and lets their senders know. `hold` is already cut.
    pub(super) fn end_messages(&mut self, id: QueueId, hold: &Hold, outcome: Outcome) -> Result {
        let queue = self.state.queues.touch(id)?;
        let spans = if outcome.state() == State::Dead {
            queue.bury(self.txn, hold.positions.clone(), outcome, self.now.time, &mut self.step.counts)?
        } else {
            queue.edit().log.remove(self.txn, hold.positions.clone())?
        };
        if outcome == Outcome::Consumed {
            self.step.counts.consumed += hold.count();
        }
        if outcome != Outcome::Consumed || hold.attempt > 1 {
            let ended = HoldState::Ended(self.now.time.plus(REMEMBER_ENDING), outcome);
            queue.holds(self.txn).add(&hold.with_state(ended))?;
        }
        for Span { source, count } in spans {
            let numbers = source.id.number..source.id.number + count;
            if source.origin == PeerId::HERE {
                queue.sender.settle_here(source.id.context, numbers, outcome);
            } else if let Some(inflow) =
                self.state.peers.get_mut(source.origin)?.inflows.get_mut(&queue.record.name)
            {
                inflow.receiver.settle(source.id.context, numbers, outcome);
                self.inflows.insert((source.origin, queue.record.name.clone()));
            }
        }
        Ok(())
    }

    /// Frees the messages whose lease or delay is over.
    pub(super) fn end_holds(&mut self) -> Result {
        let due = ..=(self.now.time, QueueId(u64::MAX), u64::MAX);
        for ((_, id, end), ()) in self.txn.scan(HOLDS_DUE, due, HOLDS_PER_TURN)? {
            let queue = self.state.queues.touch(id)?;
            queue.changed = true;
            let mut holds = queue.holds(self.txn);
            let hold = holds.ending_at(end)?;
            holds.cut(&hold, hold.positions.clone())?;
            if !matches!(hold.state, HoldState::Ended(..)) {
                holds.add(&hold.with_state(HoldState::Ready))?;
                self.state.to_serve.insert(id);
            }
        }
        Ok(())
    }
}

/// The outcome that an action gives, if it gives one.
fn ending(action: Action) -> Option<Outcome> {
    match action {
        Action::Ack => Some(Outcome::Consumed),
        Action::Reject => Some(Outcome::Rejected),
        Action::Nack(_) | Action::Extend(_) | Action::Undo => None,
    }
}
