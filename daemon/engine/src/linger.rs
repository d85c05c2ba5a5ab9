//! Which frames are worth keeping for a moment, so that they share a commit with later inputs. Any
//! request ends the wait, so no answer is ever older for it.

use std::time::Duration;

use onceq_protocol::{Ack, Frame, Messages};

use crate::{Input, LinkId, peers::Target, state::State};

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
            Input::Frame(link, Frame::Ack(ack)) => self.ack_can_wait(*link, ack, is_busy) == Some(true),
            Input::Frame(_, Frame::Messages(frame)) => is_busy && self.messages_can_wait(frame),
            // New outcomes are reported only once the last Ack has been answered.
            Input::Frame(link, Frame::AckAck(frame)) => {
                let receiver =
                    self.peers.at_end_of(*link).and_then(|peer| self.inbound.receiver(peer, &frame.queue));
                receiver.is_some_and(|receiver| !receiver.has_unreported())
            }
            Input::Client(connection, packet) => self.sessions.can_wait(*connection, packet),
            _ => false,
        }
    }

    /// Nobody must be waiting for a receipt, and no message for the room that the Ack makes. A producer
    /// that sends one request after another would else find the engine busy with an Ack's commit each time.
    fn ack_can_wait(&self, link: LinkId, ack: &Ack, is_busy: bool) -> Option<bool> {
        let peer = self.peers.at_end_of(link)?;
        let outbox =
            self.queues.get(self.queues.find(&Target { node: peer, name: ack.queue.clone() })?).ok()?;
        let is_all_sent = outbox.sender().has_sent_all() && !self.outbound.has_waiting(peer);
        // Someone on another node may be waiting for the receipt of a relayed message.
        let is_relayed =
            outbox.sender().context(ack.context).is_some_and(|context| !context.relayed.is_empty());
        let is_watched = self.watchers.is_watched(ack.context) || (is_relayed && !is_busy);
        Some(is_all_sent && ack.missed.is_none() && !is_watched)
    }

    fn messages_can_wait(&self, frame: &Messages) -> bool {
        let queue = self.queues.find(&Target::here(frame.queue.clone()));
        // Others have to be sent on, or may have consumers in any queue.
        frame.can_wait && frame.queue.is_plain() && queue.is_none_or(|queue| !self.consumers.is_polled(queue))
    }
}
