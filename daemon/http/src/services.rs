//! The routes of at-most-once calls: call, next, reply and fail.

use std::time::Duration;

use bytes::Bytes;
use onceq_access::Right;
use onceq_api::{self as api, Code, Problem, limits};
use onceq_common::{build, whole_millis};
use onceq_engine::{Answer, Handle, Place, Request};

use super::{HttpRequest, Result, ask, invalid, request::duration, response};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// The most characters of a failure that reach the caller.
const FAILURE_CHARS: usize = 500;

/// Call a service
///
/// It runs at most once, and does not start after `timeout`. The answer is the reply, or 503 `not_run`,
/// or 504 `outcome_unknown`. After a 4xx it has not run either.
#[utoipa::path(post, path = "/v1/services/{address}/call", tag = "call",
    params(
        ("address" = String, Path, description = "`service` or `service@node`", example = "gate@site-4"),
        ("timeout" = Option<String>, Query, description = "How long to wait for the reply; 30s by default"),
    ),
    request_body(content = String, content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "The reply", body = String, content_type = "application/octet-stream"),
        (status = 503, description = "`not_run`: it has not run and never will", body = api::Problem, content_type = "application/problem+json"),
        (status = 504, description = "`outcome_unknown`: it may have run", body = api::Problem, content_type = "application/problem+json"),
    ))]
pub(super) async fn place(mut request: HttpRequest) -> Result {
    let address = request.address(Right::Send)?;
    let timeout = request
        .parameters(&["timeout"])?
        .text("timeout")
        .map(timeout)
        .transpose()?
        .unwrap_or(DEFAULT_TIMEOUT);
    // Ignoring it would leave the client believing that its retries are safe.
    if request.key()?.is_some() {
        return Err(invalid(
            "a call takes no Idempotency-Key; each request is a new call, so repeat one only after `not_run`",
        ));
    }
    if request.client.has_closed() {
        return Err(
            Problem::new(Code::NotRun, "the call has not run: its client had closed its side of the connection; keep that open until the reply").into()
        );
    }
    let (body, timeout) =
        (std::mem::take(&mut request.body), timeout.saturating_sub(whole_millis(request.arrived.elapsed())));
    let reply =
        ask!(request, Request::Call(Place { address, body, timeout }), Answer::Replied(reply) => reply);
    // The engine went away with the call in its hands, and that must not invite a retry.
    let reply = reply.map_err(|problem| match problem.code {
        Code::Unavailable => Problem::new(Code::OutcomeUnknown, problem.detail),
        _ => problem,
    });
    // A call that its own caller has cut short says nothing about the service.
    if !request.client.has_closed() {
        let failure = reply.as_ref().err().map(|problem| problem.code);
        request.app.metrics.call_ended(failure, request.arrived.elapsed());
    }
    Ok(response::counted("application/octet-stream", reply?, request.response_memory))
}

fn timeout(text: &str) -> Result<Duration> {
    let timeout = duration("timeout", text, limits::WAIT)?;
    if timeout < Duration::from_millis(1) {
        Err(invalid("`timeout` must be at least 1ms"))
    } else {
        Ok(timeout)
    }
}

/// Take the next call
///
/// A call is handed out once, even if this answer is lost.
#[utoipa::path(post, path = "/v1/services/{address}/next", tag = "call",
    params(
        ("address" = String, Path, description = "A service on this node", example = "gate"),
        ("wait" = Option<String>, Query, description = "The longest wait for a call; 0s by default"),
    ),
    responses((status = 200, description = "The oldest call; none if the wait ran out", body = api::Calls)))]
pub(super) async fn next(mut request: HttpRequest) -> Result {
    let service = request.here("answer")?;
    let wait = request.parameters(&["wait"])?.wait()?.unwrap_or_default();
    if !matches!(request.body.trim_ascii(), b"" | b"{}") {
        return Err(invalid("`next` takes no body; give wait in the query"));
    }
    let mut taken = ask!(request, Request::NextCall { service, wait }, Answer::Taken(taken) => taken)?;
    // A poll can outlast its token. And a call is handed out only once, so not to a client that may have gone.
    let allowed = request.admit_again().and_then(|()| request.here("answer"));
    if let Some(unwanted) = taken.take_if(|_| allowed.is_err() || request.client.has_closed()) {
        ask!(request, Request::GiveBack(unwanted), Answer::Done => ())?;
    }
    allowed?;
    let calls = taken.map(|taken| {
        build!(api::Call {
            call: taken.handle.to_string(),
            from: taken.from.to_string(),
            timeout_seconds: taken.left.as_secs_f64(),
        })
        .with_body(taken.body)
    });
    response::counted_json(
        &build!(api::Calls { calls: calls.into_iter().collect() }),
        request.response_memory,
    )
}

/// Reply to a call
///
/// The body is the reply, and may be any bytes. It is 404 once the call has had a reply, or its caller has stopped waiting.
#[utoipa::path(post, path = "/v1/calls/{id}/reply", tag = "call",
    params(("id" = String, Path, description = "The `call` that `next` gave")),
    request_body(content = String, content_type = "application/octet-stream"),
    responses((status = 200, description = "The node has the reply", body = Object)))]
pub(super) async fn reply(mut request: HttpRequest) -> Result {
    let body = std::mem::take(&mut request.body);
    finish(request, Ok(body)).await
}

/// Give a call up
///
/// Its caller gets `outcome_unknown` at once, with the body as the reason.
#[utoipa::path(post, path = "/v1/calls/{id}/fail", tag = "call",
    params(("id" = String, Path, description = "The `call` that `next` gave")),
    request_body(content = String, content_type = "text/plain"),
    responses((status = 200, description = "The call has ended", body = Object)))]
pub(super) async fn fail(request: HttpRequest) -> Result {
    let why = match String::from_utf8_lossy(&request.body).trim() {
        "" => "it gave no reason".into(),
        why => why.chars().take(FAILURE_CHARS).collect(),
    };
    finish(request, Err(why)).await
}

async fn finish(mut request: HttpRequest, result: std::result::Result<Bytes, String>) -> Result {
    request.require(Right::Receive)?;
    request.parameters(&[])?;
    let text: String = request.path("id")?;
    let handle: Handle = text.parse().map_err(|()| {
        Problem::new(Code::NotFound, format!("no call is named {text:?}; use the `call` that `next` gave"))
    })?;
    request.permitted(Right::Receive, handle.service.clone().into())?;
    ask!(request, Request::Reply(handle, result), Answer::Done => ())?;
    response::json(&serde_json::Map::new())
}
