//! A backlog of one million messages against one of ten million.

use std::time::Instant;

use anyhow::{Result, ensure};
use onceq_rig::{
    Node,
    load::{self, End, Load},
};

use crate::{
    BATCHES, RUNS,
    network::Place::Loopback,
    onceq::{Pair, await_links, queue},
    report::{Spread, Table, figure, mebibytes},
};

const FIGURES: [&str; 7] = [
    "Accepted with the peer down, a second",
    "Forwarded once it is up, a second",
    "Received and acked, a second",
    "Sender's peak memory, MiB",
    "Receiver's peak memory, MiB",
    "Disk against the bodies, on the worse node",
    "From SIGKILL to ready, ms, on the worse node",
];

pub(crate) async fn run() -> Result<String> {
    let (mut small, mut large) = (Vec::new(), Vec::new());
    for _ in 0..RUNS {
        small.push(measure(1_000_000).await?);
        large.push(measure(10_000_000).await?);
    }
    let mut table = Table::new(&["", "One million", "Ten million", "Ratio"]);
    for (nth, name) in FIGURES.iter().enumerate() {
        let [small, large] = [&small, &large].map(|runs| Spread::of(runs, |figures| figures[nth]));
        table.row(&[name, &small, &large, &figure(large.median() / small.median())]);
    }
    Ok(table.to_string())
}

async fn measure(count: u64) -> Result<[f64; FIGURES.len()]> {
    let load = Load { end: End::Messages(count), ..BATCHES };
    let mut pair = Pair::new(Loopback)?;
    pair.near.start().await?;
    let sources = pair.sources()?;
    let sent = load::send(&sources, &load).await?;
    let near = crash(&mut pair.near, "q@far", count).await?;

    pair.far.start().await?;
    await_links(&pair.near).await?;
    let (started, early) = (Instant::now(), pair.stored(Loopback).await?);
    sent.delivered(&sources).await?;
    let forwarded = (count - early) as f64 / started.elapsed().as_secs_f64();
    let far = crash(&mut pair.far, "q", count).await?;

    let consumed = load::receive(&pair.far.client()?, &queue(), &sent.ids, count, &load).await?;
    Ok([
        sent.accepted.messages_per_second,
        forwarded,
        consumed.messages_per_second,
        mebibytes(near.memory.max(pair.near.peak_memory()?)),
        mebibytes(far.memory.max(pair.far.peak_memory()?)),
        near.disk.max(far.disk) as f64 / (count * load.size as u64) as f64,
        near.millis.max(far.millis),
    ])
}

struct Crash {
    memory: u64,
    disk: u64,
    millis: f64,
}

/// The node is ready when its engine can say how many messages it has.
async fn crash(node: &mut Node, address: &str, count: u64) -> Result<Crash> {
    let (memory, disk) = (node.peak_memory()?, node.client()?.node().await?.store_bytes);
    let started = Instant::now();
    node.kill();
    node.start().await?;
    let depth = node.client()?.queue(&address.parse()?).await?.depth;
    ensure!(depth == count, "{address} has {depth} messages of {count}");
    Ok(Crash { memory, disk, millis: started.elapsed().as_secs_f64() * 1000.0 })
}
