//! Queues and outboxes, as the engine holds them in memory.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    ops::Range,
};

use onceq_api::{Address, Code, Name, Problem};
use onceq_protocol::{Context, Outcome, Sender};

use super::{
    Counts, Receive, RequestId, Result,
    timers::Patience,
    turn::{State, Turn},
};
use crate::store::{
    StoreError, Txn,
    holds::Holds,
    log::{Limit, Span, Stored},
    records::{LogId, PeerId, QueueId, QueueRecord, Source, Time},
};

pub(super) struct Queue {
    pub(super) id: QueueId,
    pub(super) record: QueueRecord,
    /// Numbers the messages that producers here send to it, and keeps their receipts.
    pub(super) sender: Sender,
    pub(super) patience: Patience,
    /// Long polls, oldest first.
    pub(super) polls: VecDeque<(RequestId, Receive)>,
    /// Whether the record differs from the one on disk.
    pub(super) changed: bool,
}

impl Queue {
    pub(super) fn new(id: QueueId, record: QueueRecord, contexts: Vec<Context>) -> Self {
        let sender = Sender::recover(record.name.clone(), contexts, record.tally);
        Self { id, record, sender, patience: Patience::default(), polls: VecDeque::new(), changed: false }
    }

    pub(super) fn is_outbox(&self) -> bool {
        self.record.node != PeerId::HERE
    }

    /// The record, to be saved at the end of this turn.
    pub(super) fn edit(&mut self) -> &mut QueueRecord {
        self.changed = true;
        &mut self.record
    }

    pub(super) fn holds<'a, 't>(&'a mut self, txn: &'a mut Txn<'t>) -> Holds<'a, 't> {
        Holds { txn, id: self.id, queue: &mut self.record }
    }

    /// Moves whatever is at `positions` to the dead letters.
    pub(super) fn bury(
        &mut self,
        txn: &mut Txn<'_>,
        positions: Range<u64>,
        reason: Outcome,
        now: Time,
        counts: &mut Counts,
    ) -> Result<Vec<Span>> {
        let record = self.edit();
        let mut rest = positions.clone();
        while let bite @ [.., Stored { position, .. }] = &record.log.read(txn, rest.clone(), Limit::BITE)?[..]
        {
            for stored in bite {
                let source = Source { stored_at: now, reason: Some(reason), ..stored.source };
                record.dead.append_stored(txn, source, stored)?;
            }
            *counts.dead.entry(reason.word()).or_default() += bite.len() as u64;
            rest.start = position + 1;
        }
        record.log.remove(txn, positions)
    }
}

#[derive(Default)]
pub(super) struct Queues {
    by_id: BTreeMap<QueueId, Queue>,
    by_place: BTreeMap<(PeerId, Name), QueueId>,
    /// Those that this turn may have changed.
    touched: BTreeSet<QueueId>,
}

impl Queues {
    pub(super) fn insert(&mut self, queue: Queue) {
        self.by_place.insert((queue.record.node, queue.record.name.clone()), queue.id);
        self.touched.insert(queue.id);
        self.by_id.insert(queue.id, queue);
    }

    pub(super) fn find(&self, node: PeerId, name: &Name) -> Option<QueueId> {
        self.by_place.get(&(node, name.clone())).copied()
    }

    pub(super) fn get(&self, id: QueueId) -> Result<&Queue> {
        self.by_id.get(&id).ok_or(UNKNOWN_QUEUE)
    }

    /// The queue, to be looked at again at the end of this turn.
    pub(super) fn touch(&mut self, id: QueueId) -> Result<&mut Queue> {
        self.touched.insert(id);
        self.by_id.get_mut(&id).ok_or(UNKNOWN_QUEUE)
    }

    pub(super) fn take_touched(&mut self) -> Option<&mut Queue> {
        self.by_id.get_mut(&self.touched.pop_first()?)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Queue> {
        self.by_id.values()
    }
}

const UNKNOWN_QUEUE: StoreError = StoreError::Broken("a queue that is referred to does not exist");

impl State {
    /// The node that an address names, whether or not it is still trusted.
    pub(super) fn node_of(&self, address: &Address) -> std::result::Result<PeerId, Problem> {
        match &address.node {
            Some(name) if *name != self.node.name => {
                self.peers.find(name).ok_or_else(|| self.unknown_peer(name))
            }
            _ => Ok(PeerId::HERE),
        }
    }

    pub(super) fn name_of(&self, node: PeerId) -> Result<Name> {
        Ok(if node == PeerId::HERE { &self.node.name } else { &self.peers.get(node)?.name }.clone())
    }

    /// A queue or outbox that exists.
    pub(super) fn find_queue(&self, address: &Address) -> std::result::Result<QueueId, Problem> {
        self.queues.find(self.node_of(address)?, &address.queue).ok_or_else(|| {
            let detail =
                format!("there is no queue `{address}`; it comes into being with its first send or receive");
            Problem::new(Code::NotFound, detail)
        })
    }

    pub(super) fn unknown_peer(&self, name: &Name) -> Problem {
        let node = &self.node.name;
        Problem::new(
            Code::UnknownPeer,
            format!("the node `{node}` has no peer `{name}`; `onceq peer list` shows its peers"),
        )
    }
}

impl Turn<'_, '_> {
    /// Finds a queue or outbox, which comes into being on first use.
    pub(super) fn use_queue(&mut self, node: PeerId, name: &Name) -> Result<QueueId> {
        if let Some(id) = self.state.queues.find(node, name) {
            return Ok(id);
        }
        let id = QueueId(self.txn.serial());
        let (log, dead) = (LogId(self.txn.serial()), LogId(self.txn.serial()));
        let record = QueueRecord::new(name.clone(), node, self.state.random.u32(..), log, dead);
        let mut queue = Queue { changed: true, ..Queue::new(id, record, Vec::new()) };
        if queue.is_outbox() {
            let peer = self.state.peers.get_mut(node)?;
            peer.outboxes.insert(id);
            if let Some(link) = peer.route() {
                queue.sender.link_up(link.hello.credit);
            }
        }
        self.state.queues.insert(queue);
        Ok(id)
    }
}
