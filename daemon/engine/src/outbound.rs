//! Sending outboxes to peers.

use std::ops::Range;

use onceq_protocol::{ContextId, Entry, Frame, Lineage, Message, Messages, Outcome, Timing, Window};
use onceq_store::{
    StoreError, Txn,
    log::Limit,
    records::{PeerId, QueueId, Source, Time},
};

use super::{
    Output, Result,
    contexts::sent_tags,
    flight::Traffic,
    queue::Queue,
    timers::Patience,
    turn::{TURN_READ_BYTES, Turn},
};

/// The size at which a frame is full. A larger message goes alone, so that a new link can resume it.
const FRAME_BYTES: u64 = 64 << 10;

impl Turn<'_, '_> {
    pub(super) fn wake_outbox(&mut self, peer: PeerId, outbox: QueueId) -> Result {
        self.state.to_pump.insert(peer);
        let (queue, peer) = (self.state.queues.get(outbox)?, self.state.peers.get_mut(peer)?);
        let priority = queue.rules.priority();
        if peer.traffic.set_priority(outbox, priority)
            && let Some(route) = peer.route
        {
            self.step.outputs.push(Output::Priority(route, queue.record.name.clone(), priority));
        }
        peer.traffic.wake(outbox);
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
            self.wake_outbox(id, outbox)?;
            self.probe(outbox)?;
        }
        Ok(())
    }

    /// Asks a peer whether it still has all that it has acked.
    pub(super) fn confirm_floors(&mut self, id: PeerId) -> Result {
        for outbox in self.state.peers.get(id)?.outboxes.clone() {
            self.state.queues.touch(outbox)?.sender.doubt_floors();
            self.probe(outbox)?;
        }
        Ok(())
    }

    pub(super) fn probe_again(&mut self, outbox: QueueId) -> Result {
        let queue = self.state.queues.touch(outbox)?;
        queue.patience.lengthen();
        queue.has_sent_marks = false;
        self.probe(outbox)
    }

    pub(super) fn probe(&mut self, outbox: QueueId) -> Result {
        let queue = self.state.queues.get(outbox)?;
        let (peer, probes) = (queue.record.node, queue.sender.probes());
        probes.into_iter().try_for_each(|probe| self.ask(peer, Frame::Messages(probe)))
    }

    /// Lets each outbox that can send do so, a frame at a time: by priority, and then in turn.
    pub(super) fn pump_outboxes(&mut self) -> Result {
        if self.state.to_pump.is_empty() {
            return Ok(());
        }
        let (share, mut read) = (self.state.sending_share(), 0);
        while let Some(&id) = self.state.to_pump.first().filter(|_| read < TURN_READ_BYTES) {
            let peer = self.state.peers.get_mut(id)?;
            let Some((route, outbox)) =
                peer.route().and_then(|route| Some((route, peer.traffic.next(share)?)))
            else {
                self.state.to_pump.remove(&id);
                continue;
            };
            let queue = self.state.queues.touch(outbox)?;
            let frame = match queue.sender.window() {
                _ if queue.purges > 0 || queue.sender.bytes_in_flight() >= share => None,
                Some(window) if !queue.rules.is_paused() => {
                    Some(queue.next_frame(self.txn, window, route.hello.max_message_size, self.now.time)?)
                }
                _ => queue.next_marks(),
            };
            let Some(mut frame) = frame else { continue };
            frame.set_lineage(&queue.tags(self.txn, frame.context, frame.tagged())?);
            read += frame.entries.iter().map(|entry| 64 + entry.size()).sum::<u64>();
            peer.traffic.charge(outbox, queue.sender.bytes_in_flight(), share);
            peer.traffic.wake(outbox);
            frame.can_wait = queue.hurried_until <= self.now.time
                && queue.sender.has_slack()
                && peer.traffic.has_slack(share);
            self.ask(id, Frame::Messages(frame))?;
        }
        Ok(())
    }
}

/// A message, unless it is corrupt.
type Found = (Source, Option<Message>);

impl Queue {
    /// The tags that some of a context's unacked numbers were given.
    pub(super) fn tags(&self, txn: &mut Txn<'_>, id: ContextId, numbers: Range<u64>) -> Result<Lineage> {
        let Some(context) = self.sender.context(id).filter(|_| !numbers.is_empty()) else {
            return Ok(Lineage::default());
        };
        let before = context.given_id(0);
        let given = before.number + numbers.start..before.number + numbers.end;
        Ok(sent_tags(before.context).read(txn, &context.lineage, given, usize::MAX)?.lowered(before.number))
    }

    /// A message that is withdrawn or cannot be sent goes as a mark, so that those behind it are not
    /// held up. Only the receiver knows whether it arrived earlier, so it ends when the Ack says so.
    fn next_frame(
        &mut self,
        txn: &mut Txn<'_>,
        window: Window,
        max_message_size: u64,
        now: Time,
    ) -> Result<Messages> {
        let (mut entries, mut timings) = (Vec::new(), Vec::new());
        let head = self.sender.context(window.first.context);
        let first_given = head.map_or(window.first, |head| head.given_id(window.first.number));
        for (nth, found) in (0..).zip(self.frameful(txn, window)?) {
            let id = window.first.plus(nth);
            if found.as_ref().is_some_and(|(source, _)| source.id != first_given.plus(nth)) {
                return Err(StoreError::Damaged("an outbox's messages do not match its contexts".into()));
            }
            timings.push(found.as_ref().map_or_else(Timing::default, |(source, _)| source.timing(now)));
            entries.push(match (self.sender.mark(id), found.and_then(|(_, message)| message)) {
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

    /// One for each of the next positions. Salvage leaves a hole where it could not read a message.
    fn frameful(&self, txn: &mut Txn<'_>, window: Window) -> Result<Vec<Option<Found>>> {
        let start = self.record.cursor + window.offset;
        let limit = Limit { messages: window.messages, bytes: window.bytes.min(FRAME_BYTES) };
        if let Some(skipped) = start.checked_sub(self.record.log.end - self.fresh.len() as u64) {
            let mut total = 0;
            let fits = |(_, message): &&(Source, Message)| {
                let before = total;
                total += message.as_bytes().len() as u64;
                before == 0 || total <= limit.bytes
            };
            let fresh =
                self.fresh.iter().skip(skipped as usize).take(limit.messages as usize).take_while(fits);
            return Ok(fresh.map(|(source, message)| Some((*source, Some(message.clone())))).collect());
        }
        let stored = self.record.log.read(txn, start..start + window.messages, limit)?;
        let end = stored.last().map_or(start + window.messages, |last| last.position + 1);
        let mut stored = stored.into_iter().peekable();
        let at = |position| {
            stored
                .next_if(|stored| stored.position == position)
                .map(|stored| (stored.source, Message::verify(stored.bytes).ok()))
        };
        Ok((start..end).map(at).collect())
    }

    /// Marks go even where messages may not, so that the receipts of those withdrawn become final. If
    /// they are turned away too, they wait for the next probe.
    fn next_marks(&mut self) -> Option<Messages> {
        let (window, marks) = self.sender.marks().filter(|_| !self.has_sent_marks)?;
        self.has_sent_marks = true;
        Some(self.sender.transmit(window, marks))
    }
}
