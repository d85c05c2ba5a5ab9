//! All that the engine keeps between steps. Its size follows the number of queues, peers and
//! unfinished contexts, not the number of messages.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use onceq_api::Name;
use onceq_protocol::{BootId, ContextId};
use onceq_store::{
    keys::Keys,
    records::{NodeRecord, PeerId, QueueId, Time},
};

use super::{
    RequestId, Settings, calls::Calls, clock::Clock, jobs::RunningJob, peer::Peers, queue::Queues,
    timers::Timers, waits::Wait,
};

#[derive(Clone)]
pub(super) struct State {
    pub(super) settings: Settings,
    pub(super) node: NodeRecord,
    pub(super) boot: BootId,
    pub(super) clock: Clock,
    pub(super) random: fastrand::Rng,
    pub(super) queues: Queues,
    pub(super) peers: Peers,
    pub(super) has_invites: bool,
    pub(super) keys: Keys,
    pub(super) calls: Calls,
    /// The size of the last messages that the disk had no room for, and when that was.
    pub(super) lacked_room: Option<(u64, Time)>,

    /// The requests that are waiting for something, and when each stops.
    pub(super) waits: BTreeMap<RequestId, Wait>,
    pub(super) wait_ends: Timers<RequestId>,
    /// The waits for receipts again, by context.
    pub(super) watchers: BTreeMap<ContextId, BTreeSet<RequestId>>,
    pub(super) draining: bool,

    /// Queues that may have messages for their long polls.
    pub(super) to_serve: BTreeSet<QueueId>,
    /// Peers whose outboxes may have messages to send.
    pub(super) to_pump: BTreeSet<PeerId>,
    /// In the order of their turns.
    pub(super) jobs: VecDeque<RunningJob>,
    pub(super) timers: Timers<Timer>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    /// The first lease or delay on disk ends.
    Holds,
    /// The first ttl on disk ends.
    Ttl,
    /// The first expiry on disk is due.
    Sweep,
    /// A queue has a message for a long poll, but there was no memory for the answer.
    Serve(QueueId),
    /// An outbox has had no Ack.
    Probe(QueueId),
    /// An inflow has had no AckAck.
    Repeat(PeerId, Name),
    /// A peer has been silent since it was sent messages.
    Silence(PeerId),
    /// Someone is still waiting for a receipt of this context.
    Watched(ContextId),
    /// A peer has a new boot, and its old one has not shown that it lives.
    Handover(PeerId),
    /// A call to or from a node has something due.
    Calls(PeerId),
}

impl State {
    pub(super) fn new(
        settings: Settings,
        node: NodeRecord,
        boot: BootId,
        clock: Clock,
        random: fastrand::Rng,
        keys: Keys,
    ) -> Self {
        Self {
            calls: Calls::recover(node.calls),
            settings,
            node,
            boot,
            clock,
            random,
            queues: Queues::default(),
            peers: Peers::default(),
            has_invites: false,
            keys,
            lacked_room: None,
            waits: BTreeMap::new(),
            wait_ends: Timers::default(),
            watchers: BTreeMap::new(),
            draining: false,
            to_serve: BTreeSet::new(),
            to_pump: BTreeSet::new(),
            jobs: VecDeque::new(),
            timers: Timers::default(),
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let is_done = self.to_serve.is_empty() && self.to_pump.is_empty() && self.jobs.is_empty();
        [(!is_done).then_some(Time(0)), self.timers.next(), self.wait_ends.next()].into_iter().flatten().min()
    }
}
