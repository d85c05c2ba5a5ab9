//! Builds the engine's memory from the store.

use std::collections::BTreeMap;

use onceq_protocol::{BootId, StoreId};
use onceq_store::{
    Txn,
    keys::Keys,
    range_pages::{load_barriers, load_contexts},
    records::{NodeRecord, Now},
    tables::{NODE, PEER_MISSING, QUEUES, TALLIES},
};

use super::{
    Moment, Result, Settings,
    clock::Clock,
    inflows::Inflow,
    peer::Peers,
    queue::{Queue, Queues},
    state::State,
    turn::Turn,
};

pub(super) fn recover(txn: &mut Txn<'_>, settings: Settings, moment: Moment, seed: u64) -> Result<State> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut node = txn.get(NODE, &())?.unwrap_or_else(|| {
        let clock = Now { wall: moment.wall, ..Now::default() };
        NodeRecord::new(StoreId(random.u64(..)), settings.default_name.clone(), clock)
    });
    crate::traced!(Recovered { commits: node.commits });
    node.name = settings.name.clone().unwrap_or(node.name);
    txn.put(NODE, &(), &node)?;
    let (boot, clock) = (BootId(random.u64(..)), Clock::resume(node.clock, moment));
    let keys = Keys::load(txn, node.store, settings.least_key_step)?;
    let mut state = State::new(settings, node, boot, clock, random, keys);
    let mut turn = Turn::new(txn, &mut state, moment);
    turn.match_peers()?;
    recover_inflows(turn.txn, &mut turn.state.peers)?;
    turn.state.queues = recover_queues(turn.txn, &mut turn.state.peers)?;
    turn.apply_rules()?;
    turn.note_invites()?;
    // The first turn files the contexts that this start has finished, and finds what is due.
    turn.run([])?;
    Ok(state)
}

fn recover_inflows(txn: &mut Txn<'_>, peers: &mut Peers) -> Result {
    let mut inflows: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for ((peer, queue, context), barrier) in load_barriers(txn)? {
        inflows.entry((peer, queue)).or_default().push((context, barrier));
    }
    let mut count_missing = |peer, missing: u64| {
        peers.get_mut(peer).map(|peer| peer.other_missing = peer.other_missing.saturating_add(missing))
    };
    txn.for_each(PEER_MISSING, .., |_, peer, missing| count_missing(peer, missing))?;
    txn.for_each(TALLIES, .., |_, inflow, record| match inflows.contains_key(&inflow) {
        true => Ok(()),
        false => count_missing(inflow.0, record.missing),
    })?;
    for ((peer, queue), barriers) in inflows {
        let record = txn.get(TALLIES, &(peer, queue.clone()))?.unwrap_or_default();
        peers.get_mut(peer)?.inflows.insert(queue.clone(), Inflow::new(queue, record, barriers));
    }
    Ok(())
}

fn recover_queues(txn: &mut Txn<'_>, peers: &mut Peers) -> Result<Queues> {
    let mut contexts: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for record in load_contexts(txn)? {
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
