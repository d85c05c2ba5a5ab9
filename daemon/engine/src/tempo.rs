//! Whether commits follow each other closely enough for the journal.
//!
//! A node with little to do keeps everything in redb's file, so that the file is whole by itself and a
//! lone message is not written twice.

use std::time::Duration;

use onceq_store::Pace;

/// A pause this long ends a run of commits.
const QUIET: Duration = Duration::from_millis(200);
/// With less room than this, there may soon be none for what is in the journal.
const LEAST_ROOM: u64 = 16 << 20;

#[derive(Default)]
pub(super) struct Tempo {
    /// As [`super::Moment::elapsed`].
    last_commit: Duration,
    run: u32,
}

impl Tempo {
    pub(super) fn pace(&self, now: Duration, journal_after: u32, room: u64) -> Pace {
        if self.is_busy(now, journal_after) && room >= LEAST_ROOM { Pace::Busy } else { Pace::Calm }
    }

    pub(super) fn is_busy(&self, now: Duration, least_run: u32) -> bool {
        now < self.quiet_at() && self.run >= least_run
    }

    pub(super) fn note_commit(&mut self, now: Duration) {
        self.run = if now < self.quiet_at() { self.run.saturating_add(1) } else { 1 };
        self.last_commit = now;
    }

    pub(super) fn quiet_at(&self) -> Duration {
        self.last_commit + QUIET
    }
}
