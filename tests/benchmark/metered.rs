//! What a quiet link costs in bytes, and how soon it reacts, with the default settings.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use onceq_client::{Message, PeerState, Receive, Transport, Until};
use onceq_rig::{Faults, Node, Relay, free_port};
use tokio::time::sleep;

use crate::{
    block_on, eventually,
    network::Place::Loopback,
    onceq::{Pair, queue},
    repeat,
    report::{Spread, Table},
};

const SETTLE: Duration = Duration::from_secs(5);
/// A whole number of keep-alives, and of the dialler's large probes.
const WATCH: Duration = Duration::from_secs(120);
const LONE_MESSAGES: u32 = 20;
const LINK: Duration = Duration::from_millis(25);

pub(crate) fn run() -> Result<String> {
    let mut table = Table::new(&["", "Measured", "Target"]);
    let runs = repeat(true, || block_on(async { tokio::try_join!(costs(), reactions()) }))?;
    let rows = [
        ("An idle link, MB a month", "25"),
        ("A lone message of 100 bytes, to `consumed`, bytes", "550"),
        ("The same, with a consumer that takes 200 ms", "550"),
        ("The same, with the 37-byte key that `onceq send` adds", "550"),
        ("Dialling a peer that is down, MB a day", "20"),
        ("From that peer's start until it has a message, s", "5"),
        ("From the restart of a hub until its idle peer has a message, s", "5"),
        ("From a send until a dead peer is `down`, s", "12"),
        ("From a send with UDP blocked until it has arrived by WebSocket, s", "10"),
        ("From the end of that block until the link is on UDP, s", "-"),
    ];
    for (nth, (name, target)) in rows.into_iter().enumerate() {
        table.row(&[&name, &Spread::of(&runs, |(costs, times)| [&costs[..], times].concat()[nth]), &target]);
    }
    Ok(table.to_string())
}

fn relayed() -> Result<(Pair, Relay)> {
    let mut pair = Pair::new(Loopback)?;
    let relay = pair.near.dial(&mut pair.far)?;
    relay.set(Faults { delay: LINK, ..Faults::default() });
    Ok((pair, relay))
}

/// Seconds from now until `to` has a message from `from`. Its consumer then takes `work`.
async fn deliver(from: &Node, to: &Node, work: Duration, has_key: bool) -> Result<f64> {
    let (started, mut body, sender, consumer) = (Instant::now(), vec![0; 100], from.client()?, to.client()?);
    fastrand::fill(&mut body);
    let (address, message) = (format!("q@{}", to.name).parse()?, Message::new(body));
    let id = match has_key {
        true => sender.send(&address, &message).await?.id,
        false => sender.send_batch(&address, &[message]).await?.pop().and_then(|entry| entry.id),
    };
    let taken = consumer.receive(&queue(), Receive::up_to(1).wait(WATCH)).await?;
    let seconds = started.elapsed().as_secs_f64();
    sleep(work).await;
    consumer.ack(&queue(), taken.iter().map(|message| &message.lease)).await?;
    sender.wait(&id.unwrap_or_default(), Until::Consumed, WATCH).await?;
    Ok(seconds)
}

async fn costs() -> Result<[f64; 6]> {
    let (pair, relay) = relayed()?;
    let mut pair = pair.start(Loopback).await?;
    let bytes_a_day = async || {
        sleep(SETTLE).await;
        let before = relay.traffic().bytes();
        sleep(WATCH).await;
        (relay.traffic().bytes() - before) as f64 * 86_400.0 / WATCH.as_secs_f64()
    };
    deliver(&pair.near, &pair.far, Duration::ZERO, false).await?;
    let idle = 30.0 * bytes_a_day().await / 1e6;
    let mut lone = [0.0; 3];
    for (bytes, (work, has_key)) in lone.iter_mut().zip([(0, false), (200, false), (200, true)]) {
        let before = relay.traffic().bytes();
        for _ in 0..LONE_MESSAGES {
            deliver(&pair.near, &pair.far, Duration::from_millis(work), has_key).await?;
            sleep(Duration::from_millis(500)).await;
        }
        *bytes = (relay.traffic().bytes() - before) as f64 / f64::from(LONE_MESSAGES);
    }
    pair.far.stop().await?;
    let dialling = bytes_a_day().await / 1e6;
    // With no file of addresses, it is the dialler alone that finds the way back.
    std::fs::remove_file(pair.far.data_dir.join("peer-addresses"))?;
    pair.far.start().await?;
    let back = deliver(&pair.near, &pair.far, Duration::ZERO, false).await?;
    Ok([idle, lone[0], lone[1], lone[2], dialling, back])
}

async fn reactions() -> Result<[f64; 4]> {
    let (mut pair, relay) = relayed()?;
    let tcp = format!("127.0.0.1:{}", free_port()?);
    pair.far.set("link.listen_tcp", &tcp);
    pair.near.set("peers.far.address", format!("{}, ws://{tcp}", relay.address()));
    let mut pair = pair.start(Loopback).await?;
    sleep(SETTLE).await;
    pair.far.kill();
    pair.far.start().await?;
    let recalled = deliver(&pair.far, &pair.near, Duration::ZERO, false).await?;

    let (client, far) = (pair.near.client()?, "far".parse()?);
    let until = async |state, transport| {
        let started = Instant::now();
        eventually(async || {
            let peer = client.peer(&far).await?;
            ensure!((peer.state, peer.transport) == (state, transport), "the link has not changed");
            Ok(started.elapsed().as_secs_f64())
        })
        .await
    };
    sleep(SETTLE).await;
    relay.cut();
    let fallen_back = deliver(&pair.near, &pair.far, Duration::ZERO, false).await?;
    sleep(SETTLE).await;
    relay.set(Faults { delay: LINK, ..Faults::default() });
    let returned = until(PeerState::Up, Some(Transport::Udp)).await?;

    sleep(SETTLE).await;
    pair.far.kill();
    client.send(&"q@far".parse()?, &Message::new("x")).await?;
    Ok([recalled, until(PeerState::Down, None).await?, fallen_back, returned])
}
