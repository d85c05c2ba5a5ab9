//! Messages as requests bring them.

use base64::Engine;
use bytes::BytesMut;
use onceq_api::{BodyError, Problem, body_code, limits, units::format_size};
use onceq_common::millis;
use onceq_protocol::{Message, Parts, Timing};
use serde::Deserialize;

use super::{
    Failure, HttpRequest, Result, invalid,
    json::{Body, Headers, List, Text},
    request::{check_name, duration},
    too_large,
    trace_context::TraceContext,
};

/// [`onceq_api::Batch`], read in place.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Batch<'a> {
    #[serde(borrow)]
    pub(super) producer: Option<Text<'a>>,
    pub(super) seq: Option<u64>,
    #[serde(borrow)]
    pub(super) checkpoint: Option<Text<'a>>,
    #[serde(borrow)]
    pub(super) messages: List<Draft<'a>>,
}

/// [`onceq_api::Message`] or [`onceq_api::Outgoing`], read in place.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a message, such as {\"body\": \"text\"}")]
pub(super) struct Draft<'a> {
    #[serde(borrow)]
    pub(super) to: Option<Text<'a>>,
    #[serde(borrow)]
    pub(super) topic: Option<Text<'a>>,
    pub(super) allow_none: Option<bool>,
    #[serde(borrow)]
    pub(super) body: Option<Body<'a>>,
    #[serde(borrow)]
    pub(super) body_base64: Option<Text<'a>>,
    #[serde(borrow)]
    pub(super) key: Option<Text<'a>>,
    #[serde(borrow)]
    pub(super) content_type: Option<Text<'a>>,
    #[serde(borrow)]
    pub(super) content_encoding: Option<Text<'a>>,
    #[serde(borrow)]
    pub(super) ttl: Option<Text<'a>>,
    #[serde(borrow)]
    pub(super) delay: Option<Text<'a>>,
    #[serde(borrow)]
    pub(super) group: Option<Text<'a>>,
    #[serde(borrow)]
    pub(super) headers: Option<Headers<'a>>,
}

impl Draft<'_> {
    /// A field that it has, and that only a message in an ack may have.
    #[inline]
    pub(super) fn recipient_field(&self) -> Option<&'static str> {
        let fields = [
            ("to", self.to.is_some()),
            ("topic", self.topic.is_some()),
            ("allow_none", self.allow_none.is_some()),
        ];
        fields.into_iter().find_map(|(name, is_given)| is_given.then_some(name))
    }
}

/// The most that messages share of one allocation. Any of them keeps all of it in memory.
const SHARED_BYTES: usize = 64 << 10;

/// Encodes the messages of one request.
pub(super) struct Encoder {
    sent_at: u64,
    max_message_size: u64,
    messages: BytesMut,
    decoded: Vec<u8>,
    trace: TraceContext,
}

impl Encoder {
    pub(super) fn new(request: &HttpRequest) -> Self {
        Self {
            sent_at: onceq_common::wall_millis(),
            max_message_size: request.app.max_message_size,
            messages: BytesMut::with_capacity(request.body.len().min(SHARED_BYTES)),
            decoded: Vec::new(),
            trace: TraceContext::of(&request.head.headers),
        }
    }

    pub(super) fn encode(&mut self, draft: &Draft<'_>) -> Result<(Message, Timing)> {
        let refuse = |error: BodyError| invalid(error.to_string());
        let body = match (&draft.body, &draft.body_base64) {
            (Some(Body(bytes)), None) => &bytes[..],
            (None, Some(code)) => {
                self.decoded.clear();
                body_code()
                    .decode_vec(&**code, &mut self.decoded)
                    .map_err(|_| refuse(BodyError::NotBase64))?;
                &self.decoded
            }
            _ => return Err(refuse(BodyError::NotExactlyOne)),
        };
        let mut parts = Parts {
            sent_at: self.sent_at,
            key: draft.key.as_deref(),
            group: draft.group.as_deref(),
            content_type: draft.content_type.as_deref(),
            content_encoding: draft.content_encoding.as_deref(),
            headers: draft.headers.as_ref().map_or_else(Vec::new, |headers| {
                headers.0.iter().map(|(name, value)| (&**name, &**value)).collect()
            }),
            body,
        };
        self.trace.add_to(&mut parts);
        Ok((
            encode(&mut self.messages, &parts, self.max_message_size)?,
            timing(draft.ttl.as_deref(), draft.delay.as_deref())?,
        ))
    }
}

/// Says which item of a list is at fault.
pub(super) fn at(list: &str, index: usize) -> impl FnOnce(Failure) -> Failure {
    move |failure| within(&format!("{list}[{index}]"))(failure)
}

/// Says which field is.
pub(super) fn within(field: &str) -> impl FnOnce(Failure) -> Failure {
    move |Failure(problem)| Failure(Problem::new(problem.code, format!("{field}: {}", problem.detail)))
}

#[inline]
pub(super) fn timing(ttl: Option<&str>, delay: Option<&str>) -> Result<Timing> {
    let read = |name, text: Option<&str>| {
        text.map(|text| duration(name, text, limits::DELAY).map(millis)).transpose()
    };
    let (ttl, delay) = (read("ttl", ttl)?, read("delay", delay)?.filter(|delay| *delay > 0));
    if ttl == Some(0) {
        return Err(invalid("`ttl` must be at least 1ms"));
    }
    Ok(Timing { ttl, delay })
}

pub(super) fn encode(into: &mut BytesMut, parts: &Parts<'_>, max_message_size: u64) -> Result<Message> {
    parts.key.map(|key| check_name("key", key)).transpose()?;
    parts.group.map(|group| check_name("group", group)).transpose()?;
    if parts.body.len() as u64 > max_message_size {
        let limit = format_size(max_message_size);
        return Err(too_large(format!(
            "the body is larger than {limit}, which is this node's limits.max_message_size"
        )));
    }
    let fits = parts.header_bytes() <= limits::HEADER_BYTES;
    fits.then(|| Message::new_in(into, parts)).flatten().ok_or_else(|| {
        too_large(format!("the headers and content type come to more than {} bytes", limits::HEADER_BYTES))
    })
}
