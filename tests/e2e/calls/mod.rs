//! At-most-once calls.

mod commands;
mod faults;
mod routes;

use bytes::Bytes;

use crate::support::*;

/// `target` is an address, with `?` and a query if there is one.
async fn call(node: &Node, target: &str, body: impl Into<Bytes>) -> Response {
    call_at(node.url(), target, body).await.expect("the node answers")
}

async fn call_at(url: String, target: &str, body: impl Into<Bytes>) -> Option<Response> {
    let (address, query) = target.split_once('?').unwrap_or((target, "timeout=90s"));
    request(&url, &format!("POST /v1/services/{address}/call?{query}"), &[], body).await
}

/// Null if no call comes in time.
async fn next(node: &Node, service: &str, wait: &str) -> Value {
    node.request(&format!("POST /v1/services/{service}/next?wait={wait}"), &[], "").await.ok()["calls"][0]
        .clone()
}

async fn reply(node: &Node, call: &Value, body: impl Into<Bytes>) -> Response {
    node.request(&format!("POST /v1/calls/{}/reply", text(&call["call"])), &[], body).await
}

/// One call to `gate`, which must be handed out and replied to. Says which protocol it took.
async fn round_trip(from: &Node, to: &Node) -> &'static str {
    let by_clock = async || from.metric("calls_sent_total{protocol=\"clock\"}").await;
    let by_handshake = async || from.metric("calls_sent_total{protocol=\"handshake\"}").await;
    let (before, body) = ((by_clock().await, by_handshake().await), fastrand::u64(..).to_string());
    let answering = async {
        let taken = next(to, "gate", "90s").await;
        assert_eq!(taken["body"], body);
        reply(to, &taken, "opened").await.ok();
    };
    let target = format!("gate@{}", to.name);
    let (answer, ()) = tokio::join!(call(from, &target, body.clone()), answering);
    assert_eq!((answer.status, &*answer.text), (200, "opened"));
    match (by_clock().await - before.0, by_handshake().await - before.1) {
        (1.0, 0.0) => "clock",
        (0.0, 1.0) => "handshake",
        _ => "both",
    }
}

async fn await_waiting(node: &Node, count: u32) {
    eventually("so many calls wait", async || node.metric("calls_waiting").await == f64::from(count)).await;
}

async fn linked(lab: &Lab) -> (Node, Node, Relay) {
    let (a, b, relay) = lab.pair().await;
    a.await_peer("b", "state", "up").await;
    (a, b, relay)
}

#[track_caller]
fn assert_not_run(answer: &Response, why: &str) {
    answer.refused(503, "not_run", why);
}

#[track_caller]
fn assert_unknown(answer: &Response, why: &str) {
    answer.refused(504, "outcome_unknown", why);
    assert!(answer.json()["retry"] == false && !answer.headers.contains_key("retry-after"));
}
