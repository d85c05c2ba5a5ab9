//! The barrier for messages that the application has named, at the sender and at the destination.

use std::ops::Range;

use onceq_protocol::{ContextId, Message, MessageId, RangeSet};
use onceq_store::{
    keys::{Entry, Heading, Keys},
    records::{BarrierId, Expiry, KeyRecord, PeerId, QueueId, Uptime},
    tables::{OLD_KEYS, RESTING_BARRIERS},
};

use super::{Result, state::State, sweep, turn::Turn};

/// The most blocks of keys that lapse in one turn. With more, the next turn follows at once.
const BLOCKS_PER_TURN: usize = 256;

pub(super) fn digest(message: &Message) -> u64 {
    xxhash_rust::xxh3::xxh3_64(message.body())
}

impl Turn<'_, '_> {
    pub(super) fn recall_key(
        &mut self,
        queue: QueueId,
        origin: PeerId,
        key: &str,
    ) -> Result<Option<KeyRecord>> {
        let (space, scope) = (self.state.queues.get(queue)?.key_space(), self.key_scope(queue, origin));
        // The origin's own keys may be from before the queue shared them.
        for scope in [Some(scope), (scope != origin).then_some(origin)].into_iter().flatten() {
            let mut found = self.state.keys.find(self.txn, space, scope, key.as_bytes())?;
            if found.is_none() && self.txn.count(OLD_KEYS)? > 0 {
                found = self.txn.get(OLD_KEYS, &(space, scope, key.to_owned()))?;
            }
            if let Some(record) = found.filter(|record| self.key_stands(space, scope, record))
                && !self.is_destroyed(queue, record.origin.unwrap_or(scope), record.id)?
            {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    /// A message that an accident has destroyed no longer holds its key or its producer's number.
    pub(super) fn is_destroyed(&mut self, queue: QueueId, origin: PeerId, id: MessageId) -> Result<bool> {
        if onceq_common::is_planted!(LostKeyKept) {
            return Ok(false);
        }
        if origin == PeerId::HERE {
            return self.is_own_destroyed(queue, id);
        }
        let name = &self.state.queues.get(queue)?.record.name;
        let inflow = self.state.peers.get(origin).ok().and_then(|peer| peer.inflows.get(name));
        if let Some(barrier) = inflow.and_then(|inflow| inflow.receiver.barrier(id.context)) {
            return Ok(barrier.destroyed.contains(id.number));
        }
        if !self.destroyed.contains_key(&id.context) {
            let resting = self.txn.get(RESTING_BARRIERS, &(origin, name.clone(), id.context))?;
            self.destroyed
                .insert(id.context, resting.map(|resting| resting.barrier.destroyed).unwrap_or_default());
        }
        Ok(self.destroyed[&id.context].contains(id.number))
    }

    /// Stores the keys of those messages that have one. They are all of one context.
    pub(super) fn remember_keys<'m>(
        &mut self,
        queue: QueueId,
        origin: PeerId,
        messages: impl IntoIterator<Item = (MessageId, &'m Message)>,
    ) -> Result {
        let mut messages =
            messages.into_iter().filter(|_| !onceq_common::is_planted!(KeyBarrierDropped)).peekable();
        let Some((MessageId { context, .. }, _)) = messages.peek().copied() else { return Ok(()) };
        let (scope, until) = (self.key_scope(queue, origin), self.end_of_key_window(queue));
        let entry = |(id, message): (MessageId, &'m Message)| {
            Some(Entry { key: message.key()?.as_bytes(), number: id.number, digest: digest(message) })
        };
        let heading =
            Heading { queue: self.state.queues.get(queue)?.key_space(), scope, origin, context, until };
        self.state.keys.add(self.txn, heading, messages.filter_map(entry))
    }

    /// For messages of an outbox, each with its old id and its new one. A key follows its message, so that a
    /// repeat is told what became of that.
    pub(super) fn move_keys<'m>(
        &mut self,
        outbox: QueueId,
        messages: impl IntoIterator<Item = (MessageId, MessageId, &'m Message)>,
    ) -> Result {
        let mut moved = Vec::new();
        for (old, new, message) in messages {
            let record =
                message.key().map(|key| self.recall_key(outbox, PeerId::HERE, key)).transpose()?.flatten();
            moved.extend(record.filter(|record| record.id == old).map(|_| (new, message)));
        }
        self.remember_keys(outbox, PeerId::HERE, moved)
    }

    /// Keys that all origins share are kept as this node's own.
    fn key_scope(&self, queue: QueueId, origin: PeerId) -> PeerId {
        if self.state.queues.get(queue).is_ok_and(|queue| queue.rules.shares_keys()) {
            PeerId::HERE
        } else {
            origin
        }
    }

    fn end_of_key_window(&self, queue: QueueId) -> Uptime {
        self.now
            .uptime
            .plus(self.state.queues.get(queue).map_or(&Default::default(), |queue| &queue.rules).key_window())
    }

    /// Removes the blocks whose window has ended, unless their messages are unreleased.
    pub(super) fn expire_keys(&mut self) -> Result {
        for _ in 0..BLOCKS_PER_TURN {
            let due = self.state.keys.first_due(self.txn, self.now.uptime)?;
            let Some((id, block)) = due.filter(|_| !self.budget.is_spent(self.txn)) else { break };
            let Heading { queue, origin, context, .. } = block.heading;
            match self.state.unreleased(queue, origin, context) {
                Some(unreleased) if !unreleased.within(block.numbers()).is_empty() => {
                    self.state.keys.keep(self.txn, id, &block)?
                }
                _ => self.state.keys.remove(self.txn, id, &block)?,
            }
        }
        Ok(())
    }

    /// An AckAck has released these numbers, so any keys that were kept for them can go.
    pub(super) fn release_keys(&mut self, (peer, queue, context): BarrierId, released: &RangeSet) -> Result {
        let Some((first, last)) = released.first().zip(released.last()) else { return Ok(()) };
        if Keys::first_kept(self.txn, context, first..last + 1)?.is_some() {
            sweep::schedule(
                self.txn,
                self.now.uptime,
                &Expiry::WaitingKeys(peer, queue, context, first..last + 1),
            )?;
        }
        Ok(())
    }

    pub(super) fn expire_waiting_keys(
        &mut self,
        (peer, queue, context): BarrierId,
        mut numbers: Range<u64>,
    ) -> Result {
        let inflow = self.state.peers.get(peer)?.inflows.get(&queue);
        let unreleased =
            inflow.and_then(|inflow| inflow.receiver.barrier(context)).map(|barrier| &barrier.unreleased);
        for _ in 0..BLOCKS_PER_TURN {
            let Some(kept) = Keys::first_kept(self.txn, context, numbers.clone())? else { return Ok(()) };
            numbers.start = kept.1.end;
            self.state.keys.remove_released(self.txn, context, kept, unreleased)?;
            if self.budget.is_spent(self.txn) {
                break;
            }
        }
        sweep::schedule(self.txn, self.now.uptime, &Expiry::WaitingKeys(peer, queue, context, numbers))
            .map(drop)
    }

    /// For the keys of a store that had format 1. Those that still stand are looked at again after another window.
    pub(super) fn expire_old_keys(&mut self, queue: QueueId, scope: PeerId, keys: Vec<String>) -> Result {
        let mut standing = Vec::new();
        for key in keys {
            let row = (queue, scope, key);
            match self.txn.get(OLD_KEYS, &row)? {
                // A record with time left belongs to a later use of the key, which has its own expiry.
                Some(record) if record.until > self.now.uptime => {}
                Some(record) if self.key_stands(queue, scope, &record) => standing.push(row.2),
                _ => self.txn.remove(OLD_KEYS, &row)?,
            }
        }
        if !standing.is_empty() {
            let again = self.end_of_key_window(queue);
            sweep::schedule(self.txn, again, &Expiry::OldKeys(queue, scope, standing))?;
        }
        Ok(())
    }

    /// A key stands for its window and, at the destination, until AckAck has released its message.
    fn key_stands(&self, space: QueueId, scope: PeerId, record: &KeyRecord) -> bool {
        let unreleased = || self.state.unreleased(space, record.origin.unwrap_or(scope), record.id.context);
        record.until > self.now.uptime
            || unreleased().is_some_and(|numbers| numbers.contains(record.id.number))
    }
}

impl State {
    fn unreleased(&self, space: QueueId, origin: PeerId, context: ContextId) -> Option<&RangeSet> {
        let inflow =
            self.peers.get(origin).ok()?.inflows.get(&self.queues.with_key_space(space)?.record.name)?;
        Some(&inflow.receiver.barrier(context)?.unreleased)
    }
}
