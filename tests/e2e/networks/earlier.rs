//! A node of the last release among the others.

use super::*;

#[tokio::test]
async fn it_can_end_a_route_and_what_it_cannot_do_waits_for_its_upgrade() {
    let Some(binary) = std::env::var_os("ONCEQ_EARLIER_BINARY") else {
        return skip("ONCEQ_EARLIER_BINARY does not name a build of an earlier release");
    };
    let lab = Lab::new();
    let [mut line, mut gateway, mut old, mut far] = row(&lab, ["line", "gateway", "old", "far"]);
    let (new_binary, new_settings) =
        (std::mem::replace(&mut old.binary, binary.into()), old.settings.clone());
    old.settings.retain(|setting, _| !setting.ends_with(".forward"));
    gateway.set("subscriptions.s.topic", "#").set("subscriptions.s.to", "@old");
    start([line.set("queue_defaults.keep", "consumed"), &mut gateway, &mut old, &mut far]).await;

    let ids = line.batch("q@old@gateway", &numbered(1..=100)).await;
    assert_eq!(line.state(&ids[99], "delivered").await, "delivered");
    wipe(&mut old).await;
    await_queue(&old, "q", "depth", 100).await;
    assert_bodies(&old.drain("q").await, &numbered(1..=100));
    assert_eq!(line.state(&ids[99], "consumed").await, "consumed");
    assert_eq!(gateway.send("q@ol*?until=delivered&wait=90s", "fan").await["state"], "delivered");

    // It takes both for the gateway's own, so the second must not pass for delivered.
    let keyed = async |node: &Node, address: &str| {
        let line = format!("POST /v1/queues/{address}/messages?until=delivered&wait=90s");
        node.request(&line, &[("Idempotency-Key", "k")], "same").await.ok()
    };
    keyed(&gateway, "q@old").await;
    assert_eq!(keyed(&line, "q@old@gateway").await["reason"], "in_doubt");
    assert_eq!(gateway.queue("q@old").await["dead"], 1);
    gateway.shell("onceq dead redrive q@old").await.ok();
    gateway.flush("q@old").await;
    assert_eq!(gateway.queue("q@old").await["dead"], 1);

    let beyond = line.send("q@far@old@gateway", "m1").await;
    gateway.shell("onceq publish t x").await.ok();
    await_blocked(&line, "q@far@old@gateway", "unsupported: old@gateway runs a release that has no routes")
        .await;
    await_blocked(&gateway, "@old", "unsupported").await;
    let call = gateway.request("POST /v1/services/s@far@old/call", &[], "x").await;
    call.refused(503, "not_run", "no routes");
    assert_eq!(gateway.send("q@old?until=delivered&wait=90s", "direct").await["state"], "delivered");

    old.stop().await.unwrap();
    (old.binary, old.settings) = (new_binary, new_settings);
    start([&mut old]).await;
    assert_eq!(line.state(id(&beyond), "delivered").await, "delivered");
    gateway.flush("@old").await;
}
