//! Whether the engine is able to commit, readable without asking the engine.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use onceq_common::lock;

/// A step that takes longer than this is taken for a disk that hangs.
const HUNG_AFTER: Duration = Duration::from_secs(10);
const HUNG: &str = "the store's disk does not answer";

#[derive(Default)]
pub(super) struct Health {
    activity: Mutex<Activity>,
    syncing_since: Mutex<Option<Instant>>,
    /// Set from a commit that finds the disk full until a step succeeds. Opening the store is no step.
    is_disk_full: AtomicBool,
}

#[derive(Default, Clone, Copy)]
enum Activity {
    #[default]
    Failed,
    Resting,
    WorkingSince(Instant),
}

impl Health {
    pub(super) fn work(&self) {
        *lock(&self.activity) = Activity::WorkingSince(Instant::now());
    }

    /// For a sync on another thread than the engine's.
    pub(super) fn while_syncing<T>(&self, sync: impl FnOnce() -> T) -> T {
        *lock(&self.syncing_since) = Some(Instant::now());
        let result = sync();
        *lock(&self.syncing_since) = None;
        result
    }

    pub(super) fn rest(&self) {
        *lock(&self.activity) = Activity::Resting;
    }

    pub(super) fn fail(&self) {
        *lock(&self.activity) = Activity::Failed;
    }

    pub(super) fn set_disk_full(&self, is_full: bool) {
        self.is_disk_full.store(is_full, Ordering::Relaxed);
    }

    pub(super) fn is_disk_full(&self) -> bool {
        self.is_disk_full.load(Ordering::Relaxed)
    }

    /// Why the store cannot commit, if it cannot.
    pub(super) fn trouble(&self) -> Option<&'static str> {
        let is_hung = |since: Instant| since.elapsed() > HUNG_AFTER;
        match *lock(&self.activity) {
            _ if self.is_disk_full() => Some("the store cannot commit, since its disk is full"),
            Activity::Failed => Some("the store is not open; the node's log says why"),
            Activity::WorkingSince(since) if is_hung(since) => Some(HUNG),
            _ if lock(&self.syncing_since).is_some_and(is_hung) => Some(HUNG),
            Activity::Resting | Activity::WorkingSince(_) => None,
        }
    }
}
