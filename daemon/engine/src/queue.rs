//! Queues and outboxes, as the engine holds them in memory.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    ops::Range,
};

use onceq_api::{Address, Code, Name, Problem};
use onceq_protocol::{Context, Message, MessageId, Outcome, Sender, Timing};
use onceq_store::{
    StoreError, Txn,
    holds::Holds,
    log::Span,
    records::{GroupId, LogId, PeerId, QueueId, QueueRecord, Source, Time},
};

use super::{QueueRules, Receive, Refusable, RequestId, Result, state::State, timers::Patience, turn::Turn};

#[derive(Clone)]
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
    /// The record's rules over those of the configuration.
    pub(super) rules: QueueRules,
    /// Purges under way. Nothing is handed out or sent meanwhile.
    pub(super) purges: usize,
    /// The peers that it has turned away, and that are to hear when there is room.
    pub(super) starved: BTreeSet<PeerId>,
    pub(super) blocked_since: Option<Time>,
    /// Whether marks have gone without credit, and have had no effect yet.
    pub(super) has_sent_marks: bool,
    /// In an outbox, what this turn has appended, so that sending it needs no reading back.
    pub(super) fresh: Vec<(Source, Message)>,
    /// Until then, its frames ask to be acked at once.
    pub(super) hurried_until: Time,
    /// In an outbox, where the first credit after this start ends. It is worked out when first needed.
    pub(super) first_credit_end: Option<u64>,
}

impl Queue {
    pub(super) fn new(id: QueueId, record: QueueRecord, contexts: Vec<Context>) -> Self {
        Self {
            id,
            sender: Sender::recover(record.name.clone(), contexts, record.tally),
            rules: record.rules.clone(),
            record,
            patience: Patience::default(),
            polls: VecDeque::new(),
            changed: false,
            purges: 0,
            starved: BTreeSet::new(),
            blocked_since: None,
            has_sent_marks: false,
            fresh: Vec::new(),
            hurried_until: Time(0),
            first_credit_end: None,
        }
    }

    /// How many more messages its limits allow, and how many more bytes of bodies.
    pub(super) fn space(&self) -> (u64, u64) {
        let log = &self.record.log;
        (
            self.rules.max_depth().saturating_sub(log.messages),
            self.rules.max_bytes().saturating_sub(log.bytes),
        )
    }

    /// Appends messages. Those with no ttl of their own are given the queue's.
    pub(super) fn enqueue<'m>(
        &mut self,
        txn: &mut Txn<'_>,
        origin: PeerId,
        messages: impl IntoIterator<Item = (MessageId, &'m Message, Timing)>,
        now: Time,
    ) -> Result {
        let (default_ttl, is_outbox) = (self.rules.ttl(), self.is_outbox());
        let mut set_aside = Vec::new();
        for (id, message, timing) in messages {
            let source = Source::new(id, origin, now, Timing { ttl: timing.ttl.or(default_ttl), ..timing });
            let (position, group) = (self.record.log.end, GroupId::of(message));
            self.edit().log.append(txn, source, message)?;
            crate::traced!(Appended {
                queue: self.id.0,
                name: self.record.name.clone(),
                position,
                id,
                message: message.clone()
            });
            if is_outbox {
                self.fresh.push((source, message.clone()));
            } else if group.is_some() || source.visible.is_some() {
                set_aside.push((position, group, source.visible));
            }
        }
        self.holds(txn).set_aside(set_aside)
    }

    pub(super) fn key_space(&self) -> QueueId {
        self.record.key_space.unwrap_or(self.id)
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
        may_copy: &mut u64,
    ) -> Result<Vec<Span>> {
        let record = self.edit();
        let relabel =
            |source| Source { stored_at: now, reason: Some(reason), expires: None, visible: None, ..source };
        record.dead.append_from(txn, &record.log, positions.clone(), relabel, may_copy)?;
        record.log.remove(txn, positions)
    }
}

#[derive(Clone, Default)]
pub(super) struct Queues {
    by_id: BTreeMap<QueueId, Queue>,
    by_place: BTreeMap<(PeerId, Name), QueueId>,
    by_log: BTreeMap<LogId, QueueId>,
    by_key_space: BTreeMap<QueueId, QueueId>,
    /// Those that this turn may have changed.
    touched: BTreeSet<QueueId>,
}

impl Queues {
    pub(super) fn insert(&mut self, queue: Queue) {
        self.by_place.insert((queue.record.node, queue.record.name.clone()), queue.id);
        self.by_log.insert(queue.record.log.id, queue.id);
        self.by_key_space.insert(queue.key_space(), queue.id);
        self.touched.insert(queue.id);
        self.by_id.insert(queue.id, queue);
    }

    pub(super) fn remove(&mut self, id: QueueId) {
        if let Some(Queue { record, .. }) = self.by_id.remove(&id) {
            self.by_place.remove(&(record.node, record.name));
            self.by_log.remove(&record.log.id);
            self.by_key_space.remove(&record.key_space.unwrap_or(id));
        }
        self.touched.remove(&id);
    }

    pub(super) fn with_log(&self, log: LogId) -> Option<QueueId> {
        self.by_log.get(&log).copied()
    }

    pub(super) fn with_key_space(&self, space: QueueId) -> Option<&Queue> {
        self.by_id.get(self.by_key_space.get(&space)?)
    }

    /// Puts all of a queue's keys and producers out of reach at once, and returns where they were.
    pub(super) fn change_key_space(&mut self, id: QueueId, new: QueueId) -> Result<QueueId> {
        let old = self.touch(id)?.edit().key_space.replace(new).unwrap_or(id);
        self.by_key_space.remove(&old);
        self.by_key_space.insert(new, id);
        Ok(old)
    }

    pub(super) fn count(&self) -> u64 {
        self.by_id.len() as u64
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

    /// For the end of the turn itself.
    pub(super) fn untouched(&mut self, id: QueueId) -> Result<&mut Queue> {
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

    pub(super) fn address_of(&self, queue: &Queue) -> Result<Address> {
        let node = queue.is_outbox().then(|| self.name_of(queue.record.node)).transpose()?;
        Ok(Address { queue: queue.record.name.clone(), node })
    }

    /// The node that an address names, if messages may be sent there.
    pub(super) fn destination(&self, address: &Address) -> Refusable<PeerId> {
        let node = self.node_of(address)?;
        match self.peers.get(node) {
            Ok(peer) if peer.trust.is_none() => Err(self.unknown_peer(&peer.name).into()),
            _ => Ok(node),
        }
    }

    /// The rules that the configuration gives a queue.
    pub(super) fn configured_rules(&self, node: PeerId, name: &Name) -> Result<QueueRules> {
        let own = |node: Option<Name>| self.settings.queues.get(&Address { queue: name.clone(), node });
        let named = own(Some(self.name_of(node)?)).or_else(|| own(None).filter(|_| node == PeerId::HERE));
        Ok(named.unwrap_or(&QueueRules::default()).over(&self.settings.queue_defaults))
    }

    /// The rules of a queue that may not exist yet, and its [`Queue::space`].
    pub(super) fn rules_and_space(&self, node: PeerId, name: &Name) -> Result<(QueueRules, (u64, u64))> {
        match self.queues.find(node, name) {
            Some(queue) => self.queues.get(queue).map(|queue| (queue.rules.clone(), queue.space())),
            None => self
                .configured_rules(node, name)
                .map(|rules| (rules.clone(), (rules.max_depth(), rules.max_bytes()))),
        }
    }

    /// Refuses to make `count` more queues if that would be too many.
    pub(super) fn allow_new_queues(&self, count: u64) -> std::result::Result<(), Problem> {
        let most = self.settings.max_queues;
        // A deleted outbox lingers until its peer has settled its messages.
        let visible = || self.queues.iter().filter(|queue| !queue.record.deleted).count() as u64;
        if count == 0 || self.queues.count() + count <= most || visible() + count <= most {
            return Ok(());
        }
        let detail = format!(
            "the node has {most} queues and outboxes, which is limits.max_queues; delete those that are not in use"
        );
        Err(Problem::new(Code::Busy, detail))
    }

    /// A queue or outbox that exists.
    pub(super) fn find_queue(&self, address: &Address) -> std::result::Result<QueueId, Problem> {
        let shows = |id: &QueueId| self.queues.get(*id).is_ok_and(|queue| !queue.record.deleted);
        self.queues.find(self.node_of(address)?, &address.queue).filter(shows).ok_or_else(|| {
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
    /// Like [`Self::use_queue`], within the limit on their number.
    pub(super) fn open_queue(&mut self, node: PeerId, name: &Name) -> Refusable<QueueId> {
        self.state.allow_new_queues(self.state.queues.find(node, name).is_none().into())?;
        Ok(self.use_queue(node, name)?)
    }

    /// Finds a queue or outbox, which comes into being on first use.
    pub(super) fn use_queue(&mut self, node: PeerId, name: &Name) -> Result<QueueId> {
        if let Some(id) = self.state.queues.find(node, name) {
            if self.state.queues.get(id)?.record.deleted {
                self.state.queues.touch(id)?.edit().deleted = false;
            }
            return Ok(id);
        }
        let id = QueueId(self.txn.serial());
        let (log, dead) = (LogId(self.txn.serial()), LogId(self.txn.serial()));
        let record = QueueRecord::new(name.clone(), node, self.state.random.u32(..), log, dead);
        let mut queue = Queue {
            changed: true,
            rules: self.state.configured_rules(node, name)?,
            ..Queue::new(id, record, Vec::new())
        };
        if queue.is_outbox() {
            let peer = self.state.peers.get_mut(node)?;
            peer.outboxes.insert(id);
            if let Some(link) = peer.route() {
                queue.sender.link_up(link.hello.credit);
            }
        }
        self.step.webhooks_changed |= queue.rules.webhook_url().is_some();
        self.state.queues.insert(queue);
        Ok(id)
    }
}
