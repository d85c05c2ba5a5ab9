//! Deadlines that live only in memory.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use onceq_api::Address;
use onceq_protocol::ContextId;
use onceq_store::records::{PeerId, QueueId, SessionId, Time};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    /// The first lease or delay on disk ends.
    Holds,
    /// The first ttl on disk ends.
    Ttl,
    /// The first expiry on disk is due.
    Sweep,
    /// A queue has a message for a long poll, but there was no memory for the answer.
    Serve(QueueId),
    /// An outbox has had no Ack.
    Probe(QueueId),
    /// An inflow has had no AckAck.
    Repeat(PeerId, Address),
    /// A peer has been silent since it was sent messages.
    Silence(PeerId),
    /// Someone is still waiting for a receipt of this context.
    Watched(ContextId),
    /// A peer has a new boot, and its old one has not shown that it lives.
    Handover(PeerId),
    /// A call to or from a node has something due.
    Calls(PeerId),
    /// A peer may have to be told what this node holds for it.
    Summary(PeerId),
    /// A peer has revisions to be sent, or has not answered the last.
    Revisions(PeerId),
    /// An MQTT session has a will, an expiry or a delayed message due.
    Session(SessionId),
    /// Some sessions have a backlog, which may be over a limit.
    Backlogs,
    /// The commit log may have old messages to move forward.
    Clean,
    /// The next stored messages are to be checked for damage.
    Scrub,
}

/// At most one deadline for each key.
#[derive(Clone)]
pub(crate) struct Timers<K> {
    by_key: BTreeMap<K, Time>,
    by_time: BTreeSet<(Time, K)>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<K: Ord + Clone> Timers<K> {
    pub(crate) fn set(&mut self, key: K, time: Time) {
        self.clear(&key);
        self.by_key.insert(key.clone(), time);
        self.by_time.insert((time, key));
    }

    /// Sets a timer, unless it is set for an earlier time.
    pub(crate) fn set_by(&mut self, key: K, time: Time) {
        if self.by_key.get(&key).is_none_or(|set| time < *set) {
            self.set(key, time);
        }
    }

    pub(crate) fn is_set(&self, key: &K) -> bool {
        self.by_key.contains_key(key)
    }

    /// Keeps a timer running, towards `time` if it was not, for as long as `wanted`.
    pub(crate) fn keep(&mut self, key: K, wanted: bool, time: Time) {
        if !wanted {
            self.clear(&key);
        } else if !self.is_set(&key) {
            self.set(key, time);
        }
    }

    pub(crate) fn clear(&mut self, key: &K) {
        if let Some(time) = self.by_key.remove(key) {
            self.by_time.remove(&(time, key.clone()));
        }
    }

    pub(crate) fn next(&self) -> Option<Time> {
        self.by_time.first().map(|(time, _)| *time)
    }

    pub(crate) fn take_due(&mut self, now: Time) -> Vec<K> {
        let due = self.by_time.iter().take_while(|(time, _)| *time <= now);
        let keys: Vec<K> = due.map(|(_, key)| key.clone()).collect();
        keys.iter().for_each(|key| self.clear(key));
        keys
    }
}

/// How long to wait for an answer before asking again. QUIC repeats lost packets, so a frame goes
/// missing only when something worse is wrong, and there is no hurry.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Patience {
    tries: u32,
}

impl Patience {
    pub(crate) fn spell(self) -> Duration {
        Duration::from_secs(1 << self.tries)
    }

    pub(crate) fn lengthen(&mut self) {
        self.tries = (self.tries + 1).min(2);
    }
}
