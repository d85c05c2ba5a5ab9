//! Sparing a link: compression and `max_rate`.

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
