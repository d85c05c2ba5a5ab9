//! Whether the engine is able to commit, readable without asking the engine.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use crate::lock;

/// A step that takes longer than this is taken for a disk that hangs.
const HUNG_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Pulse(Mutex<Activity>);

#[derive(Default, Clone, Copy)]
enum Activity {
    #[default]
    Failed,
    Resting,
    WorkingSince(Instant),
}

impl Pulse {
    pub(super) fn work(&self) -> Instant {
        let now = Instant::now();
        *lock(&self.0) = Activity::WorkingSince(now);
        now
    }

    pub(super) fn rest(&self) {
        *lock(&self.0) = Activity::Resting;
    }

    pub(super) fn fail(&self) {
        *lock(&self.0) = Activity::Failed;
    }

    /// Why the store cannot commit, if it cannot.
    pub(super) fn trouble(&self) -> Option<&'static str> {
        match *lock(&self.0) {
            Activity::Failed => Some("the store is not open; the node's log says why"),
            Activity::WorkingSince(since) if since.elapsed() > HUNG_AFTER => {
                Some("the store's disk does not answer")
            }
            Activity::Resting | Activity::WorkingSince(_) => None,
        }
    }
}
