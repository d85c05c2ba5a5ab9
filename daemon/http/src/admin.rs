//! The routes that look after queues.

use onceq_access::Right;
use onceq_api::{self as api, limits};
use onceq_common::{HIDDEN, build};
use onceq_engine::{Answer, Job, Peek, QueueRules, Request};
use onceq_protocol::MessageId;
use serde_json::Value;

use super::{HttpRequest, Result, ask, audit::Audit, format::Format, invalid, listing, response, too_large};

/// How many ids an audit line names.
const LOGGED_IDS: usize = 20;

/// Change a queue's settings
///
/// They are kept in the store, and count over those of the configuration.
#[utoipa::path(patch, path = "/v1/queues/{address}", tag = "admin",
    params(("address" = String, Path, description = "`queue` or `queue@node`", example = "orders")),
    request_body = api::QueueChange,
    responses((status = 200, description = "The queue as it now is", body = api::Queue)))]
pub(super) async fn configure(mut request: HttpRequest) -> Result {
    let address = request.address(Right::Admin)?;
    let change: api::QueueChange = request.json()?;
    let (mut set, mut clear) = (Box::<QueueRules>::default(), Vec::new());
    let Ok(Value::Object(fields)) = serde_json::to_value(change) else {
        return Err(invalid("the body must be a JSON object"));
    };
    // A webhook makes the node send requests wherever it is told.
    if fields.keys().any(|name| name.starts_with("webhook")) {
        request.require_full_admin()?;
    }
    // A webhook's URL may hold a secret too.
    let show = |(name, value): (&String, &Value)| match name.as_str() {
        "webhook" | "webhook_secret" if !value.is_null() => format!("{name}={HIDDEN}"),
        _ => format!("{name}={value}"),
    };
    let shown = fields.iter().map(show).collect::<Vec<_>>().join(" ");
    for (name, value) in fields {
        let text = match value {
            Value::Null => {
                clear.push(name);
                continue;
            }
            Value::String(text) => text,
            other => other.to_string(),
        };
        set.set(&name, Some(&text)).map_err(|why| invalid(format!("{name}: {why}")))?;
    }
    let audit = Audit::begin(&request, "set_queue", &address).with(shown);
    let mut queue = audit
        .end(ask!(request, Request::Configure { address, set, clear }, Answer::Queue(queue) => queue))?;
    super::inspect::complete(&request, &mut queue);
    response::json(&queue)
}

/// Peek at messages
///
/// Nothing is leased or changed.
#[utoipa::path(get, path = "/v1/queues/{address}/messages", tag = "admin",
    params(("address" = String, Path, description = "`queue` or `queue@node`", example = "orders"),
        ("max" = Option<u64>, Query, minimum = 1, maximum = 10_000, description = "100 by default"),
        ("after" = Option<String>, Query, description = "The `next` of the page before")),
    responses((status = 200, description = "Oldest first",
        content((api::Page = "application/json"), (api::Page = "application/cbor")))))]
pub(super) async fn peek(request: HttpRequest) -> Result {
    page(request, false).await
}

/// List dead letters
#[utoipa::path(get, path = "/v1/queues/{address}/dead", tag = "admin",
    params(("address" = String, Path, description = "`queue` or `queue@node`", example = "orders"),
        ("max" = Option<u64>, Query, minimum = 1, maximum = 10_000, description = "100 by default"),
        ("after" = Option<String>, Query, description = "The `next` of the page before")),
    responses((status = 200, description = "Oldest first, each with its reason",
        content((api::Page = "application/json"), (api::Page = "application/cbor")))))]
pub(super) async fn dead(request: HttpRequest) -> Result {
    page(request, true).await
}

async fn page(mut request: HttpRequest, dead: bool) -> Result {
    let address = request.address(Right::Read)?;
    let parameters = request.parameters(&["max", "after"])?;
    let from =
        parameters.get("after").map_err(|_| invalid("`after` must be the `next` of the page before"))?;
    let peek = Peek { address, dead, from: from.unwrap_or(0), max: parameters.max(100)? };
    let page = ask!(request, Request::Peek(peek), Answer::Peeked(page) => page)?;
    let format = Format::of_answer(&request.head.headers);
    Ok(response::counted_listing(format, listing::page(format, &page), request.response_memory))
}

/// Purge a queue or outbox
///
/// Every message that it has now is removed, leased or not. Dead letters stay.
#[utoipa::path(delete, path = "/v1/queues/{address}/messages", tag = "admin",
    params(("address" = String, Path, description = "`queue` or `queue@node`", example = "orders")),
    responses((status = 200, description = "They are gone", body = api::Purged)))]
pub(super) async fn purge(request: HttpRequest) -> Result {
    remove(request, Job::Purge).await
}

/// Purge dead letters
#[utoipa::path(delete, path = "/v1/queues/{address}/dead", tag = "admin",
    params(("address" = String, Path, description = "`queue` or `queue@node`", example = "orders")),
    request_body(content = Option<api::DeadLetters>, description = "With no body, all of them"),
    responses((status = 200, description = "They are gone", body = api::Purged)))]
pub(super) async fn purge_dead(request: HttpRequest) -> Result {
    remove(request, Job::PurgeDead).await
}

/// Delete a queue or outbox
///
/// Its messages, dead letters and settings go with it.
#[utoipa::path(delete, path = "/v1/queues/{address}", tag = "admin",
    params(("address" = String, Path, description = "`queue` or `queue@node`", example = "orders")),
    responses((status = 200, description = "It is gone", body = api::Purged)))]
pub(super) async fn delete(request: HttpRequest) -> Result {
    remove(request, Job::Delete).await
}

/// Redrive dead letters
///
/// They go to the back of their queue or outbox.
#[utoipa::path(post, path = "/v1/queues/{address}/dead/redrive", tag = "admin",
    params(("address" = String, Path, description = "`queue` or `queue@node`", example = "orders")),
    request_body(content = Option<api::DeadLetters>, description = "With no body, all of them"),
    responses((status = 200, description = "How many went", body = api::Redriven)))]
pub(super) async fn redrive(request: HttpRequest) -> Result {
    response::json(&run(request, Job::Redrive).await?)
}

async fn remove(request: HttpRequest, job: Job) -> Result {
    let api::Redriven { redriven, not_found, .. } = run(request, job).await?;
    response::json(&build!(api::Purged { purged: redriven, not_found: not_found }))
}

/// Any job ends as a redrive does: with a count, and the dead letters that are left.
async fn run(mut request: HttpRequest, job: Job) -> Result<api::Redriven> {
    let address = request.address(Right::Admin)?;
    let action = match job {
        Job::Purge => "purge",
        Job::PurgeDead => "purge_dead",
        Job::Redrive => "redrive",
        Job::Delete => "delete_queue",
    };
    let ids = named_ids(&request, job)?;
    let mut audit = Audit::begin(&request, action, &address);
    let done = match ids {
        None => {
            ask!(request, Request::Job(address, job), Answer::JobDone(count, left) => (count, left, Vec::new()))
        }
        Some(ids) => {
            let shown: Vec<_> = ids.iter().take(LOGGED_IDS).map(MessageId::to_string).collect();
            audit = audit.with(format_args!(
                "ids={}{}",
                shown.join(","),
                if ids.len() > LOGGED_IDS { ",..." } else { "" }
            ));
            ask!(request, Request::JobOn(address, job, ids), Answer::JobDoneOn(count, left, unknown) => (count, left, unknown))
        }
    };
    if let Ok((count, ..)) = done {
        audit = audit.with(format_args!("messages={count}"));
    }
    let (count, left, unknown) = audit.end(done)?;
    Ok(build!(api::Redriven {
        redriven: count,
        left: left,
        not_found: unknown.iter().map(MessageId::to_string).collect()
    }))
}

/// None for all. Whoever names some messages must never have all of them dealt with.
fn named_ids(request: &HttpRequest, job: Job) -> Result<Option<Vec<MessageId>>> {
    request.parameters(&[])?;
    if matches!(request.body.trim_ascii(), b"" | b"{}") {
        return Ok(None);
    }
    if matches!(job, Job::Purge | Job::Delete) {
        return Err(invalid("this route takes no body; it deals with all of the queue"));
    }
    let Some(ids) = request.json::<api::DeadLetters>()?.ids else { return Ok(None) };
    if ids.len() > limits::BATCH_MESSAGES {
        return Err(too_large(format!("`ids` may have at most {}", limits::BATCH_MESSAGES)));
    }
    let parse = |(index, text): (usize, &String)| {
        text.parse().map_err(|_| invalid(format!("ids[{index}] is not an id; use the `id` of a dead letter")))
    };
    ids.iter().enumerate().map(parse).collect::<Result<_>>().map(Some)
}
