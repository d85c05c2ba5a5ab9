//! How soon messages move again when a link has been dead for ten minutes.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use onceq_rig::{
    Faults,
    load::{self, End, Load},
};

use crate::{
    BATCHES, block_on, eventually,
    network::Place::Loopback,
    onceq::Pair,
    repeat,
    report::{Spread, Table},
};

const OUTAGE: Duration = Duration::from_secs(600);

pub(crate) fn run() -> Result<String> {
    let mut table = Table::new(&["Outage", "Seconds until the first message arrives"]);
    table.row(&[&"Ten minutes, on a link of 50 ms", &Spread(repeat(true, || block_on(measure()))?)]);
    Ok(table.to_string())
}

async fn measure() -> Result<f64> {
    let mut pair = Pair::new(Loopback)?;
    let relay = pair.near.dial(&mut pair.far)?;
    let link = Faults { delay: Duration::from_millis(25), ..Faults::default() };
    relay.set(link);
    let (pair, load) = (pair.start(Loopback).await?, Load { end: End::Messages(10_000), ..BATCHES });
    let (before, _) = pair.transfer(&load, Loopback).await?;
    relay.cut();
    let sources = pair.sources()?;
    let sent = load::send(&sources, &load).await?;
    // The random part keeps the runs from all meeting the dialler at the same point of its round.
    tokio::time::sleep(OUTAGE + Duration::from_millis(fastrand::u64(..5000))).await;
    relay.set(link);
    let mended = Instant::now();
    eventually(async || {
        ensure!(pair.stored(Loopback).await? > before.messages, "nothing moves");
        Ok(())
    })
    .await?;
    let resumed = mended.elapsed().as_secs_f64();
    sent.delivered(&sources).await?;
    ensure!(pair.stored(Loopback).await? == 2 * before.messages, "the count is wrong");
    Ok(resumed)
}
