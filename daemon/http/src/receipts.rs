//! The routes for receipts, by id and by key.

use std::time::Duration;

use onceq_access::Right;
use onceq_api::{self as api, Code, Problem, Recipient, State};
use onceq_common::build;
use onceq_engine::{Answer, Found, Receipt, ReceiptQuery, Request};
use onceq_protocol::{CONTEXT_MESSAGES, Progress};

use super::{HttpRequest, Result, ask, invalid, request::check_name, response};

pub(super) const DEFAULT_WAIT: Duration = Duration::from_secs(30);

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
        let receipt = ask!(request, Request::Receipt(peek), Answer::Receipt(receipt) => receipt)?;
        if !is_visible(&request, &receipt) {
            return Err(request.grant.refusal("does not cover this message's queue").into());
        }
    }
    let receipt = ask!(request, Request::Receipt(query), Answer::Receipt(receipt) => receipt)?;
    response::json(&describe(&request, &receipt))
}

/// Look a message up by its key
///
/// Ask its sender or its destination. It changes nothing.
#[utoipa::path(get, path = "/v1/queues/{address}/keys/{key}", tag = "send",
    params(("address" = String, Path, description = "As it was sent to, or its queue on this node", example = "orders"), ("key" = String, Path)),
    responses((status = 200, description = "The state so far", body = api::Found)))]
pub(super) async fn by_key(request: HttpRequest) -> Result {
    request.parameters(&[])?;
    let address = request.address(Right::Read).or_else(|_| request.address(Right::Send))?;
    look_up(request, address.into()).await
}

/// A token that may only send learns nothing of other nodes' messages.
pub(super) async fn look_up(mut request: HttpRequest, to: Recipient) -> Result {
    let key = check_name("key", &request.path::<String>("key")?)?.to_owned();
    let command = Request::Key { to, key, is_own: !request.grant.has(Right::Read) };
    let found = ask!(request, command, Answer::Found(found) => found)?;
    let mut all = found.iter().map(|Found { from, receipt }| {
        build!(api::Found { receipt: describe(&request, receipt), from: from.to_string() })
    });
    let mut first = all.next().unwrap_or_default();
    first.others = all.collect();
    response::json(&first)
}

fn is_visible(request: &HttpRequest, receipt: &Receipt) -> bool {
    match &receipt.copies {
        Some(copies) if copies.is_published => request.grant.has_topics(),
        Some(copies) => copies.receipts.iter().all(|copy| is_visible(request, copy)),
        None => receipt.address.as_ref().is_some_and(|address| request.sees(&address.to_string())),
    }
}

/// A publisher is shown only the destinations that its token covers.
pub(super) fn describe(request: &HttpRequest, receipt: &Receipt) -> api::Receipt {
    let destination = |copy: &Receipt| {
        let api::Receipt { state, reason, at, blocked, .. } = describe(request, copy);
        let address = copy.address.as_ref().map(ToString::to_string).unwrap_or_default();
        build!(api::Destination { address: address, state: state, reason: reason, at: at, blocked: blocked })
    };
    let copies =
        receipt.copies.as_ref().map(|copies| copies.receipts.iter().filter(|copy| is_visible(request, copy)));
    let (state, reason) = state_of(receipt.progress);
    build!(api::Receipt {
        id: receipt.id.to_string(),
        state: state,
        reason: reason,
        at: receipt.at.as_ref().map(ToString::to_string),
        blocked: receipt.blocked.clone(),
        destinations: copies.map(|copies| copies.map(destination).collect()),
    })
}

pub(super) fn state_of(progress: Progress) -> (State, Option<String>) {
    match progress {
        Progress::Queued => (State::Queued, None),
        Progress::Delivered => (State::Delivered, None),
        Progress::Ended(outcome) => (outcome.state(), outcome.reason().map(str::to_owned)),
    }
}
