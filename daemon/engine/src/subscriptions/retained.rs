//! The retained message of each topic, for MQTT clients that subscribe later.

use std::time::Duration;

use onceq_api::{Topic, units::format_size};
use onceq_protocol::{Message, Qos};
use onceq_store::{
    Txn,
    records::Expiry,
    sessions::Retained,
    tables::{EXPIRIES, RETAINED},
};

use crate::{Result, clients::Dropped, commit::Commit};

/// The messages are on disk.
#[derive(Clone, Default)]
pub(crate) struct RetainedMessages {
    bytes: u64,
}

impl RetainedMessages {
    pub(crate) fn recover(txn: &mut Txn<'_>) -> Result<Self> {
        let mut bytes = 0;
        txn.for_each(RETAINED, .., |_, _, retained| {
            bytes += retained.message.len() as u64;
            Ok(())
        })?;
        Ok(Self { bytes })
    }

    /// Why this message could not be retained, if it could not.
    pub(crate) fn lack_of_room(
        &self,
        commit: &mut Commit,
        topic: &Topic,
        message: &Message,
    ) -> Result<Option<String>> {
        let old = commit.txn.get(RETAINED, &topic.to_string())?.map(|old| old.message.len() as u64);
        let (limits, growth) = (
            &commit.node.settings.sessions,
            (message.as_bytes().len() as u64).saturating_sub(old.unwrap_or(0)),
        );
        Ok(if message.body().is_empty() || growth == 0 {
            None
        } else if old.is_none() && commit.txn.count(RETAINED)? >= limits.max_retained {
            Some(format!(
                "the node has {} retained messages, which is mqtt.max_retained",
                limits.max_retained
            ))
        } else if self.bytes + growth > limits.max_retained_bytes {
            Some(format!(
                "retained messages would take over {}, which is mqtt.max_retained_bytes",
                format_size(limits.max_retained_bytes)
            ))
        } else {
            (growth > commit.free_space).then(|| commit.refuse_for_space(growth).detail)
        })
    }

    /// A message with no body only removes the one before.
    pub(crate) fn put(
        &mut self,
        commit: &mut Commit,
        topic: &Topic,
        message: &Message,
        qos: Qos,
        ttl: Option<u64>,
    ) -> Result {
        let topic = topic.to_string();
        self.remove(commit, &topic)?;
        if message.body().is_empty() {
            return Ok(());
        }
        let mut expires = None;
        if let Some(ttl) = ttl.map(Duration::from_millis) {
            let row =
                commit.schedule_cancellable(commit.now.uptime.plus(ttl), &Expiry::Retained(topic.clone()))?;
            expires = Some((commit.now.time.plus(ttl), row));
        }
        self.bytes += message.as_bytes().len() as u64;
        let retained = Retained {
            message: message.as_bytes().to_vec().into(),
            qos,
            serial: commit.txn.serial(),
            expires,
        };
        commit.txn.put(RETAINED, &topic, &retained)
    }

    /// For a message that has been published with no room to retain it. The one before would pass for the latest.
    pub(crate) fn miss(&mut self, commit: &mut Commit, topic: &Topic) -> Result {
        commit.step.counts.drop_for_mqtt(Dropped::NoRoom, 1);
        self.remove(commit, &topic.to_string())
    }

    pub(crate) fn remove(&mut self, commit: &mut Commit, topic: &String) -> Result {
        let Some(old) = commit.txn.get(RETAINED, topic)? else { return Ok(()) };
        self.bytes = self.bytes.saturating_sub(old.message.len() as u64);
        if let Some((_, row)) = old.expires {
            commit.txn.remove(EXPIRIES, &row)?;
        }
        commit.txn.remove(RETAINED, topic)
    }
}
