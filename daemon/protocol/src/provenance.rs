//! What travels beside a message that is forwarded, fanned out or published. Its own bytes never change.

use std::sync::Arc;

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use onceq_api::{Name, Topic, limits};

use crate::{CONTEXT_MESSAGES, MessageId, cbor};

/// Of consecutive messages, it is that of the first.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Provenance {
    /// The id that its first node gave it. None if that is the id which it has here.
    pub id: Option<MessageId>,
    pub trail: Arc<Trail>,
}

/// The way that messages have come.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Trail {
    /// What the node that sends or holds them calls their first node. None if it is that node.
    pub from: Option<Name>,
    pub topic: Option<Topic>,
    /// The nodes that have published them, and so must not again.
    pub published: Vec<Publisher>,
    /// Set once a node other than their first has published them.
    pub republished: Option<Republished>,
    /// Set if an MQTT client has published them.
    pub mqtt: Option<MqttFlags>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
pub struct MqttFlags {
    #[n(0)]
    pub qos: Qos,
    #[n(1)]
    pub retain: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
pub enum Qos {
    #[n(0)]
    AtMostOnce,
    #[n(1)]
    AtLeastOnce,
    #[n(2)]
    ExactlyOnce,
}

/// What a [`Revision`](crate::Revision) needs to know of messages that peers have published again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Republished {
    /// How many links they had crossed at the first such peer.
    #[n(0)]
    pub after: u8,
    /// Whether any such peer has made more than one copy.
    #[n(1)]
    pub has_twins: bool,
}

/// A digest of a node's public key. A name would not do, since names are local.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct Publisher(#[n(0)] pub u64);

impl Provenance {
    /// That of the message `count` places later.
    pub fn plus(&self, count: u64) -> Self {
        Self { id: self.id.map(|id| id.plus(count)), trail: self.trail.clone() }
    }

    /// Roughly the memory that it holds.
    pub(crate) fn weight(&self) -> u64 {
        let Trail { from, topic, published, .. } = &*self.trail;
        let texts = from.as_ref().map_or(0, |from| from.as_str().len())
            + topic.as_ref().map_or(0, |topic| topic.as_str().len());
        (160 + texts + 8 * published.len()) as u64
    }

    /// Whether all of `count` messages have an id that a node could have given.
    pub(crate) fn can_span(&self, count: u64) -> bool {
        self.id.is_none_or(|id| id.number > 0 && id.number.saturating_add(count) <= CONTEXT_MESSAGES + 1)
    }
}

impl Trail {
    /// Whether they have been published on every node that they have passed.
    pub fn is_published_all_along(&self) -> bool {
        self.published.len() > self.from.as_ref().map_or(0, Name::hops)
    }

    /// What a node that has these from `peer` calls their first node. That part is never the peer's to choose.
    pub fn way_back(&self, peer: &Name) -> Name {
        peer.leading_to(self.from.as_ref())
    }

    /// Whether a node that has these from a peer may send them over one more link.
    pub fn may_go_on(&self) -> bool {
        self.from.as_ref().map_or(0, Name::hops) + 2 <= limits::MESSAGE_HOPS
    }
}

#[derive(Encode, Decode)]
struct Written<'a> {
    #[n(0)]
    id: Option<MessageId>,
    #[cbor(n(1), with = "cbor::way_back", has_nil)]
    from: Option<Name>,
    #[b(2)]
    topic: Option<&'a str>,
    #[n(3)]
    published: Option<Vec<Publisher>>,
    #[n(4)]
    republished: Option<Republished>,
    #[n(5)]
    mqtt: Option<MqttFlags>,
}

impl<C> Encode<C> for Provenance {
    fn encode<W: encode::Write>(&self, e: &mut Encoder<W>, _: &mut C) -> Result<(), encode::Error<W::Error>> {
        let Trail { from, topic, published, republished, mqtt } = &*self.trail;
        let (topic, published) = (topic.as_ref().map(Topic::as_str), Some(published.clone()));
        let published = published.filter(|nodes| !nodes.is_empty());
        e.encode(Written {
            id: self.id,
            from: from.clone(),
            topic,
            published,
            republished: *republished,
            mqtt: *mqtt,
        })?
        .ok()
    }
}

impl<C> Decode<'_, C> for Provenance {
    fn decode(d: &mut Decoder<'_>, _: &mut C) -> Result<Self, decode::Error> {
        let Written { id, from, topic, published, republished, mqtt } = d.decode()?;
        let topic = topic.map(str::parse).transpose().map_err(decode::Error::message)?;
        let published = published.unwrap_or_default();
        if published.len() > 1 + from.as_ref().map_or(0, Name::hops) {
            return Err(decode::Error::message("a message has more publishers than hops"));
        }
        Ok(Self { id, trail: Trail { from, topic, published, republished, mqtt }.into() })
    }
}
