//! Sending, receiving and acking.

use std::{borrow::Cow, collections::BTreeMap, time::Duration};

use base64::Engine;
use serde::{Deserialize, Serialize};

use crate::{Destination, State, body_code, units::format_duration};

/// A message to send. Exactly one of `body` and `body_base64` is set.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Message {
    /// The body, as text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body: Option<String>,
    /// The body, as any bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body_base64: Option<String>,
    /// The application's name for the message. A second send with it adds nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content_type: Option<String>,
    /// How the body is compressed, as in HTTP's `Content-Encoding`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content_encoding: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[cfg_attr(feature = "openapi", schema(nullable))]
    pub headers: BTreeMap<String, String>,
    /// How long after it is accepted it expires, such as `10m`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl: Option<String>,
    /// How long after it is accepted it may first be handed out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delay: Option<String>,
    /// Messages of one group are leased one at a time, in order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
}

/// Why a message has no readable body.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BodyError {
    #[error("give exactly one of `body` and `body_base64`")]
    NotExactlyOne,
    #[error("`body_base64` is not base64")]
    NotBase64,
}

pub(crate) fn read_body<'a>(
    text: &'a Option<String>,
    base64: &Option<String>,
) -> Result<Cow<'a, [u8]>, BodyError> {
    match (text, base64) {
        (Some(text), None) => Ok(text.as_bytes().into()),
        (None, Some(code)) => body_code().decode(code).map(Cow::from).or(Err(BodyError::NotBase64)),
        _ => Err(BodyError::NotExactlyOne),
    }
}

impl Message {
    /// A message with this body, as text if it is UTF-8.
    pub fn new(body: impl Into<Vec<u8>>) -> Self {
        match String::from_utf8(body.into()) {
            Ok(text) => Self { body: Some(text), ..Self::default() },
            Err(other) => Self { body_base64: Some(body_code().encode(other.as_bytes())), ..Self::default() },
        }
    }

    pub fn with_key(self, key: impl Into<String>) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    pub fn with_ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(format_duration(ttl)), ..self }
    }

    pub fn with_delay(self, delay: Duration) -> Self {
        Self { delay: Some(format_duration(delay)), ..self }
    }

    pub fn with_group(self, group: impl Into<String>) -> Self {
        Self { group: Some(group.into()), ..self }
    }

    pub fn bytes(&self) -> Result<Cow<'_, [u8]>, BodyError> {
        read_body(&self.body, &self.body_base64)
    }
}

/// The answer to a single send.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Sent {
    /// Null only for a duplicate by `seq` whose id the node no longer has.
    pub id: Option<String>,
    /// Null only when `id` is.
    pub state: Option<State>,
    /// The reason, as in a receipt.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// As in a receipt, if the send waited or was a repeat.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at: Option<String>,
    /// The same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub destinations: Option<Vec<Destination>>,
    /// Whether an earlier send had the same name, so that this one added nothing.
    pub duplicate: bool,
    /// For people: what may have been meant, if the request looks like a slip.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hint: Option<String>,
}

/// Messages that are stored together or not at all.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Batch {
    /// The name under which the application numbers its messages.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub producer: Option<String>,
    /// The producer's number for the first message, counting from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seq: Option<u64>,
    /// Kept with the producer, in the same commit. The batch must then follow the producer's last number.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checkpoint: Option<String>,
    pub messages: Vec<Message>,
}

/// How far a producer has come.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Producer {
    /// Its highest number; 0 if the node knows of none.
    pub last_seq: u64,
    /// The text that came with that number, if any did.
    pub checkpoint: Option<String>,
}

/// The answer to a batch, in the batch's order.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct BatchSent {
    pub messages: Vec<BatchEntry>,
}

/// The answer for one message of a batch.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct BatchEntry {
    /// Null only for a duplicate by `seq` whose id the node no longer has.
    pub id: Option<String>,
    pub duplicate: bool,
}

/// A message under lease.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Delivery {
    /// The same at every attempt, and the same as the sender was given.
    pub id: String,
    /// What to ack, nack or extend.
    pub lease: String,
    /// The node that accepted the message. After a route it is the way back, such as `line-1@gateway`.
    pub from: String,
    /// The topic that it was published under.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic: Option<String>,
    /// How many times it has been leased, this time included.
    pub attempt: u32,
    /// When it was accepted, by that node's clock (RFC 3339).
    pub sent_at: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content_type: Option<String>,
    /// How the body is compressed, as in HTTP's `Content-Encoding`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content_encoding: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    /// The body, if it is UTF-8.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body: Option<String>,
    /// The body, if it is not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body_base64: Option<String>,
}

impl Delivery {
    pub fn bytes(&self) -> Result<Cow<'_, [u8]>, BodyError> {
        read_body(&self.body, &self.body_base64)
    }
}

/// The answer to a receive, oldest first.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Received {
    pub messages: Vec<Delivery>,
}

/// Removes messages from their queue for good.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Ack {
    pub leases: Vec<String>,
    /// Messages to store in the same commit. If any lease is stale, nothing is acked or sent.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "openapi", schema(nullable))]
    pub send: Vec<Outgoing>,
}

/// A message with its address, or with the topic to publish it under.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Outgoing {
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub to: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic: Option<String>,
    /// Lets a publish succeed though no subscription matches.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allow_none: Option<bool>,
    #[serde(flatten)]
    pub message: Message,
}

impl Outgoing {
    pub fn new(to: &crate::Address, message: Message) -> Self {
        Self { to: to.to_string(), message, ..Self::default() }
    }

    pub fn published(topic: &crate::Topic, message: Message) -> Self {
        Self { topic: Some(topic.to_string()), message, ..Self::default() }
    }
}

/// Gives messages back.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Nack {
    pub leases: Vec<String>,
    /// How long before they are handed out again, such as `30s`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delay: Option<String>,
    /// Makes them dead letters instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dead: Option<bool>,
    /// Says that no work on them was begun, so that this lease does not count as an attempt.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub untried: Option<bool>,
    /// Why the attempt failed. A dead letter keeps the first 1,024 bytes of its last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// Keeps messages for longer.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Extend {
    pub leases: Vec<String>,
    /// How long from now, such as `30s`.
    pub lease: String,
}

/// The answer to an ack, nack or extend.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Settled {
    /// The leases that took effect, now or in an earlier request.
    pub done: u64,
    /// The leases that no longer hold their message.
    pub stale: Vec<String>,
    /// For a nack, how many messages this request made dead letters, if any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dead: Option<u64>,
    /// For an ack with `send`, the messages that this request stored. A repeat has none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sent: Vec<BatchEntry>,
}
