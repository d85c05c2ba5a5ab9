//! What this node knows of each of its peers' outboxes, and how it comes to forget that.
//!
//! Only an inflow with an open barrier is in memory. A barrier at rest folds into the inflow's bound after
//! `link.remember`. Once it has no barrier left, its sender is asked whether the outbox still exists. If not,
//! the bound and the count of missing messages fold into those of the whole peer, and nothing is left.

use std::{collections::btree_map::Entry, ops::RangeInclusive, time::Duration};

use onceq_api::Name;
use onceq_protocol::{Barrier, ContextId, NoOutbox, Receiver, Stamp, StoreId};
use onceq_store::{
    lineages::Filed,
    records::{BarrierId, Expiry, InflowRecord, PeerId},
    tables::{ACCEPTED_TAGS, BOUNDS, PEER_BOUNDS, PEER_MISSING, RESTING_BARRIERS, TALLIES},
};

use super::{Result, peer::Peer, sweep, timers::Patience, turn::Turn};

/// How often a peer is asked about an outbox that has sent nothing for `link.remember`.
const ASK_EVERY: Duration = Duration::from_secs(24 * 3600);
/// How often a peer that is over a limit is asked which of its contexts it has finished.
const ASK_IDLE_EVERY: Duration = Duration::from_secs(10);
const LAST_CONTEXT: ContextId = ContextId { stamp: Stamp(u64::MAX), random: u64::MAX };

/// What one of a peer's outboxes sends here.
#[derive(Clone)]
pub(super) struct Inflow {
    pub(super) receiver: Receiver,
    /// But for its counts, which are the receiver's.
    record: InflowRecord,
    saved: InflowRecord,
    pub(super) patience: Patience,
    /// The size of its next message and of that message's body, if it was turned away.
    pub(super) needs: (u64, u64),
}

impl Inflow {
    pub(super) fn new(queue: Name, record: InflowRecord, barriers: Vec<(ContextId, Barrier)>) -> Self {
        let receiver = Receiver::recover(queue, barriers, record.tally());
        Self { receiver, record, saved: record, patience: Patience::default(), needs: (0, 0) }
    }

    pub(super) fn take_changed_record(&mut self) -> Option<InflowRecord> {
        let tally = self.receiver.tally();
        let record = InflowRecord { total: tally.total, missing: tally.missing, ..self.record };
        (std::mem::replace(&mut self.saved, record) != record).then_some(record)
    }

    pub(super) fn is_dormant(&self) -> bool {
        self.receiver.barriers().len() == 0
    }

    /// Says whether a row in the expiries has to be made for it.
    pub(super) fn begin_lapsing(&mut self) -> bool {
        !std::mem::replace(&mut self.record.is_lapsing, true)
    }

    /// Whether it has news of missing messages, and no barrier whose end would lead to its own.
    pub(super) fn has_only_losses(&self) -> bool {
        self.is_dormant() && self.receiver.tally().missing > self.saved.missing
    }
}

pub(super) fn accepted_tags(barrier: BarrierId) -> Filed<BarrierId> {
    Filed { table: ACCEPTED_TAGS, owner: barrier }
}

fn all_stores(peer: PeerId, queue: &Name) -> RangeInclusive<(PeerId, Name, StoreId)> {
    (peer, queue.clone(), StoreId(0))..=(peer, queue.clone(), StoreId(u64::MAX))
}

impl Turn<'_, '_> {
    /// The inflow, to be saved and acked at the end of this turn.
    pub(super) fn inflow(&mut self, peer: PeerId, queue: &Name) -> Result<&mut Inflow> {
        self.inflows.insert((peer, queue.clone()));
        let Peer { inflows, other_missing, .. } = self.state.peers.get_mut(peer)?;
        Ok(match inflows.entry(queue.clone()) {
            Entry::Occupied(inflow) => inflow.into_mut(),
            Entry::Vacant(place) => {
                let record = self.txn.get(TALLIES, &(peer, queue.clone()))?.unwrap_or_default();
                *other_missing = other_missing.saturating_sub(record.missing);
                place.insert(Inflow::new(queue.clone(), record, Vec::new()))
            }
        })
    }

    /// Moves a barrier's older tags to a row of their own. Beyond the inflow's limit, its oldest row goes.
    pub(super) fn file_accepted_tags(&mut self, id @ (peer, queue, context): &BarrierId) -> Result {
        let limits = self.state.settings.limits;
        let inflow = self.inflow(*peer, queue)?;
        let Some(older) = inflow.receiver.spill(*context, limits.tags_in_record) else { return Ok(()) };
        let is_full = inflow.record.tag_rows >= limits.accepted_tag_rows;
        inflow.record.tag_rows += u64::from(!is_full);
        accepted_tags(id.clone()).add(self.txn, &older)?;
        let rows =
            ((*peer, queue.clone(), ContextId::NONE), 0)..((*peer, queue.clone(), LAST_CONTEXT), u64::MAX);
        if is_full && let Some(oldest) = self.txn.first_key_in(ACCEPTED_TAGS, rows)? {
            self.txn.remove(ACCEPTED_TAGS, &oldest)?;
        }
        Ok(())
    }

    /// A peer of an earlier release finishes contexts without saying so.
    pub(super) fn ask_about_idle_contexts(&mut self, id: PeerId) -> Result {
        let peer = self.state.peers.get_mut(id)?;
        if peer.next_idle_check <= self.now.time && !onceq_common::is_planted!(FinishedInSilence) {
            peer.next_idle_check = self.now.time.plus(ASK_IDLE_EVERY);
            for (queue, inflow) in &mut peer.inflows {
                inflow.receiver.ask_about_idle();
                self.inflows.insert((id, queue.clone()));
            }
        }
        Ok(())
    }

    /// Folds a barrier that has rested for long enough into the bound of its sender's store.
    pub(super) fn expire_barrier(&mut self, id: BarrierId) -> Result {
        let (peer, queue, context) = id.clone();
        let is_reopened = self.inflow(peer, &queue)?.receiver.barrier(context).is_some();
        let Some(resting) = self.txn.get(RESTING_BARRIERS, &id)?.filter(|_| !is_reopened) else {
            return Ok(());
        };
        let again = Expiry::Barrier(peer, queue.clone(), context);
        let until = resting.since.plus(self.state.settings.remember);
        if until > self.now.uptime {
            return sweep::schedule(self.txn, until, &again).map(drop);
        }
        let most = self.budget.bite().messages as usize;
        let removed = accepted_tags(id.clone()).remove_through(self.txn, u64::MAX, most)?;
        let record = &mut self.inflow(peer, &queue)?.record;
        record.tag_rows = record.tag_rows.saturating_sub(removed as u64);
        if removed == most {
            return sweep::schedule(self.txn, self.now.uptime, &again).map(drop);
        }
        if self.inflow(peer, &queue)?.begin_lapsing() {
            sweep::schedule(self.txn, self.now.uptime, &Expiry::Inflow(peer, queue.clone()))?;
        }
        let bound_key = (peer, queue, resting.barrier.store);
        let bound = self.txn.get(BOUNDS, &bound_key)?.unwrap_or_default();
        self.txn.put(BOUNDS, &bound_key, &bound.max(context.stamp))?;
        self.txn.remove(RESTING_BARRIERS, &id)
    }

    /// Asks the sender whether it still has the outbox, unless that has been in use again.
    pub(super) fn expire_inflow(&mut self, peer: PeerId, queue: Name) -> Result {
        if !self.is_lapsed(peer, &queue)? {
            self.inflow(peer, &queue)?.record.is_lapsing = false;
            return Ok(());
        }
        let bounds = self.txn.scan(BOUNDS, all_stores(peer, &queue), usize::MAX)?;
        let bound = bounds.into_iter().map(|(_, bound)| bound).max().unwrap_or_default();
        self.inflow(peer, &queue)?.receiver.ask_about_outbox(bound);
        sweep::schedule(self.txn, self.now.uptime.plus(ASK_EVERY), &Expiry::Inflow(peer, queue)).map(drop)
    }

    pub(super) fn forget_inflow(
        &mut self,
        peer: PeerId,
        queue: &Name,
        store: StoreId,
        answer: NoOutbox,
    ) -> Result {
        let tally = self.inflow(peer, queue)?.receiver.tally();
        // The peer's bound must not come to cover a context that has yet to get here.
        let is_below_all = self.txn.get(BOUNDS, &(peer, queue.clone(), store))? < Some(answer.oldest);
        if !(tally.total == answer.total && is_below_all && self.is_lapsed(peer, queue)?) {
            return Ok(());
        }
        self.txn.for_each(BOUNDS, all_stores(peer, queue), |txn, key, bound| {
            let wider = txn.get(PEER_BOUNDS, &(peer, key.2))?.unwrap_or_default();
            txn.put(PEER_BOUNDS, &(peer, key.2), &bound.max(wider))?;
            txn.remove(BOUNDS, &key)
        })?;
        if tally.missing > 0 {
            let earlier = self.txn.get(PEER_MISSING, &peer)?.unwrap_or(0);
            self.txn.put(PEER_MISSING, &peer, &earlier.saturating_add(tally.missing))?;
        }
        self.state.peers.get_mut(peer)?.unload(queue);
        self.txn.remove(TALLIES, &(peer, queue.clone()))
    }

    /// Whether all of an inflow's barriers have been forgotten.
    fn is_lapsed(&mut self, peer: PeerId, queue: &Name) -> Result<bool> {
        let barriers = (peer, queue.clone(), ContextId::NONE)..=(peer, queue.clone(), LAST_CONTEXT);
        let has_resting = self.txn.first_key_in(RESTING_BARRIERS, barriers)?.is_some();
        let inflow = self.inflow(peer, queue)?;
        Ok(inflow.record.is_lapsing && inflow.is_dormant() && !has_resting)
    }
}
