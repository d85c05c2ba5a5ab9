//! Finding a way to a peer, and noticing that one has gone.

use super::{await_error, exchange, namespace::Namespace};
use crate::support::*;

/// Far beyond a test's patience, so that no keep-alive can be what notices.
fn without_keep_alives(node: &mut Node) -> &mut Node {
    node.set("link.keep_alive", "1h").set("link.idle_timeout", "3s")
}

#[tokio::test]
async fn the_first_address_that_works_is_used_and_the_link_returns_to_a_better_one() {
    let lab = Lab::new();
    let (mut a, mut b, first) = lab.planned_pair();
    let (second, mut wrong_node) = (Relay::new(b.link).unwrap(), lab.node("c"));
    let addresses = [wrong_node.link, first.address(), second.address()].map(|address| address.to_string());
    a.settings.insert("peers.b.address".into(), format!("{addresses:?}"));
    start([&mut wrong_node, &mut b, &mut a]).await;
    assert_eq!(a.peer("b").await["address"], addresses.join(", "));
    let carries = async |relay: &Relay| {
        let before = relay.traffic().bytes_out;
        a.send("q@b?until=delivered&wait=90s", random_bytes(20_000)).await;
        relay.traffic().bytes_out > before + 20_000
    };
    eventually("the better address carries the link", async || carries(&first).await).await;
    first.cut();
    eventually("the worse one does", async || carries(&second).await).await;
    first.mend();
    eventually("the better one does again", async || carries(&first).await).await;
    first.cut();
    second.cut();
    a.send("q@b", "x").await;
    for why in
        [&wrong_node.key, &format!("{}: no answer", addresses[1]), &format!("{}: no answer", addresses[2])]
    {
        await_error(&a, "b", why).await;
    }
}

#[tokio::test]
async fn a_bad_list_of_addresses_is_refused_by_name() {
    let lab = Lab::new();
    let (a, _b, _relay) = lab.pair().await;
    for (address, why) in [
        ("hq, http://hq", "\"http://hq\""),
        ("hq,", "\"\""),
        ("hq, hq:7421", "listed twice"),
        ("ws://user:secret@hq", "no user or password"),
        ("ws://hq/a b", "not an address"),
        ("[fe80::2%]:7421", "not an address"),
    ] {
        a.call("PUT /v1/peers/b", json!({ "address": address })).await.refused(400, "invalid", why);
    }
    let given = json!({ "address": "fe80::2%eth0,WSS://[::1]/On?x=1 , ws://127.0.0.1" });
    let peer = a.call("PUT /v1/peers/b", given).await.ok();
    assert_eq!(peer["address"], "[fe80::2%eth0]:7421, wss://[::1]:443/On?x=1, ws://127.0.0.1:80");
}

#[tokio::test]
async fn a_nat_entry_that_has_gone_bad_is_left_for_a_fresh_port() {
    let lab = Lab::new();
    let (a, b, relay) = lab.pair().await;
    for _ in 0..2 {
        exchange(&a, &b).await;
        relay.kill_flow();
    }
    exchange(&a, &b).await;
}

#[tokio::test]
async fn a_node_works_before_its_interface_exists_and_links_once_it_does() {
    let Some(namespace) = Namespace::enter() else { return };
    let lab = Lab::new();
    let (mut a, mut b) = (lab.node("a"), lab.node("b"));
    let (udp, tcp) = ("[fe80::2%wan]:7421", "192.0.2.2:8443");
    b.environment.insert("ONCEQ_LINK__LISTEN".into(), udp.into());
    a.trust(&b).set("peers.b.address", udp);
    start([b.trust(&a).set("link.listen_tcp", tcp), &mut a]).await;
    assert_eq!(b.send("local", "x").await["state"], "delivered");
    assert!(b.cli(&["status"], b"").await.ok().contains("does not have that address yet"));
    await_error(&a, "b", "there is no interface wan").await;

    // The second time it has another index, as a modem that is plugged in again does.
    for _ in 0..2 {
        namespace.run("ip link delete wan 2>/dev/null || true; ip link add wan type veth peer name far");
        namespace.run("ip link set wan up; ip link set far up");
        namespace.run("ip address add fe80::2/64 dev wan nodad; ip address add 192.0.2.2/24 dev wan");
        exchange(&a, &b).await;
    }
    eventually("nothing is stuck", async || b.get("/v1/status").await["stuck"] == json!([])).await;
    crash(a.set("peers.b.address", format!("ws://{tcp}"))).await;
    exchange(&a, &b).await;
}

#[tokio::test]
async fn a_firewall_that_passes_handshakes_and_drops_probes_stops_no_join_or_link() {
    let Some(namespace) = Namespace::enter() else { return };
    let hook = "type filter hook input priority 0";
    namespace.run(&format!(
        "nft 'table inet wall {{ chain in {{ {hook}; meta l4proto udp @th,72,32 0x0a1a2a3a drop; }}; }}'"
    ));
    let lab = Lab::new();
    let (a, b) = (lab.running("a").await, lab.running("b").await);
    a.cli(&["peer", "join", &b.cli(&["peer", "invite", "a"], b"").await.ok()], b"").await.ok();
    exchange(&a, &b).await;
}

#[tokio::test]
async fn a_path_that_drops_large_packets_is_named_at_the_end_that_sends() {
    for (dialler_sends, size) in [(true, 5000), (true, 1 << 20), (false, 5000), (false, 1 << 20)] {
        let lab = Lab::new();
        let (mut a, mut b, relay) = lab.planned_pair();
        start([b.set("link.idle_timeout", "4s"), a.set("link.idle_timeout", "4s")]).await;
        exchange(&a, &b).await;
        relay.set(Faults { mtu: Some(1000), ..Faults::default() });
        let (from, to) = if dialler_sends { (&a, &b) } else { (&b, &a) };
        let outbox = format!("large@{}", to.name);
        from.send(&outbox, random_bytes(size)).await;
        eventually("status names the cause", async || {
            let stuck = from.get("/v1/status").await["stuck"].to_string();
            assert!(!stuck.contains("store"), "{stuck}");
            stuck.contains("drops large packets")
        })
        .await;
        relay.mend();
        from.flush(&outbox).await;
    }
}

#[tokio::test]
async fn a_hub_calls_back_its_idle_peer_after_a_crash_and_after_an_outage() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    start([without_keep_alives(&mut b), without_keep_alives(&mut a)]).await;
    let settle = async |b: &Node| {
        b.send("q@a?until=delivered&wait=90s", "x").await;
        b.flush("q@a").await;
        eventually("the address is saved", async || b.data_dir.join("peer-addresses").exists()).await;
    };
    settle(&b).await;
    crash(&mut b).await;
    b.await_peer("a", "state", "up").await;
    settle(&b).await;
    relay.cut();
    b.send("q@a", "x").await;
    b.await_peer("a", "state", "down").await;
    relay.mend();
    b.flush("q@a").await;
}

#[tokio::test]
async fn a_dead_link_is_noticed_by_whoever_waits_for_a_receipt() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    start([without_keep_alives(&mut b), without_keep_alives(&mut a)]).await;
    let sent = a.send("q@b?until=delivered", "x").await;
    relay.cut();
    let consuming = async {
        a.await_peer("b", "state", "down").await;
        b.drain("q").await;
        relay.mend();
    };
    assert_eq!(tokio::join!(a.state(text(&sent["id"]), "consumed"), consuming).0, "consumed");
}

#[tokio::test]
async fn a_large_message_crosses_a_link_that_never_lasts_for_half_of_it() {
    let half_random: Vec<u8> = random_bytes(3 << 20).into_iter().map(|byte| byte & 15).collect();
    for (dialler_sends, body) in [(true, random_bytes(3 << 19)), (false, half_random)] {
        let lab = Lab::new();
        let (mut a, mut b, relay) = lab.planned_pair();
        start([b.set("link.idle_timeout", "1s"), a.set("link.idle_timeout", "1s")]).await;
        let (from, to) = if dialler_sends { (&a, &b) } else { (&b, &a) };
        let (outbox, mut links) = (format!("q@{}", to.name), 1);
        relay.cut_after(500_000);
        from.send(&outbox, body.clone()).await;
        from.send(&outbox, "behind").await;
        eventually("it has crossed", async || {
            if relay.is_cut() && from.peer(&to.name).await["state"] == "down" {
                links += 1;
                assert!(links < 12, "it starts again each time");
                relay.cut_after(500_000);
            }
            from.queue(&outbox).await["depth"] == 0
        })
        .await;
        assert!(links >= 3, "only {links} links were needed");
        assert!(to.drain("q").await.iter().map(bytes_of).eq([body, b"behind".into()]));
    }
}

#[tokio::test]
async fn a_node_of_an_earlier_release_links_and_joins_both_ways() {
    let Some(binary) = std::env::var_os("ONCEQ_EARLIER_BINARY") else {
        return skip("ONCEQ_EARLIER_BINARY does not name a build of an earlier release");
    };
    for (is_dialler_old, has_ticket) in [(true, false), (false, false), (true, true), (false, true)] {
        let lab = Lab::new();
        let (mut a, mut b) = (lab.node("a"), lab.node("b"));
        if is_dialler_old {
            a.binary = binary.clone().into();
            b.set("link.listen_tcp", format!("127.0.0.1:{}", b.link.port()));
        } else {
            b.binary = binary.clone().into();
        }
        let _relay = (!has_ticket).then(|| a.dial(&mut b).unwrap());
        start([&mut a, &mut b]).await;
        if has_ticket {
            let ticket = b.cli(&["peer", "invite", "a"], b"").await.ok();
            a.cli(&["peer", "join", &ticket], b"").await.ok();
        }
        exchange(&a, &b).await;
        crash(&mut b).await;
        for (from, to) in [(&b, &a), (&a, &b)] {
            let bodies = [random_bytes(3 << 20), vec![b'x'; 1 << 20], b"small".into()];
            let mut last = Value::Null;
            for body in &bodies {
                last = from.send(&format!("q@{}?until=delivered&wait=90s", to.name), body.clone()).await;
            }
            assert!(to.drain("q").await.iter().map(bytes_of).eq(bodies));
            assert_eq!(from.state(text(&last["id"]), "consumed").await, "consumed");
        }
    }
}
