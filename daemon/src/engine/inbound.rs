//! Taking messages from peers, and acking them.

use onceq_api::Name;
use onceq_protocol::{Ack, AckAck, Blocked, ContextId, Entry, Frame, Messages, Past, Receiver, Tally};

use super::{
    Layer, Output, Result,
    peer::{Inflow, Link},
    state::Timer,
    sweep,
    timers::Patience,
    turn::Turn,
};
use crate::store::{
    records::{Expiry, PeerId, RestingBarrier},
    tables::{BARRIERS, BOUNDS, RESTING_BARRIERS, TALLIES},
};

/// The most contexts of one outbox that have unconsumed messages here. A start opens one.
const OPEN_CONTEXTS: usize = 4096;

impl Turn<'_, '_> {
    pub(super) fn on_messages(&mut self, id: PeerId, link: Link, frame: Messages) -> Result {
        let peer = self.state.peers.get(id)?;
        let receiver = peer.inflows.get(&frame.queue).map(|inflow| &inflow.receiver);
        let is_known = receiver.is_some_and(|receiver| receiver.barrier(frame.context).is_some());
        // What the peer may not send, or there is no place for, costs this node no state. Marks are
        // taken even for a forbidden queue, so that their sender can tell how those messages ended.
        let refusal = match receiver {
            None if !peer.allows(&frame.queue) && !matches!(frame.entries.first(), Some(Entry::Mark(_))) => {
                Some(Blocked::Forbidden)
            }
            None if peer.inflows.len() as u64 >= 2 * self.state.settings.max_queues => {
                Some(Blocked::QueueFull)
            }
            Some(receiver) if !is_known && receiver.barriers().len() >= OPEN_CONTEXTS => {
                Some(Blocked::QueueFull)
            }
            _ => None,
        };
        if refusal.is_some() {
            let tally = receiver.map(Receiver::tally).unwrap_or_default();
            let ack =
                Ack { missed: Some(frame.round), tally, ..Ack::empty(frame.queue, frame.context, refusal) };
            self.step.outputs.push(Output::Frame(link.id, Frame::Ack(ack)));
            return Ok(());
        }
        let past = (!is_known).then(|| self.past(id, link, &frame)).transpose()?;
        let fresh = self.inflow(id, &frame.queue)?.receiver.offer(&frame, past);
        self.step.counts.duplicates(Layer::Link, fresh.start as u64);
        let (count, skipped) = self.admit(id, &frame, fresh)?;
        self.inflow(id, &frame.queue)?.receiver.accept(&frame, count, &skipped);
        Ok(())
    }

    fn past(&mut self, peer: PeerId, link: Link, frame: &Messages) -> Result<Past> {
        let store = link.hello.store;
        Ok(match self.txn.get(RESTING_BARRIERS, &(peer, frame.queue.clone(), frame.context))? {
            Some(resting) => Past::AtRest(resting.barrier),
            None => {
                let bound = self.txn.get(BOUNDS, &(peer, frame.queue.clone(), store))?;
                Past::Unknown { store, bound: bound.unwrap_or_default() }
            }
        })
    }

    pub(super) fn on_ack_ack(&mut self, peer: PeerId, frame: &AckAck) -> Result {
        if self.state.peers.get(peer)?.inflows.contains_key(&frame.queue) {
            let inflow = self.inflow(peer, &frame.queue)?;
            inflow.receiver.on_ack_ack(frame);
            if !frame.release.is_empty() || !inflow.receiver.is_waiting() {
                inflow.patience = Patience::default();
                self.state.timers.clear(&Timer::Repeat(peer, frame.queue.clone()));
            }
        }
        Ok(())
    }

    pub(super) fn ack_again(&mut self, peer: PeerId, queue: Name) -> Result {
        let inflow = self.inflow(peer, &queue)?;
        inflow.patience.lengthen();
        inflow.receiver.repeat();
        Ok(())
    }

    /// The inflow, to be saved and acked at the end of this turn.
    pub(super) fn inflow(&mut self, peer: PeerId, queue: &Name) -> Result<&mut Inflow> {
        self.inflows.insert((peer, queue.clone()));
        let new = || Inflow::new(Receiver::recover(queue.clone(), [], Tally::default()));
        Ok(self.state.peers.get_mut(peer)?.inflows.entry(queue.clone()).or_insert_with(new))
    }

    pub(super) fn save_inflows(&mut self) -> Result {
        while let Some((id, queue)) = self.inflows.pop_first() {
            let (credit, blocked) = self.credit(id, &queue)?;
            let peer = self.state.peers.get_mut(id)?;
            let links = peer.copies();
            let Some(inflow) = peer.inflows.get_mut(&queue) else { continue };
            let tally = inflow.receiver.tally();
            if std::mem::replace(&mut inflow.saved_tally, tally) != tally {
                self.txn.put(TALLIES, &(id, queue.clone()), &tally)?;
            }
            for (context, barrier) in inflow.receiver.take_changed() {
                let key = (id, queue.clone(), context);
                if barrier.is_at_rest() {
                    self.txn.remove(BARRIERS, &key)?;
                    self.txn.put(
                        RESTING_BARRIERS,
                        &key,
                        &RestingBarrier { barrier, since: self.now.uptime },
                    )?;
                    let until = self.now.uptime.plus(self.state.settings.remember);
                    sweep::schedule(self.txn, until, &Expiry::Barrier(id, queue.clone(), context))?;
                } else if !crate::is_planted!(BarrierNotStored) {
                    self.txn.remove(RESTING_BARRIERS, &key)?;
                    self.txn.put(BARRIERS, &key, &barrier)?;
                }
            }

            // Each copy of a cloned peer has contexts of its own, and only it knows which.
            for ack in inflow.receiver.take_acks(credit, blocked) {
                self.step
                    .outputs
                    .extend(links.iter().map(|link| Output::Frame(*link, Frame::Ack(ack.clone()))));
            }
            let waiting = !links.is_empty() && inflow.receiver.is_waiting();
            self.state.timers.keep(
                Timer::Repeat(id, queue),
                waiting,
                self.now.time.plus(inflow.patience.spell()),
            );
        }
        Ok(())
    }

    /// Folds a barrier that has rested for long enough into the bound of its sender's store.
    pub(super) fn expire_barrier(&mut self, peer: PeerId, queue: Name, context: ContextId) -> Result {
        let key = (peer, queue.clone(), context);
        let reopened = self
            .state
            .peers
            .get(peer)?
            .inflows
            .get(&queue)
            .and_then(|inflow| inflow.receiver.barrier(context));
        let Some(resting) = self.txn.get(RESTING_BARRIERS, &key)?.filter(|_| reopened.is_none()) else {
            return Ok(());
        };
        let until = resting.since.plus(self.state.settings.remember);
        if until > self.now.uptime {
            return sweep::schedule(self.txn, until, &Expiry::Barrier(peer, queue, context)).map(drop);
        }
        let bound_key = (peer, queue, resting.barrier.store);
        let bound = self.txn.get(BOUNDS, &bound_key)?.unwrap_or_default();
        self.txn.put(BOUNDS, &bound_key, &bound.max(context.stamp))?;
        self.txn.remove(RESTING_BARRIERS, &key)
    }
}
