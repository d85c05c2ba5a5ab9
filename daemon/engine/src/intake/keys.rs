//! The barrier for messages that the application has named, at the sender and at the destination.

use std::{
    collections::{BTreeMap, btree_map},
    ops::Range,
};

use onceq_api::Address;
use onceq_protocol::{Barrier, ContextId, Message, MessageId, RangeSet, Trail};
use onceq_store::{
    Txn,
    keys::{self as stored, Entry, Heading},
    records::{BarrierId, Expiry, KeyRecord, KeyScopeRecord, PeerId, QueueId, Uptime},
    tables::{KEY_SCOPES, OLD_KEYS, RESTING_BARRIERS},
};

use super::{KeyOwner, KeySpace, receipts};
use crate::{
    Result,
    commit::{Commit, Node},
    queues::Queues,
};

/// The most blocks of keys that lapse in one turn. With more, the next turn follows at once.
const BLOCKS_PER_TURN: usize = 256;

pub(crate) fn digest(message: &Message) -> u64 {
    xxhash_rust::xxh3::xxh3_64(message.body())
}

/// The keys of one send or frame, before they are stored. It takes no memory until it has one.
pub(crate) struct NewKeys<'k, T> {
    by_key: foldhash::HashMap<&'k str, T>,
    most: usize,
}

impl<'k, T: Copy> NewKeys<'k, T> {
    pub(crate) fn new(most: usize) -> Self {
        Self { by_key: Default::default(), most }
    }

    pub(crate) fn get(&self, key: &str) -> Option<T> {
        self.by_key.get(key).copied()
    }

    pub(crate) fn insert(&mut self, key: &'k str, value: T) {
        self.by_key.reserve(self.most - self.by_key.len());
        self.by_key.insert(key, value);
    }
}

/// The barriers of peers' contexts that are in memory.
pub(crate) trait OpenBarriers {
    fn barrier(&self, peer: PeerId, queue: &Address, context: ContextId) -> Option<&Barrier>;
}

/// What says how a key's message has fared: a queue's contexts if it was sent here, and else a barrier.
#[derive(Clone, Copy)]
pub(crate) struct Evidence<'a> {
    pub(crate) queues: &'a Queues,
    pub(crate) barriers: &'a dyn OpenBarriers,
}

impl<'a> Evidence<'a> {
    fn unreleased(self, space: QueueId, origin: PeerId, context: ContextId) -> Option<&'a RangeSet> {
        let name = self.queues.with_key_space(space)?.name();
        Some(&self.barriers.barrier(origin, name, context)?.unreleased)
    }

    /// A key stands for its window and, at the destination, until AckAck has released its message.
    fn key_stands(self, space: QueueId, scope: PeerId, record: &KeyRecord, now: Uptime) -> bool {
        let unreleased = || self.unreleased(space, record.origin.unwrap_or(scope), record.id.context);
        record.until > now || unreleased().is_some_and(|numbers| numbers.contains(record.id.number))
    }
}

#[derive(Clone)]
pub(crate) struct Keys {
    stored: stored::Keys,
    /// Whether there were any of format 1 at the start.
    has_old_keys: bool,
    /// The destroyed numbers of the barriers at rest that this turn has read. A batch asks about one many times.
    destroyed: BTreeMap<ContextId, RangeSet>,
}

impl Keys {
    pub(crate) fn recover(txn: &mut Txn<'_>, node: &Node) -> Result<Self> {
        let stored = stored::Keys::load(txn, node.record.store, node.settings.least_key_step)?;
        Ok(Self { stored, has_old_keys: txn.count(OLD_KEYS)? > 0, destroyed: BTreeMap::new() })
    }

    pub(crate) fn end_turn(&mut self) {
        self.destroyed.clear();
    }

    pub(crate) fn recall(
        &mut self,
        commit: &mut Commit,
        evidence: Evidence,
        keys: KeySpace,
        owner: KeyOwner,
        key: &str,
    ) -> Result<Option<KeyRecord>> {
        let space = keys.id;
        // Keys that all share are kept as this node's. The owner's own may be from before the queue shared them.
        let shared = (keys.is_shared && owner.scope != PeerId::HERE).then_some(PeerId::HERE);
        for scope in shared.into_iter().chain([owner.scope]) {
            let found = self.last_use(commit, space, scope, key)?;
            if let Some(record) =
                found.filter(|record| evidence.key_stands(space, scope, record, commit.now.uptime))
                && !self.is_destroyed(commit, evidence, keys, record.origin.unwrap_or(scope), record.id)?
            {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    /// Whether or not the key still stands.
    pub(super) fn last_use(
        &mut self,
        commit: &mut Commit,
        space: QueueId,
        scope: PeerId,
        key: &str,
    ) -> Result<Option<KeyRecord>> {
        match self.stored.find(commit.txn, space, scope, key.as_bytes())? {
            None if self.has_old_keys => commit.txn.get(OLD_KEYS, &(space, scope, key.to_owned())),
            found => Ok(found),
        }
    }

    /// Lists a scope that is no peer's own, so that a lookup can search it.
    pub(crate) fn note_scope(
        &self,
        commit: &mut Commit,
        keys: KeySpace,
        owner: KeyOwner,
        trail: &Trail,
    ) -> Result {
        let (row, needed) = ((keys.id, owner.scope), commit.now.uptime.plus(keys.window));
        let known = commit.txn.get(KEY_SCOPES, &row)?;
        if owner.scope == owner.origin || known.as_ref().is_some_and(|known| known.until >= needed) {
            return Ok(());
        }
        // With time to spare, so that it is seldom written.
        let until = needed.plus(keys.window);
        if known.is_none() {
            commit.schedule(until, &Expiry::KeyScope(keys.id, owner.scope))?;
        }
        commit.txn.put(KEY_SCOPES, &row, &KeyScopeRecord { from: trail.from.clone(), until })
    }

    /// A message that an accident has destroyed no longer holds its key or its producer's number.
    pub(super) fn is_destroyed(
        &mut self,
        commit: &mut Commit,
        evidence: Evidence,
        keys: KeySpace,
        origin: PeerId,
        id: MessageId,
    ) -> Result<bool> {
        if onceq_common::is_planted!(LostKeyKept) {
            return Ok(false);
        }
        if origin == PeerId::HERE {
            return receipts::is_destroyed(commit, evidence.queues, keys.queue, id);
        }
        let Some(queue) = keys.queue else { return Ok(false) };
        let name = evidence.queues.get(queue)?.name();
        if let Some(barrier) = evidence.barriers.barrier(origin, name, id.context) {
            return Ok(barrier.destroyed.contains(id.number));
        }
        let destroyed = match self.destroyed.entry(id.context) {
            btree_map::Entry::Occupied(known) => known.into_mut(),
            btree_map::Entry::Vacant(place) => {
                let resting = commit.txn.get(RESTING_BARRIERS, &(origin, name.clone(), id.context))?;
                place.insert(resting.map(|resting| resting.barrier.destroyed).unwrap_or_default())
            }
        };
        Ok(destroyed.contains(id.number))
    }

    /// Stores the keys of those messages that have one. They are all of one context.
    pub(crate) fn remember<'m>(
        &mut self,
        commit: &mut Commit,
        keys: KeySpace,
        owner: KeyOwner,
        messages: impl IntoIterator<Item = (MessageId, &'m Message)>,
    ) -> Result {
        let keyed =
            messages.into_iter().filter_map(|(id, message)| Some((message.key_bytes()?, id, message)));
        self.remember_as(commit, keys, owner, keyed)
    }

    /// The same, under keys that are not the messages' own.
    pub(crate) fn remember_as<'m>(
        &mut self,
        commit: &mut Commit,
        keys: KeySpace,
        owner: KeyOwner,
        keyed: impl Iterator<Item = (&'m [u8], MessageId, &'m Message)>,
    ) -> Result {
        let mut keyed = keyed.filter(|_| !onceq_common::is_planted!(KeyBarrierDropped)).peekable();
        let Some(&(_, MessageId { context, .. }, _)) = keyed.peek() else { return Ok(()) };
        let (scope, until) =
            (if keys.is_shared { PeerId::HERE } else { owner.scope }, commit.now.uptime.plus(keys.window));
        let heading = Heading {
            queue: keys.id,
            scope,
            origin: owner.origin,
            context,
            until,
            first_ids: owner.first_ids,
        };
        self.stored.add(
            commit.txn,
            heading,
            keyed.map(|(key, id, message)| Entry { key, number: id.number, digest: digest(message) }),
        )
    }

    /// For messages of an outbox, each with its old id and its new one. A key follows its message, so that a
    /// repeat is told what became of that.
    pub(crate) fn follow<'m>(
        &mut self,
        commit: &mut Commit,
        evidence: Evidence,
        outbox: QueueId,
        messages: impl IntoIterator<Item = (MessageId, MessageId, &'m Message)>,
    ) -> Result {
        let (mut moved, keys) = (Vec::new(), KeySpace::of_queue(evidence.queues.get(outbox)?));
        for (old, new, message) in messages {
            let Some(key) = message.key() else { continue };
            let record = self.recall(commit, evidence, keys, KeyOwner::HERE, key)?;
            moved.extend(record.filter(|record| record.id == old).map(|_| (new, message)));
        }
        self.remember(commit, keys, KeyOwner::HERE, moved)
    }

    pub(crate) fn next_due(&mut self, commit: &mut Commit) -> Result<Option<Uptime>> {
        self.stored.next_due(commit.txn)
    }

    /// Removes the blocks whose window has ended, unless their messages are unreleased.
    pub(crate) fn expire(&mut self, commit: &mut Commit, evidence: Evidence) -> Result {
        for _ in 0..BLOCKS_PER_TURN {
            let due = self.stored.first_due(commit.txn, commit.now.uptime)?;
            let Some((id, block)) = due.filter(|_| !commit.is_spent()) else { break };
            let Heading { queue, origin, context, .. } = block.heading;
            match evidence.unreleased(queue, origin, context) {
                Some(unreleased) if !unreleased.within(block.numbers()).is_empty() => {
                    self.stored.keep(commit.txn, id, &block)?
                }
                _ => self.stored.remove(commit.txn, id, &block)?,
            }
        }
        Ok(())
    }

    /// An AckAck has released these numbers, so any keys that were kept for them can go.
    pub(crate) fn release(
        &self,
        commit: &mut Commit,
        (peer, queue, context): BarrierId,
        released: &RangeSet,
    ) -> Result {
        let Some((first, last)) = released.first().zip(released.last()) else { return Ok(()) };
        if stored::Keys::first_kept(commit.txn, context, first..last + 1)?.is_some() {
            commit
                .schedule(commit.now.uptime, &Expiry::WaitingKeys(peer, queue, context, first..last + 1))?;
        }
        Ok(())
    }

    pub(crate) fn expire_waiting(
        &mut self,
        commit: &mut Commit,
        barriers: &dyn OpenBarriers,
        (peer, queue, context): BarrierId,
        mut numbers: Range<u64>,
    ) -> Result {
        let unreleased = barriers.barrier(peer, &queue, context).map(|barrier| &barrier.unreleased);
        for _ in 0..BLOCKS_PER_TURN {
            let Some(kept) = stored::Keys::first_kept(commit.txn, context, numbers.clone())? else {
                return Ok(());
            };
            numbers.start = kept.1.end;
            self.stored.remove_released(commit.txn, context, kept, unreleased)?;
            if commit.is_spent() {
                break;
            }
        }
        commit.schedule(commit.now.uptime, &Expiry::WaitingKeys(peer, queue, context, numbers))
    }

    /// For the keys of a store that had format 1. Those that still stand are looked at again after another window.
    pub(crate) fn expire_old(
        &self,
        commit: &mut Commit,
        evidence: Evidence,
        queue: QueueId,
        scope: PeerId,
        keys: Vec<String>,
    ) -> Result {
        let mut standing = Vec::new();
        for key in keys {
            let row = (queue, scope, key);
            match commit.txn.get(OLD_KEYS, &row)? {
                // A record with time left belongs to a later use of the key, which has its own expiry.
                Some(record) if record.until > commit.now.uptime => {}
                Some(record) if evidence.key_stands(queue, scope, &record, commit.now.uptime) => {
                    standing.push(row.2)
                }
                _ => commit.txn.remove(OLD_KEYS, &row)?,
            }
        }
        if !standing.is_empty() {
            let again = end_of_window(evidence.queues, queue, commit.now.uptime);
            commit.schedule(again, &Expiry::OldKeys(queue, scope, standing))?;
        }
        Ok(())
    }
}

pub(crate) fn expire_scope(commit: &mut Commit, space: QueueId, scope: PeerId) -> Result {
    match commit.txn.get(KEY_SCOPES, &(space, scope))?.filter(|record| record.until > commit.now.uptime) {
        Some(record) => commit.schedule(record.until, &Expiry::KeyScope(space, scope)),
        None => commit.txn.remove(KEY_SCOPES, &(space, scope)),
    }
}

fn end_of_window(queues: &Queues, queue: QueueId, now: Uptime) -> Uptime {
    now.plus(queues.get(queue).map_or(&Default::default(), |queue| queue.rules()).key_window())
}
