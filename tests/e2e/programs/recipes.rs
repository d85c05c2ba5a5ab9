//! The recipes of docs/programs.md, run as they stand.

use std::process::Command;

use super::{webhook::SECRET, *};

pub(super) async fn shop_and_hq(lab: &Lab) -> (Node, Node, Relay) {
    let (mut shop, mut hq) = (lab.node("shop"), lab.node("hq"));
    let relay = shop.dial(&mut hq).unwrap();
    start([&mut hq, &mut shop]).await;
    (shop, hq, relay)
}

/// It has the client of this checkout, and writes no cache into that.
fn python(file: &str) -> Command {
    let mut python = Command::new("python3");
    python.arg("-B").arg(example(file)).env("PYTHONPATH", example("../cli/python"));
    python
}

async fn sends_and_consumes_an_order(mut recipe: Command) {
    let lab = Lab::new();
    let (shop, hq, _relay) = shop_and_hq(&lab).await;
    // Nothing listens there.
    let proxy = format!("http://127.0.0.1:{}", onceq_rig::free_port().unwrap());
    recipe.env("SHOP_URL", shop.url()).env("HQ_URL", hq.url()).env("http_proxy", proxy);
    recipe.env_remove("no_proxy").env_remove("NO_PROXY");
    assert_eq!(run(recipe, b"").await.ok(), "shop wants 2 apples\nconsumed\n");
}

#[tokio::test]
async fn curl_sends_and_consumes_an_order() {
    if is_installed("curl") && is_installed("jq") {
        sends_and_consumes_an_order(Command::new(example("curl.sh"))).await;
    }
}

#[tokio::test]
async fn python_sends_and_consumes_an_order() {
    if python_has("httpx").await {
        sends_and_consumes_an_order(python("order.py")).await;
    }
}

#[tokio::test]
async fn javascript_sends_and_consumes_an_order() {
    if is_installed("node") {
        let mut node = Command::new("node");
        node.arg(example("order.mjs"));
        sends_and_consumes_an_order(node).await;
    }
}

#[tokio::test]
async fn rust_sends_and_consumes_an_order() {
    match Path::new(env!("CARGO_BIN_EXE_onceq")).with_file_name("examples/order") {
        built if built.exists() => sends_and_consumes_an_order(Command::new(built)).await,
        _ => skip("only `cargo test --workspace` builds the example"),
    }
}

/// The verifier is Standard Webhooks' own.
#[tokio::test]
async fn the_webhook_receiver_takes_only_what_is_signed_with_its_secret() {
    if !python_has("standardwebhooks").await {
        return;
    }
    let lab = Lab::new();
    let (a, port) = (lab.running("a").await, onceq_rig::free_port().unwrap());
    let mut receiver = python("webhook.py");
    receiver.arg(port.to_string()).env("WEBHOOK_SECRET", SECRET);
    let _receiver = background(receiver, &a, "receiver");
    let old = format!("whsec_{}", "A".repeat(32));
    let set = format!("onceq queue set q --webhook http://127.0.0.1:{port} --webhook-secret-file secret");
    a.shell(&format!("echo {old} > secret; {set}")).await.ok();
    let ids = a.batch("q", &[r#"{"item": "crème"}"#.into(), "no JSON".into()]).await;
    await_text(&a, "receiver", "\" 401").await;
    a.shell(&format!("echo {SECRET} >> secret; {set}")).await.ok();
    assert_eq!(
        [a.state(&ids[0], "consumed").await, a.state(&ids[1], "consumed").await],
        ["consumed", "dead"]
    );
    await_text(&a, "receiver", &format!("{} {{'item': 'crème'}}", ids[0])).await;
}
