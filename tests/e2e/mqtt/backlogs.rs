//! What a subscriber that is away, slow or full does to its own messages, and to other clients.

use codec::packet::{pubcomp::PubCompPacket, pubrec::PubRecPacket};

use super::*;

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
