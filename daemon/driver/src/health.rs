//! Whether the engine is able to commit, readable without asking the engine.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use onceq_common::lock;

use super::FailoverStatus;

/// A step that takes longer than this is taken for a disk that hangs.
const HUNG_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Health {
    activity: Mutex<Activity>,
    syncing_since: Mutex<Option<Instant>>,
    /// Set from a commit that finds the disk full until a step succeeds. Opening the store is no step.
    is_disk_full: AtomicBool,
    failover: Option<Mutex<FailoverStatus>>,
}

#[derive(Default, Clone, Copy)]
enum Activity {
    #[default]
    Failed,
    Resting,
    WorkingSince(Instant),
}

impl Health {
    pub(super) fn new(failover: Option<FailoverStatus>) -> Self {
        Self { failover: failover.map(Mutex::new), ..Self::default() }
    }

    pub(super) fn has_failover(&self) -> bool {
        self.failover.is_some()
    }

    pub(super) fn failover(&self) -> Option<FailoverStatus> {
        self.failover.as_ref().map(|status| lock(status).clone())
    }

    pub(super) fn update_failover(&self, update: impl FnOnce(&mut FailoverStatus)) {
        if let Some(status) = &self.failover {
            update(&mut lock(status));
        }
    }

    /// A process that was frozen is one as soon as it wakes. This is only what it says of itself: the epoch guards its work.
    pub(super) fn is_standby(&self) -> bool {
        self.failover.as_ref().is_some_and(|status| {
            let until = lock(status).active_until;
            until.is_none_or(|until| until <= Instant::now()) || !self.is_open()
        })
    }

    fn is_open(&self) -> bool {
        !matches!(*lock(&self.activity), Activity::Failed)
    }

    pub(super) fn is_hung(&self) -> bool {
        let step = if let Activity::WorkingSince(since) = *lock(&self.activity) { Some(since) } else { None };
        step.into_iter().chain(*lock(&self.syncing_since)).any(|since| since.elapsed() > HUNG_AFTER)
    }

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
        let troubles = [
            (self.is_standby(), "this process is a standby"),
            (self.is_disk_full(), "the store cannot commit, since its disk is full"),
            (!self.is_open(), "the store is not open; the node's log says why"),
            (self.is_hung(), "the store's disk does not answer"),
        ];
        troubles.into_iter().find_map(|(applies, trouble)| applies.then_some(trouble))
    }
}
