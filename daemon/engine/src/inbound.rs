//! Taking messages from peers, and acking them.

use onceq_api::Name;
use onceq_protocol::{Ack, AckAck, Blocked, ContextId, Entry, Frame, HISTORY_TAGS, Limit, Messages, Past};
use onceq_store::{
    range_pages,
    records::{BarrierId, Expiry, InflowRecord, PeerId, RestingBarrier},
    tables::{BOUNDS, PEER_BOUNDS, RESTING_BARRIERS, TALLIES},
};

use super::{
    Layer, Output, Result, inflows::accepted_tags, peer::Link, state::Timer, sweep, timers::Patience,
    turn::Turn,
};

impl Turn<'_, '_> {
    pub(super) fn on_messages(&mut self, peer: PeerId, link: Link, frame: Messages) -> Result {
        if let Some(refusal) = self.refusal(peer, &frame)? {
            self.step.outputs.push(Output::Frame(link.id, Frame::Ack(refusal)));
            return Ok(());
        }
        let id = (peer, frame.queue.clone(), frame.context);
        let is_known = self.inflow(peer, &frame.queue)?.receiver.barrier(frame.context).is_some();
        let past = (!is_known).then(|| self.past(&id, link)).transpose()?;
        let fresh = self.inflow(peer, &frame.queue)?.receiver.offer(&frame, past);
        self.step.counts.duplicates(Layer::Link, fresh.start as u64);
        let (count, skipped) = self.admit(peer, &frame, fresh)?;
        self.inflow(peer, &frame.queue)?.receiver.accept(&frame, count, &skipped);
        self.file_accepted_tags(&id)?;
        if frame.wants_history.is_some() { self.tell_history(id, &frame) } else { Ok(()) }
    }

    /// What the peer may not send, or there is no place for, costs this node no state. Marks are
    /// taken even for a forbidden queue, so that their sender can tell how those messages ended.
    fn refusal(&mut self, id: PeerId, frame: &Messages) -> Result<Option<Ack>> {
        let (peer, settings) = (self.state.peers.get(id)?, &self.state.settings);
        let (tally, blocked, limit) = match peer.inflows.get(&frame.queue).map(|inflow| &inflow.receiver) {
            Some(receiver) => {
                let is_new = frame.context != ContextId::NONE && receiver.barrier(frame.context).is_none();
                if !is_new || receiver.barriers().len() < settings.limits.open_contexts {
                    return Ok(None);
                }
                (Some(receiver.tally()), Blocked::QueueFull, Some(Limit::Contexts))
            }
            None => {
                let tally = self.txn.get(TALLIES, &(id, frame.queue.clone()))?.map(InflowRecord::tally);
                let is_mark = matches!(frame.entries.first(), Some(Entry::Mark(_)));
                if tally.is_none() && !peer.allows(&frame.queue) && !is_mark {
                    (tally, Blocked::Forbidden, None)
                } else if frame.context == ContextId::NONE {
                    // It takes no memory, but it may need a row.
                    if tally.is_some() || self.room > 0 {
                        return Ok(None);
                    }
                    (tally, Blocked::DiskFull, None)
                } else if peer.inflows.len() as u64 >= settings.max_queues.saturating_mul(2) {
                    (tally, Blocked::QueueFull, Some(Limit::Outboxes))
                } else {
                    return Ok(None);
                }
            }
        };
        if limit.is_some() {
            self.ask_about_idle_contexts(id)?;
        }
        let empty = Ack::empty(frame.queue.clone(), frame.context, Some(blocked));
        Ok(Some(Ack { missed: Some(frame.round), tally: tally.unwrap_or_default(), limit, ..empty }))
    }

    fn past(&mut self, id: &BarrierId, link: Link) -> Result<Past> {
        let (peer, queue, store) = (id.0, id.1.clone(), link.hello.store);
        Ok(match self.txn.get(RESTING_BARRIERS, id)? {
            Some(resting) => Past::AtRest(resting.barrier),
            None => {
                let bound = self
                    .txn
                    .get(BOUNDS, &(peer, queue, store))?
                    .max(self.txn.get(PEER_BOUNDS, &(peer, store))?);
                Past::Unknown { store, bound: bound.unwrap_or_default() }
            }
        })
    }

    fn tell_history(&mut self, id: BarrierId, probe: &Messages) -> Result {
        let Some(inflow) = self.state.peers.get_mut(id.0)?.inflows.get_mut(&id.1) else { return Ok(()) };
        let Some(barrier) = inflow.receiver.barrier(id.2) else { return Ok(()) };
        let unacked = probe.floor + 1..barrier.through + 1;
        let history = accepted_tags(id).read(self.txn, &barrier.lineage, unacked, HISTORY_TAGS)?;
        inflow.receiver.tell_history(probe, history);
        Ok(())
    }

    pub(super) fn on_ack_ack(&mut self, peer: PeerId, link: Link, frame: &AckAck) -> Result {
        if let Some(answer) = frame.no_outbox {
            return self.forget_inflow(peer, &frame.queue, link.hello.store, answer);
        }
        if !self.state.peers.get(peer)?.inflows.contains_key(&frame.queue) {
            return Ok(());
        }
        let inflow = self.inflow(peer, &frame.queue)?;
        let released = inflow.receiver.on_ack_ack(frame);
        if !frame.release.is_empty() || !inflow.receiver.is_waiting() {
            inflow.patience = Patience::default();
            self.state.timers.clear(&Timer::Repeat(peer, frame.queue.clone()));
        }
        self.release_keys((peer, frame.queue.clone(), frame.context), &released)
    }

    pub(super) fn ack_again(&mut self, peer: PeerId, queue: Name) -> Result {
        let inflow = self.inflow(peer, &queue)?;
        inflow.patience.lengthen();
        inflow.receiver.repeat();
        Ok(())
    }

    /// Stores and acks the inflows that this turn has touched. One with no open barrier then leaves memory.
    pub(super) fn save_inflows(&mut self) -> Result {
        while let Some((id, queue)) = self.inflows.pop_first() {
            let (credit, blocked) = self.credit(id, &queue)?;
            // A queue that does not exist can only be full because no more can be made.
            let is_missing = self.state.queues.find(PeerId::HERE, &queue).is_none();
            let limit = (blocked == Some(Blocked::QueueFull) && is_missing).then_some(Limit::Queues);
            let (peer, settings) = (self.state.peers.get_mut(id)?, &self.state.settings);
            let links = peer.copies();
            let Some(inflow) = peer.inflows.get_mut(&queue) else { continue };
            if inflow.has_only_losses() && inflow.begin_lapsing() {
                let until = self.now.uptime.plus(settings.remember);
                sweep::schedule(self.txn, until, &Expiry::Inflow(id, queue.clone()))?;
            }
            if let Some(record) = inflow.take_changed_record() {
                self.txn.put(TALLIES, &(id, queue.clone()), &record)?;
            }
            inflow.receiver.save_changed(|context, barrier, numbers| {
                let key = (id, queue.clone(), context);
                if barrier.is_at_rest() {
                    range_pages::remove_barrier(self.txn, &key)?;
                    let resting = RestingBarrier { barrier: barrier.clone(), since: self.now.uptime };
                    self.txn.put(RESTING_BARRIERS, &key, &resting)?;
                    let until = self.now.uptime.plus(settings.remember);
                    sweep::schedule(self.txn, until, &Expiry::Barrier(id, queue.clone(), context)).map(drop)
                } else if onceq_common::is_planted!(BarrierNotStored) {
                    Ok(())
                } else {
                    self.txn.remove(RESTING_BARRIERS, &key)?;
                    settings.limits.paging.save_barrier(self.txn, &key, barrier, numbers)
                }
            })?;

            // Each copy of a cloned peer has contexts of its own, and only it knows which.
            for ack in inflow.receiver.take_acks(credit, blocked) {
                let frame = Frame::Ack(Ack { limit, ..ack });
                self.step.outputs.extend(links.iter().map(|link| Output::Frame(*link, frame.clone())));
            }
            let waiting = !links.is_empty() && inflow.receiver.is_waiting();
            let again = self.now.time.plus(inflow.patience.spell());
            if inflow.is_dormant() && !onceq_common::is_planted!(InflowKept) {
                peer.unload(&queue);
            }
            self.state.timers.keep(Timer::Repeat(id, queue), waiting, again);
        }
        Ok(())
    }
}
