//! What the engine has for a client, as packets.

use std::{collections::BTreeMap, sync::Arc};

use mqtt5_protocol::{
    Properties, PropertyId, PropertyValue, QoS, ReasonCode,
    packet::{
        MqttPacket,
        connack::ConnAckPacket,
        disconnect::DisconnectPacket,
        pingresp::PingRespPacket,
        puback::PubAckPacket,
        pubcomp::PubCompPacket,
        publish::PublishPacket,
        pubrec::PubRecPacket,
        pubrel::PubRelPacket,
        suback::{SubAckPacket, SubAckReasonCode},
        unsuback::{UnsubAckPacket, UnsubAckReasonCode},
    },
};
use onceq_access::{Grant, Right};
use onceq_api::Topic;
use onceq_engine::clients::{Outgoing, PacketId, Reason, Refusal};
use onceq_protocol::{Outcome, Qos};

use crate::{
    Fault, Version,
    content::{self, add},
};

/// Of the words that explain a refusal, which may quote the client.
const REASON_BYTES: usize = 400;

pub(crate) struct Encoder {
    pub(crate) version: Version,
    /// For the CONNACK.
    pub(crate) terms: Properties,
    pub(crate) grant: Arc<Grant>,
    pub(crate) max_packet_size: usize,
    pub(crate) most_aliases: usize,
    pub(crate) wants_reasons: bool,
    pub(crate) aliases: BTreeMap<Topic, u16>,
    /// What has yet to be written.
    pub(crate) bytes: Vec<u8>,
}

impl Encoder {
    /// One that can only refuse the connection.
    pub(crate) fn new(version: Version) -> Self {
        Self {
            version,
            terms: Properties::new(),
            grant: Grant::nothing().into(),
            max_packet_size: usize::MAX,
            most_aliases: 0,
            wants_reasons: true,
            aliases: BTreeMap::new(),
            bytes: Vec::new(),
        }
    }

    /// False if the client takes none so large.
    fn put(&mut self, packet: &impl MqttPacket) -> bool {
        let start = self.bytes.len();
        let fits = packet.encode(&mut self.bytes).is_ok() && self.bytes.len() - start <= self.max_packet_size;
        if !fits {
            self.bytes.truncate(start);
        }
        fits
    }

    /// `make` is given the properties, which explain the refusal if the client can take that.
    fn put_explained<P: MqttPacket>(&mut self, detail: Option<&str>, make: impl Fn(Properties) -> P) {
        let mut properties = Properties::new();
        if let Some(detail) = detail.filter(|_| self.version == Version::V5) {
            let words = onceq_common::text::printable(&detail[..detail.floor_char_boundary(REASON_BYTES)]);
            add(&mut properties, PropertyId::ReasonString, PropertyValue::Utf8String(words.into()));
        }
        if !self.put(&make(properties)) {
            self.put(&make(Properties::new()));
        }
    }

    fn code(&self, code: ReasonCode) -> ReasonCode {
        if self.version == Version::V5 { code } else { ReasonCode::Success }
    }

    pub(crate) fn accept(&mut self, session_present: bool) {
        let (properties, protocol_version) = (std::mem::take(&mut self.terms), self.version as u8);
        // A client that takes no CONNACK can take nothing.
        let most = std::mem::replace(&mut self.max_packet_size, usize::MAX);
        self.put(&ConnAckPacket {
            session_present,
            reason_code: ReasonCode::Success,
            properties,
            protocol_version,
        });
        self.max_packet_size = most;
    }

    pub(crate) fn refuse(&mut self, Fault { code, detail }: &Fault) {
        let protocol_version = self.version as u8;
        // Version 3.1.1 has a code for neither, and says to close the connection.
        if self.version == Version::V5
            || ![ReasonCode::MalformedPacket, ReasonCode::ProtocolError].contains(code)
        {
            self.put_explained(Some(detail), |properties| ConnAckPacket {
                session_present: false,
                reason_code: *code,
                properties,
                protocol_version,
            });
        }
    }

    pub(crate) fn disconnect(&mut self, Fault { code, detail }: &Fault) {
        if self.version == Version::V5 {
            self.put_explained(Some(detail), |properties| DisconnectPacket {
                reason_code: *code,
                properties,
            });
        }
    }

    pub(crate) fn pong(&mut self) {
        self.put(&PingRespPacket::default());
    }

    pub(crate) fn answer_publish(&mut self, packet_id: PacketId, qos: Qos, result: Result<bool, Fault>) {
        let reason_code = self.code(match &result {
            Ok(true) => ReasonCode::Success,
            Ok(false) => ReasonCode::NoMatchingSubscribers,
            Err(fault) => fault.code,
        });
        let detail = result.as_ref().err().filter(|_| self.wants_reasons).map(|fault| fault.detail.as_str());
        match qos {
            Qos::ExactlyOnce => {
                self.put_explained(detail, |properties| PubRecPacket { packet_id, reason_code, properties })
            }
            _ => self.put_explained(detail, |properties| PubAckPacket { packet_id, reason_code, properties }),
        }
    }

    pub(crate) fn release(&mut self, packet_id: PacketId) {
        self.put(&PubRelPacket::new(packet_id));
    }

    /// The id is unknown if an earlier PUBCOMP for it was lost. That is no fault, and some clients would take it for one.
    pub(crate) fn complete(&mut self, packet_id: PacketId) {
        self.put(&PubCompPacket::new(packet_id));
    }

    pub(crate) fn subscribed(&mut self, packet_id: PacketId, results: &[Result<Qos, Refusal>]) {
        let version = self.version;
        let code = |result: &Result<Qos, Refusal>| match result
            .as_ref()
            .map_err(|refusal| (version, refusal.reason))
        {
            Ok(Qos::AtMostOnce) => SubAckReasonCode::GrantedQoS0,
            Ok(Qos::AtLeastOnce) => SubAckReasonCode::GrantedQoS1,
            Ok(Qos::ExactlyOnce) => SubAckReasonCode::GrantedQoS2,
            Err((Version::V5, Reason::NotAuthorized)) => SubAckReasonCode::NotAuthorized,
            Err((Version::V5, Reason::InvalidFilter)) => SubAckReasonCode::TopicFilterInvalid,
            Err((Version::V5, Reason::QuotaExceeded)) => SubAckReasonCode::QuotaExceeded,
            Err(_) => SubAckReasonCode::UnspecifiedError,
        };
        let refusal = results.iter().find_map(|result| result.as_ref().err()).filter(|_| self.wants_reasons);
        self.put_explained(refusal.map(|refusal| refusal.detail.as_str()), |properties| SubAckPacket {
            packet_id,
            reason_codes: results.iter().map(code).collect(),
            properties,
            protocol_version: version as u8,
        });
    }

    pub(crate) fn unsubscribed(&mut self, packet_id: PacketId, existed: &[bool]) {
        let code = |existed: &bool| {
            if *existed { UnsubAckReasonCode::Success } else { UnsubAckReasonCode::NoSubscriptionExisted }
        };
        self.put(&UnsubAckPacket {
            packet_id,
            reason_codes: existed.iter().map(code).collect(),
            properties: Properties::new(),
            protocol_version: self.version as u8,
        });
    }

    /// The error is how a message ends that cannot be sent.
    pub(crate) fn publish(
        &mut self,
        Outgoing { id, flags, is_repeat, subscription_ids, content }: &Outgoing,
    ) -> Result<(), Outcome> {
        // It may have been queued before the token was changed.
        if !self.grant.has(Right::Receive) || !self.grant.covers_topic(&content.topic) {
            return Err(Outcome::Forbidden);
        }
        let (mut properties, known) = (Properties::new(), self.aliases.get(&content.topic).copied());
        let alias =
            known.or((self.aliases.len() < self.most_aliases).then_some(self.aliases.len() as u16 + 1));
        if self.version == Version::V5 {
            content::write(content, &mut properties);
            subscription_ids.iter().for_each(|id| {
                add(
                    &mut properties,
                    PropertyId::SubscriptionIdentifier,
                    PropertyValue::VariableByteInteger(*id),
                )
            });
            alias.into_iter().for_each(|alias| {
                add(&mut properties, PropertyId::TopicAlias, PropertyValue::TwoByteInteger(alias))
            });
        }
        let is_answered = flags.qos > Qos::AtMostOnce;
        let packet = PublishPacket {
            topic_name: if known.is_some() { String::new() } else { content::clean(content.topic.as_str()) },
            packet_id: is_answered.then_some(*id),
            payload: content.message.as_bytes().slice_ref(content.message.body()),
            qos: QoS::from(flags.qos as u8),
            retain: flags.retain,
            dup: *is_repeat && is_answered,
            properties,
            protocol_version: self.version as u8,
            stream_id: None,
        };
        if !self.put(&packet) {
            return Err(Outcome::TooLarge);
        }
        self.aliases.extend(alias.filter(|_| known.is_none()).map(|alias| (content.topic.clone(), alias)));
        Ok(())
    }
}
