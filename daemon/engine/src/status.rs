//! Describing queues and peers.

use onceq_api::{self as api, Address, PeerState};
use onceq_common::build;
use onceq_protocol::{Barrier, Blocked, Limit};
use onceq_store::{Txn, records::Time, tables::RESTING_BARRIERS};

use super::{
    Refusable, Result, Status,
    peer::{Liveness, Peer},
    queue::Queue,
    state::State,
    turn::Turn,
};

impl Turn<'_, '_> {
    pub(super) fn queue_status(&mut self, address: &Address) -> Refusable<api::Queue> {
        let queue = self.state.queues.get(self.state.find_queue(address)?)?;
        Ok(self.state.describe_queue(self.txn, queue, self.now.time)?)
    }

    pub(super) fn status(&mut self) -> Result<Status> {
        let state = &*self.state;
        let queues = state
            .queues
            .iter()
            .filter(|queue| !queue.record.deleted)
            .map(|queue| state.describe_queue(self.txn, queue, self.now.time));
        let mut queues = queues.collect::<Result<Vec<_>>>()?;
        queues.sort_by(|one, other| one.address.cmp(&other.address));
        let trusted = state.peers.iter().filter(|peer| peer.trust.is_some());
        let inflows = state.peers.iter().flat_map(|peer| peer.inflows.values());
        let open: u64 = inflows.flat_map(|inflow| inflow.receiver.barriers()).map(Barrier::entries).sum();
        Ok(Status {
            queues,
            peers: trusted.map(|peer| state.describe_peer(peer, self.now.time)).collect::<Result<_>>()?,
            barrier_entries: open + self.txn.count(RESTING_BARRIERS)?,
            store_bytes: self.disk.store,
            room: state.room(self.disk),
            is_disk_full: state.is_disk_full(self.room, self.now.time),
            open_calls: self.open_calls(),
            call_rows: state.calls.rows(),
        })
    }
}

impl State {
    fn describe_queue(&self, txn: &mut Txn<'_>, queue: &Queue, now: Time) -> Result<api::Queue> {
        let record = &queue.record;
        let peer = queue.is_outbox().then(|| self.peers.get(record.node)).transpose()?;
        let blocked = peer.and_then(|peer| why_blocked(queue, peer));
        let oldest = record.log.oldest(txn)?;
        Ok(build!(api::Queue {
            address: self.address_of(queue)?.to_string(),
            depth: record.log.messages,
            leased: record.leased,
            delayed: record.delayed,
            dead: record.dead.messages,
            bytes: record.log.bytes,
            oldest_age_seconds: oldest.map_or(0.0, |oldest| now.since(oldest.stored_at).as_secs_f64()),
            entered: record.log.end,
            blocked_seconds: blocked
                .as_ref()
                .and(queue.blocked_since)
                .map(|since| now.since(since).as_secs_f64()),
            blocked: blocked,
            settings: queue.rules.describe(),
        }))
    }

    pub(super) fn describe_peer(&self, peer: &Peer, now: Time) -> Result<api::Peer> {
        let mut backlog = 0;
        let mut missing: Vec<_> = peer
            .inflows
            .values()
            .map(|inflow| inflow.receiver.tally().missing)
            .chain([peer.other_missing])
            .collect();
        for outbox in &peer.outboxes {
            let record = &self.queues.get(*outbox)?.record;
            backlog += record.log.messages;
            missing.push(record.tally.missing);
        }
        Ok(build!(api::Peer {
            name: peer.name.to_string(),
            key: peer.trust.as_ref().map(|trust| trust.key.clone()).unwrap_or_default(),
            state: match (peer.route, peer.liveness) {
                (None, _) => PeerState::Down,
                (Some(_), Liveness::Stalled) => PeerState::Stalled,
                (Some(_), _) => PeerState::Up,
            },
            address: peer.trust.as_ref().and_then(|trust| trust.address.clone()),
            queues: peer.trust.as_ref().map(|trust| trust.queues.clone()),
            max_rate: peer.trust.as_ref().and_then(|trust| trust.max_rate),
            state_seconds: now.since(peer.since).as_secs_f64(),
            backlog: backlog,
            missing: missing.into_iter().fold(0, u64::saturating_add),
            cloned: peer.cloned,
        }))
    }
}

/// A peer that is merely down blocks nothing: waiting for it is what an outbox is for.
pub(super) fn why_blocked(outbox: &Queue, peer: &Peer) -> Option<String> {
    let (queue, node) = (&outbox.record.name, &peer.name);
    if outbox.rules.is_paused() {
        return Some(format!("paused: the outbox {queue}@{node} is paused on this node"));
    }
    if outbox.record.log.messages == 0 {
        return None;
    }
    if peer.trust.is_none() {
        return Some(format!("unknown_peer: {node} is no longer a peer of this node"));
    }
    Some(match outbox.sender.blocked()? {
        (Blocked::Forbidden, _) => format!("forbidden: {node} does not list {queue} in this node's `queues`"),
        (Blocked::DiskFull, _) => format!("disk_full: the disk of {node} is nearly full"),
        (Blocked::Paused, _) => format!("paused: {queue} is paused on {node}"),
        (Blocked::QueueFull, None) => format!("queue_full: {queue} is full on {node}"),
        (Blocked::QueueFull, Some(Limit::Queues)) => {
            format!("queue_full: {node} cannot make {queue}, since it is at its limits.max_queues")
        }
        (Blocked::QueueFull, Some(Limit::Outboxes)) => format!(
            "too_many_outboxes: twice as many of this node's outboxes as {node} has limits.max_queues are \
             waiting for it; unblock or delete some"
        ),
        (Blocked::QueueFull, Some(Limit::Contexts)) => format!(
            "too_many_contexts: {queue} on {node} holds messages from too many starts of this node; \
             consume or purge the oldest there"
        ),
    })
}
