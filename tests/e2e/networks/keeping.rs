//! Outboxes that keep their messages until they are consumed.

use super::*;

#[tokio::test]
async fn a_destination_that_loses_its_disk_gets_what_was_not_consumed_again_in_order_and_under_the_same_ids()
{
    for address in ["orders@hq", "orders@hq@gateway"] {
        let lab = Lab::new();
        let [mut shop, mut gateway, mut hq] = row(&lab, ["shop", "gateway", "hq"]);
        link(shop.set("queues.\"orders@*\".keep", "consumed"), &mut hq);
        start([&mut shop, &mut gateway, &mut hq]).await;
        let ids = shop.batch(address, &numbered(1..=1000)).await;
        assert_eq!(shop.state(&ids[999], "delivered").await, "delivered");
        let taken = hq.receive("orders", "max=20").await;
        hq.ack("orders", &[&taken[..5], &taken[10..15]].concat()).await;
        await_queue(&shop, address, "kept", 990).await;
        assert_eq!(
            (shop.queue(address).await["depth"].take(), shop.metric("queue_kept").await),
            (json!(0), 990.0)
        );

        hq.kill();
        crash(&mut shop).await;
        let last = shop.send(address, "m1001").await;
        wipe(&mut hq).await;
        assert_eq!(shop.state(id(&last), "delivered").await, "delivered");
        let again = hq.drain("orders").await;
        assert_bodies(&again, &[numbered(6..=10), numbered(16..=1001)].concat());
        assert_eq!(each("id", &again)[..990], [&ids[5..10], &ids[15..]].concat());
        await_queue(&shop, address, "bytes", 0).await;
        assert_eq!(receipt(&shop, &format!("{}?count=1000", ids[0])).await["state"], "consumed");
        // Only those that had been consumed are gone from its store.
        assert_eq!(hq.metric("peer_missing").await, 10.0);
    }
}

#[tokio::test]
async fn kept_messages_fill_their_outbox_and_go_when_the_setting_does() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    a.shell("onceq queue set q@b --keep consumed --max-depth 2").await.ok();
    a.batch("q@b", &numbered(1..=2)).await;
    await_queue(&a, "q@b", "kept", 2).await;
    a.request("POST /v1/queues/q@b/messages", &[], "x").await.refused(429, "queue_full", "max_depth");
    a.shell("onceq queue set q@b --keep default").await.ok();
    await_queue(&a, "q@b", "kept", 0).await;
    a.send("q@b?until=delivered&wait=90s", "m3").await;
    assert_bodies(&b.drain("q").await, &numbered(1..=3));
}

#[tokio::test]
async fn a_salvaged_middle_node_goes_on_with_what_it_keeps_and_what_it_relays() {
    let lab = Lab::new();
    let [mut shop, mut gateway, mut hq] = row(&lab, ["shop", "gateway", "hq"]);
    start([shop.set("queue_defaults.keep", "consumed"), &mut gateway, &mut hq]).await;
    let mut ids = shop.batch("q@hq@gateway", &numbered(1..=5)).await;
    assert_eq!(shop.state(&ids[4], "delivered").await, "delivered");
    hq.kill();
    ids.extend(shop.batch("q@hq@gateway", &numbered(6..=9)).await);
    shop.flush("q@hq@gateway").await;
    gateway.send("victim-of-a-flipped-bit", "x").await;
    gateway.stop().await.unwrap();
    let path = gateway.data_dir.join("store.redb");
    let (mut bytes, name) = (std::fs::read(&path).unwrap(), b"victim-of-a-flipped-bit");
    let places: Vec<_> =
        (0..).zip(bytes.windows(name.len())).filter(|(_, window)| window == name).map(|(at, _)| at).collect();
    places.into_iter().for_each(|at: usize| bytes[at] ^= 1);
    std::fs::write(path, bytes).unwrap();
    let salvaged = gateway.shell("onceq store salvage").await;
    assert!(format!("{salvaged:?}").contains("queue was lost"), "{salvaged:?}");
    start([&mut gateway]).await;
    wipe(&mut hq).await;
    assert_eq!(shop.state(&ids[8], "delivered").await, "delivered");
    assert_eq!(each("id", &hq.drain("q").await), ids);
    await_receipt(&shop, &format!("{}?count=9", ids[0]), json!({ "state": "consumed" })).await;
}
