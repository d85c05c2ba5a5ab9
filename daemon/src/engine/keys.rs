//! The barrier for messages that the application has named, at the sender and at the destination.

use onceq_protocol::{ContextId, Message, MessageId, RangeSet};

use super::{Result, state::State, sweep, turn::Turn};
use crate::store::{
    keys::{Entry, Heading, Keys},
    records::{Expiry, KeyRecord, PeerId, QueueId, Uptime},
    tables::OLD_KEYS,
};

/// The most blocks of keys that lapse in one turn. With more, the next turn follows at once.
const BLOCKS_PER_TURN: usize = 256;
/// The same for keys that still stand, each of which is looked up.
const LOOKUPS_PER_TURN: usize = 1024;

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
        let scope = self.key_scope(queue, origin);
        // The origin's own keys may be from before the queue shared them.
        for scope in [Some(scope), (scope != origin).then_some(origin)].into_iter().flatten() {
            let mut found = self.state.keys.find(self.txn, queue, scope, key.as_bytes())?;
            if found.is_none() && self.txn.count(OLD_KEYS)? > 0 {
                found = self.txn.get(OLD_KEYS, &(queue, scope, key.to_owned()))?;
            }
            if let Some(record) = found.filter(|record| self.key_stands(queue, scope, record)) {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    /// Stores the keys of those messages that have one. They are all of one context.
    pub(super) fn remember_keys<'m>(
        &mut self,
        queue: QueueId,
        origin: PeerId,
        messages: impl IntoIterator<Item = (MessageId, &'m Message)>,
    ) -> Result {
        let mut messages = messages.into_iter().filter(|_| !crate::is_planted!(KeyBarrierDropped)).peekable();
        let Some((MessageId { context, .. }, _)) = messages.peek().copied() else { return Ok(()) };
        let (scope, until) = (self.key_scope(queue, origin), self.end_of_key_window(queue));
        let entry = |(id, message): (MessageId, &'m Message)| {
            Some(Entry { key: message.key()?.as_bytes(), number: id.number, digest: digest(message) })
        };
        self.state.keys.add(
            self.txn,
            Heading { queue, scope, origin, context, until },
            until,
            messages.filter_map(entry),
        )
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

    /// Those that still stand are looked at again after another window.
    pub(super) fn expire_keys(&mut self) -> Result {
        let mut lookups = 0;
        for _ in 0..BLOCKS_PER_TURN {
            let Some((id, block)) =
                Keys::first_due(self.txn, self.now.uptime)?.filter(|_| lookups < LOOKUPS_PER_TURN)
            else {
                break;
            };
            let heading @ Heading { queue, scope, origin, context, .. } = block.heading;
            let unreleased = self.state.unreleased(queue, origin, context).cloned().unwrap_or_default();
            let mut standing = Vec::new();
            for entry in block.entries().filter(|entry| unreleased.contains(entry.number)) {
                lookups += 1;
                // A later use of the key must stay the last.
                let last = self.state.keys.find(self.txn, queue, scope, entry.key)?;
                standing.extend(
                    last.filter(|last| last.id == MessageId { context, number: entry.number })
                        .and(Some(entry)),
                );
            }
            self.state.keys.remove(self.txn, id, &block)?;
            let again = self.end_of_key_window(queue);
            self.state.keys.add(self.txn, heading, again, standing)?;
        }
        Ok(())
    }

    /// The same, for the keys of a store that had format 1.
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
    fn key_stands(&self, queue: QueueId, scope: PeerId, record: &KeyRecord) -> bool {
        let unreleased = || self.state.unreleased(queue, record.origin.unwrap_or(scope), record.id.context);
        record.until > self.now.uptime
            || unreleased().is_some_and(|numbers| numbers.contains(record.id.number))
    }
}

impl State {
    fn unreleased(&self, queue: QueueId, origin: PeerId, context: ContextId) -> Option<&RangeSet> {
        let inflow = self.peers.get(origin).ok()?.inflows.get(&self.queues.get(queue).ok()?.record.name)?;
        Some(&inflow.receiver.barrier(context)?.unreleased)
    }
}
