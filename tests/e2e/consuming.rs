//! Long polls, leases, ack, nack and extend.

use std::slice::from_ref;

use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::support::*;

async fn with_messages(lab: &Lab, count: u64) -> Node {
    let node = lab.running("a").await;
    node.batch("q", &numbered(1..=count)).await;
    node
}

/// A receive makes its queue, so the queue's existence shows that the poll is waiting.
pub(crate) async fn await_poll(node: &Node, queue: &str) {
    let exists = async || node.request(&format!("GET /v1/queues/{queue}"), &[], "").await.status == 200;
    eventually("the poll is waiting", exists).await;
}

#[tokio::test]
async fn a_long_poll_is_answered_by_a_message_from_a_peer() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    assert_eq!(b.receive("other", "wait=50ms").await.len(), 0);
    let send = async {
        await_poll(&b, "q").await;
        a.send("q@b", "m1").await
    };
    assert_bodies(&tokio::join!(b.receive("q", "wait=90s&max=5"), send).0, &numbered(1..=1));
}

#[tokio::test]
async fn a_poll_whose_client_has_left_takes_nothing() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let mut gone = TcpStream::connect(a.http).await.unwrap();
    gone.write_all(b"POST /v1/queues/q/receive?wait=1h&lease=1h HTTP/1.1\r\nHost: localhost\r\n\r\n")
        .await
        .unwrap();
    await_poll(&a, "q").await;
    gone.shutdown().await.unwrap();
    tokio::io::copy(&mut gone, &mut tokio::io::sink()).await.unwrap();
    a.send("q", "m1").await;
    assert_eq!(a.receive("q", "wait=60s").await[0]["attempt"], 1);
}

#[tokio::test]
async fn a_lease_is_stale_only_once_its_message_was_leased_again() {
    let lab = Lab::new();
    let a = with_messages(&lab, 2).await;
    let first = a.receive("q", "max=2&lease=20ms").await;
    let second = a.receive("q", "wait=60s").await;
    assert_eq!((&second[0]["id"], &second[0]["attempt"]), (&first[0]["id"], &json!(2)));
    let half_stale = json!({ "done": 1, "stale": [first[0]["lease"]] });
    for _ in 0..2 {
        assert_eq!(a.ack("q", &first).await, half_stale);
        assert_eq!(a.ack("q", &second).await, json!({ "done": 1, "stale": [] }));
    }
    assert_eq!(a.queue("q").await["depth"], 0);
}

#[tokio::test]
async fn a_lease_is_good_only_for_its_own_queue() {
    let lab = Lab::new();
    let a = with_messages(&lab, 1).await;
    a.send("other", "x").await;
    let (leased, _) = (a.receive("q", "").await, a.receive("other", "").await);
    for queue in ["other", "unused"] {
        assert_eq!(a.ack(queue, &leased).await["done"], 0);
    }
    assert_eq!((&a.queue("q").await["depth"], &a.queue("other").await["depth"]), (&json!(1), &json!(1)));
}

#[tokio::test]
async fn a_nack_returns_a_message_to_its_place_or_delays_it_or_buries_it() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    let ids = a.batch("q@b", &numbered(1..=5)).await;
    a.flush("q@b").await;
    let got = b.receive("q", "max=4").await;
    b.settle("q", "nack", from_ref(&got[0]), json!({ "delay": "1h" })).await;
    b.settle("q", "nack", from_ref(&got[1]), json!({})).await;
    for _ in 0..2 {
        assert_eq!(b.settle("q", "nack", from_ref(&got[2]), json!({ "dead": true })).await["done"], 1);
    }
    assert_eq!(b.ack("q", from_ref(&got[2])).await["done"], 0);
    let queue = b.queue("q").await;
    assert_eq!(
        ["depth", "leased", "delayed", "dead"].map(|field| queue[field].as_u64().unwrap()),
        [4, 1, 1, 1]
    );
    assert_eq!(each("body", &b.drain("q").await), ["m2", "m5"]);
    assert_eq!(a.state(&ids[2], "consumed").await, "dead");

    b.settle("q", "nack", from_ref(&got[3]), json!({ "delay": "30ms" })).await;
    assert_eq!(each("body", &b.receive("q", "wait=60s&max=5").await), ["m4"]);
}

#[tokio::test]
async fn an_extended_lease_outlasts_its_neighbour() {
    let lab = Lab::new();
    let a = with_messages(&lab, 2).await;
    let got = a.receive("q", "max=2&lease=1s").await;
    assert_eq!(a.settle("q", "extend", from_ref(&got[0]), json!({ "lease": "1h" })).await["done"], 1);
    assert_eq!(each("body", &a.receive("q", "max=2&wait=60s").await), ["m2"]);
}

#[tokio::test]
async fn leases_acks_and_attempts_outlive_a_crash() {
    let lab = Lab::new();
    let mut a = with_messages(&lab, 3).await;
    let held = a.receive("q", "max=2&lease=1h").await;
    a.ack("q", from_ref(&held[0])).await;
    a.receive("q", "lease=200ms").await;
    crash(&mut a).await;
    let back = a.receive("q", "max=3&wait=60s").await;
    assert_eq!((each("body", &back), &back[0]["attempt"]), (vec!["m3".to_owned()], &json!(2)));
    assert_eq!(a.ack("q", &held).await["done"], 2);
}

#[tokio::test]
async fn a_receive_repeated_by_key_gets_the_messages_whose_answer_was_lost() {
    let lab = Lab::new();
    let mut a = with_messages(&lab, 4).await;
    let receive = async |node: &Node, key| {
        node.request("POST /v1/queues/q/receive?max=2", &[("Idempotency-Key", key)], "").await.ok()
    };
    let lost = receive(&a, "first").await;
    crash(&mut a).await;
    assert_eq!(receive(&a, "first").await, lost);
    assert_eq!(receive(&a, "second").await["messages"][0]["body"], "m3");
}

#[tokio::test]
async fn a_receive_stops_at_32_mib() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    for _ in 0..3 {
        a.send("q", vec![b'x'; 12 << 20]).await;
    }
    assert_eq!((a.receive("q", "max=3").await.len(), a.receive("q", "max=3").await.len()), (2, 1));
}
