//! What a subscriber that is away, slow or full does to its own messages, and to other clients.

use codec::packet::{pubcomp::PubCompPacket, pubrec::PubRecPacket, pubrel::PubRelPacket};

use super::*;

fn with_id(id: u16, packet: PublishPacket) -> PublishPacket {
    PublishPacket { packet_id: Some(id), ..packet }
}

#[tokio::test]
async fn a_message_in_flight_keeps_its_packet_id_though_70_000_expire_behind_it() {
    let lab = Lab::new();
    let (a, address) = broker(&lab, &[]).await;
    let mut screen = subscriber(address, lasting("screen"), "t", ExactlyOnce).await;
    a.request("POST /v1/publish?topic=t", &[], "m1").await.ok();
    assert!(matches!(screen.next().await.unwrap(), Packet::Publish(_)));
    drop(screen);
    eventually("it has gone", async || a.metric("mqtt_clients").await == 0.0).await;
    a.cli(&["publish", "t", "--lines", "--ttl", "1s"], "x\n".repeat(70_000).as_bytes()).await.ok();
    eventually("they have expired", async || a.metric("mqtt_backlog ").await == 1.0).await;

    let mut screen = device(address, lasting("screen")).await;
    let Packet::Publish(again) = screen.next().await.unwrap() else { panic!() };
    let packet_id = again.packet_id.unwrap();
    // A round trip, so that the node has looked for more to send.
    screen.subscribe("other", AtMostOnce).await.unwrap();
    screen.send(&PubRecPacket::new(packet_id)).await.unwrap();
    assert!(matches!(screen.next().await.unwrap(), Packet::PubRel(_)));
    screen.send(&PubCompPacket::new(packet_id)).await.unwrap();
    assert_eq!(a.get("/v1/sessions").await["sessions"][0]["backlog"], 0);
    a.request("POST /v1/publish?topic=t", &[], "m2").await.ok();
    assert_eq!(body(&mut screen).await, "m2");
}

/// Clients of version 3.1.1 may send a publish again when its answer is slow.
#[tokio::test]
async fn a_repeat_that_waits_for_a_full_session_is_still_known_after_the_release() {
    let lab = Lab::new();
    let (_a, address) = broker(&lab, &[("mqtt.max_backlog", "1"), ("mqtt.max_stall", "'1h'")]).await;
    let mut screen = subscriber(address, passing("screen"), "t", AtLeastOnce).await;
    let mut sensor = device(address, lasting("sensor")).await;
    for (id, body, is_repeat) in [(1, "m1", false), (2, "m2", false), (1, "m1", true)] {
        sensor.send(&with_id(id, message("t", body, ExactlyOnce).with_dup(is_repeat))).await.unwrap();
    }
    assert!(matches!(sensor.next().await.unwrap(), Packet::PubRec(ack) if ack.packet_id == 1));
    sensor.send(&PubRelPacket::new(1)).await.unwrap();
    sensor.send(&with_id(3, message("t", "m3", ExactlyOnce))).await.unwrap();
    // It is not held, so its arrival shows that the node has read the rest.
    let mut witness = subscriber(address, passing("witness"), "u", AtMostOnce).await;
    sensor.send(&message("u", "read", AtMostOnce)).await.unwrap();
    assert_eq!(body(&mut witness).await, "read");
    for wanted in numbered(1..=3) {
        assert_eq!(body(&mut screen).await, wanted);
    }
    while !matches!(sensor.next().await.unwrap(), Packet::PubComp(ack) if ack.packet_id == 1) {}
}

#[tokio::test]
async fn publishers_that_wait_for_a_full_session_do_not_stop_those_of_other_topics() {
    let lab = Lab::new();
    let (a, address) = broker(&lab, &[("mqtt.max_backlog", "1"), ("mqtt.max_stall", "'1h'")]).await;
    drop(subscriber(address, lasting("away"), "t", AtLeastOnce).await);
    a.request("POST /v1/publish?topic=t", &[], "m1").await.ok();
    // Together they take all the memory for large packets.
    let mut waiting = Vec::new();
    for nth in 0..4 {
        let mut camera = device(address, passing(&format!("camera{nth}"))).await;
        camera.send(&message("t", vec![0; (8 << 20) - 300], AtLeastOnce)).await.unwrap();
        waiting.push(camera);
    }
    eventually("they wait", async || a.metric("mqtt_received_total").await == 4.0).await;
    let mut sensor = device(address, passing("sensor")).await;
    for _ in 0..3 {
        let code = sensor.publish(&message("u", vec![0; 10_000], AtLeastOnce)).await.unwrap();
        assert_eq!(code, ReasonCode::NoMatchingSubscribers);
    }
}

#[tokio::test]
async fn subscribers_that_have_stopped_reading_leave_memory_for_the_others() {
    let lab = Lab::new();
    let (_a, address) = broker(&lab, &[]).await;
    let mut deaf = Vec::new();
    for nth in 0..10 {
        deaf.push(subscriber(address, passing(&format!("deaf{nth}")), "camera", AtMostOnce).await);
    }
    let mut screen = subscriber(address, passing("screen"), "t", AtLeastOnce).await;
    let mut sensor = device(address, passing("sensor")).await;
    for _ in 0..300 {
        sensor.send(&message("camera", vec![0; 100_000], AtMostOnce)).await.unwrap();
        // So that the sockets' buffers fill first.
        sensor.publish(&message("nowhere", "", AtLeastOnce)).await.unwrap();
    }
    sensor.send(&message("t", vec![0; 100_000], AtMostOnce)).await.unwrap();
    sensor.publish(&message("t", "last", AtLeastOnce)).await.unwrap();
    assert_eq!(screen.receive().await.unwrap().payload.len(), 100_000);
}

#[tokio::test]
async fn a_peer_keeps_what_a_full_session_cannot_take_and_says_where_to_look() {
    let lab = Lab::new();
    let (mut a, mut b, _relay) = lab.planned_pair();
    let [edge, hub] = [&mut a, &mut b].map(|node| node.serve_mqtt().unwrap());
    a.settings.insert("subscriptions.up".into(), r##"{ topic = "#", to = ["@b"] }"##.into());
    b.settings.extend(
        [("mqtt.max_backlog", "1"), ("mqtt.max_stall", "'1h'")]
            .map(|(key, value)| (key.into(), value.into())),
    );
    start([&mut b, &mut a]).await;
    drop(subscriber(hub, lasting("screen"), "t", ExactlyOnce).await);
    let mut sensor = device(edge, passing("sensor")).await;
    for body in numbered(1..=2) {
        sensor.publish(&message("t", body, ExactlyOnce)).await.unwrap();
        eventually("the session is full", async || b.metric("mqtt_backlog ").await == 1.0).await;
    }
    eventually("status says so", async || a.cli(&["status"], b"").await.ok().contains("onceq session list"))
        .await;
    let mut screen = device(hub, lasting("screen")).await;
    for wanted in numbered(1..=2) {
        assert_eq!(body(&mut screen).await, wanted);
    }
}

#[tokio::test]
async fn the_rest_of_a_batch_goes_to_another_member_of_a_shared_subscription() {
    let lab = Lab::new();
    let (a, address) = broker(&lab, &[]).await;
    let mut one = subscriber(address, passing("one"), "$share/g/t", AtLeastOnce).await;
    a.cli(&["publish", "t", "--lines"], b"m1\nm2\nm3\n").await.ok();
    assert_eq!(body(&mut one).await, "m1");
    eventually("it is acknowledged", async || a.metric("mqtt_backlog ").await == 2.0).await;
    let mut two = subscriber(address, passing("two"), "$share/g/t", AtLeastOnce).await;
    drop(one);
    eventually("one has gone", async || a.metric("mqtt_clients").await == 1.0).await;
    a.request("POST /v1/publish?topic=t", &[], "m4").await.ok();
    for wanted in numbered(2..=4) {
        assert_eq!(body(&mut two).await, wanted);
    }
}
