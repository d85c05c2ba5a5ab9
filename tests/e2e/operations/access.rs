//! Tokens, HTTPS, and a node with neither.

use super::*;

const TOKENS: [(&str, &str, &str); 6] = [
    ("root", "admin", "*"),
    ("till", "send", "orders@b"),
    ("worker", "receive,send", "jobs*,done"),
    ("viewer", "read", "jobs*"),
    ("keeper", "admin", "jobs*"),
    ("idle", "", "*"),
];

async fn guarded(lab: &Lab) -> (Node, Node, Relay) {
    let (mut a, mut b, relay) = lab.planned_pair();
    for (name, allow, queues) in TOKENS {
        a.set(&format!("tokens.{name}.secret"), format!("secret-of-{name}"));
        a.set(&format!("tokens.{name}.allow"), allow).set(&format!("tokens.{name}.queues"), queues);
    }
    start([&mut b, a.set("log.level", "trace")]).await;
    (a, b, relay)
}

async fn with(node: &Node, token: &str, line: &str, body: impl ToString) -> Response {
    node.request(line, &[("Authorization", &format!("Bearer secret-of-{token}"))], body.to_string()).await
}

#[tokio::test]
async fn every_route_wants_a_token_a_right_and_a_pattern() {
    let lab = Lab::new();
    let (a, _b, _relay) = guarded(&lab).await;
    let hidden = with(&a, "root", "POST /v1/queues/payroll/messages", "x").await.ok();
    let document = a.get("/openapi.json").await;
    let mut routes = 0;
    for (template, methods) in
        document["paths"].as_object().unwrap().iter().filter(|(path, _)| path.starts_with("/v1"))
    {
        for method in methods.as_object().unwrap().keys() {
            let id = if template.starts_with("/v1/calls") { "payroll-1-0" } else { id(&hidden) };
            let path = template.replace("{address}", "payroll").replace("{id}", id).replace("{name}", "b");
            let query = if path.starts_with("/v1/publish") { "?topic=payroll" } else { "" };
            let line = format!("{} {path}{query}", method.to_uppercase());
            let bare = a.request(&line, &[], "").await;
            bare.refused(401, "unauthorized", "token");
            assert_eq!(bare.headers["www-authenticate"], "Bearer");
            with(&a, "nobody", &line, "").await.refused(401, "unauthorized", "token");
            with(&a, "idle", &line, "").await.refused(403, "forbidden", "lacks the right");
            let limited = with(&a, "keeper", &line, "").await;
            if method == "get"
                && ["/v1/queues", "/v1/peers", "/v1/peers/b", "/v1/node", "/v1/status"].contains(&&*path)
            {
                assert!(!limited.ok().to_string().contains("payroll"), "{line}");
            } else {
                limited.refused(403, "forbidden", "`keeper`");
            }
            routes += 1;
        }
    }
    assert!(routes >= 25, "{routes}");
    assert_eq!(with(&a, "root", "GET /v1/queues/payroll", "").await.ok()["depth"], 1);
    let shown = [
        a.log(),
        a.cli(&["config", "show"], b"").await.ok(),
        a.cli(&["config", "show", "--json"], b"").await.ok(),
    ];
    assert!(!shown.concat().contains("secret-of"));
}

#[tokio::test]
async fn a_token_can_do_just_what_it_is_given() {
    let lab = Lab::new();
    let (mut a, _b, _relay) = guarded(&lab).await;
    let sent = with(&a, "till", "POST /v1/queues/Orders@b/messages?until=delivered", "x").await.ok();
    with(&a, "till", &format!("GET /v1/messages/{}", id(&sent)), "").await.ok();
    for line in [
        "POST /v1/queues/orders/messages",
        "POST /v1/queues/orders@a/messages",
        "GET /v1/queues/orders@b",
        "GET /v1/peers",
    ] {
        with(&a, "till", line, "").await.refused(403, "forbidden", "`till`");
    }
    with(&a, "worker", "POST /v1/queues/jobs@a/messages", "x").await.ok();
    with(&a, "viewer", "POST /v1/queues/jobs/receive", "").await.refused(403, "forbidden", "receive");
    let lease =
        with(&a, "worker", "POST /v1/queues/jobs/receive", "").await.ok()["messages"][0]["lease"].take();
    let ack = |to| json!({ "leases": [lease], "send": [{ "to": to, "body": "x" }] });
    with(&a, "worker", "POST /v1/queues/jobs/ack", ack("orders@b")).await.refused(
        403,
        "forbidden",
        "orders@b",
    );
    with(&a, "worker", "POST /v1/queues/jobs/ack", ack("done")).await.ok();

    let names =
        |page: Response| ["jobs", "orders@b"].map(|name| page.text.contains(&format!("address=\"{name}\"")));
    assert_eq!(names(a.request("GET /metrics", &[], "").await), [false, false]);
    assert_eq!(names(with(&a, "viewer", "GET /metrics", "").await), [true, false]);
    assert_eq!(names(with(&a, "root", "GET /metrics", "").await), [true, true]);
    a.get("/readyz").await;

    a.cli(&["status"], b"").await.failed(1, "ONCEQ_TOKEN");
    a.environment.insert("ONCEQ_TOKEN".into(), "secret-of-till".into());
    a.cli(&["send", "orders@b", "--lines", "--until", "delivered"], b"a\nb\n").await.ok();
    std::fs::write(a.home.join("till"), "\u{feff}rotated\r\n").unwrap();
    a.settings.remove("tokens.till.secret");
    reload(a.set("tokens.till.secret_file", "till"), "ok").await;
    a.cli(&["send", "orders@b", "x"], b"").await.failed(1, "not one of this node's");
    a.environment.insert("ONCEQ_TOKEN".into(), "rotated".into());
    a.cli(&["send", "orders@b", "x"], b"").await.ok();
}

#[tokio::test]
async fn with_no_token_a_node_keeps_to_loopback_and_keeps_web_pages_out() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    for command in [&["serve"][..], &["config", "check"]] {
        a.cli(&[command, &["--http", "0.0.0.0:7420"]].concat(), b"")
            .await
            .failed(1, "http.allow_remote_without_token");
    }
    let status = async |a: &Node, header: (&str, &str)| {
        a.request("POST /v1/queues/q/messages", &[header], "x").await.status
    };
    let foreign = [
        ("Host", "evil.example:7420"),
        ("Host", "localhost.evil.example"),
        ("Origin", "http://evil.example"),
        ("Origin", "null"),
        ("Origin", "http://127.0.0.1:1"),
        ("Sec-Fetch-Site", "cross-site"),
    ];
    for header in foreign {
        assert_eq!(status(&a, header).await, 403, "{header:?}");
    }
    assert_eq!(a.get("/v1/queues").await, json!({ "queues": [] }));
    for header in [("Host", "LOCALHOST:1"), ("Host", "[::1]:7420"), ("Origin", &a.url())] {
        assert_eq!(status(&a, header).await, 200, "{header:?}");
    }
    assert_eq!(status(&a, ("Host", "hub:7420")).await, 403);
    reload(a.set("http.allow_remote_without_token", true).set("http.hosts", "hub.example"), "ok").await;
    a.cli(&["config", "check", "--http", "0.0.0.0:7420"], b"").await.ok();
    for (host, wanted) in
        [("hub:7420", 200), ("hub.example", 200), ("192.0.2.7:7420", 200), ("evil.example", 403)]
    {
        assert_eq!(status(&a, ("Host", host)).await, wanted, "{host}");
    }
}

#[tokio::test]
async fn https_is_served_and_sighup_takes_a_new_certificate_but_not_a_broken_one() {
    let lab = Lab::new();
    let mut a = lab.running("a").await;
    let make = "for n in old new; do openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
                -subj /CN=a -addext subjectAltName=IP:127.0.0.1 -keyout $n.key -out $n.pem; done";
    if a.shell(make).await.status != 0 {
        return skip("openssl is not installed");
    }
    let send = async |a: &Node, trusted: &str| {
        a.shell(&format!("onceq send q x --url https://{} --ca-file {trusted}.pem", a.http)).await
    };
    reload(a.set("http.tls_cert", "old.pem").set("http.tls_key", "old.key"), "ok").await;
    send(&a, "old").await.ok();
    send(&a, "new").await.failed(1, "not trusted");
    a.cli(&["status"], b"").await.failed(1, "https");
    reload(a.set("http.tls_cert", "new.pem"), "failed").await;
    send(&a, "old").await.ok();
    reload(a.set("http.tls_key", "new.key"), "ok").await;
    send(&a, "new").await.ok();
}

#[tokio::test]
async fn a_long_poll_gets_nothing_once_its_token_is_revoked() {
    let lab = Lab::new();
    let (mut a, _b, _relay) = guarded(&lab).await;
    let (worker, queue) =
        (a.client().unwrap().with_token("secret-of-worker").unwrap(), "jobs".parse().unwrap());
    let options = onceq_client::Receive::up_to(1).wait(std::time::Duration::from_secs(90));
    let revoke = async {
        eventually("it polls", async || with(&a, "root", "GET /v1/queues/jobs", "").await.status == 200)
            .await;
        reload(a.set("tokens.worker.secret", "another"), "ok").await;
        with(&a, "root", "POST /v1/queues/jobs/messages", "m1").await.ok();
    };
    let (polled, ()) = tokio::join!(worker.receive(&queue, options), revoke);
    assert!(polled.unwrap_err().to_string().contains("token"));
    assert_eq!(with(&a, "root", "POST /v1/queues/jobs/receive", "").await.ok()["messages"][0]["attempt"], 1);
}
