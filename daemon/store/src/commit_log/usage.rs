//! How much disk the commit log takes, and for what.

use super::{CommitLog, segments::State};

/// All in bytes.
#[derive(Debug, Clone, Copy)]
pub struct LogUsage {
    pub segment: u64,
    /// The messages that are still in some queue.
    pub live: u64,
    /// The records since the last checkpoint.
    pub tail: u64,
    /// All records since the store was opened.
    pub appended: u64,
    /// The records that are not known to be on disk.
    pub unsynced: u64,
    /// Free segments that are kept for reuse.
    pub spare: u64,
    /// What a checkpoint would free.
    pub reclaimable: u64,
    /// Free segments that a volume which cannot punch holes still counts as used.
    pub unreturned: u64,
}

impl CommitLog {
    pub(crate) fn usage(&self) -> LogUsage {
        LogUsage {
            segment: self.mark.segment_bytes,
            live: self.segments.live_bytes(),
            tail: self.written.position,
            appended: self.earlier_tails + self.written.position,
            unsynced: self.written.position - self.durable.position,
            spare: self.segments.bytes(State::Spare),
            unreturned: if self.can_discard { 0 } else { self.segments.bytes(State::Hole) },
            reclaimable: self.segments.reclaimable_bytes(self.current_segment()),
        }
    }

    /// The segments that are worth emptying, emptiest first, each with its live bytes.
    pub(crate) fn sparse_segments(&self) -> Vec<(u64, u64)> {
        let mut sparse = self.segments.sparse();
        sparse.retain(|(segment, _)| *segment != self.current_segment());
        sparse
    }
}
