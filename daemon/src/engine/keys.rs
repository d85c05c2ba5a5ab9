//! The barrier for messages that the application has named, at the sender and at the destination.

use onceq_protocol::{Message, MessageId};

use super::{Result, sweep, turn::Turn};
use crate::store::{
    records::{Expiry, KeyRecord, PeerId, QueueId, Uptime},
    tables::KEYS,
};

/// The most keys in one expiry, which bounds the work of sweeping it.
const KEYS_PER_EXPIRY: usize = 256;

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
            if let Some(record) = self.txn.get(KEYS, &(queue, scope, key.to_owned()))?
                && self.key_stands(queue, scope, &record)
            {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    /// Stores the keys of those messages that have one.
    pub(super) fn remember_keys<'m>(
        &mut self,
        queue: QueueId,
        origin: PeerId,
        messages: impl IntoIterator<Item = (MessageId, &'m Message)>,
    ) -> Result {
        let (scope, until) = (self.key_scope(queue, origin), self.end_of_key_window(queue));
        let mut keys = Vec::new();
        for (id, message) in messages {
            let Some(key) = message.key().filter(|_| !crate::is_planted!(KeyBarrierDropped)) else {
                continue;
            };
            let record =
                KeyRecord { id, digest: digest(message), until, origin: (origin != scope).then_some(origin) };
            self.txn.put(KEYS, &(queue, scope, key.to_owned()), &record)?;
            keys.push(key.to_owned());
        }
        self.expire_keys_later(queue, scope, &keys)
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
            .plus(self.state.queues.get(queue).map(|queue| queue.rules).unwrap_or_default().key_window())
    }

    pub(super) fn expire_keys(&mut self, queue: QueueId, origin: PeerId, keys: Vec<String>) -> Result {
        let mut overdue = Vec::new();
        for key in keys {
            let row = (queue, origin, key);
            // A record with time left belongs to a later use of the key, which has its own expiry.
            let Some(record) = self.txn.get(KEYS, &row)?.filter(|record| record.until <= self.now.uptime)
            else {
                continue;
            };
            if self.key_stands(queue, origin, &record) {
                overdue.push(row.2);
            } else {
                self.txn.remove(KEYS, &row)?;
            }
        }
        self.expire_keys_later(queue, origin, &overdue)
    }

    fn expire_keys_later(&mut self, queue: QueueId, origin: PeerId, keys: &[String]) -> Result {
        let until = self.end_of_key_window(queue);
        for keys in keys.chunks(KEYS_PER_EXPIRY) {
            sweep::schedule(self.txn, until, &Expiry::Keys(queue, origin, keys.to_vec()))?;
        }
        Ok(())
    }

    /// A key stands for its window and, at the destination, until AckAck has released its message.
    fn key_stands(&self, queue: QueueId, origin: PeerId, record: &KeyRecord) -> bool {
        let unreleased = || {
            let name = &self.state.queues.get(queue).ok()?.record.name;
            let inflow = self.state.peers.get(record.origin.unwrap_or(origin)).ok()?.inflows.get(name)?;
            Some(inflow.receiver.barrier(record.id.context)?.unreleased.contains(record.id.number))
        };
        record.until > self.now.uptime || unreleased().unwrap_or(false)
    }
}
