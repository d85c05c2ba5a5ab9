//! Cutting a stream into packets.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use mqtt5_protocol::{FixedHeader, Packet, PacketType, ReasonCode, encoding::decode_variable_int};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    time::timeout,
};

use crate::{Fault, Version, fault};

/// An idle client holds the least. One that fills its buffer is given a larger one, up to the most.
const LEAST_BUFFER: usize = 256;
const MOST_BUFFER: usize = 16 << 10;
/// A packet that has begun holds memory, so it must go on arriving.
const STALL: Duration = Duration::from_secs(60);
/// A fixed header has a type, and a length of one to four bytes.
const LONGEST_HEADER: usize = 5;
const QOS_FLAGS: u8 = 0b0110;
/// All of a packet but its payload. Small properties and filters take up to 30 times their size once they are decoded.
const FIELD_BYTES: usize = 1 << 20;

pub(crate) enum Break {
    /// The client has closed the connection, or it has failed.
    Closed,
    Fault(Fault),
}

impl From<Fault> for Break {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

pub(crate) struct Framing<R> {
    stream: R,
    buffer: BytesMut,
    read_size: usize,
    /// How long the client may be silent.
    pub(crate) patience: Option<Duration>,
}

/// The header at the start of `bytes` and its length, unless more is needed for that.
pub(crate) fn header(bytes: &[u8], max_packet_size: u32) -> Result<Option<(FixedHeader, usize)>, Fault> {
    let has_length = bytes.iter().skip(1).take(LONGEST_HEADER - 1).any(|byte| byte & 0x80 == 0);
    if !has_length && bytes.len() < LONGEST_HEADER {
        return Ok(None);
    }
    let mut rest = bytes;
    let header = FixedHeader::decode(&mut rest).map_err(malformed)?;
    let length = bytes.len() - rest.len();
    match header.remaining_length + length as u32 {
        size if size > max_packet_size => Err(fault(
            ReasonCode::PacketTooLarge,
            format!(
                "a packet has {size} bytes; the limit is {max_packet_size}, which mqtt.max_packet_size sets"
            ),
        )),
        _ => Ok(Some((header, length))),
    }
}

pub(crate) fn decode(header: &FixedHeader, mut body: Bytes, version: Version) -> Result<Packet, Fault> {
    if body.len() > FIELD_BYTES && field_bytes(header, &body, version).is_none_or(|bytes| bytes > FIELD_BYTES)
    {
        let why = format!("a packet has more than {FIELD_BYTES} bytes beside its payload");
        return Err(fault(ReasonCode::PacketTooLarge, why));
    }
    if version == Version::V3 && header.packet_type == PacketType::Subscribe && asks_for_no_qos(&body) {
        return Err(malformed("a SUBSCRIBE asks for a QoS that is not 0, 1 or 2"));
    }
    let packet = decode_start(header, &mut body, version)?;
    check_end(&body).map(|()| packet)
}

/// The bytes of a PUBLISH that come before its payload, roughly. None for any other packet, and one that is cut short.
fn field_bytes(header: &FixedHeader, body: &[u8], version: Version) -> Option<usize> {
    let topic = body.first_chunk().filter(|_| header.packet_type == PacketType::Publish)?;
    let has_id = header.flags & QOS_FLAGS != 0;
    let before = 2 + usize::from(u16::from_be_bytes(*topic)) + 2 * usize::from(has_id);
    match version {
        Version::V3 => Some(before),
        Version::V5 => Some(before + decode_variable_int(&mut body.get(before..)?).ok()? as usize),
    }
}

/// For a SUBSCRIBE of version 3.1.1, in which the codec takes any byte for some QoS.
fn asks_for_no_qos(body: &[u8]) -> bool {
    let mut rest = body.get(2..).unwrap_or_default();
    while let Some(length) = rest.first_chunk()
        && let Some([qos, later @ ..]) = rest.get(2 + usize::from(u16::from_be_bytes(*length))..)
    {
        if *qos > 2 {
            return true;
        }
        rest = later;
    }
    false
}

/// Leaves in `body` what follows the packet.
pub(crate) fn decode_start(
    header: &FixedHeader,
    body: &mut Bytes,
    version: Version,
) -> Result<Packet, Fault> {
    Packet::decode_from_body_with_version(header.packet_type, header, body, version as u8).map_err(malformed)
}

pub(crate) fn check_end(rest: &[u8]) -> Result<(), Fault> {
    if rest.is_empty() { Ok(()) } else { Err(malformed("a packet has bytes after its end")) }
}

pub(crate) fn malformed(why: impl ToString) -> Fault {
    fault(ReasonCode::MalformedPacket, why.to_string())
}

impl<R: AsyncRead + Unpin> Framing<R> {
    pub(crate) fn new(stream: R) -> Self {
        Self { stream, buffer: BytesMut::new(), read_size: LEAST_BUFFER, patience: None }
    }

    /// Follow it with [`Self::body`].
    pub(crate) async fn header(&mut self, max_packet_size: u32) -> Result<FixedHeader, Break> {
        loop {
            if let Some((header, length)) = header(&self.buffer, max_packet_size)? {
                drop(self.buffer.split_to(length));
                return Ok(header);
            }
            self.fill(0, self.patience).await?;
        }
    }

    /// Whether all that it has read has been taken.
    pub(crate) fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    pub(crate) async fn body(&mut self, header: &FixedHeader) -> Result<Bytes, Break> {
        let length = header.remaining_length as usize;
        while let missing @ 1.. = length.saturating_sub(self.buffer.len()) {
            // No more is set aside than has come, or a header alone could take the memory.
            self.fill(
                missing.min(self.buffer.len()),
                Some(self.patience.map_or(STALL, |patience| patience.min(STALL))),
            )
            .await?;
        }
        let body = self.buffer.split_to(length).freeze();
        if length > MOST_BUFFER {
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        Ok(body)
    }

    /// Reads and drops whatever still comes. Closing with that unread would reset the connection, and the client might
    /// never see the last packet.
    pub(crate) async fn drain(&mut self) {
        while self.fill(0, None).await.is_ok() {
            self.buffer.clear();
        }
    }

    async fn fill(&mut self, wanted: usize, patience: Option<Duration>) -> Result<(), Break> {
        self.buffer.reserve(wanted.max(self.read_size));
        let read = self.stream.read_buf(&mut self.buffer);
        let result = match patience {
            Some(patience) => timeout(patience, read).await.map_err(|_| {
                fault(ReasonCode::KeepAliveTimeout, "the client has been silent for too long")
            })?,
            None => read.await,
        };
        let length = result.ok().filter(|length| *length > 0).ok_or(Break::Closed)?;
        if length >= self.read_size {
            self.read_size = MOST_BUFFER.min(4 * self.read_size);
        }
        Ok(())
    }
}
