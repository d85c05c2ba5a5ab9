//! Which frames are worth keeping for a moment, so that they share a commit with later inputs. Any
//! request ends the wait, so no answer is ever older for it.

use std::time::Duration;

use onceq_protocol::{Ack, Frame, Messages};
use onceq_store::records::PeerId;

use crate::{Input, LinkId, state::State};

/// The longest that an input is kept.
pub const LINGER: Duration = Duration::from_millis(20);

/// A pause this long ends a burst of commits, and one with this many makes a node busy.
const PAUSE: Duration = Duration::from_millis(200);
const BUSY_COMMITS: u32 = 16;

/// The commits that have followed each other closely. Only a busy node keeps messages waiting.
#[derive(Default)]
pub(crate) struct Burst {
    commits: u32,
    /// As in [`crate::Moment::elapsed`].
    ends: Duration,
}

impl Burst {
    pub(crate) fn note_commit(&mut self, now: Duration) {
        self.commits = if now < self.ends { self.commits.saturating_add(1) } else { 1 };
        self.ends = now + PAUSE;
    }

    pub(crate) fn is_busy(&self, now: Duration) -> bool {
        now < self.ends && self.commits >= BUSY_COMMITS
    }
}

impl State {
    pub(crate) fn can_wait(&self, input: &Input, is_busy: bool) -> bool {
        match input {
            Input::Frame(link, Frame::Ack(ack)) => self.ack_can_wait(*link, ack) == Some(true),
            Input::Frame(_, Frame::Messages(frame)) => is_busy && self.messages_can_wait(frame),
            // New outcomes are reported only once the last Ack has been answered.
            Input::Frame(link, Frame::AckAck(frame)) => {
                let receiver =
                    self.peers.at_end_of(*link).and_then(|peer| self.inbound.receiver(peer, &frame.queue));
                receiver.is_some_and(|receiver| !receiver.has_unreported())
            }
            _ => false,
        }
    }

    /// Nobody must be waiting for a receipt, and no message for the room that the Ack makes. A producer
    /// that sends one request after another would else find the engine busy with an Ack's commit each time.
    fn ack_can_wait(&self, link: LinkId, ack: &Ack) -> Option<bool> {
        let peer = self.peers.at_end_of(link)?;
        let outbox = self.queues.get(self.queues.find(peer, &ack.queue)?).ok()?;
        let is_all_sent = outbox.sender().has_sent_all() && !self.outbound.has_waiting(peer);
        Some(is_all_sent && ack.missed.is_none() && !self.receipts.is_watched(ack.context))
    }

    fn messages_can_wait(&self, frame: &Messages) -> bool {
        let queue = self.queues.find(PeerId::HERE, &frame.queue);
        frame.can_wait && queue.is_none_or(|queue| !self.consumers.is_polled(queue))
    }
}
