//! The MQTT front.

mod backlogs;
mod crashes;
mod limits;
mod messages;
mod programs;

use std::net::SocketAddr;

pub(crate) use onceq_rig::device::{
    ConnectPacket, Device, Packet, PublishPacket,
    QoS::{self, AtLeastOnce, AtMostOnce, ExactlyOnce},
    ReasonCode, codec, lasting, message, passing,
};

use crate::support::*;

pub(crate) async fn broker(lab: &Lab, settings: &[(&str, &str)]) -> (Node, SocketAddr) {
    let mut node = lab.node("a");
    let address = node.serve_mqtt().unwrap();
    node.settings.extend(settings.iter().map(|(setting, value)| (setting.to_string(), value.to_string())));
    node.start().await.unwrap();
    (node, address)
}

pub(crate) async fn device(address: SocketAddr, packet: ConnectPacket) -> Device {
    let device = Device::connect(address, &packet).await.unwrap();
    assert_eq!(device.connack.reason_code, ReasonCode::Success, "{:?}", device.connack);
    device
}

pub(crate) async fn subscriber(address: SocketAddr, packet: ConnectPacket, filter: &str, qos: QoS) -> Device {
    let mut device = device(address, packet).await;
    assert_eq!(device.subscribe(filter, qos).await.unwrap(), qos as u8);
    device
}

pub(crate) async fn body(device: &mut Device) -> String {
    String::from_utf8(device.receive().await.unwrap().payload.into()).unwrap()
}

/// Checks that the node disconnects it with this code, and with `names` in its words.
async fn assert_disconnected(device: &mut Device, code: ReasonCode, names: &str) {
    let packet = device.next().await.unwrap();
    let is_so = matches!(&packet, Packet::Disconnect(packet) if packet.reason_code == code);
    assert!(is_so && format!("{packet:?}").contains(names), "{packet:?}");
    assert!(device.next().await.is_err());
}
