//! Handing messages to consumers, and what they then do with their leases.

mod basket;
mod grants;
mod peek;
pub(crate) mod settle;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use basket::{Leasing, repeatable};
use onceq_store::{
    log::Limit,
    records::{HoldState, QueueId},
    tables::HOLDS,
};
pub(crate) use peek::peek;

use crate::{
    Answer, Receive, Refusable, RequestId, Result,
    commit::{Commit, TURN_READ_BYTES, Timer, Wait, no_memory},
    peers::{Peers, Target},
    queues::{Queue, Queues},
};

/// How soon a queue is served again if there was no memory for its answer.
const MEMORY_PAUSE: Duration = Duration::from_millis(20);

/// How many of a queue's oldest holds are read to count its consumers.
const COUNTED_HOLDS: usize = 1024;

/// The long polls of each queue that has any, oldest first. Leases are on disk.
#[derive(Clone, Default)]
pub(crate) struct Consumers {
    polls: BTreeMap<QueueId, VecDeque<(RequestId, Receive)>>,
}

impl Consumers {
    pub(crate) fn poll(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &mut Queues,
        id: RequestId,
        receive: Receive,
    ) -> Refusable {
        let queue = queues.open(commit, peers, &Target::here(receive.queue.clone()))?;
        commit.start_wait(id, Wait::Messages(queue), receive.wait);
        // A repeat has its messages already, and waits for nobody.
        let is_repeat = repeatable(queues.get(queue)?, &receive).is_some();
        let polls = self.polls.entry(queue).or_default();
        polls.insert(if is_repeat { 0 } else { polls.len() }, (id, receive));
        Ok(queues.wake(queue)?)
    }

    pub(crate) fn is_polled(&self, queue: QueueId) -> bool {
        self.polls.contains_key(&queue)
    }

    /// The receives that wait, and those that hold messages.
    pub(crate) fn count(&self, commit: &mut Commit, queue: &Queue) -> Result<u64> {
        let (record, id, mut holders) = (queue.record(), queue.id(), BTreeSet::new());
        if record.leased > 0 {
            let oldest = record
                .log
                .spans(commit.txn, 0..record.log.end, Limit::ONE)?
                .first()
                .map_or(0, |span| span.positions.start);
            let holds = commit.txn.scan(HOLDS, (id, oldest)..=(id, u64::MAX), COUNTED_HOLDS)?;
            holders.extend(
                holds
                    .iter()
                    .filter(|(_, hold)| matches!(hold.state, HoldState::Leased(_)))
                    .map(|(_, hold)| hold.lease),
            );
        }
        Ok((self.polls.get(&id).map_or(0, VecDeque::len) + holders.len().max((record.leased > 0).into()))
            as u64)
    }

    pub(crate) fn forget_poll(&mut self, queue: QueueId, id: RequestId) {
        let Some(polls) = self.polls.get_mut(&queue) else { return };
        polls.retain(|(poll, _)| *poll != id);
        if polls.is_empty() {
            self.polls.remove(&queue);
        }
    }

    /// Tells all who poll a queue that there is nothing.
    pub(crate) fn dismiss(&mut self, commit: &mut Commit, queue: QueueId) -> Result {
        for (id, _) in self.polls.remove(&queue).unwrap_or_default() {
            commit.end_wait(id, Answer::Received(Vec::new()))?;
        }
        Ok(())
    }

    /// Answers the long polls for which there are messages, oldest first.
    pub(crate) fn serve(&mut self, commit: &mut Commit, peers: &Peers, queues: &mut Queues) -> Result {
        let (mut read, mut grant) = (0, None);
        commit.begin_phase();
        while let Some(queue) = queues.first_woken().filter(|_| read < TURN_READ_BYTES && !commit.is_spent())
        {
            let known = queues.get(queue)?;
            let is_open = !known.is_being_purged() && !known.rules().is_paused();
            let poll = self.polls.get(&queue).and_then(VecDeque::front).filter(|_| is_open);
            let mut leasing = Leasing { commit, peers, queues, grant: &mut grant };
            let gathered =
                poll.map(|(id, receive)| leasing.gather(queue, receive).map(|basket| (*id, basket)));
            match gathered.transpose()? {
                Some((id, basket)) if !basket.deliveries.is_empty() => {
                    read += basket.bytes;
                    commit.spend_answer_memory(basket.bytes);
                    self.forget_poll(queue, id);
                    commit.end_wait(id, Answer::Received(basket.deliveries))?;
                }
                Some((_, basket)) if basket.has_cleared_enough() => break,
                other => {
                    let lacks_memory = other.is_some_and(|(_, basket)| basket.lacks_memory);
                    commit.node.timers.keep(
                        Timer::Serve(queue),
                        lacks_memory,
                        commit.now.time.plus(MEMORY_PAUSE),
                    );
                    queues.let_sleep(queue);
                }
            }
        }
        Ok(())
    }
}

/// The answer to a long poll whose time is up. None if its queue may have messages that this turn had no time for.
pub(crate) fn last_answer(commit: &Commit, queues: &Queues, queue: QueueId) -> Option<Refusable<Answer>> {
    (!queues.is_woken(queue)).then(|| match commit.node.timers.is_set(&Timer::Serve(queue)) {
        true => Err(no_memory().into()),
        false => Ok(Answer::Received(Vec::new())),
    })
}
