//! The routes, the client library and the access rules, with nothing broken.

use std::time::Duration;

use futures_util::future::join_all;
use onceq_client::{CallError, Code};

use super::*;

#[tokio::test]
async fn a_call_is_handed_out_once_and_gets_its_reply_in_either_direction_and_on_one_node() {
    let lab = Lab::new();
    let (a, b, _relay) = linked(&lab).await;
    let answering = async {
        let taken = next(&b, "gate", "90s").await;
        assert_eq!((&taken["from"], &taken["body"]), (&json!("a"), &json!("open")));
        assert!((1.0..=90.0).contains(&taken["timeout_seconds"].as_f64().unwrap()));
        assert!(next(&b, "gate", "0s").await.is_null());
        assert_eq!(b.metric("calls_computing").await, 1.0);
        assert_eq!(reply(&b, &taken, "<b>opened").await.ok(), json!({}));
        reply(&b, &taken, "again").await.refused(404, "not_found", "has had one");
    };
    let (answer, ()) = tokio::join!(call(&a, "Gate@b", "open"), answering);
    assert_eq!((answer.status, &*answer.text), (200, "<b>opened"));
    assert_eq!(answer.headers["content-type"], "application/octet-stream");
    for (from, to) in [(&b, &a), (&a, &a), (&a, &b)] {
        assert_eq!(round_trip(from, to).await, "clock");
    }
    assert_eq!(a.metric("calls_total{outcome=\"replied\"}").await, 3.0);
    assert_eq!(
        (b.metric("calls_taken_total").await, a.get("/v1/queues").await),
        (2.0, json!({ "queues": [] }))
    );
}

#[tokio::test]
async fn the_library_carries_any_bytes_and_many_calls_at_once_with_one_commit() {
    let lab = Lab::new();
    let (a, b, _relay) = linked(&lab).await;
    let (caller, answerer, service) = (a.client().unwrap(), b.client().unwrap(), "flip@b".parse().unwrap());
    let commits = async || a.metric("commits_total").await + b.metric("commits_total").await;
    let before = commits().await;
    let flip = |bytes: &[u8]| bytes.iter().rev().copied().collect::<Vec<_>>();
    let answering = join_all((0..8).map(async |_| {
        while let Some(call) = answerer.next_call(&"flip".parse().unwrap(), PATIENCE).await.unwrap() {
            answerer.reply(&call.call, flip(&call.bytes().unwrap())).await.unwrap();
        }
    }));
    let calling = join_all((0..200).chain([16 << 20]).map(async |length| {
        for body in [random_bytes(length), vec![b'x'; length % 1000]] {
            assert!(caller.call(&service, body.clone(), PATIENCE).await.unwrap() == flip(&body), "{length}");
        }
    }));
    tokio::select! { _ = calling => {}, _ = answering => panic!("the calls never came") }
    assert_eq!((b.metric("calls_taken_total").await, commits().await - before), (402.0, 1.0));

    let error = caller.call(&"nobody@b".parse().unwrap(), "", Duration::from_millis(50)).await;
    assert!(
        matches!(&error, Err(CallError::NotRun(error)) if error.code() == Some(Code::NotRun)),
        "{error:?}"
    );
}

#[tokio::test]
async fn a_call_that_nobody_takes_in_time_is_not_run_then_or_later() {
    let lab = Lab::new();
    let (a, b, _relay) = linked(&lab).await;
    for (target, node) in [("gate@b?timeout=2s", &b), ("gate?timeout=2s", &a)] {
        let answer = call(&a, target, "open").await;
        assert_not_run(&answer, "onceq answer gate");
        assert_eq!(answer.json()["retry"], true);
        assert!(next(node, "gate", "0s").await.is_null());
    }
    // A caller that hangs up takes its call with it.
    tokio::select! { _ = call(&a, "gate@b?timeout=1h", "open") => panic!("it ended"), () = await_waiting(&b, 1) => {} }
    await_waiting(&b, 0).await;
    assert!(next(&b, "gate", "0s").await.is_null());
    assert_eq!(a.metric("calls_total{outcome=\"not_run\"}").await, 2.0);
}

#[tokio::test]
async fn a_call_that_is_taken_and_gets_no_reply_has_an_unknown_outcome() {
    let lab = Lab::new();
    let (a, b, _relay) = linked(&lab).await;
    let failing = async {
        let taken = next(&b, "gate", "90s").await;
        b.request(&format!("POST /v1/calls/{}/fail", text(&taken["call"])), &[], "it jammed\n").await.ok();
    };
    assert_unknown(&tokio::join!(call(&a, "gate@b", "open"), failing).0, "failed: it jammed");
    let (answer, taken) = tokio::join!(call(&a, "gate@b?timeout=3s", "open"), next(&b, "gate", "90s"));
    assert_unknown(&answer, "did not reply in time");
    reply(&b, &taken, "late").await.refused(404, "not_found", "stopped waiting");
    assert!(next(&b, "gate", "0s").await.is_null());
}

#[tokio::test]
async fn bad_requests_are_refused_by_name_and_run_nothing() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let mut c = lab.node("c");
    let _other = a.dial(&mut c).unwrap();
    a.set("limits.max_message_size", 2000);
    b.set("peers.a.queues", "gate");
    start([&mut b, c.set("limits.max_message_size", 1000), &mut a]).await;
    for (target, status, code, names) in [
        ("gate@nowhere", 404, "unknown_peer", "nowhere"),
        ("ga$te@b", 400, "invalid", "not a valid name"),
        ("gate@b?timeout=0s", 400, "invalid", "at least 1ms"),
        ("gate@b?timeout=soon", 400, "invalid", "timeout"),
        ("gate@b?timeout=2d", 400, "invalid", "at most"),
        ("gate@b?wait=1s", 400, "invalid", "`wait`"),
        ("safe@b", 503, "not_run", "does not list safe"),
    ] {
        let answer = call(&a, target, "x").await;
        answer.refused(status, code, names);
        assert_eq!(answer.json()["retry"], false, "{target}");
    }
    call(&a, "gate@b", vec![0; 2001]).await.refused(413, "too_large", "this node's");
    call(&a, "gate@c", vec![0; 1001]).await.refused(413, "too_large", "on c");
    a.request("POST /v1/services/gate@b/call", &[("Idempotency-Key", "k")], "").await.refused(
        400,
        "invalid",
        "Idempotency-Key",
    );
    a.request("POST /v1/services/gate@b/next", &[], "").await.refused(400, "invalid", "answer it there");
    for name in ["x", "gate-1-0"] {
        b.request(&format!("POST /v1/calls/{name}/reply"), &[], "").await.refused(404, "not_found", name);
    }
    assert_eq!(b.metric("calls_waiting").await + c.metric("calls_waiting").await, 0.0);

    let answering = async {
        let taken = next(&b, "gate", "90s").await;
        reply(&b, &taken, vec![0; 2001]).await.refused(413, "too_large", "on a");
        reply(&b, &taken, "shorter").await.ok();
    };
    assert_eq!(tokio::join!(call(&a, "gate@b", ""), answering).0.text, "shorter");
}

#[tokio::test]
async fn calling_needs_send_and_answering_needs_receive_on_the_service() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    for (name, allow, queues) in
        [("remote", "send", "gate"), ("motor", "receive", "gate"), ("other", "admin", "door")]
    {
        a.set(&format!("tokens.{name}.secret"), name)
            .set(&format!("tokens.{name}.allow"), allow)
            .set(&format!("tokens.{name}.queues"), queues);
    }
    start([&mut a]).await;
    let with = async |token: &str, path: &str| {
        a.request(&format!("POST /v1/{path}"), &[("Authorization", &format!("Bearer {token}"))], "").await
    };
    let answering = async {
        let taken = with("motor", "services/gate/next?wait=90s").await.ok();
        let path = format!("calls/{}/reply", text(&taken["calls"][0]["call"]));
        for (token, path) in [
            ("motor", "services/gate/call"),
            ("remote", "services/gate/next"),
            ("remote", &path),
            ("other", &path),
        ] {
            with(token, path).await.refused(403, "forbidden", token);
        }
        with("other", &path.replace("gate", "door")).await.refused(404, "not_found", "door");
        with("motor", &path).await.ok();
    };
    assert_eq!(tokio::join!(with("remote", "services/gate/call?timeout=90s"), answering).0.status, 200);
}

#[tokio::test]
async fn large_calls_that_wait_take_bounded_memory_and_leave_room_for_small_ones() {
    let lab = Lab::new();
    let (a, b, _relay) = linked(&lab).await;
    let large = Bytes::from(vec![0; 15 << 20]);
    let hogs = join_all((0..4).map(|_| call(&a, "hog@b", large.clone())));
    let others = async {
        await_waiting(&b, 4).await;
        call(&a, "hog@b", large.clone()).await.refused(429, "busy", "large calls");
        assert_not_run(&call(&b, "hog", large.clone()).await, "large calls");
        round_trip(&a, &b).await;
    };
    tokio::select! { ended = hogs => panic!("{ended:?}"), () = others => {} }
}
