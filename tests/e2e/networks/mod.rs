//! Routes, fan-outs, topics, and outboxes that keep their messages.

mod earlier;
mod fan_out;
mod keeping;
mod lookups;
mod redrives;
mod routes;
mod topics;

use crate::support::*;

/// Nodes in a row, not yet started. Each may send on through its neighbours.
fn row<const N: usize>(lab: &Lab, names: [&str; N]) -> [Node; N] {
    let mut nodes = names.map(|name| lab.node(name));
    for nth in 1..N {
        let [near, far] = nodes.get_disjoint_mut([nth - 1, nth]).unwrap();
        link(near, far);
        near.set(&format!("peers.{}.forward", far.name), "*");
        far.set(&format!("peers.{}.forward", near.name), "*");
    }
    nodes
}

/// Both dial, so that whichever starts last is linked at once.
fn link(one: &mut Node, other: &mut Node) {
    one.trust(other).set(&format!("peers.{}.address", other.name), other.link);
    other.trust(one).set(&format!("peers.{}.address", one.name), one.link);
}

async fn wipe(node: &mut Node) {
    node.kill();
    std::fs::remove_dir_all(&node.data_dir).unwrap();
    start([node]).await;
}

async fn receipt(node: &Node, id: &str) -> Value {
    node.get(&format!("/v1/messages/{id}")).await
}

/// Waits for all of these fields.
async fn await_receipt(node: &Node, id: &str, fields: Value) -> Value {
    let has_all =
        |receipt: Value| fields.as_object().unwrap().iter().all(|(name, value)| receipt[name] == *value);
    eventually(&format!("{id} has {fields}"), async || has_all(receipt(node, id).await)).await;
    receipt(node, id).await
}

/// Each as its address, and then its state and any reason.
fn destinations(receipt: &Value) -> Vec<String> {
    let words = |copy: &Value| {
        ["address", "state", "reason"]
            .iter()
            .filter_map(|field| copy[field].as_str())
            .collect::<Vec<_>>()
            .join(" ")
    };
    receipt["destinations"].as_array().unwrap().iter().map(words).collect()
}

/// It need not exist yet.
async fn await_queue(node: &Node, address: &str, field: &str, count: u64) {
    let line = format!("GET /v1/queues/{address}");
    let has_it = async || node.request(&line, &[], "").await.json()[field] == count;
    eventually(&format!("{address} on {} has {field} {count}", node.name), has_it).await;
}

/// Makes dead letters of the next messages in a queue, once that many have come.
async fn reject(node: &Node, queue: &str, count: u64) {
    await_queue(node, queue, "depth", count).await;
    let messages = node.receive(queue, &format!("max={count}")).await;
    node.settle(queue, "nack", &messages, json!({ "dead": true })).await;
}

fn id(sent: &Value) -> &str {
    text(&sent["id"])
}
