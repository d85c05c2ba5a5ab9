//! What the packets of a connected client ask of the engine.

use std::{collections::BTreeMap, sync::Arc};

use mqtt5_protocol::{
    Packet, PropertyId, QoS, ReasonCode,
    packet::{
        publish::PublishPacket,
        subscribe::{SubscribePacket, TopicFilter as Wish},
        subscribe_options::RetainHandling,
    },
};
use onceq_access::{Grant, Right};
use onceq_api::Topic;
use onceq_engine::clients::{
    FromClient, PacketId, Parting, Publish, Reason, Refusal, SendRetained, Subscribe,
};
use onceq_protocol::{MqttFlags, Outcome, Qos};
use onceq_store::sessions::{ClientFilter, FilterOptions};

use crate::{
    Fault, Policy, TOPIC_ALIASES, Version,
    content::{self, number},
    fault, handshake,
};

/// In one SUBSCRIBE or UNSUBSCRIBE, which the engine takes in one turn.
const MOST_FILTERS: usize = 1000;

pub(crate) struct Incoming {
    pub(crate) version: Version,
    pub(crate) policy: Arc<Policy>,
    grant: Arc<Grant>,
    password: Vec<u8>,
    /// Whether the CONNECT has asked for a session that outlasts it.
    is_lasting: bool,
    aliases: BTreeMap<u32, String>,
}

pub(crate) fn qos(qos: QoS) -> Qos {
    match qos {
        QoS::AtMostOnce => Qos::AtMostOnce,
        QoS::AtLeastOnce => Qos::AtLeastOnce,
        QoS::ExactlyOnce => Qos::ExactlyOnce,
    }
}

fn protocol_error(why: impl Into<String>) -> Fault {
    fault(ReasonCode::ProtocolError, why)
}

fn packet_id(id: u16) -> Result<PacketId, Fault> {
    if id == 0 { Err(protocol_error("a packet id is 0")) } else { Ok(id) }
}

fn check_count(filters: usize) -> Result<(), Fault> {
    match filters {
        0 => Err(protocol_error("a packet has no filter")),
        1..=MOST_FILTERS => Ok(()),
        _ => Err(fault(ReasonCode::QuotaExceeded, format!("a packet has more than {MOST_FILTERS} filters"))),
    }
}

impl Incoming {
    pub(crate) fn new(
        version: Version,
        policy: Arc<Policy>,
        grant: Arc<Grant>,
        password: Vec<u8>,
        is_lasting: bool,
    ) -> Self {
        Self { version, policy, grant, password, is_lasting, aliases: BTreeMap::new() }
    }

    /// After a reload. The client has to connect again if its rights have changed.
    pub(crate) fn renew(&mut self, policy: Arc<Policy>) -> Result<(), Fault> {
        let grant =
            handshake::authenticate(&policy, &self.password).filter(|grant| grant.is_like(&self.grant));
        self.policy = policy;
        grant
            .map(drop)
            .ok_or_else(|| fault(ReasonCode::NotAuthorized, "the client's token has been changed or removed"))
    }

    /// None for a PINGREQ.
    pub(crate) fn translate(&mut self, packet: Packet) -> Result<Option<FromClient>, Fault> {
        let is_refusal = |code: ReasonCode| u8::from(code) >= 0x80;
        Ok(Some(match packet {
            Packet::Publish(publish) => FromClient::Publish(self.publish(publish)?.into()),
            Packet::PubAck(ack) if is_refusal(ack.reason_code) => {
                FromClient::Ended(packet_id(ack.packet_id)?, Outcome::Rejected)
            }
            Packet::PubAck(ack) => FromClient::Ended(packet_id(ack.packet_id)?, Outcome::Consumed),
            Packet::PubRec(ack) if is_refusal(ack.reason_code) => {
                FromClient::Ended(packet_id(ack.packet_id)?, Outcome::Rejected)
            }
            Packet::PubRec(ack) => FromClient::Received(packet_id(ack.packet_id)?),
            Packet::PubRel(ack) => FromClient::Release(packet_id(ack.packet_id)?),
            Packet::PubComp(ack) => FromClient::Complete(packet_id(ack.packet_id)?),
            Packet::Subscribe(subscribe) => self.subscribe(subscribe)?,
            Packet::Unsubscribe(packet) => {
                check_count(packet.filters.len())?;
                FromClient::Unsubscribe(packet_id(packet.packet_id)?, packet.filters)
            }
            Packet::PingReq => return Ok(None),
            Packet::Disconnect(packet) => {
                let expiry = number(&packet.properties, PropertyId::SessionExpiryInterval);
                if !self.is_lasting && expiry.is_some_and(|expiry| expiry > 0) {
                    return Err(protocol_error(
                        "a DISCONNECT sets a session expiry, but the CONNECT had none",
                    ));
                }
                FromClient::Gone(Parting { drops_will: packet.reason_code == ReasonCode::Success, expiry })
            }
            other => return Err(protocol_error(format!("{} is out of place", other.packet_type_name()))),
        }))
    }

    fn publish(&mut self, packet: PublishPacket) -> Result<Publish, Fault> {
        let PublishPacket { topic_name, payload, retain, properties, .. } = packet;
        if properties.contains(PropertyId::SubscriptionIdentifier) {
            return Err(protocol_error("a publish has a subscription identifier"));
        }
        let topic = match number(&properties, PropertyId::TopicAlias) {
            None => self.topic_to_publish(&topic_name),
            Some(alias) if !(1..=TOPIC_ALIASES.into()).contains(&alias) => {
                return Err(fault(
                    ReasonCode::TopicAliasInvalid,
                    format!("a topic alias is from 1 to {TOPIC_ALIASES}"),
                ));
            }
            Some(alias) if topic_name.is_empty() => self.topic_to_publish(
                self.aliases.get(&alias).ok_or_else(|| protocol_error("a topic alias has not been set"))?,
            ),
            Some(alias) => {
                let topic = self.topic_to_publish(&topic_name);
                // One that is too long to keep is refused just as an empty one is.
                self.aliases.insert(
                    alias,
                    Some(topic_name).filter(|name| name.parse::<Topic>().is_ok()).unwrap_or_default(),
                );
                topic
            }
        };
        Ok(Publish {
            id: packet.packet_id.map(packet_id).transpose()?.unwrap_or_default(),
            flags: MqttFlags { qos: qos(packet.qos), retain },
            content: topic.and_then(|topic| content::read(topic, &payload, &properties)),
        })
    }

    pub(crate) fn topic_to_publish(&self, text: &str) -> Result<Topic, Refusal> {
        let topic: Topic = text.parse().map_err(|error| Reason::InvalidTopic.because(format!("{error}")))?;
        self.check(Right::Send, text, self.grant.covers_topic(&topic))?;
        match self.policy.deny.iter().any(|filter| filter.matches(&topic)) {
            true => Err(Reason::NotAuthorized.because(format!("{text:?} is in mqtt.deny"))),
            false => Ok(topic),
        }
    }

    fn check(&self, right: Right, text: &str, is_covered: bool) -> Result<(), Refusal> {
        let lack = match (self.grant.has(right), is_covered) {
            (true, true) => return Ok(()),
            (false, _) => format!("lacks the right `{right}`"),
            (true, false) => format!("does not cover {text:?} in its `topics`"),
        };
        Err(Reason::NotAuthorized.because(self.grant.refusal(lack).detail))
    }

    fn subscribe(&self, packet: SubscribePacket) -> Result<FromClient, Fault> {
        let id = number(&packet.properties, PropertyId::SubscriptionIdentifier);
        check_count(packet.filters.len())?;
        if id == Some(0) {
            return Err(protocol_error("a subscription identifier is 0"));
        }
        if packet.filters.iter().any(|wish| wish.options.no_local && wish.filter.starts_with("$share/")) {
            return Err(protocol_error("a shared subscription has No Local"));
        }
        Ok(FromClient::Subscribe(
            packet_id(packet.packet_id)?,
            packet.filters.iter().map(|wish| self.wish(wish, id)).collect(),
        ))
    }

    fn wish(&self, Wish { filter: text, options }: &Wish, id: Option<u32>) -> Result<Subscribe, Refusal> {
        let filter: ClientFilter = text.parse().map_err(|why: String| Reason::InvalidFilter.because(why))?;
        if self.policy.deny.iter().any(|denied| denied.covers(&filter.filter)) {
            return Err(Reason::Denied.because(format!("{text:?} is in mqtt.deny")));
        }
        self.check(
            Right::Receive,
            text,
            self.grant.topics().is_none_or(|topics| topics.iter().any(|own| own.covers(&filter.filter))),
        )?;
        Ok(Subscribe {
            filter,
            options: FilterOptions {
                qos: qos(options.qos),
                no_local: options.no_local,
                keeps_retain: options.retain_as_published,
                id,
            },
            retained: match options.retain_handling {
                RetainHandling::SendAtSubscribe => SendRetained::Always,
                RetainHandling::SendAtSubscribeIfNew => SendRetained::IfNew,
                RetainHandling::DoNotSend => SendRetained::Never,
            },
        })
    }
}
