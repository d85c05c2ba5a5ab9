//! Makes a store that has lost rows agree with itself again.
//!
//! The runs are taken as the truth, since they name their messages. Whatever else is missing is
//! rebuilt from them, and a message that should be there and is not gets the outcome `lost`.

use std::collections::{BTreeMap, BTreeSet};

use onceq_api::{Address, Name};
use onceq_protocol::{Barrier, Context, ContextId, MessageId, Outcome, Outcomes, RangeSet, StoreId};

use super::{
    StoreError, Txn, attachments, copies_left,
    holds::Holds,
    keys::Keys,
    range_pages::{load_barriers, load_contexts},
    records::{ContextRecord, Log, LogId, NodeRecord, Now, PeerId, PeerRecord, QueueId, QueueRecord, Run},
    tables::*,
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// The numbers that a log holds, by origin and context.
type Contents = BTreeMap<(PeerId, ContextId), RangeSet>;

/// Serials go on from here if the node's record is lost. No store gives out so many.
const SERIAL_AFTER_LOSS: u64 = 1 << 56;

/// `notes` gets what the operator must know.
pub(super) fn repair(txn: &mut Txn<'_>, random: u64, notes: &mut Vec<String>) -> Result {
    let mut node = match txn.get(NODE, &())? {
        Some(node) => node,
        None => {
            notes.push("the node's own record was lost; set node.name".into());
            // Its own clock is lost too. One that is far ahead ends leases and delays early, not late.
            let clock = Now { wall: 0, ..Now::default() };
            NodeRecord {
                last_serial: SERIAL_AFTER_LOSS + (random >> 16),
                ..NodeRecord::new(StoreId(random), name("salvaged")?, clock)
            }
        }
    };
    (txn.last_serial, txn.live_bytes) = (node.last_serial, node.live_bytes);
    txn.clear(HOLDS)?;
    txn.clear(HOLDS_DUE)?;
    txn.clear(HOLDS_READY)?;
    txn.clear(GROUPS)?;
    txn.clear(RUNS_EXPIRING)?;
    Keys::reindex(txn, node.store)?;
    recount_blob_users(txn)?;

    let mut queues: BTreeMap<_, _> = txn.scan(QUEUES, .., usize::MAX)?.into_iter().collect();
    let mut peers: BTreeSet<_> = queues.values().map(|queue| queue.node).collect();
    adopt_orphans(txn, &mut queues, &mut peers, notes)?;
    let mut contexts: BTreeMap<QueueId, BTreeMap<ContextId, Context>> = BTreeMap::new();
    for ContextRecord { queue, context } in load_contexts(txn)? {
        contexts.entry(queue).or_default().insert(context.id, context);
    }
    txn.clear(CONTEXTS)?;
    txn.clear(CONTEXT_PAGES)?;

    txn.clear(COPIES_LEFT)?;
    let (mut queued, mut relayed) = (BTreeMap::new(), BTreeMap::<_, RangeSet>::new());
    for (id, mut queue) in queues {
        let mut own = contexts.remove(&id).unwrap_or_default();
        recount(txn, &mut queue.dead)?;
        let contents = recount(txn, &mut queue.log)?;
        if queue.node == PeerId::HERE {
            repair_queue(&mut queue, &contents, &mut own);
            queued.insert(queue.name.clone(), contents);
        } else {
            repair_outbox(txn, &mut queue, &contents, &mut own)?;
        }
        reindex(txn, id, &mut queue)?;
        for (context_id, context) in own {
            node.last_stamp = node.last_stamp.max(context_id.stamp);
            let before = context.given_id(0);
            relayed
                .entry(before.context)
                .or_default()
                .extend(&context.relayed.renumbered(0..u64::MAX, before.number));
            txn.put(CONTEXTS, &context_id, &ContextRecord { queue: id, context })?;
        }
        txn.put(QUEUES, &id, &queue)?;
    }
    recount_relays(txn, &relayed, &mut queued)?;
    repair_barriers(txn, &queued, &mut peers)?;

    for peer in peers.into_iter().filter(|peer| *peer != PeerId::HERE) {
        if txn.get(PEERS, &peer)?.is_none() {
            let name = name(&format!("unknown-{}", peer.0))?;
            notes.push(format!(
                "a peer's name was lost; list it as [peers.{name}] for one start, and then rename it"
            ));
            txn.put(PEERS, &peer, &PeerRecord::new(name, String::new()))?;
        }
    }
    (node.last_serial, node.live_bytes) = (txn.last_serial, txn.live_bytes);
    txn.put(NODE, &(), &node)
}

fn name(text: &str) -> Result<Name> {
    text.parse().or(Err(StoreError::Broken("a made-up name is not valid")))
}

/// Makes dead letters of the runs whose queue is lost.
fn adopt_orphans(
    txn: &mut Txn<'_>,
    queues: &mut BTreeMap<QueueId, QueueRecord>,
    origins: &mut BTreeSet<PeerId>,
    notes: &mut Vec<String>,
) -> Result {
    let mut logs: BTreeSet<_> = queues.values().flat_map(|queue| [queue.log.id, queue.dead.id]).collect();
    txn.for_each(RUNS, .., |txn, (log, _), run| {
        origins.insert(run.source.origin);
        if log != attachments::LOG && logs.insert(log) {
            let name = name(&format!("salvaged-{}", log.0))?;
            notes.push(format!("messages whose queue was lost are now the dead letters of {name}"));
            let queue = QueueRecord::new(name.into(), PeerId::HERE, 0, LogId(txn.serial()), log);
            queues.insert(QueueId(txn.serial()), queue);
        }
        Ok(())
    })
}

fn recount_blob_users(txn: &mut Txn<'_>) -> Result {
    txn.clear(BLOB_USERS)?;
    // Those that were cut from another run come first, so that only shared blobs get a row.
    for is_cut in [true, false] {
        txn.for_each(RUNS, .., |txn, _, run| match txn.get(BLOB_USERS, &run.blob)? {
            users if run.part.is_some() == is_cut && (is_cut || users.is_some()) => {
                txn.put(BLOB_USERS, &run.blob, &(users.unwrap_or(0) + 1))
            }
            _ => Ok(()),
        })?;
    }
    txn.for_each(
        BLOB_USERS,
        ..,
        |txn, blob, users| if users == 1 { txn.remove(BLOB_USERS, &blob) } else { Ok(()) },
    )
}

fn each_run(txn: &mut Txn<'_>, log: LogId, mut each: impl FnMut(&mut Txn<'_>, u64, Run) -> Result) -> Result {
    txn.for_each(RUNS, (log, 0)..=(log, u64::MAX), |txn, (_, end), run| each(txn, end, run))
}

fn recount(txn: &mut Txn<'_>, log: &mut Log) -> Result<Contents> {
    let mut contents = Contents::new();
    (log.messages, log.bytes) = (0, 0);
    each_run(txn, log.id, |_, end, run| {
        log.end = log.end.max(end);
        let (first, numbers) =
            (run.source.id.number, contents.entry((run.source.origin, run.source.id.context)).or_default());
        for indices in run.remaining().ranges() {
            numbers.insert(first + indices.start..first + indices.end);
            log.messages += indices.end - indices.start;
            log.bytes += run.body_bytes(indices);
        }
        Ok(())
    })?;
    Ok(contents)
}

/// Builds the indexes of ttls, delays and groups afresh.
fn reindex(txn: &mut Txn<'_>, id: QueueId, queue: &mut QueueRecord) -> Result {
    let log = queue.log.id;
    each_run(txn, log, |txn, end, run| {
        if let Some(expires) = run.source.expires {
            txn.put(RUNS_EXPIRING, &(expires, log, end), &())?;
        }
        let (start, visible, remaining) = (end - run.count(), run.source.visible, run.remaining());
        let group = |index: u64| run.groups.get(index as usize).copied().filter(|group| group.0 != 0);
        let messages = remaining.ranges().flatten().map(|index| (start + index, group(index), visible));
        let is_queue = queue.node == PeerId::HERE && !queue.name.is_session();
        Holds { txn, id, queue }
            .set_aside(messages.filter(|(_, group, _)| is_queue && (group.is_some() || visible.is_some())))
    })
}

/// Ends every lease, and settles the local messages that are gone.
fn repair_queue(queue: &mut QueueRecord, contents: &Contents, own: &mut BTreeMap<ContextId, Context>) {
    // That of a session says which packet ids are in use.
    let cursor = if queue.name.is_session() { queue.cursor } else { 0 };
    (queue.cursor, queue.leased, queue.delayed) = (cursor, 0, 0);
    queue.nonce = queue.nonce.wrapping_add(1);
    queue.receives.clear();
    for context in own.values_mut() {
        let here = contents.get(&(PeerId::HERE, context.id)).cloned().unwrap_or_default();
        context.outcomes.insert(Outcome::Lost, RangeSet::from(1..context.used + 1).minus(&here));
    }
}

/// Lays the runs out afresh, so that each kept or unacked number has its position. One that has lost its
/// message is a hole, which is sent as a mark.
fn repair_outbox(
    txn: &mut Txn<'_>,
    queue: &mut QueueRecord,
    contents: &Contents,
    own: &mut BTreeMap<ContextId, Context>,
) -> Result {
    let current_id =
        |own: &BTreeMap<_, Context>, given| own.values().find_map(|context| context.current_id(given));
    for ((_, id), numbers) in contents {
        for last in numbers.ranges().map(|range| range.end - 1) {
            if current_id(own, MessageId { context: *id, number: last }).is_none() {
                // The receiver acks whatever it has of those before the first, and takes the rest as marks.
                let arrived = queue.name.node.is_some().then_some(0);
                let context = own.entry(*id).or_insert_with(|| Context { arrived, ..Context::new(*id) });
                (context.used, context.sent) = (last.max(context.used), Some(last.max(context.used)));
            }
        }
    }
    // Past every old position, and far enough that no run starts before 0.
    let (old_log, mut end, mut bases) =
        (queue.log.id, queue.log.end + onceq_protocol::CONTEXT_MESSAGES, BTreeMap::new());
    let mut cursor = None;
    for context in own.values_mut() {
        match (cursor, context.kept.first()) {
            (_, None) => {}
            (None, Some(_)) => (context.first_position, end) = (end, end + context.floor),
            // Kept messages lie before the cursor, so these have to be acked again.
            (Some(_), Some(first)) => {
                (context.floor, context.kept) = (first - 1, RangeSet::default());
                context.arrived = context.arrived.map(|arrived| arrived.min(context.floor));
            }
        }
        bases.insert(context.id, end - context.floor - 1);
        cursor = cursor.or((context.floor < context.used).then_some(end));
        end += context.used - context.floor;
    }
    queue.cursor = cursor.unwrap_or(end);
    queue.log = Log { id: LogId(txn.serial()), end, ..queue.log };
    each_run(txn, old_log, |txn, old_end, run| {
        txn.remove(RUNS, &(old_log, old_end))?;
        let kept = run.remaining().last().unwrap_or(0);
        let MessageId { context, number } =
            current_id(own, run.source.id.plus(kept)).ok_or(StoreError::Broken("a run has no context"))?;
        txn.put(RUNS, &(queue.log.id, bases[&context] + number - kept + run.count()), &run)
    })
}

/// `relayed` has the given ids that still stand for a peer's messages. Those count as `queued` where it sent them.
fn recount_relays(
    txn: &mut Txn<'_>,
    relayed: &BTreeMap<ContextId, RangeSet>,
    queued: &mut BTreeMap<Address, Contents>,
) -> Result {
    txn.for_each(RELAYS, .., |txn, (context, end), mut relay| {
        let given = MessageId { context, number: end.saturating_sub(relay.count) };
        let pending = relayed
            .get(&context)
            .map(|all| all.renumbered(given.number..end, relay.first.number))
            .unwrap_or_default();
        if relay.address == Address::topics() {
            pending.ranges().try_for_each(|numbers| copies_left::add(txn, &relay.barrier(), numbers, 1))?;
        }
        if !pending.is_empty() {
            let contents = queued.entry(relay.address.clone()).or_default();
            contents.entry((relay.peer, relay.first.context)).or_default().extend(&pending);
        }
        relay.pending = pending.count();
        relay.save(txn, given)
    })
}

fn repair_barriers(
    txn: &mut Txn<'_>,
    queued: &BTreeMap<Address, Contents>,
    peers: &mut BTreeSet<PeerId>,
) -> Result {
    for (key, barrier) in load_barriers(txn)? {
        txn.put(BARRIERS, &key, &barrier)?;
    }
    txn.clear(BARRIER_PAGES)?;
    for (queue, contents) in queued {
        for ((peer, context), numbers) in contents.iter().filter(|((peer, _), _)| *peer != PeerId::HERE) {
            let key = (*peer, queue.clone(), *context);
            if txn.get(BARRIERS, &key)?.is_none() && txn.get(RESTING_BARRIERS, &key)?.is_none() {
                let (through, outcomes) = (numbers.last().unwrap_or(0), Outcomes::default());
                let in_transit = if queue.node.is_some() { numbers.clone() } else { RangeSet::default() };
                txn.put(
                    BARRIERS,
                    &key,
                    &Barrier {
                        through,
                        unreleased: numbers.clone(),
                        outcomes,
                        in_transit,
                        ..Barrier::default()
                    },
                )?;
            }
        }
    }
    txn.for_each(BARRIERS, .., |txn, key, mut barrier| {
        let (peer, queue, context) = &key;
        peers.insert(*peer);
        let here = queued
            .get(queue)
            .and_then(|contents| contents.get(&(*peer, *context)))
            .cloned()
            .unwrap_or_default();
        let gone = barrier.outcomes.unsettled(barrier.unreleased.minus(&here));
        if gone.is_empty() {
            return Ok(());
        }
        let mut tally = txn.get(TALLIES, &(*peer, queue.clone()))?.unwrap_or_default();
        tally.missing += gone.count();
        txn.put(TALLIES, &(*peer, queue.clone()), &tally)?;
        barrier.destroyed.extend(&gone);
        barrier.stopped.extend(&barrier.in_transit.intersection(&gone));
        barrier.in_transit.subtract(&gone);
        barrier.outcomes.insert(Outcome::Lost, gone);
        txn.put(BARRIERS, &key, &barrier)
    })?;
    peers.extend(txn.scan(PEER_MISSING, .., usize::MAX)?.into_iter().map(|(peer, _)| peer));
    peers.extend(txn.scan(TALLIES, .., usize::MAX)?.into_iter().map(|((peer, _), _)| peer));
    Ok(())
}
