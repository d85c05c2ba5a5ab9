//! What a quiet pair of nodes writes to its disks.

use std::time::Duration;

use anyhow::{Context, Result};
use onceq_client::{Message, Receive, Until};
use onceq_rig::Node;

use crate::{
    network::Place::Loopback,
    onceq::{Pair, metric, queue},
    report::{Table, figure, mebibytes},
};

/// Enough to go round the commit log's segments, with its checkpoints.
const MESSAGES: u64 = 300;
/// So that the last commit has been written, which nothing waits for.
const SETTLE: Duration = Duration::from_secs(5);
const IDLE: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) async fn run() -> Result<String> {
    let pair = Pair::running(Loopback).await?;
    let (near, far, nodes) = (pair.near.client()?, pair.far.client()?, [&pair.near, &pair.far]);
    let written = || anyhow::Ok([bytes_written(nodes[0])?, bytes_written(nodes[1])?]);
    let (before, mut ticks) = (written()?, tokio::time::interval(Duration::from_secs(1)));
    for _ in 0..MESSAGES {
        ticks.tick().await;
        let body: Vec<_> = std::iter::repeat_with(|| fastrand::u8(..)).take(100).collect();
        let sent = near.send(&"q@far".parse()?, &Message::new(body)).await?;
        let got = far.receive(&queue(), Receive::up_to(1).wait(PATIENCE)).await?;
        far.ack(&queue(), got.iter().map(|delivery| &delivery.lease)).await?;
        near.wait(&sent.id.context("it has no id")?, Until::Consumed, PATIENCE).await?;
    }
    tokio::time::sleep(SETTLE).await;
    let after = written()?;
    tokio::time::sleep(IDLE).await;
    let idle = written()?;

    let mut table = Table::new(&["", "Sender", "Receiver", "Target"]);
    let [sender, receiver] =
        [0, 1].map(|nth| figure((after[nth] - before[nth]) as f64 / MESSAGES as f64 / 1024.0));
    table.row(&[&"Written for a lone message, to `consumed`, KiB", &sender, &receiver, &32]);
    table.row(&[&"Written in 30 idle seconds, bytes", &(idle[0] - after[0]), &(idle[1] - after[1]), &0]);
    let sizes = [metric(nodes[0], "store_bytes").await?, metric(nodes[1], "store_bytes").await?];
    let [sender, receiver] = sizes.map(|bytes| figure(mebibytes(bytes as u64)));
    table.row(&[&"The store after all that, MiB, beside 4 of ballast", &sender, &receiver, &32]);
    Ok(table.to_string())
}

fn bytes_written(node: &Node) -> Result<u64> {
    let counts = std::fs::read_to_string(format!("/proc/{}/io", node.pid().context("it is not running")?))?;
    Ok(counts
        .lines()
        .find_map(|line| line.strip_prefix("write_bytes: "))
        .context("it has no count")?
        .parse()?)
}
