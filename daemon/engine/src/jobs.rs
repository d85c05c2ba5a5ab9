//! Purging, redriving and deleting. Each takes one bite in a turn, so that millions of messages hold
//! up nothing else. A job that a crash cuts short was never answered, and can be asked for again.

use std::{collections::VecDeque, ops::Range};

use onceq_protocol::{MessageId, Outcome, Provenance, Timing};
use onceq_store::{
    log::{Limit, Span},
    records::{QueueId, Source},
};

use crate::{
    Answer, Job, QueueRules, Refusable, RequestId, Result,
    commit::Commit,
    consumers::Consumers,
    intake::{Evidence, Keys, OpenBarriers, producers},
    peers::Peers,
    queues::{Label, Queues},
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
        self.running.push_back(RunningJob { request, queue: id, job, messages, dead, key_space, count: 0 });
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

/// For a dead letter of an outbox. One that is only passing through keeps its first id, by which its destination
/// can tell whether it has had it; unless it is known to have had it, and lost it.
fn relabel(source: &Source, id: MessageId) -> Label {
    let is_destroyed = source.reason.is_some_and(Outcome::is_destruction);
    let provenance = source.provenance.clone().map(|Provenance { id, trail }| Provenance {
        id: id.filter(|_| trail.from.is_some() && !is_destroyed),
        trail,
    });
    Label { id, origin: source.origin, provenance }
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
        self.commit.answer(running.request, Ok(Answer::JobDone(running.count, left)))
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
        let queue = self.queues.touch(running.queue)?;
        let spans = queue.record().dead.spans(
            self.commit.txn,
            running.dead.clone(),
            PURGE_BITE.min(self.commit.budget.bite()),
        )?;
        let Some(last) = spans.last() else { return Ok(false) };
        queue.edit().dead.remove(self.commit.txn, running.dead.start..last.positions.end)?;
        running.dead.start = last.positions.end;
        let count: u64 = spans.iter().map(Span::count).sum();
        crate::traced!(DeadPurged { queue: running.queue.0, count });
        running.count += count;
        Ok(true)
    }

    /// Puts dead letters at the back of their queue, within its limits. In a queue they keep their ids.
    /// In an outbox they get new ones, since the receiver's barrier has passed the old.
    fn redrive_some(&mut self, running: &mut RunningJob) -> Refusable<bool> {
        let dead = self.queues.get(running.queue)?.record().dead;
        let bite =
            dead.read(self.commit.txn, running.dead.clone(), Limit::BITE.min(self.commit.budget.bite()))?;
        // It may borrow from the reserve, since on a full disk it can be the way to drain.
        let size = bite.iter().map(|stored| stored.bytes.len() as u64).sum();
        if size > self.commit.free_space.max(self.commit.disk.available() / 2) {
            return Err(self.commit.refuse_for_space(size).into());
        }
        let queue = self.queues.touch(running.queue)?;
        let (mut goes_on, (mut messages, mut bytes)) = (!bite.is_empty(), queue.space());
        let (mut sources, mut new, mut positions) = (Vec::new(), Vec::new(), Vec::new());
        for stored in bite {
            running.dead.start = stored.position + 1;
            let Ok(message) = stored.verify() else { continue };
            let Some(left) = messages.checked_sub(1).zip(bytes.checked_sub(message.body().len() as u64))
            else {
                goes_on = false;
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
        let renamed = match queue.is_outbox() && !new.is_empty() {
            true => Some(self.queues.number(self.commit, running.queue, new.len() as u64)?),
            false => None,
        };
        for (nth, (source, message)) in (0..).zip(sources.iter().zip(&new)) {
            let label = match renamed {
                Some(first) => relabel(source, first.plus(nth)),
                None => Label { id: source.id, origin: source.origin, provenance: source.provenance.clone() },
            };
            let queue = self.queues.touch(running.queue)?;
            queue.enqueue(self.commit, &label, &[(message, Timing::default())])?;
            // Nobody waits for its outcome any more, but it is still another node's message.
            if renamed.is_some() && label.trail().is_some_and(|trail| trail.from.is_some()) {
                queue.sender_mut().relay(label.id, 1, false);
            }
        }
        if let Some(first) = renamed {
            let ids = (0..)
                .zip(sources.iter().zip(&new))
                .map(|(nth, (old, message))| (old.id, first.plus(nth), message));
            self.keys.follow(
                self.commit,
                Evidence { queues: self.queues, barriers: self.barriers },
                running.queue,
                ids,
            )?;
        }
        self.queues.wake(running.queue)?;
        Ok(goes_on)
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
