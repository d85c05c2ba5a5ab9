//! Holds all that the nodes do against the specification S, with one S for each flow.
//!
//! It follows each acceptance of each message through every queue that it enters. Whatever would else be a
//! violation needs its own cause: an event that happened to that very message.

mod accidents;
mod answers;
mod events;
mod receipts;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use onceq_api::{Address, Name};
use onceq_engine::Lease;
use onceq_protocol::{ContextId, Message, MessageId, Outcome, Progress, Timing};
use onceq_tests::Spec;

use crate::{names::node_name, node::Time, world::Checked};

/// A message, by its place among all that the clients have made.
pub(crate) type Serial = usize;
/// An acceptance, by its place among all that the nodes have made.
type Nth = usize;

/// A queue, by its node and its name. At any other node it stands for the outbox to that queue.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub(crate) node: usize,
    pub(crate) queue: Name,
}

impl Place {
    /// With the node's first name.
    pub(crate) fn address(&self) -> Address {
        Address { queue: self.queue.clone(), node: Some(node_name(self.node)) }
    }
}

/// The messages from one node to one queue.
pub(crate) struct Flow {
    pub(crate) from: usize,
    pub(crate) to: Place,
    pub(crate) spec: Spec<Nth>,
}

pub(crate) struct Record {
    pub(crate) flow: usize,
    pub(crate) message: Message,
    pub(crate) timing: Timing,
    pub(crate) is_too_large: bool,
    pub(crate) acceptances: Vec<Nth>,
}

/// One time that a node gave a message an id. It has more after a restore, a loss, a delete or a redrive.
/// All of this is about what has ever happened, whether or not a store still knows it.
pub(crate) struct Acceptance {
    pub(crate) serial: Serial,
    pub(crate) id: MessageId,
    /// Tells the request that brought it from the repeats of that request.
    request: u64,
    at: Time,
    is_redriven: bool,
    timing: Timing,
    /// More than one only if its destination has gone back.
    arrivals: u64,
    /// Those of them that an old frame brought, after its sender had had the Ack.
    returns: u64,
    /// How often its destination has been told since then that its outbox is no more.
    outboxes_forgotten: u64,
    /// How its first stay in its queue has ended.
    endings: BTreeSet<Outcome>,
    /// How it has stood since it was first redriven there, in order.
    revisions: Vec<Progress>,
    /// What it has become by redrives in its outbox.
    successors: Vec<Nth>,
    /// Why it has been taken out of its outbox.
    withdrawals: BTreeSet<Outcome>,
    /// Its sender has said that it has not arrived.
    is_denied: bool,
    /// It was unacked in a copy of its sender's store, which has then been run.
    is_copied: bool,
    /// Its destination has gone back to before it arrived, or was passed over.
    is_forgotten: bool,
    /// Its destination has gone back to before it arrived, if it did, and so has lost any verdict on it.
    is_verdict_lost: bool,
    /// Another copy of its sender may have released its outcome.
    may_stay_delivered: bool,
}

impl Acceptance {
    fn has_arrived(&self) -> bool {
        self.arrivals > 0
    }
}

/// A message's stay in a queue or an outbox.
#[derive(Clone)]
struct Stay {
    nth: Nth,
    id: MessageId,
    since: Time,
    /// False if it was redriven in its queue.
    is_first: bool,
    lease: Option<Lease>,
}

#[derive(Clone)]
struct Queue {
    place: Place,
    /// By position.
    stays: BTreeMap<u64, Stay>,
    /// In an outbox, by position, even if they have been withdrawn.
    unacked: BTreeMap<u64, Nth>,
    dead: VecDeque<Stay>,
}

/// When an operator's requests about one queue or outbox last began.
#[derive(Clone, Copy, Default)]
struct Orders {
    purge: Option<Time>,
    purge_dead: Option<Time>,
    redrive: Option<Time>,
    delete: Option<Time>,
    /// A delete, or a change of `key_scope`.
    forget: Option<Time>,
    /// When the last delete that was answered began, and when that answer came.
    deleted: Option<(Time, Time)>,
}

/// What one store knows. It goes back in time with the store.
#[derive(Clone, Default)]
pub(crate) struct History {
    pub(crate) accepted: BTreeMap<Serial, Vec<Nth>>,
    given_ids: BTreeSet<MessageId>,
    /// Acked by their destination as delivered.
    forwarded: BTreeSet<Nth>,
    /// When a receipt first said `lost`.
    called_lost: BTreeMap<Nth, Time>,
    entered: BTreeMap<Nth, (MessageId, Time)>,
    /// By their ids in the store.
    queues: BTreeMap<u64, Queue>,
    /// The leases that have ended their messages.
    settled: BTreeMap<(Lease, Serial), (Outcome, Time)>,
    orders: BTreeMap<Place, Orders>,
}

impl History {
    fn orders(&self, place: &Place) -> Orders {
        self.orders.get(place).copied().unwrap_or_default()
    }
}

/// What the oracle knows of one machine.
#[derive(Clone)]
pub(crate) struct Machine {
    /// The node that its peers take it for. That is itself, unless it is a clone.
    pub(crate) identity: usize,
    pub(crate) history: History,
    /// The least time for which it remembers keys and producers.
    pub(crate) remembers: Time,
    /// Whether it keeps so few tags of leases that it may forget one which is still in use.
    pub(crate) forgets_leases: bool,
    /// Until it steps, no ttl or delay may end early.
    pub(crate) is_clock_true: bool,
    /// Whether a copy of its store has been run, in its place or beside it.
    pub(crate) is_copied: bool,
    is_reverted: bool,
}

impl Machine {
    pub(crate) fn new(identity: usize, remembers: Time, forgets_leases: bool) -> Self {
        let history = History::default();
        Self {
            identity,
            history,
            remembers,
            forgets_leases,
            is_clock_true: true,
            is_copied: false,
            is_reverted: false,
        }
    }
}

#[derive(Default)]
pub(crate) struct Oracle {
    pub(crate) flows: Vec<Flow>,
    pub(crate) records: Vec<Record>,
    pub(crate) acceptances: Vec<Acceptance>,
    pub(crate) machines: Vec<Machine>,
    /// The contexts that a receiver has called too old to know, wholly or in part.
    too_old: BTreeSet<ContextId>,
    /// How consumers have asked for their leases to end.
    wishes: BTreeSet<(Lease, Serial, Outcome)>,
    pub(crate) now: Time,
    /// Of the queues `a` and `b`.
    pub(crate) max_depth: Option<u64>,
    pub(crate) max_attempts: Option<u32>,
    /// The outcomes and the rarer turns of events that it has seen.
    pub(crate) seen: BTreeMap<&'static str, u64>,
}

pub(crate) fn serial_of(message: &Message) -> Serial {
    Serial::from_le_bytes(*message.body().first_chunk().expect("each body starts with its serial"))
}

pub(crate) fn require(holds: bool, serial: Serial, otherwise: &str) -> Checked {
    if holds { Ok(()) } else { Err(format!("message {serial} {otherwise}")) }
}

impl Oracle {
    pub(crate) fn add_flow(&mut self, from: usize, to: Place) -> usize {
        self.flows.push(Flow { from, to, spec: Spec::default() });
        self.flows.len() - 1
    }

    /// The first message that is still owed to its queue.
    pub(crate) fn owed(&self) -> Option<Serial> {
        self.flows.iter().find_map(|flow| flow.spec.owed().next()).map(|nth| self.acceptances[nth].serial)
    }

    pub(crate) fn are_clocks_true(&self) -> bool {
        self.machines.iter().all(|machine| machine.is_clock_true)
    }

    fn see(&mut self, what: &'static str) {
        *self.seen.entry(what).or_default() += 1;
    }

    fn record(&self, nth: Nth) -> &Record {
        &self.records[self.acceptances[nth].serial]
    }

    fn flow(&self, nth: Nth) -> &Flow {
        &self.flows[self.record(nth).flow]
    }

    fn spec(&mut self, nth: Nth) -> &mut Spec<Nth> {
        &mut self.flows[self.records[self.acceptances[nth].serial].flow].spec
    }

    /// The machines at the two ends of its flow.
    fn ends(&self, nth: Nth) -> [&Machine; 2] {
        [self.machines[self.flow(nth).from].identity, self.flow(nth).to.node].map(|node| &self.machines[node])
    }

    /// Whether the clocks of either end may say that so long has passed since it was accepted.
    fn may_be_older_than(&self, nth: Nth, span: Time) -> bool {
        self.now >= self.acceptances[nth].at + span || self.ends(nth).iter().any(|end| !end.is_clock_true)
    }

    /// Whether the destination may have had the same key and body under another id.
    fn has_twin(&self, nth: Nth) -> bool {
        let record = self.record(nth);
        let has_arrived = |other: &Nth| *other != nth && self.acceptances[*other].has_arrived();
        let is_own_twin = self.acceptances[nth].has_arrived() && self.may_fork_differently(nth);
        record.message.key().is_some() && (is_own_twin || record.acceptances.iter().any(has_arrived))
    }

    /// Three accidents to one message: it was given a used number after a revert, its sender then went back
    /// to before that was found out, and its destination no longer has the tags that showed it.
    fn may_fork_differently(&self, nth: Nth) -> bool {
        let ([sender, destination], acceptance) = (self.ends(nth), &self.acceptances[nth]);
        sender.is_reverted && acceptance.is_copied && (destination.is_copied || self.is_too_old(nth))
    }
}
