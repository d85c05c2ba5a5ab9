//! Batches and received messages in CBOR, where a body is bytes and needs no escaping or base64.

use minicbor::{Decoder, Encoder, decode};
use onceq_api::{Delivery, Message};

use crate::Error;

pub(crate) const MEDIA_TYPE: &str = "application/cbor";

pub(crate) fn batch(
    producer: Option<&str>,
    seq: Option<u64>,
    checkpoint: Option<&str>,
    messages: &[Message],
) -> Result<Vec<u8>, Error> {
    let mut out = Encoder::new(Vec::new());
    let write = |out: &mut Encoder<Vec<u8>>| -> Result<(), Box<dyn std::error::Error>> {
        out.map(4)?
            .str("producer")?
            .encode(producer)?
            .str("seq")?
            .encode(seq)?
            .str("checkpoint")?
            .encode(checkpoint)?;
        out.str("messages")?.array(messages.len() as u64)?;
        for (index, message) in messages.iter().enumerate() {
            let Message { key, content_type, content_encoding, ttl, delay, group, headers, .. } = message;
            let texts = [
                ("key", key),
                ("content_type", content_type),
                ("content_encoding", content_encoding),
                ("ttl", ttl),
                ("delay", delay),
                ("group", group),
            ];
            let texts = texts.iter().filter_map(|(name, text)| Some((name, text.as_ref()?)));
            out.map(1 + texts.clone().count() as u64 + u64::from(!headers.is_empty()))?;
            out.str("body")?
                .bytes(&message.bytes().map_err(|error| format!("messages[{index}]: {error}"))?)?;
            for (name, text) in texts {
                out.str(name)?.str(text)?;
            }
            if !headers.is_empty() {
                out.str("headers")?.encode(headers)?;
            }
        }
        Ok(())
    };
    write(&mut out).map(|()| out.into_writer()).map_err(|error| Error::Invalid(error.to_string()))
}

/// The answer to a receive.
pub(crate) fn deliveries(bytes: &[u8]) -> Option<Vec<Delivery>> {
    let mut deliveries = None;
    let read = fields(&mut Decoder::new(bytes), |from, name| match name {
        "messages" => {
            let count = from.array()?.unwrap_or_default();
            (0..count).map(|_| delivery(from)).collect::<Result<_, _>>().map(|all| deliveries = Some(all))
        }
        _ => from.skip(),
    });
    read.ok().and(deliveries)
}

fn delivery(from: &mut Decoder<'_>) -> Result<Delivery, decode::Error> {
    let mut delivery = Delivery::default();
    fields(from, |from, name| {
        match name {
            "id" => delivery.id = from.decode()?,
            "lease" => delivery.lease = from.decode()?,
            "from" => delivery.from = from.decode()?,
            "topic" => delivery.topic = from.decode()?,
            "attempt" => delivery.attempt = from.decode()?,
            "sent_at" => delivery.sent_at = from.decode()?,
            "group" => delivery.group = from.decode()?,
            "key" => delivery.key = from.decode()?,
            "content_type" => delivery.content_type = from.decode()?,
            "content_encoding" => delivery.content_encoding = from.decode()?,
            "headers" => delivery.headers = from.decode()?,
            "body" => {
                Message { body: delivery.body, body_base64: delivery.body_base64, .. } =
                    Message::new(from.bytes()?)
            }
            _ => from.skip()?,
        }
        Ok(())
    })?;
    Ok(delivery)
}

/// A node always says how many there are.
fn fields<'b>(
    from: &mut Decoder<'b>,
    mut each: impl FnMut(&mut Decoder<'b>, &str) -> Result<(), decode::Error>,
) -> Result<(), decode::Error> {
    let count = from.map()?.ok_or_else(|| decode::Error::message("a map has no length"))?;
    (0..count).try_for_each(|_| from.str().and_then(|name| each(from, name)))
}
