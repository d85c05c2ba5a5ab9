//! Sparing a link: compression, `max_rate`, priorities, and what little traffic costs.

use std::time::Instant;

use crate::support::*;

#[tokio::test]
async fn messages_are_compressed_on_the_link_if_both_ends_allow_it() {
    let events: Vec<_> =
        (0..4000).map(|nth| json!({ "sale": nth, "note": "two apples ".repeat(20) }).to_string()).collect();
    let bytes: usize = events.iter().map(String::len).sum();
    for allowed in [[true, true], [true, false], [false, true]] {
        let lab = Lab::new();
        let (mut a, mut b, relay) = lab.planned_pair();
        start([b.set("link.compression", allowed[1]), a.set("link.compression", allowed[0])]).await;
        a.batch("q@b", &events).await;
        a.flush("q@b").await;
        let share = relay.traffic().bytes_out as f64 / bytes as f64;
        assert!(if allowed == [true; 2] { share < 0.3 } else { share > 1.0 }, "{allowed:?}: {share}");
        assert_bodies(&b.drain("q").await, &events);
    }
}

/// A slow machine only makes it easier to stay under a rate.
#[tokio::test]
async fn max_rate_bounds_all_that_is_sent_and_changes_while_the_link_is_up() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    relay.set(Faults { loss: 0.1, ..Faults::default() });
    start([&mut b, a.set("peers.b.max_rate", "2Mbit/s")]).await;
    assert_eq!(a.peer("b").await["max_rate"], 250_000);
    a.await_peer("b", "state", "up").await;
    let (before, started, body) = (relay.traffic().bytes_out, Instant::now(), random_bytes(250_000));
    for queue in ["one@b", "two@b"] {
        a.send(queue, body.clone()).await;
    }
    a.flush("one@b").await;
    a.flush("two@b").await;
    let (sent, allowed) = (relay.traffic().bytes_out - before, 250_000.0 * started.elapsed().as_secs_f64());
    assert!((sent as f64) < allowed + 40_000.0, "{sent} bytes where {allowed} were allowed");

    // At this rate it would take an hour.
    assert!(a.cli(&["peer", "add", "b", "--max-rate", "8kbit"], b"").await.ok().contains("8kbit/s"));
    crash(&mut a).await;
    assert_eq!(a.peer("b").await["max_rate"], 1000);
    a.send("three@b", random_bytes(4 << 20)).await;
    a.await_peer("b", "state", "up").await;
    assert_eq!(a.call("PUT /v1/peers/b", json!({ "max_rate": null })).await.ok()["max_rate"], Value::Null);
    a.flush("three@b").await;
    for rate in ["2M", "fast", "0bit"] {
        a.call("PUT /v1/peers/b", json!({ "max_rate": rate })).await.refused(400, "invalid", "2Mbit/s");
    }
}

/// A slow machine adds acknowledgements, so it is the cheapest of several that counts.
#[tokio::test]
async fn a_lone_message_of_100_bytes_costs_at_most_550_until_it_is_consumed() {
    let lab = Lab::new();
    let (mut a, mut b, relay) = lab.planned_pair();
    // The search for the largest packet then ends early.
    relay.set(Faults { mtu: Some(9000), ..Faults::default() });
    start([&mut b, &mut a]).await;
    let mut totals = Vec::new();
    for _ in 0..40 {
        totals.push(relay.traffic().bytes());
        let sent = a.send("orders@b", random_bytes(100)).await;
        b.ack("orders", &b.receive("orders", "wait=90s").await).await;
        assert_eq!(a.state(text(&sent["id"]), "consumed").await, "consumed");
    }
    let cheapest = totals.windows(2).map(|pair| pair[1] - pair[0]).min().unwrap();
    // The last acknowledgement can ride with the next message here, and alone it is 60 bytes.
    assert!(cheapest + 60 <= 550, "{cheapest}");
}

#[tokio::test]
async fn a_peer_that_is_down_is_sent_small_probes_and_few_large_ones() {
    let lab = Lab::new();
    let (mut a, _b, relay) = lab.planned_pair();
    start([&mut a]).await;
    eventually("it has tried for a while", async || relay.traffic().packets >= 12).await;
    let traffic = relay.traffic();
    assert!(traffic.bytes_out < traffic.packets * 400, "{traffic:?}");
}

#[tokio::test]
async fn a_peer_that_has_just_stopped_is_sent_no_handshake() {
    let lab = Lab::new();
    let (a, mut b, relay) = lab.pair().await;
    a.await_peer("b", "state", "up").await;
    b.stop().await.unwrap();
    a.await_peer("b", "state", "down").await;
    let before = relay.traffic();
    eventually("it has tried for a while", async || relay.traffic().packets >= before.packets + 10).await;
    let after = relay.traffic();
    assert!(after.bytes_out - before.bytes_out < (after.packets - before.packets) * 200, "{after:?}");
    assert!(!a.log().contains("large packets"), "{}", a.log());
}

#[tokio::test]
async fn an_outbox_of_a_higher_priority_overtakes_the_backlogs_of_others() {
    for max_rate in ["none", "2Mbit/s"] {
        let lab = Lab::new();
        let (mut a, mut b, relay) = lab.planned_pair();
        relay.set(Faults { rate: Some(4_000_000), ..Faults::default() });
        a.set("queues.'alarms@b'.priority", 9).set("link.compression", false);
        start([&mut b, a.set("peers.b.max_rate", max_rate)]).await;
        // Together they have all that may be in flight.
        for nth in 0..5 {
            a.batch(&format!("logs{nth}@b"), &vec!["x".repeat(10_000); 400]).await;
        }
        let alarm = random_bytes(300_000);
        let before = relay.traffic().bytes_out;
        assert_eq!(a.send("alarms@b?until=delivered&wait=90s", alarm).await["state"], "delivered");
        let sent = relay.traffic().bytes_out - before;
        assert!(sent < 900_000, "{sent} bytes went while the alarm did");

        // A change reaches what is under way.
        assert!(a.cli(&["queue", "set", "logs4@b", "--priority", "6"], b"").await.ok().contains("priority"));
        let depths = async || {
            [a.queue("logs0@b").await, a.queue("logs4@b").await].map(|it| it["depth"].as_u64().unwrap())
        };
        let [usual, raised] = depths().await;
        eventually("the raised one has gained", async || {
            let now = depths().await;
            assert!(usual - now[0] < 100, "both go on alike");
            raised - now[1] > usual - now[0] + 50
        })
        .await;
        a.call("PATCH /v1/queues/q@b", json!({ "priority": 10 })).await.refused(400, "invalid", "0 to 9");
    }
}

#[tokio::test]
async fn large_messages_at_rising_priorities_all_arrive_and_an_alarm_overtakes_two() {
    let lab = Lab::new();
    let (a, b, relay) = lab.pair().await;
    a.await_peer("b", "state", "up").await;
    let (body, outbox) = (random_bytes(14 << 20), |priority| format!("q{priority}@b"));
    relay.set(Faults { rate: Some(30_000_000), ..Faults::default() });
    for priority in 1..=5 {
        a.call(&format!("PATCH /v1/queues/{}", outbox(priority)), json!({ "priority": priority })).await.ok();
        a.send(&outbox(priority), body.clone()).await;
        if priority == 2 {
            a.call("PATCH /v1/queues/alarms@b", json!({ "priority": 9 })).await.ok();
            a.send("alarms@b?until=delivered&wait=90s", random_bytes(200_000)).await;
            assert_eq!(a.peer("b").await["backlog"], 2);
        }
    }
    eventually("several are under way", async || relay.traffic().bytes_out > 25 << 20).await;
    relay.mend();
    a.await_peer("b", "backlog", 0).await;
    assert_eq!(b.metric("queue_depth").await, 6.0);
}
