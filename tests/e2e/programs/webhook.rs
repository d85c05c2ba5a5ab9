//! Queues that push to a receiver which the test plays.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use tokio::{
    net::TcpListener,
    sync::{mpsc, oneshot},
};

use super::*;

pub(crate) const SECRET: &str = "whsec_bWFkZSB1cCBmb3IgdGhlc2UgdGVzdHMgb25seQ==";

struct Receiver {
    url: String,
    posts: mpsc::UnboundedReceiver<Post>,
}

/// A request that waits for its answer. Dropping it closes the connection.
struct Post {
    head: http::request::Parts,
    body: Bytes,
    answer: oneshot::Sender<http::Response<Full<Bytes>>>,
}

impl Post {
    fn header(&self, name: &str) -> &str {
        self.head.headers[name].to_str().unwrap()
    }

    fn answer(self, status: u16, headers: &[(&str, &str)]) {
        let answer =
            headers.iter().fold(http::Response::builder().status(status), |answer, (name, value)| {
                answer.header(*name, *value)
            });
        drop(self.answer.send(answer.body("no such customer\n".into()).unwrap()));
    }
}

impl Receiver {
    async fn at(port: u16) -> Self {
        // A process that another test is starting holds all of this one's sockets for a moment, closed or not.
        let mut bound = None;
        eventually("the port is free", async || {
            bound = TcpListener::bind(("127.0.0.1", port)).await.ok();
            bound.is_some()
        })
        .await;
        let listener = bound.unwrap();
        let (url, (sender, posts)) =
            (format!("http://{}/hook?p=private", listener.local_addr().unwrap()), mpsc::unbounded_channel());
        let service = hyper::service::service_fn(move |request: http::Request<hyper::body::Incoming>| {
            let (sender, (head, body), (answer, answered)) =
                (sender.clone(), request.into_parts(), oneshot::channel());
            async move {
                drop(sender.send(Post { head, body: body.collect().await.unwrap().to_bytes(), answer }));
                answered.await
            }
        });
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let stream = hyper_util::rt::TokioIo::new(stream);
                tokio::spawn(
                    hyper::server::conn::http1::Builder::new().serve_connection(stream, service.clone()),
                );
            }
        });
        Self { url, posts }
    }

    async fn of(node: &Node, mut settings: Value) -> Self {
        let receiver = Self::at(0).await;
        (settings["webhook"], settings["webhook_secret"]) = (receiver.url.clone().into(), SECRET.into());
        node.call("PATCH /v1/queues/q", settings).await.ok();
        receiver
    }

    async fn next(&mut self) -> Post {
        tokio::time::timeout(PATIENCE, self.posts.recv()).await.unwrap().unwrap()
    }

    async fn expect(&mut self, body: &str, attempt: u32) -> Post {
        let post = self.next().await;
        assert_eq!(
            (&post.body, post.header("onceq-attempt")),
            (&body.to_owned().into(), &*attempt.to_string())
        );
        post
    }
}

pub(crate) async fn await_blocked(node: &Node, why: &str) {
    eventually(why, async || {
        node.queue("q").await["blocked"].as_str().is_some_and(|blocked| blocked.contains(why))
    })
    .await;
}

#[tokio::test]
async fn a_message_from_a_peer_is_posted_under_its_id_and_its_text_stays_in_its_headers() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let mut receiver = Receiver::at(0).await;
    std::fs::write(b.home.join("secret"), format!("\u{feff}{SECRET}\r\n")).unwrap();
    start([
        b.set("queues.q.webhook", &receiver.url).set("queue_defaults.webhook_secret_file", "secret"),
        &mut a,
    ])
    .await;
    let headers = json!({ "a b": "1\r\nAuthorization: é 100%" });
    let message = json!({ "body_base64": "AP8=", "key": "k", "group": "g", "content_type": "image/png", "content_encoding": "br", "headers": headers });
    let sent = a.call("POST /v1/queues/q@b/batch", json!({ "messages": [message] })).await.ok();
    let (id, post) = (text(&sent["messages"][0]["id"]), receiver.next().await);
    assert_eq!(
        (post.head.method.as_str(), &*post.head.uri.to_string(), &*post.body),
        ("POST", "/hook?p=private", &[0, 255][..])
    );
    for (name, value) in [
        ("idempotency-key", id),
        ("webhook-id", id),
        ("content-type", "image/png"),
        ("content-encoding", "br"),
        ("onceq-from", "a"),
        ("onceq-queue", "q"),
        ("onceq-key", "k"),
        ("onceq-group", "g"),
        ("onceq-header-a%20b", "1%0D%0AAuthorization: %C3%A9 100%25"),
    ] {
        assert_eq!(post.header(name), value);
    }
    assert_eq!(a.state(id, "delivered").await, "delivered");
    post.answer(204, &[]);
    assert_eq!(a.state(id, "consumed").await, "consumed");
    assert_eq!(b.metric("webhook_requests_total{result=\"ok\"}").await, 1.0);
    assert!(!b.cli(&["config", "show"], b"").await.ok().contains("whsec_"));
}

#[tokio::test]
async fn an_outage_of_the_receiver_keeps_the_order_and_heeds_retry_after_but_no_redirect() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let (port, mut elsewhere) = (onceq_rig::free_port().unwrap(), Receiver::at(0).await);
    let url = format!("http://127.0.0.1:{port}/private");
    a.call("PATCH /v1/queues/q", json!({ "webhook": url, "webhook_secret": SECRET })).await.ok();
    a.batch("q", &numbered(1..=3)).await;
    await_blocked(&a, "Connection refused").await;
    assert!(
        a.cli(&["status"], b"").await.ok().contains(&format!("webhook: http://127.0.0.1:{port} is failing"))
    );
    let mut receiver = Receiver::at(port).await;
    let first = receiver.next().await;
    assert_eq!(first.body, "m1");
    first.answer(200, &[]);

    let (post, asked) = (receiver.expect("m2", 1).await, Instant::now());
    post.answer(429, &[("Retry-After", "3")]);
    let post = receiver.expect("m2", 2).await;
    assert!(asked.elapsed() >= Duration::from_secs(3));
    post.answer(307, &[("Location", &elsewhere.url)]);
    let post = receiver.expect("m2", 3).await;
    await_blocked(&a, "redirects are not followed").await;
    post.answer(200, &[]);
    receiver.expect("m3", 1).await.answer(200, &[]);
    a.flush("q").await;
    assert!(elsewhere.posts.try_recv().is_err() && !a.log().contains("private"));
    assert_eq!(a.queue("q").await["blocked"], Value::Null);
}

#[tokio::test]
async fn a_port_that_accepts_and_closes_is_an_outage_that_keeps_the_order() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let port = onceq_rig::free_port().unwrap();
    let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
    let url = format!("http://127.0.0.1:{port}");
    a.call("PATCH /v1/queues/q", json!({ "webhook": url, "webhook_secret": SECRET })).await.ok();
    a.batch("q", &numbered(1..=3)).await;
    drop((listener.accept().await.unwrap(), listener));
    await_blocked(&a, "is failing").await;
    let mut receiver = Receiver::at(port).await;
    // A proxy may read the whole request before it finds that nothing is behind it.
    assert_eq!(receiver.next().await.body, "m1");
    for body in numbered(1..=3) {
        let post = receiver.next().await;
        assert_eq!(post.body, body);
        post.answer(200, &[]);
    }
}

#[tokio::test]
async fn status_names_the_message_that_a_receiver_always_refuses_and_the_way_out_works() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let id = a.send("q", vec![0xff]).await["id"].take();
    a.send("q", "next").await;
    let mut receiver = Receiver::of(&a, json!({})).await;
    receiver.next().await.answer(401, &[]);
    await_blocked(&a, "401").await;
    let status = a.cli(&["status"], b"").await.ok();
    assert!(status.contains(text(&id)) && status.contains("not UTF-8"), "{status}");
    a.shell(status.split('`').nth(1).unwrap()).await.ok();
    while let post = receiver.next().await
        && post.body != "next"
    {
        post.answer(401, &[]);
    }
    assert_eq!(a.get("/v1/queues/q/dead").await["messages"][0]["id"], id);
}

#[tokio::test]
async fn a_failing_message_holds_up_only_its_group_and_ends_as_a_dead_letter() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.send("q?group=g", "bad").await;
    a.send("q?group=g", "next").await;
    let mut receiver = Receiver::of(&a, json!({ "webhook_jobs": 4, "max_attempts": 3 })).await;
    let bad = receiver.expect("bad", 1).await;
    let id = bad.header("idempotency-key").to_owned();
    a.send("q", "other").await;
    receiver.expect("other", 1).await.answer(422, &[]);
    bad.answer(500, &[]);
    drop(receiver.expect("bad", 2).await);
    let last = receiver.expect("bad", 3).await;
    assert_eq!(last.header("idempotency-key"), id);
    last.answer(400, &[]);
    receiver.expect("next", 1).await.answer(200, &[]);
    a.flush("q").await;
    let mut reasons = each("reason", a.get("/v1/queues/q/dead").await["messages"].as_array().unwrap());
    reasons.sort();
    assert_eq!(reasons, ["max_attempts", "rejected"]);
}

#[tokio::test]
async fn a_request_that_a_crash_or_a_stop_cuts_off_is_repeated_first() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    let mut receiver = Receiver::of(&a, json!({ "lease": "1h" })).await;
    a.batch("q", &numbered(1..=2)).await;
    let _unanswered = receiver.expect("m1", 1).await;
    crash(&mut a).await;
    let _unanswered = receiver.expect("m1", 1).await;
    assert!(a.stop().await.unwrap().success());
    start([&mut a]).await;
    receiver.expect("m1", 1).await.answer(200, &[]);
    receiver.expect("m2", 1).await.answer(200, &[]);
    a.flush("q").await;
}

#[tokio::test]
async fn a_webhook_can_time_out_be_gone_be_moved_and_be_removed() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let mut first = Receiver::of(&a, json!({ "lease": "2s" })).await;
    a.send("q", "m1").await;
    let _unanswered = first.expect("m1", 1).await;
    let post = first.expect("m1", 2).await;
    post.answer(410, &[]);
    await_blocked(&a, "410 Gone; the queue is paused").await;

    let mut second = Receiver::of(&a, json!({ "lease": "1h" })).await;
    a.shell("onceq queue resume q").await.ok();
    let post = second.expect("m1", 2).await;
    a.shell("onceq queue set q --webhook none; onceq send q m2").await.ok();
    post.answer(200, &[]);
    eventually("it is acked", async || a.queue("q").await["depth"] == 1).await;
    assert_bodies(&a.drain("q").await, &numbered(2..=2));

    let _third = Receiver::of(&a, json!({ "webhook_jobs": 8 })).await;
    a.shell("onceq queue delete q --yes; onceq send other x").await.ok();
    assert_eq!(each("address", a.get("/v1/queues").await["queues"].as_array().unwrap()), ["other"]);
    assert!(first.posts.try_recv().is_err() && second.posts.try_recv().is_err());
}

#[tokio::test]
async fn a_receiver_that_hangs_on_large_messages_leaves_memory_for_other_consumers() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let mut receiver = Receiver::of(&a, json!({ "lease": "1h", "webhook_jobs": 8 })).await;
    for queue in ["q"; 6].into_iter().chain(["other"]) {
        a.send(queue, vec![b'x'; 15 << 20]).await;
    }
    let hanging = [receiver.next().await, receiver.next().await];
    assert_eq!(a.receive("other", "wait=90s").await.len(), 1);
    hanging.into_iter().for_each(|post| post.answer(200, &[]));
    for _ in 0..4 {
        let post = receiver.next().await;
        assert_eq!(post.header("onceq-attempt"), "1");
        post.answer(200, &[]);
    }
    a.flush("q").await;
}

#[tokio::test]
async fn only_a_full_admin_sets_or_sees_the_url_and_wrong_settings_are_named() {
    let lab = Lab::new();
    let (mut a, _b, _relay) = lab.planned_pair();
    for (token, right, queues) in [("root", "admin", "*"), ("local", "admin", "q"), ("reader", "read", "*")] {
        a.set(&format!("tokens.{token}.secret"), token).set(&format!("tokens.{token}.allow"), right);
        a.set(&format!("tokens.{token}.queues"), queues);
    }
    start([&mut a]).await;
    let url = Receiver::at(0).await.url;
    let with = async |token: &str, line: &str, body: Value| {
        a.request(line, &[("Authorization", &format!("Bearer {token}"))], body.to_string()).await
    };
    let whole = json!({ "webhook": url, "webhook_secret": SECRET });
    with("reader", "PATCH /v1/queues/q", whole.clone()).await.refused(403, "forbidden", "admin");
    with("local", "PATCH /v1/queues/q", whole.clone()).await.refused(403, "forbidden", "some queues");
    with("root", "PATCH /v1/queues/q@b", whole.clone()).await.refused(400, "invalid", "outbox");
    for (wrong, names) in [
        (json!({ "webhook": url }), "needs a webhook_secret"),
        (json!({ "webhook": "file:///x" }), "http://"),
        (json!({ "webhook": "127.0.0.1:8080/x" }), "http://"),
        (json!({ "webhook": "http://127.0.0.1:99999/x" }), "port"),
        (json!({ "webhook": "http://me:pw@127.0.0.1/x" }), "password"),
        (json!({ "webhook_secret": "whsec_c2hvcnQ=" }), "24 to 64 bytes"),
        (json!({ "webhook_jobs": 0 }), "1 to 64"),
    ] {
        with("root", "PATCH /v1/queues/q", wrong).await.refused(400, "invalid", names);
    }
    with("root", "GET /v1/queues/q", json!({})).await.refused(404, "not_found", "q");
    assert_eq!(with("root", "PATCH /v1/queues/q", whole).await.ok()["settings"]["webhook"], url);
    with("root", "PATCH /v1/queues/q", json!({ "webhook_secret": null })).await.refused(
        400,
        "invalid",
        "webhook_secret",
    );
    for (token, line) in
        [("reader", "GET /v1/status"), ("reader", "GET /v1/queues/q"), ("local", "PATCH /v1/queues/q")]
    {
        let shown = with(token, line, json!({})).await.ok().to_string();
        assert!(
            shown.contains("http://127.0.0.1:") && !shown.contains("private") && !shown.contains("whsec"),
            "{shown}"
        );
    }
    a.set("queues.other.webhook", url).write_config().unwrap();
    a.cli(&["config", "check"], b"").await.failed(1, "queues.other: a webhook needs a webhook_secret");
}

#[tokio::test]
async fn a_trace_goes_on_from_a_send_to_consumers_commands_and_webhooks() {
    const PARENT: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    let mut receiver = Receiver::of(&b, json!({})).await;
    let traced = [("traceparent", PARENT), ("tracestate", "a=1"), ("tracestate", "b=2%")];
    a.request("POST /v1/queues/q@b/messages", &traced, "m1").await.ok();
    let post = receiver.expect("m1", 1).await;
    assert_eq!([post.header("traceparent"), post.header("tracestate")], [PARENT, "a=1,b=2%"]);

    a.request("POST /v1/queues/run/messages", &traced, "m2").await.ok();
    let printed = a.shell("onceq recv run --exec 'echo $TRACEPARENT $TRACESTATE'").await.ok();
    assert_eq!(printed, format!("{PARENT} a=1,b=2%\n"));

    let (own, large) = (json!({ "Traceparent": "its own" }), json!({ "h": "x".repeat(16_380) }));
    let batch = json!({ "messages": [{ "body": "" }, { "body": "", "headers": own }, { "body": "", "headers": large }] });
    a.request("POST /v1/queues/read/batch", &traced, batch.to_string()).await.ok();
    for malformed in
        [&PARENT[1..], &PARENT.replace("b7ad6b7169203331", &"0".repeat(16)), &format!("{PARENT}-x")]
    {
        a.request("POST /v1/queues/read/messages", &[("traceparent", malformed), traced[1]], "").await.ok();
    }
    let listed = a.get("/v1/queues/read/messages").await;
    let headers: Vec<_> =
        listed["messages"].as_array().unwrap().iter().map(|one| one["headers"].clone()).collect();
    let both = json!({ "traceparent": PARENT, "tracestate": "a=1,b=2%" });
    assert_eq!(headers, [both, own, large, Value::Null, Value::Null, Value::Null]);
}

#[tokio::test]
async fn a_dead_letter_has_the_status_and_the_start_of_the_answer() {
    let (lab, mut receiver) = (Lab::new(), Receiver::at(0).await);
    let a = lab.running("a").await;
    a.call("PATCH /v1/queues/q", json!({ "webhook": receiver.url, "webhook_secret": SECRET })).await.ok();
    a.send("q", "x").await;
    receiver.posts.recv().await.unwrap().answer(422, &[]);
    eventually("it is dead", async || a.queue("q").await["dead"] == 1).await;
    let error = a.get("/v1/queues/q/dead").await["messages"][0]["error"].take();
    assert_eq!(error, "it answered 422 Unprocessable Entity: no such customer");
    assert!(!a.log().contains("customer"));
}
