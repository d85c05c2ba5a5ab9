//! HTTP as other clients write it.

use std::io::Write;

use flate2::{
    Compression,
    write::{DeflateEncoder, GzEncoder, ZlibEncoder},
};
use rustix::process::Signal;

use super::*;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

#[tokio::test]
async fn a_single_message_keeps_its_bytes_and_carries_its_encoding() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    let body = gzip(b"{}");
    for coding in ["GZip", "identity", "UTF-8"] {
        let headers = [("Content-Encoding", coding), ("Onceq-Header-Trace", "7")];
        a.request("POST /v1/queues/q@b/messages?until=delivered", &headers, body.clone()).await.ok();
    }
    assert_eq!(b.get("/v1/queues/q/messages").await["messages"][0]["content_encoding"], "gzip");
    let got = b.drain("q").await;
    assert!(
        got.iter().all(|message| bytes_of(message) == body && message["headers"] == json!({ "trace": "7" }))
    );
    assert_eq!(
        got.iter().map(|message| message["content_encoding"].as_str()).collect::<Vec<_>>(),
        [Some("gzip"), None, None]
    );
    let script = "echo hi | gzip | onceq send q --content-encoding gzip > /dev/null; onceq recv q --exec 'echo $ONCEQ_CONTENT_ENCODING; gunzip'";
    assert_eq!(b.shell(script).await.ok(), "gzip\nhi\n");
}

#[tokio::test]
async fn a_compressed_batch_is_decoded_within_the_limits() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let post = async |coding: &str, body: Vec<u8>| {
        a.request("POST /v1/queues/q/batch", &[("Content-Encoding", coding)], body).await
    };
    let batch = br#"{"messages": [{"body": "m1"}]}"#;
    let (mut zlib, mut bare) = (
        ZlibEncoder::new(Vec::new(), Compression::fast()),
        DeflateEncoder::new(Vec::new(), Compression::fast()),
    );
    zlib.write_all(batch).and_then(|()| bare.write_all(batch)).unwrap();
    let zstd = zstd::encode_all(&batch[..], 1).unwrap();
    for (coding, body) in [
        ("gzip", gzip(batch)),
        ("gzip", [gzip(&batch[..9]), gzip(&batch[9..])].concat()),
        ("deflate", zlib.finish().unwrap()),
        ("deflate", bare.finish().unwrap()),
        ("zstd, gzip", gzip(&zstd)),
        ("zstd", zstd),
        ("br", batch.into()),
    ] {
        post(coding, body).await.ok();
        assert_bodies(&a.drain("q").await, &numbered(1..=1));
    }
    let whole = gzip(batch);
    post("gzip", whole[..whole.len() - 4].into()).await.refused(400, "invalid", "gzip");
    post("identity", whole.clone()).await.refused(400, "invalid", "Content-Encoding: gzip");
    post("br", whole).await.refused(415, "unsupported_encoding", "gzip, deflate, zstd");
    post("gzip", gzip(&vec![b' '; 1 << 20]).repeat(4096)).await.refused(413, "too_large", "32MiB");
    assert!(a.drain("q").await.is_empty() && a.peak_memory().unwrap() < 300 << 20);
}

#[tokio::test]
async fn a_quoted_key_is_the_same_key_and_one_stored_with_its_quotes_still_stands() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let send = async |key: &str| {
        a.request("POST /v1/queues/q/messages", &[("Idempotency-Key", key)], "x").await.ok()
    };
    let first = send(r#""order-17""#).await;
    assert_eq!(send("order-17").await["id"], first["id"]);
    // As an earlier release stored the header.
    let old = a
        .call("POST /v1/queues/q/batch", json!({ "messages": [{ "body": "x", "key": r#""order-18""# }] }))
        .await
        .ok();
    assert_eq!(send(r#""order-18""#).await["id"], old["messages"][0]["id"]);
    a.cli(&["send", "q", "x", "--key", r#""order-19""#], b"").await.ok();
    assert_eq!(each("key", &a.drain("q").await), ["order-17", r#""order-18""#, r#""order-19""#]);
}

#[tokio::test]
async fn a_client_that_closes_its_side_is_answered_and_no_poll_waits_for_it() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    let (status, sent) =
        parsed(&half_closed(&a, &raw("POST /v1/queues/q@b/messages?until=delivered", "m1")).await);
    assert_eq!((status, &sent["state"]), (200, &json!("delivered")));
    let poll = raw("POST /v1/queues/q/receive?wait=1h&lease=1h", "");
    assert_eq!(parsed(&half_closed(&b, &poll).await).1["messages"][0]["body"], "m1");
    assert_eq!(parsed(&half_closed(&b, &poll).await), (200, json!({ "messages": [] })));
    assert_eq!(b.queue("q").await["leased"], 1);
    assert_eq!(
        parsed(&half_closed(&b, &raw("POST /v1/services/s/call?timeout=1h", "x")).await).1["code"],
        "not_run"
    );
}

#[tokio::test]
async fn a_message_that_is_leased_to_a_client_which_had_gone_comes_back_untried() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.send("q", "m1").await;
    let commits = a.metric("commits_total").await;
    a.signal(Signal::STOP).unwrap();
    drop(open(&a, &raw("POST /v1/queues/q/receive?lease=1h", "")).await);
    a.signal(Signal::CONT).unwrap();
    eventually("it has been leased", async || a.metric("commits_total").await > commits).await;
    assert_eq!(a.receive("q", "wait=60s").await[0]["attempt"], 1);
}

#[tokio::test]
async fn a_head_that_cannot_be_read_gets_a_problem_too() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let with = |headers: String| format!("GET /v1/node HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n");
    for (request, status, names) in [
        (with(format!("Cookie: {}\r\n", "x".repeat(1 << 20))), 431, "128KiB"),
        (with("A: b\r\n".repeat(600)), 431, "512 lines"),
        (raw(&format!("GET /{}", "x".repeat(70_000)), ""), 414, "path"),
        (raw("GET /v1/queues/two words", ""), 400, "%20"),
    ] {
        let (got, problem) = parsed(&half_closed(&a, &request).await);
        assert!(
            got == status && problem["status"] == status && text(&problem["detail"]).contains(names),
            "{problem}"
        );
    }
}

#[tokio::test]
async fn a_body_in_the_wrong_form_is_told_what_to_do() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    for (body, names) in [
        (r#"{"messages": [{"body": {"item": 1}}]}"#, "encode it as a string"),
        ("{\"body\": \"a\"}\n{\"body\": \"b\"}\n", "JSON Lines"),
        ("{\"messages\": []}\n{\"messages\": []}\n", "--lines"),
        (r#"{"body": "a"}"#, r#"{"messages": ["#),
        (r#"[{"body": "a"}]"#, "--json-array"),
    ] {
        a.request("POST /v1/queues/q/batch", &[], body).await.refused(400, "invalid", names);
    }
    let form = [("Content-Type", "multipart/form-data; boundary=b")];
    let sent = a.request("POST /v1/queues/q/messages", &form, "--b--").await.ok();
    assert!(text(&sent["hint"]).contains("--data-binary"));
    assert_eq!(each("body", &a.drain("q").await), ["--b--"]);
}

#[tokio::test]
async fn the_console_sends_through_a_proxy_that_rewrites_host_once_its_origin_is_set() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    let send = async |a: &Node, origin: &str| {
        a.request("POST /v1/queues/q/messages", &[("Origin", origin), ("Sec-Fetch-Site", "same-origin")], "x")
            .await
    };
    send(&a, "https://mq.example.com").await.refused(403, "forbidden", "http.origins");
    crash(a.set("http.origins", "https://MQ.example.com:443/onceq/")).await;
    send(&a, "https://mq.example.com").await.ok();
    for other in ["http://mq.example.com", "https://mq.example.com.example.org", "null"] {
        send(&a, other).await.refused(403, "forbidden", "another site");
    }
}
