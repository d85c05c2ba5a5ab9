//! What a checkpoint notes of the commit log: where the commits that follow it go.

use std::ops::Range;

use minicbor::{Decode, Encode};

use super::{BLOCK, Heading};
use crate::records::Extent;

/// The commits since a checkpoint are its *tail*. A position counts bytes from the tail's start, and the mark alone
/// says where in the file each position is. So the tail can be read on past a record that is damaged.
#[derive(Debug, Clone, Encode, Decode)]
pub struct Mark {
    /// That of the log's heading.
    #[n(0)]
    pub(super) id: u64,
    /// Counts the checkpoints.
    #[n(1)]
    pub(crate) checkpoint: u64,
    /// Seeds the checksums of this tail. It is new each time, so that nothing left in a reused segment passes for a
    /// record, and secret, so that no body of a message does.
    #[n(2)]
    pub(super) epoch: u64,
    #[n(3)]
    pub(super) segment_bytes: u64,
    /// The segments that the tail takes, in order.
    #[n(4)]
    pub(super) plan: Vec<u64>,
    /// How many segments the file has. After those of the plan, the tail takes new ones from here on.
    #[n(5)]
    pub(super) segments: u64,
    /// Where the tail starts in its first segment.
    #[n(6)]
    pub(super) start: u64,
}

impl Mark {
    pub(super) const MOST_SEGMENTS: u64 = 1 << 30;

    pub(super) fn first(id: u64, segment_bytes: u64) -> Self {
        Self { id, checkpoint: 0, epoch: id, segment_bytes, plan: Vec::new(), segments: 1, start: 0 }
    }

    /// The nth segment of the tail.
    pub(super) fn segment(&self, nth: u64) -> u64 {
        self.plan.get(nth as usize).copied().unwrap_or_else(|| self.segments + nth - self.plan.len() as u64)
    }

    /// How many segments a tail of this length has entered.
    pub(super) fn segments_before(&self, position: u64) -> u64 {
        (self.start + position).div_ceil(self.segment_bytes)
    }

    /// Where these positions lie in the file: an extent for each segment.
    pub(super) fn extents(&self, positions: Range<u64>) -> impl Iterator<Item = Extent> {
        let (mut next, end) = (self.start + positions.start, self.start + positions.end);
        std::iter::from_fn(move || {
            let (nth, within) = (next / self.segment_bytes, next % self.segment_bytes);
            let length = (self.segment_bytes - within).min(end - next);
            next += length;
            (length > 0).then(|| Extent { offset: self.segment(nth) * self.segment_bytes + within, length })
        })
    }

    /// Why a file is not the log that this was written for, if it is not.
    pub(crate) fn mismatch(&self, heading: Option<Heading>) -> Option<&'static str> {
        match heading {
            None => Some("its commit log, which has its messages, is missing or cannot be read"),
            Some(heading) if heading.id != self.id => Some("its commit log is another store's"),
            Some(heading) if heading.checkpoint > self.checkpoint => Some("it is older than its commit log"),
            // The heading is written just after the checkpoint.
            Some(heading) if heading.checkpoint + 1 < self.checkpoint => {
                Some("it is newer than its commit log")
            }
            Some(_) => None,
        }
    }

    /// Whether its numbers are such as this release writes.
    pub(super) fn is_sane(&self) -> bool {
        (2 * BLOCK..=1 << 30).contains(&self.segment_bytes)
            && self.segment_bytes.is_multiple_of(BLOCK)
            && self.start < self.segment_bytes
            && self.segments < Self::MOST_SEGMENTS
            && self.plan.iter().all(|segment| (1..self.segments).contains(segment))
    }
}
