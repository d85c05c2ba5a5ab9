//! The console of a hub with many peers.

use super::*;

#[tokio::test]
async fn of_200_peers_each_has_a_page_and_they_sort_by_number_under_a_count() {
    let lab = Lab::new();
    let (mut hq, mut shop) = (lab.node("hq"), lab.node("shop-7"));
    let _relay = shop.dial(&mut hq).unwrap();
    for nth in (1..=200).filter(|nth| *nth != 7) {
        hq.trust(&lab.node(&format!("shop-{nth}")));
    }
    start([&mut hq, shop.set("queues.\"orders@hq\".paused", true)]).await;
    shop.batch("orders@hq", &numbered(1..=500)).await;
    hq.send("prices@shop-*", "x").await;
    let Some(browser) = Browser::open(&lab, &hq).await else { return };
    browser.see("#peers-states", "1 up199 down").await;
    browser.see("#peers-list tr:nth-child(7)", "500").await;
    browser.see("#stuck-list li", "peer shop-7holds 500 messages").await;
    browser.screenshot("fleet-desktop").await;
    browser.press("/shop-1").await;
    browser.see("#peers-count", "111 of 200").await;
    assert_eq!(browser.texts("#peers-list .link").await[..4], ["shop-1", "shop-10", "shop-11", "shop-12"]);

    browser.visit(&hq, "#peer/shop-7").await;
    browser.see("#peer-identity", &shop.key).await;
    browser.see("#peer-identity", "Heard from127.0.0.").await;
    browser.see("#peer-facts", &format!("Version{}Transportudp", env!("CARGO_PKG_VERSION"))).await;
    browser.see("#peer-trouble", "holds 500 messages").await;
    browser.see("#peer-in", "KiB").await;
    browser.screenshot("peer-desktop").await;
    browser.emulate(360, 900, "light").await;
    browser.check_width(360).await;
    browser.screenshot("peer-phone").await;
    browser.click("prices@shop-7").await;
    browser.see("#queue-title", "prices@shop-7").await;
    browser.evaluate("history.back()").await;
    browser.click("Remove this peer").await;
    browser.click("Remove").await;
    browser.see("#peers-count", "199").await;
    assert_eq!(browser.evaluate("location.hash").await, "");
    browser.emulate(360, 1900, "light").await;
    browser.check_width(360).await;
    browser.screenshot("fleet-phone").await;

    browser.click("Invite a peer").await;
    browser.press(&format!("ship-*{TAB}25{TAB}{}{ENTER}", hq.link)).await;
    browser.see("#tickets-list", "ship-*25 uses left").await;
    browser.screenshot("tickets-phone").await;
    browser.click("Revoke").await;
    eventually("it is revoked", async || hq.get("/v1/invites").await["invites"] == json!([])).await;
    browser.finish().await;
}

#[tokio::test]
async fn at_a_queues_url_one_dead_letter_is_mended_a_key_is_found_and_settings_are_edited() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let messages = ["A-17", "A-18", "A-19"].map(|key| json!({ "body": key, "key": key }));
    a.call("POST /v1/queues/q/batch", json!({ "messages": messages })).await.ok();
    a.settle("q", "nack", &a.receive("q", "max=3").await, json!({ "dead": true, "error": MARKUP })).await;
    let Some(browser) = Browser::open(&lab, &a).await else { return };
    browser.see("#stuck-list", "3 dead letters. See why, and mend").await;
    browser.visit(&a, "#queue/q").await;
    browser.see("#queue-messages .why", MARKUP).await;
    browser.screenshot("dead-letters").await;
    browser.click("Redrive this").await;
    browser.see("#queue-messages pre", "A-18").await;
    browser.click("Purge this").await;
    browser.click("Purge").await;
    browser.see("#tab-dead", "(1)").await;
    assert_bodies(&a.receive("q", "lease=1h").await, &["A-17".into()]);
    tokio::select! {
        _ = a.receive("q", "wait=90s") => panic!("there is another message"),
        () = browser.see("#queue-facts", "Consumers2") => {}
    }

    browser.click("Find a key here").await;
    browser.press(&format!("A-17{ENTER}")).await;
    browser.see("#found", "deliveredfrom a").await;
    browser.screenshot("lookup").await;
    browser.press(ESCAPE).await;
    browser.click("Settings").await;
    browser.press(&format!("{TAB}many{ENTER}")).await;
    browser.see("#queue .error", "max_depth").await;
    browser.press(&format!("{}7{ENTER}", "\u{e003}".repeat(4))).await;
    browser.see("#queue-done", "Saved.").await;
    assert_eq!(a.queue("q").await["settings"]["max_depth"], 7);
    eventually("only that is set", async || a.log().contains(r#"detail="max_depth=\"7\"""#)).await;
    browser.emulate(360, 1100, "dark").await;
    browser.check_width(360).await;
    browser.screenshot("settings-phone").await;
    browser.press(ESCAPE).await;

    tokio::select! {
        _ = a.request("POST /v1/services/gate/call?timeout=90s", &[], "open") => panic!("the call has ended"),
        () = async {
            browser.see("#services-list", "gate no answerer100").await;
            browser.screenshot("calls-phone").await;
        } => {}
    }
    browser.finish().await;
}

#[tokio::test]
async fn a_dead_letter_far_down_the_list_is_redriven_where_its_key_finds_it() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let messages: Vec<_> = numbered(1..=50).iter().map(|key| json!({ "body": key, "key": key })).collect();
    a.call("POST /v1/queues/q/batch", json!({ "messages": messages })).await.ok();
    let nack = json!({ "dead": true, "error": "a line\n".repeat(140) });
    a.settle("q", "nack", &a.receive("q", "max=50").await, nack).await;
    let Some(browser) = Browser::open(&lab, &a).await else { return };
    browser.visit(&a, "#queue/q").await;
    browser.see("#queue-messages .why", "a line").await;
    let is_in_sight = "all('#queue-messages button')[0].getBoundingClientRect().bottom < innerHeight";
    assert_eq!(browser.evaluate(is_in_sight).await, true);
    browser.screenshot("long-error").await;

    browser.click("Find a key here").await;
    browser.press(&format!("m45{ENTER}")).await;
    browser.see("#found", "dead (rejected)").await;
    browser.screenshot("lookup-dead").await;
    browser.choose("Redrive this").await;
    browser.see("#found", "delivered").await;
    assert_bodies(&a.drain("q").await, &["m45".into()]);
    browser.finish().await;
}

#[tokio::test]
async fn mqtt_sessions_are_listed_as_text_and_one_is_deleted() {
    use crate::mqtt::{AtLeastOnce, broker, lasting, subscriber};
    let lab = Lab::new();
    let (a, address) = broker(&lab, &[]).await;
    drop(subscriber(address, lasting(MARKUP), "line/#", AtLeastOnce).await);
    let _screen = subscriber(address, lasting("screen-7"), "office/+/heat", AtLeastOnce).await;
    a.request("POST /v1/publish?topic=line/1", &[], "x").await.ok();
    let Some(browser) = Browser::open(&lab, &a).await else { return };
    browser.see("#sessions-facts", "Clients1Sessions2Waiting1").await;
    browser.see("#sessions-list", &format!("{MARKUP}away line/#1")).await;
    browser.screenshot("sessions-desktop").await;
    browser.emulate(360, 1500, "dark").await;
    browser.check_width(360).await;
    browser.screenshot("sessions-phone").await;
    browser.click("Delete").await;
    browser.see("#confirm-text", "1 waiting message").await;
    browser.click("Delete").await;
    browser.see("#sessions-facts", "Clients1Sessions1Waiting0").await;
    browser.finish().await;
}
