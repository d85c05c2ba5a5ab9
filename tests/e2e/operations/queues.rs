//! Settings, dead letters, ack with send, and the operator's verbs.

use std::{cell::Cell, slice::from_ref, time::Duration};

use onceq_client::{Message, Outgoing, Receive};

use super::*;

#[tokio::test]
async fn settings_come_from_the_defaults_then_the_file_then_the_api_and_are_kept() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    start([a
        .set("queue_defaults.max_depth", 5)
        .set("queue_defaults.lease", "1m")
        .set("queues.q.max_depth", 7)])
    .await;
    let defaults = json!({
        "max_depth": 7, "max_bytes": null, "max_attempts": null, "ttl": null, "on_expiry": "dead",
        "lease": "1m", "key_window": "1d", "key_scope": "origin", "paused": false, "webhook": null, "webhook_jobs": 1,
        "priority": 5, "keep": "delivered",
    });
    assert_eq!(a.queue("q").await["settings"], defaults);
    configure(&a, "q", json!({ "max_depth": "none", "max_bytes": "1KiB" })).await;
    crash(&mut a).await;
    let settings = configure(&a, "q", json!({})).await["settings"].take();
    assert_eq!((&settings["max_depth"], &settings["max_bytes"]), (&Value::Null, &json!(1024)));
    assert_eq!(
        configure(&a, "q", json!({ "max_depth": null, "max_bytes": null })).await["settings"],
        defaults
    );
    for (name, value) in [
        ("max_dept", json!(1)),
        ("max_depth", json!(0)),
        ("max_depth", json!(-1)),
        ("max_depth", json!(1_u64 << 63)),
        ("ttl", json!("soon")),
        ("paused", json!("yes")),
        ("key_scope", json!("all")),
        ("keep", json!("always")),
    ] {
        a.call("PATCH /v1/queues/q", json!({ "lease": "2m", name: value }))
            .await
            .refused(400, "invalid", name);
    }
    assert_eq!(a.queue("q").await["settings"], defaults);
}

#[tokio::test]
async fn the_last_attempt_makes_a_dead_letter_that_can_be_listed_redriven_and_purged() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    configure(&b, "q", json!({ "max_attempts": 2 })).await;
    let ids = a.batch("q@b", &numbered(1..=2)).await;
    a.flush("q@b").await;
    b.settle("q", "nack", &b.receive("q", "max=2").await, json!({})).await;
    b.settle("q", "nack", &b.receive("q", "").await, json!({})).await;
    b.receive("q", "lease=10ms").await;
    assert_eq!(a.get(&format!("/v1/messages/{}?until=consumed", ids[1])).await["reason"], "max_attempts");
    assert_eq!(dead(&b, "q").await, ["m1 max_attempts", "m2 max_attempts"]);

    b.send("q", "m0").await;
    assert_eq!(order(&b, "POST q/dead/redrive").await, json!({ "redriven": 2, "left": 0 }));
    let again = b.receive("q", "max=9").await;
    assert_eq!(
        (each("id", &again[1..]), &again[1]["attempt"], &again[1]["from"]),
        (ids, &json!(1), &json!("a"))
    );
    b.settle("q", "nack", &again, json!({ "dead": true })).await;
    assert_eq!(order(&b, "DELETE q/dead").await["purged"], 3);
    assert_eq!(b.queue("q").await["dead"], 0);
}

#[tokio::test]
async fn a_message_too_large_for_the_far_queue_can_be_redriven_once_it_fits() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    configure(&b, "q", json!({ "max_bytes": 10 })).await;
    a.batch("q@b", &["larger than ten".into(), "m1".into()]).await;
    a.flush("q@b").await;
    assert_eq!(dead(&a, "q@b").await, ["larger than ten too_large"]);
    configure(&b, "q", json!({ "max_bytes": null })).await;
    order(&a, "POST q@b/dead/redrive").await;
    a.flush("q@b").await;
    assert_eq!(each("body", &b.drain("q").await), ["m1", "larger than ten"]);
}

#[tokio::test]
async fn an_ack_with_sends_does_both_or_neither_and_a_repeat_adds_nothing() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    configure(&a, "full", json!({ "max_depth": 1 })).await;
    a.batch("in", &numbered(1..=2)).await;
    let (stale, held) =
        (a.receive("in", "lease=1ms").await, a.receive("in", "max=2&wait=60s&lease=1h").await);
    let held = [held, a.receive("in", "wait=1s&lease=1h").await].concat();
    let ack = async |leases: &[Value], second: &str| {
        let send = json!([{ "to": "out@b", "body": "m1" }, { "to": second, "body": "x" }, { "to": second, "body": "y" }]);
        a.call("POST /v1/queues/in/ack", json!({ "leases": each("lease", leases), "send": send })).await
    };
    ack(&held, "q@nobody").await.refused(404, "unknown_peer", "nobody");
    ack(&held, "full").await.refused(429, "queue_full", "max_depth");
    ack(&[], "local").await.refused(400, "invalid", "lease");
    assert_eq!(
        ack(&[&stale[..], &held].concat(), "local").await.ok(),
        json!({ "done": 0, "stale": each("lease", &stale) })
    );
    assert_eq!(
        (a.queue("in").await["depth"].as_u64(), a.metric("messages_accepted_total").await),
        (Some(2), 2.0)
    );

    let done = ack(&held, "local").await.ok();
    assert_eq!(ack(&held, "local").await.ok(), json!({ "done": 2, "stale": [] }));
    a.flush("out@b").await;
    let got = [b.drain("out").await, a.drain("local").await].concat();
    assert_eq!(
        (each("body", &got).concat(), each("id", &got)),
        ("m1xy".into(), each("id", done["sent"].as_array().unwrap()))
    );
}

#[tokio::test]
async fn a_chain_of_workers_handles_each_message_once_through_crashes() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.pair().await;
    a.batch("first", &numbered(1..=600)).await;
    let (clients, steps) = ([&a, &b].map(|node| node.client().unwrap().retry_for(PATIENCE)), Cell::new(0));
    let work = async |node: usize, from: &str, to: &str| {
        let (client, queue, mut done) = (&clients[node], from.parse().unwrap(), 0);
        while done < 600 {
            let got = client
                .receive(&queue, Receive::up_to(3).wait(PATIENCE).lease(Duration::from_secs(3600)))
                .await
                .unwrap();
            let next = |message: &onceq_client::Delivery| {
                Outgoing::new(&to.parse().unwrap(), Message::new(message.bytes().unwrap()))
            };
            let send: Vec<_> = got.iter().map(next).collect();
            done += client
                .ack_and_send(&queue, got.iter().map(|message| &message.lease), &send)
                .await
                .unwrap()
                .done;
            steps.set(steps.get() + 1);
        }
    };
    let crashes = async {
        for round in 0..6 {
            eventually("the workers get on", async || steps.get() > 30 * round).await;
            crash(if round % 2 == 0 { &mut a } else { &mut b }).await;
        }
    };
    tokio::join!(work(0, "first", "second@b"), work(1, "second", "third@a"), crashes);
    b.flush("third@a").await;
    assert_bodies(&a.drain("third").await, &numbered(1..=600));
}

#[tokio::test]
async fn a_limit_refuses_with_429_and_drops_nothing_old() {
    let lab = Lab::new();
    let (mut a, _b, _relay) = lab.planned_pair();
    start([&mut a]).await;
    for (address, limit) in [("q", json!({ "max_depth": 2 })), ("q@b", json!({ "max_bytes": 4 }))] {
        configure(&a, address, limit).await;
        a.send(&format!("{address}?producer=p&seq=1"), "m1").await;
        let two = json!({ "messages": [{ "body": "m2" }, { "body": "m3" }] });
        let refused = a.call(&format!("POST /v1/queues/{address}/batch"), two).await;
        refused.refused(429, "queue_full", "max_");
        assert!(refused.headers.contains_key("retry-after") && refused.json()["retry"] == true);
        a.send(address, "m2").await;
        assert_eq!(a.send(&format!("{address}?producer=p&seq=1"), "m1").await["duplicate"], true);
        assert_bodies(
            order(&a, &format!("GET {address}/messages")).await["messages"].as_array().unwrap(),
            &numbered(1..=2),
        );
    }
}

#[tokio::test]
async fn two_hundred_full_paused_or_forbidden_queues_stop_no_other_and_then_drain() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([b.set("peers.a.queues", "queue_full*,paused*,free"), &mut a]).await;
    let (reasons, bodies) =
        (["queue_full", "paused", "forbidden"], (0..4).map(|n| format!("{n:<40000}")).collect::<Vec<_>>());
    let queues: Vec<_> = (0..201).map(|n| (reasons[n % 3], format!("{}{n}", reasons[n % 3]))).collect();
    for (reason, queue) in &queues {
        configure(
            &b,
            queue,
            if *reason == "paused" { json!({ "paused": true }) } else { json!({ "max_depth": 1 }) },
        )
        .await;
        a.batch(&format!("{queue}@b"), &bodies).await;
    }
    for (reason, queue) in &queues {
        await_blocked(&a, &format!("{queue}@b"), reason).await;
    }
    assert_eq!(a.send("free@b?until=delivered&wait=90s", random_bytes(1 << 20)).await["state"], "delivered");
    assert_eq!(b.metric("queue_depth").await, 68.0);

    reload(b.set("peers.a.queues", "*"), "ok").await;
    for (_, queue) in &queues {
        configure(&b, queue, json!({ "paused": false, "max_depth": 3 })).await;
    }
    for (_, queue) in &queues {
        let mut got = Vec::new();
        while got.len() < bodies.len() {
            let more = b.receive(queue, "max=9&wait=60s").await;
            b.ack(queue, &more).await;
            got.extend(more);
        }
        assert_bodies(&got, &bodies);
    }
}

#[tokio::test]
async fn a_pause_stops_a_queue_handing_out_and_an_outbox_sending() {
    let lab = Lab::new();
    let (mut a, b, _relay) = lab.pair().await;
    for address in ["q", "q@b"] {
        configure(&a, address, json!({ "paused": true })).await;
        a.send(address, "m1").await;
    }
    crash(&mut a).await;
    a.send("other@b?until=delivered", "x").await;
    await_blocked(&a, "q@b", "paused").await;
    assert_eq!((a.drain("q").await.len(), b.drain("q").await.len()), (0, 0));
    let resume = async {
        for address in ["q", "q@b"] {
            configure(&a, address, json!({ "paused": false })).await;
        }
    };
    let (here, there, ()) = tokio::join!(a.receive("q", "wait=60s"), b.receive("q", "wait=60s"), resume);
    assert_eq!(each("body", &[here, there].concat()), ["m1", "m1"]);
}

#[tokio::test]
async fn peek_pages_through_what_is_there_and_takes_nothing() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.batch("q", &numbered(0..=250)).await;
    a.ack("q", from_ref(&a.receive("q", "max=5").await[0])).await;
    let (mut seen, mut after) = (Vec::new(), String::new());
    loop {
        let page = order(&a, &format!("GET q/messages?{after}")).await;
        seen.extend_from_slice(page["messages"].as_array().unwrap());
        let Some(next) = page["next"].as_str() else { break };
        after = format!("after={next}");
    }
    assert_bodies(&seen, &numbered(1..=250));
    assert_eq!(
        (&a.queue("q").await["leased"], &a.receive("q", "").await[0]["attempt"]),
        (&json!(4), &json!(1))
    );
}

#[tokio::test]
async fn purge_and_delete_end_messages_in_any_state_and_their_senders_hear_of_it() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.pair().await;
    let ids = a.batch("q@b", &numbered(1..=3)).await;
    a.send("q@b?delay=1h&until=delivered", "later").await;
    let held = b.receive("q", "max=2").await;
    b.settle("q", "nack", from_ref(&held[0]), json!({ "dead": true })).await;
    assert_eq!(order(&b, "DELETE q/messages").await["purged"], 3);
    assert_eq!(b.ack("q", from_ref(&held[1])).await["done"], 0);
    let queue = b.queue("q").await;
    assert_eq!(
        ["depth", "leased", "delayed", "bytes", "dead"].map(|field| queue[field].as_u64().unwrap()),
        [0, 0, 0, 0, 1]
    );
    assert_eq!([a.state(&ids[1], "consumed").await, a.state(&ids[2], "consumed").await], ["purged"; 2]);

    configure(&b, "q", json!({ "max_depth": 1 })).await;
    assert_eq!(order(&b, "DELETE q").await["purged"], 1);
    b.stop().await.unwrap();
    a.await_peer("b", "state", "down").await;
    let unsent = a.send("q@b", "unsent").await;
    order(&a, "DELETE q@b").await;
    crash(&mut a).await;
    start([&mut b]).await;
    assert_eq!(a.state(id(&unsent), "delivered").await, "purged");
    a.await_peer("b", "state", "up").await;
    assert_eq!(
        [a.get("/v1/queues").await, b.get("/v1/queues").await],
        [json!({ "queues": [] }), json!({ "queues": [] })]
    );
    a.request("DELETE /v1/queues/q@b", &[], "").await.refused(404, "not_found", "q@b");
    a.batch("q@b", &numbered(1..=2)).await;
    a.flush("q@b").await;
    assert_bodies(&b.drain("q").await, &numbered(1..=2));
    assert_eq!(b.peer("a").await["missing"], 0);
}

#[tokio::test]
async fn with_keys_scoped_to_the_queue_a_producer_can_fail_over() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let mut spare = lab.node("spare");
    let _spare_relay = spare.dial(&mut b).unwrap();
    start([b.set("queues.q.key_scope", "queue"), &mut a, &mut spare]).await;
    for (node, address) in [(&a, "q@b"), (&spare, "q@b"), (&b, "q")] {
        let line = format!("POST /v1/queues/{address}/messages?until=delivered");
        assert_eq!(
            node.request(&line, &[("Idempotency-Key", "order-1")], "m1").await.ok()["state"],
            "delivered"
        );
    }
    let local =
        b.cli(&["send", "q", "m1", "--key", "order-1", "--until", "delivered", "--json"], b"").await.ok();
    assert!(local.contains("\"reason\":\"duplicate\""), "{local}");
    assert_bodies(&b.drain("q").await, &numbered(1..=1));
}

#[tokio::test]
async fn a_deleted_outbox_that_waits_for_its_peer_leaves_room_for_another_queue() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([a.set("limits.max_queues", 1), &mut b]).await;
    let sent = a.send("q@b?until=delivered", "m1").await;
    order(&a, "DELETE q@b").await;
    a.send("other", "x").await;
    a.call("POST /v1/queues/third/messages", json!(1)).await.refused(429, "busy", "max_queues");
    b.drain("q").await;
    assert_eq!(a.state(id(&sent), "consumed").await, "consumed");
}

#[tokio::test]
async fn a_dead_letter_keeps_why_its_last_attempt_failed() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    configure(&a, "q", json!({ "max_attempts": 2 })).await;
    let fail = async |a: &Node, fields: Value| {
        a.settle("q", "nack", &a.receive("q", "wait=90s").await, fields).await;
    };
    let await_error = async |a: &Node, wanted: Value| {
        eventually("it is dead", async || a.queue("q").await["dead"] == 1).await;
        assert_eq!(order(a, "GET q/dead").await["messages"][0]["error"], wanted);
        order(a, "POST q/dead/redrive").await;
    };
    a.send("q", "x").await;
    fail(&a, json!({ "error": "first" })).await;
    fail(&a, json!({ "error": format!("x{}", "é".repeat(600)) })).await;
    crash(&mut a).await;
    await_error(&a, format!("x{}", "é".repeat(511)).into()).await;
    fail(&a, json!({ "error": "first" })).await;
    fail(&a, json!({ "dead": true })).await;
    await_error(&a, Value::Null).await;
    fail(&a, json!({ "error": "first" })).await;
    a.receive("q", "lease=1ms").await;
    await_error(&a, "its lease ended with neither an ack nor a nack".into()).await;

    a.drain("q").await;
    configure(&a, "q", json!({ "ttl": "3s" })).await;
    a.send("q", "y").await;
    fail(&a, json!({ "error": "before it expired", "delay": "1h" })).await;
    await_error(&a, "before it expired".into()).await;
}
