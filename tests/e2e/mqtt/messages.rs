//! Messages between MQTT, HTTP and other nodes, and what operators see of them.

use codec::{PropertyId, PropertyValue};

use super::*;

#[tokio::test]
async fn properties_reach_a_queue_and_a_subscriber_on_another_node() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let [edge, hub] = [&mut a, &mut b].map(|node| node.serve_mqtt().unwrap());
    a.settings.insert("subscriptions.up".into(), r##"{ topic = "#", to = ["@b", "q@b"] }"##.into());
    start([&mut b, &mut a]).await;
    let mut screen = subscriber(hub, passing("screen"), "line/+", ExactlyOnce).await;
    let sent = message("line/1", [0xff, 0], ExactlyOnce)
        .with_content_type("application/cbor".into())
        .with_correlation_data(vec![0, 0xfe])
        .with_response_topic("back".into())
        .with_user_property("Unit".into(), "°C".into())
        .with_user_property("Unit".into(), "K".into())
        .with_user_property("mqtt-response-topic".into(), "no".into())
        .with_message_expiry_interval(3600);
    device(edge, passing("sensor")).await.publish(&sent).await.unwrap();
    let got = screen.receive().await.unwrap();
    assert_eq!((&got.topic_name, &got.payload, got.qos), (&sent.topic_name, &sent.payload, ExactlyOnce));
    for id in [
        PropertyId::ContentType,
        PropertyId::CorrelationData,
        PropertyId::ResponseTopic,
        PropertyId::UserProperty,
    ] {
        assert_eq!(got.properties.get_all(id), sent.properties.get_all(id), "{id:?}");
    }
    assert!((3400..=3600).contains(&got.message_expiry_interval().unwrap()));
    let copy = &b.receive("q", "wait=90s").await[0];
    assert_eq!(
        (bytes_of(copy), text(&copy["topic"]), text(&copy["content_type"])),
        (vec![0xff, 0], "line/1", "application/cbor")
    );
    assert_eq!(copy["headers"]["mqtt-correlation-data-base64"], "AP4=");
    assert_eq!(copy["headers"]["mqtt-response-topic"], "back");
}

#[tokio::test]
async fn an_http_publish_reaches_a_subscriber_with_its_headers_and_its_receipt_follows() {
    let lab = Lab::new();
    let (a, address) = broker(&lab, &[]).await;
    let mut screen = subscriber(address, passing("screen"), "t", AtLeastOnce).await;
    let line = "onceq publish t hello --ttl 1h --content-type text/plain --header shift=night --header mqtt-correlation-data=c7";
    let id = a.shell(line).await.ok();
    let got = screen.receive().await.unwrap();
    let property = |id| got.properties.get(id).cloned();
    assert_eq!(property(PropertyId::ContentType), Some(PropertyValue::Utf8String("text/plain".into())));
    assert_eq!(property(PropertyId::CorrelationData), Some(PropertyValue::BinaryData("c7".into())));
    assert_eq!(
        property(PropertyId::UserProperty),
        Some(PropertyValue::Utf8StringPair("shift".into(), "night".into()))
    );
    assert!((3400..=3600).contains(&got.message_expiry_interval().unwrap()));
    assert_eq!(a.state(id.trim(), "consumed").await, "consumed");
}

#[tokio::test]
async fn large_messages_and_a_flood_of_small_ones_arrive_whole_and_in_order() {
    let lab = Lab::new();
    let (_a, address) = broker(&lab, &[]).await;
    let mut screen = subscriber(address, passing("screen"), "t", AtLeastOnce).await;
    let mut sensor = device(address, passing("sensor")).await;
    for length in [0, 15 << 20, 1, 9 << 20] {
        sensor.publish(&message("t", random_bytes(length), AtLeastOnce)).await.unwrap();
        assert!(screen.receive().await.unwrap().payload == random_bytes(length));
    }
    for body in numbered(1..=5000) {
        sensor.send(&message("t", body, AtMostOnce)).await.unwrap();
    }
    for wanted in numbered(1..=5000) {
        assert_eq!(body(&mut screen).await, wanted);
    }
}

#[tokio::test]
async fn sessions_show_in_status_and_the_metrics_and_can_be_deleted() {
    let lab = Lab::new();
    let (a, address) = broker(&lab, &[]).await;
    let mut odd = subscriber(address, lasting("a/b ?ü"), "t", AtMostOnce).await;
    drop(subscriber(address, lasting("away"), "u", AtLeastOnce).await);
    let id = a.request("POST /v1/publish?topic=u", &[], "x").await.ok()["id"].take();
    eventually("one has gone", async || a.metric("mqtt_clients").await == 1.0).await;
    assert_eq!([a.metric("mqtt_sessions").await, a.metric("mqtt_backlog ").await], [2.0, 1.0]);
    assert!(a.cli(&["status"], b"").await.ok().contains("1 client, 2 sessions, 1 waiting message"));
    let list = a.cli(&["session", "list"], b"").await.ok();
    assert!(list.lines().nth(1).unwrap().starts_with("away") && list.contains("a/b ?ü"), "{list}");
    assert_eq!(a.get("/v1/queues").await["queues"], json!([]));
    for client_id in ["away", "a/b ?ü"] {
        a.cli(&["session", "delete", client_id, "--yes"], b"").await.ok();
    }
    a.cli(&["session", "delete", "away", "--yes"], b"").await.failed(1, "there is no session");
    assert_disconnected(&mut odd, ReasonCode::AdministrativeAction, "operator").await;
    assert_eq!(a.state(text(&id), "consumed").await, "purged");
    assert_eq!(a.metric(r#"mqtt_dropped_total{reason="session_deleted"}"#).await, 1.0);
}
