//! The barrier for messages that the application has named, at the sender and at the destination.

use onceq_protocol::{Message, MessageId};

use super::{Result, sweep, turn::Turn};
use crate::store::{
    records::{Expiry, KeyRecord, PeerId, QueueId},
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
        let record = self.txn.get(KEYS, &(queue, origin, key.to_owned()))?;
        Ok(record.filter(|record| self.key_stands(queue, origin, record)))
    }

    /// Stores the keys of those messages that have one.
    pub(super) fn remember_keys<'m>(
        &mut self,
        queue: QueueId,
        origin: PeerId,
        messages: impl IntoIterator<Item = (MessageId, &'m Message)>,
    ) -> Result {
        let until = self.now.uptime.plus(self.state.settings.key_window);
        let mut keys = Vec::new();
        for (id, message) in messages {
            let Some(key) = message.key().filter(|_| !crate::is_planted!(KeyBarrierDropped)) else {
                continue;
            };
            self.txn.put(
                KEYS,
                &(queue, origin, key.to_owned()),
                &KeyRecord { id, digest: digest(message), until },
            )?;
            keys.push(key.to_owned());
        }
        self.expire_keys_later(queue, origin, &keys)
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
        let until = self.now.uptime.plus(self.state.settings.key_window);
        for keys in keys.chunks(KEYS_PER_EXPIRY) {
            sweep::schedule(self.txn, until, &Expiry::Keys(queue, origin, keys.to_vec()))?;
        }
        Ok(())
    }

    /// A key stands for its window and, at the destination, until AckAck has released its message.
    fn key_stands(&self, queue: QueueId, origin: PeerId, record: &KeyRecord) -> bool {
        let unreleased = || {
            let name = &self.state.queues.get(queue).ok()?.record.name;
            let inflow = self.state.peers.get(origin).ok()?.inflows.get(name)?;
            Some(inflow.receiver.barrier(record.id.context)?.unreleased.contains(record.id.number))
        };
        record.until > self.now.uptime || unreleased().unwrap_or(false)
    }
}
