//! Taking messages from peers, and acking them.

use std::collections::BTreeMap;

use onceq_api::Name;
use onceq_protocol::{
    Ack, AckAck, Blocked, ContextId, Credit, Entry, Frame, Message, MessageId, Messages, Outcome, Outcomes,
    Past, Receiver, Tally,
};

use super::{
    Layer, Output, Result, keys,
    peer::{Inflow, Link},
    sweep,
    timers::Patience,
    turn::{Timer, Turn},
};
use crate::store::{
    records::{Expiry, PeerId, RestingBarrier, Source},
    tables::{BARRIERS, BOUNDS, RESTING_BARRIERS, TALLIES},
};

impl Turn<'_, '_> {
    pub(super) fn on_messages(&mut self, id: PeerId, link: Link, frame: Messages) -> Result {
        let peer = self.state.peers.get(id)?;
        let allowed = peer.allows(&frame.queue);
        let inflow = peer.inflows.get(&frame.queue);
        if !allowed && inflow.is_none() {
            // A queue that the peer may not use costs this node no state.
            let refusal = Ack::empty(frame.queue, frame.context, Some(Blocked::Forbidden));
            let refusal = Ack { missed: Some(frame.round), ..refusal };
            self.step.outputs.push(Output::Frame(link.id, Frame::Ack(refusal)));
            return Ok(());
        }
        let past = match inflow.and_then(|inflow| inflow.receiver.barrier(frame.context)) {
            Some(_) => None,
            None => Some(self.past(id, link, &frame)?),
        };
        let fresh = self.inflow(id, &frame.queue)?.receiver.offer(&frame, past);
        self.step.counts.duplicates(Layer::Link, fresh.start as u64);
        let first = MessageId { context: frame.context, number: frame.first + fresh.start as u64 };
        let (count, skipped) = match &frame.entries[fresh] {
            entries @ [_, ..] if allowed => self.admit(id, &frame.queue, first, entries)?,
            _ => (0, Outcomes::default()),
        };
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

    /// Appends entries to their queue for as long as there is room. Returns how many it dealt with,
    /// and which of those it did not append.
    fn admit(
        &mut self,
        origin: PeerId,
        name: &Name,
        first: MessageId,
        entries: &[Entry],
    ) -> Result<(usize, Outcomes)> {
        let queue = self.use_queue(PeerId::HERE, name)?;
        let (mut count, mut skipped) = (0, Outcomes::default());
        let mut needs_room = 0;
        let mut keyed: BTreeMap<&str, (MessageId, &Message)> = BTreeMap::new();
        for (id, entry) in (0..).map(|nth| first.plus(nth)).zip(entries) {
            let skip = match entry {
                Entry::Mark(outcome) => Some(*outcome),
                Entry::Message(message)
                    if message.body().len() as u64 > self.state.settings.max_message_size =>
                {
                    Some(Outcome::TooLarge)
                }
                Entry::Message(message) => {
                    let earlier = match message.key().map(|key| (key, keyed.get(key))) {
                        Some((_, Some((_, twin)))) => Some(keys::digest(twin)),
                        Some((key, None)) => self.recall_key(queue, origin, key)?.map(|record| record.digest),
                        None => None,
                    };
                    // A known key with another body is no retry. Its sender has forgotten the key, and
                    // was told that this message is safe.
                    if earlier.is_some_and(|digest| digest == keys::digest(message)) {
                        self.step.counts.duplicates(Layer::Key, 1);
                        Some(Outcome::Duplicate)
                    } else if let Some(room) = self.room.checked_sub(entry.size()) {
                        self.room = room;
                        let source = Source { id, origin, stored_at: self.now.time, reason: None };
                        self.state.queues.touch(queue)?.edit().log.append(self.txn, source, message)?;
                        keyed.extend(message.key().map(|key| (key, (id, message))));
                        self.step.counts.delivered += 1;
                        None
                    } else {
                        needs_room = entry.size();
                        break;
                    }
                }
            };
            if let Some(outcome) = skip {
                skipped.insert(outcome, id.number..id.number + 1);
            }
            count += 1;
        }
        self.remember_keys(queue, origin, keyed.into_values())?;
        self.inflow(origin, name)?.needs_room = needs_room;
        self.state.to_serve.insert(queue);
        Ok((count, skipped))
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
    fn inflow(&mut self, peer: PeerId, queue: &Name) -> Result<&mut Inflow> {
        self.inflows.insert((peer, queue.clone()));
        let new = || Inflow::new(Receiver::recover(queue.clone(), [], Tally::default()));
        Ok(self.state.peers.get_mut(peer)?.inflows.entry(queue.clone()).or_insert_with(new))
    }

    pub(super) fn save_inflows(&mut self) -> Result {
        while let Some((id, queue)) = self.inflows.pop_first() {
            let peer = self.state.peers.get_mut(id)?;
            let (allowed, links) = (peer.allows(&queue), peer.copies());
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

            let disk_full = (self.room < inflow.needs_room.max(1)).then_some(Blocked::DiskFull);
            let blocked = if allowed { disk_full } else { Some(Blocked::Forbidden) };
            let credit = if blocked.is_some() { Credit::default() } else { self.state.settings.credit };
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
