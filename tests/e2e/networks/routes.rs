//! Messages and calls that pass through other nodes.

use super::*;

const ROUTE: &str = "orders@hq@gateway";

fn factory(lab: &Lab) -> [Node; 3] {
    row(lab, ["line-1", "gateway", "hq"])
}

#[tokio::test]
async fn a_message_and_its_receipt_cross_though_no_two_links_are_ever_up_together() {
    let lab = Lab::new();
    let [mut line, mut gateway, mut hq] = factory(&lab);
    start([&mut line, &mut gateway]).await;
    let message = json!({ "body": "m1", "key": "k", "group": "g", "headers": { "h": "v" }, "ttl": "1h" });
    let sent =
        line.call(&format!("POST /v1/queues/{ROUTE}/batch"), json!({ "messages": [message] })).await.ok();
    let id = id(&sent["messages"][0]);
    line.batch(ROUTE, &numbered(2..=3000)).await;
    line.flush(ROUTE).await;
    await_blocked(&line, ROUTE, "down: gateway cannot reach hq@gateway").await;
    let waiting = line.cli(&["status", id], b"").await.ok();
    assert!(waiting.starts_with("queued at gateway\ndown: "), "{waiting}");
    assert!(
        line.cli(&["status"], b"").await.ok().contains("messages wait at gateway; 3,000 messages waiting")
    );

    line.kill();
    crash(&mut gateway).await;
    start([&mut hq]).await;
    gateway.flush("orders@hq").await;
    hq.kill();
    start([&mut line]).await;
    assert_eq!(line.state(id, "delivered").await, "delivered");
    await_queue(&line, ROUTE, "kept", 0).await;

    line.kill();
    start([&mut hq]).await;
    let messages = hq.drain("orders").await;
    assert_bodies(&messages, &numbered(1..=3000));
    let fields = ["id", "from", "key", "group", "headers"].map(|field| messages[0][field].clone());
    assert_eq!(json!(fields), json!([id, "line-1@gateway", "k", "g", { "h": "v" }]));
    start([&mut line]).await;
    assert_eq!(line.state(id, "consumed").await, "consumed");

    hq.send(&format!("replies@{}?until=delivered&wait=90s", text(&messages[0]["from"])), "thanks").await;
    assert_eq!(each("from", &line.drain("replies").await), ["hq@gateway"]);
    assert_eq!(gateway.metric("messages_relayed_total").await, 1.0);
}

#[tokio::test]
async fn a_route_has_up_to_eight_hops_and_a_large_message_takes_them_all() {
    let lab = Lab::new();
    let names = ["a", "b"].map(|name| name.repeat(64));
    let [mut a, mut b] = row(&lab, [&names[0], &names[1]]);
    start([&mut a, &mut b]).await;
    let (there_and_back, body) = (format!("@{}@{}", a.name, b.name), random_bytes(300_000));
    let sent = a.send(&format!("q{}?until=delivered&wait=90s", there_and_back.repeat(4)), body.clone()).await;
    let messages = a.drain("q").await;
    assert_eq!((bytes_of(&messages[0]), &messages[0]["id"]), (body, &sent["id"]));
    assert_eq!(format!("@{}", text(&messages[0]["from"])), there_and_back.repeat(4));
    let too_far = format!("POST /v1/queues/q@{}{}/messages", b.name, there_and_back.repeat(4));
    a.request(&too_far, &[], "x").await.refused(400, "invalid", "at most 8 hops");
}

#[tokio::test]
async fn forwarding_is_off_until_the_middle_node_allows_that_address() {
    let lab = Lab::new();
    let [mut line, mut gateway, mut hq] = factory(&lab);
    gateway.settings.remove("peers.line-1.forward");
    start([&mut line, &mut gateway, &mut hq]).await;
    let sent = line.send(ROUTE, "m1").await;
    for address in ["payroll@hq@gateway", "orders@elsewhere@hq@gateway"] {
        line.send(address, "x").await;
    }
    await_blocked(&line, ROUTE, "forbidden: gateway does not list orders@hq in this node's `forward`").await;
    gateway.cli(&["peer", "add", "line-1", "--forward", "orders"], b"").await.failed(1, "another node");
    gateway.cli(&["peer", "add", "line-1", "--forward", "ord*@hq,*@nowhere"], b"").await.ok();
    assert_eq!(line.state(id(&sent), "delivered").await, "delivered");
    line.send("q@nowhere@gateway", "x").await;
    await_blocked(&line, "q@nowhere@gateway", "unknown_peer: gateway has no peer").await;
    await_blocked(&line, "payroll@hq@gateway", "forbidden").await;
    await_blocked(&line, "orders@elsewhere@hq@gateway", "forbidden: gateway").await;
    assert_eq!(each("address", hq.get("/v1/queues").await["queues"].as_array().unwrap()), ["orders"]);
}

#[tokio::test]
async fn a_full_destination_pushes_back_to_the_first_node_and_stops_only_its_own_flow() {
    let lab = Lab::new();
    let [mut line, mut gateway, mut hq] = factory(&lab);
    start([
        line.set("queues.\"orders@*\".max_depth", 10),
        &mut gateway,
        hq.set("queues.orders.max_depth", 2),
    ])
    .await;
    line.batch(ROUTE, &numbered(1..=5)).await;
    await_blocked(&line, ROUTE, "queue_full: orders is full on hq@gateway; the route is held up at gateway")
        .await;
    await_queue(&line, ROUTE, "kept", 3).await;
    let last = line.batch(ROUTE, &numbered(6..=12)).await.pop().unwrap();
    line.request(&format!("POST /v1/queues/{ROUTE}/messages"), &[], "x").await.refused(
        429,
        "queue_full",
        ROUTE,
    );
    assert_eq!(line.send("alarms@hq@gateway?until=delivered&wait=90s", "fire").await["state"], "delivered");
    assert_eq!(
        (line.queue(ROUTE).await["depth"].take(), gateway.queue("orders@hq").await["depth"].take()),
        (json!(7), json!(3))
    );
    hq.shell("onceq queue set orders --max-depth none").await.ok();
    assert_eq!(line.state(&last, "delivered").await, "delivered");
    assert_bodies(&hq.drain("orders").await, &numbered(1..=12));
}

#[tokio::test]
async fn a_receipt_says_how_and_where_a_message_has_ended() {
    let lab = Lab::new();
    let [mut line, mut gateway, mut hq] = factory(&lab);
    start([&mut line, &mut gateway, hq.set("limits.max_message_size", "1KiB")]).await;
    let rejected = line.send(&format!("{ROUTE}?until=delivered&wait=90s"), "m1").await;
    hq.settle("orders", "nack", &hq.receive("orders", "").await, json!({ "dead": true })).await;
    await_receipt(&line, id(&rejected), json!({ "state": "dead", "reason": "rejected", "at": "hq@gateway" }))
        .await;
    let large = line.send(ROUTE, vec![b'x'; 2000]).await;
    await_receipt(&line, id(&large), json!({ "state": "dead", "reason": "too_large", "at": "gateway" }))
        .await;
    let letter = &gateway.get("/v1/queues/orders@hq/dead").await["messages"][0];
    assert_eq!((&letter["id"], text(&letter["from"])), (&large["id"], "line-1"));

    hq.stop().await.unwrap();
    gateway.await_peer("hq", "state", "down").await;
    let (expired, purged) = (line.send(&format!("{ROUTE}?ttl=2s"), "m2").await, line.send(ROUTE, "m3").await);
    await_receipt(&line, id(&expired), json!({ "state": "expired", "at": "gateway" })).await;
    gateway.shell("onceq queue purge orders@hq --yes").await.ok();
    line.cli(&["status", id(&purged), "--until", "consumed", "--wait", "90s"], b"")
        .await
        .failed(1, "purged at gateway");
    await_queue(&line, ROUTE, "kept", 0).await;
}

#[tokio::test]
async fn a_middle_node_that_is_wiped_or_restored_loses_nothing_and_repeats_nothing() {
    let lab = Lab::new();
    let [mut line, mut gateway, mut hq] = factory(&lab);
    start([&mut line, &mut gateway]).await;
    line.batch(ROUTE, &numbered(1..=100)).await;
    line.flush(ROUTE).await;
    wipe(&mut gateway).await;
    await_queue(&gateway, "orders@hq", "depth", 100).await;
    gateway.shell("onceq store backup file").await.ok();
    let last = line.batch(ROUTE, &numbered(101..=200)).await.pop().unwrap();
    line.flush(ROUTE).await;
    // The first node never hears that these have arrived, so it sends the later half again.
    line.kill();
    start([&mut hq]).await;
    gateway.flush("orders@hq").await;
    gateway.stop().await.unwrap();
    gateway.shell("onceq store restore file --yes").await.ok();
    start([&mut gateway, &mut line]).await;
    assert_eq!(line.state(&last, "delivered").await, "delivered");
    line.send(&format!("{ROUTE}?until=delivered&wait=90s"), "m201").await;
    assert_bodies(&hq.drain("orders").await, &numbered(1..=201));
    assert_eq!(hq.metric("duplicates_total{layer=\"link\"}").await, 200.0);
}

#[tokio::test]
async fn each_node_behind_a_gateway_has_keys_of_its_own() {
    let lab = Lab::new();
    let ([mut line, mut gateway, mut hq], mut other) = (factory(&lab), lab.node("line-2"));
    link(&mut other, gateway.set("peers.line-2.forward", "orders@hq"));
    start([&mut line, &mut other, &mut gateway, &mut hq]).await;
    let send = async |node: &Node, address| {
        let line = format!("POST /v1/queues/{address}/messages?until=delivered&wait=90s");
        node.request(&line, &[("Idempotency-Key", "k")], "same").await.ok()["reason"].take()
    };
    for (node, address) in [(&line, ROUTE), (&other, ROUTE), (&gateway, "orders@hq")] {
        assert_eq!(send(node, address).await, Value::Null);
    }
    wipe(&mut line).await;
    assert_eq!(send(&line, ROUTE).await, "duplicate");
    assert_eq!(each("from", &hq.drain("orders").await), ["line-1@gateway", "line-2@gateway", "gateway"]);
}

#[tokio::test]
async fn a_call_takes_a_route_and_says_where_it_stopped() {
    let lab = Lab::new();
    let [mut line, mut gateway, mut hq] = factory(&lab);
    start([&mut line, gateway.set("peers.line-1.forward", "gate@*"), &mut hq]).await;
    let url = line.url();
    let call = async |address: &str, timeout: &str| {
        request(&url, &format!("POST /v1/services/{address}/call?timeout={timeout}"), &[], "open")
            .await
            .unwrap()
    };
    let next = async |hq: &Node, wait: &str| {
        hq.request(&format!("POST /v1/services/gate/next?wait={wait}"), &[], "").await.ok()["calls"][0]
            .clone()
    };
    let answer = async {
        let taken = next(&hq, "90s").await;
        assert_eq!((text(&taken["from"]), text(&taken["body"])), ("line-1@gateway", "open"));
        hq.request(&format!("POST /v1/calls/{}/reply", text(&taken["call"])), &[], "opened").await.ok();
    };
    assert_eq!(tokio::join!(call("gate@hq@gateway", "90s"), answer).0.text, "opened");
    call("safe@hq@gateway", "90s").await.refused(
        503,
        "not_run",
        "gateway does not list safe@hq in this node's `forward`",
    );
    call("gate@moon@gateway", "90s").await.refused(503, "not_run", "gateway has no peer");
    call("gate@hq@gateway", "2s").await.refused(503, "not_run", "no answerer on hq@gateway");

    let crash_meanwhile = async {
        assert!(!next(&hq, "90s").await.is_null());
        crash(&mut gateway).await;
    };
    tokio::join!(call("gate@hq@gateway", "90s"), crash_meanwhile).0.refused(
        504,
        "outcome_unknown",
        "gateway restarted",
    );
    gateway.await_peer("hq", "state", "up").await;
    assert!(next(&hq, "0s").await.is_null());
    hq.stop().await.unwrap();
    gateway.await_peer("hq", "state", "down").await;
    call("gate@hq@gateway", "2s").await.refused(503, "not_run", "hq@gateway could not be reached");
}

#[tokio::test]
async fn a_purge_says_what_it_cannot_call_back_and_the_receipt_still_says_why_that_waits() {
    let lab = Lab::new();
    let [mut line, mut gateway, mut hq] = row(&lab, ["line", "gateway", "hq"]);
    start([&mut line, &mut gateway]).await;
    let sent = line.send(ROUTE, "m1").await;
    await_queue(&line, ROUTE, "kept", 1).await;
    await_blocked(&line, ROUTE, "down").await;
    let purge = line.cli(&["queue", "purge", ROUTE, "--yes"], b"").await;
    assert!(purge.err.contains("already has 1 more message"), "{purge:?}");
    assert!(text(&receipt(&line, id(&sent)).await["blocked"]).starts_with("down: gateway"));
    start([&mut hq]).await;
    assert_eq!(line.state(id(&sent), "delivered").await, "delivered");
}
