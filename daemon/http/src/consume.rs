//! The routes of consumers: receive, ack, nack and extend.

use std::{collections::BTreeMap, time::Duration};

use onceq_access::Right;
use onceq_api::{self as api, Name, Recipient, limits};
use onceq_common::build;
use onceq_engine::{Action, Answer, Lease, Receive, Request, Send};
use serde::Deserialize;

use super::{
    HttpRequest, Result, ask,
    content::{self, Draft, Encoder},
    format::Format,
    invalid,
    json::{self, List, Text},
    listing,
    request::duration,
    response,
};

/// Receive messages
///
/// They are leased, oldest first, and come back unless they are acked in time.
#[utoipa::path(post, path = "/v1/queues/{address}/receive", tag = "consume",
    params(
        ("address" = String, Path, description = "A queue on this node", example = "orders"),
        ("max" = Option<u64>, Query, minimum = 1, maximum = 10_000, description = "1 by default"),
        ("wait" = Option<String>, Query, description = "The longest wait for a first message; 0s by default"),
        ("lease" = Option<String>, Query, description = "The queue's setting by default", example = "30s"),
        ("Idempotency-Key" = Option<String>, Header, description = "A repeat gets the messages whose answer was lost"),
    ),
    responses((status = 200, description = "The messages; none if the wait ran out",
        content((api::Received = "application/json"), (api::Received = "application/cbor")))))]
pub(super) async fn receive(mut request: HttpRequest) -> Result {
    let queue = request.local_queue()?;
    let parameters = request.parameters(&["max", "wait", "lease"])?;
    if !matches!(request.body.trim_ascii(), b"" | b"{}") {
        return Err(invalid("a receive takes no body; give max, wait and lease in the query"));
    }
    let receive = Receive {
        queue: queue.clone(),
        max: parameters.max(1)?,
        wait: parameters.wait()?.unwrap_or_default(),
        lease: parameters.text("lease").map(lease_length).transpose()?,
        key: request.key()?.map(|key| xxhash_rust::xxh3::xxh3_64(key.as_bytes())),
    };
    // A receive with a key may be repeated, and must then find its leases still good.
    let may_be_undone = receive.key.is_none();
    let deliveries = ask!(request, Request::Receive(receive), Answer::Received(deliveries) => deliveries)?;
    let undo = || {
        let leases = deliveries.iter().map(|delivery| delivery.lease).collect();
        Request::Settle { queue, leases, action: Action::Undo, error: None }
    };
    // A poll can outlast its token.
    if let Err(refusal) = request.admit_again().and_then(|()| request.local_queue()) {
        ask!(request, undo(), Answer::Settled { .. } => ())?;
        return Err(refusal);
    }
    if may_be_undone && !deliveries.is_empty() && request.client.has_closed() {
        request.client.undo_if_gone(undo());
    }
    let format = Format::of_answer(&request.head.headers);
    Ok(response::counted_listing(format, listing::deliveries(format, &deliveries), request.response_memory))
}

/// Ack messages
///
/// They are never handed out again. Repeating a successful ack succeeds. With `send`, the same commit
/// stores those messages, unless any lease is stale: then it does neither.
#[utoipa::path(post, path = "/v1/queues/{address}/ack", tag = "consume",
    params(("address" = String, Path, description = "A queue on this node", example = "orders")),
    request_body = api::Ack,
    responses((status = 200, description = "What took effect", body = api::Settled)))]
pub(super) async fn ack(request: HttpRequest) -> Result {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Ack<'a> {
        #[serde(borrow)]
        leases: List<Text<'a>>,
        #[serde(borrow)]
        send: Option<List<Draft<'a>>>,
    }

    let (queue, body) = (request.local_queue()?, request.body.clone());
    let text = json::utf8(&body)?;
    match json::parse(&text)? {
        Ack { leases, send: Some(List(drafts)) } if !drafts.is_empty() => {
            ack_and_send(request, queue, &leases.0, &drafts).await
        }
        Ack { leases, .. } => settle(request, queue, leases, Action::Ack, None).await,
    }
}

async fn ack_and_send(
    mut request: HttpRequest,
    queue: Name,
    texts: &[Text<'_>],
    drafts: &[Draft<'_>],
) -> Result {
    let leases = parse_leases(&request, texts)?;
    if leases.is_empty() {
        return Err(invalid("`send` needs at least one lease, which is what makes it safe to repeat"));
    }
    let mut encoder = Encoder::new(&request);
    let mut by_recipient = BTreeMap::<Recipient, Send>::new();
    // For each message, its recipient and its place among those for that recipient.
    let mut places = Vec::new();
    for (index, draft) in drafts.iter().enumerate() {
        let mut read = || Ok((recipient(&request, draft)?, encoder.encode(draft)?));
        let (to, message) = read().map_err(content::at("send", index))?;
        let send = by_recipient
            .entry(to.clone())
            .or_insert_with(|| Send { allow_none: true, ..Send::empty(to.clone()) });
        places.push((to, send.messages.len()));
        send.allow_none &= draft.allow_none == Some(true);
        send.messages.push(message);
    }
    let (recipients, sends): (Vec<_>, _) = by_recipient.into_iter().unzip();
    let command = Request::AckAndSend { queue, leases, sends };
    let (stale, sent) = ask!(request, command, Answer::AckedAndSent(stale, sent) => (stale, sent))?;
    let sent: BTreeMap<_, _> = recipients.into_iter().zip(sent).collect();
    let accepted = places.iter().filter_map(|(to, place)| sent.get(to)?.messages.get(*place));
    let entry = |sent: &onceq_engine::Accepted| {
        build!(api::BatchEntry { id: sent.id.map(|id| id.to_string()), duplicate: sent.duplicate })
    };
    response::json(&build!(api::Settled {
        done: if stale.is_empty() { texts.len() as u64 } else { 0 },
        stale: pick(texts, &stale),
        sent: accepted.map(entry).collect(),
    }))
}

fn recipient(request: &HttpRequest, draft: &Draft<'_>) -> Result<Recipient> {
    match (&draft.to, &draft.topic) {
        (None, Some(topic)) => request.permitted_topic(Right::Send, topic).map(Into::into),
        (Some(_), None) if draft.allow_none.is_some() => Err(invalid("`allow_none` goes with `topic`")),
        (Some(to), None) => {
            let address = to.parse().map_err(|error| invalid(format!("to: {error}")))?;
            request.permitted(Right::Send, address).map(Into::into)
        }
        (None, None) => Err(invalid("`to` is missing; give it, or a `topic` to publish under")),
        (Some(_), Some(_)) => Err(invalid("give `to` or `topic`, and not both")),
    }
}

/// Nack messages
///
/// They go back to their place in the queue, at once or after a delay, or become dead letters.
#[utoipa::path(post, path = "/v1/queues/{address}/nack", tag = "consume",
    params(("address" = String, Path, description = "A queue on this node", example = "orders")),
    request_body = api::Nack,
    responses((status = 200, description = "What took effect", body = api::Settled)))]
pub(super) async fn nack(request: HttpRequest) -> Result {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Nack<'a> {
        #[serde(borrow)]
        leases: List<Text<'a>>,
        delay: Option<String>,
        dead: Option<bool>,
        untried: Option<bool>,
        error: Option<String>,
    }

    let (queue, body) = (request.local_queue()?, request.body.clone());
    let text = json::utf8(&body)?;
    let Nack { leases, delay, dead, untried, error } = json::parse(&text)?;
    let delay = delay.map(|text| duration("delay", &text, limits::DELAY)).transpose()?.unwrap_or_default();
    let action = match (dead == Some(true), untried == Some(true), delay.is_zero()) {
        (false, false, _) => Action::Nack(delay),
        (true, false, true) => Action::Reject,
        (false, true, true) => Action::Undo,
        _ => return Err(invalid("`dead`, `untried` and `delay` contradict each other; give one")),
    };
    settle(request, queue, leases, action, error.filter(|_| action != Action::Undo)).await
}

/// Extend leases
#[utoipa::path(post, path = "/v1/queues/{address}/extend", tag = "consume",
    params(("address" = String, Path, description = "A queue on this node", example = "orders")),
    request_body = api::Extend,
    responses((status = 200, description = "What took effect", body = api::Settled)))]
pub(super) async fn extend(request: HttpRequest) -> Result {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Extend<'a> {
        #[serde(borrow)]
        leases: List<Text<'a>>,
        lease: String,
    }

    let (queue, body) = (request.local_queue()?, request.body.clone());
    let text = json::utf8(&body)?;
    let Extend { leases, lease } = json::parse(&text)?;
    settle(request, queue, leases, Action::Extend(lease_length(&lease)?), None).await
}

async fn settle(
    mut request: HttpRequest,
    queue: Name,
    List(texts): List<Text<'_>>,
    action: Action,
    error: Option<String>,
) -> Result {
    let leases = parse_leases(&request, &texts)?;
    let error = error
        .filter(|text| !text.is_empty())
        .map(|text| text[..text.floor_char_boundary(limits::ERROR_BYTES)].into());
    let command = Request::Settle { queue, leases, action, error };
    let (stale, dead) = ask!(request, command, Answer::Settled { stale, dead } => (stale, dead))?;
    response::json(&build!(api::Settled {
        done: (texts.len() - stale.len()) as u64,
        stale: pick(&texts, &stale),
        dead: (dead > 0).then_some(dead)
    }))
}

fn parse_leases(request: &HttpRequest, texts: &[Text<'_>]) -> Result<Vec<Lease>> {
    request.parameters(&[])?;
    let parse = |(index, text): (usize, &Text<'_>)| {
        text.parse().map_err(|()| {
            invalid(format!("leases[{index}] is not a lease; use the `lease` of a received message"))
        })
    };
    texts.iter().enumerate().map(parse).collect()
}

fn pick(texts: &[Text<'_>], indices: &[usize]) -> Vec<String> {
    indices.iter().filter_map(|index| texts.get(*index)).map(|text| text.to_string()).collect()
}

fn lease_length(text: &str) -> Result<Duration> {
    let length = duration("lease", text, limits::LEASE)?;
    if length < Duration::from_millis(1) { Err(invalid("`lease` must be at least 1ms")) } else { Ok(length) }
}
