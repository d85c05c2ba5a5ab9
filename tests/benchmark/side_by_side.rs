//! The same work for onceq, NATS and RabbitMQ, in turn.

use anyhow::Result;
use onceq_rig::load::{self, End, Load};

use crate::{
    BATCHES, RUNS,
    broker::Broker,
    chart::{self, Group},
    machine::Machine,
    nats::{Fsync, Nats},
    network::Place::Loopback,
    onceq::{Pair, queue},
    rabbit::Rabbit,
    report::{Spread, Table, docs, figure, mebibytes},
};

const NAMES: [&str; 5] = ["onceq", "NATS default", "NATS with fsync", "NATS async", "RabbitMQ"];
const DEFAULT: usize = 1;
const FSYNC: usize = 2;
const ASYNC: usize = 3;
const RABBIT: usize = 4;
const KEYS_IN_WINDOW: u64 = 10_000_000;

struct Row {
    work: &'static str,
    load: Load,
    /// How many times as fast as which broker onceq is meant to be.
    targets: &'static [(f64, usize)],
}

const ROWS: &[Row] = &[
    Row { work: "Batches of 1,000, four connections", load: BATCHES, targets: &[(5.0, DEFAULT)] },
    Row {
        work: "Batches of 1,000, one connection",
        load: Load { connections: 1, ..BATCHES },
        targets: &[(3.0, DEFAULT), (60.0, FSYNC)],
    },
    Row {
        work: "Batches with random keys, one connection",
        load: Load { connections: 1, keys: true, ..BATCHES },
        targets: &[(1.5, DEFAULT)],
    },
    Row {
        work: "One a request, 64 connections",
        load: Load { connections: 64, ..SINGLES },
        targets: &[(8.0, FSYNC)],
    },
    Row { work: "One a request, one connection", load: SINGLES, targets: &[(1.0, FSYNC)] },
    Row {
        work: "64 KiB bodies, 16 connections, MB/s",
        load: Load { size: 64 << 10, connections: 16, ..SINGLES },
        targets: &[(1.0, DEFAULT)],
    },
    Row {
        work: "1 MiB bodies, four connections, MB/s",
        load: Load { size: 1 << 20, connections: 4, ..SINGLES },
        targets: &[(1.0, DEFAULT)],
    },
];
const SINGLES: Load = Load { batch: 1, connections: 1, ..BATCHES };

#[derive(Default)]
struct Figures {
    rates: [Spread; NAMES.len()],
    consumed: Spread,
    memory: Spread,
}

pub(crate) async fn run() -> Result<String> {
    let mut rates = Table::new(&[&["Work, in messages a second"][..], &NAMES].concat());
    let mut verdicts = Table::new(&["Work", "Target", "Reached", "Met", "Peak MiB a node"]);
    let (mut groups, machine) = (Vec::new(), Machine::watch()?);
    for Row { work, load, targets } in ROWS {
        let Figures { rates: each, consumed, memory } = measure(load).await?;
        rates.row(&[work, &each[0], &each[1], &each[2], &each[3], &each[4]]);
        let mut judge = |work: &str, target: f64, against: &str, ratio: f64| {
            let (target, met) =
                (format!("{target}× {against}"), if ratio >= target { "yes" } else { "**no**" });
            verdicts.row(&[&work, &target, &format!("{}×", figure(ratio)), &met, &figure(memory.most())]);
        };
        for (target, other) in *targets {
            judge(work, *target, NAMES[*other], each[0].median() / each[*other].median());
        }
        if !consumed.0.is_empty() {
            let work = work.replace("Batches of 1,000", "Receive and ack");
            rates.row(&[&work, &consumed, &"-", &"-", &"-", &"-"]);
            judge(&work, 1.0, "sending", consumed.median() / each[0].median());
        }
        let bars = NAMES.into_iter().zip(each).filter(|(_, spread)| !spread.0.is_empty()).collect();
        groups.push(Group { title: work.to_string(), bars });
    }
    let mut svg = String::new();
    chart::draw(&groups, &mut svg)?;
    std::fs::write(docs("performance.svg"), svg)?;
    Ok(format!("{rates}\n{verdicts}\n{}\n{}", one_at_a_time().await?, machine.describe()?))
}

async fn measure(load: &Load) -> Result<Figures> {
    let unit = if load.size > BATCHES.size { load.size as f64 / 1e6 } else { 1.0 };
    let mut figures = Figures::default();
    // A shovel has nothing like a key.
    let mut rabbit = if load.keys { None } else { Some(Rabbit::start().await?) };
    let mut with_keys = None;
    if load.keys {
        let pair = with_keys.insert(Pair::running(Loopback).await?);
        let (filled, _) = pair
            .transfer(&Load { end: End::Messages(KEYS_IN_WINDOW), connections: 4, ..*load }, Loopback)
            .await?;
        eprintln!("the window is full, after {:.0} s", filled.seconds);
    }
    for _ in 0..RUNS {
        let fresh = if load.keys { None } else { Some(Pair::running(Loopback).await?) };
        let pair = with_keys.as_ref().or(fresh.as_ref()).expect("one of them is there");
        let (delivered, sent) = pair.transfer(load, Loopback).await?;
        figures.rates[0].0.push(delivered.messages_per_second * unit);
        if load.batch > 1 && !load.keys {
            let consumed =
                load::receive(&pair.far.client()?, &queue(), &sent.ids, delivered.messages, load).await?;
            figures.consumed.0.push(consumed.messages_per_second);
        }
        figures.memory.0.push(pair.peak_memory()?);
        drop(fresh);
        for (column, fsync) in [(DEFAULT, Fsync::Default), (FSYNC, Fsync::Always), (ASYNC, Fsync::Async)] {
            figures.rates[column].0.push(Nats::start(fsync, Loopback).await?.rate(load).await? * unit);
        }
        if let Some(rabbit) = &mut rabbit {
            figures.rates[RABBIT].0.push(rabbit.measure(load).await? * unit);
        }
    }
    Ok(figures)
}

async fn one_at_a_time() -> Result<Table> {
    let mut table = Table::new(&["One message at a time", "p50, ms", "p99, ms", "Idle node, MiB"]);
    for (state, until_delivered) in [("To `queued`", false), ("To `delivered`", true)] {
        let (mut runs, mut idle) = (Vec::new(), Spread::default());
        for _ in 0..RUNS {
            let pair = Pair::running(Loopback).await?;
            idle.0.push(mebibytes(pair.near.resident_memory()?.max(pair.far.resident_memory()?)));
            runs.push(pair.transfer(&Load { until_delivered, ..SINGLES }, Loopback).await?.0.latency_ms);
        }
        table.row(&[&state, &Spread::of(&runs, |took| took.p50), &Spread::of(&runs, |took| took.p99), &idle]);
    }
    Ok(table)
}
