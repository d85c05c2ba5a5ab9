//! Describing queues and peers.

use onceq_api::{self as api, Address};
use onceq_common::build;
use onceq_protocol::Barrier;
use onceq_store::{
    records::{PeerId, Time},
    tables::RESTING_BARRIERS,
};

use crate::{
    Refusable, Result, Status,
    calls::Calls,
    commit::Commit,
    consumers::Consumers,
    inbound::Inbound,
    peers::{Peer, Peers},
    queues::{Queue, Queues},
    sessions::Sessions,
    subscriptions::Subscriptions,
    summaries::Summaries,
};

/// The subjects that it describes.
#[derive(Clone, Copy)]
pub(crate) struct Described<'a> {
    pub(crate) peers: &'a Peers,
    pub(crate) subscriptions: &'a Subscriptions,
    pub(crate) queues: &'a Queues,
    pub(crate) consumers: &'a Consumers,
    pub(crate) inbound: &'a Inbound,
    pub(crate) calls: &'a Calls,
    pub(crate) sessions: &'a Sessions,
    pub(crate) summaries: &'a Summaries,
}

pub(crate) fn of_queue(commit: &mut Commit, all: Described, address: &Address) -> Refusable<api::Queue> {
    Ok(describe_queue(commit, all, all.queues.get(all.queues.at(all.peers, address)?)?)?)
}

pub(crate) fn of_node(commit: &mut Commit, all: Described) -> Result<Status> {
    let Described { peers, subscriptions, queues, inbound, calls, sessions, summaries, .. } = all;
    let visible = queues.iter().filter(|queue| queue.is_listed());
    let mut described =
        visible.map(|queue| describe_queue(commit, all, queue)).collect::<Result<Vec<_>>>()?;
    described.sort_by(|one, other| one.address.cmp(&other.address));
    let trusted = peers
        .trusted()
        .map(|(id, peer)| describe_peer(queues, inbound, summaries, id, peer, commit.now.time));
    let open: u64 = inbound.receivers().flat_map(|receiver| receiver.barriers()).map(Barrier::entries).sum();
    Ok(Status {
        queues: described,
        peers: trusted.collect::<Result<_>>()?,
        barrier_entries: open + commit.txn.count(RESTING_BARRIERS)?,
        subscriptions: subscriptions.count(),
        mqtt: sessions.totals(commit, subscriptions, queues)?,
        store_bytes: commit.disk.store,
        free_space: commit.node.free_space(commit.disk),
        is_disk_full: commit.node.is_disk_full(commit.free_space, commit.now.time),
        services: calls.services(),
        call_rows: calls.rows(),
    })
}

fn describe_queue(
    commit: &mut Commit,
    Described { peers, consumers, .. }: Described,
    queue: &Queue,
) -> Result<api::Queue> {
    let (record, now) = (queue.record(), commit.now.time);
    let peer = queue.is_outbox().then(|| peers.get(record.node)).transpose()?;
    let blocked = peer.and_then(|peer| queue.why_blocked(peer)).map(|(_, why)| why);
    let oldest = queue.oldest(commit.txn)?;
    Ok(build!(api::Queue {
        address: queue.address(peers)?.to_string(),
        depth: queue.depth(),
        kept: queue.sender().kept(),
        leased: record.leased,
        delayed: record.delayed,
        consumers: consumers.count(commit, queue)?,
        dead: record.dead.messages,
        bytes: record.log.bytes,
        oldest_age_seconds: oldest.map_or(0.0, |oldest| now.since(oldest).as_secs_f64()),
        entered: record.log.end,
        blocked_seconds: blocked
            .as_ref()
            .and(queue.blocked_since())
            .map(|since| now.since(since).as_secs_f64()),
        blocked: blocked,
        settings: queue.rules().describe(),
    }))
}

fn describe_peer(
    queues: &Queues,
    inbound: &Inbound,
    summaries: &Summaries,
    id: PeerId,
    peer: &Peer,
    now: Time,
) -> Result<api::Peer> {
    let (mut missing, mut backlog) = (inbound.missing(id), 0);
    for outbox in queues.outboxes_to(id) {
        let outbox = queues.get(outbox)?;
        missing = missing.saturating_add(outbox.record().tally.missing);
        backlog += outbox.depth();
    }
    let (trust, (state, since)) = (peer.trust(), peer.state());
    Ok(build!(api::Peer {
        name: peer.name().to_string(),
        key: trust.map(|trust| trust.key.clone()).unwrap_or_default(),
        state: state,
        address: trust.and_then(|trust| trust.address.clone()),
        queues: trust.map(|trust| trust.queues.clone()),
        forward: trust.map(|trust| trust.forward.clone()),
        topics: trust.map(|trust| trust.topics()),
        max_rate: trust.and_then(|trust| trust.max_rate),
        state_seconds: now.since(since).as_secs_f64(),
        backlog: backlog,
        missing: missing,
        cloned: peer.is_cloned(),
        reported: summaries.describe(id, now),
    }))
}
