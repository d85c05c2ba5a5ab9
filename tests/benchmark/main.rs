//! The benchmark behind `docs/performance.md`. `tests/benchmark/run` starts it.

mod amqp;
mod backlog;
mod broker;
mod calls;
mod chart;
mod failover;
mod floor;
mod links;
mod machine;
mod metered;
mod mqtt;
mod nats;
mod network;
mod onceq;
mod outage;
mod postgres;
mod rabbit;
mod report;
mod routes;
mod scale;
mod sharing;
mod side_by_side;
mod topics;
mod tunnel;
mod wear;

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use onceq_rig::load::{BodyKind, End, Format, Load};

/// How often each thing is measured.
const RUNS: usize = 3;

/// The work of the first row, which the others vary.
const BATCHES: Load = Load {
    end: End::After(Duration::from_secs(3)),
    size: 256,
    batch: 1000,
    connections: 4,
    bodies: BodyKind::Random,
    format: Format::Cbor,
    keys: false,
    until_delivered: false,
};

type Section = (&'static str, fn() -> Result<String>);

const SECTIONS: &[Section] = &[
    ("brokers", || block_on(side_by_side::run())),
    ("wear", || block_on(wear::run())),
    ("calls", || block_on(calls::run())),
    ("backlog", || block_on(backlog::run())),
    ("scale", || block_on(scale::run())),
    ("routes", || block_on(routes::middle_hop())),
    ("fan-out", || block_on(routes::fan_out())),
    ("topics", || block_on(topics::run())),
    ("mqtt", || block_on(mqtt::run())),
    ("postgres", || block_on(postgres::run())),
    ("failover", || block_on(failover::rates())),
    ("takeover", || block_on(failover::takeover())),
    ("links", links::loss),
    ("pacing", links::pacing),
    ("compression", links::compression),
    ("sharing", sharing::run),
    ("tunnel", tunnel::run),
    ("metered", metered::run),
    ("outage", outage::run),
];

fn main() -> Result<()> {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if let [command, words @ ..] = &chosen[..]
        && command == floor::node::COMMAND
    {
        return floor::node::run(words);
    }
    if let Some(unknown) = chosen.iter().find(|word| SECTIONS.iter().all(|(name, _)| name != word)) {
        let names: Vec<_> = SECTIONS.iter().map(|(name, _)| *name).collect();
        bail!("there is no section `{unknown}`; choose among {}", names.join(", "));
    }
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit, maximum: limit },
    )?;
    for (name, run) in
        SECTIONS.iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|word| word == name))
    {
        eprintln!("== {name}");
        report::publish(name, &run()?)?;
    }
    Ok(())
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// Runs `work` [`RUNS`] times, each on a thread of its own. They overlap if they barely use the processor.
fn repeat<T: Send>(overlap: bool, work: impl Fn() -> Result<T> + Sync) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let threads = (0..RUNS).map(|_| scope.spawn(&work));
        let join = |thread: std::thread::ScopedJoinHandle<'_, _>| thread.join().expect("a run has panicked");
        if overlap {
            threads.collect::<Vec<_>>().into_iter().map(join).collect()
        } else {
            threads.map(join).collect()
        }
    })
}

/// A folder on a real disk, which `/tmp` may not be. What earlier runs wrote is on disk by now.
fn scratch() -> Result<tempfile::TempDir> {
    let folder = tempfile::tempdir_in(Path::new(env!("CARGO_TARGET_TMPDIR")))?;
    rustix::fs::syncfs(std::fs::File::open(folder.path())?)?;
    Ok(folder)
}

/// Asks until there is an answer, and gives the last error if none comes.
async fn eventually<T>(mut ask: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match ask().await {
            Ok(answer) => return Ok(answer),
            Err(error) => ensure!(started.elapsed() < Duration::from_secs(180), "{error:#}"),
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
