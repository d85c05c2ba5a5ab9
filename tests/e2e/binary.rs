//! Batches and lists in CBOR. Another library than the product's reads and writes it here.

use std::{cell::RefCell, convert::Infallible};

use bytes::Bytes;
use ciborium::{Value as Cbor, cbor};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use onceq_client::{Client, Message, Receive};

use crate::support::*;

const IS_CBOR: (&str, &str) = ("Content-Type", "application/cbor");
const WANTS_CBOR: (&str, &str) = ("Accept", "application/cbor");
const BATCH: &str = "POST /v1/queues/q/batch";

fn encode(value: Result<Cbor, ciborium::value::Error>) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(&value.unwrap(), &mut bytes).unwrap();
    bytes
}

/// As JSON would have it, but with each body as a list of numbers.
fn decode(answer: &Response) -> Value {
    fn convert(value: Cbor) -> Value {
        match value {
            Cbor::Bytes(bytes) => bytes.into(),
            Cbor::Array(items) => items.into_iter().map(convert).collect(),
            Cbor::Map(fields) => {
                fields.into_iter().map(|(name, value)| (name.into_text().unwrap(), convert(value))).collect()
            }
            other => serde_json::to_value(other).unwrap(),
        }
    }
    assert_eq!(
        (answer.status, answer.headers["content-type"].to_str().unwrap()),
        (200, IS_CBOR.1),
        "{}",
        answer.text
    );
    let mut rest = &answer.bytes[..];
    let value = convert(ciborium::from_reader(&mut rest).unwrap());
    assert!(rest.is_empty());
    value
}

#[tokio::test]
async fn a_batch_in_cbor_has_every_field_and_each_list_says_the_same_in_both_formats() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let (binary, long) = (Cbor::Bytes(vec![0xff, 0, 0xc3]), Cbor::Bytes(random_bytes(70_000)));
    let batch = encode(cbor!({
        "messages" => [
            { "body" => binary, "key" => "k\"é", "group" => "g", "ttl" => "1h", "content_type" => "a/b",
              "content_encoding" => "gzip", "headers" => { "h" => "v" } },
            { "body" => "text", "key" => null },
            { "body" => long },
            { "body" => Cbor::Bytes(Vec::new()), "delay" => "1h" },
        ],
        "producer" => "p", "seq" => 1, "checkpoint" => "here",
    }));
    let sent = a.request(BATCH, &[IS_CBOR], batch.clone()).await.ok();
    let again =
        decode(&a.request(BATCH, &[("Content-Type", "Application/CBOR; x=y"), WANTS_CBOR], batch).await);
    assert_eq!(
        (&again["messages"][3]["id"], &again["messages"][3]["duplicate"]),
        (&sent["messages"][3]["id"], &json!(true))
    );
    assert_eq!(a.get("/v1/queues/q/producers/p").await, json!({ "last_seq": 4, "checkpoint": "here" }));

    let assert_same = |binary: Value, mut text: Value| {
        for message in text["messages"].as_array_mut().unwrap() {
            message["body"] = bytes_of(message).into();
            message.as_object_mut().unwrap().remove("body_base64");
        }
        assert!(binary == text, "{binary:.500} against {text:.500}");
    };
    let receive = async |accept| {
        a.request("POST /v1/queues/q/receive?max=9", &[("Idempotency-Key", "r"), accept], "").await
    };
    let got = receive(("Accept", "application/cbor;q=0.5, application/json")).await.ok();
    assert_same(decode(&receive(WANTS_CBOR).await), got.clone());
    let got = got["messages"].as_array().unwrap();
    assert!(got.iter().map(bytes_of).eq([vec![0xff, 0, 0xc3], b"text".into(), random_bytes(70_000)]));
    assert_eq!(
        (&got[0]["key"], &got[0]["headers"], &got[0]["group"]),
        (&json!("k\"é"), &json!({ "h": "v" }), &json!("g"))
    );
    a.settle("q", "nack", &got[..1], json!({ "dead": true })).await;
    for list in ["messages?max=2", "messages", "dead"].map(|list| format!("GET /v1/queues/q/{list}")) {
        assert_same(decode(&a.request(&list, &[WANTS_CBOR], "").await), a.request(&list, &[], "").await.ok());
    }
}

#[tokio::test]
async fn cbor_of_any_style_is_taken_and_any_that_is_wrong_is_refused_by_name() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let one = |message| encode(cbor!({ "messages" => [{ "body" => "sound" }, message] }));
    let sound = one(cbor!({ "body" => "x" }).unwrap());
    for (body, status, why) in [
        (one(cbor!({ "body" => 7 }).unwrap()), 400, "messages[1]: body: expected bytes"),
        (one(cbor!({ "bdoy" => "x" }).unwrap()), 400, "messages[1]: unknown field `bdoy`"),
        (one(cbor!({ "key" => "k" }).unwrap()), 400, "messages[1]: give exactly one"),
        (one(cbor!({ "body" => "x", "body" => "y" }).unwrap()), 400, "given twice"),
        (one(cbor!({ "body" => "x", "headers" => { "" => "v" } }).unwrap()), 400, "no name"),
        (one(cbor!({ "body" => "x", "headers" => { "h" => "v".repeat(70_000) } }).unwrap()), 413, "headers"),
        (one(cbor!("x").unwrap()), 400, "messages[1]: expected a message"),
        (
            encode(cbor!({ "messages" => vec![cbor!({ "body" => "" }).unwrap(); 10_001] })),
            413,
            "more than 10000",
        ),
        (
            encode(cbor!({ "messages" => [], "producer" => "p", "seq" => -1 })),
            400,
            "seq: expected a whole number",
        ),
        (encode(cbor!([])), 400, "expected a batch"),
        (encode(cbor!({})), 400, "missing field `messages`"),
        ([&sound[..], &sound].concat(), 400, "more follows"),
        (b"\xa1\x68messages\x9b\xff\xff\xff\xff\xff\xff\xff\xff".into(), 400, "cut short"),
        (br#"{"messages": []}"#.into(), 400, "is JSON"),
    ] {
        a.request(BATCH, &[IS_CBOR], body).await.refused(
            status,
            if status == 400 { "invalid" } else { "too_large" },
            why,
        );
    }
    for length in 0..sound.len() {
        a.request(BATCH, &[IS_CBOR], sound[..length].to_vec()).await.refused(400, "invalid", "cut short");
    }
    a.request(BATCH, &[], sound).await.refused(400, "invalid", "Content-Type: application/cbor");
    // A first tag, and no length given for any map, array, text or bytes.
    let streamed = b"\xd9\xd9\xf7\xbf\x68messages\x9f\xbf\x7f\x62bo\x62dy\xff\x5f\x41m\x411\xff\xff\xff\xff";
    a.request(BATCH, &[IS_CBOR], &streamed[..]).await.ok();
    assert_bodies(&a.drain("q").await, &numbered(1..=1));
}

#[tokio::test]
async fn the_client_speaks_cbor_and_falls_back_once_for_a_node_that_is_too_old() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    let messages = [Message::new([0xff, 0]).with_key("k"), Message::new("text").with_group("g")];
    for (is_old, wanted) in [(false, &["cbor", "cbor"][..]), (true, &["cbor", "json", "json"])] {
        let (listener, seen) =
            (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), RefCell::new(Vec::new()));
        // It passes requests on to the node. As an old one, it drops the headers that only a new one heeds.
        let pass_on = async |request: hyper::Request<Incoming>| {
            let (head, body) = request.into_parts();
            let given = |name| head.headers.get(name).map(|value| (name, value.to_str().unwrap()));
            seen.borrow_mut()
                .extend(given("content-type").map(|(_, label)| label.replace("application/", "")));
            let headers: Vec<_> =
                ["content-type", "accept"].into_iter().filter(|_| !is_old).filter_map(given).collect();
            let mut body = body.collect().await.unwrap().to_bytes();
            if is_old && !body.is_empty() && !body.starts_with(b"{") {
                body = Bytes::from_static(b"\xff");
            }
            let answer = a.request(&format!("POST {}", head.uri), &headers, body).await;
            Ok::<_, Infallible>(
                hyper::Response::builder().status(answer.status).body(Full::new(answer.bytes)).unwrap(),
            )
        };
        let serve = async {
            let stream = hyper_util::rt::TokioIo::new(listener.accept().await.unwrap().0);
            http1::Builder::new().serve_connection(stream, service_fn(&pass_on)).await
        };
        let work = async {
            let (client, queue) = (
                Client::new(&format!("http://{}", listener.local_addr().unwrap())).unwrap(),
                format!("q{is_old}"),
            );
            for _ in 0..2 {
                client.send_batch(&queue.parse().unwrap(), &messages).await.unwrap();
            }
            client.receive(&queue.parse().unwrap(), Receive::up_to(9)).await.unwrap()
        };
        let got = tokio::select! { got = work => got, ended = serve => panic!("{ended:?}") };
        assert_eq!(*seen.borrow(), wanted);
        let parts: Vec<_> =
            got.iter().map(|got| (&got.body, &got.body_base64, &got.key, &got.group)).collect();
        assert_eq!(
            parts,
            messages.each_ref().map(|sent| (&sent.body, &sent.body_base64, &sent.key, &sent.group))
        );
    }
}
