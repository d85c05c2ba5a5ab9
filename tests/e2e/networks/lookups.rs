//! Finding a message by its key.

use super::*;

async fn send(node: &Node, address: &str, key: &str) -> String {
    let batch = json!({ "messages": [{ "body": "x" }, { "body": "x", "key": key }] });
    text(&node.call(&format!("POST /v1/queues/{address}/batch"), batch).await.ok()["messages"][1]["id"])
        .into()
}

async fn await_found(node: &Node, path: &str, wanted: Value) {
    let line = format!("GET /v1/queues/{path}");
    eventually(&format!("{path} is {wanted}"), async || node.request(&line, &[], "").await.json() == wanted)
        .await;
}

#[tokio::test]
async fn a_key_shows_its_message_at_both_ends_and_changes_nothing() {
    let lab = Lab::new();
    let [mut shop, mut hq] = row(&lab, ["shop", "hq"]);
    start([&mut shop]).await;
    shop.request("GET /v1/queues/q@hq/keys/k", &[], "").await.refused(404, "not_found", "\"k\"");
    assert_eq!(shop.get("/v1/queues").await["queues"], json!([]));
    let id = send(&shop, "q@hq", "A/17 é").await;
    let found = |state: &str| json!({ "id": id, "state": state, "from": "shop" });
    await_found(&shop, "q@hq/keys/A%2F17%20%C3%A9", found("queued")).await;
    start([&mut hq]).await;
    let await_both = async |hq: &Node, wanted: Value| {
        await_found(&shop, "q@hq/keys/A/17%20%C3%A9", wanted.clone()).await;
        await_found(hq, "q/keys/A%2F17%20%C3%A9", wanted).await;
    };
    await_both(&hq, found("delivered")).await;
    reject(&hq, "q", 2).await;
    let dead = json!({ "id": id, "state": "dead", "reason": "rejected", "from": "shop" });
    await_both(&hq, dead.clone()).await;
    crash(&mut hq).await;
    await_both(&hq, dead).await;
    hq.shell("onceq dead redrive q").await.ok();
    await_both(&hq, found("delivered")).await;
    hq.drain("q").await;
    await_both(&hq, found("consumed")).await;
    let shown = hq.shell("onceq status q --key 'A/17 é'").await.ok();
    assert_eq!(shown.split_whitespace().skip(3).collect::<Vec<_>>(), ["consumed", "shop", &id]);
    shop.shell("onceq status q@hq --key 'A/17 é' --until consumed").await.ok();

    let purged = send(&shop, "q@hq", "B").await;
    shop.flush("q@hq").await;
    hq.shell("onceq queue purge q --yes").await.ok();
    assert_eq!(shop.state(&purged, "consumed").await, "purged");
    await_found(&hq, "q/keys/B", json!({ "id": purged, "state": "purged", "from": "shop" })).await;
}

#[tokio::test]
async fn a_destination_lists_every_sender_of_a_key_however_far_away() {
    let lab = Lab::new();
    let [mut line, mut gateway, mut hq] = row(&lab, ["line", "gateway", "hq"]);
    start([&mut line, &mut gateway, &mut hq]).await;
    let far = send(&line, "q@hq@gateway", "k").await;
    await_queue(&hq, "q", "depth", 2).await;
    hq.drain("q").await;
    assert_eq!(line.state(&far, "consumed").await, "consumed");
    let (near, own) = (send(&gateway, "q@hq", "k").await, send(&hq, "q", "k").await);
    let others = json!([
        { "id": near, "state": "delivered", "from": "gateway" },
        { "id": far, "state": "consumed", "from": "line@gateway" },
    ]);
    await_found(&hq, "q/keys/k", json!({ "id": own, "state": "delivered", "from": "hq", "others": others }))
        .await;

    hq.set("tokens.till.secret", "a-secret-of-the-till").set("tokens.till.allow", "send");
    reload(&mut hq, "ok").await;
    let seen =
        hq.request("GET /v1/queues/q/keys/k", &[("Authorization", "Bearer a-secret-of-the-till")], "").await;
    assert_eq!(seen.ok(), json!({ "id": own, "state": "delivered", "from": "hq" }));
}

#[tokio::test]
async fn a_message_is_found_after_its_key_has_lapsed_and_as_a_subscribers_copy() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    start([a.set("queues.q.key_window", "1s")]).await;
    let id = send(&a, "q", "old").await;
    reject(&a, "q", 2).await;
    send(&a, "q", "later").await;
    a.drain("q").await;
    let has_lapsed = async || a.request("GET /v1/queues/q/keys/later", &[], "").await.status == 404;
    eventually("the keys have lapsed", has_lapsed).await;
    await_found(&a, "q/keys/old", json!({ "id": id, "state": "dead", "reason": "rejected", "from": "a" }))
        .await;

    let id = a.shell("onceq subscription set s --topic t --to q >&2; onceq publish t x --key k").await.ok();
    await_found(&a, "q/keys/k", json!({ "id": id.trim(), "state": "delivered", "from": "a" })).await;
    assert!(a.shell("onceq status t --topic --key k").await.ok().contains(id.trim()));
}

#[tokio::test]
async fn a_key_can_be_waited_for_at_its_destination() {
    let lab = Lab::new();
    let [mut shop, mut hq] = row(&lab, ["shop", "hq"]);
    start([&mut shop, &mut hq]).await;
    send(&shop, "q@hq", "A").await;
    shop.flush("q@hq").await;
    hq.shell("onceq status q --key ''").await.failed(2, "--key");
    hq.shell("onceq status q --key A --until delivered").await.ok();
    hq.shell("onceq status q --key A --until consumed --wait 100ms").await.failed(3, "not yet consumed");
    reject(&hq, "q", 2).await;
    hq.shell("onceq status q --key A --until consumed").await.failed(1, "has ended as dead");

    hq.shell("onceq dead redrive q").await.ok();
    let waiting = hq.shell("onceq status q --key A --until consumed --wait 90s");
    let (waited, _) = tokio::join!(waiting, hq.shell("onceq recv q --max 2 --exec true"));
    assert_eq!(waited.ok().trim(), "consumed");
}
