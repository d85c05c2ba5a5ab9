//! When to use the journal: while commits follow each other closely.
//!
//! A node with little to do keeps everything in redb's file, so that the file is whole by itself and a
//! lone message is not written twice.

use std::time::Duration;

use onceq_store::Pace;

/// A pause this long ends a run of commits.
const QUIET: Duration = Duration::from_millis(200);
/// With less free space than this, there may soon be none for what is in the journal.
const LEAST_FREE_SPACE: u64 = 16 << 20;

#[derive(Default)]
pub(crate) struct JournalPolicy {
    /// As [`crate::Moment::elapsed`].
    last_commit: Duration,
    run: u32,
}

impl JournalPolicy {
    pub(crate) fn pace(&self, now: Duration, journal_after: u32, free_space: u64) -> Pace {
        if self.is_busy(now, journal_after) && free_space >= LEAST_FREE_SPACE {
            Pace::Busy
        } else {
            Pace::Calm
        }
    }

    pub(crate) fn is_busy(&self, now: Duration, least_run: u32) -> bool {
        now < self.quiet_at() && self.run >= least_run
    }

    pub(crate) fn note_commit(&mut self, now: Duration) {
        self.run = if now < self.quiet_at() { self.run.saturating_add(1) } else { 1 };
        self.last_commit = now;
    }

    pub(crate) fn quiet_at(&self) -> Duration {
        self.last_commit + QUIET
    }
}
