//! The same work for onceq, the floor, NATS and RabbitMQ, in turn.

use std::{path::PathBuf, process::Command};

use anyhow::{Result, ensure};
use onceq_rig::load::{self, End, Format, Load};

use crate::{
    BATCHES, RUNS,
    broker::Broker,
    chart::{self, Group},
    floor::Floor,
    machine::Machine,
    nats::{Fsync, Nats},
    network::Place::Loopback,
    onceq::{Pair, queue},
    rabbit::Rabbit,
    report::{Spread, Table, docs, figure, mebibytes},
};

const NAMES: [&str; 6] = ["onceq", "The floor", "NATS default", "NATS with fsync", "NATS async", "RabbitMQ"];
const FLOOR: usize = 1;
const DEFAULT: usize = 2;
const FSYNC: usize = 3;
const ASYNC: usize = 4;
const RABBIT: usize = 5;

#[derive(Clone, Copy)]
struct Row {
    work: &'static str,
    load: Load,
    /// The columns beside onceq's.
    others: &'static [usize],
    /// How many times as fast as which of them onceq is meant to be.
    targets: &'static [(f64, usize)],
    /// How many keys onceq's nodes have when it begins.
    keys_in_window: u64,
    has_slow_syncs: bool,
}

const ROW: Row = Row {
    work: "",
    load: BATCHES,
    others: &[FLOOR, DEFAULT, FSYNC, ASYNC, RABBIT],
    targets: &[],
    keys_in_window: 0,
    has_slow_syncs: false,
};
const SINGLES: Load = Load { batch: 1, connections: 1, ..BATCHES };
const JSON: Load = Load { format: Format::Json, ..BATCHES };
const KEYED: Load = Load { connections: 1, keys: true, ..BATCHES };

const ROWS: &[Row] = &[
    Row { work: "Batches of 1,000, four connections", targets: &[(0.65, FLOOR), (8.0, DEFAULT)], ..ROW },
    Row {
        work: "Batches of 1,000, one connection",
        load: Load { connections: 1, ..BATCHES },
        targets: &[(0.65, FLOOR), (4.0, DEFAULT), (60.0, FSYNC)],
        ..ROW
    },
    Row {
        work: "In JSON, four connections",
        load: JSON,
        others: &[DEFAULT],
        targets: &[(5.0, DEFAULT)],
        ..ROW
    },
    Row {
        work: "In JSON, one connection",
        load: Load { connections: 1, ..JSON },
        others: &[DEFAULT],
        targets: &[(3.0, DEFAULT)],
        ..ROW
    },
    // A shovel has nothing like a key, and nor has the floor.
    Row {
        work: "With random keys, ten million in the window",
        load: KEYED,
        others: &[DEFAULT, FSYNC, ASYNC],
        targets: &[(3.0, DEFAULT)],
        keys_in_window: 10_000_000,
        ..ROW
    },
    Row { work: "With fifty million", load: KEYED, others: &[DEFAULT], keys_in_window: 50_000_000, ..ROW },
    Row {
        work: "One a request, 64 connections",
        load: Load { connections: 64, ..SINGLES },
        targets: &[(8.0, FSYNC)],
        ..ROW
    },
    Row {
        work: "The same, with 5 ms more for each sync",
        load: Load { connections: 64, ..SINGLES },
        others: &[FLOOR],
        targets: &[(0.75, FLOOR)],
        has_slow_syncs: true,
        ..ROW
    },
    Row { work: "One a request, one connection", load: SINGLES, targets: &[(1.0, FSYNC)], ..ROW },
    Row {
        work: "64 KiB bodies, 16 connections, MB/s",
        load: Load { size: 64 << 10, connections: 16, ..SINGLES },
        targets: &[(0.75, FLOOR)],
        ..ROW
    },
    Row {
        work: "1 MiB bodies, four connections, MB/s",
        load: Load { size: 1 << 20, connections: 4, ..SINGLES },
        targets: &[(0.75, FLOOR)],
        ..ROW
    },
];

#[derive(Default)]
struct Figures {
    rates: [Spread; NAMES.len()],
    consumed: Spread,
    memory: Spread,
}

/// Nodes that have taken so many keys.
struct Filled {
    pair: Pair,
    keys: u64,
    /// Their rate in the last row.
    rate: Option<f64>,
}

pub(crate) async fn run() -> Result<String> {
    let mut rates = Table::new(&[&["Work, in messages a second"][..], &NAMES].concat());
    let mut verdicts = Table::new(&["Work", "Target", "Reached", "Met", "Peak MiB a node"]);
    let (mut groups, machine, mut filled) = (Vec::new(), Machine::watch()?, None);
    for row @ Row { work, targets, .. } in ROWS {
        filled = fill_window(filled, row.keys_in_window).await?;
        let Figures { rates: each, consumed, memory } =
            measure(row, filled.as_ref().map(|filled| &filled.pair)).await?;
        rates.row(&[work, &each[0], &each[1], &each[2], &each[3], &each[4], &each[5]]);
        let mut judge = |work: &str, target: f64, against: &str, ratio: f64| {
            let (target, met) =
                (format!("{target}× {against}"), if ratio >= target { "yes" } else { "**no**" });
            verdicts.row(&[&work, &target, &format!("{}×", figure(ratio)), &met, &figure(memory.most())]);
        };
        for (target, other) in *targets {
            judge(
                work,
                *target,
                &NAMES[*other].replace("The", "the"),
                each[0].median() / each[*other].median(),
            );
        }
        if let Some(earlier) = filled.as_mut().and_then(|filled| filled.rate.replace(each[0].median())) {
            judge(work, 0.67, "the row above", each[0].median() / earlier);
        }
        if !consumed.0.is_empty() {
            let work = work.replace("Batches of 1,000", "Receive and ack");
            rates.row(&[&work, &consumed, &"-", &"-", &"-", &"-", &"-"]);
            judge(&work, 1.0, "sending", consumed.median() / each[0].median());
        }
        groups.push(Group { title: work.to_string(), bars: NAMES.into_iter().zip(each).collect() });
    }
    let mut svg = String::new();
    chart::draw(&groups, &mut svg)?;
    std::fs::write(docs("performance.svg"), svg)?;
    Ok(format!("{rates}\n{verdicts}\n{}\n{}", one_at_a_time().await?, machine.describe()?))
}

/// The bodies are small, since only the keys matter.
async fn fill_window(earlier: Option<Filled>, keys: u64) -> Result<Option<Filled>> {
    let filled = match earlier {
        _ if keys == 0 => return Ok(None),
        Some(earlier) => earlier,
        None => Filled { pair: Pair::running(Loopback).await?, keys: 0, rate: None },
    };
    let load = Load { end: End::Messages(keys - filled.keys), size: 8, connections: 4, ..KEYED };
    eprintln!("the window is full, after {:.0} s", filled.pair.transfer(&load, Loopback).await?.0.seconds);
    Ok(Some(Filled { keys, ..filled }))
}

fn build_slow_sync() -> Result<PathBuf> {
    let library = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("slow_sync.so");
    let source = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../tests/benchmark/slow_sync.c");
    let built =
        Command::new("cc").args(["-shared", "-fPIC", "-o"]).args([&library, &source]).arg("-ldl").status()?;
    ensure!(built.success(), "cannot compile {}", source.display());
    Ok(library)
}

async fn measure(Row { load, others, has_slow_syncs, .. }: &Row, filled: Option<&Pair>) -> Result<Figures> {
    let unit = if load.size > BATCHES.size { load.size as f64 / 1e6 } else { 1.0 };
    let (mut figures, preload) = (Figures::default(), has_slow_syncs.then(build_slow_sync).transpose()?);
    let mut rabbit = if others.contains(&RABBIT) { Some(Rabbit::start().await?) } else { None };
    for _ in 0..RUNS {
        let fresh = match filled {
            Some(_) => None,
            None => Some(Pair::new(Loopback)?.preloading(preload.as_deref()).start(Loopback).await?),
        };
        let pair = filled.or(fresh.as_ref()).expect("one of them is there");
        let (delivered, sent) = pair.transfer(load, Loopback).await?;
        figures.rates[0].0.push(delivered.messages_per_second * unit);
        if load.batch > 1 && !load.keys && load.format == Format::Cbor {
            let consumed =
                load::receive(&pair.far.client()?, &queue(), &sent.ids, delivered.messages, load).await?;
            figures.consumed.0.push(consumed.messages_per_second);
        }
        figures.memory.0.push(pair.peak_memory()?);
        drop(fresh);
        for column in others.iter().copied() {
            let nats = async |fsync| Nats::start(fsync, Loopback).await?.rate(load).await;
            let rate = match (column, &mut rabbit) {
                (FLOOR, _) => Floor::start(preload.as_deref()).await?.rate(load).await?,
                (RABBIT, Some(rabbit)) => rabbit.measure(load).await?,
                (FSYNC, _) => nats(Fsync::Always).await?,
                (ASYNC, _) => nats(Fsync::Async).await?,
                _ => nats(Fsync::Default).await?,
            };
            figures.rates[column].0.push(rate * unit);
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
