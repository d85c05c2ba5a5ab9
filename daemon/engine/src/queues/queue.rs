//! One queue or outbox, as the engine holds it in memory.

use std::ops::Range;

use onceq_api::{Address, Name};
use onceq_protocol::{Blocked, Context, Limit, Message, MessageId, Outcome, Sender, Timing};
use onceq_store::{
    Txn,
    holds::Holds,
    log::Span,
    records::{GroupId, PeerId, QueueId, QueueRecord, Source, Time},
};

use crate::{
    QueueRules, Result,
    commit::Commit,
    peers::{Peer, Peers},
};

#[derive(Clone)]
pub(crate) struct Queue {
    pub(super) id: QueueId,
    pub(super) record: QueueRecord,
    pub(super) sender: Sender,
    /// Whether the record differs from the one on disk.
    pub(super) changed: bool,
    pub(super) rules: QueueRules,
    /// How many purges are under way.
    purges: usize,
    pub(super) blocked_since: Option<Time>,
    pub(super) fresh: Vec<Fresh>,
    /// In an outbox, where the first credit after this start ends. It is worked out when first needed.
    pub(super) first_credit_end: Option<u64>,
}

/// Messages at consecutive positions, which are alike in all else that their first's source says.
#[derive(Clone)]
pub(crate) struct Fresh {
    pub(crate) start: u64,
    pub(crate) source: Source,
    pub(crate) messages: Vec<Message>,
}

impl Queue {
    pub(super) fn new(id: QueueId, record: QueueRecord, contexts: Vec<Context>) -> Self {
        Self {
            id,
            sender: Sender::recover(record.name.clone(), contexts, record.tally),
            rules: record.rules.clone(),
            record,
            changed: false,
            purges: 0,
            blocked_since: None,
            fresh: Vec::new(),
            first_credit_end: None,
        }
    }

    pub(crate) fn id(&self) -> QueueId {
        self.id
    }

    pub(crate) fn name(&self) -> &Name {
        &self.record.name
    }

    /// Where its messages are going: to a peer, or [`PeerId::HERE`].
    pub(crate) fn node(&self) -> PeerId {
        self.record.node
    }

    pub(crate) fn is_outbox(&self) -> bool {
        self.node() != PeerId::HERE
    }

    pub(crate) fn address(&self, peers: &Peers) -> Result<Address> {
        let node = self.is_outbox().then(|| peers.name_of(self.node())).transpose()?;
        Ok(Address { queue: self.name().clone(), node })
    }

    /// Under which its keys and producers are stored.
    pub(crate) fn key_space(&self) -> QueueId {
        self.record.key_space.unwrap_or(self.id)
    }

    /// The record's rules over those of the configuration.
    pub(crate) fn rules(&self) -> &QueueRules {
        &self.rules
    }

    pub(crate) fn record(&self) -> &QueueRecord {
        &self.record
    }

    /// The record, to be saved at the end of this turn.
    pub(crate) fn edit(&mut self) -> &mut QueueRecord {
        self.changed = true;
        &mut self.record
    }

    /// Numbers the messages that producers here send to it, and keeps their receipts.
    pub(crate) fn sender(&self) -> &Sender {
        &self.sender
    }

    pub(crate) fn sender_mut(&mut self) -> &mut Sender {
        &mut self.sender
    }

    /// In an outbox, what this turn has appended, so that sending it needs no reading back.
    pub(crate) fn fresh(&self) -> &[Fresh] {
        &self.fresh
    }

    /// For reading the state of the messages that it has handed out.
    pub(crate) fn holds<'a, 't>(&'a mut self, txn: &'a mut Txn<'t>) -> Holds<'a, 't> {
        Holds { txn, id: self.id, queue: &mut self.record }
    }

    /// For changing that state.
    pub(crate) fn edit_holds<'a, 't>(&'a mut self, txn: &'a mut Txn<'t>) -> Holds<'a, 't> {
        self.changed = true;
        self.holds(txn)
    }

    /// Nothing is handed out or sent meanwhile.
    pub(crate) fn is_being_purged(&self) -> bool {
        self.purges > 0
    }

    pub(crate) fn begin_purge(&mut self) {
        self.purges += 1;
    }

    pub(crate) fn end_purge(&mut self) {
        self.purges -= 1;
    }

    /// How many more messages its limits allow, and how many more bytes of bodies.
    pub(crate) fn space(&self) -> (u64, u64) {
        let log = &self.record.log;
        (
            self.rules.max_depth().saturating_sub(log.messages),
            self.rules.max_bytes().saturating_sub(log.bytes),
        )
    }

    /// Appends messages. Those with no ttl of their own are given the queue's.
    pub(crate) fn enqueue<'m>(
        &mut self,
        commit: &mut Commit,
        origin: PeerId,
        messages: impl IntoIterator<Item = (MessageId, &'m Message, Timing)>,
    ) -> Result {
        let (txn, now) = (&mut *commit.txn, commit.now.time);
        let (default_ttl, is_outbox) = (self.rules.ttl(), self.is_outbox());
        let mut set_aside = Vec::new();
        let (mut messages, mut alike) = (messages.into_iter().peekable(), Vec::new());
        while let Some(&(first, _, timing)) = messages.peek() {
            let source =
                Source::new(first, origin, now, Timing { ttl: timing.ttl.or(default_ttl), ..timing });
            alike.clear();
            while let Some((_, message, _)) =
                messages.next_if(|next| (next.0, next.2) == (first.plus(alike.len() as u64), timing))
            {
                alike.push(message);
            }
            let start = self.record.log.end;
            self.edit().log.append(txn, source, alike.iter().copied())?;
            for (nth, message) in (0..).zip(alike.iter().copied()) {
                crate::traced!(Appended {
                    queue: self.id.0,
                    name: self.record.name.clone(),
                    position: start + nth,
                    id: first.plus(nth),
                    message: message.clone()
                });
                if !is_outbox
                    && let group = GroupId::of(message)
                    && (group.is_some() || source.visible.is_some())
                {
                    set_aside.push((start + nth, group, source.visible));
                }
            }
            if is_outbox {
                self.fresh.push(Fresh { start, source, messages: alike.iter().copied().cloned().collect() });
            }
        }
        self.holds(txn).set_aside(set_aside)
    }

    /// Moves whatever is at `positions` to the dead letters.
    pub(super) fn bury(
        &mut self,
        commit: &mut Commit,
        positions: Range<u64>,
        reason: Outcome,
    ) -> Result<Vec<Span>> {
        let (record, now) = (self.edit(), commit.now.time);
        let relabel =
            |source| Source { stored_at: now, reason: Some(reason), expires: None, visible: None, ..source };
        record.dead.append_from(commit.txn, &record.log, positions.clone(), relabel)?;
        record.log.remove(commit.txn, positions)
    }

    pub(crate) fn blocked_since(&self) -> Option<Time> {
        self.blocked_since
    }

    /// A peer that is merely down blocks nothing: waiting for it is what an outbox is for.
    pub(crate) fn why_blocked(&self, peer: &Peer) -> Option<String> {
        let (queue, node) = (self.name(), peer.name());
        if self.rules.is_paused() {
            return Some(format!("paused: the outbox {queue}@{node} is paused on this node"));
        }
        if self.record.log.messages == 0 {
            return None;
        }
        if peer.trust().is_none() {
            return Some(format!("unknown_peer: {node} is no longer a peer of this node"));
        }
        Some(match self.sender.blocked()? {
            (Blocked::Forbidden, _) => {
                format!("forbidden: {node} does not list {queue} in this node's `queues`")
            }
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
}
