//! Publishing, and subscriptions.

use onceq_client::{Message, Outgoing, Receive, State, Until};

use super::*;

async fn subscribe(node: &Node, name: &str, topic: &str, to: &[&str]) {
    node.call(&format!("PUT /v1/subscriptions/{name}"), json!({ "topic": topic, "to": to })).await.ok();
}

async fn publish(node: &Node, query: &str, body: &str) -> Response {
    node.request(&format!("POST /v1/publish?topic={query}"), &[], body.to_owned()).await
}

#[tokio::test]
async fn each_matching_address_gets_one_copy_here_on_a_peer_or_by_publishing_again() {
    let lab = Lab::new();
    let [mut shop, mut hq] = row(&lab, ["shop", "hq"]);
    start([&mut shop, hq.set("subscriptions.all.topic", "#").set("subscriptions.all.to", "archive,audit")])
        .await;
    shop.shell("onceq subscription set sales --topic 'sales/#' --to billing,sales@hq,@hq").await.ok();
    subscribe(&shop, "north", "+/north", &["billing@shop", "sales@h*", "regional"]).await;
    crash(&mut shop).await;
    let id =
        shop.shell("onceq publish sales/north m1 --key k --group g --until delivered --wait 90s").await.ok();
    let id = id.trim();
    assert_eq!(shop.shell("onceq publish sales/north m1 --key k").await.ok().trim(), id);
    let listed = ["@hq", "billing", "regional", "sales@hq"].map(|address| format!("{address} delivered"));
    assert_eq!(destinations(&receipt(&shop, id).await), listed);
    for (node, queue) in
        [(&shop, "billing"), (&shop, "regional"), (&hq, "sales"), (&hq, "archive"), (&hq, "audit")]
    {
        assert_eq!(receipt(&shop, id).await["state"], "delivered", "before {queue}");
        let messages = node.drain(queue).await;
        let fields: Vec<_> =
            messages.iter().map(|m| json!([m["id"], m["from"], m["topic"], m["key"], m["group"]])).collect();
        assert_eq!(fields, [json!([id, "shop", "sales/north", "k", "g"])], "{queue}");
    }
    assert_eq!(shop.state(id, "consumed").await, "consumed");

    // The same key and body under another topic is another message, wherever it goes.
    let run = "printf 'm2\\nm3\\n' | onceq publish sales/south --lines --producer till --until delivered --wait 90s";
    shop.shell(&format!("onceq publish sales/south m1 --key k; {run}; {run}")).await.ok();
    assert_bodies(&hq.drain("sales").await, &numbered(1..=3));
    let topics = hq.shell("onceq recv archive --max 3 --exec 'printf \"%s \" \"$ONCEQ_TOPIC\"'").await.ok();
    assert_eq!(topics, "sales/south ".repeat(3));
    assert_eq!((hq.metric("messages_published_total").await, shop.metric("subscriptions").await), (4.0, 2.0));
}

#[tokio::test]
async fn a_publish_that_can_go_nowhere_or_not_everywhere_is_refused_whole() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    publish(&a, "t", "x").await.refused(404, "no_subscribers", "the topic t");
    let sent = publish(&a, "t&allow_none=true&until=consumed", "x").await.ok();
    assert_eq!((text(&sent["reason"]), &sent["destinations"]), ("no_subscribers", &json!([])));
    publish(&a, "a/%23", "x").await.refused(400, "invalid", "filters");
    a.request("POST /v1/publish", &[], "x").await.refused(400, "invalid", "`topic` is missing");
    a.request("POST /v1/queues/@a/messages", &[], "x").await.refused(400, "invalid", "publish");
    for (change, status, why) in [
        (json!({ "topic": "a/#/b", "to": ["q"] }), 400, "topic: "),
        (json!({ "topic": "t", "to": [] }), 400, "to: "),
        (json!({ "topic": "t", "to": ["@a"] }), 400, "own topics"),
        (json!({ "topic": "t", "to": ["q@b"] }), 404, "no peer `b`"),
    ] {
        let code = if status == 400 { "invalid" } else { "unknown_peer" };
        a.call("PUT /v1/subscriptions/s", change).await.refused(status, code, why);
    }
    subscribe(&a, "s", "t", &["roomy", "small"]).await;
    a.shell("onceq queue set small --max-depth 1").await.ok();
    let batch = json!({ "messages": [{ "body": "m1" }, { "body": "m2" }] });
    a.call("POST /v1/publish/batch?topic=t", batch).await.refused(429, "queue_full", "small");
    publish(&a, "t", "m3").await.ok();
    assert_bodies(&a.drain("roomy").await, &numbered(3..=3));
    a.shell("onceq subscription delete s").await.ok();
    a.shell("onceq subscription delete s").await.failed(1, "no subscription `s`");
    a.shell("onceq publish t x").await.failed(1, "no subscription leads anywhere");
}

#[tokio::test]
async fn a_loop_ends_by_itself_and_each_node_in_it_publishes_once() {
    let lab = Lab::new();
    let [mut a, mut b, mut c] = row(&lab, ["a", "b", "c"]);
    link(&mut c, &mut a);
    for node in [&mut a, &mut b, &mut c] {
        start([node.set("subscriptions.all.topic", "#").set("subscriptions.all.to", "log,@*")]).await;
    }
    let messages: Vec<_> = numbered(1..=500).into_iter().map(Message::new).collect();
    let client = a.client().unwrap();
    let first = client.publish_batch(&"t".parse().unwrap(), &messages).await.unwrap().remove(0).id.unwrap();
    for node in [&a, &b, &c] {
        await_queue(node, "log", "depth", 500).await;
        assert_bodies(&node.drain("log").await, &numbered(1..=500));
    }
    assert_eq!(
        client.wait_for_all(&first, 500, Until::Consumed, PATIENCE).await.unwrap().state,
        State::Consumed
    );
    for node in [&a, &b, &c] {
        assert_eq!(
            (node.metric("messages_published_total").await, node.metric("queue_depth").await),
            (500.0, 0.0)
        );
    }
}

#[tokio::test]
async fn an_ack_publishes_in_its_own_commit_or_does_nothing() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.send("in", "m1").await;
    let (client, [queue, out]) = (a.client().unwrap(), ["in", "out"].map(|name| name.parse().unwrap()));
    let lease = client.receive(&queue, Receive::up_to(1)).await.unwrap().remove(0).lease;
    let send = [
        Outgoing::published(&"done/1".parse().unwrap(), Message::new("m2")),
        Outgoing::new(&"out".parse().unwrap(), Message::new("m1")),
    ];
    let ack = async || client.ack_and_send(&queue, [&lease], &send).await.map_err(|error| error.to_string());
    assert!(ack().await.unwrap_err().contains("no subscription"));
    subscribe(&a, "s", "done/+", &["out"]).await;
    a.shell("onceq queue set out --max-depth 1").await.ok();
    let impatient = client.clone().retry_for(std::time::Duration::ZERO);
    assert!(
        impatient.ack_and_send(&queue, [&lease], &send).await.unwrap_err().to_string().contains("max_depth")
    );
    a.shell("onceq queue set out --max-depth none").await.ok();
    assert_eq!((ack().await.unwrap().sent.len(), ack().await.unwrap().sent.len()), (2, 0));
    let topics: Vec<_> =
        client.receive(&out, Receive::up_to(9)).await.unwrap().into_iter().map(|m| m.topic).collect();
    assert_eq!(topics, [None, Some("done/1".into())]);
}

#[tokio::test]
async fn a_token_has_no_topics_until_it_is_given_them_and_nor_has_a_peer_that_is_kept_to_some_queues() {
    let lab = Lab::new();
    let [mut a, mut b] = row(&lab, ["a", "b"]);
    for (name, allow) in [("root", "admin"), ("till", "send")] {
        a.set(&format!("tokens.{name}.secret"), name).set(&format!("tokens.{name}.allow"), allow);
    }
    a.set("tokens.till.topics", "sales/#").set("tokens.till.queues", "mine");
    a.set("subscriptions.s.topic", "#").set("subscriptions.s.to", "mine,@b");
    start([
        &mut a,
        b.set("peers.a.queues", "orders").set("subscriptions.s.topic", "#").set("subscriptions.s.to", "q"),
    ])
    .await;
    let mut with = async |token: &str, script: &str| {
        a.environment.insert("ONCEQ_TOKEN".into(), token.into());
        a.shell(script).await
    };
    with("root", "onceq publish sales/1 x").await.failed(1, "`topics`");
    with("till", "onceq publish payroll x").await.failed(1, "\"payroll\"");
    with("till", "onceq subscription set t --topic '#' --to mine").await.failed(1, "lacks the right");
    let ids = with("till", "onceq publish sales/1 m1; onceq publish sales/2 m2").await.ok();
    let [allowed, forbidden] = [0, 1].map(|nth| ids.lines().nth(nth).unwrap());
    let shown = with("till", &format!("onceq status {allowed} --json")).await.ok();
    assert_eq!(destinations(&serde_json::from_str(&shown).unwrap()), ["mine delivered"]);
    let is_blocked = async || {
        with("root", "onceq queue show @b").await.ok().contains("b lists nothing in this node's `topics`")
    };
    eventually("b refuses", is_blocked).await;
    b.shell("onceq peer add a --topics sales/1").await.ok();
    with("till", &format!("onceq status {allowed} --until delivered --wait 90s")).await.ok();
    with("till", &format!("onceq status {forbidden} --until delivered --wait 90s"))
        .await
        .failed(1, "dead (forbidden)");
    assert_bodies(&b.drain("q").await, &numbered(1..=1));
}

#[tokio::test]
async fn a_command_overrides_the_file_until_that_section_is_edited() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    for name in ["changed", "deleted"] {
        a.set(&format!("subscriptions.{name}.topic"), "file").set(&format!("subscriptions.{name}.to"), "q");
    }
    start([&mut a]).await;
    a.shell("onceq subscription set changed --topic api --to q; onceq subscription delete deleted")
        .await
        .ok();
    let topics =
        async |a: &Node| each("topic", a.get("/v1/subscriptions").await["subscriptions"].as_array().unwrap());
    crash(&mut a).await;
    assert_eq!(topics(&a).await, ["api"]);
    reload(a.set("subscriptions.changed.topic", "edited").set("subscriptions.deleted.to", "r"), "ok").await;
    assert_eq!(topics(&a).await, ["edited", "file"]);
    let page = a.get("/v1/subscriptions?max=1").await;
    let rest = a.get(&format!("/v1/subscriptions?after={}", text(&page["next"]))).await;
    assert_eq!(
        rest,
        json!({ "subscriptions": [{ "name": "deleted", "topic": "file", "to": ["r"] }], "next": null })
    );
    a.shell("onceq config show > shown.toml; onceq config show --config shown.toml | cmp - shown.toml")
        .await
        .ok();
    reload(a.set("subscriptions.changed.topic", "a#"), "failed").await;
    assert!(a.log().contains("subscriptions.changed.topic"));
}

#[tokio::test]
async fn a_publisher_learns_that_a_peers_subscription_leads_to_a_removed_node() {
    let lab = Lab::new();
    let [mut shop, mut hq, _archive] = row(&lab, ["shop", "hq", "archive"]);
    start([&mut shop, &mut hq]).await;
    hq.shell("onceq subscription set s --topic t --to q@archive && onceq peer remove archive --yes")
        .await
        .ok();
    shop.shell("onceq subscription set s --topic t --to @hq && onceq publish t x").await.ok();
    await_blocked(&shop, "@hq", "unknown_peer: a subscription on hq leads to a node that is not its peer")
        .await;
}
