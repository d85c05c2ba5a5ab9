//! Deadlines that live only in memory.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use onceq_store::records::Time;

/// At most one deadline for each key.
#[derive(Clone)]
pub(super) struct Timers<K> {
    by_key: BTreeMap<K, Time>,
    by_time: BTreeSet<(Time, K)>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<K: Ord + Clone> Timers<K> {
    pub(super) fn set(&mut self, key: K, time: Time) {
        self.clear(&key);
        self.by_key.insert(key.clone(), time);
        self.by_time.insert((time, key));
    }

    /// Sets a timer, unless it is set for an earlier time.
    pub(super) fn set_by(&mut self, key: K, time: Time) {
        if self.by_key.get(&key).is_none_or(|set| time < *set) {
            self.set(key, time);
        }
    }

    pub(super) fn is_set(&self, key: &K) -> bool {
        self.by_key.contains_key(key)
    }

    /// Keeps a timer running, towards `time` if it was not, for as long as `wanted`.
    pub(super) fn keep(&mut self, key: K, wanted: bool, time: Time) {
        if !wanted {
            self.clear(&key);
        } else if !self.is_set(&key) {
            self.set(key, time);
        }
    }

    pub(super) fn clear(&mut self, key: &K) {
        if let Some(time) = self.by_key.remove(key) {
            self.by_time.remove(&(time, key.clone()));
        }
    }

    pub(super) fn next(&self) -> Option<Time> {
        self.by_time.first().map(|(time, _)| *time)
    }

    pub(super) fn take_due(&mut self, now: Time) -> Vec<K> {
        let due = self.by_time.iter().take_while(|(time, _)| *time <= now);
        let keys: Vec<K> = due.map(|(_, key)| key.clone()).collect();
        keys.iter().for_each(|key| self.clear(key));
        keys
    }
}

/// How long to wait for an answer before asking again. QUIC repeats lost packets, so a frame goes
/// missing only when something worse is wrong, and there is no hurry.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Patience {
    tries: u32,
}

impl Patience {
    pub(super) fn spell(self) -> Duration {
        Duration::from_secs(1 << self.tries)
    }

    pub(super) fn lengthen(&mut self) {
        self.tries = (self.tries + 1).min(2);
    }
}
