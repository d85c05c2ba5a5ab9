//! Queue features, administration and access control.

mod access;
mod backup;
mod commands;
mod deleting;
mod fleet;
mod limits;
mod peers;
mod queues;
mod rogue_peer;
mod timing;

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

fn id(sent: &Value) -> &str {
    text(&sent["id"])
}
