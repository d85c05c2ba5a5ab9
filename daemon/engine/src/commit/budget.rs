//! How much one turn does. Each of its phases may change so many rows, and leaves the rest for the next
//! turn. Every changed row may need a new page, so the budget shrinks as the disk fills.

use onceq_store::{Txn, log::Limit};

use crate::{Disk, Limits};

/// The disk that is counted for each row of a phase: a page for each of the phases, and some to spare.
const DISK_PER_ROW: u64 = 32 << 10;
const LEAST_ROWS: u64 = 16;
/// About what a row's worth of work removes from a log.
const LOG_BYTES_PER_ROW: u64 = 8 << 10;

pub(crate) struct Budget {
    rows: u64,
    /// The transaction's count of changed rows at which this phase ends.
    phase_end: u64,
}

impl Budget {
    pub(super) fn new(limits: &Limits, disk: Disk) -> Self {
        let rows = (disk.available() / DISK_PER_ROW).max(LEAST_ROWS).min(limits.rows_per_phase);
        let rows = if onceq_common::is_planted!(TurnUnbounded) { u64::from(u32::MAX) } else { rows };
        Self { rows, phase_end: rows }
    }

    pub(super) fn begin_phase(&mut self, txn: &Txn<'_>) {
        self.phase_end = txn.rows_changed() + self.rows;
    }

    pub(super) fn is_spent(&self, txn: &Txn<'_>) -> bool {
        txn.rows_changed() >= self.phase_end
    }

    /// How much of a log to take on at once. Each message may have rows of its own.
    pub(crate) fn bite(&self) -> Limit {
        Limit { messages: self.rows, bytes: self.rows * LOG_BYTES_PER_ROW }
    }
}
