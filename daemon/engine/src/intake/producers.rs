//! The barrier for a producer that numbers its own messages.

use std::ops::Range;

use onceq_api::{self as api, Code, Name, Problem, Recipient};
use onceq_common::build;
use onceq_protocol::MessageId;
use onceq_store::{
    StoreError, Txn,
    records::{Expiry, ProducerRecord, QueueId},
    tables::{EXPIRIES, PRODUCERS},
};

use super::KeySpace;
use crate::{Accepted, Refusable, Result, commit::Commit, peers::Peers, queues::Queues};

/// The most gaps in a producer's numbers. Its record is rewritten by each of its sends.
const MAX_RANGES: usize = 4096;
/// How many spans of numbers keep their ids, so that a retry can be told the id that it missed.
const ID_SPANS: usize = 32;

/// A producer in the middle of one send.
pub(super) struct Producer {
    name: Name,
    record: ProducerRecord,
    is_new: bool,
    numbers: Range<u64>,
}

impl Producer {
    pub(super) fn load(
        txn: &mut Txn<'_>,
        key_space: Option<QueueId>,
        name: &Name,
        seq: u64,
        count: usize,
        checkpoint: Option<&str>,
        max_producers: u64,
    ) -> Refusable<Self> {
        let invalid = |detail| Err(Problem::new(Code::Invalid, detail).into());
        let Some(end) = seq.checked_add(count as u64).filter(|_| seq > 0) else {
            return invalid(format!("`seq` counts from 1 and stays below {}", u64::MAX));
        };
        let stored = match key_space {
            Some(space) => txn.get(PRODUCERS, &(space, name.clone()))?,
            None => None,
        };
        let is_new = stored.is_none();
        if is_new && txn.count(PRODUCERS)? >= max_producers {
            let detail = format!(
                "the node has {max_producers} producers, which is limits.max_producers; end those that are done"
            );
            return Err(Problem::new(Code::Busy, detail).into());
        }
        let mut record = stored.unwrap_or_default();
        if record.seen.ranges().len() >= MAX_RANGES
            && record.seen.within(seq - 1..end.saturating_add(1)).is_empty()
        {
            return invalid(format!(
                "the producer `{name}` has left {MAX_RANGES} gaps in its numbers; \
                 count `seq` without gaps, or name messages by key"
            ));
        }
        let last = record.seen.last().unwrap_or(0);
        let is_repeat = end - 1 == last && record.checkpoint.as_deref() == checkpoint;
        if checkpoint.is_some() && seq - 1 != last && !is_repeat {
            let detail = format!(
                "the producer `{name}` has come to number {last}, so a send with a checkpoint must start at {}",
                last + 1
            );
            return Err(Problem::new(Code::ProducerConflict, detail).into());
        }
        if checkpoint.is_some() || (count > 0 && end - 1 > last) {
            record.checkpoint = checkpoint.map(str::to_owned);
        }
        Ok(Self { name: name.clone(), record, is_new, numbers: seq..end })
    }

    /// Whether the send's message at `index` has come before and, if it is still known, its id.
    pub(super) fn earlier(&self, index: usize) -> Option<Option<MessageId>> {
        let number = self.numbers.start + index as u64;
        self.record.seen.contains(number).then(|| {
            let span = self.record.ids.iter().rfind(|(numbers, _)| numbers.contains(&number));
            span.map(|(numbers, first)| first.plus(number - numbers.start))
        })
    }

    pub(super) fn save(mut self, commit: &mut Commit, key_space: QueueId, accepted: &[Accepted]) -> Result {
        let (record, now) = (&mut self.record, commit.now.uptime);
        for (number, message) in self.numbers.clone().zip(accepted) {
            let Some(id) = message.id.filter(|_| !message.duplicate || !record.seen.contains(number)) else {
                continue;
            };
            match record.ids.last_mut() {
                Some((span, first)) if span.end == number && first.plus(number - span.start) == id => {
                    span.end += 1
                }
                _ => record.ids.push((number..number + 1, id)),
            }
        }
        record.ids.drain(..record.ids.len().saturating_sub(ID_SPANS));
        record.seen.insert(self.numbers);
        record.last_used = now;
        if self.is_new {
            record.expiry = commit.schedule_cancellable(
                now.plus(commit.node.settings.remember),
                &Expiry::Producer(key_space, self.name.clone()),
            )?;
        }
        commit.txn.put(PRODUCERS, &(key_space, self.name), record)
    }
}

pub(crate) fn status(
    commit: &mut Commit,
    peers: &Peers,
    queues: &Queues,
    to: &Recipient,
    name: Name,
) -> Refusable<api::Producer> {
    let record = match KeySpace::find(commit, peers, queues, to)? {
        Some(space) => commit.txn.get(PRODUCERS, &(space.id, name))?,
        None => None,
    };
    let ProducerRecord { seen, checkpoint, .. } = record.unwrap_or_default();
    Ok(build!(api::Producer { last_seq: seen.last().unwrap_or(0), checkpoint: checkpoint }))
}

/// Forgets a producer. Ending one that is not known succeeds, so that the request can be repeated.
pub(crate) fn end(
    commit: &mut Commit,
    peers: &Peers,
    queues: &Queues,
    to: &Recipient,
    name: Name,
) -> Refusable {
    if let Some(space) = KeySpace::find(commit, peers, queues, to)? {
        let key = (space.id, name);
        if let Some(record) = commit.txn.get(PRODUCERS, &key)? {
            commit.txn.remove(EXPIRIES, &record.expiry)?;
            commit.txn.remove(PRODUCERS, &key)?;
        }
    }
    Ok(())
}

/// Removes some of the producers of a deleted queue, and says whether there were any.
pub(crate) fn remove_some(commit: &mut Commit, key_space: QueueId) -> Result<bool> {
    let first: Name = "0".parse().or(Err(StoreError::Broken("0 is not a name")))?;
    let all = (key_space, first.clone())..(QueueId(key_space.0 + 1), first);
    let some = commit.txn.scan(PRODUCERS, all, commit.budget.bite().messages as usize)?;
    for (key, producer) in &some {
        commit.txn.remove(EXPIRIES, &producer.expiry)?;
        commit.txn.remove(PRODUCERS, key)?;
    }
    Ok(!some.is_empty())
}

pub(crate) fn expire(commit: &mut Commit, queue: QueueId, name: Name) -> Result {
    let key = (queue, name.clone());
    let Some(mut record) = commit.txn.get(PRODUCERS, &key)? else { return Ok(()) };
    let until = record.last_used.plus(commit.node.settings.remember);
    if until <= commit.now.uptime {
        return commit.txn.remove(PRODUCERS, &key);
    }
    record.expiry = commit.schedule_cancellable(until, &Expiry::Producer(queue, name))?;
    commit.txn.put(PRODUCERS, &key, &record)
}
