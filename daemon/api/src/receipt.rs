//! What became of a message.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// A message is `queued`, then `delivered`, then in one of the final states.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// On the sender's disk, or on its way along a route.
    #[default]
    Queued,
    /// In the destination queue.
    Delivered,
    /// Acked by a consumer.
    Consumed,
    Expired,
    /// A dead letter, at the sender or the destination.
    Dead,
    Purged,
    /// Delivered to a store that has since been wiped or restored.
    Lost,
}

impl State {
    /// Whether the message ended without being consumed.
    pub fn is_failure(self) -> bool {
        !matches!(self, Self::Queued | Self::Delivered | Self::Consumed)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A state that a sender can wait for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Until {
    Delivered,
    Consumed,
}

impl Until {
    pub fn is_met_by(self, state: State) -> bool {
        state == State::Consumed || (self == Self::Delivered && state == State::Delivered)
    }
}

impl FromStr for Until {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "delivered" => Ok(Self::Delivered),
            "consumed" => Ok(Self::Consumed),
            _ => Err("use `delivered` or `consumed`"),
        }
    }
}

impl fmt::Display for Until {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The state of one message, as its sender knows it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Receipt {
    pub id: String,
    pub state: State,
    /// Why it is `dead`; or why it stays `delivered`, such as `duplicate` if the destination already had its key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// On a route, the node where it waits or has failed, such as `gateway` or `hq@gateway`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at: Option<String>,
    /// Why it waits there, if it is `queued` and something is in its way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocked: Option<String>,
    /// For a fan-out or a publish, each copy. `state` is then that of the first that failed, or else of the furthest behind.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub destinations: Option<Vec<Destination>>,
}

/// The state of one copy of a message.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Destination {
    pub address: String,
    pub state: State,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// On a route, the node where it waits or has failed, such as `gateway` or `hq@gateway`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at: Option<String>,
    /// Why it waits there, if it is `queued` and something is in its way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocked: Option<String>,
}

/// The message that has a key.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Found {
    #[serde(flatten)]
    pub receipt: Receipt,
    /// The node that accepted it, as in a delivery.
    pub from: String,
    /// Other senders' messages with the same key, newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "openapi", schema(no_recursion))]
    pub others: Vec<Found>,
}
