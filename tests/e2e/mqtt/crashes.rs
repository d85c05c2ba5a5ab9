//! What an MQTT client finds after the node has been killed.

use codec::packet::{pubcomp::PubCompPacket, pubrec::PubRecPacket, pubrel::PubRelPacket};

use super::*;

#[tokio::test]
async fn all_of_500_completed_publishes_and_a_retained_one_outlast_a_kill() {
    let lab = Lab::new();
    let (mut a, address) = broker(&lab, &[]).await;
    drop(subscriber(address, lasting("screen"), "t/#", ExactlyOnce).await);
    let mut sensor = device(address, passing("sensor")).await;
    for body in numbered(1..=500) {
        let packet = message("t/1", body.as_str(), ExactlyOnce).with_retain(body == "m499");
        assert_eq!(sensor.publish(&packet).await.unwrap(), ReasonCode::Success);
    }
    crash(&mut a).await;
    let mut screen = device(address, lasting("screen")).await;
    assert!(screen.connack.session_present);
    for wanted in numbered(1..=500) {
        assert_eq!(body(&mut screen).await, wanted);
    }
    let retained = subscriber(address, passing("late"), "t/+", AtLeastOnce).await.receive().await.unwrap();
    assert_eq!((&retained.payload[..], retained.retain, retained.qos), (&b"m499"[..], true, AtLeastOnce));
}

#[tokio::test]
async fn a_kill_after_each_packet_of_a_publish_repeats_nothing() {
    let lab = Lab::new();
    let (mut a, address) = broker(&lab, &[("subscriptions.all", r##"{ topic = "#", to = ["q"] }"##)]).await;
    for is_repeat in [false, true] {
        let mut sensor = device(address, lasting("sensor")).await;
        sensor.send(&message("t", "m1", ExactlyOnce).with_dup(is_repeat)).await.unwrap();
        assert!(matches!(sensor.next().await.unwrap(), Packet::PubRec(_)));
        crash(&mut a).await;
    }
    for _ in 0..2 {
        let mut sensor = device(address, lasting("sensor")).await;
        sensor.send(&PubRelPacket::new(1)).await.unwrap();
        assert!(matches!(sensor.next().await.unwrap(), Packet::PubComp(_)));
        crash(&mut a).await;
    }
    device(address, lasting("sensor")).await.publish(&message("t", "m2", ExactlyOnce)).await.unwrap();
    assert_bodies(&a.drain("q").await, &numbered(1..=2));
}

#[tokio::test]
async fn a_kill_after_each_packet_of_a_delivery_repeats_only_that_packet() {
    let lab = Lab::new();
    let (mut a, address) = broker(&lab, &[]).await;
    let mut screen = subscriber(address, lasting("screen"), "t", ExactlyOnce).await;
    let id = a.request("POST /v1/publish?topic=t", &[], "m1").await.ok()["id"].take();
    let Packet::Publish(first) = screen.next().await.unwrap() else { panic!() };
    let packet_id = first.packet_id.unwrap();
    crash(&mut a).await;
    screen = device(address, lasting("screen")).await;
    let Packet::Publish(again) = screen.next().await.unwrap() else { panic!() };
    assert_eq!(
        (first.dup, again.dup, again.packet_id, again.payload),
        (false, true, Some(packet_id), first.payload)
    );
    screen.send(&PubRecPacket::new(packet_id)).await.unwrap();
    assert!(matches!(screen.next().await.unwrap(), Packet::PubRel(_)));
    crash(&mut a).await;
    screen = device(address, lasting("screen")).await;
    assert!(matches!(screen.next().await.unwrap(), Packet::PubRel(again) if again.packet_id == packet_id));
    screen.send(&PubCompPacket::new(packet_id)).await.unwrap();
    assert_eq!(a.state(text(&id), "consumed").await, "consumed");
    a.request("POST /v1/publish?topic=t", &[], "m2").await.ok();
    assert_eq!(body(&mut screen).await, "m2");
}

#[tokio::test]
async fn a_will_is_published_once_after_a_kill_and_a_passing_session_is_gone() {
    let lab = Lab::new();
    let (mut a, address) = broker(&lab, &[("subscriptions.all", r##"{ topic = "#", to = ["q"] }"##)]).await;
    let will = Some(codec::WillMessage::new("gone", "m1").with_qos(AtLeastOnce));
    let _sensor = subscriber(address, ConnectPacket { will, ..passing("sensor") }, "t", AtLeastOnce).await;
    crash(&mut a).await;
    eventually("the session has ended", async || a.get("/v1/sessions").await["sessions"] == json!([])).await;
    crash(&mut a).await;
    assert_bodies(&a.drain("q").await, &numbered(1..=1));
}
