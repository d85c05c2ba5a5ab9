//! Which frames are worth keeping for a moment, so that they share a commit with later inputs. Any
//! request ends the wait, so no answer is ever older for it.

use std::time::Duration;

use onceq_protocol::{Ack, ContextId, Frame, Messages};
use onceq_store::{records::PeerId, tables::CONTEXTS};

use super::{Input, LinkId, Result, state::State, turn::Turn};

/// The longest that an input is kept.
pub const LINGER: Duration = Duration::from_millis(20);
/// Whoever has waited for one receipt is expected to wait for more, for this long.
const HURRY: Duration = Duration::from_secs(1);
/// A probe and its answer would add a quarter to the cost of a lone small message, and only a busy
/// receiver keeps that waiting.
const LEAST_BYTES_TO_HURRY: u64 = 500;

impl State {
    pub(super) fn can_wait(&self, input: &Input, is_busy: bool) -> bool {
        match input {
            Input::Frame(link, Frame::Ack(ack)) => self.ack_can_wait(*link, ack) == Some(true),
            Input::Frame(_, Frame::Messages(frame)) => is_busy && self.messages_can_wait(frame),
            // New outcomes are reported only once the last Ack has been answered.
            Input::Frame(link, Frame::AckAck(frame)) => {
                let inflow =
                    || self.peers.get(*self.peers.by_link.get(link)?).ok()?.inflows.get(&frame.queue);
                inflow().is_some_and(|inflow| !inflow.receiver.has_unreported())
            }
            _ => false,
        }
    }

    /// Nobody must be waiting for a receipt, and no message for the room that the Ack makes. A producer
    /// that sends one request after another would else find the engine busy with an Ack's commit each time.
    fn ack_can_wait(&self, link: LinkId, ack: &Ack) -> Option<bool> {
        let peer = *self.peers.by_link.get(&link)?;
        let outbox = self.queues.get(self.queues.find(peer, &ack.queue)?).ok()?;
        let is_all_sent = outbox.sender.has_sent_all() && !self.peers.get(peer).ok()?.traffic.has_waiting();
        Some(is_all_sent && ack.missed.is_none() && !self.watchers.contains_key(&ack.context))
    }

    fn messages_can_wait(&self, frame: &Messages) -> bool {
        let queue = self.queues.find(PeerId::HERE, &frame.queue).and_then(|id| self.queues.get(id).ok());
        frame.can_wait && queue.is_none_or(|queue| queue.polls.is_empty())
    }
}

impl Turn<'_, '_> {
    /// Someone has begun to wait for a message to be delivered. A probe ends the receiver's wait.
    pub(super) fn hurry(&mut self, context: ContextId) -> Result {
        let Some(record) = self.txn.get(CONTEXTS, &context)? else { return Ok(()) };
        let Ok(outbox) = self.state.queues.touch(record.queue) else { return Ok(()) };
        let was_hurried =
            std::mem::replace(&mut outbox.hurried_until, self.now.time.plus(HURRY)) > self.now.time;
        let is_worth_a_probe = !was_hurried && outbox.sender.bytes_in_flight() >= LEAST_BYTES_TO_HURRY;
        if is_worth_a_probe { self.probe(record.queue) } else { Ok(()) }
    }
}
