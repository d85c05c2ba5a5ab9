//! Queues and outboxes: their rules and limits, and how messages enter and leave them.
//!
//! Consumers and the traffic with peers are subjects above this one. What they must hear of is left for
//! them, as woken queues and as [`News`].

mod blockage;
mod contexts;
mod copies;
mod expiry;
mod kept;
mod queue;
mod redrive;
mod relays;
mod removal;
mod rules;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

pub(crate) use contexts::{forget_revisions, sent_tags};
pub(crate) use copies::{Cost, Numbered};
use onceq_api::{Address, Code, Problem};
use onceq_protocol::{End, Progress};
use onceq_store::{
    StoreError, Txn,
    range_pages::load_contexts,
    records::{BarrierId, LogId, PeerId, QueueId, QueueRecord, Source},
    tables::{HOLDS, HOLDS_READY, QUEUES},
};
pub(crate) use queue::{Fresh, Label, Queue};
pub(crate) use rules::Room;

use crate::{
    Refusable, Result, Settings,
    commit::Commit,
    peers::{Peers, Target},
};

#[derive(Clone, Default)]
pub(crate) struct Queues {
    by_id: BTreeMap<QueueId, Queue>,
    by_place: BTreeMap<Target, QueueId>,
    by_node: BTreeSet<(PeerId, QueueId)>,
    by_log: BTreeMap<LogId, QueueId>,
    by_key_space: BTreeMap<QueueId, QueueId>,
    /// Those that this turn may have changed.
    touched: BTreeSet<QueueId>,
    /// The queues here that may have messages for their consumers.
    woken: BTreeSet<QueueId>,
    /// The same for MQTT sessions, and how many queues those have.
    woken_sessions: BTreeSet<QueueId>,
    sessions: usize,
    /// Those that have bodies to drop or news to pass back, for which a turn had no time.
    untidy: BTreeSet<QueueId>,
    news: Vec<News>,
}

/// What has happened to a queue that concerns a peer.
#[derive(Clone)]
pub(crate) enum News {
    /// An outbox may have something to send.
    OutboxWoken(QueueId),
    /// Messages of an outbox have expired or been purged.
    Withdrawn(QueueId),
    /// Messages that came from a peer have ended, here or further on.
    Ended(BarrierId, Range<u64>, End),
    /// Those that it has sent through this node have reached the last.
    Arrived(BarrierId, Range<u64>),
    /// So many messages that have been redriven in this queue or outbox now stand so.
    Revised(QueueId, Source, u64, Progress),
}

impl Queues {
    pub(crate) fn recover(txn: &mut Txn<'_>) -> Result<Self> {
        let mut contexts: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for record in load_contexts(txn)? {
            contexts.entry(record.queue).or_default().push(record.context);
        }
        let mut queues = Self::default();
        for (id, record) in txn.scan(QUEUES, .., usize::MAX)? {
            queues.insert(Queue::new(id, record, contexts.remove(&id).unwrap_or_default()));
        }
        Ok(queues)
    }

    fn insert(&mut self, queue: Queue) {
        self.by_place.insert(queue.target(), queue.id);
        self.by_node.insert((queue.node(), queue.id));
        self.by_log.insert(queue.record.log.id, queue.id);
        self.by_key_space.insert(queue.key_space(), queue.id);
        self.sessions += usize::from(queue.is_session());
        self.touched.insert(queue.id);
        self.by_id.insert(queue.id, queue);
    }

    pub(crate) fn get(&self, id: QueueId) -> Result<&Queue> {
        self.by_id.get(&id).ok_or(UNKNOWN_QUEUE)
    }

    /// The queue, to be looked at again at the end of this turn.
    pub(crate) fn touch(&mut self, id: QueueId) -> Result<&mut Queue> {
        let queue = self.by_id.get_mut(&id).ok_or(UNKNOWN_QUEUE)?;
        self.touched.insert(id);
        Ok(queue)
    }

    /// For the end of the turn itself.
    fn untouched(&mut self, id: QueueId) -> Result<&mut Queue> {
        self.by_id.get_mut(&id).ok_or(UNKNOWN_QUEUE)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Queue> {
        self.by_id.values()
    }

    pub(crate) fn outboxes_to(&self, peer: PeerId) -> Vec<QueueId> {
        self.by_node.range((peer, QueueId(0))..=(peer, QueueId(u64::MAX))).map(|(_, id)| *id).collect()
    }

    /// How many messages wait for a peer.
    pub(crate) fn backlog(&self, peer: PeerId) -> Result<u64> {
        self.outboxes_to(peer).into_iter().map(|id| Ok(self.get(id)?.depth())).sum()
    }

    /// The one whose messages, and not dead letters, are in this log.
    pub(crate) fn with_log(&self, log: LogId) -> Option<QueueId> {
        self.by_log.get(&log).copied()
    }

    /// It may be deleted, and waiting to be forgotten.
    pub(crate) fn find(&self, target: &Target) -> Option<QueueId> {
        self.by_place.get(target).copied()
    }

    /// A queue or outbox that exists.
    pub(crate) fn at(&self, peers: &Peers, address: &Address) -> std::result::Result<QueueId, Problem> {
        let shows = |id: &QueueId| self.get(*id).is_ok_and(|queue| !queue.record.deleted);
        self.find(&peers.locate(address)?).filter(shows).ok_or_else(|| {
            let detail =
                format!("there is no queue `{address}`; it comes into being with its first send or receive");
            Problem::new(Code::NotFound, detail)
        })
    }

    pub(crate) fn with_key_space(&self, space: QueueId) -> Option<&Queue> {
        self.by_id.get(self.by_key_space.get(&space)?)
    }

    /// Puts all of a queue's keys and producers out of reach at once, and returns where they were.
    pub(crate) fn change_key_space(&mut self, id: QueueId, new: QueueId) -> Result<QueueId> {
        let old = self.touch(id)?.edit().key_space.replace(new).unwrap_or(id);
        self.by_key_space.remove(&old);
        self.by_key_space.insert(new, id);
        Ok(old)
    }

    /// Refuses to make `count` more queues if that would be too many.
    pub(crate) fn allow_new(&self, settings: &Settings, count: u64) -> std::result::Result<(), Problem> {
        let most = settings.max_queues;
        // A deleted outbox lingers until its peer has settled its messages.
        let visible = || self.iter().filter(|queue| queue.is_listed()).count() as u64;
        if count == 0
            || (self.by_id.len() - self.sessions) as u64 + count <= most
            || visible() + count <= most
        {
            return Ok(());
        }
        let detail = format!(
            "the node has {most} queues and outboxes, which is limits.max_queues; delete those that are not in use"
        );
        Err(Problem::new(Code::Busy, detail))
    }

    /// Like [`Self::find_or_make`], within the limit on their number.
    pub(crate) fn open(&mut self, commit: &mut Commit, peers: &Peers, target: &Target) -> Refusable<QueueId> {
        self.allow_new(&commit.node.settings, self.find(target).is_none().into())?;
        Ok(self.find_or_make(commit, peers, target)?)
    }

    /// A queue or outbox comes into being on first use.
    pub(crate) fn find_or_make(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        target: &Target,
    ) -> Result<QueueId> {
        if let Some(id) = self.find(target) {
            if self.get(id)?.record.deleted {
                self.touch(id)?.edit().deleted = false;
            }
            return Ok(id);
        }
        let id = QueueId(commit.txn.serial());
        let (log, dead) = (LogId(commit.txn.serial()), LogId(commit.txn.serial()));
        let record =
            QueueRecord::new(target.name.clone(), target.node, commit.node.random.u32(..), log, dead);
        let mut queue = Queue::new(id, record, Vec::new());
        queue.changed = true;
        queue.set_rules(rules::configured(&commit.node.settings, peers, target)?);
        if queue.is_outbox()
            && let Some(link) = peers.get(target.node)?.route_for(&target.name)
        {
            queue.sender.link_up(link.hello.credit);
        }
        commit.step.webhooks_changed |= queue.rules.webhook_url().is_some();
        self.insert(queue);
        Ok(id)
    }

    /// A queue may have something for its consumers, or an outbox for its peer.
    pub(crate) fn wake(&mut self, id: QueueId) -> Result {
        match self.get(id)? {
            queue if queue.is_outbox() => self.news.push(News::OutboxWoken(id)),
            queue if queue.is_session() => drop(self.woken_sessions.insert(id)),
            _ => drop(self.woken.insert(id)),
        }
        Ok(())
    }

    pub(crate) fn has_woken_sessions(&self) -> bool {
        !self.woken_sessions.is_empty()
    }

    pub(crate) fn take_woken_sessions(&mut self) -> BTreeSet<QueueId> {
        std::mem::take(&mut self.woken_sessions)
    }

    /// A queue that may have messages for its consumers. It stays so until [`Self::let_sleep`].
    pub(crate) fn first_woken(&self) -> Option<QueueId> {
        self.woken.first().copied()
    }

    pub(crate) fn is_woken(&self, id: QueueId) -> bool {
        self.woken.contains(&id)
    }

    pub(crate) fn let_sleep(&mut self, id: QueueId) {
        self.woken.remove(&id);
    }

    pub(crate) fn take_news(&mut self) -> Vec<News> {
        std::mem::take(&mut self.news)
    }

    pub(crate) fn take_touched(&mut self) -> Option<QueueId> {
        self.touched.pop_first()
    }

    /// Stores a queue's record if it has changed, and says whether it had.
    pub(crate) fn save_record(&mut self, commit: &mut Commit, id: QueueId) -> Result<bool> {
        let queue = self.untouched(id)?;
        queue.fresh = Vec::new();
        if queue.record.tally != queue.sender.tally() {
            queue.edit().tally = queue.sender.tally();
        }
        let has_changed = std::mem::take(&mut queue.changed);
        if has_changed {
            commit.txn.put(QUEUES, &id, &queue.record)?;
        }
        Ok(has_changed)
    }

    /// Forgets a deleted queue. Its ended holds are swept in their own time, as are the keys that its
    /// delete put out of reach.
    pub(crate) fn forget(&mut self, commit: &mut Commit, id: QueueId) -> Result {
        let queue = self.by_id.remove(&id).ok_or(UNKNOWN_QUEUE)?;
        self.by_place.remove(&queue.target());
        self.by_node.remove(&(queue.node(), id));
        self.by_log.remove(&queue.record.log.id);
        self.by_key_space.remove(&queue.key_space());
        self.touched.remove(&id);
        self.untidy.remove(&id);
        self.woken_sessions.remove(&id);
        self.sessions -= usize::from(queue.is_session());
        self.woken.remove(&id);
        commit.txn.for_each(HOLDS_READY, (id, 0)..=(id, u64::MAX), |txn, key, ()| {
            txn.remove(HOLDS_READY, &key)?;
            txn.remove(HOLDS, &key)
        })?;
        commit.txn.remove(QUEUES, &id)
    }
}

const UNKNOWN_QUEUE: StoreError = StoreError::Broken("a queue that is referred to does not exist");
