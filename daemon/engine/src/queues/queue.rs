//! One queue or outbox, as the engine holds it in memory.

use onceq_api::Address;
use onceq_protocol::{Context, Message, MessageId, Outcome, Provenance, Sender, Timing, Trail};
use onceq_store::{
    Txn,
    holds::Holds,
    log::Originals,
    records::{GroupId, PeerId, QueueId, QueueRecord, Source, Time},
    sessions::Offer,
};

use super::blockage::Blockage;
use crate::{
    QueueRules, Result,
    clients::SessionSettings,
    commit::Commit,
    peers::{Peers, Target},
};

/// Copies are kept at hand for sending only if there are this few. Each outbox needs a list of its own.
const FRESH_COPIES: usize = 16;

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
    pub(super) blockage: Blockage,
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

/// What is known of the first of some consecutive messages, before they are stored.
#[derive(Clone)]
pub(crate) struct Label {
    pub(crate) id: MessageId,
    pub(crate) origin: PeerId,
    pub(crate) provenance: Option<Provenance>,
    pub(crate) offer: Option<Box<Offer>>,
}

impl Label {
    pub(crate) fn first_id(&self) -> MessageId {
        self.provenance.as_ref().and_then(|provenance| provenance.id).unwrap_or(self.id)
    }

    pub(crate) fn trail(&self) -> Option<&Trail> {
        self.provenance.as_ref().map(|provenance| &*provenance.trail)
    }

    pub(crate) fn plus(&self, count: u64) -> Self {
        let provenance = self.provenance.as_ref().map(|first| first.plus(count));
        Self { id: self.id.plus(count), origin: self.origin, provenance, offer: self.offer.clone() }
    }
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
            blockage: Blockage::default(),
            fresh: Vec::new(),
            first_credit_end: None,
        }
    }

    pub(crate) fn id(&self) -> QueueId {
        self.id
    }

    /// What its node calls it.
    pub(crate) fn name(&self) -> &Address {
        &self.record.name
    }

    /// Where its messages are going: to a peer, or [`PeerId::HERE`].
    pub(crate) fn node(&self) -> PeerId {
        self.record.node
    }

    pub(crate) fn is_outbox(&self) -> bool {
        self.node() != PeerId::HERE
    }

    /// An MQTT session takes its messages in order, with no leases. Those before its cursor have been sent.
    pub(crate) fn is_session(&self) -> bool {
        self.name().is_session()
    }

    /// Whether users know it as a queue or outbox.
    pub(crate) fn is_listed(&self) -> bool {
        !self.record.deleted && !self.is_session()
    }

    /// Whether a message that ends so becomes a dead letter. Nobody could mend those of a session.
    pub(super) fn keeps(&self, outcome: Outcome) -> bool {
        self.rules.keeps(outcome) && !self.is_session()
    }

    /// For that of a session. One send or frame may take it over its limits.
    pub(crate) fn is_full(&self, limits: &SessionSettings) -> bool {
        self.record.log.messages >= limits.max_backlog || self.record.log.bytes >= limits.max_backlog_bytes
    }

    pub(crate) fn target(&self) -> Target {
        Target { node: self.node(), name: self.name().clone() }
    }

    pub(crate) fn address(&self, peers: &Peers) -> Result<Address> {
        peers.address_of(&self.target())
    }

    /// Its messages, but for those that an outbox's peer has taken.
    pub(crate) fn depth(&self) -> u64 {
        self.record.log.messages.saturating_sub(self.sender.kept())
    }

    /// Where the messages of [`Self::depth`] begin. Before that are those that an outbox only keeps.
    pub(crate) fn first_waiting(&self) -> u64 {
        if self.is_outbox() { self.record.cursor } else { 0 }
    }

    /// When the oldest of those was stored.
    pub(crate) fn oldest(&self, txn: &mut Txn<'_>) -> Result<Option<Time>> {
        self.record.log.oldest(txn, self.first_waiting())
    }

    /// In an outbox, where one of a context's messages is. It must be kept, or of the first context that has any unacked.
    pub(crate) fn position(&self, context: &Context, number: u64) -> u64 {
        match number.checked_sub(context.floor + 1) {
            Some(unacked) => self.record.cursor + unacked,
            None => context.first_position + number - 1,
        }
    }

    /// Under which its keys and producers are stored.
    pub(crate) fn key_space(&self) -> QueueId {
        self.record.key_space.unwrap_or(self.id)
    }

    /// The record's rules over those of the configuration.
    pub(crate) fn rules(&self) -> &QueueRules {
        &self.rules
    }

    pub(super) fn set_rules(&mut self, rules: QueueRules) {
        self.sender.set_keeps_until_consumed(self.is_outbox() && rules.keeps_until_consumed());
        self.rules = rules;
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

    /// Appends messages that have consecutive ids. Those with no ttl of their own are given the queue's.
    pub(crate) fn enqueue(
        &mut self,
        commit: &mut Commit,
        first: &Label,
        messages: &[(&Message, Timing)],
    ) -> Result {
        self.append(commit, first, messages, None, false)
    }

    /// The same for dead letters that go back into a queue.
    pub(super) fn enqueue_redriven(
        &mut self,
        commit: &mut Commit,
        first: &Label,
        messages: &[(&Message, Timing)],
    ) -> Result {
        self.append(commit, first, messages, None, true)
    }

    /// The same for messages that another queue has just been given. Their bytes are not written again.
    pub(super) fn enqueue_copies(
        &mut self,
        commit: &mut Commit,
        first: &Label,
        messages: &[(&Message, Timing)],
        originals: &Originals,
    ) -> Result {
        self.append(commit, first, messages, Some(originals), false)
    }

    fn append(
        &mut self,
        commit: &mut Commit,
        first: &Label,
        messages: &[(&Message, Timing)],
        originals: Option<&Originals>,
        is_redriven: bool,
    ) -> Result {
        let (txn, now) = (&mut *commit.txn, commit.now.time);
        let (default_ttl, is_outbox) = (self.rules.ttl(), self.is_outbox());
        let has_holds = !is_outbox && !self.is_session();
        let (mut set_aside, mut done) = (Vec::new(), 0);
        for alike in messages.chunk_by(|one, next| one.1 == next.1) {
            let (Label { id, origin, provenance, offer }, timing) = (first.plus(done), alike[0].1);
            let timing = Timing { ttl: timing.ttl.or(default_ttl), ..timing };
            let is_redriven = is_redriven.then_some(true);
            let source = Source { provenance, is_redriven, offer, ..Source::new(id, origin, now, timing) };
            let (start, count) = (self.record.log.end, alike.len() as u64);
            let alike = alike.iter().map(|(message, _)| *message);
            match originals {
                Some(originals) => {
                    self.edit().log.append_copies(txn, &source, originals, done..done + count)?
                }
                None => self.edit().log.append(txn, &source, alike.clone())?,
            }
            for (nth, message) in (0..).zip(alike.clone()) {
                crate::traced!(Appended {
                    queue: self.id.0,
                    peer: is_outbox.then_some(self.record.node.0),
                    name: self.record.name.clone(),
                    position: start + nth,
                    id: source.first_id().plus(nth),
                    hop_id: source.id.plus(nth),
                    message: message.clone()
                });
                if has_holds
                    && let group = GroupId::of(message)
                    && (group.is_some() || source.visible.is_some())
                {
                    set_aside.push((start + nth, group, source.visible));
                }
            }
            if originals.is_some() && messages.len() > FRESH_COPIES {
                self.fresh.clear();
            } else if is_outbox {
                self.fresh.push(Fresh { start, source, messages: alike.cloned().collect() });
            }
            done += count;
        }
        self.holds(txn).set_aside(set_aside)
    }
}
