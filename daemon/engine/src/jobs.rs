//! Purging, redriving and deleting. Each takes one bite in a turn, so that millions of messages hold
//! up nothing else. A job that a crash cuts short was never answered, and can be asked for again.

use std::ops::Range;

use onceq_api::Address;
use onceq_protocol::{Outcome, Timing};
use onceq_store::{
    log::{Limit, Span},
    records::{PeerId, QueueId},
    tables::{HOLDS, HOLDS_READY, QUEUES},
};

use super::{Answer, Job, QueueRules, Refusable, RequestId, Result, state::Timer, turn::Turn};

/// Removing needs no copying, so it takes larger bites.
const PURGE_BITE: Limit = Limit { messages: 8192, bytes: 2 << 20 };

#[derive(Clone)]
pub(super) struct RunningJob {
    request: RequestId,
    pub(super) queue: QueueId,
    job: Job,
    /// What is left of the messages and of the dead letters that were there when it began.
    messages: Range<u64>,
    dead: Range<u64>,
    /// For a delete, where the keys and producers were.
    key_space: Option<QueueId>,
    count: u64,
}

impl Turn<'_, '_> {
    pub(super) fn start_job(&mut self, request: RequestId, address: &Address, job: Job) -> Refusable {
        let queue = self.state.queues.touch(self.state.find_queue(address)?)?;
        let purges = matches!(job, Job::Purge | Job::Delete);
        queue.purges += usize::from(purges);
        let messages = 0..if purges { queue.record.log.end } else { 0 };
        let dead = 0..if job == Job::Purge { 0 } else { queue.record.dead.end };
        let (queue, forgets) = (queue.id, job == Job::Delete && !onceq_common::is_planted!(DeleteKeepsKeys));
        let key_space = forgets
            .then(|| self.state.queues.change_key_space(queue, QueueId(self.txn.serial())))
            .transpose()?;
        self.state.jobs.push_back(RunningJob { request, queue, job, messages, dead, key_space, count: 0 });
        Ok(())
    }

    pub(super) fn work_on_jobs(&mut self) -> Result {
        let Some(mut running) = self.state.jobs.pop_front() else { return Ok(()) };
        let goes_on = match running.job {
            Job::Redrive => match self.redrive_some(&mut running) {
                Ok(goes_on) => goes_on,
                Err(halt) => return self.answer(running.request, Err(halt)),
            },
            _ => {
                self.purge_some(&mut running)?
                    || self.purge_some_dead(&mut running)?
                    || running.key_space.map_or(Ok(false), |space| self.remove_some_producers(space))?
            }
        };
        if goes_on {
            self.state.jobs.push_back(running);
            return Ok(());
        }
        let queue = self.state.queues.touch(running.queue)?;
        queue.purges -= usize::from(matches!(running.job, Job::Purge | Job::Delete));
        let left = queue.record.dead.messages;
        if running.job == Job::Delete {
            self.delete(running.queue)?;
        }
        self.wake(running.queue)?;
        self.answer(running.request, Ok(Answer::JobDone(running.count, left)))
    }

    fn purge_some(&mut self, running: &mut RunningJob) -> Result<bool> {
        let log = self.state.queues.get(running.queue)?.record.log;
        let spans = log.spans(self.txn, running.messages.clone(), PURGE_BITE.min(self.budget.bite()))?;
        let Some(last) = spans.last() else { return Ok(false) };
        running.messages.start = last.positions.end;
        running.count += spans.iter().map(Span::count).sum::<u64>();
        self.evict(running.queue, &spans, Outcome::Purged).map(|_| true)
    }

    fn purge_some_dead(&mut self, running: &mut RunningJob) -> Result<bool> {
        let queue = self.state.queues.touch(running.queue)?;
        let spans =
            queue.record.dead.spans(self.txn, running.dead.clone(), PURGE_BITE.min(self.budget.bite()))?;
        let Some(last) = spans.last() else { return Ok(false) };
        queue.edit().dead.remove(self.txn, running.dead.start..last.positions.end)?;
        running.dead.start = last.positions.end;
        let count: u64 = spans.iter().map(Span::count).sum();
        crate::traced!(DeadPurged { queue: running.queue.0, count });
        running.count += count;
        Ok(true)
    }

    /// Puts dead letters at the back of their queue, within its limits. In a queue they keep their ids.
    /// In an outbox they get new ones, since the receiver's barrier has passed the old.
    fn redrive_some(&mut self, running: &mut RunningJob) -> Refusable<bool> {
        let dead = self.state.queues.get(running.queue)?.record.dead;
        let bite = dead.read(self.txn, running.dead.clone(), Limit::BITE.min(self.budget.bite()))?;
        // It may borrow from the reserve, since on a full disk it can be the way to drain.
        let size = bite.iter().map(|stored| stored.bytes.len() as u64).sum();
        if size > self.room.max(self.disk.available() / 2) {
            return Err(self.refuse_for_room(size).into());
        }
        let queue = self.state.queues.touch(running.queue)?;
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
            new.push((message, Timing::default()));
        }
        for range in onceq_protocol::RangeSet::from_iter(positions).ranges() {
            queue.edit().dead.remove(self.txn, range)?;
        }
        running.count += new.len() as u64;
        self.step.counts.redriven += new.len() as u64;
        if queue.is_outbox() {
            let first = self.number_and_enqueue(running.queue, &new.iter().collect::<Vec<_>>())?;
            let renamed = (0..).zip(sources.iter().zip(&new));
            let renamed =
                renamed.filter_map(|(nth, (old, (message, _)))| Some((old.id, first?.plus(nth), message)));
            self.move_keys(running.queue, renamed)?;
        } else {
            for (source, (message, timing)) in sources.iter().zip(&new) {
                queue.enqueue(self.txn, source.origin, [(source.id, message, *timing)], self.now.time)?;
            }
        }
        self.wake(running.queue)?;
        Ok(goes_on)
    }

    /// Whatever has come since the job began stays, as in a queue that was made anew.
    fn delete(&mut self, id: QueueId) -> Result {
        let queue = self.state.queues.touch(id)?;
        let record = queue.edit();
        (record.rules, record.deleted) =
            (QueueRules::default(), record.log.messages + record.dead.messages == 0);
        if record.deleted {
            for (poll, _) in queue.polls.clone() {
                self.forget_wait(poll)?;
                self.answer(poll, Ok(Answer::Received(Vec::new())))?;
            }
        }
        self.apply_rules_to(id)
    }

    /// Its ended holds are swept in their own time, as are the keys that its delete put out of reach.
    pub(super) fn forget_queue(&mut self, id: QueueId) -> Result {
        let node = self.state.queues.get(id)?.record.node;
        if node != PeerId::HERE {
            let peer = self.state.peers.get_mut(node)?;
            peer.outboxes.remove(&id);
            peer.traffic.forget(id);
        }
        self.state.queues.remove(id);
        self.state.to_serve.remove(&id);
        self.state.timers.clear(&Timer::Probe(id));
        self.state.timers.clear(&Timer::Serve(id));
        self.txn.for_each(HOLDS_READY, (id, 0)..=(id, u64::MAX), |txn, key, ()| {
            txn.remove(HOLDS_READY, &key)?;
            txn.remove(HOLDS, &key)
        })?;
        self.txn.remove(QUEUES, &id)
    }
}
