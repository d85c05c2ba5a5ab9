//! The properties of a publish as the headers of a message, and back.

use base64::{Engine, engine::general_purpose::STANDARD};
use mqtt5_protocol::{Properties, PropertyId, PropertyValue};
use onceq_api::{Topic, limits};
use onceq_common::millis;
use onceq_engine::clients::{Content, Reason, Refusal};
use onceq_protocol::{Message, Parts};

const RESPONSE_TOPIC: &str = "mqtt-response-topic";
const CORRELATION: &str = "mqtt-correlation-data";
const CORRELATION_BASE64: &str = "mqtt-correlation-data-base64";
const PAYLOAD_FORMAT: &str = "mqtt-payload-format";
const UTF8: &str = "utf-8";
/// It goes before a user property whose name could be taken for one of those, or for this.
const ESCAPE: &str = "mqtt-user-";
/// MQTT has no property for it, so it travels as a user property.
const CONTENT_ENCODING: &str = "content-encoding";

pub(crate) fn number(properties: &Properties, id: PropertyId) -> Option<u32> {
    match *properties.get(id)? {
        PropertyValue::Byte(number) => Some(number.into()),
        PropertyValue::TwoByteInteger(number) => Some(number.into()),
        PropertyValue::FourByteInteger(number) | PropertyValue::VariableByteInteger(number) => Some(number),
        _ => None,
    }
}

fn text(properties: &Properties, id: PropertyId) -> Option<&str> {
    match properties.get(id)? {
        PropertyValue::Utf8String(text) => Some(text),
        _ => None,
    }
}

/// It is left out only if its type is wrong, or it is there already.
pub(crate) fn add(properties: &mut Properties, id: PropertyId, value: PropertyValue) {
    drop(properties.add(id, value));
}

pub(crate) fn read(topic: Topic, body: &[u8], properties: &Properties) -> Result<Content, Refusal> {
    let mut headers: Vec<(String, String)> = Vec::new();
    if let Some(topic) = text(properties, PropertyId::ResponseTopic) {
        topic
            .parse::<Topic>()
            .map_err(|error| Reason::InvalidTopic.because(format!("the response topic: {error}")))?;
        headers.push((RESPONSE_TOPIC.into(), topic.into()));
    }
    if let Some(PropertyValue::BinaryData(data)) = properties.get(PropertyId::CorrelationData) {
        headers.push(match str::from_utf8(data) {
            Ok(text) if !text.contains(char::is_control) => (CORRELATION.into(), text.into()),
            _ => (CORRELATION_BASE64.into(), STANDARD.encode(data)),
        });
    }
    if number(properties, PropertyId::PayloadFormatIndicator) == Some(1) {
        headers.push((PAYLOAD_FORMAT.into(), UTF8.into()));
    }
    for property in properties.get_all(PropertyId::UserProperty).unwrap_or_default() {
        if let PropertyValue::Utf8StringPair(name, value) = property {
            let is_reserved = name.starts_with("mqtt-") || name.starts_with(':');
            headers.push((if is_reserved { format!("{ESCAPE}{name}") } else { name.clone() }, value.clone()));
        }
    }
    let parts = Parts {
        sent_at: onceq_common::wall_millis(),
        content_type: text(properties, PropertyId::ContentType),
        headers: headers.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect(),
        body,
        ..Parts::default()
    };
    let message =
        Some(&parts).filter(|parts| parts.header_bytes() <= limits::HEADER_BYTES).and_then(Message::new);
    let message = message.ok_or_else(|| {
        Reason::Other.because(format!("the properties come to more than {} bytes", limits::HEADER_BYTES))
    })?;
    let ttl = number(properties, PropertyId::MessageExpiryInterval)
        .map(|seconds| (1000 * u64::from(seconds)).clamp(1, millis(limits::DELAY)));
    Ok(Content { topic, message, ttl })
}

/// Replaces the characters at which a client may close its connection, only to be sent the same again.
pub(crate) fn clean(text: &str) -> String {
    let is_forbidden = |c: char| {
        c.is_control() || matches!(u32::from(c), 0xfdd0..=0xfdef) || u32::from(c) & 0xfffe == 0xfffe
    };
    text.replace(is_forbidden, "\u{fffd}")
}

pub(crate) fn write(Content { message, ttl, .. }: &Content, properties: &mut Properties) {
    let parts = message.parts();
    if let Some(ttl) = ttl {
        add(
            properties,
            PropertyId::MessageExpiryInterval,
            PropertyValue::FourByteInteger(ttl.div_ceil(1000).try_into().unwrap_or(u32::MAX)),
        );
    }
    if let Some(content_type) = parts.content_type {
        add(properties, PropertyId::ContentType, PropertyValue::Utf8String(clean(content_type)));
    }
    for (name, value) in
        parts.headers.into_iter().chain(parts.content_encoding.map(|value| (CONTENT_ENCODING, value)))
    {
        let (id, value) =
            match (name, (name == CORRELATION_BASE64).then(|| STANDARD.decode(value).ok()).flatten()) {
                (RESPONSE_TOPIC, _) if value.parse::<Topic>().is_ok() => {
                    (PropertyId::ResponseTopic, PropertyValue::Utf8String(clean(value)))
                }
                (CORRELATION, _) => {
                    (PropertyId::CorrelationData, PropertyValue::BinaryData(value.to_owned().into()))
                }
                (_, Some(data)) => (PropertyId::CorrelationData, PropertyValue::BinaryData(data.into())),
                (PAYLOAD_FORMAT, _) if value == UTF8 => {
                    (PropertyId::PayloadFormatIndicator, PropertyValue::Byte(1))
                }
                _ => (
                    PropertyId::UserProperty,
                    PropertyValue::Utf8StringPair(
                        clean(name.strip_prefix(ESCAPE).unwrap_or(name)),
                        clean(value),
                    ),
                ),
            };
        add(properties, id, value);
    }
}
