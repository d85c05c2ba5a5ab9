//! Links that change under a flow, or are very slow.

use std::{net::Ipv4Addr, time::Duration};

use onceq_rig::Traffic;

use super::*;
use crate::links::await_error;

#[tokio::test]
async fn the_flow_goes_on_when_the_mtu_drops_to_1280_and_when_nat_changes_the_port() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    relay.set(Faults { mtu: Some(9000), ..Faults::default() });
    start([&mut b, &mut a]).await;
    let body = random_bytes(1 << 20);
    let exchange = async || {
        for (from, to) in [(&b, &a), (&a, &b)] {
            assert_eq!(
                from.send(&format!("q@{}?until=delivered&wait=90s", to.name), body.clone()).await["state"],
                "delivered"
            );
            assert!(to.drain("q").await.iter().map(bytes_of).eq([body.clone()]));
        }
    };
    exchange().await;
    let Traffic { packets, .. } = relay.traffic();
    assert!(packets < (2 << 20) / 1500, "{packets} packets are too many for jumbo frames");
    relay.set(Faults { mtu: Some(1280), ..Faults::default() });
    exchange().await;
    assert!(relay.traffic().dropped > 0, "no packet was larger than the new MTU");
    for _ in 0..2 {
        relay.rebind();
        exchange().await;
    }
}

#[tokio::test]
async fn dns_that_hangs_holds_up_no_local_send_and_each_dial_asks_afresh() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let shim = Shim::install(&mut a);
    shim.on("dns_hangs", "");
    a.set("peers.b.address", format!("b.invalid:{}", b.link.port())).set("link.idle_timeout", "2s");
    start([&mut b, &mut a]).await;
    await_error(&a, "b", "DNS does not answer").await;
    a.batch("q@b", &numbered(1..=1)).await;
    assert!(a.stop().await.unwrap().success());
    start([&mut a]).await;
    shim.on("dns", "127.0.0.1");
    shim.off("dns_hangs");
    a.flush("q@b").await;

    // The peer moves, and then DNS fails while the peer restarts where it is.
    b.link.set_ip(Ipv4Addr::new(127, 0, 0, 2).into());
    shim.on("dns", "127.0.0.2");
    crash(&mut b).await;
    deliver(&a, "q@b", 2..=2).await;
    shim.on("dns_hangs", "");
    crash(&mut b).await;
    deliver(&a, "q@b", 3..=3).await;
    assert_bodies(&b.drain("q").await, &numbered(1..=3));
}

#[tokio::test]
async fn a_message_that_takes_longer_than_every_time_out_crosses_50_kbit_once() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    // Jumbo frames are the worst case: each takes a second.
    relay.set(Faults {
        rate: Some(50_000),
        delay: Duration::from_millis(100),
        mtu: Some(9000),
        ..Faults::default()
    });
    start([&mut b, &mut a]).await;
    // 35 s at this rate.
    let body = random_bytes(220_000);
    let id = text(&a.send("q@b", body.clone()).await["id"]).to_owned();
    a.batch("q@b", &numbered(1..=2)).await;
    assert_eq!(a.send("local", "x").await["state"], "delivered");
    assert_eq!(a.get(&format!("/v1/messages/{id}")).await["state"], "queued");
    a.await_peer("b", "state", "up").await;
    eventually("it has crossed", async || {
        assert_eq!(a.peer("b").await["state"], "up");
        a.get(&format!("/v1/messages/{id}?until=delivered&wait=500ms")).await["state"] == "delivered"
    })
    .await;
    a.flush("q@b").await;
    assert!(b.drain("q").await.iter().map(bytes_of).eq([body, b"m1".into(), b"m2".into()]));
    assert_eq!(b.metric("duplicates_total").await, 0.0);
}
