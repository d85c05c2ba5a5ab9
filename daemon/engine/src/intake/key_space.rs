//! Which keys are compared with each other.

use std::time::Duration;

use onceq_api::{Address, Problem, Recipient, Topic};
use onceq_protocol::{MessageId, Trail};
use onceq_store::records::{PeerId, QueueId};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    QueueRules,
    commit::Commit,
    peers::Peers,
    queues::{Label, Queue, Queues},
};

/// The keys and producers of a queue, an outbox, a pattern or a topic.
#[derive(Clone, Copy)]
pub(crate) struct KeySpace {
    pub(super) id: QueueId,
    /// None for a pattern or a topic.
    pub(super) queue: Option<QueueId>,
    pub(super) window: Duration,
    /// Whether all senders share them.
    pub(super) is_shared: bool,
}

/// The sender whose keys are meant.
#[derive(Clone, Copy)]
pub(crate) struct KeyOwner {
    /// The node whose ids their messages have here.
    pub(super) origin: PeerId,
    pub(super) scope: PeerId,
    /// For a peer's messages: one of their numbers, and the id that its first node gave that one.
    pub(super) first_ids: Option<(u64, MessageId)>,
}

impl KeySpace {
    pub(crate) fn of_queue(queue: &Queue) -> Self {
        let (window, is_shared) = (queue.rules().key_window(), queue.rules().shares_keys());
        Self { id: queue.key_space(), queue: Some(queue.id()), window, is_shared }
    }

    pub(crate) fn of_topic(commit: &Commit, topic: &Topic) -> Self {
        Self::apart(serial_for(topic.as_str(), 1), &commit.node.settings.queue_defaults)
    }

    fn of_pattern(commit: &Commit, pattern: &Address) -> Self {
        Self::apart(serial_for(&pattern.to_string(), 0), &commit.node.settings.rules_by_pattern(pattern))
    }

    fn apart(id: u64, rules: &QueueRules) -> Self {
        Self { id: QueueId(id), queue: None, window: rules.key_window(), is_shared: false }
    }

    /// None for a queue or outbox that does not exist yet.
    pub(super) fn find(
        commit: &Commit,
        peers: &Peers,
        queues: &Queues,
        to: &Recipient,
    ) -> Result<Option<Self>, Problem> {
        Ok(match to {
            Recipient::Topic(topic) => Some(Self::of_topic(commit, topic)),
            Recipient::Address(pattern) if pattern.is_fan_out() => Some(Self::of_pattern(commit, pattern)),
            Recipient::Address(address) => {
                queues.find(&peers.locate(address)?).and_then(|id| queues.get(id).ok()).map(Self::of_queue)
            }
        })
    }
}

impl KeyOwner {
    pub(crate) const HERE: Self = Self { origin: PeerId::HERE, scope: PeerId::HERE, first_ids: None };

    /// Each node behind a peer has keys of its own, and so has each topic.
    pub(crate) fn of(first: &Label) -> Self {
        let peer = first.origin;
        let scope = match first.trail() {
            Some(Trail { from: None, topic: None, .. }) | None => peer,
            Some(Trail { from, topic, .. }) => {
                let (from, topic) =
                    (from.as_ref().map(|from| from.as_str()), topic.as_ref().map(Topic::as_str));
                PeerId(serial_for(&format!("{} {}", from.unwrap_or(""), topic.unwrap_or("")), peer.0))
            }
        };
        Self { origin: peer, scope, first_ids: Some((first.id.number, first.first_id())) }
    }

    /// For the first ids of published messages, which are compared whichever peer brings them.
    pub(crate) fn of_first_ids(peer: PeerId) -> Self {
        Self { origin: peer, scope: PeerId(u64::MAX), first_ids: None }
    }
}

/// A number for something that has no record. It lies above all that a store gives out.
fn serial_for(text: &str, seed: u64) -> u64 {
    xxh3_64_with_seed(text.as_bytes(), seed) | 1 << 63
}
