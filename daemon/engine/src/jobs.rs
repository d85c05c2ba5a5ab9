//! Purging, redriving and deleting. Each takes one bite in a turn, so that millions of messages hold
//! up nothing else. A job that a crash cuts short was never answered, and can be asked for again.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

use onceq_protocol::{Message, MessageId, Outcome, Timing};
use onceq_store::{
    log::{Limit, Span},
    records::{QueueId, Source},
};

use crate::{
    Answer, Job, QueueRules, Refusable, RequestId, Result,
    commit::Commit,
    consumers::Consumers,
    intake::{self, Evidence, Keys, OpenBarriers, producers},
    peers::Peers,
    queues::Queues,
};

/// Removing needs no copying, so it takes larger bites.
const PURGE_BITE: Limit = Limit { messages: 8192, bytes: 2 << 20 };

#[derive(Clone)]
struct RunningJob {
    request: RequestId,
    queue: QueueId,
    job: Job,
    /// What is left of the messages and of the dead letters that were there when it began.
    messages: Range<u64>,
    dead: Range<u64>,
    /// For a delete, where the keys and producers were.
    key_space: Option<QueueId>,
    count: u64,
    /// Set if it is for only some of the dead letters.
    selection: Option<Selection>,
}

/// The ids that were asked for, each with whether a dead letter has had it.
#[derive(Clone)]
struct Selection(BTreeMap<MessageId, bool>);

impl Selection {
    /// The first consecutive positions in a span that have such ids.
    fn first_in(&mut self, span: &Span) -> Option<Range<u64>> {
        let (first, mut positions) = (span.source.first_id(), None::<Range<u64>>);
        for (id, is_found) in self.0.range_mut(first..first.plus(span.count())) {
            let position = span.positions.start + id.number - first.number;
            match &mut positions {
                Some(positions) if positions.end < position => break,
                Some(positions) => positions.end += 1,
                None => positions = Some(position..position + 1),
            }
            *is_found = true;
        }
        positions
    }

    fn unfound(self) -> Vec<MessageId> {
        self.0.into_iter().filter_map(|(id, is_found)| (!is_found).then_some(id)).collect()
    }
}

/// Those that are under way, in the order of their turns.
#[derive(Clone, Default)]
pub(crate) struct Jobs {
    running: VecDeque<RunningJob>,
}

/// All that a job may touch.
pub(crate) struct JobScope<'a, 'c, 't> {
    pub(crate) commit: &'a mut Commit<'c, 't>,
    pub(crate) peers: &'a Peers,
    pub(crate) queues: &'a mut Queues,
    pub(crate) keys: &'a mut Keys,
    pub(crate) barriers: &'a dyn OpenBarriers,
    pub(crate) consumers: &'a mut Consumers,
}

impl Jobs {
    pub(crate) fn is_empty(&self) -> bool {
        self.running.is_empty()
    }

    pub(crate) fn has_one_for(&self, queue: QueueId) -> bool {
        self.running.iter().any(|running| running.queue == queue)
    }

    pub(crate) fn start(
        &mut self,
        commit: &mut Commit,
        queues: &mut Queues,
        request: RequestId,
        id: QueueId,
        job: Job,
        ids: Option<Vec<MessageId>>,
    ) -> Result {
        let queue = queues.touch(id)?;
        if purges(job) {
            queue.begin_purge();
        }
        let messages = 0..if purges(job) { queue.record().log.end } else { 0 };
        let dead = 0..if job == Job::Purge { 0 } else { queue.record().dead.end };
        let forgets = job == Job::Delete && !onceq_common::is_planted!(DeleteKeepsKeys);
        let key_space =
            forgets.then(|| queues.change_key_space(id, QueueId(commit.txn.serial()))).transpose()?;
        let selection = ids.map(|ids| Selection(ids.into_iter().map(|id| (id, false)).collect()));
        self.running.push_back(RunningJob {
            request,
            queue: id,
            job,
            messages,
            dead,
            key_space,
            count: 0,
            selection,
        });
        Ok(())
    }

    /// Takes one bite of the job whose turn it is.
    pub(crate) fn work(&mut self, mut scope: JobScope) -> Result {
        let Some(mut running) = self.running.pop_front() else { return Ok(()) };
        match scope.take_bite(&mut running) {
            Ok(true) => self.running.push_back(running),
            Ok(false) => scope.finish(running)?,
            Err(halt) => scope.commit.answer(running.request, Err(halt))?,
        }
        Ok(())
    }
}

fn purges(job: Job) -> bool {
    matches!(job, Job::Purge | Job::Delete)
}

impl JobScope<'_, '_, '_> {
    /// Says whether the job goes on.
    fn take_bite(&mut self, running: &mut RunningJob) -> Refusable<bool> {
        if running.job == Job::Redrive {
            return self.redrive_some(running);
        }
        Ok(self.purge_some(running)?
            || self.purge_some_dead(running)?
            || running.key_space.map_or(Ok(false), |space| producers::remove_some(self.commit, space))?)
    }

    fn finish(&mut self, running: RunningJob) -> Result {
        let queue = self.queues.touch(running.queue)?;
        if purges(running.job) {
            queue.end_purge();
        }
        let left = queue.record().dead.messages;
        if running.job == Job::Delete {
            self.delete(running.queue)?;
        }
        self.queues.wake(running.queue)?;
        let answer = match running.selection {
            Some(selection) => Answer::JobDoneOn(running.count, left, selection.unfound()),
            None => Answer::JobDone(running.count, left),
        };
        self.commit.answer(running.request, Ok(answer))
    }

    fn purge_some(&mut self, running: &mut RunningJob) -> Result<bool> {
        let queue = self.queues.get(running.queue)?;
        let (log, waiting) = (queue.record().log, queue.first_waiting());
        let spans =
            log.spans(self.commit.txn, running.messages.clone(), PURGE_BITE.min(self.commit.budget.bite()))?;
        let Some(last) = spans.last() else { return Ok(false) };
        running.messages.start = last.positions.end;
        running.count += spans
            .iter()
            .filter_map(|span| span.within(waiting..log.end))
            .map(|span| span.count())
            .sum::<u64>();
        self.queues.evict(self.commit, running.queue, &spans, Outcome::Purged).map(|_| true)
    }

    fn purge_some_dead(&mut self, running: &mut RunningJob) -> Result<bool> {
        let Some(positions) = self.next_dead(running)? else { return Ok(false) };
        let queue = self.queues.touch(running.queue)?;
        let spans = queue.record().dead.spans(
            self.commit.txn,
            positions,
            PURGE_BITE.min(self.commit.budget.bite()),
        )?;
        let Some(last) = spans.last() else { return Ok(running.selection.is_some()) };
        queue.edit().dead.remove(self.commit.txn, running.dead.start..last.positions.end)?;
        running.dead.start = last.positions.end;
        let count: u64 = spans.iter().map(Span::count).sum();
        crate::traced!(DeadPurged { queue: running.queue.0, count });
        running.count += count;
        Ok(true)
    }

    /// Puts dead letters at the back of their queue, within its limits.
    fn redrive_some(&mut self, running: &mut RunningJob) -> Refusable<bool> {
        let Some(wanted) = self.next_dead(running)? else { return Ok(false) };
        let dead = self.queues.get(running.queue)?.record().dead;
        let bite = dead.read(self.commit.txn, wanted, Limit::BITE.min(self.commit.budget.bite()))?;
        // It may borrow from the reserve, since on a full disk it can be the way to drain.
        let size = bite.iter().map(|stored| stored.bytes.len() as u64).sum();
        if size > self.commit.free_space.max(self.commit.disk.available() / 2) {
            return Err(self.commit.refuse_for_space(size).into());
        }
        let queue = self.queues.touch(running.queue)?;
        let (mut goes_on, (mut messages, mut bytes)) =
            (!bite.is_empty() || running.selection.is_some(), queue.space());
        let (mut sources, mut new, mut positions) = (Vec::new(), Vec::new(), Vec::new());
        for stored in bite {
            running.dead.start = stored.position + 1;
            let Ok(message) = stored.verify() else { continue };
            let Some(left) = messages.checked_sub(1).zip(bytes.checked_sub(message.body().len() as u64))
            else {
                // The search goes on, or later ids would be reported as unknown.
                goes_on = running.selection.is_some();
                break;
            };
            (messages, bytes) = left;
            positions.push(stored.position..stored.position + 1);
            sources.push(stored.source);
            new.push(message);
        }
        for range in onceq_protocol::RangeSet::from_iter(positions).ranges() {
            queue.edit().dead.remove(self.commit.txn, range)?;
        }
        running.count += new.len() as u64;
        self.commit.step.counts.redriven += new.len() as u64;
        let letters: Vec<_> = sources.iter().zip(&new).collect();
        for alike in letters.chunk_by(|(one, _), (next, _)| one.plus(1) == **next) {
            let messages: Vec<_> = alike.iter().map(|(_, message)| (*message, Timing::default())).collect();
            if let Some(new) = self.queues.put_back(self.commit, running.queue, alike[0].0, &messages)? {
                self.follow(running.queue, alike[0].0, new, &messages)?;
            }
        }
        Ok(goes_on)
    }

    /// Makes the keys and receipts of an outbox's messages lead to their new ids.
    fn follow(
        &mut self,
        outbox: QueueId,
        old: &Source,
        new: MessageId,
        messages: &[(&Message, Timing)],
    ) -> Result {
        let ids = (0..).zip(messages).map(|(nth, (message, _))| (old.id.plus(nth), new.plus(nth), *message));
        self.keys.follow(
            self.commit,
            Evidence { queues: self.queues, barriers: self.barriers },
            outbox,
            ids,
        )?;
        if self.peers.way_back(old)?.is_some() {
            return Ok(());
        }
        intake::rename(self.commit, self.queues, outbox, (old.first_id(), messages.len() as u64), new)
    }

    /// Passes over the dead letters that were not asked for. Gives the positions of the next that were, and None
    /// after the last. They are empty if this bite has none.
    fn next_dead(&mut self, running: &mut RunningJob) -> Result<Option<Range<u64>>> {
        let Some(selection) = &mut running.selection else { return Ok(Some(running.dead.clone())) };
        let dead = self.queues.get(running.queue)?.record().dead;
        let spans = dead.spans(self.commit.txn, running.dead.clone(), PURGE_BITE)?;
        for span in &spans {
            if let Some(positions) = selection.first_in(span) {
                running.dead.start = positions.start;
                return Ok(Some(positions));
            }
            running.dead.start = span.positions.end;
        }
        Ok(spans.last().map(|_| 0..0))
    }

    /// Whatever has come since the job began stays, as in a queue that was made anew.
    fn delete(&mut self, id: QueueId) -> Result {
        let queue = self.queues.touch(id)?;
        let record = queue.edit();
        (record.rules, record.deleted) =
            (QueueRules::default(), record.log.messages + record.dead.messages == 0);
        if record.deleted {
            self.consumers.dismiss(self.commit, id)?;
        }
        self.queues.apply_rules_to(self.commit, self.peers, id)
    }
}
