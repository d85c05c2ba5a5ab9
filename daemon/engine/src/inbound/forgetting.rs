//! How this node comes to forget a peer's outbox.
//!
//! Only an inflow with an open barrier is in memory. A barrier at rest folds into the inflow's bound after
//! `link.remember`. Once it has no barrier left, its sender is asked whether the outbox still exists. If not,
//! the bound and the count of missing messages fold into those of the whole peer, and nothing is left.

use std::{ops::RangeInclusive, time::Duration};

use onceq_api::Address;
use onceq_protocol::{ContextId, NoOutbox, Stamp, StoreId};
use onceq_store::{
    records::{BarrierId, Expiry, PeerId},
    revisions::fates,
    tables::{ACCEPTED_TAGS, BOUNDS, PEER_BOUNDS, PEER_MISSING, RESTING_BARRIERS, TALLIES},
};

use super::{Inbound, accepted_tags};
use crate::{Result, commit::Commit};

/// How often a peer is asked about an outbox that has sent nothing for `link.remember`.
const ASK_EVERY: Duration = Duration::from_secs(24 * 3600);
const LAST_CONTEXT: ContextId = ContextId { stamp: Stamp(u64::MAX), random: u64::MAX };

fn all_stores(peer: PeerId, queue: &Address) -> RangeInclusive<(PeerId, Address, StoreId)> {
    (peer, queue.clone(), StoreId(0))..=(peer, queue.clone(), StoreId(u64::MAX))
}

impl Inbound {
    /// Moves a barrier's older tags to a row of their own. Beyond the inflow's limit, its oldest row goes.
    pub(super) fn file_accepted_tags(
        &mut self,
        commit: &mut Commit,
        id @ (peer, queue, context): &BarrierId,
    ) -> Result {
        let limits = commit.node.settings.limits;
        let inflow = self.inflow(commit, *peer, queue)?;
        let Some(older) = inflow.receiver.spill(*context, limits.tags_in_record) else { return Ok(()) };
        let is_full = inflow.record.tag_rows >= limits.accepted_tag_rows;
        inflow.record.tag_rows += u64::from(!is_full);
        accepted_tags(id.clone()).add(commit.txn, &older)?;
        let rows =
            ((*peer, queue.clone(), ContextId::NONE), 0)..((*peer, queue.clone(), LAST_CONTEXT), u64::MAX);
        if is_full && let Some(oldest) = commit.txn.first_key_in(ACCEPTED_TAGS, rows)? {
            commit.txn.remove(ACCEPTED_TAGS, &oldest)?;
        }
        Ok(())
    }

    /// Folds a barrier that has rested for long enough into the bound of its sender's store.
    pub(crate) fn expire_barrier(&mut self, commit: &mut Commit, id: BarrierId) -> Result {
        let (peer, queue, context) = id.clone();
        let is_reopened = self.inflow(commit, peer, &queue)?.receiver.barrier(context).is_some();
        let Some(resting) = commit.txn.get(RESTING_BARRIERS, &id)?.filter(|_| !is_reopened) else {
            return Ok(());
        };
        let again = Expiry::Barrier(peer, queue.clone(), context);
        let until = resting.since.plus(commit.node.settings.remember);
        if until > commit.now.uptime {
            return commit.schedule(until, &again);
        }
        let most = commit.budget.bite().messages as usize;
        let removed = accepted_tags(id.clone()).remove_through(commit.txn, u64::MAX, most)?;
        let record = &mut self.inflow(commit, peer, &queue)?.record;
        record.tag_rows = record.tag_rows.saturating_sub(removed as u64);
        if removed == most || !fates(id.clone()).clear(commit.txn, most)? {
            return commit.schedule(commit.now.uptime, &again);
        }
        if self.inflow(commit, peer, &queue)?.begin_lapsing() {
            commit.schedule(commit.now.uptime, &Expiry::Inflow(peer, queue.clone()))?;
        }
        let bound_key = (peer, queue, resting.barrier.store);
        let bound = commit.txn.get(BOUNDS, &bound_key)?.unwrap_or_default();
        commit.txn.put(BOUNDS, &bound_key, &bound.max(context.stamp))?;
        commit.txn.remove(RESTING_BARRIERS, &id)
    }

    /// Asks the sender whether it still has the outbox, unless that has been in use again.
    pub(crate) fn expire_inflow(&mut self, commit: &mut Commit, peer: PeerId, queue: Address) -> Result {
        if !self.is_lapsed(commit, peer, &queue)? {
            self.inflow(commit, peer, &queue)?.record.is_lapsing = false;
            return Ok(());
        }
        let bounds = commit.txn.scan(BOUNDS, all_stores(peer, &queue), usize::MAX)?;
        let bound = bounds.into_iter().map(|(_, bound)| bound).max().unwrap_or_default();
        self.inflow(commit, peer, &queue)?.receiver.ask_about_outbox(bound);
        commit.schedule_in(ASK_EVERY, &Expiry::Inflow(peer, queue))
    }

    pub(super) fn forget_inflow(
        &mut self,
        commit: &mut Commit,
        peer: PeerId,
        queue: &Address,
        store: StoreId,
        answer: NoOutbox,
    ) -> Result {
        let tally = self.inflow(commit, peer, queue)?.receiver.tally();
        // The peer's bound must not come to cover a context that has yet to get here.
        let is_below_all = commit.txn.get(BOUNDS, &(peer, queue.clone(), store))? < Some(answer.oldest);
        if !(tally.total == answer.total && is_below_all && self.is_lapsed(commit, peer, queue)?) {
            return Ok(());
        }
        commit.txn.for_each(BOUNDS, all_stores(peer, queue), |txn, key, bound| {
            let wider = txn.get(PEER_BOUNDS, &(peer, key.2))?.unwrap_or_default();
            txn.put(PEER_BOUNDS, &(peer, key.2), &bound.max(wider))?;
            txn.remove(BOUNDS, &key)
        })?;
        if tally.missing > 0 {
            let earlier = commit.txn.get(PEER_MISSING, &peer)?.unwrap_or(0);
            commit.txn.put(PEER_MISSING, &peer, &earlier.saturating_add(tally.missing))?;
        }
        self.source(peer).unload(queue);
        commit.txn.remove(TALLIES, &(peer, queue.clone()))
    }

    /// Whether all of an inflow's barriers have been forgotten.
    fn is_lapsed(&mut self, commit: &mut Commit, peer: PeerId, queue: &Address) -> Result<bool> {
        let barriers = (peer, queue.clone(), ContextId::NONE)..=(peer, queue.clone(), LAST_CONTEXT);
        let has_resting = commit.txn.first_key_in(RESTING_BARRIERS, barriers)?.is_some();
        let inflow = self.inflow(commit, peer, queue)?;
        Ok(inflow.record.is_lapsing && inflow.is_dormant() && !has_resting)
    }
}
