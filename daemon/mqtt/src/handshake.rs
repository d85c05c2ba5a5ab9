//! A client's CONNECT.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use mqtt5_protocol::{
    FixedHeader, Packet, PacketType, Properties, PropertyId, PropertyValue, ReasonCode,
    encoding::decode_binary, packet::connect::ConnectPacket,
};
use onceq_access::{Grant, Right};
use onceq_engine::clients::Connect;
use onceq_protocol::MqttFlags;
use onceq_store::sessions::{SessionRecord, Will};

use crate::{
    Fault, Policy, RECEIVE_MAXIMUM, TOPIC_ALIASES, Version,
    content::{self, add, number},
    fault, framing,
    incoming::{self, Incoming},
    outgoing::Encoder,
};

/// Whoever connects can send this much, before anything is known of them.
pub(crate) const CONNECT_BYTES: u32 = 32 << 10;
/// The messages in flight to a client of 3.1.1, which cannot say how many it has room for.
const V3_WINDOW: u16 = 256;
const CLIENT_ID_BYTES: usize = 256;
/// Where a CONNECT has its flags, and two of them.
const FLAGS_AT: usize = 7;
const HAS_USER_NAME: u8 = 0x80;
const HAS_PASSWORD: u8 = 0x40;

/// All that follows from a CONNECT which the front has no reason to refuse.
pub(crate) struct Admitted {
    pub(crate) connect: Connect,
    pub(crate) incoming: Incoming,
    pub(crate) encoder: Encoder,
    /// How long the client may be silent.
    pub(crate) patience: Option<Duration>,
}

/// In which to refuse a first packet. A client of any other version is told in the words of 3.1.1.
pub(crate) fn version_of(body: &[u8]) -> Version {
    if body.starts_with(b"\0\x04MQTT\x05") { Version::V5 } else { Version::V3 }
}

/// None for what is no MQTT at all, and gets no answer.
pub(crate) fn decode(header: &FixedHeader, body: Bytes) -> Option<Result<ConnectPacket, Fault>> {
    let level = body.strip_prefix(b"\0\x04MQTT").or(body.strip_prefix(b"\0\x06MQIsdp"))?.first().copied();
    if header.packet_type != PacketType::Connect {
        return None;
    }
    if !matches!(level, Some(4 | 5)) {
        return Some(Err(fault(ReasonCode::UnsupportedProtocolVersion, "this node speaks MQTT 3.1.1 and 5")));
    }
    let version = version_of(&body);
    let has_password_alone =
        body.get(FLAGS_AT).is_some_and(|flags| flags & (HAS_USER_NAME | HAS_PASSWORD) == HAS_PASSWORD);
    let packet = match version {
        Version::V5 if has_password_alone => decode_with_password_alone(header, &body),
        _ => framing::decode(header, body, version),
    };
    match packet {
        Ok(Packet::Connect(connect)) => Some(Ok(*connect)),
        Ok(_) => None,
        Err(fault) => Some(Err(fault)),
    }
}

/// Version 5 allows that, but the codec does not. So it is given the packet as one with no password, which it leaves over.
fn decode_with_password_alone(header: &FixedHeader, body: &[u8]) -> Result<Packet, Fault> {
    let mut body = body.to_vec();
    body[FLAGS_AT] &= !HAS_PASSWORD;
    let mut rest = Bytes::from(body);
    let mut packet = framing::decode_start(header, &mut rest, Version::V5)?;
    if let Packet::Connect(connect) = &mut packet {
        connect.password = Some(decode_binary(&mut rest).map_err(framing::malformed)?.to_vec());
    }
    framing::check_end(&rest).map(|()| packet)
}

pub(crate) fn authenticate(policy: &Policy, password: &[u8]) -> Option<Arc<Grant>> {
    policy.tokens.without_tokens().or_else(|| policy.tokens.authenticate(password))
}

pub(crate) fn admit(
    packet: ConnectPacket,
    policy: Arc<Policy>,
    from: Option<SocketAddr>,
) -> Result<Admitted, Fault> {
    let (version, properties) =
        (if packet.protocol_version == 5 { Version::V5 } else { Version::V3 }, &packet.properties);
    if properties.contains(PropertyId::AuthenticationMethod) {
        return Err(fault(ReasonCode::BadAuthenticationMethod, "give a token's secret as the password"));
    }
    let password = packet.password.clone().unwrap_or_default();
    let grant = authenticate(&policy, &password).ok_or_else(|| match packet.password {
        Some(_) => fault(
            ReasonCode::BadUsernameOrPassword,
            "the password is not the secret of one of this node's tokens",
        ),
        None => fault(ReasonCode::NotAuthorized, "this node needs a token's secret as the password"),
    })?;
    grant.note_use(from);
    let [receive_maximum, max_packet_size] =
        [PropertyId::ReceiveMaximum, PropertyId::MaximumPacketSize].map(|id| number(properties, id));
    if [receive_maximum, max_packet_size].contains(&Some(0)) {
        return Err(fault(ReasonCode::ProtocolError, "a Receive Maximum or a Maximum Packet Size is 0"));
    }

    let mut terms = terms(&policy);
    let client_id = client_id(&packet, version, &mut terms)?;
    // Version 3.1.1 has no way to tell the client.
    let limit = policy
        .max_keep_alive
        .filter(|most| version == Version::V5 && !(1..=*most).contains(&packet.keep_alive));
    limit
        .into_iter()
        .for_each(|most| add(&mut terms, PropertyId::ServerKeepAlive, PropertyValue::TwoByteInteger(most)));
    let keep_alive = u64::from(limit.unwrap_or(packet.keep_alive));
    let expiry = match version {
        Version::V3 if !packet.clean_start => SessionRecord::FOR_EVER,
        _ => number(properties, PropertyId::SessionExpiryInterval).unwrap_or(0),
    };
    let incoming = Incoming::new(version, policy, grant.clone(), password, expiry > 0);
    let connect = Connect {
        client_id,
        token: grant.token().cloned(),
        topics: if grant.has(Right::Receive) { grant.topics().map(<[_]>::to_vec) } else { Some(Vec::new()) },
        from,
        clean_start: packet.clean_start,
        expiry,
        will: will(&packet, &incoming)?,
        receive_maximum: receive_maximum
            .and_then(|most| most.try_into().ok())
            .unwrap_or(if version == Version::V5 { u16::MAX } else { V3_WINDOW }),
        takes_refusals: version == Version::V5,
    };
    let encoder = Encoder {
        terms,
        grant,
        max_packet_size: max_packet_size.unwrap_or(u32::MAX) as usize,
        most_aliases: number(properties, PropertyId::TopicAliasMaximum).unwrap_or(0).min(TOPIC_ALIASES.into())
            as usize,
        wants_reasons: number(properties, PropertyId::RequestProblemInformation) != Some(0),
        ..Encoder::new(version)
    };
    Ok(Admitted {
        connect,
        incoming,
        encoder,
        patience: (keep_alive > 0).then(|| Duration::from_millis(1500 * keep_alive)),
    })
}

/// The properties of a CONNACK.
fn terms(policy: &Policy) -> Properties {
    let mut terms = Properties::new();
    add(&mut terms, PropertyId::ReceiveMaximum, PropertyValue::TwoByteInteger(RECEIVE_MAXIMUM));
    add(&mut terms, PropertyId::TopicAliasMaximum, PropertyValue::TwoByteInteger(TOPIC_ALIASES));
    add(&mut terms, PropertyId::MaximumPacketSize, PropertyValue::FourByteInteger(policy.max_packet_size));
    terms
}

fn client_id(packet: &ConnectPacket, version: Version, terms: &mut Properties) -> Result<String, Fault> {
    let invalid = |why: String| Err(fault(ReasonCode::ClientIdentifierNotValid, why));
    match packet.client_id.len() {
        0 if version == Version::V3 && !packet.clean_start => {
            invalid("a lasting session needs a client id".into())
        }
        0 => {
            let random = onceq_common::random_bytes()
                .map_err(|error| fault(ReasonCode::ServerUnavailable, error.to_string()))?;
            let assigned = format!("auto-{:032x}", u128::from_le_bytes(random));
            add(terms, PropertyId::AssignedClientIdentifier, PropertyValue::Utf8String(assigned.clone()));
            Ok(assigned)
        }
        1..=CLIENT_ID_BYTES => Ok(packet.client_id.clone()),
        _ => invalid(format!("a client id has at most {CLIENT_ID_BYTES} bytes")),
    }
}

fn will(packet: &ConnectPacket, incoming: &Incoming) -> Result<Option<Will>, Fault> {
    let Some(will) = &packet.will else { return Ok(None) };
    let content =
        content::read(incoming.topic_to_publish(&will.topic)?, &will.payload, &packet.will_properties)?;
    Ok(Some(Will {
        topic: will.topic.clone(),
        message: content.message.as_bytes().to_vec().into(),
        flags: MqttFlags { qos: incoming::qos(will.qos), retain: will.retain },
        ttl: content.ttl,
        delay: number(&packet.will_properties, PropertyId::WillDelayInterval).unwrap_or(0),
    }))
}
