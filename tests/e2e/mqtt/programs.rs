//! Mosquitto's own clients.

use super::*;

#[tokio::test]
async fn mosquittos_clients_of_both_versions_work_over_tls_with_a_password() {
    if !is_installed("mosquitto_pub") || !is_installed("openssl") {
        return;
    }
    let lab = Lab::new();
    let mut a = lab.node("a");
    let port = a.serve_mqtt().unwrap().port();
    let make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem \
                -subj /CN=localhost -addext subjectAltName=DNS:localhost";
    a.shell(make).await.ok();
    let token = r##"{ secret = "a secret of some length", allow = ["send", "receive"], topics = ["#"] }"##;
    a.settings.insert("tokens.all".into(), token.into());
    start([a.set("mqtt.tls_cert", "cert.pem").set("mqtt.tls_key", "key.pem")]).await;
    let plain = format!("-h localhost -p {port} -u any -P 'a secret of some length' -q 2");
    for (publishing, subscribing) in [("311", "5"), ("5", "311")] {
        let topic = format!("{plain} --cafile cert.pem -t t/{publishing}");
        let script = format!(
            "mosquitto_sub {topic} -V {subscribing} -c -i s{subscribing} -E
             for body in m1 m2 m3; do mosquitto_pub {topic} -V {publishing} -m $body; done
             mosquitto_sub {topic} -V {subscribing} -c -i s{subscribing} -C 3"
        );
        assert_eq!(a.shell(&script).await.ok(), "m1\nm2\nm3\n");
    }
    assert_ne!(a.shell(&format!("mosquitto_pub {plain} -t t -m x")).await.status, 0);
    eventually("the log says why", async || a.log().contains("failed to set up TLS")).await;
}

/// Version 3.1.1 has no way to say no, so an acknowledgement would lose the message.
#[tokio::test]
async fn a_publish_of_version_3_that_is_refused_is_not_acknowledged() {
    if !is_installed("mosquitto_pub") {
        return;
    }
    let lab = Lab::new();
    let (a, address) =
        broker(&lab, &[("queues.q.max_depth", "1"), ("subscriptions.q", r#"{ topic = "q", to = ["q"] }"#)])
            .await;
    let publish = format!("mosquitto_pub -h 127.0.0.1 -p {} -q 1 -t q -m m1", address.port());
    a.shell(&publish).await.ok();
    a.shell(&publish).await.failed(7, "connection was lost");
    assert_bodies(&a.drain("q").await, &numbered(1..=1));
}

/// Mosquitto's client closes its connection at a noncharacter.
#[tokio::test]
async fn a_topic_that_a_client_would_choke_on_does_not_block_its_session() {
    if !is_installed("mosquitto_sub") {
        return;
    }
    let lab = Lab::new();
    let (a, address) = broker(&lab, &[]).await;
    let subscribe = format!("mosquitto_sub -h 127.0.0.1 -p {} -q 1 -c -i screen -t '#' -v", address.port());
    a.shell(&format!("{subscribe} -E")).await.ok();
    let mut sensor = device(address, passing("sensor")).await;
    for (topic, body) in [("t\u{ffff}", "m1"), ("t", "m2")] {
        sensor.publish(&message(topic, body, AtLeastOnce)).await.unwrap();
    }
    assert_eq!(a.shell(&format!("{subscribe} -C 2 -W 60")).await.ok(), "t\u{fffd} m1\nt m2\n");
}
