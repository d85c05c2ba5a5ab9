//! Who may link, and how links come and go.

mod dialling;
mod namespace;
mod sparing;
mod tunnels;

use std::net::{Ipv6Addr, UdpSocket};

use crate::support::*;

async fn exchange(a: &Node, b: &Node) {
    for (from, to) in [(a, b), (b, a)] {
        let sent = from.send(&format!("q@{}?until=delivered&wait=90s", to.name), "m1").await;
        assert_eq!(sent["state"], "delivered");
        assert_bodies(&to.drain("q").await, &numbered(1..=1));
    }
}

pub(crate) async fn await_error(node: &Node, peer: &str, words: &str) {
    let shows =
        async || node.peer(peer).await["last_error"].as_str().is_some_and(|error| error.contains(words));
    eventually(&format!("the error says {words:?}"), shows).await;
}

#[tokio::test]
async fn a_dialler_with_the_wrong_key_is_refused_and_told_why() {
    let lab = Lab::new();
    let (mut stranger, mut b, _relay) = lab.planned_pair();
    start([b.trust(&lab.node("a")), &mut stranger]).await;
    stranger.send("q@b", "x").await;
    await_error(&stranger, "b", "does not trust this node's key").await;
    assert_eq!(
        (&stranger.peer("b").await["state"], &b.peer("a").await["state"]),
        (&json!("down"), &json!("down"))
    );
    assert_eq!(b.drain("q").await.len(), 0);
    eventually("the log names the key", async || b.log().contains(&stranger.key)).await;
}

#[tokio::test]
async fn a_listener_with_the_wrong_key_is_sent_nothing() {
    let lab = Lab::new();
    let (mut a, mut impostor, _relay) = lab.planned_pair();
    start([&mut impostor, a.trust(&lab.node("b"))]).await;
    a.send("q@b", "x").await;
    await_error(&a, "b", &impostor.key).await;
    assert_eq!(impostor.drain("q").await.len(), 0);
}

#[tokio::test]
async fn a_forbidden_queue_waits_at_the_sender_and_stops_no_other() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([b.set("peers.a.queues", "orders.*"), &mut a]).await;
    a.batch("payroll@b", &numbered(1..=3)).await;
    assert_eq!(a.send("orders.eu@b?until=delivered", "x").await["state"], "delivered");
    let says_why =
        async || a.queue("payroll@b").await["blocked"].as_str().is_some_and(|why| why.contains("forbidden"));
    eventually("the outbox says why it waits", says_why).await;
    b.request("GET /v1/queues/payroll", &[], "").await.refused(404, "not_found", "payroll");

    crash(b.set("peers.a.queues", "*")).await;
    a.flush("payroll@b").await;
    assert_bodies(&b.drain("payroll").await, &numbered(1..=3));
}

#[tokio::test]
async fn a_queue_that_is_no_longer_allowed_takes_no_more_but_still_gives_receipts() {
    let lab = Lab::new();
    let (a, mut b, _relay) = lab.pair().await;
    let first = a.send("q@b?until=delivered", "m1").await;
    crash(b.set("peers.a.queues", "other")).await;
    a.send("q@b", "m2").await;
    eventually("the outbox is blocked", async || a.queue("q@b").await["blocked"].is_string()).await;
    assert_bodies(&b.drain("q").await, &numbered(1..=1));
    assert_eq!(a.state(text(&first["id"]), "consumed").await, "consumed");
}

#[tokio::test]
async fn both_may_dial_at_once() {
    let lab = Lab::new();
    let (mut a, mut b, there) = lab.planned_pair();
    let back = b.dial(&mut a).unwrap();
    for _ in 0..3 {
        // A long round trip makes sure that the handshakes overlap.
        for relay in [&there, &back] {
            relay.set(Faults { delay: std::time::Duration::from_millis(100), ..Faults::default() });
        }
        tokio::try_join!(a.start(), b.start()).unwrap();
        exchange(&a, &b).await;
        exchange(&a, &b).await;
        assert_eq!(
            (&a.peer("b").await["cloned"], &b.peer("a").await["state"]),
            (&json!(false), &json!("up"))
        );
        a.kill();
        b.kill();
    }
}

#[tokio::test]
async fn a_restart_of_either_side_is_noticed_without_waiting_for_silence() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    // Far beyond the test's patience, so that only the restart itself can end the old link.
    start([b.set("link.idle_timeout", "1h"), a.set("link.idle_timeout", "1h")]).await;
    exchange(&a, &b).await;
    crash(&mut b).await;
    exchange(&a, &b).await;
    crash(&mut a).await;
    exchange(&b, &a).await;
}

#[tokio::test]
async fn a_dialler_that_comes_back_from_another_address_takes_over_from_its_old_link() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    start([b.set("link.idle_timeout", "1h"), a.set("link.idle_timeout", "1h")]).await;
    exchange(&a, &b).await;
    a.kill();
    drop(relay);
    let _relay = a.dial(&mut b).unwrap();
    start([&mut a]).await;
    exchange(&b, &a).await;
    assert_eq!(b.peer("a").await["cloned"], false);
}

#[tokio::test]
async fn an_outage_shows_as_down_and_the_link_returns_by_itself() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    start([&mut b, a.set("link.idle_timeout", "1s")]).await;
    exchange(&a, &b).await;
    let up = a.peer("b").await;
    assert!(up["rtt_seconds"].is_f64() && up["last_error"].is_null() && up["key"] == b.key);
    relay.cut();
    await_error(&a, "b", "no answer").await;
    b.await_peer("a", "state", "down").await;
    assert_eq!(a.metric("peer_up{peer=\"b\"}").await, 0.0);
    relay.mend();
    exchange(&a, &b).await;
}

#[tokio::test]
async fn ipv6_and_ipv4_nodes_reach_each_other() {
    if UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_err() {
        return skip("this machine has no IPv6 loopback");
    }
    let lab = Lab::new();
    for (dialler_is_v6, listener_is_v6) in [(true, true), (false, true), (true, false)] {
        let (mut a, mut b) = (lab.node("a"), lab.node("b"));
        for (node, is_v6) in [(&mut a, dialler_is_v6), (&mut b, listener_is_v6)] {
            if is_v6 {
                node.link.set_ip(Ipv6Addr::LOCALHOST.into());
                node.http.set_ip(Ipv6Addr::LOCALHOST.into());
            }
        }
        a.trust(&b).set("peers.b.address", b.link);
        start([b.trust(&a), &mut a]).await;
        exchange(&a, &b).await;
    }
}

#[tokio::test]
async fn a_peer_is_found_by_the_name_of_its_host() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    start([&mut b, a.set("peers.b.address", format!("localhost:{}", relay.address().port()))]).await;
    exchange(&a, &b).await;
}

#[tokio::test]
async fn a_peer_that_is_renamed_or_left_out_for_a_while_keeps_its_backlog() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    start([&mut a]).await;
    a.batch("q@b", &numbered(1..=3)).await;
    a.settings.retain(|setting, _| !setting.starts_with("peers."));
    crash(&mut a).await;
    a.request("POST /v1/queues/q@b/messages", &[], "x").await.refused(404, "unknown_peer", "`b`");
    assert!(text(&a.queue("q@b").await["blocked"]).contains("no longer a peer"));
    crash(a.set("peers.hq.key", &b.key).set("peers.hq.address", relay.address())).await;
    start([&mut b]).await;
    a.flush("q@hq").await;
    assert_bodies(&b.drain("q").await, &numbered(1..=3));
}

#[tokio::test]
async fn more_outboxes_than_streams_all_drain() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    for n in 0..150 {
        a.batch(&format!("q{n}@b"), &numbered(1..=3)).await;
    }
    a.await_peer("b", "backlog", 0).await;
    assert_eq!(b.metric("queue_depth").await, 450.0);
}

#[tokio::test]
async fn a_renamed_peer_keeps_its_barriers_though_another_takes_its_old_name() {
    let lab = Lab::new();
    let (a, mut b, _relay) = lab.pair().await;
    let sent = a.send("q@b?until=delivered", "m1").await;
    crash(b.trust(&lab.node("a")).set("peers.old.key", &a.key)).await;
    a.send("q@b?until=delivered", "m2").await;
    assert_eq!(each("from", &b.drain("q").await), ["old", "old"]);
    assert_eq!(a.state(text(&sent["id"]), "consumed").await, "consumed");
}
