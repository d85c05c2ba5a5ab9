//! Acting on a peer's messages and AckAcks, and sending the Acks that they call for.

use std::time::Duration;

use onceq_api::Address;
use onceq_protocol::{Ack, AckAck, Blocked, ContextId, Entry, Frame, HISTORY_TAGS, Limit, Messages, Past};
use onceq_store::{
    range_pages,
    records::{BarrierId, Expiry, InflowRecord, PeerId, RestingBarrier},
    tables::{BOUNDS, PEER_BOUNDS, RESTING_BARRIERS, TALLIES},
};

use super::{
    Inbound, accepted_tags,
    admission::{Outlook, Surroundings},
    taking::{Destination, Taken},
};
use crate::{
    Layer, Result, Settings,
    commit::{Commit, Patience, Timer},
    intake::Keys,
    peers::{Link, Peers},
};

/// How often a peer that is over a limit is asked which of its contexts it has finished.
const ASK_IDLE_EVERY: Duration = Duration::from_secs(10);

impl Inbound {
    pub(crate) fn on_messages(
        &mut self,
        commit: &mut Commit,
        destination: Destination,
        peer: PeerId,
        link: Link,
        frame: Messages,
    ) -> Result {
        self.source(peer).last_sent = Some(commit.now.time);
        if let Some(refusal) = self.refusal(commit, destination.peers, peer, &frame)? {
            commit.send_frame(link.id, Frame::Ack(refusal));
            return Ok(());
        }
        let id = (peer, frame.queue.clone(), frame.context);
        let receiver = &mut self.inflow(commit, peer, &frame.queue)?.receiver;
        let past = receiver.barrier(frame.context).is_none().then(|| past(commit, &id, link)).transpose()?;
        let fresh = receiver.offer(&frame, past);
        commit.step.counts.duplicates(Layer::Link, fresh.start as u64);
        let Taken { count, skipped, .. } = self.take(commit, destination, peer, &frame, fresh)?;
        self.inflow(commit, peer, &frame.queue)?.receiver.accept(&frame, count, &skipped);
        if onceq_common::is_planted!(DeliveredAtTheMiddle) {
            self.arrive(id.clone(), 0..u64::MAX);
        }
        self.file_accepted_tags(commit, &id)?;
        if frame.wants_history.is_some() { self.tell_history(commit, id, &frame) } else { Ok(()) }
    }

    /// A peer of an earlier release finishes contexts without saying so.
    fn ask_about_idle_contexts(&mut self, commit: &Commit, peer: PeerId) {
        let source = self.source(peer);
        if source.next_idle_check <= commit.now.time && !onceq_common::is_planted!(FinishedInSilence) {
            source.next_idle_check = commit.now.time.plus(ASK_IDLE_EVERY);
            self.touch_all(peer, |receiver| receiver.ask_about_idle());
        }
    }

    /// What the peer may not send, or there is no place for, costs this node no state. Marks are
    /// taken even for a forbidden queue, so that their sender can tell how those messages ended.
    fn refusal(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        id: PeerId,
        frame: &Messages,
    ) -> Result<Option<Ack>> {
        let (peer, inflows, settings) = (peers.get(id)?, &self.source(id).inflows, &commit.node.settings);
        let (tally, blocked, limit) = match inflows.get(&frame.queue).map(|inflow| &inflow.receiver) {
            Some(receiver) => {
                let is_new = frame.context != ContextId::NONE && receiver.barrier(frame.context).is_none();
                if !is_new || receiver.barriers().len() < settings.limits.open_contexts {
                    return Ok(None);
                }
                (Some(receiver.tally()), Blocked::QueueFull, Some(Limit::Contexts))
            }
            None => {
                let tally = commit.txn.get(TALLIES, &(id, frame.queue.clone()))?.map(InflowRecord::tally);
                let is_mark = matches!(frame.entries.first(), Some(Entry::Mark(_)));
                if tally.is_none() && !peer.allows(&frame.queue) && !is_mark {
                    (tally, Blocked::Forbidden, None)
                } else if frame.context == ContextId::NONE {
                    // It takes no memory, but it may need a row.
                    if tally.is_some() || commit.free_space > 0 {
                        return Ok(None);
                    }
                    (tally, Blocked::DiskFull, None)
                } else if inflows.len() as u64 >= settings.max_queues.saturating_mul(2) {
                    (tally, Blocked::QueueFull, Some(Limit::Outboxes))
                } else {
                    return Ok(None);
                }
            }
        };
        if limit.is_some() {
            self.ask_about_idle_contexts(commit, id);
        }
        let empty = Ack::empty(frame.queue.clone(), frame.context, Some(blocked));
        Ok(Some(Ack { missed: Some(frame.round), tally: tally.unwrap_or_default(), limit, ..empty }))
    }

    fn tell_history(&mut self, commit: &mut Commit, id: BarrierId, probe: &Messages) -> Result {
        let Some(inflow) = self.source(id.0).inflows.get_mut(&id.1) else { return Ok(()) };
        let Some(barrier) = inflow.receiver.barrier(id.2) else { return Ok(()) };
        let unacked = probe.floor + 1..barrier.through + 1;
        let history = accepted_tags(id).read(commit.txn, &barrier.lineage, unacked, HISTORY_TAGS)?;
        inflow.receiver.tell_history(probe, history);
        Ok(())
    }

    pub(crate) fn on_ack_ack(
        &mut self,
        commit: &mut Commit,
        keys: &Keys,
        peer: PeerId,
        link: Link,
        frame: &AckAck,
    ) -> Result {
        if let Some(answer) = frame.no_outbox {
            return self.forget_inflow(commit, peer, &frame.queue, link.hello.store, answer);
        }
        if !self.source(peer).inflows.contains_key(&frame.queue) {
            return Ok(());
        }
        let inflow = self.inflow(commit, peer, &frame.queue)?;
        let released = inflow.receiver.on_ack_ack(frame);
        if !frame.release.is_empty() || !inflow.receiver.is_waiting() {
            inflow.patience = Patience::default();
            commit.node.timers.clear(&Timer::Repeat(peer, frame.queue.clone()));
        }
        keys.release(commit, (peer, frame.queue.clone(), frame.context), &released)
    }

    pub(crate) fn ack_again(&mut self, commit: &mut Commit, peer: PeerId, queue: Address) -> Result {
        let inflow = self.inflow(commit, peer, &queue)?;
        inflow.patience.lengthen();
        inflow.receiver.repeat();
        Ok(())
    }

    /// Stores and acks the inflows that this turn has touched. One with no open barrier then leaves memory.
    pub(crate) fn save(&mut self, commit: &mut Commit, around: Surroundings) -> Result {
        while let Some((id, queue)) = self.touched.pop_first() {
            let Outlook { credit, blocked, limit, holdup } = self.outlook(commit, around, id, &queue)?;
            let (source, mut links) = (self.source(id), around.peers.get(id)?.copies());
            links.retain(|link| link.hello.takes(&queue));
            let Settings { remember, limits, .. } = commit.node.settings;
            let Some(inflow) = source.inflows.get_mut(&queue) else { continue };
            if inflow.has_only_losses() && inflow.begin_lapsing() {
                commit.schedule_in(remember, &Expiry::Inflow(id, queue.clone()))?;
            }
            if let Some(record) = inflow.take_changed_record() {
                commit.txn.put(TALLIES, &(id, queue.clone()), &record)?;
            }
            inflow.receiver.save_changed(|context, barrier, numbers| {
                let key = (id, queue.clone(), context);
                if barrier.is_at_rest() {
                    range_pages::remove_barrier(commit.txn, &key)?;
                    let resting = RestingBarrier { barrier: barrier.clone(), since: commit.now.uptime };
                    commit.txn.put(RESTING_BARRIERS, &key, &resting)?;
                    commit.schedule_in(remember, &Expiry::Barrier(id, queue.clone(), context))
                } else if onceq_common::is_planted!(BarrierNotStored) {
                    Ok(())
                } else {
                    commit.txn.remove(RESTING_BARRIERS, &key)?;
                    limits.paging.save_barrier(commit.txn, &key, barrier, numbers)
                }
            })?;

            // Each copy of a cloned peer has contexts of its own, and only it knows which.
            for ack in inflow.receiver.take_acks(credit, blocked) {
                let frame = Frame::Ack(Ack { limit, holdup, ..ack });
                links.iter().for_each(|link| commit.send_frame(link.id, frame.clone()));
            }
            let waiting = !links.is_empty() && inflow.receiver.is_waiting();
            let again = commit.now.time.plus(inflow.patience.spell());
            if inflow.is_dormant() && !onceq_common::is_planted!(InflowKept) {
                source.unload(&queue);
            }
            commit.node.timers.keep(Timer::Repeat(id, queue), waiting, again);
        }
        self.usual_credit = None;
        Ok(())
    }
}

fn past(commit: &mut Commit, id: &BarrierId, link: Link) -> Result<Past> {
    let (peer, queue, store) = (id.0, id.1.clone(), link.hello.store);
    Ok(match commit.txn.get(RESTING_BARRIERS, id)? {
        Some(resting) => Past::AtRest(resting.barrier),
        None => {
            let bound = commit
                .txn
                .get(BOUNDS, &(peer, queue, store))?
                .max(commit.txn.get(PEER_BOUNDS, &(peer, store))?);
            Past::Unknown { store, bound: bound.unwrap_or_default() }
        }
    })
}
