//! The node's own limits, each with a quick refusal that names it.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
};

use super::*;

#[tokio::test]
async fn too_many_queues_or_producers_are_refused_until_some_go() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    start([a.set("limits.max_queues", 2).set("limits.max_producers", 1), &mut b]).await;
    a.send("one?producer=p&seq=1", "x").await;
    a.request("POST /v1/queues/one/messages?producer=other&seq=1", &[], "x").await.refused(
        429,
        "busy",
        "max_producers",
    );
    a.send("two", "x").await;
    for line in ["POST /v1/queues/three/messages", "POST /v1/queues/three/receive", "PATCH /v1/queues/three"]
    {
        a.request(line, &[], "{}").await.refused(429, "busy", "max_queues");
    }
    b.send("three@a", "m1").await;
    await_blocked(&b, "three@a", "queue_full").await;
    order(&a, "DELETE one").await;
    b.flush("three@a").await;
    a.send("two?producer=other&seq=1", "x").await;
}

#[tokio::test]
async fn a_connection_too_many_is_told_so() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    start([a.set("limits.max_connections", 3)]).await;
    let mut idle = Vec::new();
    eventually("the node is busy", async || {
        idle.push(TcpStream::connect(a.http).await.unwrap());
        a.request("GET /v1/node", &[], "").await.status == 429
    })
    .await;
    idle.push(TcpStream::connect(a.http).await.unwrap());
    a.request("POST /v1/queues/q/messages", &[], random_bytes(1 << 20)).await.refused(
        429,
        "busy",
        "max_connections",
    );
    for path in ["/healthz", "/readyz", "/metrics"] {
        let answer = a.request(&format!("GET {path}"), &[], "").await;
        assert_eq!((answer.status, answer.headers["connection"].to_str().unwrap()), (200, "close"), "{path}");
    }
    drop(idle);
    eventually("it is free again", async || a.request("GET /v1/node", &[], "").await.status == 200).await;
}

#[tokio::test]
async fn large_requests_that_dawdle_hold_bounded_memory_and_shut_out_no_small_one() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let mut dawdlers = Vec::new();
    for _ in 0..2 {
        let mut stream = TcpStream::connect(a.http).await.unwrap();
        let head = "POST /v1/queues/q/batch HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 33554432\r\n\r\n";
        stream.write_all(head.as_bytes()).await.unwrap();
        stream.read_exact(&mut [0; b"HTTP/1.1 100".len()]).await.unwrap();
        dawdlers.push(stream);
    }
    a.send("q", "small").await;
    a.request("POST /v1/queues/q/messages", &[], random_bytes(1 << 20)).await.refused(
        429,
        "busy",
        "large requests",
    );
    drop(dawdlers);
    a.send("q", random_bytes(1 << 20)).await;
}

#[tokio::test]
async fn answers_that_are_never_read_hold_bounded_memory_and_shut_out_no_small_one() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    for _ in 0..24 {
        a.send("q", vec![b'x'; 15 << 20]).await;
    }
    let mut deaf = Vec::new();
    let is_refused = async || {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        let mut stream = socket.connect(a.http).await.unwrap();
        stream
            .write_all(b"POST /v1/queues/q/receive?lease=1h HTTP/1.1\r\nHost: localhost\r\n\r\n")
            .await
            .unwrap();
        let mut status = [0; b"HTTP/1.1 200".len()];
        stream.read_exact(&mut status).await.unwrap();
        deaf.push(stream);
        status.ends_with(b"429")
    };
    eventually("a large receive is refused", is_refused).await;
    assert_eq!(deaf.len(), 6);
    a.send("small", "m1").await;
    assert_bodies(&a.drain("small").await, &numbered(1..=1));
    drop(deaf);
    assert_eq!(a.receive("q", "wait=60s").await.len(), 1);
}
