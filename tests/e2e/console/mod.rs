//! The console, in a real browser.

mod browser;
mod failover;
mod fleet;

use browser::*;

use crate::support::*;

const MARKUP: &str =
    "<img src=x onerror=\"document.title='run'\"><script>document.title='run'</script>`</pre>";

async fn make_dead_letters(node: &Node, queue: &str, bodies: &[String]) {
    node.batch(queue, bodies).await;
    node.settle(queue, "nack", &node.receive(queue, "max=1000").await, json!({ "dead": true })).await;
}

#[tokio::test]
async fn its_files_need_no_token_and_come_under_a_strict_policy() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    start([a.set("tokens.root.secret", "root").set("tokens.root.allow", "admin")]).await;
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../daemon/http/console")).unwrap();
    for name in folder.map(|file| file.unwrap().file_name().into_string().unwrap()) {
        let path = if name == "index.html" { "/".into() } else { format!("/console/{name}") };
        let answer = a.request(&format!("GET {path}"), &[], "").await;
        assert_eq!(answer.status, 200, "{path}");
        let policy = answer.headers["content-security-policy"].to_str().unwrap();
        assert!(
            policy.starts_with("default-src 'none'")
                && policy.contains("frame-ancestors 'none'")
                && !policy.contains("unsafe")
        );
    }
    a.request("GET /v1/status", &[], "").await.refused(401, "unauthorized", "token");
}

#[tokio::test]
async fn by_keyboard_alone_a_message_is_followed_to_its_end_and_a_peer_is_invited() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    b.shell("onceq queue set orders --lease 1h; onceq queue pause orders").await.ok();
    let Some(browser) = Browser::open(&lab, &a).await else { return };
    browser.see("#peers-list .badge", "up").await;
    browser.choose("Send a message").await;
    browser.press(&format!("orders@c{ENTER}")).await;
    browser.see("#send .error", "has no peer c").await;
    browser.press(&format!("\u{e003}b{TAB}2 äpples")).await;
    browser.choose("Send").await;
    browser.see("#receipts [aria-current]", "queued").await;
    b.shell("onceq queue resume orders").await.ok();
    browser.see("#receipts [aria-current]", "delivered").await;
    browser.screenshot("send").await;
    assert_bodies(&b.drain("orders").await, &["2 äpples".into()]);
    browser.see("#receipts [aria-current]", "consumed").await;
    browser.press(ESCAPE).await;
    assert_eq!(browser.focused().await, "Send a message");

    browser.choose("Invite a peer").await;
    browser.press(&format!("c{TAB}{}{ENTER}", a.link)).await;
    browser.see("#ticket-command", "onceq peer join onceq1-").await;
    browser.screenshot("invite").await;
    let c = lab.running("c").await;
    c.shell(&browser.texts("#ticket-command").await[0]).await.ok();
    browser.press(ESCAPE).await;
    browser.see("#peers-list tr:nth-child(2)", "cup").await;
    browser.finish().await;
}

#[tokio::test]
async fn a_subscription_is_made_and_a_publish_is_followed_to_each_destination() {
    let lab = Lab::new();
    let (mut a, _b, _relay) = lab.planned_pair();
    start([&mut a]).await;
    let Some(browser) = Browser::open(&lab, &a).await else { return };
    browser.choose("Add a subscription").await;
    browser.press(&format!("sales{TAB}<b>/#{TAB}billing, q@c{ENTER}")).await;
    browser.see("#subscription .error", "has no peer c").await;
    browser.press(&format!("\u{e003}b{ENTER}")).await;
    browser.see("#subscriptions-list", "sales<b>/#billing, q@b").await;
    browser.screenshot("subscriptions").await;
    browser.choose("Send a message").await;
    browser.press(&format!("<b>/north{TAB}m1{TAB} {ENTER}")).await;
    browser.see("#receipts", "q@b: queued").await;
    browser.see("#receipts", "billing: delivered").await;
    browser.screenshot("publish").await;
    browser.press(ESCAPE).await;
    browser.see("#queues-list", "billing").await;
    browser.choose("billing").await;
    browser.see("#queue-messages", "topic: <b>/north").await;
    browser.press(ESCAPE).await;
    browser.choose("sales").await;
    browser.choose("Delete").await;
    browser.see("#subscriptions-empty", "None yet").await;
    browser.finish().await;
}

#[tokio::test]
async fn text_stays_text_and_a_queue_is_redriven_paused_and_purged_only_when_confirmed() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    make_dead_letters(&a, "q", &[MARKUP.into()]).await;
    let hostile = json!({ "body": MARKUP, "key": MARKUP, "group": MARKUP, "content_type": "text/html", "headers": { MARKUP: MARKUP } });
    a.call("POST /v1/queues/q/batch", json!({ "messages": [hostile, { "body_base64": "AP8=" }] })).await.ok();
    a.batch("q", &numbered(3..=25)).await;
    let Some(browser) = Browser::open(&lab, &a).await else { return };
    browser.see("#stuck-list", "1 dead letter").await;
    browser.choose("q").await;
    browser.see("#queue-messages .badge", "rejected").await;
    browser.choose("Messages (25)").await;
    browser.see("#queue-messages", "shown in base64").await;
    assert_eq!(browser.texts("#queue-messages pre").await[..3], [MARKUP, "AP8=", "m3"]);
    assert_eq!(browser.texts("#queue-messages p").await[0].matches(MARKUP).count(), 4);
    assert_eq!(
        browser
            .evaluate("[document.querySelectorAll('dialog :is(img, script)').length, document.title]")
            .await,
        json!([0, "(1) a · onceq"])
    );
    browser.click("Next page").await;
    browser.see("#queue-messages pre", "m21").await;

    browser.choose("Redrive dead letters").await;
    browser.see("#queue-done", "Redrove 1 dead letter.").await;
    browser.choose("Pause").await;
    browser.see("#queue-pause", "Resume").await;
    assert_eq!(a.queue("q").await["settings"]["paused"], true);
    // The button ignores a press until the last question's `close` event has come, which a busy browser delays.
    let ask = async || {
        let is_asked = async || {
            if browser.texts("#confirm-text").await.is_empty() {
                browser.choose("Purge messages").await;
            }
            !browser.texts("#confirm-text").await.is_empty()
        };
        eventually("it asks", is_asked).await;
        browser.see("#confirm-text", "its 26 messages").await;
    };
    for refusal in [ENTER, ESCAPE] {
        ask().await;
        browser.screenshot("confirm").await;
        browser.press(refusal).await;
        assert_eq!(a.queue("q").await["depth"], 26);
    }
    ask().await;
    browser.choose("Purge").await;
    browser.see("#queue-done", "Purged 26 messages.").await;
    assert_eq!(a.queue("q").await["depth"], 0);
    browser.finish().await;
}

#[tokio::test]
async fn it_does_only_what_its_token_may_and_says_when_the_node_is_away() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    a.set("tokens.root.secret", "root").set("tokens.root.allow", "admin");
    a.set("tokens.reader.secret", "sécret")
        .set("tokens.reader.allow", "read")
        .set("tokens.reader.queues", "open");
    start([&mut a]).await;
    a.shell("export ONCEQ_TOKEN=root; onceq send open x; onceq send closed x").await.ok();
    let Some(browser) = Browser::open(&lab, &a).await else { return };
    browser.see("#sign-in", "needs a token").await;
    browser.press(&format!("wrong{ENTER}")).await;
    browser.see("#sign-in .error", "not one of this node's").await;
    browser.screenshot("sign-in").await;
    browser.press(&format!("sécret{ENTER}")).await;
    browser.see("#queues-list", "open").await;
    assert_eq!(browser.texts("#queues-list .link").await, ["open"]);
    browser.click("open").await;
    browser.click("Pause").await;
    browser.see("#queue .error", "lacks the right admin").await;
    browser.click("Close").await;

    a.kill();
    browser.see("#offline", "does not answer").await;
    start([&mut a]).await;
    eventually("it is back", async || browser.texts("#offline").await.is_empty()).await;
    browser.click("Sign out").await;
    browser.see("#sign-in", "needs a token").await;
    assert_eq!(
        browser.evaluate("[sessionStorage.length, localStorage.length, all('#overview').length]").await,
        json!([0, 0, 0])
    );
    browser.finish().await;
}

#[tokio::test]
async fn of_5000_queues_the_stuck_one_comes_first_and_any_can_be_found() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    for nth in 1..5000 {
        a.set(&format!("queues.q{nth}.lease"), "1m");
    }
    start([a.set("queues.zebra.paused", true)]).await;
    a.send("q4321", "x").await;
    let Some(browser) = Browser::open(&lab, &a).await else { return };
    browser.see("#queues-count", "5,000").await;
    let names = async || browser.texts("#queues-list .link").await;
    assert_eq!((names().await.len(), &*names().await[0]), (50, "zebra"));
    browser.click("Show more (4,950 left)").await;
    assert_eq!((names().await.len(), browser.focused().await), (100, names().await[50].clone()));
    browser.press("/q499").await;
    browser.see("#queues-count", "11 of 5,000").await;
    browser.press(&format!("{}{TAB}D", "\u{e003}".repeat(4))).await;
    browser.see("#queues-list tr:nth-child(2)", "q4321").await;
    browser.finish().await;
}

/// This one makes the README's picture.
#[tokio::test]
async fn a_busy_hub_shows_live_rates_and_fits_a_phone_in_light_and_dark() {
    let lab = Lab::new();
    let [mut hq, mut plant, mut shop, mut ship] =
        ["hq", "plant-2", "shop-17", "ship-4"].map(|name| lab.node(name));
    let relays = [&mut plant, &mut shop, &mut ship].map(|peer| peer.dial(&mut hq).unwrap());
    relays[0].set(Faults { delay: std::time::Duration::from_millis(19), ..Faults::default() });
    start([&mut hq, &mut plant, &mut shop, &mut ship]).await;
    hq.await_peer("ship-4", "state", "up").await;
    ship.stop().await.unwrap();
    make_dead_letters(
        &hq,
        "invoices",
        &[r#"{"order": 1017, "total": "12,40"}"#.into(), r#"{"order": 1023}"#.into()],
    )
    .await;
    let Some(browser) = Browser::open(&lab, &hq).await else { return };
    let mut round = 0.0_f64;
    let mut work = async || {
        round += 1.0;
        let wave = |most: f64, length: f64| numbered(0..=(most * (1.2 + (round / length).sin())) as u64);
        shop.batch("orders@hq", &wave(6.0, 17.0)).await;
        plant.batch("readings@hq", &wave(40.0, 41.0)).await;
        hq.batch("prices@shop-17", &wave(2.0, 9.0)).await;
        hq.batch("prices@ship-4", &wave(2.0, 9.0)).await;
        hq.ack("orders", &hq.receive("orders", "max=8").await).await;
        hq.ack("readings", &hq.receive("readings", "max=45").await).await;
    };
    let points = if std::env::var_os("ONCEQ_SCREENSHOTS").is_some() { 40 } else { 3 };
    let chart = "all('#queues-list tr:last-child .in .line')[0]?.getAttribute('d')?.split('L').length ?? 0";
    eventually("the chart has grown", async || {
        work().await;
        browser.evaluate(chart).await.as_u64() >= Some(points)
    })
    .await;
    assert!(!["0", ""].contains(&&*browser.texts("#queues-list tr:last-child td.wide").await[0]));
    browser.see("#stuck-list", "peer ship-4down").await;
    browser.see("#peers-list tr", "ship-4down").await;

    let mut backgrounds = Vec::new();
    for (device, width, height) in [("desktop", 1120, 915), ("phone", 360, 1300)] {
        for scheme in ["light", "dark"] {
            browser.emulate(width, height, scheme).await;
            backgrounds.push(browser.evaluate("getComputedStyle(document.body).backgroundColor").await);
            for view in ["overview", "queue"] {
                if view == "queue" {
                    browser.click("invoices").await;
                    browser.see("#queue-messages pre", "1017").await;
                }
                browser.screenshot(&format!("{view}-{device}-{scheme}")).await;
                browser.check_width(width).await;
            }
            browser.click("Close").await;
        }
    }
    assert_ne!(backgrounds[0], backgrounds[1]);
    browser.finish().await;
}
