//! The bodies of messages that an outbox's peer has taken: which are dropped at once, and when the others are.

use std::ops::Range;

use onceq_protocol::{Acked, ContextId, MessageId, RangeSet};
use onceq_store::{
    log::{Limit, Span},
    records::QueueId,
};

use super::Queues;
use crate::{Result, commit::Commit};

impl Queues {
    /// Moves an outbox's cursor past the messages that an Ack has just settled.
    pub(crate) fn remove_acked(
        &mut self,
        commit: &mut Commit,
        id: QueueId,
        context: ContextId,
        acked: &Acked,
    ) -> Result {
        let cursor = self.get(id)?.record.cursor;
        let positions = |numbers: &RangeSet| numbers.renumbered(acked.numbers.clone(), cursor);
        for (outcome, numbers) in acked.undelivered.iter() {
            positions(numbers)
                .ranges()
                .try_for_each(|range| self.discard(commit, id, range, outcome).map(drop))?;
        }
        let (queue, count) = (self.touch(id)?, acked.numbers.end - acked.numbers.start);
        queue.edit().cursor += count;
        let kept = if onceq_common::is_planted!(CopiesNotKept) {
            RangeSet::default()
        } else {
            positions(&acked.kept)
        };
        for range in RangeSet::from(cursor..cursor + count).minus(&kept).ranges() {
            queue.record.log.remove(commit.txn, range)?;
        }
        if !acked.kept.is_empty() {
            queue.sender.note_position(MessageId { context, number: acked.numbers.start }, cursor);
        }
        crate::traced!(Acked {
            queue: id.0,
            positions: cursor..cursor + count,
            undelivered: positions(&acked.undelivered.numbers())
        });
        commit.step.counts.forwarded += count - acked.undelivered.count();
        Ok(())
    }

    pub(crate) fn has_untidy(&self) -> bool {
        !self.untidy.is_empty()
    }

    /// Drops the bodies that are no longer needed, and passes back what has become of peers' messages.
    pub(crate) fn tidy(&mut self, commit: &mut Commit) -> Result {
        let is_untidy =
            |id: &&QueueId| self.by_id.get(id).is_some_and(|queue| queue.sender.first_untidy().is_some());
        self.untidy.extend(self.touched.iter().filter(is_untidy));
        commit.begin_phase();
        while let Some(&id) = self.untidy.first().filter(|_| !commit.is_spent()) {
            match self.touch(id)?.sender.first_untidy() {
                Some(context)
                    if self.pass_back(commit, id, context)? && self.drop_spare(commit, id, context)? =>
                {
                    self.touch(id)?.sender.note_tidied(context)
                }
                Some(_) => break,
                None => drop(self.untidy.remove(&id)),
            }
        }
        Ok(())
    }

    /// Says whether it has dropped all. One whose other copy is gone, and that cannot be sent again, is buried.
    fn drop_spare(&mut self, commit: &mut Commit, id: QueueId, context_id: ContextId) -> Result<bool> {
        let queue = self.get(id)?;
        let Some(context) = queue.sender.context(context_id) else { return Ok(true) };
        let (mut spare, first_position) = (queue.sender.spare_bodies(context), context.first_position);
        let mut parts = Vec::new();
        for (end, numbers) in context.outcomes.ends() {
            if (end.hops <= 1 && end.outcome.is_destruction())
                || (end.hops == 0 && queue.rules.keeps(end.outcome))
            {
                let buried = spare.intersection(numbers);
                spare.subtract(&buried);
                parts.extend(buried.ranges().map(|numbers| (numbers, Some(end.outcome))));
            }
        }
        for (mut rest, reason) in parts.into_iter().chain(spare.ranges().map(|numbers| (numbers, None))) {
            while !rest.is_empty() {
                if commit.is_spent() {
                    return Ok(false);
                }
                let start = first_position + rest.start - 1;
                let count = self.removable(commit, id, start..start + (rest.end - rest.start))?;
                match reason {
                    Some(reason) => self.bury(commit, id, start..start + count, reason, None)?,
                    None => self.touch(id)?.edit().log.remove(commit.txn, start..start + count)?,
                };
                self.touch(id)?.sender.note_dropped(context_id, rest.start..rest.start + count);
                rest.start += count;
            }
        }
        Ok(true)
    }

    /// For kept messages that are purged or corrupt. What becomes of them is no longer up to this node.
    pub(super) fn drop_kept(&mut self, commit: &mut Commit, id: QueueId, span: &Span) -> Result {
        self.touch(id)?.edit().log.remove(commit.txn, span.positions.clone())?;
        let mut done = 0;
        // A fork may have parted them.
        while done < span.count()
            && let sender = &self.get(id)?.sender
            && let Some(MessageId { context, number }) = sender.current_id(span.source.id.plus(done))
            && let Some(used) = sender.context(context).map(|context| context.used)
        {
            let count = (span.count() - done).min(used + 1 - number);
            self.touch(id)?.sender.note_dropped(context, number..number + count);
            done += count;
        }
        Ok(())
    }

    /// How many of the first of `positions` one bite can remove.
    pub(crate) fn removable(&self, commit: &mut Commit, id: QueueId, positions: Range<u64>) -> Result<u64> {
        let (log, Range { start, end }) = (self.get(id)?.record.log, positions);
        let bite = log.spans(commit.txn, start..end, Limit { messages: u64::MAX, ..commit.budget.bite() })?;
        let rest = bite.last().map_or(end, |last| last.positions.end)..end;
        Ok(log.spans(commit.txn, rest, Limit::ONE)?.first().map_or(end, |next| next.positions.start) - start)
    }
}
