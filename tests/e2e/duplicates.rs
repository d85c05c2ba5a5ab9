//! A send that is repeated under the same name adds nothing.

use crate::support::*;

async fn keyed(node: &Node, address: &str, key: &str, body: &'static str) -> Response {
    node.request(&format!("POST /v1/queues/{address}/messages"), &[("Idempotency-Key", key)], body).await
}

/// Sends the bodies `m{seq}` to `m{last}`, and returns which were duplicates.
async fn numbered_batch(node: &Node, seq: u64, last: u64) -> Vec<bool> {
    let messages: Vec<_> = numbered(seq..=last).iter().map(|body| json!({ "body": body })).collect();
    let sent = node
        .call("POST /v1/queues/q/batch", json!({ "producer": "till", "seq": seq, "messages": messages }))
        .await;
    sent.ok()["messages"].as_array().unwrap().iter().map(|entry| entry["duplicate"] == true).collect()
}

#[tokio::test]
async fn a_key_outlives_a_crash_and_the_message_itself() {
    let lab = Lab::new();
    let (mut a, b, _relay) = lab.pair().await;
    let first = keyed(&a, "q@b", "order-1", "m1").await.ok();
    a.flush("q@b").await;
    assert_bodies(&b.drain("q").await, &numbered(1..=1));
    assert_eq!(a.state(text(&first["id"]), "consumed").await, "consumed");
    crash(&mut a).await;
    let again = keyed(&a, "q@b", "order-1", "m1").await.ok();
    assert_eq!(again, json!({ "id": first["id"], "state": "consumed", "duplicate": true }));
    keyed(&a, "q@b", "order-1", "other").await.refused(422, "key_conflict", "order-1");
    assert_eq!(keyed(&a, "elsewhere@b", "order-1", "other").await.ok()["duplicate"], false);
    assert_eq!(a.queue("q@b").await["depth"], 0);
}

#[tokio::test]
async fn a_batch_with_one_conflict_stores_nothing_and_twins_within_one_count_once() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let batch = |second: &str| {
        let messages =
            json!([{ "body": "m1", "key": "k" }, { "body": second, "key": "k" }, { "body": "m2" }]);
        json!({ "producer": "p", "seq": 1, "messages": messages })
    };
    a.call("POST /v1/queues/q/batch", batch("other")).await.refused(422, "key_conflict", "\"k\"");
    let sent = a.call("POST /v1/queues/q/batch", batch("m1")).await.ok();
    assert_eq!(sent["messages"][1], json!({ "id": sent["messages"][0]["id"], "duplicate": true }));
    assert_bodies(&a.drain("q").await, &numbered(1..=2));
}

#[tokio::test]
async fn many_sends_at_once_with_one_key_store_one_message() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let answers = futures_util::future::join_all((0..50).map(|_| keyed(&a, "q", "k", "m1"))).await;
    assert_eq!(answers.iter().filter(|answer| answer.ok()["duplicate"] == false).count(), 1);
    assert_bodies(&a.drain("q").await, &numbered(1..=1));
}

#[tokio::test]
async fn a_producer_may_overlap_skip_and_fill_in_until_it_is_ended() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    assert_eq!(numbered_batch(&a, 1, 2).await, [false, false]);
    assert_eq!(numbered_batch(&a, 5, 5).await, [false]);
    crash(&mut a).await;
    assert_eq!(numbered_batch(&a, 2, 6).await, [true, false, false, true, false]);
    let (repeat, got) = (a.send("q?producer=till&seq=4", "m4").await, a.drain("q").await);
    assert_eq!(each("body", &got), ["m1", "m2", "m5", "m3", "m4", "m6"]);
    assert_eq!((&repeat["id"], &repeat["duplicate"]), (&got[4]["id"], &json!(true)));
    for _ in 0..2 {
        a.request("DELETE /v1/queues/q/producers/till", &[], "").await.ok();
    }
    assert_eq!(numbered_batch(&a, 1, 1).await, [false]);
}

#[tokio::test]
async fn the_destination_knows_a_key_that_its_sender_has_forgotten_but_keeps_origins_apart() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let mut c = lab.node("c");
    let _second_relay = c.dial(&mut b).unwrap();
    start([&mut b, &mut a, &mut c]).await;
    for sender in [&a, &c] {
        keyed(sender, "q@b", "order-1", "same").await.ok();
        keyed(sender, "q@b", "order-2", "old").await.ok();
        sender.flush("q@b").await;
    }
    a.kill();
    std::fs::remove_dir_all(&a.data_dir).unwrap();
    start([&mut a]).await;
    let repeat = keyed(&a, "q@b", "order-1", "same").await.ok();
    keyed(&a, "q@b", "order-2", "new").await.ok();
    a.flush("q@b").await;
    assert_eq!(each("body", &b.drain("q").await), ["same", "old", "same", "old", "new"]);
    let receipt = a.get(&format!("/v1/messages/{}?until=consumed", text(&repeat["id"]))).await;
    assert_eq!((&receipt["state"], &receipt["reason"]), (&json!("delivered"), &json!("duplicate")));
}
