//! The routes of producers: sends and batches.

use std::collections::BTreeMap;

use bytes::BytesMut;
use onceq_access::Right;
use onceq_api::{self as api, Code, Problem, Recipient};
use onceq_common::build;
use onceq_engine::{Accepted, Answer, ReceiptQuery, Request, Send};
use onceq_protocol::{Message, Outcome, Parts, Progress, Timing};
use serde::de::IgnoredAny;

use super::{
    Failure, HttpRequest, Result, ask,
    audit::Audit,
    cbor,
    content::{self, Batch, Draft, Encoder},
    encoding,
    format::Format,
    header_text, invalid, json, listing,
    receipts::{self, DEFAULT_WAIT, state_of},
    request::{KEY_HEADER, Parameters, check_name},
    response,
    trace_context::TraceContext,
};

const HEADER_PREFIX: &str = "onceq-header-";
const FORM_HINT: &str = "the whole multipart form has been stored as the message; \
    to send a file by itself, use `curl --data-binary @FILE` in place of `-F`";
/// Those of a single send.
pub(super) const PARAMETERS: [&str; 8] =
    ["producer", "seq", "checkpoint", "until", "wait", "ttl", "delay", "group"];

/// Send one message
///
/// The body is the message, and may be any bytes. Headers named `Onceq-Header-NAME` travel with it, as do
/// `Content-Type`, `Content-Encoding`, `traceparent` and `tracestate`.
#[utoipa::path(post, path = "/v1/queues/{address}/messages", tag = "send",
    params(
        ("address" = String, Path, description = "`queue`, `queue@node`, a route such as `queue@node@peer`, or a pattern such as `queue@shop-*`", example = "orders@hq"),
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
pub(super) async fn send(request: HttpRequest) -> Result {
    let empty = Send::empty(request.address(Right::Send)?);
    let parameters = request.parameters(&PARAMETERS)?;
    send_one(request, &parameters, empty).await
}

/// `empty` says where the message is to go.
pub(super) async fn send_one(mut request: HttpRequest, parameters: &Parameters, empty: Send) -> Result {
    let (until, wait) = (parameters.get("until")?, parameters.wait()?.unwrap_or(DEFAULT_WAIT));
    let message = single_message(&request, parameters)?;
    let former_key =
        request.header(KEY_HEADER)?.filter(|header| message.0.key() != Some(header)).map(str::to_owned);
    let send = Send { former_key, messages: vec![message], ..empty };
    let send =
        numbered(send, parameters.text("producer"), parameters.get("seq")?, parameters.text("checkpoint"))?;
    let is_form = request.header("Content-Type")?.is_some_and(|text| text.starts_with("multipart/form-data"));
    request.body = Default::default();
    let sent = ask!(request, Request::Send(send), Answer::Sent(sent) => sent)?;
    let Accepted { id, duplicate } =
        sent.messages.first().copied().unwrap_or(Accepted { id: None, duplicate: false });

    // The message is safe, so whatever happens to this question, the answer is a success.
    let (mut progress, mut receipt) = (id.and(Some(sent.progress)), api::Receipt::default());
    if let Some(id) = id.filter(|_| duplicate || until.is_some()) {
        let query = ReceiptQuery { id, count: 1, until, wait };
        progress = match ask!(request, Request::Receipt(query), Answer::Receipt(receipt) => receipt) {
            Ok(known) => {
                receipt = receipts::describe(&request, &known);
                Some(known.progress)
            }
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
        at: receipt.at,
        destinations: receipt.destinations,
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
    let trace = TraceContext::of(&request.head.headers);
    let mut parts = Parts {
        sent_at: onceq_common::wall_millis(),
        key: key.as_deref(),
        group: parameters.text("group"),
        content_type: request.header("Content-Type")?,
        content_encoding: encoding.as_deref(),
        headers: headers.iter().map(|(name, value)| (*name, value.as_str())).collect(),
        body: &request.body,
    };
    trace.add_to(&mut parts);
    Ok((
        content::encode(&mut BytesMut::new(), &parts, request.app.max_message_size)?,
        content::timing(parameters.text("ttl"), parameters.text("delay"))?,
    ))
}

/// Send a batch
///
/// All of its messages are stored, or none. In CBOR, a `body` is bytes. It may be compressed with gzip, deflate or zstd.
#[utoipa::path(post, path = "/v1/queues/{address}/batch", tag = "send",
    params(("address" = String, Path, description = "`queue`, `queue@node`, a route such as `queue@node@peer`, or a pattern such as `queue@shop-*`", example = "orders@hq")),
    request_body(content((api::Batch = "application/json"), (api::Batch = "application/cbor"))),
    responses((status = 200, description = "The messages are on disk",
        content((api::BatchSent = "application/json"), (api::BatchSent = "application/cbor")))))]
pub(super) async fn batch(request: HttpRequest) -> Result {
    request.parameters(&[])?;
    let empty = Send::empty(request.address(Right::Send)?);
    send_batch(request, empty).await
}

/// `empty` says where the messages are to go.
pub(super) async fn send_batch(mut request: HttpRequest, empty: Send) -> Result {
    // Ignoring it would leave the client believing that its retries are safe.
    if request.key()?.is_some() {
        return Err(invalid(
            "a batch takes no Idempotency-Key; give each message a `key`, or set `producer` and `seq`",
        ));
    }
    let send = read_batch(&request, empty)?;
    request.body = Default::default();
    let sent = ask!(request, Request::Send(send), Answer::Sent(sent) => sent)?;
    let format = Format::of_answer(&request.head.headers);
    Ok(response::counted_listing(format, listing::accepted(format, &sent.messages), request.response_memory))
}

fn read_batch(request: &HttpRequest, empty: Send) -> Result<Send> {
    let (mut encoder, mut messages) = (Encoder::new(request), Vec::new());
    let mut encode = |draft: &Draft<'_>| match draft.recipient_field() {
        Some(field) => {
            Err(invalid(format!("unknown field `{field}`; a batch has one address or topic, in its URL")))
        }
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
    numbered(Send { messages, ..empty }, batch.producer.as_deref(), batch.seq, batch.checkpoint.as_deref())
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
pub(super) async fn producer_status(request: HttpRequest) -> Result {
    request.parameters(&[])?;
    let address = request.address(Right::Read).or_else(|_| request.address(Right::Send))?;
    show_producer(request, address.into()).await
}

pub(super) async fn show_producer(mut request: HttpRequest, to: Recipient) -> Result {
    let command = Request::Producer { to, producer: request.path("name")? };
    response::json(&ask!(request, command, Answer::Producer(producer) => producer)?)
}

/// End a producer
///
/// Its numbers are forgotten, so the name can start again from 1.
#[utoipa::path(delete, path = "/v1/queues/{address}/producers/{name}", tag = "send",
    params(("address" = String, Path), ("name" = String, Path)),
    responses((status = 200, description = "The producer is not known, or no longer", body = Object)))]
pub(super) async fn end_producer(request: HttpRequest) -> Result {
    request.parameters(&[])?;
    let address = request.address(Right::Send)?;
    forget_producer(request, address.into()).await
}

pub(super) async fn forget_producer(mut request: HttpRequest, to: Recipient) -> Result {
    let producer = request.path("name")?;
    let audit = Audit::begin(&request, "end_producer", &producer).with(&to);
    audit.end(ask!(request, Request::EndProducer { to, producer }, Answer::Done => ()))?;
    response::json(&serde_json::Map::new())
}
