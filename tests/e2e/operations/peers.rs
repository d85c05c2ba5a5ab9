//! Changing the peers of a running node.

use super::*;
use crate::links::await_error;

async fn invite(hub: &Node, more: &[&str]) -> String {
    hub.cli(&[&["peer", "invite", "shop-17"], more].concat(), b"").await.ok().trim().into()
}

async fn arrives(from: &Node, address: &str) {
    assert_eq!(from.send(&format!("{address}?until=delivered&wait=90s"), "m1").await["state"], "delivered");
}

#[tokio::test]
async fn a_ticket_links_two_nodes_for_good_and_works_once() {
    let lab = Lab::new();
    let (mut hub, mut shop, thief) =
        (lab.running("hub").await, lab.running("shop").await, lab.running("thief").await);
    let ticket = invite(&hub, &["--queues", "orders"]).await;
    crash(&mut hub).await;
    hub.cli(&["peer", "join", &ticket], b"").await.failed(1, "this node made the ticket");
    shop.cli(&["peer", "join", &ticket[..ticket.len() - 3]], b"").await.failed(1, "cut short");
    shop.cli(&["peer", "join", &ticket, "--name", "shop"], b"").await.failed(1, "own name");
    for _ in 0..2 {
        shop.cli(&["peer", "join", "-"], format!("{}\r\n{}\r\n", &ticket[..40], &ticket[40..]).as_bytes())
            .await
            .ok();
    }
    thief.cli(&["peer", "join", &ticket], b"").await.failed(1, "has been used");
    assert_eq!(thief.get("/v1/peers").await, json!({ "peers": [] }));
    for _ in 0..2 {
        arrives(&shop, "orders@hub").await;
        arrives(&hub, "prices@shop-17").await;
        crash(&mut hub).await;
        crash(&mut shop).await;
    }
    assert_eq!(each("from", &hub.drain("orders").await), ["shop-17"; 2]);
    shop.send("payroll@hub", "x").await;
    await_blocked(&shop, "payroll@hub", "forbidden").await;
    assert!(!hub.log().contains(&ticket) && !shop.log().contains(&ticket));

    hub.cli(&["peer", "remove", "shop-17", "--yes"], b"").await.ok();
    shop.cli(&["peer", "join", &ticket], b"").await.failed(1, "has been used");
}

#[tokio::test]
async fn a_ticket_expires_and_an_open_one_lets_no_stranger_link() {
    let lab = Lab::new();
    let (hub, mut stranger) = (lab.running("hub").await, lab.node("stranger"));
    let (brief, _open) = (invite(&hub, &["--ttl", "50ms"]).await, invite(&hub, &[]).await);
    start([stranger.trust(&hub).set("peers.hub.address", hub.link)]).await;
    stranger.send("q@hub", "x").await;
    await_error(&stranger, "hub", "does not trust this node's key").await;
    assert_eq!(hub.send("clock?ttl=60ms&until=consumed", "").await["state"], "expired");
    stranger.cli(&["peer", "join", &brief], b"").await.failed(1, "has expired");
    assert_eq!((hub.get("/v1/peers").await, hub.drain("q").await.len()), (json!({ "peers": [] }), 0));
}

#[tokio::test]
async fn a_removed_peer_is_cut_off_at_once_and_its_backlog_waits_for_its_return() {
    let lab = Lab::new();
    let (a, mut b, _relay) = lab.pair().await;
    arrives(&a, "q@b").await;
    configure(&b, "back@a", json!({ "paused": true })).await;
    b.batch("back@a", &numbered(1..=3)).await;
    assert_eq!(
        b.request("DELETE /v1/peers/a", &[], "").await.ok(),
        json!({ "backlog": 3, "tickets_revoked": 0 })
    );
    a.send("q@b", "m2").await;
    await_error(&a, "b", "does not trust").await;
    configure(&b, "back@a", json!({ "paused": false })).await;
    // The file still lists it, but the removal is the later word.
    reload(&mut b, "ok").await;
    crash(&mut b).await;
    await_blocked(&b, "back@a", "unknown_peer").await;
    assert_eq!((&b.queue("q").await["depth"], &b.get("/v1/peers").await["peers"]), (&json!(1), &json!([])));

    b.cli(&["peer", "add", "a", "--key", &a.key], b"").await.ok();
    a.flush("q@b").await;
    b.flush("back@a").await;
    assert_bodies(&b.drain("q").await, &numbered(1..=2));
    assert_bodies(&a.drain("back").await, &numbered(1..=3));
}

#[tokio::test]
async fn a_peer_can_be_given_a_new_key_while_messages_wait() {
    let lab = Lab::new();
    let (mut a, b, _relay) = lab.pair().await;
    arrives(&a, "q@b").await;
    let spare = lab.node("a");
    b.call("PUT /v1/peers/a", json!({ "key": spare.key })).await.ok();
    await_error(&a, "b", "does not trust").await;
    a.send("q@b", "m2").await;
    std::fs::copy(spare.home.join("node.key"), a.home.join("node.key")).unwrap();
    crash(&mut a).await;
    a.flush("q@b").await;
    assert_bodies(&b.drain("q").await, &numbered(1..=2));
    assert_eq!(b.peer("a").await["missing"], 0);

    for (name, change, names) in [
        ("c", json!({}), "needs a `key`"),
        ("c", json!({ "key": "abc" }), "not a public key"),
        ("c", json!({ "key": b.key }), "own key"),
        ("c", json!({ "key": spare.key }), "`a` has this key"),
        ("b", json!({ "key": a.key }), "own name"),
        ("a", json!({ "address": "no such:host" }), "address"),
    ] {
        b.call(&format!("PUT /v1/peers/{name}"), change).await.refused(400, "invalid", names);
    }
}

#[tokio::test]
async fn sighup_puts_a_good_file_in_force_and_leaves_the_old_settings_after_a_bad_one() {
    let lab = Lab::new();
    let (mut a, mut b) = (lab.running("a").await, lab.running("b").await);
    let _relay = a.dial(&mut b).unwrap();
    reload(a.set("queues.q.max_depth", 1).set("limits.cache_size", "2MiB"), "ok").await;
    reload(&mut b, "ok").await;
    arrives(&a, "q@b").await;
    assert!(a.log().contains("limits.cache_size"));

    a.settings.retain(|setting, _| !setting.starts_with("peers."));
    reload(a.set("queues.q.max_depth", 2).set("link.remembre", "1d"), "failed").await;
    assert!(a.log().contains("link.remembre"));
    arrives(&a, "q@b").await;
    assert_eq!(
        (&a.queue("q").await["settings"]["max_depth"], a.metric("reloads_total{result=\"failed\"}").await),
        (&json!(1), 1.0)
    );
    a.settings.remove("link.remembre");
    reload(&mut a, "ok").await;
    b.await_peer("a", "state", "down").await;
    assert_eq!(a.queue("q").await["settings"]["max_depth"], 2);
}

#[tokio::test]
async fn an_edit_of_the_file_brings_back_no_key_that_was_replaced_or_removed() {
    let lab = Lab::new();
    let (mut a, b, spare) = (lab.node("a"), lab.node("b"), lab.node("spare"));
    start([a.trust(&b)]).await;
    a.call("PUT /v1/peers/b", json!({ "key": spare.key })).await.ok();
    reload(a.set("peers.b.queues", "orders"), "ok").await;
    let peer = a.peer("b").await;
    assert_eq!((&peer["key"], &peer["queues"]), (&json!(spare.key), &json!(["orders"])));
    a.cli(&["peer", "remove", "b", "--yes"], b"").await.ok();
    reload(a.set("peers.b.queues", "prices"), "ok").await;
    assert_eq!(a.get("/v1/peers").await, json!({ "peers": [] }));
    reload(a.set("peers.b.key", &spare.key), "ok").await;
    assert_eq!(a.peer("b").await["queues"], json!(["prices"]));
}

#[tokio::test]
async fn a_removed_peer_cannot_use_a_spare_ticket_or_take_over_another_peer() {
    let lab = Lab::new();
    let (hub, shop, other) = (lab.running("hub").await, lab.running("shop").await, lab.node("other"));
    let (ticket, spare) = (invite(&hub, &[]).await, invite(&hub, &[]).await);
    shop.cli(&["peer", "join", &ticket], b"").await.ok();
    hub.cli(&["peer", "remove", "shop-17", "--yes"], b"").await.ok();
    shop.cli(&["peer", "join", &spare], b"").await.failed(1, "expired");
    hub.call("PUT /v1/peers/other", json!({ "key": other.key })).await.ok();
    hub.call("PUT /v1/peers/other", json!({ "key": shop.key })).await.refused(400, "invalid", "`shop-17`");
    hub.cli(&["peer", "invite", "x", "--ttl", "0s"], b"").await.failed(1, "ttl");
}
