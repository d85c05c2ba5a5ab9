//! Taking messages out of queues and outboxes, and letting their senders know.

use std::{ops::Range, time::Duration};

use onceq_protocol::{Outcome, RangeSet};
use onceq_store::{
    log::{Limit, Span},
    records::{Hold, HoldState, PeerId, QueueId, Time},
};

use super::{Result, turn::Turn};

/// How long a message remembers which lease ended it, where an old lease could else be misjudged.
const REMEMBER_ENDING: Duration = Duration::from_secs(2 * 24 * 3600);

impl Turn<'_, '_> {
    /// Ends messages that have been leased. `hold` is already cut.
    pub(super) fn end_messages(&mut self, id: QueueId, hold: &Hold, outcome: Outcome) -> Result {
        if outcome != Outcome::Consumed || hold.attempt > 1 {
            self.remember_ending(id, hold, outcome)?;
        }
        self.remove_messages(id, &hold.positions.clone().into(), outcome)
    }

    fn remember_ending(&mut self, id: QueueId, hold: &Hold, outcome: Outcome) -> Result {
        let ended = HoldState::Ended(self.now.time.plus(REMEMBER_ENDING), outcome);
        self.state.queues.touch(id)?.holds(self.txn).add(&hold.with_state(ended))
    }

    /// Ends the messages of `spans` as expired or purged, in whatever state they are. Expiry spares
    /// those under lease, and this returns when the first such lease ends.
    pub(super) fn evict(&mut self, id: QueueId, spans: &[Span], outcome: Outcome) -> Result<Option<Time>> {
        if self.state.queues.get(id)?.is_outbox() {
            return self.withdraw(id, spans, outcome).map(|()| None);
        }
        let mut gone: RangeSet = spans.iter().map(|span| span.positions.clone()).collect();
        let mut spared_until = Vec::new();
        for mut rest in gone.clone().ranges() {
            while let Some(hold) = self.state.queues.touch(id)?.holds(self.txn).first(rest.clone())? {
                let part = hold.part_in(&rest);
                rest.start = part.end;
                if let (HoldState::Leased(until), Outcome::Expired) = (hold.state, outcome) {
                    gone.remove(part);
                    spared_until.push(until);
                    continue;
                }
                self.state.queues.touch(id)?.holds(self.txn).cut(&hold, part.clone())?;
                if hold.attempt > 0 {
                    self.remember_ending(id, &hold.with_positions(part), outcome)?;
                }
            }
        }
        self.remove_messages(id, &gone, outcome)?;
        Ok(spared_until.into_iter().min())
    }

    /// For messages of a queue that have no live hold.
    fn remove_messages(&mut self, id: QueueId, positions: &RangeSet, outcome: Outcome) -> Result {
        let mut spans = Vec::new();
        for range in positions.ranges() {
            spans.extend(self.discard(id, range, outcome)?);
        }
        let queue = self.state.queues.touch(id)?;
        for span in &spans {
            let (context, origin) = (span.source.id.context, span.source.origin);
            if origin == PeerId::HERE {
                queue.sender.settle_here(context, span.numbers(), outcome);
            } else if let Some(inflow) = self.state.peers.get_mut(origin)?.inflows.get_mut(&queue.record.name)
            {
                inflow.receiver.settle(context, span.numbers(), outcome);
                self.inflows.insert((origin, queue.record.name.clone()));
            }
        }
        queue.holds(self.txn).leave_groups(spans.into_iter().flat_map(|span| span.groups), self.now.time)?;
        self.wake(id)
    }

    /// A message that may have arrived ends only when the receiver says that it has not. Until then an
    /// expired one keeps its body, in case it is to be a dead letter.
    fn withdraw(&mut self, id: QueueId, spans: &[Span], outcome: Outcome) -> Result {
        let first_credit_end = self.first_credit_end(id)?;
        for span in spans {
            let queue = self.state.queues.touch(id)?;
            queue.has_sent_marks = false;
            let Some(first) = queue.sender.current_id(span.source.id) else { continue };
            let suspect = first_credit_end.saturating_sub(span.positions.start);
            let never_sent = queue.sender.withdraw(first, span.count(), suspect, outcome);
            let count = if outcome == Outcome::Purged { span.count() } else { never_sent };
            self.discard(id, span.positions.end - count..span.positions.end, outcome)?;
        }
        self.wake(id)
    }

    /// A start cannot tell its own store from a copy that was put in its place. So what a link would have
    /// taken first may have been sent, whatever the store says.
    fn first_credit_end(&mut self, id: QueueId) -> Result<u64> {
        if onceq_common::is_planted!(BacklogTakenAsSent) {
            return Ok(u64::MAX);
        }
        let (queue, credit) = (self.state.queues.touch(id)?, self.state.settings.credit);
        if let Some(end) = queue.first_credit_end {
            return Ok(end);
        }
        let (start, limit) = (queue.record.cursor, Limit { messages: credit.messages, bytes: credit.bytes });
        let spans = queue.record.log.spans(self.txn, start..start + credit.messages, limit)?;
        Ok(*queue.first_credit_end.insert(spans.last().map_or(start, |last| last.positions.end)))
    }

    /// Removes whatever is at `positions` from a log, and keeps it as dead letters if the queue does so.
    pub(super) fn discard(
        &mut self,
        id: QueueId,
        positions: Range<u64>,
        outcome: Outcome,
    ) -> Result<Vec<Span>> {
        let (queue, counts) = (self.state.queues.touch(id)?, &mut self.step.counts);
        let is_kept = queue.rules.keeps(outcome);
        let spans = match is_kept {
            true => queue.bury(self.txn, positions, outcome, self.now.time, &mut self.budget.may_copy)?,
            false => queue.edit().log.remove(self.txn, positions)?,
        };
        crate::traced!(Removed {
            queue: id.0,
            positions: spans.iter().map(|span| span.positions.clone()).collect(),
            outcome,
            is_kept
        });
        let count: u64 = spans.iter().map(Span::count).sum();
        if is_kept && count > 0 {
            *counts.dead.entry(outcome.word()).or_default() += count;
        }
        match outcome {
            Outcome::Consumed => counts.consumed += count,
            Outcome::Expired => counts.expired += count,
            Outcome::Purged => counts.purged += count,
            _ => {}
        }
        Ok(spans)
    }
}
