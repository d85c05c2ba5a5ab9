//! Taking messages out of queues and outboxes, and letting their senders know.

use std::{ops::Range, time::Duration};

use onceq_protocol::{Outcome, Progress, RangeSet};
use onceq_store::{
    log::{Limit, Span},
    records::{Hold, HoldState, PeerId, QueueId, Source, Time},
};

use super::{News, Queues};
use crate::{Result, commit::Commit};

/// How long a message remembers which lease ended it, where an old lease could else be misjudged.
const REMEMBER_ENDING: Duration = Duration::from_secs(2 * 24 * 3600);

impl Queues {
    /// Ends messages that have been leased. `hold` is already cut.
    pub(crate) fn end_messages(
        &mut self,
        commit: &mut Commit,
        id: QueueId,
        hold: &Hold,
        outcome: Outcome,
    ) -> Result {
        if outcome != Outcome::Consumed || hold.attempt > 1 {
            self.remember_ending(commit, id, hold, outcome)?;
        }
        self.remove_messages(commit, id, &hold.positions.clone().into(), outcome, hold.error.as_deref())
    }

    fn remember_ending(&mut self, commit: &mut Commit, id: QueueId, hold: &Hold, outcome: Outcome) -> Result {
        let ended = HoldState::Ended(commit.now.time.plus(REMEMBER_ENDING), outcome);
        self.touch(id)?.holds(commit.txn).add(&Hold { error: None, ..hold.with_state(ended) })
    }

    /// Ends the messages of `spans` as expired, corrupt or purged, in whatever state they are. Only a purge
    /// takes those under lease, and this returns when the first such lease ends.
    pub(crate) fn evict(
        &mut self,
        commit: &mut Commit,
        id: QueueId,
        spans: &[Span],
        outcome: Outcome,
    ) -> Result<Option<Time>> {
        if self.get(id)?.is_outbox() {
            return self.withdraw(commit, id, spans, outcome).map(|()| None);
        }
        let mut gone: RangeSet = spans.iter().map(|span| span.positions.clone()).collect();
        if self.get(id)?.is_session() && outcome != Outcome::Purged {
            // The client may hold their packet ids, so those exchanges must be finished.
            gone.remove(0..self.get(id)?.record.cursor);
        }
        let mut spared_until = Vec::new();
        for mut rest in gone.clone().ranges() {
            while let Some(hold) = self.touch(id)?.holds(commit.txn).first(rest.clone())? {
                let part = hold.part_in(&rest);
                rest.start = part.end;
                if let (HoldState::Leased(until), Outcome::Expired | Outcome::Corrupt) = (hold.state, outcome)
                {
                    gone.remove(part);
                    spared_until.push(until);
                    continue;
                }
                self.touch(id)?.holds(commit.txn).cut(&hold, part.clone())?;
                if hold.error.is_some() {
                    gone.remove(part.clone());
                    self.end_messages(commit, id, &hold.with_positions(part), outcome)?;
                } else if hold.attempt > 0 {
                    self.remember_ending(commit, id, &hold.with_positions(part), outcome)?;
                }
            }
        }
        self.remove_messages(commit, id, &gone, outcome, None)?;
        Ok(spared_until.into_iter().min())
    }

    /// For messages of a queue that have no live hold.
    pub(crate) fn remove_messages(
        &mut self,
        commit: &mut Commit,
        id: QueueId,
        positions: &RangeSet,
        outcome: Outcome,
        error: Option<&str>,
    ) -> Result {
        let mut spans = Vec::new();
        for range in positions.ranges() {
            spans.extend(match self.get(id)?.keeps(outcome) {
                true => self.bury(commit, id, range, outcome, error)?,
                false => self.discard(commit, id, range, outcome)?,
            });
        }
        for span in &spans {
            let (progress, is_redriven) = (Progress::Ended(outcome), span.source.is_redriven.is_some());
            if is_redriven {
                self.news.push(News::Revised(id, span.source.clone(), span.count(), progress));
            }
            if is_redriven || outcome != Outcome::Consumed {
                self.note_fate(commit, id, &span.source, span.count(), progress)?;
            }
        }
        let (queue, mut ended) = (self.touch(id)?, Vec::new());
        for span in &spans {
            let (context, origin, numbers) = (span.source.id.context, span.source.origin, span.numbers());
            match origin {
                PeerId::HERE => queue.sender.settle_here(context, numbers, outcome),
                _ => {
                    ended.push(News::Ended((origin, queue.name().clone(), context), numbers, outcome.into()))
                }
            }
        }
        queue
            .holds(commit.txn)
            .leave_groups(spans.into_iter().flat_map(|span| span.groups), commit.now.time)?;
        self.news.extend(ended);
        self.wake(id)
    }

    /// A message that may have arrived ends only when the receiver says that it has not. Until then an
    /// expired or corrupt one keeps its body, in case it is to be a dead letter.
    fn withdraw(&mut self, commit: &mut Commit, id: QueueId, spans: &[Span], outcome: Outcome) -> Result {
        let first_credit_end = self.first_credit_end(commit, id)?;
        let cursor = self.get(id)?.record.cursor;
        // The ttl of a kept message is for the node that has it now to judge.
        for kept in
            spans.iter().filter(|_| outcome != Outcome::Expired).filter_map(|span| span.within(0..cursor))
        {
            self.drop_kept(commit, id, &kept)?;
        }
        for span in spans.iter().filter_map(|span| span.within(cursor..u64::MAX)) {
            let queue = self.touch(id)?;
            let Some(first) = queue.sender.current_id(span.source.id) else { continue };
            let suspect = first_credit_end.saturating_sub(span.positions.start);
            let never_sent = queue.sender.withdraw(first, span.count(), suspect, outcome);
            let count = if outcome == Outcome::Purged { span.count() } else { never_sent };
            self.discard(commit, id, span.positions.end - count..span.positions.end, outcome)?;
        }
        self.news.extend(spans.first().map(|_| News::Withdrawn(id)));
        self.wake(id)
    }

    /// A start cannot tell its own store from a copy that was put in its place. So what a link would have
    /// taken first may have been sent, whatever the store says.
    fn first_credit_end(&mut self, commit: &mut Commit, id: QueueId) -> Result<u64> {
        if onceq_common::is_planted!(BacklogTakenAsSent) {
            return Ok(u64::MAX);
        }
        let (queue, credit) = (self.touch(id)?, commit.node.settings.credit);
        if let Some(end) = queue.first_credit_end {
            return Ok(end);
        }
        let (start, limit) = (queue.record.cursor, Limit { messages: credit.messages, bytes: credit.bytes });
        let spans = queue.record.log.spans(commit.txn, start..start + credit.messages, limit)?;
        Ok(*queue.first_credit_end.insert(spans.last().map_or(start, |last| last.positions.end)))
    }

    /// Removes whatever is at `positions` from a log, and keeps it as dead letters if the queue does so.
    pub(super) fn discard(
        &mut self,
        commit: &mut Commit,
        id: QueueId,
        positions: Range<u64>,
        outcome: Outcome,
    ) -> Result<Vec<Span>> {
        let queue = self.touch(id)?;
        if queue.keeps(outcome) {
            return self.bury(commit, id, positions, outcome, None);
        }
        let spans = queue.edit().log.remove(commit.txn, positions)?;
        count_removed(commit, id, &spans, outcome, false);
        Ok(spans)
    }

    /// Moves whatever is at `positions` to the dead letters.
    pub(super) fn bury(
        &mut self,
        commit: &mut Commit,
        id: QueueId,
        positions: Range<u64>,
        reason: Outcome,
        error: Option<&str>,
    ) -> Result<Vec<Span>> {
        let (record, now) = (self.touch(id)?.edit(), commit.now.time);
        let relabel = |source| Source {
            stored_at: now,
            reason: Some(reason),
            error: error.map(str::to_owned),
            expires: None,
            visible: None,
            ..source
        };
        record.dead.append_from(commit.txn, &record.log, positions.clone(), relabel)?;
        let spans = record.log.remove(commit.txn, positions)?;
        count_removed(commit, id, &spans, reason, true);
        Ok(spans)
    }
}

#[cfg_attr(
    not(feature = "planted-faults"),
    expect(unused_variables, reason = "only the trace names the queue")
)]
fn count_removed(commit: &mut Commit, id: QueueId, spans: &[Span], outcome: Outcome, is_kept: bool) {
    crate::traced!(Removed {
        queue: id.0,
        positions: spans.iter().map(|span| span.positions.clone()).collect(),
        outcome,
        is_kept
    });
    let (count, counts) = (spans.iter().map(Span::count).sum::<u64>(), &mut commit.step.counts);
    if is_kept && count > 0 {
        *counts.dead.entry(outcome.word()).or_default() += count;
    }
    match outcome {
        Outcome::Consumed => counts.consumed += count,
        Outcome::Expired => counts.expired += count,
        Outcome::Purged => counts.purged += count,
        _ => {}
    }
}
