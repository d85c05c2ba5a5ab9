//! Queue features, administration and access control.

mod access;
mod backup;
mod commands;
mod deleting;
mod limits;
mod peers;
mod queues;
mod rogue_peer;
mod timing;

use rustix::process::Signal;

use crate::support::*;

async fn configure(node: &Node, address: &str, settings: Value) -> Value {
    node.call(&format!("PATCH /v1/queues/{address}"), settings).await.ok()
}

/// `line` is a method and a path under `/v1/queues/`.
async fn order(node: &Node, line: &str) -> Value {
    node.request(&line.replace(' ', " /v1/queues/"), &[], "").await.ok()
}

/// The bodies and reasons of the dead letters.
async fn dead(node: &Node, address: &str) -> Vec<String> {
    let page = order(node, &format!("GET {address}/dead")).await;
    page["messages"]
        .as_array()
        .unwrap()
        .iter()
        .map(|letter| format!("{} {}", text(&letter["body"]), text(&letter["reason"])))
        .collect()
}

async fn await_blocked(node: &Node, address: &str, why: &str) {
    let is_blocked = async || {
        node.queue(address).await["blocked"].as_str().is_some_and(|blocked| blocked.starts_with(why))
    };
    eventually(&format!("{address} is blocked by {why}"), is_blocked).await;
}

/// Writes the node's settings, sends SIGHUP, and waits for the result, `ok` or `failed`.
async fn reload(node: &mut Node, result: &str) {
    let count = async |node: &Node| {
        node.log().matches(if result == "ok" { "reloaded" } else { "cannot reload" }).count()
    };
    let before = count(node).await;
    node.write_config().unwrap();
    node.signal(Signal::HUP).unwrap();
    eventually(&format!("a reload has ended as {result}"), async || count(node).await > before).await;
}

fn id(sent: &Value) -> &str {
    text(&sent["id"])
}
