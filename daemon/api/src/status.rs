//! The state of a node, its queues and its peers.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Failover, Mqtt, QueueSettings, Role};

/// A queue on this node, or the outbox for a queue on a peer.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Queue {
    pub address: String,
    /// Messages not yet acked or, for an outbox, not yet taken by its peer.
    pub depth: u64,
    /// Messages that an outbox's peer has taken, and that are kept in case they are lost. They count towards its limits.
    #[serde(default)]
    pub kept: u64,
    pub leased: u64,
    pub delayed: u64,
    /// Receives that wait for messages, and those that hold some.
    #[serde(default)]
    pub consumers: u64,
    /// Dead letters. They are not part of `depth`.
    pub dead: u64,
    /// The size of the bodies counted in `depth` and `kept`.
    pub bytes: u64,
    /// How long the oldest message has been here; 0 if there is none.
    pub oldest_age_seconds: f64,
    /// Messages that have ever entered it. Less `depth`, that is how many have left.
    #[serde(default)]
    pub entered: u64,
    /// Why an outbox cannot deliver or a queue's webhook is failing, or null.
    pub blocked: Option<String>,
    /// For how long it has been blocked, as far as this start of the node knows.
    #[serde(default)]
    pub blocked_seconds: Option<f64>,
    pub settings: QueueSettings,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Queues {
    pub queues: Vec<Queue>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PeerState {
    Up,
    #[default]
    Down,
    /// The link is up, but the peer's store does not answer.
    Stalled,
}

impl fmt::Display for PeerState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// What carries a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Transport {
    Udp,
    WebSocket,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Another node that this one trusts.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Peer {
    pub name: String,
    /// Its public key.
    pub key: String,
    /// Where this node dials it, the preferred address first; null if it dials this node.
    pub address: Option<String>,
    /// The queues here that it may send to. Null for a token that may not see every queue.
    #[serde(default)]
    pub queues: Option<Vec<String>>,
    /// The addresses here that it may send on to. Null for such a token too.
    #[serde(default)]
    pub forward: Option<Vec<String>>,
    /// Filters for the topics that it may publish here. Null for such a token too.
    #[serde(default)]
    pub topics: Option<Vec<String>>,
    /// The most that this node sends it, in bytes a second; null for no limit.
    #[serde(default)]
    pub max_rate: Option<u64>,
    pub state: PeerState,
    /// For how long it has been in that state, as far as this start of the node knows.
    #[serde(default)]
    pub state_seconds: f64,
    /// Why the link is down; null while it is up.
    pub last_error: Option<String>,
    pub rtt_seconds: Option<f64>,
    /// What carries the link; null while it is down.
    #[serde(default)]
    pub transport: Option<Transport>,
    /// Where its packets come from, while the link is up on UDP.
    #[serde(default)]
    pub remote_address: Option<String>,
    /// What the link has carried each way since it came up; null while it is down.
    #[serde(default)]
    pub bytes_sent: Option<u64>,
    #[serde(default)]
    pub bytes_received: Option<u64>,
    /// Messages in this node's outboxes for it.
    pub backlog: u64,
    /// Messages that a wiped or restored store, on either side, no longer has.
    pub missing: u64,
    /// Whether two copies of it are running.
    pub cloned: bool,
    /// What it has last said of itself. Null if it has said nothing since this node started, or its release cannot.
    #[serde(default)]
    pub reported: Option<PeerReport>,
}

/// What a peer holds for this node.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct PeerReport {
    /// Its release.
    pub version: String,
    /// Messages in its outboxes for this node.
    pub backlog: u64,
    /// How long the oldest has waited; 0 if there is none.
    pub oldest_age_seconds: f64,
    /// Why one of those outboxes cannot send.
    pub blocked: Option<String>,
    /// Whether it refuses sends for lack of disk.
    pub disk_full: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Peers {
    pub peers: Vec<Peer>,
}

/// The node that answers.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Node {
    pub name: String,
    /// Its public key.
    pub key: String,
    pub version: String,
    /// The UDP address on which it accepts links.
    pub link: String,
    /// The TCP address on which it accepts links as WebSockets, if any.
    #[serde(default)]
    pub link_tcp: Option<String>,
    /// Why it is not yet listening on one of those.
    #[serde(default)]
    pub link_error: Option<String>,
    /// Made with the store; a wiped node has a new one.
    pub store_id: String,
    pub uptime_seconds: f64,
    /// The disk that the store takes up.
    pub store_bytes: u64,
    /// Whether sends are being refused for lack of disk.
    pub disk_full: bool,
    /// The largest body that it accepts, in bytes.
    pub max_message_size: u64,
    /// How many subscriptions it has.
    #[serde(default)]
    pub subscriptions: u64,
    /// Null unless it listens for MQTT, or has sessions.
    #[serde(default)]
    pub mqtt: Option<Mqtt>,
    /// A standby has no store open, so it gives no `store_id` and counts nothing.
    #[serde(default)]
    pub role: Role,
    /// Null unless it is one of several processes that share a database.
    #[serde(default)]
    pub failover: Option<Failover>,
}

/// Something that needs an operator.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Trouble {
    /// `this node`, `peer NAME` or an address.
    #[serde(rename = "where")]
    pub place: String,
    /// For how long, if that is known.
    pub seconds: Option<f64>,
    pub why: String,
}

/// All of a node at one moment.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Overview {
    pub node: Node,
    pub stuck: Vec<Trouble>,
    pub peers: Vec<Peer>,
    pub queues: Vec<Queue>,
    #[serde(default)]
    pub services: Vec<Service>,
    #[serde(default)]
    pub calls: CallCounts,
}

/// A service here that has calls or answerers at this moment.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Service {
    pub name: String,
    /// Calls that no answerer has taken.
    pub waiting: u64,
    /// Calls that are taken, and have no reply.
    pub running: u64,
    /// Answerers that wait for a call.
    pub answerers: u64,
}

/// Calls since the node started.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct CallCounts {
    /// Those that were made here, by what their caller was told.
    pub replied: u64,
    pub not_run: u64,
    pub outcome_unknown: u64,
    /// Those that answerers here have taken.
    pub taken: u64,
}
