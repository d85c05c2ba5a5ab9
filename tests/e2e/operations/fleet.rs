//! Enrolling many nodes, and knowing who has changed what.

use super::*;

async fn join(node: &Node, ticket: &str) -> Response {
    node.call("POST /v1/join", json!({ "ticket": ticket })).await
}

#[tokio::test]
async fn one_ticket_enrols_many_nodes_each_under_its_own_name_and_never_over_a_peer() {
    let lab = Lab::new();
    let names = ["hub", "shop-1", "shop-1", "shop-2", "shop-3", "ship-1"];
    let [mut hub, mut first, mut twin, mut second, mut third, mut ship] = names.map(|name| lab.node(name));
    start([&mut hub, &mut first, &mut twin, &mut second, &mut third, &mut ship]).await;
    hub.shell("onceq peer invite shop --uses 2").await.failed(1, "needs a pattern");
    let ticket = hub.shell("onceq peer invite 'Shop-*' --uses 2 --queues orders").await.ok();
    let uses_left = async |hub: &Node| hub.get("/v1/invites").await["invites"][0]["uses_left"].clone();

    // A repeat, as after a lost answer, takes no further use.
    for _ in 0..2 {
        join(&first, &ticket).await.ok();
    }
    join(&twin, &ticket).await.refused(403, "forbidden", "`shop-1` is taken");
    join(&ship, &ticket).await.refused(403, "forbidden", "`ship-1` does not match `shop-*`");
    for (name, why) in [("name=shop-1", "is taken"), ("name=ship-1", "does not match")] {
        let is_it = |line: &str| ["refused a join", name, why].iter().all(|part| line.contains(part));
        eventually("the hub logs why", async || hub.log().lines().any(is_it)).await;
    }
    crash(&mut hub).await;
    assert_eq!(uses_left(&hub).await, 1);
    assert_eq!(first.send("orders@hub?until=delivered&wait=90s", "x").await["state"], "delivered");
    let peer = hub.get("/v1/peers/shop-1").await;
    assert_eq!((text(&peer["key"]), &peer["queues"]), (&*first.key, &json!(["orders"])));

    hub.shell("onceq peer remove shop-1 --yes").await.ok();
    join(&first, &ticket).await.refused(403, "forbidden", "has been a peer");
    join(&second, &ticket).await.ok();
    join(&third, &ticket).await.refused(403, "forbidden", "has been used");
    join(&second, &ticket).await.ok();
    assert_eq!(uses_left(&hub).await, Value::Null);
}

#[tokio::test]
async fn open_tickets_are_listed_and_revoked() {
    let lab = Lab::new();
    let (hub, shop) = (lab.running("hub").await, lab.running("shop-1").await);
    let ticket = hub.shell("onceq peer invite 'shop-*' --uses 200 --ttl 3d").await.ok();
    let single = hub.shell("onceq peer invite shop-1").await.ok();
    let listed = hub.shell("onceq peer tickets").await.ok();
    let rows: Vec<Vec<_>> =
        listed.lines().skip(1).map(|row| row.split_whitespace().take(2).collect()).collect();
    assert_eq!(rows, [["shop-*", "200"], ["shop-1", "1"]]);
    hub.shell("onceq peer revoke 'shop-*'").await.failed(0, "Revoked 1 ticket");
    hub.shell("onceq peer revoke 'shop-*'").await.failed(1, "no open ticket");
    join(&shop, &ticket).await.refused(403, "forbidden", "revoked");
    join(&shop, &single).await.ok();
    assert_eq!(hub.get("/v1/invites").await, json!({ "invites": [] }));
}

#[tokio::test]
async fn each_change_is_logged_with_its_token_and_its_source_and_no_secret() {
    let lab = Lab::new();
    let (mut a, other) = (lab.node("a"), lab.running("other").await);
    a.set("tokens.ops.secret", "the-secret-of-ops").set("tokens.ops.allow", "admin");
    start([a.set("log.format", "json")]).await;
    let ticket = other.shell("onceq peer invite a").await.ok();
    let hook = json!({ "webhook": "http://127.0.0.1:9/private", "webhook_secret": crate::programs::webhook::SECRET });
    let changes = [
        ("PATCH /v1/queues/q", json!({ "max_depth": 7 }), "set_queue q done"),
        ("PATCH /v1/queues/hook", hook, "set_queue hook done"),
        ("DELETE /v1/queues/q/messages", json!({}), "purge q done"),
        ("POST /v1/queues/q/dead/redrive", json!({}), "redrive q done"),
        ("DELETE /v1/queues/q/dead", json!({}), "purge_dead q done"),
        ("DELETE /v1/queues/q/producers/p", json!({}), "end_producer p done"),
        ("DELETE /v1/queues/q", json!({}), "delete_queue q done"),
        ("DELETE /v1/queues/q", json!({}), "delete_queue q refused"),
        ("PUT /v1/subscriptions/s", json!({ "topic": "a\"b", "to": ["q"] }), "set_subscription s done"),
        ("DELETE /v1/subscriptions/s", json!({}), "delete_subscription s done"),
        ("POST /v1/invites", json!({ "name": "shop" }), "make_ticket shop done"),
        ("DELETE /v1/invites/shop", json!({}), "revoke_tickets shop done"),
        ("POST /v1/join", json!({ "ticket": ticket }), "join other done"),
        ("PUT /v1/peers/other", json!({ "forward": ["*"] }), "set_peer other done"),
        ("DELETE /v1/peers/other", json!({}), "remove_peer other done"),
        ("GET /v1/backup", json!({}), "backup a done"),
    ];
    for (line, body, _) in &changes {
        a.request(line, &[("Authorization", "Bearer the-secret-of-ops")], body.to_string()).await;
    }
    let audit = || {
        let log = a.log();
        let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        lines.filter(|line| line["message"] == "audit").collect::<Vec<_>>()
    };
    eventually("all is logged", async || audit().len() >= changes.len()).await;
    let words =
        |line: &Value| ["action", "subject", "outcome"].map(|field| text(&line[field]).to_owned()).join(" ");
    assert_eq!(audit().iter().map(words).collect::<Vec<_>>(), changes.map(|(.., logged)| logged));
    assert!(
        audit().iter().all(|line| line["token"] == "ops" && text(&line["from"]).starts_with("127.0.0.1:"))
    );
    assert!(text(&audit()[0]["detail"]).contains("max_depth=7"));
    for secret in ["the-secret", "whsec_", "private", ticket.trim()] {
        assert!(!a.log().contains(secret), "{secret}");
    }
}

#[tokio::test]
async fn a_token_takes_its_old_secret_until_that_is_removed() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    a.set("tokens.till.secret", "the-new-long-secret").set("tokens.till.allow", "read");
    start([a.set("tokens.till.old_secret", "the-old-long-secret")]).await;
    let status = async |a: &Node, age: &str| {
        let bearer = format!("Bearer the-{age}-long-secret");
        a.request("GET /v1/node", &[("Authorization", &bearer)], "").await.status
    };
    assert_eq!([status(&a, "new").await, status(&a, "old").await, status(&a, "old").await], [200; 3]);
    let shown = a.cli(&["config", "show"], b"").await.ok();
    assert!(shown.contains("old_secret"));
    a.settings.remove("tokens.till.old_secret");
    reload(&mut a, "ok").await;
    assert_eq!([status(&a, "new").await, status(&a, "old").await], [200, 401]);
    eventually("the use is logged", async || a.log().matches("by its old secret").count() == 1).await;
    assert!(!(shown + &a.log()).contains("long-secret"));
}

#[tokio::test]
async fn the_hub_shows_what_a_shop_holds_for_it_and_is_told_only_of_changes() {
    let lab = Lab::new();
    let (mut shop, mut hub, _relay) = lab.pair().await;
    let await_report = async |hub: &Node, backlog: u64| {
        let report = async || hub.get("/v1/peers/a").await["reported"].take();
        eventually("the hub has heard", async || report().await["backlog"] == backlog).await;
        report().await
    };
    let (version, blocked) = (env!("CARGO_PKG_VERSION"), Value::Null);
    let idle = json!({ "version": version, "backlog": 0, "oldest_age_seconds": 0.0, "blocked": blocked, "disk_full": false });
    assert_eq!(await_report(&hub, 0).await, idle);

    configure(&shop, "orders@b", json!({ "paused": true })).await;
    shop.batch("orders@b", &numbered(1..=500)).await;
    let held = await_report(&hub, 500).await;
    assert_eq!(held["blocked"], "paused: the outbox orders@b is paused on a");
    let age = async || await_report(&hub, 500).await["oldest_age_seconds"].as_f64().unwrap();
    eventually("the backlog ages with no further report", async || age().await >= 1.5).await;
    assert_eq!(shop.metric("frames_sent_total{frame=\"summary").await, 2.0);
    assert_eq!(hub.metric("peer_reported_backlog").await, 500.0);
    assert!(hub.shell("onceq status").await.ok().contains("holds 500 messages for this node: paused"));

    crash(&mut hub).await;
    await_report(&hub, 500).await;
    shop.send("orders@b", "one more").await;
    await_report(&hub, 501).await;
    configure(&shop, "orders@b", json!({ "paused": false })).await;
    assert_eq!(await_report(&hub, 0).await, idle);

    reload(shop.set("limits.min_free_disk", "1000TB"), "ok").await;
    eventually("the hub knows of the disk", async || hub.metric("peer_reported_disk_full").await == 1.0)
        .await;
}

#[tokio::test]
async fn peers_that_are_down_do_not_crowd_other_troubles_out_of_status() {
    let lab = Lab::new();
    let (mut hub, mut shop) = (lab.node("hub"), lab.node("shop-99"));
    let _relay = shop.dial(&mut hub).unwrap();
    for nth in 1..=30 {
        hub.trust(&lab.node(&format!("shop-{nth}")));
    }
    start([&mut hub, shop.set("queues.\"orders@hub\".paused", true)]).await;
    shop.batch("orders@hub", &numbered(1..=500)).await;
    hub.send("prices@shop-*", "x").await;
    hub.send("returns", "x").await;
    hub.settle("returns", "nack", &hub.receive("returns", "max=1").await, json!({ "dead": true })).await;
    eventually("the hub has heard", async || {
        hub.get("/v1/peers/shop-99").await["reported"]["backlog"] == 500
    })
    .await;

    let status = hub.shell("onceq status").await.ok();
    assert!(status.contains("1 up, 30 down"), "{status}");
    let first_rows = |table: &str| {
        let name = |row: &str| row.split("  ").next().unwrap().to_owned();
        table.lines().skip(1).take(4).map(name).collect::<Vec<_>>().join(", ")
    };
    let wanted = [
        "returns, peer shop-99, peer shop-1, peer shop-2",
        "shop-99, shop-1, shop-2, shop-3",
        "returns, prices@shop-1, prices@shop-2, prices@shop-3",
    ];
    assert_eq!(status.split("\n\n").skip(1).map(first_rows).collect::<Vec<_>>(), wanted);
    assert_eq!(first_rows(&hub.shell("onceq peer list").await.ok()), "shop-1, shop-2, shop-3, shop-4");
    assert!(first_rows(&hub.shell("onceq queue list").await.ok()).ends_with("prices@shop-4"));
}
