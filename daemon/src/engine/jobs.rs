//! Purging, redriving and deleting. Each takes one bite in a turn, so that millions of messages hold
//! up nothing else. A job that a crash cuts short was never answered, and can be asked for again.

use std::ops::Range;

use onceq_api::{Address, Name};
use onceq_protocol::{Outcome, Timing};

use super::{Answer, Job, QueueRules, Refusable, RequestId, Result, state::Timer, turn::Turn};
use crate::store::{
    StoreError,
    log::{Limit, Span},
    records::{PeerId, QueueId},
    tables::{EXPIRIES, HOLDS, HOLDS_READY, PRODUCERS, QUEUES},
};

/// Removing needs no copying, so it takes larger bites.
const PURGE_BITE: Limit = Limit { messages: 8192, bytes: 2 << 20 };

pub(super) struct RunningJob {
    request: RequestId,
    pub(super) queue: QueueId,
    job: Job,
    /// What is left of the messages and of the dead letters that were there when it began.
    messages: Range<u64>,
    dead: Range<u64>,
    count: u64,
}

impl Turn<'_, '_> {
    pub(super) fn start_job(&mut self, request: RequestId, address: &Address, job: Job) -> Refusable {
        let queue = self.state.queues.touch(self.state.find_queue(address)?)?;
        let purges = matches!(job, Job::Purge | Job::Delete);
        queue.purges += usize::from(purges);
        let messages = 0..if purges { queue.record.log.end } else { 0 };
        let dead = 0..if job == Job::Purge { 0 } else { queue.record.dead.end };
        self.state.jobs.push_back(RunningJob { request, queue: queue.id, job, messages, dead, count: 0 });
        Ok(())
    }

    pub(super) fn work_on_jobs(&mut self) -> Result {
        let Some(mut running) = self.state.jobs.pop_front() else { return Ok(()) };
        let goes_on = match running.job {
            Job::Redrive => self.redrive_some(&mut running)?,
            _ => self.purge_some(&mut running)? || self.purge_some_dead(&mut running)?,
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
        let spans = log.spans(self.txn, running.messages.clone(), PURGE_BITE)?;
        let Some(last) = spans.last() else { return Ok(false) };
        running.messages.start = last.positions.end;
        running.count += spans.iter().map(Span::count).sum::<u64>();
        self.evict(running.queue, &spans, Outcome::Purged).map(|_| true)
    }

    fn purge_some_dead(&mut self, running: &mut RunningJob) -> Result<bool> {
        let queue = self.state.queues.touch(running.queue)?;
        let spans = queue.record.dead.spans(self.txn, running.dead.clone(), PURGE_BITE)?;
        let Some(last) = spans.last() else { return Ok(false) };
        queue.edit().dead.remove(self.txn, running.dead.start..last.positions.end)?;
        running.dead.start = last.positions.end;
        running.count += spans.iter().map(Span::count).sum::<u64>();
        Ok(true)
    }

    /// Puts dead letters at the back of their queue, within its limits. In a queue they keep their ids.
    /// In an outbox they get new ones, since the receiver's barrier has passed the old.
    fn redrive_some(&mut self, running: &mut RunningJob) -> Result<bool> {
        let queue = self.state.queues.touch(running.queue)?;
        let bite = queue.record.dead.read(self.txn, running.dead.clone(), Limit::BITE)?;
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
            self.number_and_enqueue(running.queue, &new.iter().collect::<Vec<_>>())?;
        } else {
            for (source, (message, timing)) in sources.iter().zip(&new) {
                queue.enqueue(self.txn, source.origin, [(source.id, message, *timing)], self.now.time)?;
            }
        }
        self.wake(running.queue).map(|()| goes_on)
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

    /// Its keys and ended holds are swept in their own time.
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
        let first: Name = "0".parse().or(Err(StoreError::Broken("0 is not a name")))?;
        self.txn.for_each(
            PRODUCERS,
            (id, first.clone())..(QueueId(id.0 + 1), first),
            |txn, key, producer| {
                txn.remove(EXPIRIES, &producer.expiry)?;
                txn.remove(PRODUCERS, &key)
            },
        )?;
        self.txn.remove(QUEUES, &id)
    }
}
