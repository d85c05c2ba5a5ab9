//! What passes between the engine and MQTT clients. The front has checked each packet and the client's rights.

use std::{net::SocketAddr, time::Duration};

use onceq_api::{Name, Topic, TopicFilter};
use onceq_protocol::{Message, MqttFlags, Outcome, Qos};
use onceq_store::sessions::{ClientFilter, FilterOptions, Will};

/// One connection of a client. The caller never reuses one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

pub type PacketId = u16;

#[derive(Debug, Clone)]
pub enum FromClient {
    Connect(Box<Connect>),
    Publish(Box<Publish>),
    /// A message for the client has ended: by a PUBACK, by a refusal, or because it cannot be sent.
    Ended(PacketId, Outcome),
    /// PUBREC.
    Received(PacketId),
    /// PUBREL.
    Release(PacketId),
    /// PUBCOMP.
    Complete(PacketId),
    Subscribe(PacketId, Vec<Result<Subscribe, Refusal>>),
    Unsubscribe(PacketId, Vec<String>),
    /// Messages of this [`Outgoing::weight`] have left the front's memory.
    Written(u64),
    Gone(Parting),
}

#[derive(Debug, Clone)]
pub struct Connect {
    pub client_id: String,
    pub token: Option<Name>,
    /// What the token covers; None for every topic.
    pub topics: Option<Vec<TopicFilter>>,
    pub from: Option<SocketAddr>,
    pub clean_start: bool,
    /// In seconds.
    pub expiry: u32,
    pub will: Option<Will>,
    pub receive_maximum: u16,
    /// Whether a PUBACK or PUBREC can say no. If not, a refusal closes the connection.
    pub takes_refusals: bool,
}

#[derive(Debug, Clone)]
pub struct Publish {
    /// It means nothing at QoS 0.
    pub id: PacketId,
    pub flags: MqttFlags,
    /// A refusal of the front's passes through too, so that answers keep their order.
    pub content: Result<Content, Refusal>,
}

#[derive(Debug, Clone)]
pub struct Content {
    pub topic: Topic,
    pub message: Message,
    /// In milliseconds.
    pub ttl: Option<u64>,
}

#[derive(Debug, Clone)]
pub struct Subscribe {
    pub filter: ClientFilter,
    pub options: FilterOptions,
    pub retained: SendRetained,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SendRetained {
    Always,
    IfNew,
    Never,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Parting {
    pub drops_will: bool,
    /// In seconds, if the client has changed it.
    pub expiry: Option<u32>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    pub reason: Reason,
    pub detail: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    NotAuthorized,
    /// Nobody may subscribe to it.
    Denied,
    InvalidTopic,
    InvalidFilter,
    QuotaExceeded,
    TakenOver,
    Deleted,
    Unavailable,
    /// Any other fault of a request, or of this node's subscriptions.
    Other,
}

impl Reason {
    pub fn because(self, detail: impl Into<String>) -> Refusal {
        Refusal { reason: self, detail: detail.into() }
    }
}

#[derive(Debug)]
pub enum ToClient {
    Connected {
        has_session: bool,
    },
    /// PUBACK or PUBREC, with whether anyone subscribes.
    Accepted(PacketId, Qos, Result<bool, Box<Refusal>>),
    /// PUBREL.
    Release(PacketId),
    /// PUBCOMP.
    Complete(PacketId),
    Subscribed(PacketId, Vec<Result<Qos, Refusal>>),
    /// With whether each subscription existed.
    Unsubscribed(PacketId, Vec<bool>),
    Publish(Box<Outgoing>),
    /// The engine has forgotten the connection.
    Close(Box<Refusal>),
}

#[derive(Debug)]
pub struct Outgoing {
    /// It means nothing at QoS 0.
    pub id: PacketId,
    pub flags: MqttFlags,
    pub is_repeat: bool,
    pub subscription_ids: Vec<u32>,
    pub content: Content,
}

impl Outgoing {
    /// Roughly the memory that it holds.
    pub fn weight(&self) -> u64 {
        (256 + self.content.topic.as_str().len() + self.content.message.as_bytes().len()) as u64
    }
}

/// A session that has ended with messages in it.
#[derive(Debug)]
pub struct SessionLoss {
    pub client_id: String,
    pub messages: u64,
    pub why: Dropped,
}

/// Why a message has not reached a subscriber.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dropped {
    NoSubscribers,
    /// It had QoS 0, or was a will or a peer's retained message, and there was no room for it.
    NoRoom,
    /// The client has refused it, may not have it, or takes none so large.
    Undeliverable,
    /// Its session has ended with its connection, or by a clean start.
    SessionEnded,
    SessionExpired,
    SessionDeleted,
    /// Its session was ended for its backlog.
    SessionOverflowed,
}

impl Dropped {
    pub const WORDS: [&str; 7] = [
        "no_subscribers",
        "no_room",
        "undeliverable",
        "session_ended",
        "session_expired",
        "session_deleted",
        "session_overflowed",
    ];

    pub fn word(self) -> &'static str {
        Self::WORDS[self as usize]
    }
}

/// The limits under `[mqtt]` that the engine keeps.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SessionSettings {
    /// Whether the node listens. If not, it retains no more messages.
    pub is_on: bool,
    pub deny: Vec<TopicFilter>,
    pub max_sessions: u64,
    /// For each session.
    pub max_subscriptions: u64,
    pub max_backlog: u64,
    pub max_backlog_bytes: u64,
    /// For all sessions together.
    pub max_total_backlog_bytes: u64,
    /// A session that is over a limit is ended once it has taken nothing for this long.
    pub max_stall: Duration,
    pub max_retained: u64,
    pub max_retained_bytes: u64,
}

impl SessionSettings {
    pub fn denies(&self, topic: &Topic) -> bool {
        self.deny.iter().any(|filter| filter.matches(topic))
    }
}

impl Default for SessionSettings {
    fn default() -> Self {
        Self {
            is_on: false,
            deny: Vec::new(),
            max_sessions: 50_000,
            max_subscriptions: 1000,
            max_backlog: 1_000_000,
            max_backlog_bytes: 256 << 20,
            max_total_backlog_bytes: 4 << 30,
            max_stall: Duration::from_secs(30),
            max_retained: 100_000,
            max_retained_bytes: 64 << 20,
        }
    }
}
