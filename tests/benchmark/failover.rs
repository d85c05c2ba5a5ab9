//! What failover costs, and how long a takeover takes.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use onceq_rig::{
    Node, Postgres,
    load::{self, End, Load, Source},
};

use crate::{
    BATCHES, RUNS, eventually,
    network::Place::Loopback,
    onceq::{Pair, await_links, depth},
    report::{Spread, Table, figure},
    scratch,
};

const BACKLOG: u64 = 10_000_000;

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Alone,
    WithDatabase,
    WithStandby,
}

/// The far node of the pair is the hub.
struct Site {
    pair: Pair,
    standby: Node,
    postgres: Postgres,
    _folder: tempfile::TempDir,
}

impl Site {
    /// No node is running yet.
    async fn new() -> Result<Self> {
        let postgres = Postgres::start(&[]).await.context("PostgreSQL is not installed")?;
        let (pair, folder) = (Pair::new(Loopback)?, scratch()?);
        let mut standby = pair.far.twin(folder.path().join("standby"))?;
        standby.set("failover.postgres", postgres.url("postgres"));
        Ok(Self { pair, standby, postgres, _folder: folder })
    }

    async fn running(shape: Shape) -> Result<Self> {
        let mut site = Self::new().await?;
        if shape != Shape::Alone {
            site.turn_on();
        }
        site.pair.far.start().await?;
        await_active(&site.pair.far).await?;
        if shape == Shape::WithStandby {
            site.standby.start().await?;
            await_caught_up(&site.standby).await?;
        }
        site.pair.near.start().await?;
        await_links(&site.pair.near).await?;
        Ok(site)
    }

    fn turn_on(&mut self) {
        self.pair.far.set("failover.postgres", self.postgres.url("postgres"));
    }

    fn at_hub(&self) -> Result<[Source; 1]> {
        Ok([Source { client: self.pair.far.client()?, addresses: vec!["q".parse()?] }])
    }
}

async fn await_active(process: &Node) -> Result<()> {
    let client = process.client()?.retry_for(Default::default());
    eventually(async || Ok(client.ready().await?)).await
}

async fn await_caught_up(standby: &Node) -> Result<()> {
    let client = standby.client()?;
    eventually(async || {
        let failover = client.node().await?.failover.context("it has no failover")?;
        let has_all = failover.standbys().any(|process| process.is_this && process.lag_commits == 0);
        ensure!(
            has_all && standby.log().contains("this process is a standby commit="),
            "the standby is behind"
        );
        Ok(())
    })
    .await
}

pub(crate) async fn rates() -> Result<String> {
    let one = Load { batch: 1, connections: 1, ..BATCHES };
    let rows = [
        ("Batches from a peer, a second", BATCHES, true),
        ("Batches posted to the hub itself, a second", BATCHES, false),
        ("One a request, 64 connections, a second", Load { connections: 64, ..one }, false),
        ("One at a time, p50, ms", one, false),
    ];
    let mut table =
        Table::new(&["", "Alone", "With the database", "Against alone", "And a standby", "Against alone"]);
    for (name, load, is_from_peer) in rows {
        let mut runs = Vec::new();
        for _ in 0..RUNS {
            let mut measured = Vec::new();
            for shape in [Shape::Alone, Shape::WithDatabase, Shape::WithStandby] {
                let site = Site::running(shape).await?;
                measured.push(match is_from_peer {
                    true => site.pair.transfer(&load, Loopback).await?.0,
                    false => load::send(&site.at_hub()?, &load).await?.accepted,
                });
            }
            runs.push(measured);
        }
        let mut add = |name: &str, pick: fn(&load::Measured) -> f64| {
            let [alone, database, standby] = [0, 1, 2].map(|nth| Spread::of(&runs, |run| pick(&run[nth])));
            let against = |other: &Spread| figure(other.median() / alone.median());
            table.row(&[&name, &alone, &database, &against(&database), &standby, &against(&standby)]);
        };
        if load.connections > 1 {
            add(name, |measured| measured.messages_per_second);
        } else {
            add(name, |measured| measured.latency_ms.p50);
            add("The same, p99", |measured| measured.latency_ms.p99);
        }
    }
    Ok(table.to_string())
}

const TIMES: [(&str, &str); 6] = [
    ("From turning failover on until the node is ready, s", "-"),
    ("From the start of a standby with an empty disk until it has all, s", "-"),
    ("From SIGKILL of the active process until the standby is ready, s", "10"),
    ("From SIGTERM, s", "2"),
    ("The database's tables against the bodies", "-"),
    ("From the end of a purge until they have under 16 MiB, s", "-"),
];

pub(crate) async fn takeover() -> Result<String> {
    let mut runs = Vec::new();
    for _ in 0..RUNS {
        runs.push(measure_takeover().await?);
    }
    let mut table = Table::new(&["With ten million waiting", "Measured", "Target"]);
    for (nth, (name, target)) in TIMES.iter().enumerate() {
        table.row(&[name, &Spread::of(&runs, |figures| figures[nth]), target]);
    }
    Ok(table.to_string())
}

async fn measure_takeover() -> Result<[f64; TIMES.len()]> {
    let mut site = Site::new().await?;
    site.pair.far.start().await?;
    load::send(&site.at_hub()?, &Load { end: End::Messages(BACKLOG), ..BATCHES }).await?;
    site.pair.far.stop().await?;
    site.turn_on();
    let Site { pair: Pair { far: first, .. }, standby: second, postgres, .. } = &mut site;
    let size = async || {
        let tables = "SELECT sum(pg_total_relation_size(oid)) FROM pg_class \
                      WHERE relnamespace = 'onceq_far'::regnamespace AND relkind = 'r'";
        anyhow::Ok(postgres.sql("postgres", tables).await.trim().parse::<u64>()?)
    };

    let turned_on = seconds(async { first.start().await.and(await_active(first).await) }).await?;
    let loaded = seconds(async { second.start().await.and(await_caught_up(second).await) }).await?;
    let full = size().await?;
    let killed = seconds(async {
        first.kill();
        await_backlog(second).await
    })
    .await?;
    first.start().await?;
    await_caught_up(first).await?;
    second.signal(rustix::process::Signal::TERM)?;
    let stopped = seconds(await_backlog(first)).await?;

    first.client()?.purge(&"q".parse()?).await?;
    let shrunk = seconds(eventually(async || {
        let left = size().await?;
        ensure!(left < 16 << 20, "the database still has {left} bytes");
        Ok(())
    }));
    Ok([
        turned_on,
        loaded,
        killed,
        stopped,
        full as f64 / (BACKLOG * BATCHES.size as u64) as f64,
        shrunk.await?,
    ])
}

/// It is ready when its engine can say that it has all the messages.
async fn await_backlog(process: &Node) -> Result<()> {
    await_active(process).await?;
    let waiting = depth(&process.client()?).await?;
    ensure!(waiting == BACKLOG, "{waiting} messages are waiting");
    Ok(())
}

async fn seconds(work: impl Future<Output = Result<()>>) -> Result<f64> {
    let started = Instant::now();
    work.await.map(|()| started.elapsed().as_secs_f64())
}
