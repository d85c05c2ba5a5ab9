//! `onceq bench`: what it counts and what it leaves, never how fast it is.

use crate::support::*;

async fn bench(node: &Node, words: &[&str]) -> Value {
    serde_json::from_str(&node.cli(&[&["bench", "--json"], words].concat(), b"").await.ok()).unwrap()
}

#[tokio::test]
async fn bench_sends_and_consumes_just_what_it_reports() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    let (far, mut total) = (b.url(), 0.0);
    for shape in [
        &["--messages", "2500"][..],
        &["--messages", "50", "--batch", "1", "--keys", "--until", "delivered"],
        &["--messages", "300", "--batch", "7", "--keys", "--bodies", "json", "--until", "delivered"],
        &["--messages", "3", "--size", "2MiB"],
        &["--duration", "50ms", "--size", "0", "--connections", "1"],
    ] {
        let report = bench(&a, &[&["q@b", "--far-url", &far], shape].concat()).await;
        let [accepted, delivered, consumed] =
            ["accepted", "delivered", "consumed"].map(|phase| report[phase]["messages"].as_f64().unwrap());
        assert!(accepted > 0.0 && accepted == delivered && accepted == consumed, "{report}");
        assert!(shape[0] != "--messages" || shape[1] == accepted.to_string(), "{report}");
        let latency =
            ["p50", "p99", "max"].map(|name| report["accepted"]["latency_ms"][name].as_f64().unwrap());
        assert!(latency[0] > 0.0 && latency.is_sorted(), "{report}");
        total += accepted;
        assert_eq!(
            [a.metric("messages_accepted_total").await, b.metric("messages_consumed_total").await],
            [total; 2]
        );
    }
    let table = a.cli(&["bench", "--messages", "1200"], b"").await.ok();
    assert!(table.contains("P99 MS") && table.matches("1,200").count() >= 3, "{table}");
    assert_eq!(a.queue("bench").await["depth"], 0);
    assert_eq!(bench(&a, &["left@b", "--messages", "10"]).await["consumed"], Value::Null);
    assert_eq!(b.queue("left").await["depth"], 10);
}

#[tokio::test]
async fn bench_acks_no_message_that_it_did_not_send() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    a.send("orders", "real").await;
    a.cli(&["bench", "orders"], b"").await.failed(1, "has 1 message already");

    // With this token it cannot see that beforehand.
    a.set("tokens.load.secret", "a secret for the load")
        .settings
        .insert("tokens.load.allow".into(), r#"["send", "receive"]"#.into());
    a.environment.insert("ONCEQ_TOKEN".into(), "a secret for the load".into());
    crash(&mut a).await;
    a.cli(&["bench", "orders", "--messages", "5"], b"").await.failed(1, "did not send");
    let first: Value = serde_json::from_str(&a.cli(&["recv", "orders", "--json"], b"").await.ok()).unwrap();
    assert_eq!((&first["body"], &first["attempt"]), (&json!("real"), &json!(1)));
}

#[tokio::test]
async fn bench_names_what_is_wrong() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    for (words, status, why) in [
        (&["q@nobody"][..], 1, "no peer `nobody`"),
        (&["--size", "17MiB"], 1, "max_message_size"),
        (&["--size", "1MiB", "--batch", "100"], 2, "lower --batch"),
        (&["--far-url", "127.0.0.1:1"], 2, "bench@hq"),
        (&["--connections", "0"], 2, "--connections"),
    ] {
        a.cli(&[&["bench"], words].concat(), b"").await.failed(status, why);
    }
    a.kill();
    a.cli(&["bench"], b"").await.failed(1, "cannot reach a node");
}
