//! The routes of publishers. Each is a producer's route, with a topic in place of the address.

use onceq_access::Right;
use onceq_api::{self as api, Topic};
use onceq_engine::Send;

use super::{HttpRequest, Result, invalid, produce, receipts, request::Parameters};

const PARAMETERS: [&str; 2] = ["topic", "allow_none"];

/// Publish one message
///
/// One commit puts a copy into every address that a matching subscription has. It takes all that a send takes.
#[utoipa::path(post, path = "/v1/publish", tag = "publish", operation_id = "publish",
    params(
        ("topic" = String, Query, example = "sales/north"),
        ("allow_none" = Option<bool>, Query, description = "Succeed even if no subscription matches"),
        ("Idempotency-Key" = Option<String>, Header, description = "A repeat with the same key adds nothing"),
        ("producer" = Option<String>, Query, description = "With `seq`, another name for the message"),
        ("seq" = Option<u64>, Query, minimum = 1),
        ("checkpoint" = Option<String>, Query, description = "As in a send"),
        ("ttl" = Option<String>, Query, example = "1h"),
        ("delay" = Option<String>, Query, example = "5m"),
        ("group" = Option<String>, Query),
        ("until" = Option<api::Until>, Query, description = "Answer only once every copy has this state"),
        ("wait" = Option<String>, Query, description = "The longest wait for `until`; 30s by default"),
    ),
    request_body(content = String, content_type = "application/octet-stream"),
    responses((status = 200, description = "The message is on disk", body = api::Sent)))]
pub(super) async fn publish(request: HttpRequest) -> Result {
    let parameters = request.parameters(&[&PARAMETERS[..], &produce::PARAMETERS].concat())?;
    let empty = empty_send(&request, &parameters)?;
    produce::send_one(request, &parameters, empty).await
}

/// Publish a batch
///
/// All of its messages are stored, or none.
#[utoipa::path(post, path = "/v1/publish/batch", tag = "publish", operation_id = "publish_batch",
    params(
        ("topic" = String, Query, example = "sales/north"),
        ("allow_none" = Option<bool>, Query, description = "Succeed even if no subscription matches"),
    ),
    request_body(content((api::Batch = "application/json"), (api::Batch = "application/cbor"))),
    responses((status = 200, description = "The messages are on disk",
        content((api::BatchSent = "application/json"), (api::BatchSent = "application/cbor")))))]
pub(super) async fn batch(request: HttpRequest) -> Result {
    let empty = empty_send(&request, &request.parameters(&PARAMETERS)?)?;
    produce::send_batch(request, empty).await
}

/// Show a topic's producer
#[utoipa::path(get, path = "/v1/publish/producers/{name}", tag = "publish", operation_id = "publisher_status",
    params(("name" = String, Path), ("topic" = String, Query, example = "sales/north")),
    responses((status = 200, description = "How far it has come", body = api::Producer)))]
pub(super) async fn producer_status(request: HttpRequest) -> Result {
    let topic = visible_topic(&request)?;
    produce::show_producer(request, topic.into()).await
}

/// End a topic's producer
#[utoipa::path(delete, path = "/v1/publish/producers/{name}", tag = "publish", operation_id = "end_publisher",
    params(("name" = String, Path), ("topic" = String, Query, example = "sales/north")),
    responses((status = 200, description = "The producer is not known, or no longer", body = Object)))]
pub(super) async fn end_producer(request: HttpRequest) -> Result {
    let topic = topic(&request, Right::Send, &request.parameters(&["topic"])?)?;
    produce::forget_producer(request, topic.into()).await
}

/// Look a published message up by its key
///
/// Ask the node that it was published on.
#[utoipa::path(get, path = "/v1/publish/keys/{key}", tag = "publish", operation_id = "published_by_key",
    params(("key" = String, Path), ("topic" = String, Query, example = "sales/north")),
    responses((status = 200, description = "The state so far", body = api::Found)))]
pub(super) async fn by_key(request: HttpRequest) -> Result {
    let topic = visible_topic(&request)?;
    receipts::look_up(request, topic.into()).await
}

/// For a question, which a reader or a publisher may ask.
fn visible_topic(request: &HttpRequest) -> Result<Topic> {
    let parameters = request.parameters(&["topic"])?;
    topic(request, Right::Read, &parameters).or_else(|_| topic(request, Right::Send, &parameters))
}

fn topic(request: &HttpRequest, right: Right, parameters: &Parameters) -> Result<Topic> {
    let text =
        parameters.text("topic").ok_or_else(|| invalid("`topic` is missing; add ?topic=sales/north, say"))?;
    request.permitted_topic(right, text)
}

fn empty_send(request: &HttpRequest, parameters: &Parameters) -> Result<Send> {
    let send = Send::empty(topic(request, Right::Send, parameters)?);
    Ok(Send { allow_none: parameters.get("allow_none")?.unwrap_or(false), ..send })
}
