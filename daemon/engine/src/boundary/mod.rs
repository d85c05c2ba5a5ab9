//! All that goes into the engine and comes out of it.

pub mod clients;
mod handle;
mod lease;

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use clients::{ConnectionId, Dropped, FromClient, SessionLoss, ToClient};
pub use handle::Handle;
pub use lease::Lease;
use onceq_api::{self as api, Address, Name, Problem, Recipient, Topic, Until};
use onceq_protocol::{ContextId, Frame, Hello, Message, MessageId, Outcome, Progress, Timing, call::Way};

use crate::{Disk, QueueRules, Settings, Subscription, Trust};

/// The world as it is at one step.
#[derive(Debug, Clone, Copy)]
pub struct Moment {
    /// A monotonic clock, from any origin, that runs on while the machine is suspended.
    pub elapsed: Duration,
    /// How much of that the machine has spent suspended.
    pub suspended: Duration,
    /// Milliseconds since 1970. It may be wrong, and may step either way.
    pub wall: u64,
    pub disk: Disk,
    /// Bytes of messages that answers may yet take up. The rest is held by answers still being read.
    pub answer_memory: u64,
    /// Fresh bits from outside the process, whose own memory may have been reverted to a snapshot.
    pub random: u64,
}

/// Ties an answer to its request. The caller never reuses one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// One connection to a peer. The caller never reuses one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

#[derive(Debug, Clone)]
pub enum Input {
    Request(RequestId, Request),
    /// Nobody wants the answer any more. If the request is waiting, it gets none.
    Cancel(RequestId),
    /// If the request is waiting, it is to be answered now, as if its time were up.
    EndWait(RequestId),
    /// A node has proved this key and said Hello.
    LinkUp(LinkId, String, Hello),
    LinkDown(LinkId),
    Frame(LinkId, Frame),
    Client(ConnectionId, FromClient),
    /// The node is stopping: from now on, requests are answered without waiting.
    Drain,
}

#[derive(Debug, Clone)]
pub enum Request {
    Send(Send),
    Producer {
        to: Recipient,
        producer: Name,
    },
    EndProducer {
        to: Recipient,
        producer: Name,
    },
    Receive(Receive),
    Settle {
        queue: Name,
        leases: Vec<Lease>,
        action: Action,
        /// Why the attempt failed. A dead letter keeps that of its last.
        error: Option<String>,
    },
    /// Acks and sends, or does neither. No two of the sends have the same recipient.
    AckAndSend {
        queue: Name,
        leases: Vec<Lease>,
        sends: Vec<Send>,
    },
    Receipt(ReceiptQuery),
    /// With `is_own`, only a message that this node accepted is found.
    Key {
        to: Recipient,
        key: String,
        is_own: bool,
    },
    Peek(Peek),
    Queue(Address),
    Status,
    /// Sets the rules that are `Some`, and clears those that are named.
    Configure {
        address: Address,
        set: Box<QueueRules>,
        clear: Vec<String>,
    },
    Job(Address, Job),
    /// A redrive or a purge of only those dead letters.
    JobOn(Address, Job, Vec<MessageId>),
    SetPeer(Name, PeerEdit),
    RemovePeer(Name),
    Invite(Invite),
    Invites,
    /// By their name or pattern.
    RevokeInvites(String),
    /// `name` is what the joiner calls itself, if it has said.
    Redeem {
        digest: String,
        key: String,
        name: Option<Name>,
    },
    /// None deletes it.
    SetSubscription(Name, Option<Subscription>),
    Subscription(Name),
    Subscriptions {
        after: Option<Name>,
        max: usize,
    },
    /// Those after this client id, which have `containing` in theirs.
    Sessions {
        after: Option<String>,
        containing: String,
        max: usize,
    },
    DeleteSession(String),
    /// Puts new settings in force. Those that go into Hello must be unchanged.
    Reload(Box<Settings>),
    Call(Place),
    NextCall {
        service: Name,
        wait: Duration,
    },
    /// Undoes a [`Request::NextCall`] whose call nobody has seen.
    GiveBack(Taken),
    /// With the reply, or the words of a failure.
    Reply(Handle, Result<Bytes, String>),
}

#[derive(Debug, Clone)]
pub struct Invite {
    /// It stands for the ticket's secret.
    pub digest: String,
    /// A name, or a pattern under which `uses` nodes may join.
    pub name: String,
    pub uses: u64,
    pub rights: Rights,
    pub ttl: Duration,
}

#[derive(Debug, Clone)]
pub struct Place {
    pub address: Address,
    pub body: Bytes,
    pub timeout: Duration,
}

/// A call that an answerer is to run.
#[derive(Debug, Clone)]
pub struct Taken {
    pub handle: Handle,
    pub from: Name,
    pub body: Bytes,
    /// From the step's moment to its deadline.
    pub left: Duration,
}

/// Work on a whole queue, which is done a bite at a time between other work.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Job {
    Purge,
    PurgeDead,
    Redrive,
    Delete,
}

/// What is None stays as it is.
#[derive(Debug, Clone, Default)]
pub struct PeerEdit {
    pub key: Option<String>,
    pub address: Option<Option<String>>,
    pub rights: Rights,
    pub max_rate: Option<Option<u64>>,
}

/// The lists of a [`Trust`] that are to be set.
#[derive(Debug, Clone, Default)]
pub struct Rights {
    pub queues: Option<Vec<String>>,
    pub forward: Option<Vec<String>>,
    pub topics: Option<Vec<String>>,
}

#[derive(Debug, Clone)]
pub struct Send {
    pub to: Recipient,
    /// Whether a publish succeeds though no subscription matches.
    pub allow_none: bool,
    /// A producer, and its number for the first message.
    pub producer: Option<(Name, u64)>,
    /// To be kept with the producer, if this send follows its last number. If not, the send is refused.
    pub checkpoint: Option<String>,
    /// For a single message, the key under which an earlier release would have stored it, if that is another.
    pub former_key: Option<String>,
    pub messages: Vec<(Message, Timing)>,
}

impl Send {
    pub fn new(address: Address, messages: Vec<(Message, Timing)>) -> Self {
        Self { messages, ..Self::empty(address) }
    }

    pub fn empty(to: impl Into<Recipient>) -> Self {
        Self {
            to: to.into(),
            allow_none: false,
            producer: None,
            checkpoint: None,
            former_key: None,
            messages: Vec::new(),
        }
    }
}

#[derive(Debug, Clone)]
pub struct Receive {
    pub queue: Name,
    pub max: u64,
    pub wait: Duration,
    pub lease: Option<Duration>,
    /// A digest of the receive's key. A repeat gets the messages that the first still holds.
    pub key: Option<u64>,
}

/// Looks at messages without leasing them.
#[derive(Debug, Clone)]
pub struct Peek {
    pub address: Address,
    /// Whether to look at the dead letters.
    pub dead: bool,
    /// The position to start from.
    pub from: u64,
    pub max: u64,
}

/// What to do with leased messages.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Ack,
    Nack(Duration),
    Reject,
    Extend(Duration),
    /// Undoes a receive whose messages nobody has worked on, so that it does not count as an attempt.
    Undo,
}

#[derive(Debug, Clone, Copy)]
pub struct ReceiptQuery {
    pub id: MessageId,
    /// How many consecutive ids it covers. The answer is for the one that is furthest behind.
    pub count: u64,
    pub until: Option<Until>,
    pub wait: Duration,
}

impl ReceiptQuery {
    /// Whether there is no more to wait for.
    pub(crate) fn is_met_by(&self, progress: Progress) -> bool {
        match progress {
            Progress::Queued => self.until.is_none(),
            Progress::Delivered => self.until != Some(Until::Consumed),
            Progress::Ended(_) => true,
        }
    }
}

/// The result of one step. Everything that it reports is on disk.
#[derive(Debug, Default)]
pub struct Step {
    pub outputs: Vec<Output>,
    /// Its [`Moment::elapsed`].
    pub began: Duration,
    /// How many commits the store has had with it.
    pub commits: u64,
    /// The bytes of messages in its answers.
    pub(crate) answer_bytes: u64,
    pub counts: Counts,
    pub committed: bool,
    /// Whether [`Engine::roster`](crate::Engine::roster) has changed.
    pub roster_changed: bool,
    /// Whether [`Engine::webhooks`](crate::Engine::webhooks) has.
    pub webhooks_changed: bool,
    pub session_losses: Vec<SessionLoss>,
}

#[derive(Debug)]
pub enum Output {
    Answer(RequestId, Result<Answer, Problem>),
    Frame(LinkId, Frame),
    Client(ConnectionId, ToClient),
    /// On this link, the outbox for what the peer calls this address has this priority from now on.
    Priority(LinkId, Address, u8),
    /// Nothing has come on this link for too long. Unless the network explains that, it is to be made anew.
    Unanswered(LinkId),
    /// The engine has dropped the link, for this reason.
    Close(LinkId, &'static str),
}

#[derive(Debug)]
pub enum Answer {
    Sent(Sent),
    Done,
    Received(Vec<Delivery>),
    Producer(api::Producer),
    Settled {
        /// The indices of the leases that were stale.
        stale: Vec<usize>,
        /// How many messages became dead letters.
        dead: u64,
    },
    /// The stale leases, and the answer to each send. There are none unless this request stored them.
    AckedAndSent(Vec<usize>, Vec<Sent>),
    Receipt(Receipt),
    Found(Vec<Found>),
    Peeked(Page),
    Queue(Box<api::Queue>),
    Status(Status),
    /// How many messages a job dealt with, and how many dead letters are left.
    JobDone(u64, u64),
    /// The same, and the ids that no dead letter has.
    JobDoneOn(u64, u64, Vec<MessageId>),
    PeerRemoved(api::PeerRemoved),
    Invites(Vec<api::OpenInvite>),
    Revoked(u64),
    Subscription(api::Subscription),
    Subscriptions(api::Subscriptions),
    Sessions(api::Sessions),
    SessionDeleted(Box<api::Session>),
    Replied(Bytes),
    /// None if the wait ran out.
    Taken(Option<Taken>),
}

#[derive(Debug, Clone)]
pub struct Receipt {
    pub id: MessageId,
    pub progress: Progress,
    /// Where it was sent, unless that queue has been deleted.
    pub address: Option<Address>,
    /// On a route, the node where it waits or has failed.
    pub at: Option<Name>,
    /// Why it waits, if something is in its way.
    pub blocked: Option<String>,
    /// Set for a fan-out or a publish, which has no address of its own.
    pub copies: Option<Copies>,
    /// The contexts in which it can change.
    pub(crate) contexts: Vec<ContextId>,
}

impl Receipt {
    /// One that says no more than this, and that nobody can wait on.
    pub(crate) fn new(id: MessageId, progress: Progress) -> Self {
        Self { id, progress, address: None, at: None, blocked: None, copies: None, contexts: Vec::new() }
    }
}

/// A message that has the key which was asked for.
#[derive(Debug)]
pub struct Found {
    pub from: Name,
    pub receipt: Receipt,
}

#[derive(Debug, Clone)]
pub struct Copies {
    pub is_published: bool,
    /// By address. Each has one.
    pub receipts: Vec<Receipt>,
}

/// Who may link to this node.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Roster {
    pub peers: BTreeMap<Name, Trust>,
    /// Whether a stranger may have a ticket.
    pub has_invites: bool,
}

#[derive(Debug)]
pub struct Sent {
    pub messages: Vec<Accepted>,
    /// How far the new ones have come.
    pub progress: Progress,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Accepted {
    pub id: Option<MessageId>,
    pub duplicate: bool,
}

#[derive(Debug, Clone)]
pub struct Delivery {
    pub id: MessageId,
    pub from: Name,
    pub topic: Option<Topic>,
    pub lease: Lease,
    pub message: Message,
}

#[derive(Debug)]
pub struct Page {
    pub messages: Vec<Peeked>,
    /// Where the next page starts, if there is one.
    pub next: Option<u64>,
}

#[derive(Debug)]
pub struct Peeked {
    pub id: MessageId,
    pub from: Name,
    pub topic: Option<Topic>,
    pub position: u64,
    /// For a dead letter, why it is one.
    pub reason: Option<Outcome>,
    /// And why its last attempt failed.
    pub error: Option<String>,
    /// None if it is corrupt.
    pub message: Option<Message>,
}

#[derive(Debug, Default)]
pub struct Status {
    pub queues: Vec<api::Queue>,
    /// Without what only the links know: the last error and the round trip.
    pub peers: Vec<api::Peer>,
    pub barrier_entries: u64,
    pub subscriptions: u64,
    pub mqtt: api::Mqtt,
    pub store_bytes: u64,
    /// How many more bytes of messages it would take.
    pub free_space: u64,
    /// Whether messages are being refused for lack of disk.
    pub is_disk_full: bool,
    pub services: Vec<api::Service>,
    /// In the tables that tell calls from their duplicates.
    pub call_rows: u64,
}

/// What happened in one step, for the metrics.
#[derive(Debug, Default)]
pub struct Counts {
    /// Taken from producers.
    pub accepted: u64,
    /// Acked by peers as delivered.
    pub forwarded: u64,
    /// Taken from one peer, to be sent on to another.
    pub relayed: u64,
    /// Published here, by producers or by peers.
    pub published: u64,
    /// Put into queues here.
    pub delivered: u64,
    pub consumed: u64,
    pub expired: u64,
    pub purged: u64,
    pub redriven: u64,
    pub duplicates: BTreeMap<Layer, u64>,
    /// By reason.
    pub dead: BTreeMap<&'static str, u64>,
    pub calls_sent: BTreeMap<Way, u64>,
    pub calls_taken: u64,
    /// Contexts that had to go on under a new name.
    pub forks: u64,
    /// The bytes of messages that the scrub has read, and the corrupt messages that it has found.
    pub scrubbed_bytes: u64,
    pub scrubbed_corrupt: u64,
    /// Taken from MQTT clients, and sent to them for the first time.
    pub mqtt_received: u64,
    pub mqtt_sent: u64,
    pub mqtt_dropped: BTreeMap<Dropped, u64>,
}

/// The barrier that stopped a duplicate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Layer {
    Producer,
    Key,
    Link,
    Call,
    Mqtt,
}

impl Counts {
    pub(crate) fn drop_for_mqtt(&mut self, why: Dropped, count: u64) {
        if count > 0 {
            *self.mqtt_dropped.entry(why).or_default() += count;
        }
    }

    pub(crate) fn duplicates(&mut self, layer: Layer, count: u64) {
        if count > 0 {
            *self.duplicates.entry(layer).or_default() += count;
        }
    }
}
