//! Builds the engine's memory from the store.

use std::collections::BTreeMap;

use onceq_protocol::{BootId, Receiver, StoreId};

use super::{
    Moment, Result, Settings,
    clock::Clock,
    peer::{Inflow, Peer, Peers},
    queue::{Queue, Queues},
    turn::{State, Turn},
};
use crate::store::{
    Txn,
    records::{NodeRecord, Now, PeerId, PeerRecord},
    tables::{BARRIERS, CONTEXTS, NODE, PEERS, QUEUES, TALLIES},
};

pub(super) fn recover(txn: &mut Txn<'_>, settings: Settings, moment: Moment, seed: u64) -> Result<State> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut node = txn.get(NODE, &())?.unwrap_or_else(|| {
        let clock = Now { wall: moment.wall, ..Now::default() };
        NodeRecord::new(StoreId(random.u64(..)), settings.default_name.clone(), clock)
    });
    node.name = settings.name.clone().unwrap_or(node.name);
    (txn.last_serial, txn.live_bytes) = (node.last_serial, node.live_bytes);
    let mut peers = recover_peers(txn, &settings)?;
    recover_inflows(txn, &mut peers)?;
    let queues = recover_queues(txn, &mut peers)?;
    (node.last_serial, node.live_bytes) = (txn.last_serial, txn.live_bytes);

    let clock = Clock::resume(node.clock, moment);
    let boot = BootId(random.u64(..));
    let mut state = State::new(settings, node, boot, clock, random, queues, peers);
    // The first turn files the contexts that this start has finished, and finds what is due.
    txn.put(NODE, &(), &state.node)?;
    Turn::new(txn, &mut state, moment).run([])?;
    Ok(state)
}

/// Matches the configured peers to the stored ones: by key, so that a name can change without the
/// peer's barriers being left behind, or else by name, so that a key can change.
fn recover_peers(txn: &mut Txn<'_>, settings: &Settings) -> Result<Peers> {
    let mut unmatched: BTreeMap<PeerId, PeerRecord> = txn.scan(PEERS, .., usize::MAX)?.into_iter().collect();
    let before = unmatched.clone();
    let keyed: BTreeMap<_, _> = before.iter().map(|(id, record)| (&record.key, *id)).collect();
    let named: BTreeMap<_, _> = before.iter().map(|(id, record)| (&record.name, *id)).collect();
    let mut claim = |id: Option<&PeerId>| id.copied().filter(|id| unmatched.remove(id).is_some());
    let by_key: Vec<_> = settings.peers.values().map(|trust| claim(keyed.get(&trust.key))).collect();
    let mut stored = BTreeMap::new();
    for ((name, trust), id) in settings.peers.iter().zip(by_key) {
        let id = id.or_else(|| claim(named.get(name))).unwrap_or_else(|| PeerId(txn.serial()));
        stored.insert(id, PeerRecord::new(name.clone(), trust.key.clone()));
    }
    for (id, mut record) in unmatched {
        if settings.peers.contains_key(&record.name) {
            record.name = format!("former-{}", id.0).parse().unwrap_or(record.name);
        }
        stored.insert(id, record);
    }
    for (id, record) in stored.iter().filter(|(id, record)| before.get(id) != Some(record)) {
        txn.put(PEERS, id, record)?;
    }
    let mut peers = Peers::default();
    for (id, PeerRecord { name, .. }) in stored {
        let trust = settings.peers.get(&name).cloned();
        peers.insert(id, Peer::new(name, trust));
    }
    Ok(peers)
}

fn recover_inflows(txn: &mut Txn<'_>, peers: &mut Peers) -> Result {
    let mut inflows: BTreeMap<_, _> = BTreeMap::new();
    for (inflow, tally) in txn.scan(TALLIES, .., usize::MAX)? {
        inflows.insert(inflow, (tally, Vec::new()));
    }
    for ((peer, queue, context), barrier) in txn.scan(BARRIERS, .., usize::MAX)? {
        inflows.entry((peer, queue)).or_default().1.push((context, barrier));
    }
    for ((peer, queue), (tally, barriers)) in inflows {
        let receiver = Receiver::recover(queue.clone(), barriers, tally);
        peers.get_mut(peer)?.inflows.insert(queue, Inflow::new(receiver));
    }
    Ok(())
}

fn recover_queues(txn: &mut Txn<'_>, peers: &mut Peers) -> Result<Queues> {
    let mut contexts: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (_, record) in txn.scan(CONTEXTS, .., usize::MAX)? {
        contexts.entry(record.queue).or_default().push(record.context);
    }
    let mut queues = Queues::default();
    for (id, record) in txn.scan(QUEUES, .., usize::MAX)? {
        let queue = Queue::new(id, record, contexts.remove(&id).unwrap_or_default());
        if queue.is_outbox() {
            peers.get_mut(queue.record.node)?.outboxes.insert(id);
        }
        queues.insert(queue);
    }
    Ok(queues)
}
