//! Messages cross the link whole, once and in order, and their senders hear of it.

use crate::support::*;

/// The credit that a node grants each outbox.
const WINDOW_MESSAGES: u64 = 16_384;
const WINDOW_BYTES: usize = 4 << 20;

#[tokio::test]
async fn any_body_arrives_in_either_direction_with_its_receipts() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    let bodies =
        [b"hello".into(), Vec::new(), (0..=255).collect(), "größe 注文".into(), random_bytes(3 << 20)];
    for (from, to, address) in [(&a, &b, "orders@b"), (&b, &a, "Orders@A")] {
        let mut ids = Vec::new();
        for body in &bodies {
            let sent = from.send(&format!("{address}?until=delivered"), body.clone()).await;
            assert_eq!((&sent["state"], &sent["duplicate"]), (&json!("delivered"), &json!(false)));
            ids.push(text(&sent["id"]).to_owned());
        }
        assert_eq!(to.queue("orders").await["bytes"], bodies.iter().map(Vec::len).sum::<usize>());
        let got = to.drain("orders").await;
        assert!(got.iter().map(bytes_of).eq(bodies.clone()));
        assert_eq!(each("id", &got), ids);
        assert!(got.iter().all(|message| message["from"] == from.name && message["attempt"] == 1));
        assert_eq!(from.state(&ids[4], "consumed").await, "consumed");
    }
}

#[tokio::test]
async fn key_content_type_and_headers_travel_with_the_message() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    let headers =
        [("Idempotency-Key", "clé 1"), ("Content-Type", "text/csv"), ("Onceq-Header-Trace-Id", "é\"<b>")];
    a.request("POST /v1/queues/q@b/messages", &headers, "x").await.ok();
    let message =
        json!({ "body": "y", "key": "2", "content_type": "text/csv", "headers": { "trace-id": "é\"<b>" } });
    a.call("POST /v1/queues/q@b/batch", json!({ "messages": [message] })).await.ok();
    a.flush("q@b").await;
    assert_eq!(b.queue("q").await["bytes"], 2);
    let got = b.drain("q").await;
    assert_eq!(each("key", &got), ["clé 1", "2"]);
    for got in got {
        assert_eq!((&got["content_type"], &got["headers"]), (&message["content_type"], &message["headers"]));
        assert!(text(&got["sent_at"]).ends_with('Z'));
    }
}

#[tokio::test]
async fn a_queue_on_the_same_node_needs_no_peer() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    let sent = a.send("q@a", "m1").await;
    assert_eq!(sent["state"], "delivered");
    crash(&mut a).await;
    a.send("q", "m2").await;
    assert_bodies(&a.drain("q@a").await, &numbered(1..=2));
    assert_eq!(a.state(text(&sent["id"]), "consumed").await, "consumed");
}

#[tokio::test]
async fn backlogs_under_at_and_far_over_the_window_drain_in_order() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([&mut a]).await;
    let by_count = [WINDOW_MESSAGES - 1, WINDOW_MESSAGES, WINDOW_MESSAGES + 1, 20 * WINDOW_MESSAGES]
        .map(|count| numbered(1..=count));
    // With its checksum and time, each of these takes up exactly 64 KiB of credit.
    let large = |count: usize| (0..count).map(|n| format!("{n:04}{}", "x".repeat((64 << 10) - 15))).collect();
    let full = WINDOW_BYTES / (64 << 10);
    let backlogs: Vec<Vec<String>> =
        by_count.into_iter().chain([full - 1, full, full + 1, 6 * full].map(large)).collect();
    for (n, backlog) in backlogs.iter().enumerate() {
        a.batch(&format!("q{n}@b"), backlog).await;
    }
    start([&mut b]).await;
    for (n, backlog) in backlogs.iter().enumerate() {
        a.flush(&format!("q{n}@b")).await;
        assert_bodies(&b.drain(&format!("q{n}")).await, backlog);
    }
    assert_eq!(b.metric("duplicates_total").await, 0.0);
}

#[tokio::test]
async fn a_message_of_the_largest_size_arrives_and_one_byte_more_is_refused() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    let (largest, header) = (random_bytes(16 << 20), "h".repeat(16_000));
    a.request("POST /v1/queues/q@b/messages", &[("Onceq-Header-H", &header)], largest.clone()).await.ok();
    let over = a.request("POST /v1/queues/q@b/messages", &[], random_bytes((16 << 20) + 1)).await;
    over.refused(413, "too_large", "max_message_size");
    a.send("q@b?until=delivered", "after").await;
    assert!(b.drain("q").await.iter().map(bytes_of).eq([largest, b"after".into()]));
}

#[tokio::test]
async fn a_message_too_large_for_the_peer_is_a_dead_letter_and_holds_up_nothing() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([b.set("limits.max_message_size", 10), &mut a]).await;
    let ids = a.batch("q@b", &["m1", "more than ten bytes", "m2"].map(String::from)).await;
    a.flush("q@b").await;
    assert_bodies(&b.drain("q").await, &numbered(1..=2));
    let receipt = a.get(&format!("/v1/messages/{}?count=3", ids[0])).await;
    assert_eq!(receipt, json!({ "id": ids[1], "state": "dead", "reason": "too_large" }));
    assert_eq!(a.queue("q@b").await["dead"], 1);
}

#[tokio::test]
async fn an_idle_link_makes_no_commits_and_sends_no_frames() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    start([&mut b, a.set("link.keep_alive", "1s")]).await;
    let ids = a.batch("q@b", &numbered(1..=100)).await;
    a.flush("q@b").await;
    // Half stay in the queue, so their context stays open.
    b.ack("q", &b.receive("q", "max=50").await).await;
    assert_eq!(a.state(&ids[49], "consumed").await, "consumed");
    let activity = async || {
        let mut counts = Vec::new();
        for node in [&a, &b] {
            counts.extend([node.metric("commits_total").await, node.metric("frames_sent_total").await]);
        }
        counts
    };
    let keep_alives = async |count| {
        let from = relay.traffic().packets;
        eventually("keep-alives have passed", async || relay.traffic().packets >= from + count).await;
    };
    eventually("the outcomes have had their AckAck", async || {
        let received = b.metric("frames_received_total{frame=\"ack_ack\"}").await;
        received > 0.0 && received == a.metric("frames_sent_total{frame=\"ack_ack\"}").await
    })
    .await;
    let before = activity().await;
    // Longer than any of the protocol's timers.
    keep_alives(14).await;
    assert!(b.receive("q", "max=1&wait=0s").await.len() == 1);
    let after = activity().await;
    assert_eq!(after, [before[0], before[1], before[2] + 1.0, before[3]], "only the receive commits");
    assert_eq!(a.peer("b").await["state"], "up");
}

#[tokio::test]
async fn barriers_shrink_to_one_row_for_each_context() {
    let lab = Lab::new();
    let (mut a, b, _relay) = lab.pair().await;
    a.batch("q@b", &numbered(1..=200)).await;
    a.flush("q@b").await;
    let got = b.receive("q", "max=200").await;
    let (even, odd): (Vec<_>, Vec<_>) = got.chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).unzip();
    b.ack("q", &even).await;
    assert!(b.metric("barrier_entries").await >= 100.0);
    crash(&mut a).await;
    b.ack("q", &odd).await;
    eventually("the barrier has shrunk", async || b.metric("barrier_entries").await == 1.0).await;
}

#[tokio::test]
async fn a_backlog_of_a_million_takes_under_100_mib_on_either_node() {
    if !cfg!(target_os = "linux") {
        return skip("memory is read from /proc");
    }
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([&mut a]).await;
    let batch = json!({ "messages": vec![json!({ "body": "x".repeat(256) }); 10_000] }).to_string();
    for _ in 0..100 {
        assert_eq!(a.request("POST /v1/queues/q@b/batch", &[], batch.clone()).await.status, 200);
    }
    assert_eq!(a.queue("q@b").await["depth"], 1_000_000);
    start([&mut b]).await;
    a.flush("q@b").await;
    assert_eq!(b.queue("q").await["depth"], 1_000_000);
    for node in [&a, &b] {
        let peak = node.peak_memory().unwrap();
        assert!(peak < 100 << 20, "{} has used {} MiB", node.name, peak >> 20);
    }
}
