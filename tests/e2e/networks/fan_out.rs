//! One send to many peers.

use std::os::unix::fs::MetadataExt;

use super::*;

fn chain(lab: &Lab) -> [Node; 4] {
    let [mut hub, mut others @ ..] = ["hub", "shop-1", "shop-2", "depot"].map(|name| lab.node(name));
    others.iter_mut().for_each(|other| link(other, &mut hub));
    let [one, two, depot] = others;
    [hub, one, two, depot]
}

#[tokio::test]
async fn one_id_and_one_receipt_stand_for_every_peer_that_matched_and_a_laggard_delays_no_other() {
    let lab = Lab::new();
    let [mut hub, mut one, mut two, _depot] = chain(&lab);
    start([&mut hub, &mut one]).await;
    let send = async |hub: &Node| {
        hub.request("POST /v1/queues/prices@shop-*/messages", &[("Idempotency-Key", "k")], "list").await.ok()
    };
    let sent = send(&hub).await;
    let messages = one.receive("prices", "wait=90s").await;
    assert_eq!((&messages[0]["id"], text(&messages[0]["from"])), (&sent["id"], "hub"));
    one.ack("prices", &messages).await;
    let is_half_done = async || {
        destinations(&receipt(&hub, id(&sent)).await) == ["prices@shop-1 consumed", "prices@shop-2 queued"]
    };
    eventually("only one lags", is_half_done).await;
    let waited = hub.cli(&["status", id(&sent), "--until", "delivered", "--wait", "1ms"], b"").await;
    waited.failed(3, "is queued, not yet delivered for 1 of 2 destinations: prices@shop-2.");

    crash(&mut hub).await;
    let repeat = send(&hub).await;
    assert_eq!(
        (&repeat["id"], &repeat["duplicate"], destinations(&repeat).len()),
        (&sent["id"], &json!(true), 2)
    );
    start([&mut two]).await;
    assert_eq!(hub.state(id(&sent), "delivered").await, "delivered");
    let messages = two.receive("prices", "max=9").await;
    two.settle("prices", "nack", &messages, json!({ "dead": true })).await;
    let failed = await_receipt(&hub, id(&sent), json!({ "state": "dead", "reason": "rejected" })).await;
    assert_eq!(destinations(&failed), ["prices@shop-1 consumed", "prices@shop-2 dead rejected"]);
    assert_eq!((messages.len(), one.drain("prices").await.len()), (1, 0));
}

#[tokio::test]
async fn one_that_is_full_refuses_the_whole_send_by_name_and_so_does_a_pattern_that_matches_none() {
    let lab = Lab::new();
    let [mut hub, ..] = chain(&lab);
    hub.set("queues.\"*@*\".max_depth", 100)
        .set("queues.\"prices@*\".max_depth", 2)
        .set("queues.\"*@*\".priority", 7);
    start([hub.set("queues.\"prices@depot\".max_depth", 3)]).await;
    hub.batch("prices@shop-2", &numbered(1..=2)).await;
    let post =
        async |address: &str| hub.request(&format!("POST /v1/queues/{address}/messages"), &[], "x").await;
    post("prices@shop-*").await.refused(429, "queue_full", "prices@shop-2 would go over its max_depth of 2");
    post("prices@ship-*").await.refused(404, "unknown_peer", "prices@ship-*");
    hub.request("DELETE /v1/queues/prices@shop-*/messages", &[], "").await.refused(400, "invalid", "pattern");
    post("stock@shop-1").await.ok();
    let queues = hub.get("/v1/queues").await;
    let facts = |queue: &Value| {
        json!([
            queue["address"],
            queue["depth"],
            queue["settings"]["max_depth"],
            queue["settings"]["priority"]
        ])
    };
    let facts: Value = queues["queues"].as_array().unwrap().iter().map(facts).collect();
    assert_eq!(
        facts,
        json!([["prices@depot", 0, 3, 7], ["prices@shop-2", 2, 2, 7], ["stock@shop-1", 1, 100, 7]])
    );
}

#[tokio::test]
async fn a_body_for_200_peers_is_stored_once_also_in_a_backup_and_after_a_restore_or_a_compaction() {
    let lab = Lab::new();
    let [mut hub, mut one, ..] = chain(&lab);
    for nth in 3..=200u8 {
        hub.set(&format!("peers.shop-{nth}.key"), base64::Engine::encode(onceq_api::body_code(), [nth; 32]));
    }
    start([&mut hub]).await;
    let disk = |hub: &Node| {
        ["store.redb", "store.redb-log"]
            .map(|file| hub.data_dir.join(file).metadata().unwrap().blocks() * 512)
            .iter()
            .sum::<u64>()
    };
    let (before, body) = (disk(&hub), random_bytes(1 << 20));
    let sent = hub.send("prices@shop-*", body.clone()).await;
    assert_eq!(destinations(&receipt(&hub, id(&sent)).await).len(), 200);
    assert!(disk(&hub) < before + (3 << 20), "{before} has become {}", disk(&hub));
    hub.shell("onceq queue purge prices@shop-2 --yes; onceq store backup file").await.ok();
    assert!(hub.home.join("file").metadata().unwrap().len() < 2 << 20);
    hub.stop().await.unwrap();
    for command in ["restore file --yes", "compact"] {
        hub.shell(&format!("onceq store {command}; onceq store check")).await.ok();
        assert!(disk(&hub) < before + (4 << 20), "{command}: {before} has become {}", disk(&hub));
    }
    start([&mut hub, &mut one]).await;
    assert_eq!(bytes_of(&one.receive("prices", "wait=90s").await[0]), body);
    assert_eq!(bytes_of(&hub.get("/v1/queues/prices@shop-99/messages").await["messages"][0]), body);
}
