//! Ttls, delays and groups.

use std::{slice::from_ref, time::Duration};

use super::*;
use crate::accidents::Shim;

#[tokio::test]
async fn a_message_expires_in_its_queue_or_in_an_outbox_that_never_sent_it() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([&mut a]).await;
    configure(&a, "dropping@b", json!({ "ttl": "50ms", "on_expiry": "drop" })).await;
    a.send("q@b", "m1").await;
    for target in ["q@b?ttl=50ms&", "dropping@b?", "local?ttl=50ms&"] {
        assert_eq!(a.send(&format!("{target}until=consumed&wait=90s"), "late").await["state"], "expired");
    }
    a.send("q@b?ttl=1h", "m2").await;
    assert_eq!(
        [dead(&a, "q@b").await, dead(&a, "local").await, dead(&a, "dropping@b").await].concat(),
        ["late expired"; 2]
    );
    crash(&mut a).await;
    start([&mut b]).await;
    a.flush("q@b").await;
    assert_bodies(&b.drain("q").await, &numbered(1..=2));

    assert_eq!(a.send("q@b?ttl=2s&until=consumed&wait=90s", "far").await["state"], "expired");
    assert_eq!(dead(&b, "q").await, ["far expired"]);
    assert_eq!(b.metric("messages_expired_total").await, 1.0);
}

#[tokio::test]
async fn a_message_that_may_have_arrived_is_not_called_expired_until_the_receiver_says_so() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    let shim = Shim::install(&mut b);
    start([&mut b, &mut a]).await;
    a.send("q@b?until=delivered", "m1").await;
    // The first arrives, but its Ack is held up. The second is lost on the way.
    shim.on("sync_hangs", "");
    let before = b.metric("frames_received_total{frame=\"messages\"}").await;
    let arrived = a.send("q@b?ttl=1h", "m2").await;
    eventually("it has arrived", async || {
        b.metric("frames_received_total{frame=\"messages\"}").await > before
    })
    .await;
    relay.cut();
    let lost = a.send("q@b?ttl=100ms", "lost").await;
    assert_eq!(a.send("clock?ttl=300ms&until=consumed", "").await["state"], "expired");
    assert_eq!(a.get(&format!("/v1/messages/{}", id(&lost))).await["state"], "queued");
    order(&a, "DELETE q@b/messages").await;
    assert_eq!(a.get(&format!("/v1/messages/{}", id(&arrived))).await["state"], "queued");
    crash(&mut a).await;
    shim.off("sync_hangs");
    relay.mend();
    assert_eq!(
        [a.state(id(&arrived), "delivered").await, a.state(id(&lost), "delivered").await],
        ["delivered", "expired"]
    );
    assert_bodies(&b.drain("q").await, &numbered(1..=2));
}

#[tokio::test]
async fn a_message_expires_behind_a_full_or_forbidden_destination() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([b.set("peers.a.queues", "full").set("queues.full.max_depth", 1), &mut a]).await;
    a.send("full@b?until=delivered", "m1").await;
    for address in ["full@b", "forbidden@b"] {
        assert_eq!(
            a.send(&format!("{address}?ttl=300ms&until=delivered&wait=90s"), "late").await["state"],
            "expired"
        );
        assert_eq!(dead(&a, address).await, ["late expired"]);
    }
}

#[tokio::test]
async fn ttl_and_delay_need_no_agreement_between_the_clocks() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    Shim::install(&mut b).on("clock", 30 * 86_400);
    start([&mut b, &mut a]).await;
    a.send("q@b?delay=1h", "later").await;
    a.send("q@b?ttl=1h&until=delivered", "m1").await;
    assert_bodies(&b.drain("q").await, &numbered(1..=1));
}

#[tokio::test]
async fn a_leased_message_can_be_acked_after_its_ttl_but_does_not_come_back() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let batch = json!({ "messages": [{ "body": "acked", "ttl": "2s" }, { "body": "nacked", "ttl": "2s" }, { "body": "unseen", "ttl": "2s" }] });
    let sent = a.call("POST /v1/queues/q/batch", batch).await.ok();
    let held = a.receive("q", "max=2&lease=1h").await;
    assert_eq!(a.state(id(&sent["messages"][2]), "consumed").await, "expired");
    assert_eq!(a.ack("q", from_ref(&held[0])).await["done"], 1);
    a.settle("q", "nack", from_ref(&held[1]), json!({})).await;
    assert_eq!(a.drain("q").await.len(), 0);
    assert_eq!(dead(&a, "q").await, ["unseen expired", "nacked expired"]);
}

#[tokio::test]
async fn a_delay_holds_one_message_back_across_a_restart_and_no_other() {
    let lab = Lab::new();
    let (a, mut b, _relay) = lab.pair().await;
    let started = std::time::Instant::now();
    for (query, body) in [("", "m1"), ("delay=1h", "never"), ("delay=3s", "m3"), ("until=delivered", "m2")] {
        a.send(&format!("q@b?{query}"), body).await;
    }
    crash(&mut b).await;
    let mut got = Vec::new();
    while got.len() < 3 {
        got.extend(b.receive("q", "wait=60s&lease=1h").await);
    }
    assert!(started.elapsed() >= Duration::from_millis(2990));
    got.sort_by_key(|message| message["body"].to_string());
    assert_bodies(&got, &numbered(1..=3));
    assert_eq!(b.queue("q").await["delayed"], 1);
}

#[tokio::test]
async fn a_group_has_one_lease_at_a_time_in_order_while_others_run() {
    let lab = Lab::new();
    let (a, mut b, _relay) = lab.pair().await;
    let messages = ["x1", "x2", "y1", "free", "x3", "y2"]
        .map(|body| json!({ "body": body, "group": (body != "free").then(|| &body[..1]) }));
    a.call("POST /v1/queues/q@b/batch", json!({ "messages": messages })).await.ok();
    a.flush("q@b").await;
    let first = b.receive("q", "max=10&lease=1h").await;
    assert_eq!(
        (each("body", &first), &first[0]["group"]),
        (vec!["x1".into(), "y1".into(), "free".into()], &json!("x"))
    );
    crash(&mut b).await;
    assert_eq!(b.receive("q", "max=10").await.len(), 0);
    b.settle("q", "nack", from_ref(&first[0]), json!({ "delay": "20ms" })).await;
    let again = b.receive("q", "max=10&wait=60s").await;
    assert_eq!(each("body", &again), ["x1"]);
    b.settle("q", "nack", &again, json!({ "dead": true })).await;
    assert_eq!(each("body", &b.drain("q").await), ["x2", "x3"]);
    b.ack("q", &first[1..]).await;
    assert_eq!(each("body", &b.drain("q").await), ["y2"]);
}

#[tokio::test]
async fn a_million_in_one_group_hide_no_other_and_their_purge_holds_up_no_other_queue() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let batch = json!({ "messages": vec![json!({ "body": "x", "group": "crowd" }); 10_000] }).to_string();
    for _ in 0..100 {
        assert_eq!(a.request("POST /v1/queues/q/batch", &[], batch.clone()).await.status, 200);
    }
    a.send("q?group=other", "m1").await;
    a.send("q", "m2").await;
    assert_eq!(each("body", &a.receive("q", "max=100&lease=1h").await), ["x", "m1", "m2"]);
    assert!(a.peak_memory().unwrap() < 100 << 20);

    let meanwhile = async {
        eventually("the purge has begun", async || a.queue("q").await["depth"] != 1_000_002).await;
        a.send("other", "m1").await;
        assert_bodies(&a.drain("other").await, &numbered(1..=1));
        assert_ne!(a.queue("q").await["depth"], 0, "the other queue had to wait for the whole purge");
    };
    assert_eq!(tokio::join!(order(&a, "DELETE q/messages"), meanwhile).0["purged"], 1_000_002);
    a.send("q?group=crowd", "m1").await;
    assert_bodies(&a.drain("q").await, &numbered(1..=1));
}

#[tokio::test]
async fn a_message_spared_by_its_lease_expires_as_soon_as_that_ends() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    for (verb, fields) in
        [("nack", json!({})), ("nack", json!({ "delay": "1h" })), ("extend", json!({ "lease": "1ms" }))]
    {
        let (held, first) =
            tokio::join!(a.receive("q", "wait=90s&lease=1h"), a.send("q?ttl=2s&group=g", "late"));
        a.send("q?group=g", "m1").await;
        assert_eq!(a.send("clock?ttl=2s&until=consumed&wait=90s", "").await["state"], "expired");
        assert_eq!(a.settle("q", verb, &held, fields).await["done"], 1);
        assert_eq!(a.state(id(&first), "consumed").await, "expired");
        assert_bodies(&a.drain("q").await, &numbered(1..=1));
    }
}
