//! Tokens and limits, each with the refusal that MQTT has for it.

use codec::packet::subscribe::SubscribePacket;

use super::*;

const TOKENS: &[(&str, &str)] = &[
    ("tokens.sensor", r##"{ secret = "the secret of a sensor", allow = ["send"], topics = ["line/#"] }"##),
    (
        "tokens.screen",
        r##"{ secret = "the secret of a screen", allow = ["receive"], topics = ["line/1/#"] }"##,
    ),
];

fn signed(token: &str, packet: ConnectPacket) -> ConnectPacket {
    ConnectPacket {
        username: Some("any".into()),
        password: Some(format!("the secret of a {token}").into()),
        ..packet
    }
}

async fn refusal(address: SocketAddr, packet: ConnectPacket) -> ReasonCode {
    Device::connect(address, &packet).await.unwrap().connack.reason_code
}

#[tokio::test]
async fn a_token_limits_topics_and_keeps_its_sessions_to_itself() {
    let lab = Lab::new();
    let (mut a, address) = broker(&lab, TOKENS).await;
    assert_eq!(refusal(address, passing("x")).await, ReasonCode::NotAuthorized);
    assert_eq!(refusal(address, signed("thief", passing("x"))).await, ReasonCode::BadUsernameOrPassword);
    let mut screen = subscriber(address, signed("screen", lasting("screen")), "line/1/+", AtLeastOnce).await;
    let mut sensor = device(address, signed("sensor", passing("sensor"))).await;
    assert_eq!(screen.subscribe("line/+/heat", AtLeastOnce).await.unwrap(), 0x87);
    assert_eq!(sensor.subscribe("line/1/+", AtLeastOnce).await.unwrap(), 0x87);
    assert_eq!(
        screen.publish(&message("line/1/heat", "no", AtLeastOnce)).await.unwrap(),
        ReasonCode::NotAuthorized
    );
    assert_eq!(
        sensor.publish(&message("office", "no", ExactlyOnce)).await.unwrap(),
        ReasonCode::NotAuthorized
    );
    let will = Some(codec::WillMessage::new("office", "no"));
    for packet in [passing("screen"), lasting("screen"), ConnectPacket { will, ..passing("x") }] {
        assert_eq!(refusal(address, signed("sensor", packet)).await, ReasonCode::NotAuthorized);
    }
    sensor.publish(&message("line/1/heat", "yes", AtLeastOnce)).await.unwrap();
    assert_eq!(body(&mut screen).await, "yes");

    a.settings.remove("tokens.screen");
    reload(&mut a, "ok").await;
    assert_disconnected(&mut screen, ReasonCode::NotAuthorized, "token").await;
    assert_eq!(
        sensor.publish(&message("line/2", "yes", AtLeastOnce)).await.unwrap(),
        ReasonCode::NoMatchingSubscribers
    );
    assert!(!a.log().contains("the secret of a"));
}

#[tokio::test]
async fn with_no_token_it_listens_only_on_loopback() {
    let lab = Lab::new();
    let mut a = lab.node("a");
    a.set("mqtt.listen", "0.0.0.0:1883").write_config().unwrap();
    a.cli(&["config", "check"], b"").await.failed(1, "mqtt.allow_remote_without_token");
}

#[tokio::test]
async fn each_limit_is_refused_by_its_name() {
    let lab = Lab::new();
    let limits = [
        ("mqtt.max_connections", "3"),
        ("mqtt.max_sessions", "2"),
        ("mqtt.max_subscriptions", "1"),
        ("mqtt.max_retained", "1"),
        ("mqtt.max_packet_size", "1000"),
        ("queues.q.max_depth", "1"),
        ("subscriptions.q", r#"{ topic = "q", to = ["q"] }"#),
    ];
    let (a, address) = broker(&lab, &limits).await;
    let mut one = subscriber(address, passing("one"), "a", AtLeastOnce).await;
    let _two = device(address, passing("two")).await;
    let three = Device::connect(address, &passing("three")).await.unwrap();
    assert_eq!(three.connack.reason_code, ReasonCode::QuotaExceeded);
    let _silent = tokio::net::TcpStream::connect(address).await.unwrap();
    assert_eq!(refusal(address, passing("four")).await, ReasonCode::ServerBusy);
    assert_eq!(one.subscribe("b", AtLeastOnce).await.unwrap(), 0x97);
    for (topic, body, retain, is_refused) in [
        ("r/1", "x", true, false),
        ("r/2", "x", true, true),
        ("r/1", "y", true, false),
        ("r/1", "", true, false),
        ("r/2", "x", true, false),
        ("q", "m1", false, false),
        ("q", "m2", false, true),
    ] {
        let code = one.publish(&message(topic, body, ExactlyOnce).with_retain(retain)).await.unwrap();
        assert_eq!(code == ReasonCode::QuotaExceeded, is_refused, "{topic} {body}: {code:?}");
    }
    assert_bodies(&a.drain("q").await, &numbered(1..=1));
    one.send(&message("q", vec![0; 1000], AtLeastOnce)).await.unwrap();
    assert_disconnected(&mut one, ReasonCode::PacketTooLarge, "mqtt.max_packet_size").await;
    for setting in ["max_connections", "max_sessions", "max_subscriptions", "max_retained", "max_depth"] {
        assert!(a.log().contains(setting), "{setting} is not in {}", a.log());
    }
}

#[tokio::test]
async fn a_client_that_never_returns_is_ended_aloud_and_the_others_lose_nothing() {
    let lab = Lab::new();
    let (a, address) = broker(&lab, &[("mqtt.max_backlog", "20"), ("mqtt.max_stall", "'5s'")]).await;
    drop(subscriber(address, lasting("gone"), "t", AtLeastOnce).await);
    let mut screen = subscriber(address, passing("screen"), "t", AtLeastOnce).await;
    let mut sensor = device(address, passing("sensor")).await;
    for wanted in numbered(1..=50) {
        assert_eq!(
            sensor.publish(&message("t", wanted.as_str(), AtLeastOnce)).await.unwrap(),
            ReasonCode::Success
        );
        assert_eq!(body(&mut screen).await, wanted);
    }
    assert_eq!(a.metric(r#"mqtt_dropped_total{reason="session_overflowed"}"#).await, 20.0);
    assert!(a.log().lines().any(|line| line.contains("gone") && line.contains("messages=20")), "{}", a.log());
    assert!(!device(address, lasting("gone")).await.connack.session_present);
}

#[tokio::test]
async fn a_packet_that_breaks_the_rules_ends_only_its_own_connection() {
    let lab = Lab::new();
    let (_a, address) = broker(&lab, &[]).await;
    let mut screen = subscriber(address, passing("screen"), "#", AtLeastOnce).await;
    for (bytes, code) in [
        (&b"\x30\xff\xff\xff\xff\x01"[..], ReasonCode::MalformedPacket),
        (b"\x36\x06\0\x01t\0\x01\0", ReasonCode::MalformedPacket),
        (b"\x30\x04\0\x01\xff\0", ReasonCode::MalformedPacket),
        (b"\x30\x06\0\0\x03\x23\0\x01", ReasonCode::ProtocolError),
        (b"\x30\x07\0\x01t\x03\x23\xff\xff", ReasonCode::TopicAliasInvalid),
        (b"\xd0\0", ReasonCode::ProtocolError),
        (b"\xe0\x07\0\x05\x11\0\0\0\x09", ReasonCode::ProtocolError),
    ] {
        let mut rogue = device(address, passing("rogue")).await;
        rogue.send_bytes(bytes).await.unwrap();
        assert_disconnected(&mut rogue, code, "").await;
    }
    device(address, passing("sensor")).await.publish(&message("t", "sound", AtLeastOnce)).await.unwrap();
    assert_eq!(body(&mut screen).await, "sound");
}

#[tokio::test]
async fn a_will_or_a_message_of_qos_0_misses_only_the_places_that_are_full() {
    let lab = Lab::new();
    let limits = [
        ("mqtt.max_retained", "1"),
        ("queues.small.max_depth", "1"),
        ("subscriptions.both", r##"{ topic = "#", to = ["small", "large"] }"##),
    ];
    let (a, address) = broker(&lab, &limits).await;
    let mut screen = subscriber(address, passing("screen"), "#", AtLeastOnce).await;
    let will = Some(codec::WillMessage::new("gone", "m4").with_qos(AtLeastOnce).with_retain(true));
    let mut sensor = device(address, ConnectPacket { will, ..passing("sensor") }).await;
    for (topic, body, retain) in [("t/1", "m1", true), ("t/2", "m2", true), ("t/3", "m3", false)] {
        sensor.send(&message(topic, body, AtMostOnce).with_retain(retain)).await.unwrap();
    }
    drop(sensor);
    eventually("it has gone", async || a.metric("mqtt_clients").await == 1.0).await;
    assert_bodies(&a.drain("large").await, &numbered(1..=4));
    assert_bodies(&a.drain("small").await, &numbered(1..=1));
    for wanted in numbered(1..=4) {
        assert_eq!(body(&mut screen).await, wanted);
    }
    assert_eq!(a.metric(r#"mqtt_dropped_total{reason="no_room"}"#).await, 5.0);
}

#[tokio::test]
async fn a_password_needs_no_user_name() {
    let lab = Lab::new();
    let (_a, address) = broker(&lab, TOKENS).await;
    for (token, code) in [("sensor", ReasonCode::Success), ("thief", ReasonCode::BadUsernameOrPassword)] {
        assert_eq!(
            refusal(address, ConnectPacket { username: None, ..signed(token, passing("x")) }).await,
            code
        );
    }
}

#[tokio::test]
async fn a_packet_that_would_swell_when_decoded_is_refused_before_that() {
    let lab = Lab::new();
    let (a, address) = broker(&lab, &[]).await;
    for (kind, start, has_length, field) in [
        (0x30, &b"\0\x01t"[..], true, &b"\x26\0\0\0\0"[..]),
        (0x40, b"\0\x01\0", true, b"\x0b\x01"),
        (0x82, b"\0\x01\0", false, b"\0\x01t\0"),
    ] {
        let with_length = |bytes: Vec<u8>| {
            let mut length = Vec::new();
            codec::encoding::encode_variable_int(&mut length, bytes.len() as u32).unwrap();
            [length, bytes].concat()
        };
        let fields = field.repeat((8 << 20) / field.len());
        let fields = if has_length { with_length(fields) } else { fields };
        let mut rogue = device(address, passing("rogue")).await;
        rogue.send_bytes(&[vec![kind], with_length([start, &fields].concat())].concat()).await.unwrap();
        assert_disconnected(&mut rogue, ReasonCode::PacketTooLarge, "beside its payload").await;
    }
    assert!(a.peak_memory().unwrap() < 150 << 20);
}

#[tokio::test]
async fn a_session_cannot_gather_unreleased_ids_over_many_connections() {
    let lab = Lab::new();
    let (_a, address) = broker(&lab, &[]).await;
    let mut rogue = device(address, lasting("rogue")).await;
    for nth in 1..=1024 {
        rogue
            .send(&PublishPacket { packet_id: Some(2 * nth + 1), ..message("t", "", ExactlyOnce) })
            .await
            .unwrap();
    }
    for _ in 0..1024 {
        assert!(
            matches!(rogue.next().await.unwrap(), Packet::PubRec(ack) if u8::from(ack.reason_code) < 0x80)
        );
    }
    let mut rogue = device(address, lasting("rogue")).await;
    assert_eq!(rogue.publish(&message("t", "", ExactlyOnce)).await.unwrap(), ReasonCode::QuotaExceeded);
}

#[tokio::test]
async fn a_subscribe_of_version_3_with_reserved_bits_or_qos_3_ends_its_connection() {
    let lab = Lab::new();
    let (_a, address) = broker(&lab, &[]).await;
    for qos in [3, 0x41] {
        let mut rogue = device(address, ConnectPacket { protocol_version: 4, ..passing("rogue") }).await;
        rogue.send_bytes(&[&b"\x82\x0b\0\x01\0\x01a\x01\0\x02bc"[..], &[qos]].concat()).await.unwrap();
        assert_eq!(rogue.next().await.unwrap_err().to_string(), "the connection is closed");
    }
}

#[tokio::test]
async fn a_client_is_answered_for_more_filters_than_it_may_be_owed_at_once() {
    let lab = Lab::new();
    let (_a, address) = broker(&lab, &[]).await;
    let mut screen = device(address, passing("screen")).await;
    let packet = (0..1000)
        .fold(SubscribePacket::new(1), |packet, nth| packet.add_filter(format!("t/{nth}"), AtLeastOnce));
    for _ in 0..10 {
        screen.send(&packet).await.unwrap();
    }
    for _ in 0..10 {
        assert!(
            matches!(screen.next().await.unwrap(), Packet::SubAck(ack) if ack.reason_codes.len() == 1000)
        );
    }
}
