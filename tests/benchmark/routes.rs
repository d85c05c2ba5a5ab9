//! What a middle node costs, and what many destinations do.

use std::{
    os::unix::fs::MetadataExt,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use onceq_client::{Message, State, Until};
use onceq_rig::{
    Node,
    load::{self, Load, Source},
};

use crate::{
    BATCHES, RUNS,
    onceq::{await_links, depth, link, node},
    report::{Spread, Table, figure, mebibytes},
    scratch,
};

const PEERS: usize = 200;
/// How many sends each figure of a run is the median of.
const SENDS: usize = 15;

pub(crate) async fn middle_hop() -> Result<String> {
    let mut table = Table::new(&["", "Direct", "Through a middle node", "Against direct"]);
    let loads = [
        ("Batches of 1,000 × 256 B", BATCHES),
        ("64 KiB, 16 connections", Load { size: 64 << 10, batch: 1, connections: 16, ..BATCHES }),
        ("256 B, 64 connections", Load { batch: 1, connections: 64, ..BATCHES }),
    ];
    for (name, load) in loads {
        let mut runs = Vec::new();
        for _ in 0..RUNS {
            runs.push([rate("q@middle", &load).await?, rate("q@far@middle", &load).await?]);
        }
        let [direct, routed] = [0, 1].map(|nth| Spread::of(&runs, |rates| rates[nth]));
        table.row(&[&name, &direct, &routed, &figure(routed.median() / direct.median())]);
    }
    Ok(table.to_string())
}

/// From the first send until the receipts say that the last node has them all.
async fn rate(address: &str, load: &Load) -> Result<f64> {
    let folder = scratch()?;
    let [mut near, mut middle, mut far] =
        [node(folder.path(), "near")?, node(folder.path(), "middle")?, node(folder.path(), "far")?];
    link(&mut near, &mut middle);
    link(&mut far, middle.set("peers.near.forward", "q@far"));
    for node in [&mut middle, &mut near, &mut far] {
        node.start().await?;
    }
    await_links(&middle).await?;
    let sources = [Source { client: near.client()?, addresses: vec![address.parse()?] }];
    let delivered = load::send(&sources, load).await?.delivered(&sources).await?;
    let arrived = depth(&middle.client()?).await? + depth(&far.client()?).await?;
    ensure!(
        arrived == delivered.messages,
        "{} messages were sent, but {arrived} arrived",
        delivered.messages
    );
    Ok(delivered.messages_per_second)
}

pub(crate) async fn fan_out() -> Result<String> {
    let mut table = Table::new(&[
        "The peers are",
        "To one, ms",
        "To 200, ms",
        "Against one",
        "Disk for each to 200, MiB",
    ]);
    for (name, are_up) in [("Down", false), ("Up", true)] {
        let mut runs = Vec::new();
        for _ in 0..RUNS {
            runs.push(measure_fan_out(are_up).await?);
        }
        let [one, all, disk] = [0, 1, 2].map(|nth| Spread::of(&runs, |figures| figures[nth]));
        let disk = if are_up { Spread::default() } else { disk };
        table.row(&[&name, &one, &all, &figure(all.median() / one.median()), &disk]);
    }
    Ok(table.to_string())
}

async fn measure_fan_out(are_up: bool) -> Result<[f64; 3]> {
    let folder = scratch()?;
    let mut hub = node(folder.path(), "hub")?;
    let mut peers: Vec<_> =
        (0..PEERS).map(|nth| node(folder.path(), &format!("shop-{nth}"))).collect::<Result<_>>()?;
    peers.iter_mut().for_each(|peer| link(peer, &mut hub));
    hub.start().await?;
    if are_up {
        peers.iter_mut().try_for_each(Node::spawn)?;
        await_links(&hub).await?;
    }
    let one = time_to_accept(&hub, "prices@shop-0", are_up).await?;
    let before = disk_of(&hub)?;
    let all = time_to_accept(&hub, "prices@shop-*", are_up).await?;
    Ok([one, all, mebibytes(disk_of(&hub)?.saturating_sub(before)) / SENDS as f64])
}

/// The median, in milliseconds. If the peers are up, each send has reached them before the next.
async fn time_to_accept(hub: &Node, address: &str, are_up: bool) -> Result<f64> {
    let (client, address, mut times) = (hub.client()?, address.parse()?, Vec::new());
    for _ in 0..SENDS {
        let message =
            Message::new(std::iter::repeat_with(fastrand::alphanumeric).take(1 << 20).collect::<String>());
        let started = Instant::now();
        let id = client.send(&address, &message).await?.id.context("a send has no id")?;
        times.push(started.elapsed().as_secs_f64() * 1e3);
        if are_up {
            let receipt = client.wait(&id, Until::Delivered, Duration::from_secs(120)).await?;
            ensure!(receipt.state == State::Delivered, "{receipt:?}");
        }
    }
    Ok(Spread(times).median())
}

fn disk_of(node: &Node) -> Result<u64> {
    std::fs::read_dir(&node.data_dir)?.map(|entry| Ok(entry?.metadata()?.blocks() * 512)).sum()
}
