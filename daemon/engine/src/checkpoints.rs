//! When the store takes a checkpoint, and how many free segments it keeps for reuse.
//!
//! A checkpoint writes a few dozen scattered pages and takes three syncs, so it should be rare. But only a checkpoint
//! frees segments, and a start replays all since the last.

use std::time::Duration;

use onceq_store::LogUsage;

/// In segments: the longest tail, and the spares of a node that is busy and of one that is quiet.
const TAIL: u64 = 32;
const SPARES: u64 = 64;
const QUIET_SPARES: u64 = 4;
/// The commit log grows only if it fills faster than this, or if a checkpoint would free too little.
const GROW_WITHIN: Duration = Duration::from_secs(1);
/// After this long with no commit, a node gives back the disk that it does not need.
const QUIET: Duration = Duration::from_secs(10);
/// A trickle of commits has a checkpoint at least this often.
const LONGEST: Duration = Duration::from_secs(3600);

/// Times are as in [`crate::Moment::elapsed`].
#[derive(Default)]
pub(crate) struct Checkpoints {
    last: Duration,
    last_commit: Duration,
}

impl Checkpoints {
    pub(crate) fn new(now: Duration) -> Self {
        Self { last: now, last_commit: now }
    }

    /// `free_space` is what the disk has left for messages.
    pub(crate) fn spare_limit(&self, now: Duration, log: LogUsage, free_space: u64) -> u64 {
        // Giving back disk is slow, and a large store that is busy would soon take it again.
        let busy = (SPARES * log.segment).max(log.live / 8);
        (if now < self.last_commit + QUIET { busy } else { QUIET_SPARES * log.segment }).min(free_space / 4)
    }

    pub(crate) fn is_due(&self, now: Duration, log: LogUsage, free_space: u64) -> bool {
        let (unused, age) = (log.spare + log.reclaimable, now.saturating_sub(self.last));
        let would_grow = log.spare == 0 && log.reclaimable >= 2 * log.segment;
        log.tail >= TAIL * log.segment
            || (would_grow && age >= GROW_WITHIN)
            || (log.tail > 0 && self.last_commit >= self.last + LONGEST)
            || unused > free_space / 2
            || self.deadline(log).is_some_and(|quiet| now >= quiet)
    }

    /// When one will be due even if there are no more commits.
    pub(crate) fn deadline(&self, log: LogUsage) -> Option<Duration> {
        (log.spare + log.reclaimable > 2 * QUIET_SPARES * log.segment).then_some(self.last_commit + QUIET)
    }

    pub(crate) fn note_checkpoint(&mut self, now: Duration) {
        self.last = now;
    }

    pub(crate) fn note_commit(&mut self, now: Duration) {
        self.last_commit = now;
    }
}
