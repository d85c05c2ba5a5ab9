//! The values in the store's tables. Each is a CBOR array in the order of its `#[n]`, so a later
//! release can append optional fields without a migration. Never renumber or reuse one.

use std::{ops::Range, time::Duration};

use minicbor::{Decode, Encode};
use onceq_api::{Address, Name, Topic};
use onceq_common::millis;
use onceq_protocol::{
    CommitTag, Context, ContextId, Lineage, Message, MessageId, Outcome, Outcomes, Provenance, RangeSet,
    Stamp, StoreId, Tally, Timing,
    call::{Clocks, Reserved},
    cbor,
};

use super::{QueueRules, Trust, sessions::Offer};

macro_rules! numbers {
    ($($(#[$doc:meta])* $number:ident),* $(,)?) => {$(
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
        #[cbor(transparent)]
        pub struct $number(#[n(0)] pub u64);
    )*};
}

numbers! {
    /// A peer, whatever it is called today.
    PeerId,
    /// A queue or an outbox.
    QueueId,
    /// A sequence of messages: a queue's own, or its dead letters.
    LogId,
    /// The bytes of a run that format 1 or 2 wrote.
    BlobId,
    /// A digest of a group's name. Two groups that shared one would only wait for each other.
    GroupId,
    /// An MQTT session.
    SessionId,
    /// The random bits shared by the leases of one receive.
    LeaseId,
    /// Milliseconds on the store's own clock. It ignores steps of the wall clock while the node runs,
    /// and uses it only to judge how long the node was down. For leases, delays and ages.
    Time,
    /// Milliseconds for which the node has run, over all its starts. No wall clock can advance it,
    /// so it decides when to forget keys, producers, barriers and receipts.
    Uptime,
}

/// A peer, the address here that it sends to, and a context.
pub type BarrierId = (PeerId, Address, ContextId);

/// A digest of a way that messages come by, a context of their first node, and which page of its numbers.
pub type ArrivalsId = (u64, ContextId, u64);

impl PeerId {
    /// This node.
    pub const HERE: Self = Self(0);
}

impl GroupId {
    #[inline]
    pub fn of(message: &Message) -> Option<Self> {
        message.group().map(|group| Self(xxhash_rust::xxh3::xxh3_64(group.as_bytes()).max(1)))
    }
}

impl Time {
    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl Uptime {
    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }
}

/// The clocks, read together.
#[derive(Debug, Clone, Copy, Default, Encode, Decode)]
pub struct Now {
    #[n(0)]
    pub time: Time,
    #[n(1)]
    pub uptime: Uptime,
    /// Milliseconds since 1970, as the machine believes.
    #[n(2)]
    pub wall: u64,
}

impl Now {
    pub fn clocks(self) -> Clocks {
        Clocks { steady: self.time.0, wall: self.wall }
    }
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct NodeRecord {
    #[n(0)]
    pub store: StoreId,
    #[cbor(n(1), with = "cbor::name")]
    pub name: Name,
    #[n(2)]
    pub last_stamp: Stamp,
    /// The last number given to a peer, queue, log, blob or expiry.
    #[n(3)]
    pub last_serial: u64,
    /// When this was written.
    #[n(4)]
    pub clock: Now,
    /// An estimate of the pages that hold live rows, in bytes.
    #[n(5)]
    pub live_bytes: u64,
    /// How many times this has been written.
    #[n(6)]
    pub commits: u64,
    #[cbor(n(7), default)]
    pub calls: Reserved,
    /// The tags of the last commits that gave leases. See [`Grant`].
    #[cbor(n(8), default)]
    pub grants: Lineage,
}

impl NodeRecord {
    pub fn new(store: StoreId, name: Name, clock: Now) -> Self {
        Self {
            store,
            name,
            last_stamp: Stamp(0),
            last_serial: 0,
            clock,
            live_bytes: 0,
            commits: 0,
            calls: Reserved::default(),
            grants: Lineage::default(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct PeerRecord {
    #[cbor(n(0), with = "cbor::name")]
    pub name: Name,
    #[n(1)]
    pub key: String,
}

impl PeerRecord {
    pub fn new(name: Name, key: String) -> Self {
        Self { name, key }
    }
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct QueueRecord {
    /// What its node calls it.
    #[cbor(n(0), with = "cbor::address")]
    pub name: Address,
    /// Where the queue is. For any node but this one, the record is an outbox.
    #[n(1)]
    pub node: PeerId,
    /// Random bits that tie leases to this queue.
    #[n(2)]
    pub nonce: u32,
    #[n(3)]
    pub log: Log,
    #[n(4)]
    pub dead: Log,
    /// In a queue, the first position never leased; each message before it has a hold, or waits
    /// for an earlier one of its group. In an outbox, the first position not yet acked.
    #[n(5)]
    pub cursor: u64,
    #[n(6)]
    pub leased: u64,
    #[n(7)]
    pub delayed: u64,
    /// The last few receives that had a key, so that a retry finds the same messages.
    #[n(8)]
    pub receives: Vec<(LeaseId, Range<u64>)>,
    /// In an outbox, the receiver's tally.
    #[n(9)]
    pub tally: Tally,
    /// The settings that were made through the API.
    #[cbor(n(10), default)]
    pub rules: QueueRules,
    /// It is hidden, and goes once the receipts of all its messages are final.
    #[cbor(n(11), default)]
    pub deleted: bool,
    /// Its keys and producers are kept under this, if not under its own id. Each delete gives it a new one.
    #[n(12)]
    pub key_space: Option<QueueId>,
}

impl QueueRecord {
    pub fn new(name: Address, node: PeerId, nonce: u32, log: LogId, dead: LogId) -> Self {
        Self {
            name,
            node,
            nonce,
            log: Log { id: log, ..Log::default() },
            dead: Log { id: dead, ..Log::default() },
            cursor: 0,
            leased: 0,
            delayed: 0,
            receives: Vec::new(),
            tally: Tally::default(),
            rules: QueueRules::default(),
            deleted: false,
            key_space: None,
        }
    }
}

#[derive(Debug, Clone, Copy, Default, Encode, Decode)]
pub struct Log {
    #[n(0)]
    pub id: LogId,
    /// The position that the next message will have.
    #[n(1)]
    pub end: u64,
    #[n(2)]
    pub messages: u64,
    /// The size of their bodies.
    #[n(3)]
    pub bytes: u64,
}

/// Describes messages with consecutive ids and positions, and where their bytes are. It is kept apart from
/// those, so that damage to one body cannot hide the others.
#[derive(Debug, Clone, Encode, Decode)]
pub struct Run {
    #[n(0)]
    pub source: Source,
    /// 0 unless format 1 or 2 wrote its bytes.
    #[n(1)]
    pub blob: BlobId,
    /// The size of each message. One that had gone when the run was last moved has 0.
    #[cbor(n(2), with = "cbor::sizes")]
    pub sizes: Vec<u32>,
    /// For each message, the bytes of its key and headers. Trailing zeros are left out.
    #[n(3)]
    pub extras: Vec<u16>,
    /// The indices of messages that have been removed. The run goes with its last one.
    #[n(4)]
    pub gone: RangeSet,
    /// For each message, a digest of its group, or 0. Trailing zeros are left out.
    #[cbor(n(5), default)]
    pub groups: Vec<GroupId>,
    /// Set if it was cut from another run, whose blob it uses.
    #[n(6)]
    pub part: Option<BlobPart>,
    /// Where its bytes are, unless it has a blob.
    #[cbor(n(7), default)]
    pub extents: Vec<Extent>,
    /// Whether it is one of several copies that were made with the same bytes.
    #[cbor(n(8), default)]
    pub is_shared: bool,
}

/// Bytes within one segment of the commit log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Extent {
    /// From the start of the file.
    #[n(0)]
    pub offset: u64,
    #[n(1)]
    pub length: u64,
}

#[derive(Debug, Clone, Copy, Encode, Decode)]
pub struct BlobPart {
    /// Where the run's first message starts.
    #[n(0)]
    pub offset: u64,
    #[n(1)]
    pub blob_size: u64,
}

/// Where and when a message, or the first of a run, came from.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Source {
    /// The id under which `origin` numbered it. Acks and receipts go by this.
    #[n(0)]
    pub id: MessageId,
    #[n(1)]
    pub origin: PeerId,
    #[n(2)]
    pub stored_at: Time,
    /// For a dead letter, why it is one.
    #[n(3)]
    pub reason: Option<Outcome>,
    #[n(4)]
    pub expires: Option<Time>,
    /// When it may first be handed out.
    #[n(5)]
    pub visible: Option<Time>,
    /// As `origin` gave it.
    #[n(6)]
    pub provenance: Option<Provenance>,
    /// For a dead letter, why its last attempt failed.
    #[n(7)]
    pub error: Option<String>,
    /// Set once it has been redriven in its queue. Its sender has then had an outcome already.
    #[n(8)]
    pub is_redriven: Option<bool>,
    /// Set in the queue of an MQTT session.
    #[n(9)]
    pub offer: Option<Box<Offer>>,
}

impl Source {
    pub fn new(id: MessageId, origin: PeerId, now: Time, timing: Timing) -> Self {
        let from_now = |millis: Option<u64>| millis.map(|millis| Time(now.0.saturating_add(millis)));
        Self {
            id,
            origin,
            stored_at: now,
            reason: None,
            expires: from_now(timing.ttl),
            visible: from_now(timing.delay),
            provenance: None,
            error: None,
            is_redriven: None,
            offer: None,
        }
    }

    /// What is left of its ttl and delay.
    pub fn timing(&self, now: Time) -> Timing {
        let left = |time: Option<Time>| time.map(|time| time.0.saturating_sub(now.0));
        Timing { ttl: left(self.expires), delay: left(self.visible).filter(|delay| *delay > 0) }
    }

    pub fn plus(&self, count: u64) -> Self {
        Self {
            id: self.id.plus(count),
            provenance: self.provenance.as_ref().map(|first| first.plus(count)),
            error: self.error.clone(),
            offer: self.offer.clone(),
            ..*self
        }
    }

    /// The id that its sender was given, and that consumers see.
    pub fn first_id(&self) -> MessageId {
        self.provenance.as_ref().and_then(|provenance| provenance.id).unwrap_or(self.id)
    }

    pub fn topic(&self) -> Option<&Topic> {
        self.provenance.as_ref()?.trail.topic.as_ref()
    }
}

/// The state of consecutive messages that have been leased together.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Hold {
    #[n(0)]
    pub positions: Range<u64>,
    #[n(1)]
    pub attempt: u32,
    #[n(2)]
    pub lease: LeaseId,
    #[n(3)]
    pub state: HoldState,
    #[n(4)]
    pub grant: Option<Grant>,
    /// What the nack of the last attempt said.
    #[n(5)]
    pub error: Option<String>,
}

/// Names the commit that gave a lease, so that a store which went back in time knows that it never did.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Grant {
    /// Counts the commits that gave leases.
    #[n(0)]
    pub number: u64,
    #[n(1)]
    pub tag: CommitTag,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum HoldState {
    #[n(0)]
    Leased(#[n(0)] Time),
    #[n(1)]
    Delayed(#[n(0)] Time),
    #[n(2)]
    Ready,
    /// The messages are gone. Kept for a time where a repeated ack could otherwise be misjudged.
    #[n(3)]
    Ended(#[n(0)] Time, #[n(1)] Outcome),
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct ContextRecord {
    #[n(0)]
    pub queue: QueueId,
    #[n(1)]
    pub context: Context,
}

/// What is kept of one of a peer's outboxes, beside its barriers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub struct InflowRecord {
    /// The two counts of a [`Tally`].
    #[n(0)]
    pub total: u64,
    #[n(1)]
    pub missing: u64,
    /// How many rows it has in `accepted_tags`.
    #[cbor(n(2), default)]
    pub tag_rows: u64,
    /// Whether it has a row in the expiries.
    #[cbor(n(3), default)]
    pub is_lapsing: bool,
}

impl InflowRecord {
    pub fn tally(self) -> Tally {
        Tally { total: self.total, missing: self.missing }
    }
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct RestingBarrier {
    #[n(0)]
    pub barrier: onceq_protocol::Barrier,
    #[n(1)]
    pub since: Uptime,
}

#[derive(Debug, Clone, Copy, Encode, Decode)]
pub struct KeyRecord {
    #[n(0)]
    pub id: MessageId,
    /// XXH3-64 of the body.
    #[n(1)]
    pub digest: u64,
    #[n(2)]
    pub until: Uptime,
    /// Where the message came from, if that is not the origin in the row's key.
    #[n(3)]
    pub origin: Option<PeerId>,
    /// For a peer's message, the id that its first node gave it. Format 2 kept neither that nor how it ended.
    #[n(4)]
    pub first_id: Option<MessageId>,
}

/// A sender whose keys are kept apart from those of the peer that they come through.
#[derive(Debug, Clone, Encode, Decode)]
pub struct KeyScopeRecord {
    /// What that peer calls it.
    #[cbor(n(0), with = "cbor::way_back", has_nil)]
    pub from: Option<Name>,
    /// It is forgotten then, unless it has sent more.
    #[n(1)]
    pub until: Uptime,
}

/// A peer that was added, changed or removed through the API.
#[derive(Debug, Clone, Encode, Decode)]
pub struct PeerOverride {
    #[n(0)]
    pub trust: Option<Trust>,
    /// What the configuration said of it then. Once that changes, the configuration counts again.
    #[n(1)]
    pub configured: Option<Trust>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct InviteRecord {
    /// A name, or a pattern for the names under which nodes may join.
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub queues: Option<Vec<String>>,
    #[n(2)]
    pub until: Time,
    /// The key that has used it. That node may ask again, in case the answer was lost.
    #[n(3)]
    pub used_by: Option<String>,
    #[n(4)]
    pub forward: Option<Vec<String>>,
    #[n(5)]
    pub topics: Option<Vec<String>>,
    /// Only a pattern has this, in place of `used_by`.
    #[n(6)]
    pub uses_left: Option<u64>,
}

#[derive(Debug, Clone, Default, Encode, Decode)]
pub struct ProducerRecord {
    /// The producer's barrier.
    #[n(0)]
    pub seen: RangeSet,
    /// The ids of its latest numbers, oldest first: each range's first number has the id beside it.
    #[n(1)]
    pub ids: Vec<(Range<u64>, MessageId)>,
    #[n(2)]
    pub last_used: Uptime,
    /// The key of its row in the expiries.
    #[n(3)]
    pub expiry: (Uptime, u64),
    /// The application's text that came with its highest number.
    #[n(4)]
    pub checkpoint: Option<String>,
}

/// Something to forget, or at least to look at again, at a later uptime.
#[derive(Debug, Clone, Encode, Decode)]
pub enum Expiry {
    #[n(0)]
    Receipts(#[n(0)] ContextId),
    #[n(1)]
    Barrier(#[n(0)] PeerId, #[cbor(n(1), with = "cbor::address")] Address, #[n(2)] ContextId),
    #[n(2)]
    Producer(#[n(0)] QueueId, #[cbor(n(1), with = "cbor::name")] Name),
    /// Only format 1 scheduled these.
    #[n(3)]
    OldKeys(#[n(0)] QueueId, #[n(1)] PeerId, #[n(2)] Vec<String>),
    #[n(4)]
    Invite(#[n(0)] String),
    /// An outbox of a peer's whose barriers have all been forgotten.
    #[n(5)]
    Inflow(#[n(0)] PeerId, #[cbor(n(1), with = "cbor::address")] Address),
    /// Keys that have waited for messages among these, which are now released.
    #[n(6)]
    WaitingKeys(
        #[n(0)] PeerId,
        #[cbor(n(1), with = "cbor::address")] Address,
        #[n(2)] ContextId,
        #[n(3)] Range<u64>,
    ),
    #[n(7)]
    Fan(#[n(0)] ContextId),
    #[n(8)]
    Arrivals(#[n(0)] ArrivalsId),
    #[n(9)]
    KeyScope(#[n(0)] QueueId, #[n(1)] PeerId),
    /// A revision for a peer that has been removed.
    #[n(10)]
    Revision(#[n(0)] PeerId, #[n(1)] u64),
    /// By its topic.
    #[n(11)]
    Retained(#[n(0)] String),
}

/// The sets of a context or of a barrier, within some numbers.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct RangePage {
    #[n(0)]
    pub(super) outcomes: Outcomes,
    #[n(1)]
    pub(super) withdrawn: Outcomes,
    #[n(2)]
    pub(super) skipped: RangeSet,
    #[n(3)]
    pub(super) unreleased: RangeSet,
    #[cbor(n(4), default)]
    pub(super) kept: RangeSet,
    #[cbor(n(5), default)]
    pub(super) relayed: RangeSet,
    #[cbor(n(6), default)]
    pub(super) in_transit: RangeSet,
    #[cbor(n(7), default)]
    pub(super) stopped: RangeSet,
}
