//! How much may be in flight. What is in flight is in memory at both ends, so a hub shares one budget
//! among the peers that are busy, in each direction.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use onceq_protocol::Credit;

use super::state::State;
use crate::store::records::{QueueId, Time};

const BUDGET: u64 = 32 << 20;
const LEAST_SHARE: u64 = 256 << 10;
/// Fills 100 Mbit/s at a round trip of 600 ms.
pub(super) const MOST_SHARE: u64 = 8 << 20;
/// A peer counts as sending for this long after its last message, or after its link came up.
const BUSY_FOR: Duration = Duration::from_secs(3);

/// The bytes for one outbox.
fn share(busy_peers: usize) -> u64 {
    (BUDGET / busy_peers.max(1) as u64).clamp(LEAST_SHARE, MOST_SHARE)
}

impl State {
    pub(super) fn sending_share(&self) -> u64 {
        share(self.peers.count(|peer| {
            peer.traffic.in_flight > 0 || !peer.traffic.ready.is_empty() && peer.route.is_some()
        }))
    }

    pub(super) fn usual_credit(&self, now: Time) -> Credit {
        self.credit_among(
            self.peers.count(|peer| peer.last_sent.is_some_and(|time| now.since(time) < BUSY_FOR)),
        )
    }

    /// When a hub comes back, all its peers may have a backlog.
    pub(super) fn first_credit(&self) -> Credit {
        self.credit_among(self.peers.count(|peer| peer.trust.is_some()))
    }

    fn credit_among(&self, peers: usize) -> Credit {
        let most = self.settings.credit;
        Credit { bytes: most.bytes.min(share(peers)), ..most }
    }
}

/// Shares one peer's link among its outboxes.
#[derive(Default)]
pub(super) struct Traffic {
    /// The outboxes that may have something to send, in the order of their turns.
    ready: VecDeque<QueueId>,
    outboxes: BTreeMap<QueueId, Standing>,
    in_flight: u64,
}

#[derive(Default)]
struct Standing {
    is_ready: bool,
    in_flight: u64,
}

impl Traffic {
    pub(super) fn wake(&mut self, outbox: QueueId) {
        if !std::mem::replace(&mut self.outboxes.entry(outbox).or_default().is_ready, true) {
            self.ready.push_back(outbox);
        }
    }

    /// All of a peer's outboxes together get two shares.
    pub(super) fn next(&mut self, share: u64) -> Option<QueueId> {
        let outbox = (self.in_flight < 2 * share).then(|| self.ready.pop_front())??;
        self.outboxes.entry(outbox).or_default().is_ready = false;
        Some(outbox)
    }

    pub(super) fn has_slack(&self, share: u64) -> bool {
        self.in_flight < share / 2
    }

    pub(super) fn has_waiting(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(super) fn forget(&mut self, outbox: QueueId) {
        self.charge(outbox, 0, 0);
        self.outboxes.remove(&outbox);
        self.ready.retain(|other| *other != outbox);
    }

    /// One outbox is charged at most its share, so that a huge message does not shut out the others.
    pub(super) fn charge(&mut self, outbox: QueueId, bytes: u64, share: u64) {
        let bytes = bytes.min(share);
        self.in_flight += bytes;
        self.in_flight -= std::mem::replace(&mut self.outboxes.entry(outbox).or_default().in_flight, bytes);
    }

    /// For an Ack, which can only lower the charge.
    pub(super) fn refund(&mut self, outbox: QueueId, left: u64) {
        let charged = self.outboxes.get(&outbox).map_or(0, |standing| standing.in_flight);
        self.charge(outbox, left, charged);
    }
}
