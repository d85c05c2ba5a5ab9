//! Starting, stopping and watching a node.

use std::os::unix::fs::PermissionsExt;

use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::{consuming::await_poll, links::await_error, support::*};

#[tokio::test]
async fn sigterm_answers_the_long_polls_and_exits_cleanly() {
    let lab = Lab::new();
    let (mut a, b, _relay) = lab.pair().await;
    b.await_peer("a", "state", "up").await;
    let mut stalled = TcpStream::connect(a.http).await.unwrap();
    stalled
        .write_all(b"POST /v1/queues/q/messages HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nhalf")
        .await
        .unwrap();
    let url = a.url();
    let (poll, wait, status) = tokio::join!(
        request(&url, "POST /v1/queues/idle/receive?wait=1h", &[], ""),
        request(&url, "POST /v1/queues/busy/messages?until=consumed&wait=1h", &[], "x"),
        async {
            await_poll(&a, "idle").await;
            await_poll(&a, "busy").await;
            a.stop().await.unwrap()
        },
    );
    assert!(status.success());
    assert_eq!(poll.unwrap().ok(), json!({ "messages": [] }));
    assert_eq!(wait.unwrap().ok()["state"], "delivered");
    await_error(&b, "a", "stopping").await;
}

#[tokio::test]
async fn a_second_node_on_the_same_directory_or_port_is_refused_and_the_first_goes_on() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.cli(&["serve"], b"").await.failed(1, &format!("{} is already in use", a.data_dir.display()));
    let elsewhere = lab.path().join("elsewhere");
    a.cli(&["serve", "--data-dir", elsewhere.to_str().unwrap()], b"").await.failed(1, &a.http.to_string());
    assert_eq!(a.cli(&["key"], b"").await.ok().trim(), a.key);
    assert_eq!(a.send("q", "x").await["state"], "delivered");
}

#[tokio::test]
async fn a_node_runs_with_no_file_and_keeps_its_first_name() {
    let lab = Lab::new();
    let mut a = lab.node("first");
    let variables = [
        ("ONCEQ_CONFIG", String::new()),
        ("HOME", lab.path().display().to_string()),
        ("XDG_DATA_HOME", String::new()),
    ];
    a.environment.extend(variables.map(|(name, value)| (name.into(), value)));
    a.environment.insert("ONCEQ_HTTP__LISTEN".into(), a.http.to_string());
    a.environment.insert("ONCEQ_LINK__LISTEN".into(), a.link.to_string());
    a.environment.insert("ONCEQ_NODE__NAME".into(), "first".into());
    start([&mut a]).await;
    let before = a.get("/v1/node").await;
    a.environment.remove("ONCEQ_NODE__NAME");
    crash(&mut a).await;
    let after = a.get("/v1/node").await;
    assert_eq!(
        (&after["name"], &after["key"], &after["store_id"]),
        (&json!("first"), &before["key"], &before["store_id"])
    );
    for file in ["node.key", "store.redb", "store.redb-log"] {
        let metadata = lab.path().join(".local/share/onceq").join(file).metadata().unwrap();
        assert_eq!(metadata.permissions().mode() & 0o777, 0o600);
    }
}

#[tokio::test]
async fn a_damaged_key_file_is_refused_and_not_replaced() {
    let lab = Lab::new();
    let a = lab.node("a");
    std::fs::write(a.home.join("node.key"), "").unwrap();
    a.cli(&["serve"], b"").await.failed(1, "node.key is not an onceq key file");
    assert_eq!(std::fs::read(a.home.join("node.key")).unwrap(), b"");
}

#[tokio::test]
async fn logs_can_be_json() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    start([a.set("log.format", "json")]).await;
    a.stop().await.unwrap();
    let lines: Vec<Value> = a.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["message"] == "node started" && line["name"] == "a"));
    assert_eq!(lines.last().unwrap()["message"], "stopped");
}

#[tokio::test]
async fn metrics_count_what_happened() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    for _ in 0..2 {
        a.request("POST /v1/queues/q@b/messages", &[("Idempotency-Key", "k")], "x").await.ok();
        a.send("q@b?producer=p&seq=1&until=delivered", "y").await;
    }
    b.ack("q", &b.receive("q", "").await).await;
    for (node, name, wanted) in [
        (&a, "messages_accepted_total", 2.0),
        (&a, "messages_forwarded_total", 2.0),
        (&a, "duplicates_total{layer=\"key\"}", 1.0),
        (&a, "duplicates_total{layer=\"producer\"}", 1.0),
        (&a, "queue_depth{address=\"q@b\"}", 0.0),
        (&a, "peer_up{peer=\"b\"}", 1.0),
        (&b, "messages_delivered_total", 2.0),
        (&b, "messages_consumed_total", 1.0),
        (&b, "queue_depth{address=\"q\"}", 1.0),
    ] {
        assert_eq!(node.metric(name).await, wanted, "{name}");
    }
    for name in [
        "queue_oldest_age_seconds",
        "commits_total",
        "commit_duration_seconds_sum",
        "store_bytes",
        "barrier_entries",
    ] {
        assert!(b.metric(name).await > 0.0, "{name}");
    }
    assert!(a.metric("frames_sent_total{frame=\"ack_ack\"}").await > 0.0);

    let page = b.request("GET /metrics", &[], "").await.text;
    assert!(!cfg!(target_os = "linux") || page.contains("\nprocess_resident_memory_bytes "));
    if !is_installed("promtool") {
        return;
    }
    let mut promtool = std::process::Command::new("promtool");
    promtool.args(["check", "metrics"]);
    run(promtool, page.as_bytes()).await.ok();
}

#[tokio::test]
async fn every_route_in_the_openapi_document_exists() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let document = a.get("/openapi.json").await;
    let paths = document["paths"].as_object().unwrap();
    assert!(paths.contains_key("/v1/queues/{address}/batch"));
    for (path, methods) in paths {
        for method in methods.as_object().unwrap().keys() {
            // Else a call would wait for an answerer.
            let query = if path.ends_with("/call") { "?timeout=0s" } else { "" };
            let line = format!("{} {}{query}", method.to_uppercase(), path.replace(['{', '}'], ""));
            let answer = a.request(&line, &[], "").await;
            assert!(
                answer.status != 405 && answer.status < 500 && !answer.text.contains("no route"),
                "{line}: {answer:?}"
            );
        }
    }
    for reference in document.to_string().split("#/components/schemas/").skip(1) {
        let name = reference.split('"').next().unwrap();
        assert!(document["components"]["schemas"][name].is_object(), "{name} is not defined");
    }
}
