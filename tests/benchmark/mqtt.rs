//! The MQTT front beside Mosquitto, with the same clients.

use std::{
    cell::Cell,
    net::{Ipv4Addr, SocketAddr},
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use onceq_rig::device::{Device, QoS, ReasonCode, lasting, message, passing};

use crate::{
    RUNS,
    broker::Server,
    eventually,
    onceq::node,
    report::{Spread, Table, figure, mebibytes},
    scratch,
};

const PUBLISHERS: usize = 64;
const DURATION: Duration = Duration::from_secs(3);
const IDLE_CLIENTS: usize = 10_000;

const UNSAVED: &str = "persistence false";
const SAVED: &str = "persistence true\nautosave_on_changes true\nautosave_interval 1";

pub(crate) async fn run() -> Result<String> {
    let mut table = Table::new(&[
        "Messages a second",
        "onceq",
        "Mosquitto, not saving",
        "Against that",
        "Mosquitto, saving each change",
        "Against that",
    ]);
    for (name, is_connected) in [("To a connected subscriber", true), ("For one that is away", false)] {
        let mut runs = Vec::new();
        for _ in 0..RUNS {
            runs.push([
                onceq(is_connected).await?,
                mosquitto(UNSAVED, is_connected).await?,
                mosquitto(SAVED, is_connected).await?,
            ]);
        }
        let [own, unsaved, saved] = [0, 1, 2].map(|nth| Spread::of(&runs, |rates| rates[nth]));
        let against = |other: &Spread| figure(own.median() / other.median());
        table.row(&[&name, &own, &unsaved, &against(&unsaved), &saved, &against(&saved)]);
    }
    let mut memory = Spread::default();
    for _ in 0..RUNS {
        memory.0.push(idle_memory().await?);
    }
    Ok(format!(
        "{table}\nWith 10,000 idle clients, each with a lasting session and a subscription, a node has {memory} MiB resident.\n"
    ))
}

async fn onceq(is_connected: bool) -> Result<f64> {
    let folder = scratch()?;
    let mut node = node(folder.path(), "broker")?;
    let address = node.serve_mqtt()?;
    node.start().await?;
    rate(address, is_connected).await
}

async fn mosquitto(saving: &str, is_connected: bool) -> Result<f64> {
    let (folder, port) = (scratch()?, onceq_rig::free_port()?);
    let (path, user) = (folder.path().join("mosquitto.conf"), std::env::var("USER").unwrap_or("root".into()));
    // By default it drops what is over 1,000 messages for a client, and holds back small packets.
    let settings = format!(
        "listener {port} 127.0.0.1\nallow_anonymous true\nuser {user}\nmax_queued_messages 0\nmax_inflight_messages 1024\n\
         set_tcp_nodelay true\nlog_type error\npersistence_location {}/\n{saving}\n",
        folder.path().display()
    );
    std::fs::write(&path, settings)?;
    let _server = Server::start(Command::new("mosquitto").arg("-c").arg(path), &folder.path().join("log"))?;
    rate((Ipv4Addr::LOCALHOST, port).into(), is_connected).await
}

/// Each publisher waits for its PUBACK. The time ends when a connected subscriber has every message.
async fn rate(address: SocketAddr, is_connected: bool) -> Result<f64> {
    let mut subscriber = eventually(async || Device::connect(address, &lasting("subscriber")).await).await?;
    subscriber.subscribe("t/#", QoS::AtLeastOnce).await?;
    let mut subscriber = is_connected.then_some(subscriber);
    let connect = async |nth| Device::connect(address, &passing(&format!("p{nth}"))).await;
    let mut publishers = try_join_all((0..PUBLISHERS).map(connect)).await?;
    let (sent, started) = (Cell::new(0), Instant::now());
    let publish = async |(nth, publisher): (usize, &mut Device)| {
        let packet = message(&format!("t/{nth}"), [b'x'; 256], QoS::AtLeastOnce);
        while started.elapsed() < DURATION {
            ensure!(publisher.publish(&packet).await? == ReasonCode::Success, "a publish is refused");
            sent.set(sent.get() + 1);
        }
        Ok(())
    };
    let publish_all = async {
        try_join_all(publishers.iter_mut().enumerate().map(publish)).await?;
        publishers[0].publish(&message("t/end", "", QoS::AtLeastOnce)).await
    };
    let receive_all = async {
        let (Some(subscriber), mut count) = (&mut subscriber, 0) else { return Ok(()) };
        while subscriber.receive().await?.topic_name != "t/end" {
            count += 1;
        }
        ensure!(count == sent.get(), "{} messages were sent, but {count} arrived", sent.get());
        Ok(())
    };
    tokio::try_join!(publish_all, receive_all)?;
    Ok(f64::from(sent.get()) / started.elapsed().as_secs_f64())
}

async fn idle_memory() -> Result<f64> {
    let folder = scratch()?;
    let mut node = node(folder.path(), "broker")?;
    let (address, mut clients) = (node.serve_mqtt()?, Vec::new());
    node.start().await?;
    for first in (0..IDLE_CLIENTS).step_by(100) {
        let join = async |nth| {
            let mut device = Device::connect(address, &lasting(&format!("sensor-{nth}"))).await?;
            ensure!(
                device.subscribe(&format!("orders/{nth}"), QoS::AtLeastOnce).await? == 1,
                "a client is refused"
            );
            Ok(device)
        };
        clients.extend(try_join_all((first..first + 100).map(join)).await?);
    }
    Ok(mebibytes(node.resident_memory()?))
}
