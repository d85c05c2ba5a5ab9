//! The routes of consumers: receive, ack, nack and extend.

use std::{
    collections::BTreeMap,
    time::{Duration, UNIX_EPOCH},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use onceq_api::{self as api, limits};
use onceq_protocol::{Message, MessageId};
use serde::{Deserialize, Serialize};

use super::{
    Call, Result, ask,
    call::duration,
    invalid,
    json::{self, List, Shown, Text},
    response, too_large,
};
use crate::{
    build,
    engine::{Action, Answer, Delivery, Lease, Receive, Request},
};

/// The end of the year 9999, beyond which RFC 3339 cannot go.
const LAST_MILLIS: u64 = 253_402_300_799_999;

/// Receive messages
///
/// They are leased, oldest first, and come back unless they are acked in time.
#[utoipa::path(post, path = "/v1/queues/{address}/receive", tag = "consume",
    params(
        ("address" = String, Path, description = "A queue on this node"),
        ("max" = Option<u64>, Query, minimum = 1, maximum = 10_000, description = "1 by default"),
        ("wait" = Option<String>, Query, description = "The longest wait for a first message; 0s by default"),
        ("lease" = Option<String>, Query, description = "30s by default"),
        ("Idempotency-Key" = Option<String>, Header, description = "A repeat gets the messages whose answer was lost"),
    ),
    responses((status = 200, description = "The messages; none if the wait ran out", body = api::Received)))]
pub(super) async fn receive(mut call: Call) -> Result {
    let parameters = call.parameters(&["max", "wait", "lease"])?;
    let max = match parameters.get("max")?.unwrap_or(1) {
        0 => return Err(invalid("`max` must be at least 1")),
        max if max > limits::BATCH_MESSAGES as u64 => {
            return Err(too_large(format!("`max` may be at most {}", limits::BATCH_MESSAGES)));
        }
        max => max,
    };
    if !matches!(call.body.trim_ascii(), b"" | b"{}") {
        return Err(invalid("a receive takes no body; give max, wait and lease in the query"));
    }
    let receive = Receive {
        queue: call.local_queue()?,
        max,
        wait: parameters.wait()?.unwrap_or_default(),
        lease: parameters.text("lease").map(lease_length).transpose()?,
        key: call.key()?.map(|key| xxhash_rust::xxh3::xxh3_64(key.as_bytes())),
    };
    let deliveries = ask!(call, Request::Receive(receive), Answer::Received(deliveries) => deliveries)?;
    response::json(&BTreeMap::from([("messages", deliveries.iter().map(Leased::new).collect::<Vec<_>>())]))
}

/// [`api::Delivery`], written from the message in place.
#[derive(Serialize)]
struct Leased<'a> {
    id: Shown<MessageId>,
    lease: Shown<Lease>,
    from: &'a str,
    attempt: u32,
    #[serde(flatten)]
    content: Content<'a>,
}

#[derive(Serialize)]
struct Content<'a> {
    sent_at: Shown<humantime::Rfc3339Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content_type: Option<&'a str>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    headers: BTreeMap<&'a str, &'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
}

impl<'a> Leased<'a> {
    fn new(delivery: &'a Delivery) -> Self {
        let Delivery { id, from, lease, message } = delivery;
        let content = Content::new(message);
        Self { id: Shown(*id), lease: Shown(*lease), from: from.as_str(), attempt: lease.attempt(), content }
    }
}

impl<'a> Content<'a> {
    fn new(message: &'a Message) -> Self {
        let parts = message.parts();
        let sent_at = UNIX_EPOCH + Duration::from_millis(parts.sent_at.min(LAST_MILLIS));
        let body = str::from_utf8(parts.body).ok();
        Self {
            sent_at: Shown(humantime::format_rfc3339_millis(sent_at)),
            key: parts.key,
            content_type: parts.content_type,
            headers: parts.headers.into_iter().collect(),
            body,
            body_base64: body.is_none().then(|| STANDARD.encode(parts.body)),
        }
    }
}

/// Ack messages
///
/// They are never handed out again. Repeating a successful ack succeeds.
#[utoipa::path(post, path = "/v1/queues/{address}/ack", tag = "consume",
    params(("address" = String, Path, description = "A queue on this node")),
    request_body = api::Ack,
    responses((status = 200, description = "What took effect", body = api::Settled)))]
pub(super) async fn ack(call: Call) -> Result {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Ack<'a> {
        #[serde(borrow)]
        leases: List<Text<'a>>,
    }

    let body = call.body.clone();
    let text = json::utf8(&body)?;
    let Ack { leases } = json::parse(&text)?;
    settle(call, leases, Action::Ack).await
}

/// Nack messages
///
/// They go back to their place in the queue, at once or after a delay, or become dead letters.
#[utoipa::path(post, path = "/v1/queues/{address}/nack", tag = "consume",
    params(("address" = String, Path, description = "A queue on this node")),
    request_body = api::Nack,
    responses((status = 200, description = "What took effect", body = api::Settled)))]
pub(super) async fn nack(call: Call) -> Result {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Nack<'a> {
        #[serde(borrow)]
        leases: List<Text<'a>>,
        delay: Option<String>,
        dead: Option<bool>,
    }

    let body = call.body.clone();
    let text = json::utf8(&body)?;
    let Nack { leases, delay, dead } = json::parse(&text)?;
    let delay = delay.map(|text| duration("delay", &text, limits::DELAY)).transpose()?.unwrap_or_default();
    let action = match dead {
        Some(true) if !delay.is_zero() => return Err(invalid("`dead` and `delay` contradict each other")),
        Some(true) => Action::Reject,
        _ => Action::Nack(delay),
    };
    settle(call, leases, action).await
}

/// Extend leases
#[utoipa::path(post, path = "/v1/queues/{address}/extend", tag = "consume",
    params(("address" = String, Path, description = "A queue on this node")),
    request_body = api::Extend,
    responses((status = 200, description = "What took effect", body = api::Settled)))]
pub(super) async fn extend(call: Call) -> Result {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Extend<'a> {
        #[serde(borrow)]
        leases: List<Text<'a>>,
        lease: String,
    }

    let body = call.body.clone();
    let text = json::utf8(&body)?;
    let Extend { leases, lease } = json::parse(&text)?;
    settle(call, leases, Action::Extend(lease_length(&lease)?)).await
}

async fn settle(mut call: Call, List(texts): List<Text<'_>>, action: Action) -> Result {
    call.parameters(&[])?;
    let queue = call.local_queue()?;
    let parse = |(index, text): (usize, &Text<'_>)| {
        text.parse().map_err(|()| {
            invalid(format!("leases[{index}] is not a lease; use the `lease` of a received message"))
        })
    };
    let leases = texts.iter().enumerate().map(parse).collect::<Result<_>>()?;
    let stale = ask!(call, Request::Settle { queue, leases, action }, Answer::Settled(stale) => stale)?;
    response::json(&build!(api::Settled {
        done: (texts.len() - stale.len()) as u64,
        stale: stale.iter().filter_map(|index| texts.get(*index)).map(|text| text.to_string()).collect(),
    }))
}

fn lease_length(text: &str) -> Result<Duration> {
    let length = duration("lease", text, limits::LEASE)?;
    if length < Duration::from_millis(1) { Err(invalid("`lease` must be at least 1ms")) } else { Ok(length) }
}
