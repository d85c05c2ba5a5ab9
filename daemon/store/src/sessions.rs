//! What the store keeps for MQTT: sessions, their subscriptions and packet ids, and retained messages.
//! A session's messages are in a queue.

use std::{str::FromStr, sync::Arc};

use minicbor::{Decode, Encode, bytes::ByteVec};
use onceq_api::{NameError, TopicFilter};
use onceq_protocol::{MqttFlags, Qos, RangeSet};

use super::records::{QueueId, Time, Uptime};

#[derive(Debug, Clone, Encode, Decode)]
pub struct SessionRecord {
    #[n(0)]
    pub client_id: String,
    /// The name of the token that it belongs to.
    #[n(1)]
    pub owner: Option<String>,
    /// For how many seconds it outlasts a connection. [`Self::FOR_EVER`] has no end.
    #[n(2)]
    pub expiry: u32,
    #[n(3)]
    pub will: Option<Will>,
    /// None while its client is connected.
    #[n(4)]
    pub left_at: Option<Uptime>,
    /// It is made with the first subscription.
    #[n(5)]
    pub queue: Option<QueueId>,
}

impl SessionRecord {
    pub const FOR_EVER: u32 = u32::MAX;
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct Will {
    #[n(0)]
    pub topic: String,
    /// The bytes of a [`Message`](onceq_protocol::Message).
    #[n(1)]
    pub message: ByteVec,
    #[n(2)]
    pub flags: MqttFlags,
    /// In milliseconds.
    #[n(3)]
    pub ttl: Option<u64>,
    /// In seconds.
    #[n(4)]
    pub delay: u32,
}

/// The exchanges at QoS 2 that are half done.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct PacketIds {
    /// The client's ids for messages that have been published, and that it has yet to release.
    #[n(0)]
    pub received: RangeSet,
    /// The positions of messages that the client has received, and for which it has yet to send PUBCOMP.
    #[n(1)]
    pub released: RangeSet,
}

/// What a client subscribes to: a filter, or `$share/GROUP/FILTER`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientFilter {
    /// All of its text, if it is shared. That names its group.
    pub share: Option<Arc<str>>,
    pub filter: TopicFilter,
}

impl ClientFilter {
    pub fn as_str(&self) -> &str {
        self.share.as_deref().unwrap_or(self.filter.as_str())
    }
}

impl FromStr for ClientFilter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = |text: &str| text.parse::<TopicFilter>().map_err(|error: NameError| error.to_string());
        let whole = parse(text)?;
        match text.strip_prefix("$share/").map(|rest| rest.split_once('/')) {
            None => Ok(Self { share: None, filter: whole }),
            Some(Some((group, filter))) if !["", "+"].contains(&group) => {
                Ok(Self { share: Some(text.into()), filter: parse(filter)? })
            }
            Some(_) => Err("a shared subscription is $share/GROUP/FILTER".into()),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct FilterOptions {
    #[n(0)]
    pub qos: Qos,
    #[n(1)]
    pub no_local: bool,
    #[n(2)]
    pub keeps_retain: bool,
    #[n(3)]
    pub id: Option<u32>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct FilterRecord {
    #[n(0)]
    pub options: FilterOptions,
    /// Set until it has been given all the retained messages that it matches.
    #[n(1)]
    pub replay: Option<Replay>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct Replay {
    /// The last topic that has been looked at.
    #[n(0)]
    pub after: Option<String>,
    /// A message with a later serial has reached the session when it was published.
    #[n(1)]
    pub last_serial: u64,
}

/// How one copy of a message is to be sent to a session. That must not change once it has been sent.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Offer {
    #[n(0)]
    pub flags: MqttFlags,
    /// The identifiers of the subscriptions that it matches.
    #[n(1)]
    pub ids: Vec<u32>,
    /// The shared subscription that it is for.
    #[n(2)]
    pub share: Option<String>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct Retained {
    /// The bytes of a [`Message`](onceq_protocol::Message).
    #[n(0)]
    pub message: ByteVec,
    #[n(1)]
    pub qos: Qos,
    #[n(2)]
    pub serial: u64,
    /// When its ttl ends, and the key of its row in the expiries.
    #[n(3)]
    pub expires: Option<(Time, (Uptime, u64))>,
}
