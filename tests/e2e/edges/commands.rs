//! Commands act on what they were told, and say what was probably meant.

use super::*;

#[tokio::test]
async fn key_prints_that_of_the_node_at_the_url_and_makes_none() {
    let lab = Lab::new();
    let (a, b) = (lab.running("a").await, lab.node("b"));
    let script = format!(
        "unset ONCEQ_CONFIG; export XDG_DATA_HOME=$PWD/new; onceq key --url {0}; ONCEQ_URL={0} onceq key; ! ls new",
        a.url()
    );
    assert_eq!(b.shell(&script).await.ok(), format!("{0}\n{0}\n", a.key));
    assert_eq!(b.cli(&["key", "--url", &a.url()], b"").await.ok().trim(), a.key);
    a.cli(&["key", "--url", &b.url()], b"").await.failed(1, "cannot reach");
}

#[tokio::test]
async fn no_flag_is_ignored_in_silence() {
    let lab = Lab::new();
    let (a, stopped) = (lab.running("a").await, lab.node("stopped"));
    for command in [
        "serve",
        "config check",
        "config show",
        "store check",
        "store compact",
        "store salvage",
        "store restore x",
        "demo",
        "plan",
        "simulate",
        "manual x",
        "completions bash",
    ] {
        for flag in ["--url", "--ca-file"] {
            a.shell(&format!("onceq {command} {flag} x"))
                .await
                .failed(2, &format!("{flag} cannot be used here"));
        }
    }
    a.shell("onceq key --name hq").await.failed(0, "--name has no effect");
    a.shell("onceq health --url $ONCEQ_URL --config other.toml").await.failed(0, "--config has no effect");
    a.shell("onceq store backup - --json").await.failed(0, r#""node":"a""#);
    a.cli(&["health", "--config", stopped.config_path().to_str().unwrap()], b"")
        .await
        .failed(1, &stopped.url());
    a.send("q", "x").await;
    for (script, field) in [
        ("onceq completions bash --json", "script"),
        ("onceq manual pages --json", "folder"),
        ("onceq recv q --exec true --json", "outcome"),
        ("onceq call s x > /dev/null & onceq answer s --exec true --max 1 --json; wait", "outcome"),
    ] {
        let printed: Value = serde_json::from_str(&a.shell(script).await.ok()).unwrap();
        assert!(printed[field].is_string(), "{script}");
    }
}

#[tokio::test]
async fn backup_and_restore_name_the_node_and_anothers_backup_needs_a_yes() {
    let lab = Lab::new();
    let (a, mut b) = (lab.running("a").await, lab.running("b").await);
    a.send("q", "m1").await;
    b.shell(&format!("onceq store backup a.backup --config {}", a.config_path().display()))
        .await
        .failed(0, "the node `a`");
    b.shell(&format!("onceq store backup x --url {} --config onceq.toml", a.url()))
        .await
        .failed(1, "that answers is `a`");
    b.kill();
    b.shell("onceq store restore a.backup").await.failed(2, "give `b` the store of another node, `a`");
    b.shell("rm -r data; onceq store restore a.backup").await.failed(2, "another node");
    b.shell("! ls data/store.redb*; onceq store restore a.backup --yes")
        .await
        .failed(0, "Restored the node `a`");
    start([&mut b]).await;
    assert_bodies(&b.drain("q").await, &numbered(1..=1));
}

#[tokio::test]
async fn a_ticket_is_taken_from_a_mail_can_be_revoked_and_warns_of_the_peer_that_it_replaces() {
    let lab = Lab::new();
    let (hub, shop) = (lab.running("hub").await, lab.running("shop").await);
    let first = hub.shell("onceq peer invite shop").await;
    assert!(!first.err.contains("warning"));
    hub.shell("onceq peer remove shop").await.failed(2, "revoke");
    hub.shell("onceq peer remove shop --yes").await.failed(0, "Revoked");
    shop.call("POST /v1/join", json!({ "ticket": first.ok() })).await.refused(403, "forbidden", "ticket");
    hub.shell("onceq peer remove shop --yes").await.failed(1, "shop");

    let ticket = hub.shell("onceq peer invite shop --ttl 1H").await.ok();
    let (start, end) = ticket.trim().split_at(40);
    shop.cli(&["peer", "join", "-"], format!("> > \"{start}\r\n> > {end}\".\r\n").as_bytes()).await.ok();
    hub.shell("onceq peer invite shop").await.failed(0, "shop is a peer already");
}

#[tokio::test]
async fn the_manuals_placeholders_are_no_secrets_and_a_short_one_is_warned_of() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    let manual = [
        include_str!("../../../docs/operating.md"),
        include_str!("../../../docs/access.md"),
        include_str!("../../../config/onceq.toml"),
    ]
    .concat();
    let shown: Vec<_> =
        manual.split("secret = \"").skip(1).filter_map(|rest| rest.split('"').next()).collect();
    assert!(shown.contains(&"..."));
    for placeholder in shown {
        let setting = if placeholder.starts_with("whsec_") {
            "QUEUE_DEFAULTS__WEBHOOK_SECRET"
        } else {
            "TOKENS__T__SECRET"
        };
        a.shell(&format!("ONCEQ_{setting}='{placeholder}' onceq config check"))
            .await
            .failed(1, "placeholder");
    }
    a.set("tokens.t.allow", "admin").set("tokens.t.secret_file", "secret").write_config().unwrap();
    a.shell("echo ... > secret; onceq config check").await.failed(1, "placeholder");
    assert!(!a.shell("echo sixteen letters. > secret; onceq config check").await.err.contains("warning"));
    a.shell("echo hunter2 > secret; onceq config check").await.failed(0, "tokens.t is short");
    start([&mut a]).await;
    eventually("the log warns", async || a.log().contains("tokens.t is short")).await;
}

#[tokio::test]
async fn slips_are_taken_as_meant_or_told_what_was() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let https = format!("status --url https://{}", a.http);
    for (words, status, names) in [
        ("send q -", 0, "to read standard input"),
        ("send q @order.json", 0, "--file order.json"),
        ("send q x --ttl 1H --url $ONCEQ_URL/v1/", 0, ""),
        ("send q x --ttl 300", 2, "did you mean 300s?"),
        (&https, 1, &format!("did you mean {}?", a.url())),
        ("consume q", 2, "onceq recv"),
        ("reload", 2, "SIGHUP"),
    ] {
        a.shell(&format!("onceq {words}")).await.failed(status, names);
    }
    assert_eq!(a.shell("onceq send q @everyone").await.err, "");
    assert_eq!(each("body", &a.drain("q").await), ["-", "@order.json", "x", "@everyone"]);
}

#[tokio::test]
async fn exec_says_when_a_failure_has_made_a_dead_letter() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.shell("onceq queue set q --max-attempts 2; onceq send q x").await.ok();
    a.shell("onceq recv q --exec false").await.failed(1, "nacked for");
    let last = a.shell("onceq recv q --wait 60s --exec false").await;
    assert!(last.err.contains("now a dead letter") && !last.err.contains("nacked"), "{last:?}");
}
