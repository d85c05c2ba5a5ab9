//! Dead letters that are mended one at a time, and the receipts that follow them.

use super::*;

async fn redrive(node: &Node, address: &str, id: &str) {
    node.shell(&format!("onceq dead redrive {address} --id {id}")).await.ok();
}

#[tokio::test]
async fn only_the_named_dead_letters_are_redriven_or_purged() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let ids = a.batch("q", &numbered(1..=2000)).await;
    reject(&a, "q", 2000).await;
    let (redrive, purge) = ("POST /v1/queues/q/dead/redrive", "DELETE /v1/queues/q/dead");
    assert_eq!(a.call(redrive, json!({ "ids": [] })).await.ok(), json!({ "redriven": 0, "left": 2000 }));
    a.call(purge, json!({ "ids": null })).await.refused(400, "invalid", "ids");
    a.call(purge, json!({ "id": ids[0] })).await.refused(400, "invalid", "id");
    a.call(purge, json!({ "ids": [ids[0], "A-17"] })).await.refused(400, "invalid", "ids[1]");
    a.call("DELETE /v1/queues/q/messages", json!({ "ids": [] })).await.refused(400, "invalid", "no body");

    let some = [1999, 0, 511, 512, 514, 0].map(|nth| &ids[nth]);
    assert_eq!(a.call(redrive, json!({ "ids": some })).await.ok(), json!({ "redriven": 5, "left": 1995 }));
    assert_eq!(each("body", &a.drain("q").await), ["m1", "m512", "m513", "m515", "m2000"]);
    let purged = a.call(purge, json!({ "ids": [ids[0], ids[1], ids[513]] })).await.ok();
    assert_eq!(purged, json!({ "purged": 2, "not_found": [ids[0]] }));
    a.shell(&format!("onceq dead purge q --id {} --id {}", ids[2], ids[3])).await.failed(0, "Purged 2");
    a.shell(&format!("onceq dead redrive q --id {}", ids[2])).await.failed(1, "has no dead letter");
    assert_eq!(a.queue("q").await["dead"], 1991);
    for (nth, state) in [(0, "consumed"), (1, "dead"), (512, "consumed"), (600, "dead")] {
        assert_eq!(receipt(&a, &ids[nth]).await["state"], state, "{nth}");
    }
    assert_eq!(a.get(&format!("/v1/messages/{}?count=4", ids[511])).await["id"], ids[513]);

    a.call("PATCH /v1/queues/q", json!({ "max_depth": 1 })).await.ok();
    let limited = a.call(redrive, json!({ "ids": [ids[10], ids[11], ids[1500]] })).await.ok();
    assert_eq!(limited, json!({ "redriven": 1, "left": 1990 }));
}

#[tokio::test]
async fn a_receipt_follows_its_message_through_redrives_outages_and_crashes() {
    let lab = Lab::new();
    let [mut line, mut gateway, mut hq] = row(&lab, ["line", "gateway", "hq"]);
    start([&mut line, &mut gateway, &mut hq]).await;
    let ids = line.batch("q@hq@gateway", &numbered(1..=2)).await;
    reject(&hq, "q", 2).await;
    await_receipt(&line, &ids[1], json!({ "state": "dead", "reason": "rejected" })).await;

    redrive(&hq, "q", &ids[0]).await;
    await_receipt(&line, &ids[0], json!({ "state": "delivered", "reason": null })).await;
    reject(&hq, "q", 1).await;
    await_receipt(&line, &ids[0], json!({ "state": "dead", "at": "hq@gateway" })).await;

    gateway.kill();
    redrive(&hq, "q", &ids[0]).await;
    crash(&mut hq).await;
    crash(&mut line).await;
    start([&mut gateway]).await;
    await_receipt(&line, &ids[0], json!({ "state": "delivered" })).await;
    let (state, _) = tokio::join!(line.state(&ids[0], "consumed"), hq.drain("q"));
    assert_eq!(state, "consumed");
    crash(&mut line).await;
    assert_eq!(
        [&receipt(&line, &ids[0]).await["state"], &receipt(&line, &ids[1]).await["state"]],
        ["consumed", "dead"]
    );
}

#[tokio::test]
async fn a_receipt_follows_a_message_that_is_redriven_in_an_outbox_on_its_way() {
    let lab = Lab::new();
    let [mut line, mut gateway, mut hq] = row(&lab, ["line", "gateway", "hq"]);
    start([&mut line, &mut gateway, hq.set("queues.q.max_bytes", "4B")]).await;
    let (routed, direct) =
        (line.send("q@hq@gateway", "too large").await, gateway.send("q@hq", "this too").await);
    let senders = [(&line, id(&routed)), (&gateway, id(&direct))];
    for (sender, id) in senders {
        await_receipt(sender, id, json!({ "state": "dead", "reason": "too_large" })).await;
    }
    hq.call("PATCH /v1/queues/q", json!({ "max_bytes": "none" })).await.ok();
    for (sender, id) in senders {
        redrive(&gateway, "q@hq", id).await;
        await_receipt(sender, id, json!({ "state": "delivered" })).await;
        reject(&hq, "q", 1).await;
        await_receipt(sender, id, json!({ "state": "dead", "reason": "rejected" })).await;
        hq.shell("onceq dead redrive q; onceq recv q").await.ok();
        await_receipt(sender, id, json!({ "id": id, "state": "consumed" })).await;
    }
}

#[tokio::test]
async fn each_copy_of_a_published_message_is_followed_by_itself() {
    let lab = Lab::new();
    let [mut shop, mut hq] = row(&lab, ["shop", "hq"]);
    start([&mut shop, &mut hq]).await;
    shop.shell("onceq subscription set all --topic '#' --to here --to direct@hq --to @hq").await.ok();
    hq.shell("onceq subscription set all --topic '#' --to billing; onceq subscription set two --topic two --to audit").await.ok();
    let id = shop.shell("onceq publish one x").await.ok().trim().to_owned();
    let await_copies = async |id: &str, wanted: [&str; 3]| {
        eventually(&format!("{wanted:?}"), async || destinations(&receipt(&shop, id).await) == wanted).await
    };
    for (node, queue) in [(&shop, "here"), (&hq, "direct"), (&hq, "billing")] {
        reject(node, queue, 1).await;
    }
    await_copies(&id, ["@hq dead rejected", "direct@hq dead rejected", "here dead rejected"]).await;
    hq.shell("onceq dead redrive billing; onceq recv billing").await.ok();
    shop.shell("onceq dead redrive here").await.ok();
    await_copies(&id, ["@hq consumed", "direct@hq dead rejected", "here delivered"]).await;

    // One copy there cannot speak for the other.
    let id = shop.shell("onceq publish two x").await.ok().trim().to_owned();
    reject(&hq, "billing", 1).await;
    hq.shell("onceq dead redrive billing; onceq recv billing").await.ok();
    await_copies(&id, ["@hq delivered redriven", "direct@hq delivered", "here delivered"]).await;
}
