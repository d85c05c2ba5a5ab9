//! MQTT clients and their sessions.

use serde::{Deserialize, Serialize};

/// A node's MQTT sessions, in all.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Mqtt {
    /// Null if it has sessions from a time when it listened.
    pub listen: Option<String>,
    /// Sessions whose client is connected.
    pub clients: u64,
    pub sessions: u64,
    pub subscriptions: u64,
    /// Messages that subscribers have yet to acknowledge, and the size of their bodies.
    pub backlog: u64,
    pub backlog_bytes: u64,
    /// Sessions whose backlog is at its limit, so that their publishers wait.
    pub full_sessions: u64,
    pub retained: u64,
    /// Messages that went with sessions which were ended for their backlog, since the node started.
    pub overflowed: u64,
}

/// What the node keeps for one MQTT client.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Session {
    pub client_id: String,
    /// The token that it belongs to.
    pub token: Option<String>,
    /// Where its client is connected from; null while that is away.
    pub connected_from: Option<String>,
    /// For how long it has been connected or away.
    pub state_seconds: f64,
    /// How long it outlasts a connection; null for ever.
    pub expiry_seconds: Option<u64>,
    /// The first 20 of its filters.
    pub filters: Vec<String>,
    pub subscriptions: u64,
    /// Messages that it has yet to acknowledge, and the size of their bodies.
    pub backlog: u64,
    pub backlog_bytes: u64,
    /// Whether that is at its limit.
    pub full: bool,
}

/// Some of the sessions, by client id.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Sessions {
    pub sessions: Vec<Session>,
    /// What to give as `after` for the next page; null on the last.
    pub next: Option<String>,
}
