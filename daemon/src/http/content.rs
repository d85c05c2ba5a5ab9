//! Messages as requests bring them, and as answers show them.

use std::{
    collections::BTreeMap,
    time::{Duration, UNIX_EPOCH},
};

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT},
};
use onceq_api::{BodyError, Problem, limits, units::format_size};
use onceq_protocol::{Message, Parts, Timing};
use serde::{Deserialize, Serialize};

use super::{
    Failure, Result,
    call::{check_name, duration},
    invalid,
    json::{Headers, Shown, Text},
    too_large,
};
use crate::store::records::millis;

/// The end of the year 9999, beyond which RFC 3339 cannot go.
const LAST_MILLIS: u64 = 253_402_300_799_999;

/// [`onceq_api::Message`] or [`onceq_api::Outgoing`], read in place.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a message, such as {\"body\": \"text\"}")]
pub(super) struct Draft<'a> {
    #[serde(borrow)]
    pub(super) to: Option<Text<'a>>,
    #[serde(borrow)]
    body: Option<Text<'a>>,
    #[serde(borrow)]
    body_base64: Option<Text<'a>>,
    #[serde(borrow)]
    key: Option<Text<'a>>,
    #[serde(borrow)]
    content_type: Option<Text<'a>>,
    #[serde(borrow)]
    ttl: Option<Text<'a>>,
    #[serde(borrow)]
    delay: Option<Text<'a>>,
    #[serde(borrow)]
    group: Option<Text<'a>>,
    #[serde(borrow)]
    headers: Option<Headers<'a>>,
}

impl Draft<'_> {
    pub(super) fn encode(&self, sent_at: u64, max_message_size: u64) -> Result<(Message, Timing)> {
        let refuse = |error: BodyError| invalid(error.to_string());
        let decoded;
        let body = match (&self.body, &self.body_base64) {
            (Some(text), None) => text.as_bytes(),
            (None, Some(code)) => {
                decoded =
                    STANDARD_PAD_INDIFFERENT.decode(&**code).map_err(|_| refuse(BodyError::NotBase64))?;
                &decoded
            }
            _ => return Err(refuse(BodyError::NotExactlyOne)),
        };
        let parts = Parts {
            sent_at,
            key: self.key.as_deref(),
            group: self.group.as_deref(),
            content_type: self.content_type.as_deref(),
            headers: self
                .headers
                .iter()
                .flat_map(|headers| &headers.0)
                .map(|(name, value)| (&**name, &**value))
                .collect(),
            body,
        };
        Ok((encode(&parts, max_message_size)?, timing(self.ttl.as_deref(), self.delay.as_deref())?))
    }
}

/// Says which item of a list is at fault.
pub(super) fn at(list: &str, index: usize) -> impl FnOnce(Failure) -> Failure {
    move |Failure(problem)| {
        Failure(Problem::new(problem.code, format!("{list}[{index}]: {}", problem.detail)))
    }
}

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

pub(super) fn encode(parts: &Parts<'_>, max_message_size: u64) -> Result<Message> {
    parts.key.map(|key| check_name("key", key)).transpose()?;
    parts.group.map(|group| check_name("group", group)).transpose()?;
    if parts.body.len() as u64 > max_message_size {
        let limit = format_size(max_message_size);
        return Err(too_large(format!(
            "the body is larger than {limit}, which is this node's limits.max_message_size"
        )));
    }
    let headers: usize = parts.headers.iter().map(|(name, value)| name.len() + value.len()).sum();
    let fits = headers + parts.content_type.map_or(0, str::len) <= limits::HEADER_BYTES;
    fits.then(|| Message::new(parts)).flatten().ok_or_else(|| {
        too_large(format!("the headers and content type come to more than {} bytes", limits::HEADER_BYTES))
    })
}

#[derive(Serialize)]
pub(super) struct Content<'a> {
    sent_at: Shown<humantime::Rfc3339Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content_type: Option<&'a str>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    headers: BTreeMap<&'a str, &'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
}

impl<'a> Content<'a> {
    pub(super) fn new(message: &'a Message) -> Self {
        let parts = message.parts();
        let body = str::from_utf8(parts.body).ok();
        Self {
            sent_at: Shown(rfc3339(parts.sent_at)),
            key: parts.key,
            group: parts.group,
            content_type: parts.content_type,
            headers: parts.headers.into_iter().collect(),
            body,
            body_base64: body.is_none().then(|| STANDARD.encode(parts.body)),
        }
    }
}

pub(super) fn rfc3339(millis: u64) -> humantime::Rfc3339Timestamp {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(millis.min(LAST_MILLIS)))
}
