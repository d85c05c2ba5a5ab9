//! An MQTT client that can also send one packet at a time, and so stop half way through an exchange.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Result, bail, ensure};
use bytes::{Buf, BytesMut};
pub use mqtt5_protocol::{
    self as codec, Packet, QoS, ReasonCode,
    packet::{connect::ConnectPacket, publish::PublishPacket},
};
use mqtt5_protocol::{
    FixedHeader, Properties,
    packet::{
        MqttPacket, connack::ConnAckPacket, puback::PubAckPacket, pubcomp::PubCompPacket,
        pubrec::PubRecPacket, pubrel::PubRelPacket, subscribe::SubscribePacket,
    },
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

const PATIENCE: Duration = Duration::from_secs(90);

/// It speaks version 5.
pub struct Device {
    pub connack: ConnAckPacket,
    stream: TcpStream,
    buffer: BytesMut,
}

/// For a session that ends with its connection.
pub fn passing(client_id: &str) -> ConnectPacket {
    ConnectPacket {
        protocol_version: 5,
        clean_start: true,
        keep_alive: 0,
        client_id: client_id.into(),
        username: None,
        password: None,
        will: None,
        properties: Properties::new(),
        will_properties: Properties::new(),
    }
}

/// For one that never expires.
pub fn lasting(client_id: &str) -> ConnectPacket {
    let mut packet = ConnectPacket { clean_start: false, ..passing(client_id) };
    packet.properties.set_session_expiry_interval(u32::MAX);
    packet
}

/// Under the packet id 1.
pub fn message(topic: &str, body: impl Into<Vec<u8>>, qos: QoS) -> PublishPacket {
    PublishPacket {
        packet_id: (qos != QoS::AtMostOnce).then_some(1),
        ..PublishPacket::new(topic, body.into(), qos)
    }
}

impl Device {
    /// A refusal is no error: see `connack`.
    pub async fn connect(address: SocketAddr, packet: &ConnectPacket) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let mut device =
            Self { connack: ConnAckPacket::new(false, ReasonCode::Success), stream, buffer: BytesMut::new() };
        device.send(packet).await?;
        match device.next().await? {
            Packet::ConnAck(connack) => Ok(Self { connack, ..device }),
            other => bail!("the answer to a CONNECT is {other:?}"),
        }
    }

    pub async fn send(&mut self, packet: &impl MqttPacket) -> Result<()> {
        let mut bytes = Vec::new();
        packet.encode(&mut bytes)?;
        self.send_bytes(&bytes).await
    }

    pub async fn send_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.stream.write_all(bytes).await?)
    }

    pub async fn next(&mut self) -> Result<Packet> {
        loop {
            let mut rest = &self.buffer[..];
            if let Ok(header) = FixedHeader::decode(&mut rest)
                && rest.len() >= header.remaining_length as usize
            {
                self.buffer.advance(self.buffer.len() - rest.len());
                let mut body = self.buffer.split_to(header.remaining_length as usize).freeze();
                return Ok(Packet::decode_from_body_with_version(header.packet_type, &header, &mut body, 5)?);
            }
            ensure!(
                timeout(PATIENCE, self.stream.read_buf(&mut self.buffer)).await?? > 0,
                "the connection is closed"
            );
        }
    }

    /// The whole exchange. Gives the reason code of the PUBACK or PUBREC.
    pub async fn publish(&mut self, packet: &PublishPacket) -> Result<ReasonCode> {
        self.send(packet).await?;
        match self.next().await? {
            Packet::PubAck(ack) => Ok(ack.reason_code),
            Packet::PubRec(ack) if u8::from(ack.reason_code) >= 0x80 => Ok(ack.reason_code),
            Packet::PubRec(ack) => {
                self.send(&PubRelPacket::new(ack.packet_id)).await?;
                ensure!(matches!(self.next().await?, Packet::PubComp(_)), "no PUBCOMP has come");
                Ok(ack.reason_code)
            }
            other => bail!("the answer to a PUBLISH is {other:?}"),
        }
    }

    /// Gives the QoS that is granted, or the reason code of a refusal.
    pub async fn subscribe(&mut self, filter: &str, qos: QoS) -> Result<u8> {
        self.send(&SubscribePacket::new(1).add_filter(filter, qos)).await?;
        match self.next().await? {
            Packet::SubAck(ack) if ack.reason_codes.len() == 1 => Ok(ack.reason_codes[0] as u8),
            other => bail!("the answer to a SUBSCRIBE is {other:?}"),
        }
    }

    /// The next message, which it acknowledges.
    pub async fn receive(&mut self) -> Result<PublishPacket> {
        loop {
            match self.next().await? {
                Packet::Publish(packet) => {
                    match (packet.qos, packet.packet_id) {
                        (QoS::AtLeastOnce, Some(id)) => self.send(&PubAckPacket::new(id)).await?,
                        (QoS::ExactlyOnce, Some(id)) => self.send(&PubRecPacket::new(id)).await?,
                        _ => {}
                    }
                    return Ok(packet);
                }
                Packet::PubRel(release) => self.send(&PubCompPacket::new(release.packet_id)).await?,
                other => bail!("a subscriber is sent {other:?}"),
            }
        }
    }
}
