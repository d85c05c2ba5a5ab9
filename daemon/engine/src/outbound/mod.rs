//! Sending outboxes to peers.

mod acks;
mod frames;
mod traffic;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use onceq_protocol::{AckAck, ContextId, Frame, Messages};
use onceq_store::{
    records::{PeerId, QueueId, Time},
    tables::CONTEXTS,
};
use traffic::Traffic;

use crate::{
    Output, Result,
    commit::{Commit, Patience, TURN_READ_BYTES, Timer},
    flight,
    peers::Peers,
    queues::{Queue, Queues},
};

/// Whoever has waited for one receipt is expected to wait for more, for this long.
const HURRY: Duration = Duration::from_secs(1);
/// A probe and its answer would add a quarter to the cost of a lone small message, and only a busy
/// receiver keeps that waiting.
const LEAST_BYTES_TO_HURRY: u64 = 500;

#[derive(Clone, Default)]
pub(crate) struct Outbound {
    flows: BTreeMap<QueueId, Flow>,
    traffic: BTreeMap<PeerId, Traffic>,
    /// Peers whose outboxes may have messages to send.
    to_pump: BTreeSet<PeerId>,
    /// When this node may next close its idle contexts for a peer.
    next_idle_close: BTreeMap<PeerId, Time>,
    /// The contexts that an AckAck of this turn has called finished.
    told_finished: BTreeSet<ContextId>,
}

/// How the sending of one outbox is going.
#[derive(Clone, Default)]
struct Flow {
    patience: Patience,
    /// Whether marks have gone without credit, and have had no effect yet.
    has_sent_marks: bool,
    /// Until then, its frames ask to be acked at once.
    hurried_until: Time,
}

impl Flow {
    /// Marks go even where messages may not, so that the receipts of those withdrawn become final. If
    /// they are turned away too, they wait for the next probe.
    fn next_marks(&mut self, outbox: &mut Queue) -> Option<Messages> {
        let (window, marks) = outbox.sender().marks().filter(|_| !self.has_sent_marks)?;
        self.has_sent_marks = true;
        Some(outbox.sender_mut().transmit(window, marks))
    }
}

impl Outbound {
    pub(crate) fn has_work(&self) -> bool {
        !self.to_pump.is_empty()
    }

    /// Whether any outbox waits for its turn on a peer's link.
    pub(crate) fn has_waiting(&self, peer: PeerId) -> bool {
        self.traffic.get(&peer).is_some_and(Traffic::has_waiting)
    }

    /// An outbox may have something to send.
    pub(crate) fn wake(&mut self, commit: &mut Commit, peers: &Peers, outbox: &Queue) -> Result {
        let (peer, priority) = (outbox.node(), outbox.rules().priority());
        self.to_pump.insert(peer);
        let traffic = self.traffic.entry(peer).or_default();
        if traffic.set_priority(outbox.id(), priority)
            && let Some(route) = peers.get(peer)?.route_for(outbox.name())
        {
            commit.step.outputs.push(Output::Priority(route.id, outbox.name().clone(), priority));
        }
        traffic.wake(outbox.id());
        Ok(())
    }

    /// More of an outbox's messages have been withdrawn, so there are new marks to send.
    pub(crate) fn allow_marks(&mut self, outbox: QueueId) {
        self.flow(outbox).has_sent_marks = false;
    }

    /// The peer's route has changed, and whatever was in flight may be lost.
    pub(crate) fn restart(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &mut Queues,
        peer: PeerId,
    ) -> Result {
        self.traffic.remove(&peer);
        for id in queues.outboxes_to(peer) {
            let outbox = queues.touch(id)?;
            self.flow(id).patience = Patience::default();
            match peers.get(peer)?.route_for(outbox.name()) {
                Some(link) => outbox.sender_mut().link_up(link.hello.credit),
                None => outbox.sender_mut().link_down(),
            }
            self.wake(commit, peers, outbox)?;
            probe(commit, peers, outbox)?;
        }
        Ok(())
    }

    pub(crate) fn probe_again(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &mut Queues,
        outbox: QueueId,
    ) -> Result {
        self.flow(outbox).patience.lengthen();
        self.allow_marks(outbox);
        probe(commit, peers, queues.touch(outbox)?)
    }

    /// Someone has begun to wait for a message to be delivered. A probe ends the receiver's wait.
    pub(crate) fn hurry(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &mut Queues,
        context: ContextId,
    ) -> Result {
        let Some(record) = commit.txn.get(CONTEXTS, &context)? else { return Ok(()) };
        let Ok(outbox) = queues.touch(record.queue) else { return Ok(()) };
        let now = commit.now.time;
        let was_hurried =
            std::mem::replace(&mut self.flow(record.queue).hurried_until, now.plus(HURRY)) > now;
        let is_worth_a_probe = !was_hurried && outbox.sender().bytes_in_flight() >= LEAST_BYTES_TO_HURRY;
        if is_worth_a_probe { probe(commit, peers, outbox) } else { Ok(()) }
    }

    /// Lets each outbox that can send do so, a frame at a time: by priority, and then in turn.
    pub(crate) fn pump(&mut self, commit: &mut Commit, peers: &Peers, queues: &mut Queues) -> Result {
        if !self.has_work() {
            return Ok(());
        }
        let (share, now, mut read) = (self.share(peers), commit.now.time, 0);
        while let Some(&peer) = self.to_pump.first().filter(|_| read < TURN_READ_BYTES) {
            let traffic = self.traffic.entry(peer).or_default();
            let Some((route, id)) =
                peers.get(peer)?.route().and_then(|route| Some((route, traffic.next(share)?)))
            else {
                self.to_pump.remove(&peer);
                continue;
            };
            let (outbox, flow) = (queues.touch(id)?, self.flows.entry(id).or_default());
            let frame = match outbox.sender().window() {
                _ if outbox.is_being_purged() || outbox.sender().bytes_in_flight() >= share => None,
                Some(window) if !outbox.rules().is_paused() => {
                    Some(frames::next(outbox, commit.txn, window, &route.hello, now)?)
                }
                _ => flow.next_marks(outbox),
            };
            let Some(mut frame) = frame else { continue };
            let tags = frames::tags(outbox, commit.txn, frame.context, frame.tagged())?;
            outbox.sender().tag(&mut frame, &tags);
            read += frame.entries.iter().map(|entry| 64 + entry.size()).sum::<u64>();
            traffic.charge(id, outbox.sender().bytes_in_flight(), share);
            traffic.wake(id);
            frame.can_wait =
                flow.hurried_until <= now && outbox.sender().has_slack() && traffic.has_slack(share);
            peers.ask(commit, peer, Frame::Messages(frame))?;
        }
        Ok(())
    }

    /// Keeps an outbox's probe coming for as long as it waits for an Ack.
    pub(crate) fn arm_probe(&self, commit: &mut Commit, outbox: &Queue) {
        let patience = self.flows.get(&outbox.id()).map_or_else(Patience::default, |flow| flow.patience);
        let due = commit.now.time.plus(patience.spell());
        commit.node.timers.keep(Timer::Probe(outbox.id()), outbox.sender().is_waiting(), due);
    }

    /// The receiver may have no reason to send another Ack for a context that has finished here.
    pub(crate) fn announce_finished(
        &self,
        commit: &mut Commit,
        peers: &Peers,
        outbox: &Queue,
        context: ContextId,
    ) {
        if let Some(route) = peers.get(outbox.node()).ok().and_then(|peer| peer.route_for(outbox.name()))
            && !self.told_finished.contains(&context)
            && !onceq_common::is_planted!(FinishedInSilence)
        {
            commit.send_frame(route.id, Frame::AckAck(AckAck::finishing(outbox.name().clone(), context)));
        }
    }

    pub(crate) fn forget(&mut self, outbox: &Queue) {
        self.flows.remove(&outbox.id());
        if let Some(traffic) = self.traffic.get_mut(&outbox.node()) {
            traffic.forget(outbox.id());
        }
    }

    pub(crate) fn end_turn(&mut self) {
        self.told_finished.clear();
    }

    fn flow(&mut self, outbox: QueueId) -> &mut Flow {
        self.flows.entry(outbox).or_default()
    }

    /// The bytes that one outbox may have in flight.
    fn share(&self, peers: &Peers) -> u64 {
        let is_up = |peer: PeerId| peers.get(peer).is_ok_and(|peer| peer.route().is_some());
        let is_busy = |(peer, traffic): &(&PeerId, &Traffic)| {
            traffic.in_flight() > 0 || traffic.has_waiting() && is_up(**peer)
        };
        flight::share(self.traffic.iter().filter(is_busy).count())
    }
}

/// Asks a peer whether it still has all that it has acked.
pub(crate) fn confirm_floors(
    commit: &mut Commit,
    peers: &Peers,
    queues: &mut Queues,
    peer: PeerId,
) -> Result {
    for id in queues.outboxes_to(peer) {
        let outbox = queues.touch(id)?;
        outbox.sender_mut().doubt_floors();
        probe(commit, peers, outbox)?;
    }
    Ok(())
}

fn probe(commit: &mut Commit, peers: &Peers, outbox: &Queue) -> Result {
    let probes = outbox.sender().probes();
    probes.into_iter().try_for_each(|probe| peers.ask(commit, outbox.node(), Frame::Messages(probe)))
}
