//! Looking after queues and peers.

use std::{borrow::Cow, collections::BTreeMap, fmt};

use serde::{Deserialize, Deserializer, Serialize};

use crate::{BodyError, message::read_body};

/// Tells a field that is null from one that is left out.
fn nullable<'de, T: Deserialize<'de>, D: Deserializer<'de>>(field: D) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(field).map(Some)
}

/// For a field that may be left out, but where a null is more likely a slip.
fn not_null<'de, T: Deserialize<'de>, D: Deserializer<'de>>(field: D) -> Result<Option<T>, D::Error> {
    T::deserialize(field).map(Some)
}

/// What becomes of a message whose ttl has passed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OnExpiry {
    /// It is kept as a dead letter.
    #[default]
    Dead,
    Drop,
}

impl fmt::Display for OnExpiry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Whose keys a destination compares.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum KeyScope {
    /// Each origin's keys are its own.
    #[default]
    Origin,
    /// All origins share them, so that a producer can fail over to another node.
    Queue,
}

impl fmt::Display for KeyScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// For how long an outbox keeps a message, so that it can send it again.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Keep {
    /// Until it is in the destination queue.
    #[default]
    Delivered,
    /// Until a consumer there has acked it, or it has ended in some other way.
    Consumed,
}

impl fmt::Display for Keep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The settings in force for a queue or outbox. A limit that is null is no limit.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct QueueSettings {
    pub max_depth: Option<u64>,
    pub max_bytes: Option<u64>,
    /// How often a message is leased before it becomes a dead letter.
    pub max_attempts: Option<u64>,
    /// The ttl of messages that have none of their own.
    pub ttl: Option<String>,
    pub on_expiry: OnExpiry,
    /// The length of a lease when a receive names none.
    pub lease: String,
    /// How long a key is remembered.
    pub key_window: String,
    pub key_scope: KeyScope,
    pub paused: bool,
    /// The URL that its messages are pushed to. Anyone but a full admin is shown only its origin.
    #[serde(default)]
    pub webhook: Option<String>,
    /// How many requests to the webhook may be under way at once.
    #[serde(default)]
    pub webhook_jobs: u64,
    /// From 0 to 9. Outboxes of a higher priority go first on their link.
    #[serde(default = "default_priority")]
    pub priority: u8,
    #[serde(default)]
    pub keep: Keep,
}

fn default_priority() -> u8 {
    crate::limits::DEFAULT_PRIORITY
}

/// A number, or a text: `none` for no limit, or a size such as `1GiB`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(untagged, expecting = "expected a whole number, or a text such as \"none\"")]
pub enum Limit {
    Number(u64),
    Text(String),
}

/// Settings to change. One that is null goes back to what the node's configuration says.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct QueueChange {
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub max_depth: Option<Option<Limit>>,
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub max_bytes: Option<Option<Limit>>,
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub max_attempts: Option<Option<Limit>>,
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub on_expiry: Option<Option<OnExpiry>>,
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub lease: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub key_window: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub key_scope: Option<Option<KeyScope>>,
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub paused: Option<Option<bool>>,
    /// A URL, or `none`. The settings of a webhook need a token that is admin of every queue.
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub webhook: Option<Option<String>>,
    /// `whsec_` and the base64 of 24 to 64 bytes; or several such, with spaces between.
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub webhook_secret: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub webhook_jobs: Option<Option<Limit>>,
    /// From 0 to 9.
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub priority: Option<Option<Limit>>,
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub keep: Option<Option<Keep>>,
}

/// A message that is looked at and not leased. A corrupt one has only its id, origin and reason.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Listed {
    pub id: String,
    pub from: String,
    /// The topic that it was published under.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic: Option<String>,
    /// For a dead letter, why it is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// For a dead letter, why its last attempt failed, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sent_at: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content_type: Option<String>,
    /// How the body is compressed, as in HTTP's `Content-Encoding`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content_encoding: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body_base64: Option<String>,
}

impl Listed {
    pub fn bytes(&self) -> Result<Cow<'_, [u8]>, BodyError> {
        read_body(&self.body, &self.body_base64)
    }
}

/// Some of the messages or dead letters of a queue, oldest first.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Page {
    pub messages: Vec<Listed>,
    /// What to give as `after` for the next page; null on the last.
    pub next: Option<String>,
}

/// Which dead letters to redrive or purge.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct DeadLetters {
    /// All, if this is left out; none, if it is empty.
    #[serde(default, deserialize_with = "not_null", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(nullable = false, max_items = 10_000))]
    pub ids: Option<Vec<String>>,
}

/// The answer to a purge or a delete.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Purged {
    pub purged: u64,
    /// Those of the `ids` that no dead letter has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub not_found: Vec<String>,
}

/// The answer to a redrive.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Redriven {
    pub redriven: u64,
    /// Dead letters that stay: those that were not asked for, are corrupt, or found no room.
    pub left: u64,
    /// Those of the `ids` that no dead letter has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub not_found: Vec<String>,
}

/// A new peer, or a change to one. A field that is left out stays as it is.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PeerChange {
    /// Its public key. A new peer must have one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// Where to dial it: addresses with commas between, the preferred one first. Null if it dials this node.
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub address: Option<Option<String>>,
    /// The queues here that it may send to; all, for a new peer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub queues: Option<Vec<String>>,
    /// The addresses here that it may send on to, such as `orders@hq`; none by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forward: Option<Vec<String>>,
    /// Filters for the topics that it may publish here. By default all if `queues` has `*`, and else none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topics: Option<Vec<String>>,
    /// The most to send it, such as `2Mbit/s`; null or `none` for no limit.
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub max_rate: Option<Option<String>>,
}

/// The answer to the removal of a peer.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct PeerRemoved {
    /// Messages that stay in its outboxes, until it is added again or they are purged.
    pub backlog: u64,
    /// Unused tickets for its name, which no longer work.
    #[serde(default)]
    pub tickets_revoked: u64,
}

/// Asks for a ticket with which one node can join this one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Invite {
    /// What this node is to call it. With a pattern such as `shop-*`, each node joins under its own name.
    pub name: String,
    /// For a pattern, how many nodes may join; 1 by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uses: Option<u64>,
    /// Where it can reach this node, with commas between addresses. By default, this machine's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// How long the ticket is good for; `1h` by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl: Option<String>,
    /// The queues here that it may send to; all by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub queues: Option<Vec<String>>,
    /// The addresses here that it may send on to, such as `orders@hq`; none by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forward: Option<Vec<String>>,
    /// Filters for the topics that it may publish here. By default all if `queues` has `*`, and else none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topics: Option<Vec<String>>,
}

/// A ticket. Whoever has it can become a peer.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Invitation {
    pub ticket: String,
    /// The addresses in it.
    pub addresses: Vec<String>,
    /// RFC 3339.
    pub expires_at: String,
    /// Whether the name is a peer already, whose place and backlog the joiner will take.
    #[serde(default)]
    pub replaces_peer: bool,
}

/// A ticket that can still be used.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct OpenInvite {
    /// A name, or a pattern.
    pub name: String,
    pub uses_left: u64,
    /// RFC 3339.
    pub expires_at: String,
    pub expires_in_seconds: f64,
    /// What it gives a peer; null for the default.
    pub queues: Option<Vec<String>>,
    pub forward: Option<Vec<String>>,
    pub topics: Option<Vec<String>>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct OpenInvites {
    pub invites: Vec<OpenInvite>,
}

/// How many tickets no longer work.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Revoked {
    pub revoked: u64,
}

/// Links this node to the one that made the ticket.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Join {
    pub ticket: String,
    /// What this node is to call it; its own name by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Where to dial it, in place of the addresses in the ticket.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// The queues here that it may send to; all by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub queues: Option<Vec<String>>,
    /// The addresses here that it may send on to, such as `orders@hq`; none by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forward: Option<Vec<String>>,
    /// Filters for the topics that it may publish here. By default all if `queues` has `*`, and else none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topics: Option<Vec<String>>,
}
