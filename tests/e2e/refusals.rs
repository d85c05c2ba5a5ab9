//! Bad requests get an error that names the cause, and store nothing.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::support::*;

#[tokio::test]
async fn each_bad_request_is_refused_by_name() {
    let lab = Lab::new();
    let (a, _b, _relay) = lab.pair().await;
    let one = |message: Value| json!({ "messages": [{ "body": "fine" }, message] }).to_string();
    let too_many = json!({ "messages": vec![json!({ "body": "" }); 10_001] }).to_string();
    let cases: &[(&str, &str, u16, &str)] = &[
        ("q@nobody/messages", "x", 404, "nobody"),
        ("..%2Fq/messages", "x", 400, "../q"),
        ("%FF/messages", "x", 400, "UTF-8"),
        ("q/messages?untill=delivered", "x", 400, "untill"),
        ("q/messages?until=queued", "x", 400, "until"),
        ("q/messages?wait=1s&wait=2s", "x", 400, "twice"),
        ("q/messages?producer=p", "x", 400, "seq"),
        ("q/messages?producer=p&seq=0", "x", 400, "seq"),
        ("q/messages?producer=p&seq=18446744073709551615", "x", 400, "seq"),
        ("q/receive?wait=soon", "", 400, "wait"),
        ("q/receive?wait=9999y", "", 400, "wait"),
        ("q/receive?lease=0s", "", 400, "lease"),
        ("q/receive?max=0", "", 400, "max"),
        ("q/receive?max=10001", "", 400, "max"),
        ("q/receive", r#"{"max": 5}"#, 400, "query"),
        ("q@b/receive", "", 400, "another node"),
        ("q/batch", r#"{"messages": ["#, 400, "not JSON"),
        ("q/batch", "", 400, "JSON object"),
        ("q/batch", r#"{"mesages": []}"#, 400, "mesages"),
        ("q/batch", &one(json!({ "bdy": "x" })), 400, "bdy"),
        ("q/batch", &one(json!({ "body": 5 })), 400, "messages[1].body"),
        ("q/batch", &one(json!({})), 400, "messages[1]"),
        ("q/batch", &one(json!({ "body": "x", "body_base64": "eA==" })), 400, "exactly one"),
        ("q/batch", &one(json!({ "body_base64": "!" })), 400, "base64"),
        ("q/batch", &one(json!({ "body": "x", "key": "" })), 400, "key"),
        ("q/batch", &one(json!({ "body": "x", "key": "k".repeat(257) })), 413, "256"),
        ("q/batch", &one(json!({ "body": "x", "headers": { "h": "v".repeat(17_000) } })), 413, "headers"),
        ("q/batch", &one(json!({ "body": "x".repeat((16 << 20) + 1) })), 413, "messages[1]"),
        ("q/batch", &" ".repeat((32 << 20) + 1), 413, "32MiB"),
        ("q/batch", &too_many, 413, "10000"),
        ("q/ack", r#"{"leases": ["nonsense"]}"#, 400, "leases[0]"),
        ("q/ack", "{}", 400, "leases"),
        ("q/nack", r#"{"leases": [], "delay": "later"}"#, 400, "delay"),
        ("q/extend", r#"{"leases": []}"#, 400, "lease"),
    ];
    for (path, body, status, names) in cases {
        let code = match status {
            400 => "invalid",
            404 => "unknown_peer",
            _ => "too_large",
        };
        a.request(&format!("POST /v1/queues/{path}"), &[], body.to_string())
            .await
            .refused(*status, code, names);
    }
    a.request("POST /v1/queues/q/batch", &[("Idempotency-Key", "k")], one(json!({ "body": "" })))
        .await
        .refused(400, "invalid", "key");
    a.request("GET /v1/nothing", &[], "").await.refused(404, "not_found", "/v1/nothing");
    a.request("GET /v1/queues/q/receive", &[], "").await.refused(405, "method_not_allowed", "GET");
    a.request("GET /v1/messages/nonsense", &[], "").await.refused(404, "not_found", "nonsense");
    a.request("GET /v1/peers/nobody", &[], "").await.refused(404, "unknown_peer", "nobody");
    assert_eq!(a.get("/v1/queues").await, json!({ "queues": [] }));
}

#[tokio::test]
async fn an_id_that_was_never_given_out_has_no_receipt() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let id = a.batch("q", &numbered(1..=1)).await.remove(0);
    for number in ["-0", "-2", "-18446744073709551615"] {
        let other = id.replace("-1", number);
        a.request(&format!("GET /v1/messages/{other}?until=consumed"), &[], "").await.refused(
            404,
            "not_found",
            &other,
        );
    }
}

#[tokio::test]
async fn json_is_read_however_it_was_saved_and_whatever_its_content_type() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let marked = "\u{feff}{\r\n\"messages\": [{\"body\": \"é\\n\", \"key\": null}]}\r\n";
    for body in [Vec::from(marked), marked.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        a.request("POST /v1/queues/q/batch", &[("Content-Type", "application/x-www-form-urlencoded")], body)
            .await
            .ok();
    }
    assert_eq!(each("body", &a.drain("q").await), ["é\n", "é\n"]);
}

#[tokio::test]
async fn a_body_that_is_cut_short_or_stalls_or_never_ends_is_not_stored() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    start([a.set("limits.max_message_size", 8)]).await;
    let answer = async |rest: &str, hang_up: bool| {
        let mut stream = TcpStream::connect(a.http).await.unwrap();
        let head = "POST /v1/queues/q/messages HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n";
        stream.write_all(format!("{head}{rest}").as_bytes()).await.unwrap();
        if hang_up {
            stream.shutdown().await.unwrap();
        }
        let mut answer = String::new();
        stream.read_to_string(&mut answer).await.unwrap();
        answer
    };
    let (cut, stalled, chunked, announced) = tokio::join!(
        answer("Content-Length: 8\r\n\r\nhalf", true),
        answer("Content-Length: 8\r\n\r\nhalf", false),
        answer("Transfer-Encoding: chunked\r\n\r\n5\r\n12345\r\n5\r\n67890\r\n0\r\n\r\n", false),
        answer("Content-Length: 99999999999\r\nExpect: 100-continue\r\n\r\n", false),
    );
    assert!(!cut.contains(" 200 "), "{cut}");
    assert!(stalled.starts_with("HTTP/1.1 408"), "{stalled}");
    assert!(
        chunked.starts_with("HTTP/1.1 413") && announced.starts_with("HTTP/1.1 413"),
        "{chunked}{announced}"
    );
    assert_eq!(a.drain("q").await.len(), 0);
}

#[tokio::test]
async fn below_the_disk_reserve_sends_are_refused_and_consumers_still_drain() {
    let lab = Lab::new();
    let (a, mut b, _relay) = lab.pair().await;
    b.request("POST /v1/queues/q/messages", &[("Idempotency-Key", "k")], "m1").await.ok();
    crash(b.set("limits.min_free_disk", "1000TB")).await;
    b.request("POST /v1/queues/q/messages", &[], "x").await.refused(507, "disk_full", "min_free_disk");
    assert_eq!(
        b.request("POST /v1/queues/q/messages", &[("Idempotency-Key", "k")], "m1").await.ok()["duplicate"],
        true
    );
    a.send("q@b", "m2").await;
    eventually("the outbox says why", async || {
        a.queue("q@b").await["blocked"].to_string().contains("disk_full")
    })
    .await;
    assert_bodies(&b.drain("q").await, &numbered(1..=1));
    crash(b.set("limits.min_free_disk", 0)).await;
    a.flush("q@b").await;
    assert_bodies(&b.drain("q").await, &numbered(2..=2));
}
