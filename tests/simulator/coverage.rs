//! What the seeds must reach among them, or they prove less than is claimed.

use onceq_engine::{Layer, Step};
use onceq_protocol::{Ack, AckAck, Blocked, Frame, Limit, call::Way};

use crate::world::World;

/// A run of the usual number of seeds, or of more, fails if any of these never happens.
pub(crate) const MUST_HAPPEN: &[&str] = &[
    // Faults
    "lost frames",
    "duplicated frames",
    "partitions",
    "kills",
    "clock steps",
    "failed writes and syncs",
    "writes to a full disk",
    "quotas",
    "power cuts with unsynced writes",
    "power cuts with an unsynced commit log",
    "checkpoints",
    "steps during a sync",
    "syncs that fail behind later steps",
    "commits lost",
    "commits kept without their outputs",
    "restores",
    "wipes",
    "reverts",
    "links that outlive a revert",
    "clones",
    "renames",
    "new keys",
    // Every outcome but `corrupt`, since no simulated disk flips a bit
    "consumed",
    "duplicate",
    "expired",
    "purged",
    "lost",
    "rejected",
    "too_large",
    "in_doubt",
    "max_attempts",
    // Clients and operators
    "repeated sends",
    "sends repeated after a restore",
    "sends repeated after a delete",
    "sends repeated too late",
    "lost messages sent again",
    "stale leases",
    "leases from before a restore",
    "acks with sends",
    "redriven messages",
    "redriven outboxes",
    "receipts that follow a redrive",
    "deletes",
    "pauses",
    "removed peers",
    "full queues",
    "sends refused for disk",
    // The protocol
    "duplicates from a link",
    "missing messages",
    "refused contexts",
    "histories asked for",
    "histories with forgotten tags",
    "forks",
    "messages that arrive under a new id",
    "blocked by a full disk",
    "blocked by a full queue",
    "blocked by a pause",
    "blocked by too many contexts",
    "outboxes reported gone",
    "steps that leave inputs unread",
    // Tables that only the rarer paths fill
    "accepted_tags",
    "barrier_pages",
    "context_pages",
    "keys_waiting",
    "lease_tags",
    "peer_bounds",
    "peer_missing",
    "sent_tags",
    // Calls
    "calls by the clock",
    "calls by handshake",
    "calls replied to",
    "calls not run",
    "calls in doubt",
    "duplicate calls",
    "stray calls",
];

/// The same for the seeds with a random network.
pub(crate) const MUST_HAPPEN_IN_A_MESH: &[&str] = &[
    // Faults
    "kills",
    "restores",
    "wipes",
    "reverts",
    "forks",
    "turns with only one link",
    // Messages
    "local copies",
    "direct arrivals",
    "routed arrivals",
    "repeats known by their first id",
    "messages sent again to a store that lost them",
    // Receipts
    "consumed",
    "rejected",
    "expired",
    "purged",
    "too_large",
    "no_subscribers",
    "already_published",
    "failures further on",
    "receipts that wait further on",
    "receipts that say why they wait further on",
    // The protocol
    "blocked by a full queue",
    "blocked by a full disk",
    "blocked by a pause",
    "relays",
    "copies_left",
    "routed calls",
];

impl World {
    pub(crate) fn count_step(&mut self, step: &Step) {
        let counts = &step.counts;
        for (what, count) in [
            ("commits", Some(&step.committed.into())),
            ("forks", Some(&counts.forks)),
            ("calls by the clock", counts.calls_sent.get(&Way::Clock)),
            ("calls by handshake", counts.calls_sent.get(&Way::Handshake)),
            ("duplicate calls", counts.duplicates.get(&Layer::Call)),
            ("duplicates from a link", counts.duplicates.get(&Layer::Link)),
        ] {
            self.count(what, count.copied().unwrap_or(0));
        }
    }

    pub(crate) fn count_frame(&mut self, frame: &Frame) {
        self.count("frames", 1);
        let what = match frame {
            Frame::Ack(Ack { limit: Some(Limit::Contexts), .. }) => "blocked by too many contexts",
            Frame::Ack(Ack { blocked: Some(Blocked::DiskFull), .. }) => "blocked by a full disk",
            Frame::Ack(Ack { blocked: Some(Blocked::QueueFull), .. }) => "blocked by a full queue",
            Frame::Ack(Ack { blocked: Some(Blocked::Paused), .. }) => "blocked by a pause",
            Frame::AckAck(AckAck { no_outbox: Some(_), .. }) => "outboxes reported gone",
            _ => return,
        };
        self.count(what, 1);
    }

    pub(crate) fn count_tables(&mut self, sizes: &std::collections::BTreeMap<&'static str, u64>) {
        for (table, rows) in sizes
            .iter()
            .filter(|(table, _)| MUST_HAPPEN.contains(table) || MUST_HAPPEN_IN_A_MESH.contains(table))
        {
            self.count(table, *rows);
        }
    }
}
