//! Whether a publish slows down as subscriptions are added.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use onceq_client::{Client, Message};

use crate::{
    RUNS,
    onceq::{depth, node},
    report::{Spread, Table, figure},
    scratch,
};

const CONNECTIONS: usize = 64;
const DURATION: Duration = Duration::from_secs(2);

pub(crate) async fn run() -> Result<String> {
    let mut runs = Vec::new();
    for _ in 0..RUNS {
        runs.push([rate(100).await?, rate(100_000).await?]);
    }
    let [few, many] = [0, 1].map(|nth| Spread::of(&runs, |rates| rates[nth]));
    let mut table = Table::new(&["", "100 subscriptions", "100,000", "Against 100"]);
    table.row(&[&"Publishes a second", &few, &many, &figure(many.median() / few.median())]);
    Ok(table.to_string())
}

/// Each topic matches one subscription, and half of the filters start with a wildcard.
async fn rate(subscriptions: usize) -> Result<f64> {
    let folder = scratch()?;
    let mut node = node(folder.path(), "hub")?;
    node.start().await?;
    let client = &node.client()?;
    try_join_all((0..CONNECTIONS).map(async |first| {
        for nth in (first..subscriptions).step_by(CONNECTIONS) {
            let filter = if nth % 2 == 0 { format!("sales/{nth}/#") } else { format!("+/{nth}/+") };
            client.set_subscription(&format!("s{nth}").parse()?, &filter.parse()?, &["q".parse()?]).await?;
        }
        anyhow::Ok(())
    }))
    .await?;
    let started = Instant::now();
    let counts = try_join_all((0..CONNECTIONS).map(|_| publish(client, subscriptions, started))).await?;
    let (seconds, count) = (started.elapsed().as_secs_f64(), counts.iter().sum::<u64>());
    ensure!(depth(client).await? == count, "not every publish has one copy");
    Ok(count as f64 / seconds)
}

async fn publish(client: &Client, subscriptions: usize, started: Instant) -> Result<u64> {
    let mut count = 0;
    while started.elapsed() < DURATION {
        let topic = format!("sales/{}/till", fastrand::usize(..subscriptions));
        client.publish(&topic.parse()?, &Message::new(vec![b'x'; 256])).await?;
        count += 1;
    }
    Ok(count)
}
