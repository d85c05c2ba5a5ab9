//! Sending outboxes to peers, and acting on their Acks.

use std::collections::{BTreeMap, VecDeque};

use onceq_protocol::{Ack, Acked, Entry, Frame, Messages, Outcome, Timing, Window};

use super::{
    LinkId, Output, Result,
    queue::Queue,
    state::Timer,
    timers::Patience,
    turn::{TURN_READ_BYTES, Turn},
};
use crate::store::{
    StoreError, Txn,
    log::Limit,
    records::{PeerId, QueueId, Time},
};

/// The size at which a frame is full. A link that breaks loses the frame that it was carrying.
const FRAME_BYTES: u64 = 64 << 10;
/// The most that all of a peer's outboxes keep in flight, and so in this node's memory.
const PEER_FLIGHT_BYTES: u64 = 8 << 20;

/// Shares one peer's link among its outboxes.
#[derive(Default)]
pub(super) struct Traffic {
    /// The outboxes that may have something to send, in the order of their turns.
    ready: VecDeque<QueueId>,
    shares: BTreeMap<QueueId, Share>,
    in_flight: u64,
}

#[derive(Default)]
struct Share {
    is_ready: bool,
    in_flight: u64,
}

impl Traffic {
    fn wake(&mut self, outbox: QueueId) {
        if !std::mem::replace(&mut self.shares.entry(outbox).or_default().is_ready, true) {
            self.ready.push_back(outbox);
        }
    }

    fn next(&mut self) -> Option<QueueId> {
        let outbox = (self.in_flight < PEER_FLIGHT_BYTES).then(|| self.ready.pop_front())??;
        self.shares.entry(outbox).or_default().is_ready = false;
        Some(outbox)
    }

    pub(super) fn forget(&mut self, outbox: QueueId) {
        self.charge(outbox, 0);
        self.shares.remove(&outbox);
        self.ready.retain(|other| *other != outbox);
    }

    /// One outbox is charged at most half, so that a huge message does not shut out the others.
    fn charge(&mut self, outbox: QueueId, bytes: u64) {
        let bytes = bytes.min(PEER_FLIGHT_BYTES / 2);
        self.in_flight += bytes;
        self.in_flight -= std::mem::replace(&mut self.shares.entry(outbox).or_default().in_flight, bytes);
    }
}

impl Turn<'_, '_> {
    pub(super) fn wake_outbox(&mut self, peer: PeerId, outbox: QueueId) -> Result {
        self.state.peers.get_mut(peer)?.traffic.wake(outbox);
        self.state.to_pump.insert(peer);
        Ok(())
    }

    /// The peer's route has changed, and whatever was in flight may be lost.
    pub(super) fn restart_outboxes(&mut self, id: PeerId) -> Result {
        let peer = self.state.peers.get_mut(id)?;
        peer.traffic = Traffic::default();
        let route = peer.route();
        for outbox in peer.outboxes.clone() {
            let queue = self.state.queues.touch(outbox)?;
            queue.patience = Patience::default();
            match route {
                Some(link) => queue.sender.link_up(link.hello.credit),
                None => queue.sender.link_down(),
            }
            self.probe(outbox)?;
            self.wake_outbox(id, outbox)?;
        }
        Ok(())
    }

    pub(super) fn probe_again(&mut self, outbox: QueueId) -> Result {
        let queue = self.state.queues.touch(outbox)?;
        queue.patience.lengthen();
        queue.has_sent_marks = false;
        self.probe(outbox)
    }

    fn probe(&mut self, outbox: QueueId) -> Result {
        let queue = self.state.queues.get(outbox)?;
        let (peer, probes) = (queue.record.node, queue.sender.probes());
        probes.into_iter().try_for_each(|probe| self.ask(peer, Frame::Messages(probe)))
    }

    /// Lets each outbox that can send do so, a frame at a time and in turn.
    pub(super) fn pump_outboxes(&mut self) -> Result {
        let mut read = 0;
        while let Some(&id) = self.state.to_pump.first().filter(|_| read < TURN_READ_BYTES) {
            let peer = self.state.peers.get_mut(id)?;
            let Some((route, outbox)) = peer.route().and_then(|route| Some((route, peer.traffic.next()?)))
            else {
                self.state.to_pump.remove(&id);
                continue;
            };
            let queue = self.state.queues.touch(outbox)?;
            let frame = match queue.sender.window() {
                _ if queue.purges > 0 => None,
                Some(window) if !queue.rules.is_paused() => {
                    Some(queue.next_frame(self.txn, window, route.hello.max_message_size, self.now.time)?)
                }
                _ => queue.next_marks(),
            };
            let Some(frame) = frame else { continue };
            read += frame.entries.iter().map(|entry| 64 + entry.size()).sum::<u64>();
            peer.traffic.charge(outbox, queue.sender.bytes_in_flight());
            peer.traffic.wake(outbox);
            self.ask(id, Frame::Messages(frame))?;
        }
        Ok(())
    }

    pub(super) fn on_ack(&mut self, peer: PeerId, link: LinkId, ack: &Ack) -> Result {
        let acked = match self.state.queues.find(peer, &ack.queue) {
            Some(outbox) => self.apply_ack(peer, outbox, ack)?,
            None => Acked::stateless(ack),
        };
        let last_stamp = &mut self.state.node.last_stamp;
        *last_stamp = acked.bound.unwrap_or_default().max(*last_stamp);
        self.step.outputs.push(Output::Frame(link, Frame::AckAck(acked.reply)));
        Ok(())
    }

    fn apply_ack(&mut self, peer: PeerId, outbox: QueueId, ack: &Ack) -> Result<Acked> {
        let queue = self.state.queues.touch(outbox)?;
        let (acked, cursor) = (queue.sender.on_ack(ack), queue.record.cursor);
        let position = |number| cursor + (number - acked.numbers.start);
        for (outcome, numbers) in acked.undelivered.iter() {
            for range in numbers.ranges() {
                self.discard(outbox, position(range.start)..position(range.end), outcome)?;
            }
        }
        let queue = self.state.queues.touch(outbox)?;
        if !acked.numbers.is_empty() {
            queue.has_sent_marks = false;
            let record = queue.edit();
            record.cursor = position(acked.numbers.end);
            record.log.remove(self.txn, cursor..record.cursor)?;
            self.step.counts.forwarded += record.cursor - cursor - acked.undelivered.count();
            queue.patience = Patience::default();
            self.state.timers.clear(&Timer::Probe(outbox));
        }
        self.state.peers.get_mut(peer)?.traffic.charge(outbox, queue.sender.bytes_in_flight());
        self.wake_outbox(peer, outbox)?;
        Ok(acked)
    }
}

impl Queue {
    /// A message that is withdrawn or cannot be sent goes as a mark, so that those behind it are not
    /// held up. Only the receiver knows whether it arrived earlier, so it ends when the Ack says so.
    fn next_frame(
        &mut self,
        txn: &mut Txn<'_>,
        window: Window,
        max_message_size: u64,
        now: Time,
    ) -> Result<Messages> {
        let start = self.record.cursor + window.offset;
        let limit = Limit { messages: window.messages, bytes: window.bytes.min(FRAME_BYTES) };
        let stored = self.record.log.read(txn, start..start + window.messages, limit)?;
        let count = stored.last().map_or(window.messages, |last| last.position + 1 - start);
        let mut stored = stored.into_iter().peekable();
        let (mut entries, mut timings) = (Vec::new(), Vec::new());
        for (id, position) in (0..count).map(|nth| (window.first.plus(nth), start + nth)) {
            let stored = stored.next_if(|stored| stored.position == position);
            if stored.as_ref().is_some_and(|stored| stored.source.id != id) {
                return Err(StoreError::Damaged("an outbox's messages do not match its contexts".into()));
            }
            timings.push(stored.as_ref().map_or_else(Timing::default, |stored| stored.source.timing(now)));
            // Salvage leaves a hole where it could not read a message.
            entries.push(match (self.sender.mark(id), stored.and_then(|stored| stored.verify().ok())) {
                (Some(outcome), _) => Entry::Mark(outcome),
                (None, None) => Entry::Mark(Outcome::Corrupt),
                (None, Some(message)) if message.body().len() as u64 > max_message_size => {
                    Entry::Mark(Outcome::TooLarge)
                }
                (None, Some(message)) => Entry::Message(message),
            });
        }
        let mut frame = self.sender.transmit(window, entries);
        frame.set_timings(&timings);
        Ok(frame)
    }

    /// Marks go even where messages may not, so that the receipts of those withdrawn become final. If
    /// they are turned away too, they wait for the next probe.
    fn next_marks(&mut self) -> Option<Messages> {
        let (window, marks) = self.sender.marks().filter(|_| !self.has_sent_marks)?;
        self.has_sent_marks = true;
        Some(self.sender.transmit(window, marks))
    }
}
