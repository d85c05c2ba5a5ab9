//! The consoles of a node's two processes.

use super::*;
use crate::failover::Hub;

/// The test waits this out once, and a busy machine must not move the role before that.
const TIMEOUT: &str = "15s";
const REFUSED: &str = "performance.getEntriesByType('resource').filter((one) => one.responseStatus >= 400).map((one) => one.name)";

/// On a desk and on a phone.
async fn look(browser: &Browser, name: &str) {
    browser.screenshot(name).await;
    browser.emulate(375, 800, "dark").await;
    browser.check_width(375).await;
    browser.screenshot(&format!("{name}-phone")).await;
    browser.emulate(1120, 900, "light").await;
}

#[tokio::test]
async fn a_standby_says_what_it_is_and_its_page_follows_it_from_role_to_role() {
    let Some(mut hub) = Hub::running(TIMEOUT).await else { return };
    let [first, second] = &hub.processes;
    first.shell("onceq send orders x; onceq subscription set all --topic '#' --to orders").await.ok();
    let Some(browser) = Browser::open(&hub.lab, first).await else { return };
    browser.see("#node-facts", "active").await;
    browser.see("#processes-list", "standby").await;
    browser.see("#processes-list", "0 commits, 0s").await;
    browser.see("#processes-list tr:has(.good)", &format!(":{} this one", first.http.port())).await;
    browser.see("#queues-list", "orders").await;
    look(&browser, "active").await;

    browser.visit(second, "#queue/orders").await;
    browser.see("#standby-advice strong", &format!(":{}", first.http.port())).await;
    assert_eq!(browser.texts("h2").await, ["This process is a standby", "Failover"]);
    assert_eq!(browser.texts("button, dialog, .error").await, [""; 0]);
    assert_eq!(browser.evaluate("document.title").await, "hub (standby) · onceq");
    look(&browser, "standby").await;
    assert_eq!(browser.evaluate(REFUSED).await, json!([]));

    hub.processes[0].stop().await.unwrap();
    browser.see("#queue-messages pre", "x").await;
    browser.see("#stuck-list", "no standby is running").await;
    browser.see("#subscriptions-list", "all").await;
    assert_eq!(browser.texts("#standby").await, [""; 0]);

    hub.postgres.kill();
    browser.see("#standby-advice", "cannot take over").await;
    browser.see("#stuck-list", "cannot use the database").await;
    assert_eq!(browser.texts("dialog, .error").await, [""; 0]);
    look(&browser, "standby-without-database").await;
    browser.finish().await;
}
