//! The operator's commands.

use super::*;

#[tokio::test]
async fn a_queue_is_looked_after_from_the_command_line() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let script = "onceq queue set q --max-attempts 1 --max-bytes 1MiB --lease 2m
        printf 'one\\n\\033[31mtwo\\n' | onceq send q --lines --group g --ttl 1h
        onceq send q three --delay 1h; onceq queue pause q; onceq queue resume q; onceq queue set q --lease default";
    a.shell(script).await.ok();
    let settings = a.queue("q").await["settings"].take();
    assert_eq!(
        (&settings["max_bytes"], &settings["lease"], &settings["paused"]),
        (&json!(1 << 20), &json!("30s"), &json!(false))
    );
    let peeked = a.cli(&["queue", "peek", "q", "--max", "2"], b"").await;
    assert!(peeked.err.contains("--after") && peeked.out.contains("\\u{1b}[31mtwo"), "{peeked:?}");
    a.settle("q", "nack", &a.receive("q", "").await, json!({})).await;
    assert!(a.cli(&["dead", "list", "q"], b"").await.ok().contains("max_attempts"));

    for (command, field, count) in [("dead purge", "dead", 1), ("queue purge", "depth", 2)] {
        a.shell(&format!("echo y | onceq {command} q")).await.failed(2, "--yes");
        assert_eq!(a.queue("q").await[field], count);
        assert_eq!(
            a.shell(&format!("onceq {command} q --yes --json")).await.ok(),
            format!("{{\"purged\":{count}}}\n")
        );
    }
    a.shell("onceq dead redrive q; onceq queue delete q --yes; onceq completions bash | grep -q redrive")
        .await
        .ok();
    a.cli(&["queue", "pause", "q"], b"").await.failed(1, "there is no queue");
    a.cli(&["queue", "set", "q"], b"").await.failed(2, "name a setting");
    a.cli(&["queue", "set", "q", "--max-depth", "many"], b"").await.failed(1, "max_depth");
}

#[tokio::test]
async fn lines_flow_into_a_queue_that_is_smaller_than_their_batch() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    configure(&a, "q", json!({ "max_depth": 7 })).await;
    let printed =
        a.shell("seq 200 | onceq send q --lines & onceq recv q --max 200 --wait 60s; wait $!").await.ok();
    assert!(printed.lines().eq((1..=200).map(|number| number.to_string())));
}

#[tokio::test]
async fn status_says_what_is_stuck_where_since_when_and_why() {
    let lab = Lab::new();
    let (a, mut b, _relay) = lab.pair().await;
    a.await_peer("b", "state", "up").await;
    assert!(a.cli(&["status"], b"").await.ok().contains("Nothing is stuck."));
    configure(&b, "q", json!({ "max_depth": 1 })).await;
    a.batch("q@b", &numbered(1..=3)).await;
    await_blocked(&a, "q@b", "queue_full").await;
    let stuck = async || {
        serde_json::from_str::<Value>(&a.cli(&["status", "--json"], b"").await.ok()).unwrap()["stuck"][0]
            .take()
    };
    let full = stuck().await;
    assert!(
        full["where"] == "q@b" && full["seconds"].is_f64() && text(&full["why"]).contains("full on b"),
        "{full}"
    );
    b.stop().await.unwrap();
    a.await_peer("b", "state", "down").await;
    assert!(text(&stuck().await["why"]).starts_with("down, with 2 messages waiting"));
    assert!(a.cli(&["status"], b"").await.ok().contains("STUCK"));
}

#[tokio::test]
async fn messages_that_recv_could_not_write_lose_no_attempt() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    configure(&a, "q", json!({ "max_attempts": 1 })).await;
    a.batch("q", &numbered(1..=300)).await;
    a.shell("onceq recv q --follow | head -n 100").await.ok();
    a.shell("onceq recv q > /dev/full").await.failed(1, "still in the queue");
    assert_bodies(&a.drain("q").await, &numbered(101..=300));
}

#[tokio::test]
async fn a_backup_replaces_only_a_backup() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.shell("onceq store backup old && onceq store backup old && echo precious > notes").await.ok();
    a.shell("onceq store backup notes").await.failed(1, "is not a backup");
    assert_eq!(a.shell("cat notes").await.ok(), "precious\n");
}
