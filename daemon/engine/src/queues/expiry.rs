//! Ending messages whose ttl has passed.

use std::ops::Range;

use onceq_protocol::Outcome;
use onceq_store::{
    log::Limit,
    records::{LogId, QueueId},
    tables::{RUNS, RUNS_EXPIRING},
};

use super::Queues;
use crate::{Result, commit::Commit};

/// The most runs in one turn. With more, the next turn follows at once.
const RUNS_PER_TURN: usize = 256;

impl Queues {
    pub(crate) fn expire_messages(&mut self, commit: &mut Commit) -> Result {
        let due = ..=(commit.now.time, LogId(u64::MAX), u64::MAX);
        for (key @ (_, log, end), ()) in commit.txn.scan(RUNS_EXPIRING, due, RUNS_PER_TURN)? {
            commit.txn.remove(RUNS_EXPIRING, &key)?;
            let (Some(id), Some(run)) = (self.with_log(log), commit.txn.get(RUNS, &(log, end))?) else {
                continue;
            };
            let spans = self.get(id)?.record.log.spans(commit.txn, end - run.count()..end, Limit::ONE)?;
            if let Some(lease_end) = self.evict(commit, id, &spans, Outcome::Expired)? {
                commit.txn.put(RUNS_EXPIRING, &(lease_end, log, end), &())?;
            }
            if commit.is_spent() {
                break;
            }
        }
        Ok(())
    }

    /// A lease may end before the time that it had when its message was spared.
    pub(crate) fn expire_spared(
        &mut self,
        commit: &mut Commit,
        id: QueueId,
        positions: Range<u64>,
    ) -> Result {
        let all = Limit { messages: u64::MAX, bytes: u64::MAX };
        let mut spans = self.get(id)?.record.log.spans(commit.txn, positions, all)?;
        spans.retain(|span| span.source.expires.is_some_and(|expires| expires <= commit.now.time));
        if !spans.is_empty() {
            self.evict(commit, id, &spans, Outcome::Expired)?;
        }
        Ok(())
    }
}
