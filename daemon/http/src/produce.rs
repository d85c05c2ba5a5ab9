//! The routes of producers: sends, batches and receipts.

use std::{collections::BTreeMap, time::Duration};

use bytes::BytesMut;
use onceq_api::{self as api, Code, Problem, State};
use onceq_common::build;
use onceq_engine::{Accepted, Answer, Receipt, ReceiptQuery, Request, Send};
use onceq_protocol::{CONTEXT_MESSAGES, Message, Outcome, Parts, Progress, Timing};
use serde::de::IgnoredAny;

use super::{
    Failure, HttpRequest, Result, ask, cbor,
    content::{self, Batch, Draft, Encoder},
    encoding,
    format::Format,
    header_text, invalid, json, listing,
    request::{KEY_HEADER, Parameters, check_name},
    response,
};
use crate::access::Right;

const HEADER_PREFIX: &str = "onceq-header-";
const FORM_HINT: &str = "the whole multipart form has been stored as the message; \
    to send a file by itself, use `curl --data-binary @FILE` in place of `-F`";
const DEFAULT_WAIT: Duration = Duration::from_secs(30);

/// Send one message
///
/// The body is the message, and may be any bytes. Headers named `Onceq-Header-NAME` travel with it, as do
/// `Content-Type` and `Content-Encoding`.
#[utoipa::path(post, path = "/v1/queues/{address}/messages", tag = "send",
    params(
        ("address" = String, Path, description = "`queue` or `queue@node`", example = "orders@hq"),
        ("Idempotency-Key" = Option<String>, Header, description = "A repeat with the same key adds nothing"),
        ("producer" = Option<String>, Query, description = "With `seq`, another name for the message"),
        ("seq" = Option<u64>, Query, minimum = 1),
        ("checkpoint" = Option<String>, Query, description = "Kept with the producer, whose last number `seq` must then follow"),
        ("ttl" = Option<String>, Query, description = "How long until it expires", example = "1h"),
        ("delay" = Option<String>, Query, description = "How long until it may first be received", example = "5m"),
        ("group" = Option<String>, Query, description = "Messages of one group are leased one at a time, in order"),
        ("until" = Option<api::Until>, Query, description = "Answer only once the message has this state"),
        ("wait" = Option<String>, Query, description = "The longest wait for `until`; 30s by default"),
    ),
    request_body(content = String, content_type = "application/octet-stream"),
    responses((status = 200, description = "The message is on disk", body = api::Sent)))]
pub(super) async fn send(mut request: HttpRequest) -> Result {
    let address = request.address(Right::Send)?;
    let parameters =
        request.parameters(&["producer", "seq", "checkpoint", "until", "wait", "ttl", "delay", "group"])?;
    let (until, wait) = (parameters.get("until")?, parameters.wait()?.unwrap_or(DEFAULT_WAIT));
    let message = single_message(&request, &parameters)?;
    let former_key =
        request.header(KEY_HEADER)?.filter(|header| message.0.key() != Some(header)).map(str::to_owned);
    let send = Send { former_key, ..Send::new(address, vec![message]) };
    let send =
        numbered(send, parameters.text("producer"), parameters.get("seq")?, parameters.text("checkpoint"))?;
    let is_form = request.header("Content-Type")?.is_some_and(|text| text.starts_with("multipart/form-data"));
    request.body = Default::default();
    let sent = ask!(request, Request::Send(send), Answer::Sent(sent) => sent)?;
    let Accepted { id, duplicate } =
        sent.messages.first().copied().unwrap_or(Accepted { id: None, duplicate: false });

    // The message is safe, so whatever happens to this question, the answer is a success.
    let mut progress = id.and(Some(sent.progress));
    if let Some(id) = id.filter(|_| duplicate || until.is_some()) {
        let query = ReceiptQuery { id, count: 1, until, wait };
        progress = match ask!(request, Request::Receipt(query), Answer::Receipt(receipt) => receipt.progress)
        {
            Ok(progress) => Some(progress),
            // The first came through another node, or its receipt has been forgotten.
            Err(Problem { code: Code::NotFound, .. }) => {
                (sent.progress == Progress::Delivered).then_some(Progress::Ended(Outcome::Duplicate))
            }
            Err(_) => progress,
        };
    }
    let (state, reason) = progress.map(state_of).unzip();
    response::json(&build!(api::Sent {
        id: id.map(|id| id.to_string()),
        state: state,
        reason: reason.flatten(),
        duplicate: duplicate,
        hint: is_form.then(|| FORM_HINT.into())
    }))
}

fn single_message(request: &HttpRequest, parameters: &Parameters) -> Result<(Message, Timing)> {
    let mut headers: BTreeMap<&str, String> = BTreeMap::new();
    for (full_name, value) in &request.head.headers {
        let Some(name) = full_name.as_str().strip_prefix(HEADER_PREFIX) else { continue };
        if name.is_empty() {
            return Err(invalid("the header Onceq-Header- needs a name after it"));
        }
        let value = header_text(full_name.as_str(), value.as_bytes())?;
        // HTTP gives a repeated header the meaning of one list.
        headers.entry(name).and_modify(|list| list.extend([", ", value])).or_insert_with(|| value.into());
    }
    let (key, encoding) = (request.key()?, encoding::of(&request.head.headers)?);
    let parts = Parts {
        sent_at: onceq_common::wall_millis(),
        key: key.as_deref(),
        group: parameters.text("group"),
        content_type: request.header("Content-Type")?,
        content_encoding: encoding.as_deref(),
        headers: headers.iter().map(|(name, value)| (*name, value.as_str())).collect(),
        body: &request.body,
    };
    Ok((
        content::encode(&mut BytesMut::new(), &parts, request.app.max_message_size)?,
        content::timing(parameters.text("ttl"), parameters.text("delay"))?,
    ))
}

/// Send a batch
///
/// All of its messages are stored, or none. In CBOR, a `body` is bytes. It may be compressed with gzip, deflate or zstd.
#[utoipa::path(post, path = "/v1/queues/{address}/batch", tag = "send",
    params(("address" = String, Path, description = "`queue` or `queue@node`", example = "orders@hq")),
    request_body(content((api::Batch = "application/json"), (api::Batch = "application/cbor"))),
    responses((status = 200, description = "The messages are on disk",
        content((api::BatchSent = "application/json"), (api::BatchSent = "application/cbor")))))]
pub(super) async fn batch(mut request: HttpRequest) -> Result {
    request.parameters(&[])?;
    // Ignoring it would leave the client believing that its retries are safe.
    if request.key()?.is_some() {
        return Err(invalid(
            "a batch takes no Idempotency-Key; give each message a `key`, or set `producer` and `seq`",
        ));
    }
    let send = read_batch(&request)?;
    request.body = Default::default();
    let sent = ask!(request, Request::Send(send), Answer::Sent(sent) => sent)?;
    let format = Format::of_answer(&request.head.headers);
    Ok(response::counted_listing(format, listing::accepted(format, &sent.messages), request.response_memory))
}

fn read_batch(request: &HttpRequest) -> Result<Send> {
    let address = request.address(Right::Send)?;
    let (mut encoder, mut messages) =
        (Encoder::new(request.body.len(), request.app.max_message_size), Vec::new());
    let mut encode = |draft: &Draft<'_>| match draft.to {
        Some(_) => Err(invalid("unknown field `to`; a batch has one address, in its path")),
        None => encoder.encode(draft).map(|message| messages.push(message)),
    };
    let text;
    let batch: Batch<'_> = match Format::of_body(&request.head.headers) {
        Format::Cbor => cbor::batch(&request.body, &mut encode)?,
        Format::Json => {
            text = json::utf8(&request.body)
                .map_err(|failure| explain_cbor(&request.body).unwrap_or(failure))?;
            json::parse(&text).map_err(|failure| explain_shape(&text).unwrap_or(failure))?
        }
    };
    for (index, draft) in batch.messages.0.iter().enumerate() {
        encode(draft).map_err(content::at("messages", index))?;
    }
    numbered(Send::new(address, messages), batch.producer.as_deref(), batch.seq, batch.checkpoint.as_deref())
}

fn explain_cbor(body: &[u8]) -> Option<Failure> {
    cbor::batch(body, &mut |_| Ok(()))
        .ok()
        .map(|_| invalid("the body is CBOR; say so with the header `Content-Type: application/cbor`"))
}

/// For JSON that is sound, but is a list in another form than a batch's.
fn explain_shape(text: &str) -> Option<Failure> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    values.next()?.ok()?;
    let (shape, flag) = match values.next() {
        Some(Ok(_)) => ("JSON Lines", "--lines"),
        None if text.trim_start().starts_with('[') => ("a JSON array", "--json-array"),
        None if text.trim_start().strip_prefix('{')?.trim_start().starts_with("\"body\"") => {
            ("one message", "--lines")
        }
        _ => return None,
    };
    Some(invalid(format!(
        "the body is {shape}, but a batch is one JSON object, as in {{\"messages\": [{{\"body\": \"text\"}}]}}; \
         `onceq send ADDRESS {flag}` sends such a file as it is"
    )))
}

fn numbered(send: Send, name: Option<&str>, seq: Option<u64>, checkpoint: Option<&str>) -> Result<Send> {
    let producer = match (name, seq) {
        (None, None) if checkpoint.is_some() => {
            return Err(invalid("`checkpoint` needs `producer` and `seq`"));
        }
        (None, None) => None,
        (Some(name), Some(seq)) => {
            Some((name.parse().map_err(|error| invalid(format!("producer: {error}")))?, seq))
        }
        _ => return Err(invalid("`producer` and `seq` go together; give both or neither")),
    };
    let checkpoint = checkpoint.map(|text| check_name("checkpoint", text)).transpose()?.map(str::to_owned);
    Ok(Send { producer, checkpoint, ..send })
}

/// Show a producer
///
/// A program that starts again learns here where to go on.
#[utoipa::path(get, path = "/v1/queues/{address}/producers/{name}", tag = "send",
    params(("address" = String, Path), ("name" = String, Path)),
    responses((status = 200, description = "How far it has come", body = api::Producer)))]
pub(super) async fn producer_status(mut request: HttpRequest) -> Result {
    request.parameters(&[])?;
    let address = request.address(Right::Read).or_else(|_| request.address(Right::Send))?;
    let command = Request::Producer { address, producer: request.path("name")? };
    response::json(&ask!(request, command, Answer::Producer(producer) => producer)?)
}

/// End a producer
///
/// Its numbers are forgotten, so the name can start again from 1.
#[utoipa::path(delete, path = "/v1/queues/{address}/producers/{name}", tag = "send",
    params(("address" = String, Path), ("name" = String, Path)),
    responses((status = 200, description = "The producer is not known, or no longer", body = Object)))]
pub(super) async fn end_producer(mut request: HttpRequest) -> Result {
    request.parameters(&[])?;
    let command =
        Request::EndProducer { address: request.address(Right::Send)?, producer: request.path("name")? };
    ask!(request, command, Answer::Done => ())?;
    response::json(&serde_json::Map::new())
}

/// Get a receipt
///
/// Ask the node that accepted the message.
#[utoipa::path(get, path = "/v1/messages/{id}", tag = "send",
    params(
        ("id" = String, Path),
        ("until" = Option<api::Until>, Query, description = "Answer only once the message has this state"),
        ("wait" = Option<String>, Query, description = "The longest wait for `until`; 30s by default"),
        ("count" = Option<u64>, Query, minimum = 1,
            description = "Cover this many consecutive ids, and answer for the first that failed or else one that is furthest behind"),
    ),
    responses((status = 200, description = "The state so far", body = api::Receipt)))]
pub(super) async fn receipt(mut request: HttpRequest) -> Result {
    request.require(Right::Read).or_else(|_| request.require(Right::Send))?;
    let parameters = request.parameters(&["until", "wait", "count"])?;
    let text: String = request.path("id")?;
    let (until, wait) = (parameters.get("until")?, parameters.wait()?.unwrap_or(DEFAULT_WAIT));
    let count = parameters.get("count")?.unwrap_or(1);
    if !(1..=CONTEXT_MESSAGES).contains(&count) {
        return Err(invalid(format!("`count` must be from 1 to {CONTEXT_MESSAGES}")));
    }
    let id =
        text.parse().map_err(|_| Problem::new(Code::NotFound, format!("no message has the id {text:?}")))?;
    let query = ReceiptQuery { id, count, until, wait };
    // Asked first without the wait, whose length would tell something too.
    if !request.grant.covers_all() {
        let peek = ReceiptQuery { until: None, ..query };
        let address = ask!(request, Request::Receipt(peek), Answer::Receipt(receipt) => receipt.address)?;
        if !address.is_some_and(|address| request.sees(&address.to_string())) {
            return Err(request.grant.refusal("does not cover this message's queue").into());
        }
    }
    let Receipt { id, progress, .. } =
        ask!(request, Request::Receipt(query), Answer::Receipt(receipt) => receipt)?;
    let (state, reason) = state_of(progress);
    response::json(&build!(api::Receipt { id: id.to_string(), state: state, reason: reason }))
}

fn state_of(progress: Progress) -> (State, Option<String>) {
    match progress {
        Progress::Queued => (State::Queued, None),
        Progress::Delivered => (State::Delivered, None),
        Progress::Ended(outcome) => (outcome.state(), outcome.reason().map(str::to_owned)),
    }
}
