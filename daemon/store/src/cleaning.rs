//! Moving old messages forward in the commit log, so that a few do not keep whole segments from being reused.
//! Bodies that an earlier format put into redb move in the same way.

use std::{
    collections::BTreeSet,
    ops::{Bound, RangeInclusive},
};

use super::{
    StoreError, Txn, attachments, bodies,
    log::RunKey,
    records::{Extent, Run},
    tables::RUNS,
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// How many runs one step looks at.
const RUNS_PER_STEP: usize = 2048;
/// How many segments it fills. What it moves must lie close together, or those segments would be sparse in their turn.
/// So it moves several times what others have written since the last step, within these bounds.
const SEGMENTS_PER_STEP: RangeInclusive<u64> = 1..=8;
const TIMES_THE_OTHERS: u64 = 4;
/// For the same reason, the rows of runs that are smaller than this go into a checkpoint and not between the bodies.
const SMALL_RUN: u64 = 2 << 10;

/// The segments that are under three quarters full, emptiest first, each with its live bytes.
pub struct Survey {
    sparse: Vec<(u64, u64)>,
    segment_bytes: u64,
    live_bytes: u64,
}

impl Survey {
    pub fn take(txn: &Txn<'_>) -> Self {
        let usage = txn.commit_log.usage();
        Self {
            sparse: txn.commit_log.sparse_segments(),
            segment_bytes: usage.segment,
            live_bytes: usage.live,
        }
    }

    pub fn segments(&self) -> BTreeSet<u64> {
        self.sparse.iter().map(|(segment, _)| *segment).collect()
    }

    pub fn keep_only(&mut self, segments: &BTreeSet<u64>) {
        self.sparse.retain(|(segment, _)| segments.contains(segment));
    }

    /// Leaves out those whose messages would not fit into `bytes`.
    pub fn fit_into(&mut self, mut bytes: u64) {
        self.sparse.retain(|(_, live)| bytes.checked_sub(*live).inspect(|left| bytes = *left).is_some());
    }

    /// A pass reads every run, so it waits until there is an eighth to gain, or more than `free_space`.
    pub fn is_worth_a_pass(&self, free_space: u64) -> bool {
        let gain: u64 = self.sparse.iter().map(|(_, live)| self.segment_bytes - live).sum();
        gain >= (self.live_bytes / 8 + 4 * self.segment_bytes).min(free_space).max(2 * self.segment_bytes)
    }
}

/// One walk through all runs, which moves those that lie in some segments.
#[derive(Clone)]
pub struct Pass {
    segments: BTreeSet<u64>,
    moves_old_bodies: bool,
    next: Bound<RunKey>,
    /// [`LogUsage::appended`](crate::LogUsage::appended) as its last step left it.
    appended: Option<u64>,
}

impl Pass {
    pub fn new(segments: BTreeSet<u64>, moves_old_bodies: bool) -> Self {
        Self { segments, moves_old_bodies, next: Bound::Unbounded, appended: None }
    }

    /// Moves up to `most` runs, and says whether there is more to do.
    pub fn step(&mut self, txn: &mut Txn<'_>, most: usize) -> Result<bool> {
        let log = txn.commit_log.usage();
        let others = log.appended.saturating_sub(self.appended.unwrap_or(log.appended));
        let segments = (TIMES_THE_OTHERS * others / log.segment)
            .clamp(*SEGMENTS_PER_STEP.start(), *SEGMENTS_PER_STEP.end());
        let (mut seen, mut moved, mut bytes, mut goes_on) = (0, 0, 0, true);
        while seen < RUNS_PER_STEP && moved < most && bytes < segments * log.segment {
            let Some((key, mut run)) = txn.first(RUNS, (self.next, Bound::Unbounded))? else {
                goes_on = false;
                break;
            };
            (self.next, seen) = (Bound::Excluded(key), seen + 1);
            if let size @ 1.. = self.relocate(txn, &mut run)? {
                txn.put(RUNS, &key, &run)?;
                attachments::note_moved(txn, key);
                (moved, bytes) = (moved + 1, bytes + size);
            }
        }
        if bytes < moved as u64 * SMALL_RUN {
            txn.ask_for_checkpoint();
        }
        self.appended = Some(log.appended + bytes);
        Ok(goes_on)
    }

    /// Returns how many bytes it has moved.
    fn relocate(&self, txn: &mut Txn<'_>, run: &mut Run) -> Result<u64> {
        let size = txn.commit_log.segment_bytes();
        let is_in_the_way = |extent: &Extent| self.segments.contains(&(extent.offset / size));
        match run.is_in_blob() {
            true if self.moves_old_bodies => bodies::rewrite(txn, run),
            false if !run.live_extents().iter().any(is_in_the_way) => Ok(0),
            false if run.count() > 1 => bodies::rewrite(txn, run),
            false => bodies::rewrite_extents(txn, run, is_in_the_way),
            true => Ok(0),
        }
    }
}
