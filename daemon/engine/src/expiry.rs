//! Ending messages whose ttl has passed.

use std::ops::Range;

use onceq_protocol::Outcome;
use onceq_store::{
    log::Limit,
    records::{LogId, QueueId},
    tables::{RUNS, RUNS_EXPIRING},
};

use super::{Result, turn::Turn};

/// The most runs in one turn. With more, the next turn follows at once.
const RUNS_PER_TURN: usize = 256;

impl Turn<'_, '_> {
    pub(super) fn expire_messages(&mut self) -> Result {
        let due = ..=(self.now.time, LogId(u64::MAX), u64::MAX);
        for (key @ (_, log, end), ()) in self.txn.scan(RUNS_EXPIRING, due, RUNS_PER_TURN)? {
            self.txn.remove(RUNS_EXPIRING, &key)?;
            let (Some(id), Some(run)) = (self.state.queues.with_log(log), self.txn.get(RUNS, &(log, end))?)
            else {
                continue;
            };
            let spans =
                self.state.queues.get(id)?.record.log.spans(self.txn, end - run.len()..end, Limit::ONE)?;
            if let Some(lease_end) = self.evict(id, &spans, Outcome::Expired)? {
                self.txn.put(RUNS_EXPIRING, &(lease_end, log, end), &())?;
            }
            if self.budget.is_spent(self.txn) {
                break;
            }
        }
        Ok(())
    }

    /// A lease may end before the time that it had when its message was spared.
    pub(super) fn expire_spared(&mut self, id: QueueId, positions: Range<u64>) -> Result {
        let all = Limit { messages: u64::MAX, bytes: u64::MAX };
        let mut spans = self.state.queues.get(id)?.record.log.spans(self.txn, positions, all)?;
        spans.retain(|span| span.source.expires.is_some_and(|expires| expires <= self.now.time));
        if !spans.is_empty() {
            self.evict(id, &spans, Outcome::Expired)?;
        }
        Ok(())
    }
}
