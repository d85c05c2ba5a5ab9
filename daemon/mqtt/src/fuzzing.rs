//! A connection with no socket, for the fuzzer.

use std::sync::Arc;

use bytes::Bytes;
use mqtt5_protocol::Packet;
use onceq_access::Tokens;
use onceq_engine::clients::{FromClient, Outgoing};

use crate::{Policy, framing, handshake};

/// Reads all that a client sends, up to its first fault. Each message is sent back to it, and must decode again.
pub fn read_any_bytes(bytes: &[u8]) -> Vec<FromClient> {
    let tokens = Tokens::load(&Default::default()).expect("there is none to read").into();
    let policy = Arc::new(Policy {
        tokens,
        tls: None,
        deny: Vec::new(),
        max_keep_alive: Some(60),
        max_packet_size: 1 << 16,
    });
    let (mut rest, mut read) = (Bytes::copy_from_slice(bytes), Vec::new());
    let next = |rest: &mut Bytes| {
        let (header, length) = framing::header(rest, u32::MAX >> 1).ok()??;
        let end = length + header.remaining_length as usize;
        (end <= rest.len()).then(|| (header, rest.split_to(end).slice(length..)))
    };
    let first = next(&mut rest).and_then(|(header, body)| handshake::decode(&header, body)?.ok());
    let Some(mut admitted) = first.and_then(|packet| handshake::admit(packet, policy, None).ok()) else {
        return read;
    };
    read.push(FromClient::Connect(admitted.connect.into()));
    let version = admitted.incoming.version;
    while let Some((header, body)) = next(&mut rest)
        && let Ok(packet) =
            framing::decode(&header, body, version).and_then(|packet| admitted.incoming.translate(packet))
    {
        if let Some(FromClient::Publish(publish)) = &packet
            && let Ok(content) = &publish.content
        {
            let outgoing = Outgoing {
                id: 1,
                flags: publish.flags,
                is_repeat: false,
                subscription_ids: vec![7],
                content: content.clone(),
            };
            if admitted.encoder.publish(&outgoing).is_ok() {
                let (header, body) =
                    next(&mut std::mem::take(&mut admitted.encoder.bytes).into()).expect("it is whole");
                let echo = framing::decode(&header, body, version);
                assert!(
                    matches!(&echo, Ok(Packet::Publish(echo)) if echo.payload == content.message.body()),
                    "{echo:?}"
                );
            }
        }
        read.extend(packet);
    }
    read
}

/// A CONNECT of version 5 with a will, and one of each packet that may follow.
pub const SAMPLE: &[u8] =
    b"\x10\x21\0\x04MQTT\x05\x0e\0\x3c\x08\x11\0\0\0\x09\x22\0\x02\0\x01c\x05\x18\0\0\0\x01\0\x01w\0\0\
    \x82\x16\0\x01\x02\x0b\x05\0\x01#\x02\0\x0a$share/g/+\x01\
    \x35\x1e\0\x01t\0\x02\x17\x02\0\0\0\x09\x23\0\x01\x09\0\x01\xff\x08\0\x01r\x26\0\x01a\0\x01bx\
    \x62\x02\0\x02\x50\x02\0\x01\x70\x02\0\x01\x40\x03\0\x02\x80\xa2\x06\0\x03\0\0\x01#\xc0\0\xe0\x01\x04";

#[test]
fn no_change_to_one_or_two_bytes_of_a_conversation_panics() {
    assert_eq!(read_any_bytes(SAMPLE).len(), 9);
    for at in 0..SAMPLE.len() {
        for (byte, next) in (0..=u8::MAX).flat_map(|byte| [(byte, None), (byte, Some(0)), (byte, Some(0xff))])
        {
            let mut bytes = SAMPLE.to_vec();
            bytes[at] = byte;
            bytes.get_mut(at + 1).zip(next).into_iter().for_each(|(place, next)| *place = next);
            read_any_bytes(&bytes);
        }
    }
}
