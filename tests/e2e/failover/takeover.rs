//! What a standby is, and what it has once it takes over.

use std::time::Duration;

use onceq_client::{Message, Receive};

use super::*;
use crate::mqtt::{self, ExactlyOnce, codec::packet::pubrel::PubRelPacket};

#[tokio::test]
async fn a_standby_refuses_all_work_and_says_how_it_stands() {
    let Some(mut hub) = Hub::running(LONG_TIMEOUT).await else { return };
    let [active, standby] = &hub.processes;
    for line in [
        "GET /readyz",
        "POST /v1/queues/q/messages",
        "POST /v1/queues/q/receive",
        "GET /v1/queues",
        "GET /v1/backup",
    ] {
        standby.request(line, &[], "").await.refused(503, "standby", "ask the active one");
    }
    standby.request("POST /v1/services/gate/call", &[], "").await.refused(503, "not_run", "standby");
    let (node, other) = (standby.get("/v1/node").await, active.get("/v1/node").await);
    assert_eq!(
        [&node["role"], &node["name"], &node["key"]],
        [&json!("standby"), &json!("hub"), &other["key"]]
    );
    assert_eq!(other["role"], "active");
    for (process, is_standby) in [(active, 0.0), (standby, 1.0)] {
        eventually("it knows of the standby", async || process.metric("failover_standbys").await == 1.0)
            .await;
        assert_eq!(
            [process.metric("standby").await, process.metric("ready").await],
            [is_standby, 1.0 - is_standby]
        );
        let status = process.shell("onceq status").await.ok();
        assert!(
            ["active", "standby", "(this one)", "Nothing is stuck"]
                .iter()
                .all(|words| status.contains(words)),
            "{status}"
        );
    }
    standby.cli(&["health"], b"").await.failed(1, "standby");
    assert_eq!(standby.cli(&["health", "--or-standby"], b"").await.ok(), "standby\n");

    let both = format!("{},{}", standby.url(), active.url());
    standby.cli(&["send", "q", "m1", "--url", &both], b"").await.ok();
    assert_eq!(active.queue("q").await["depth"], 1);

    // A reload on a standby counts once it takes over.
    reload(hub.processes[1].set("queues.q.max_depth", 1), "ok").await;
    assert!(hub.processes[0].stop().await.unwrap().success());
    await_active(&hub.processes[1]).await;
    assert_eq!(hub.processes[1].queue("q").await["settings"]["max_depth"], 1);
    assert!(stuck(&hub.processes[1]).await.contains("no standby is running"));
}

#[tokio::test]
async fn leases_keys_receipts_peers_and_sessions_outlive_the_disk_of_the_active_process() {
    let Some(mut hub) = Hub::planned("3s").await else { return };
    let brokers = hub.processes.each_mut().map(|process| process.serve_mqtt().unwrap());
    hub.start().await;
    let (shop, [first, second]) = (hub.lab.running("shop").await, &hub.processes);
    let addresses = format!("{},{}", first.link, second.link);
    let ticket = first.cli(&["peer", "invite", "shop", "--address", &addresses], b"").await.ok();
    shop.cli(&["peer", "join", ticket.trim()], b"").await.ok();
    let order = shop.send("orders@hub?until=delivered", "2 apples").await;
    let leased = first.receive("orders", "lease=1h").await;
    let keyed = async |process: &Node| {
        process
            .request(
                "POST /v1/queues/prices@shop/messages?until=delivered",
                &[("Idempotency-Key", "p-1")],
                "3",
            )
            .await
            .ok()
    };
    let price = keyed(first).await;
    drop(mqtt::subscriber(brokers[0], mqtt::lasting("logbook"), "engine/#", ExactlyOnce).await);
    let (mut sensor, reading) = (
        mqtt::device(brokers[0], mqtt::lasting("sensor")).await,
        mqtt::message("engine/rpm", "880", ExactlyOnce),
    );
    sensor.send(&reading).await.unwrap();
    assert!(matches!(sensor.next().await.unwrap(), mqtt::Packet::PubRec(_)));
    let refused = mqtt::Device::connect(brokers[1], &mqtt::lasting("sensor")).await.unwrap();
    assert_eq!(refused.connack.reason_code, mqtt::ReasonCode::ServerBusy);
    let store = first.get("/v1/node").await["store_id"].take();

    hub.wipe(0).await;
    let second = &hub.processes[1];
    await_active(second).await;
    assert_eq!(second.get("/v1/node").await["store_id"], store);
    assert!(second.receive("orders", "").await.is_empty());
    assert_eq!(second.ack("orders", &leased).await["done"], 1);
    let again = keyed(second).await;
    assert_eq!([&again["id"], &again["duplicate"]], [&price["id"], &json!(true)]);
    assert_bodies(&shop.drain("prices").await, &["3".into()]);
    assert_eq!(second.state(text(&price["id"]), "consumed").await, "consumed");
    assert_eq!(shop.state(text(&order["id"]), "consumed").await, "consumed");
    assert_eq!(
        [&shop.peer("hub").await["missing"], &shop.peer("hub").await["cloned"]],
        [&json!(0), &json!(false)]
    );

    let mut sensor = mqtt::device(brokers[1], mqtt::lasting("sensor")).await;
    sensor.send(&reading).await.unwrap();
    sensor.next().await.unwrap();
    sensor.send(&PubRelPacket::new(1)).await.unwrap();
    sensor.next().await.unwrap();
    sensor.publish(&mqtt::message("engine/rpm", "910", ExactlyOnce)).await.unwrap();
    let mut logbook = mqtt::device(brokers[1], mqtt::lasting("logbook")).await;
    assert_eq!([mqtt::body(&mut logbook).await, mqtt::body(&mut logbook).await], ["880", "910"]);
}

/// The time-out is longer than the test's patience, so none of these waits for it.
#[tokio::test]
async fn a_stop_hands_over_and_a_restart_after_a_crash_goes_on_without_the_time_out() {
    let Some(mut hub) = Hub::running(LONG_TIMEOUT).await else { return };
    let (client, queue) = (hub.client(), "q".parse().unwrap());
    let waiting = client.receive(&queue, Receive::up_to(1).wait(PATIENCE).lease(Duration::from_secs(3600)));
    let upgrade = async {
        for nth in [0, 1] {
            assert!(hub.processes[nth].stop().await.unwrap().success());
            await_active(&hub.processes[1 - nth]).await;
            hub.processes[nth].start().await.unwrap();
            hub.settled().await;
        }
        hub.client().send(&"q".parse().unwrap(), &Message::new("m1")).await.unwrap();
    };
    assert_eq!(tokio::join!(waiting, upgrade).0.unwrap()[0].body.as_deref(), Some("m1"));

    hub.processes[1].stop().await.unwrap();
    hub.processes[0].send("q", "m2").await;
    crash(&mut hub.processes[0]).await;
    await_active(&hub.processes[0]).await;
    assert_bodies(&hub.processes[0].drain("q").await, &numbered(2..=2));
}

#[tokio::test]
async fn the_database_shrinks_with_the_backlog_and_standbys_that_are_new_or_late_get_all_of_it() {
    let Some(mut hub) = Hub::running(LONG_TIMEOUT).await else { return };
    let size = async |hub: &Hub| {
        let tables = "SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relnamespace = 'onceq_hub'::regnamespace AND relkind = 'r'";
        hub.sql(tables).await.trim().parse::<u64>().unwrap() >> 20
    };
    hub.processes[1].stop().await.unwrap();
    let (first, large) = (&hub.processes[0], random_bytes(3 << 20));
    first.call("PUT /v1/subscriptions/all", json!({ "topic": "#", "to": ["kept", "copy"] })).await.ok();
    first.request("POST /v1/publish?topic=shared", &[], large.clone()).await.ok();
    first.batch("small", &numbered(1..=5000)).await;
    for _ in 0..20 {
        first.send("passing", large.clone()).await;
    }
    assert!(size(&hub).await >= 63);
    first.request("DELETE /v1/queues/passing/messages", &[], "").await.ok();
    eventually("the database has little more than the backlog", async || size(&hub).await < 8).await;
    first.batch("small", &numbered(5001..=6000)).await;

    // The second is behind the commits that are left, and the first then comes back with an empty disk.
    for nth in [1, 0] {
        hub.processes[nth].start().await.unwrap();
        hub.settled().await;
        hub.processes[1 - nth].stop().await.unwrap();
        hub.processes[1 - nth].shell("onceq store check").await.ok();
        hub.wipe(1 - nth).await;
        await_active(&hub.processes[nth]).await;
    }
    let last = &hub.processes[0];
    assert_bodies(&last.drain("small").await, &numbered(1..=6000));
    for queue in ["kept", "copy"] {
        assert!(last.drain(queue).await.iter().map(bytes_of).eq([large.clone()]));
    }
}
