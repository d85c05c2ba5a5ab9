//! What it costs to make a call at most once.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use onceq_api::Calls;
use onceq_client::Pipe;
use onceq_rig::Node;
use tokio::task::JoinSet;

use crate::{
    RUNS, eventually,
    machine::Machine,
    nats::{self, Fsync, Nats},
    network::Place::Loopback,
    onceq::{Pair, await_links, metric},
    report::{Spread, Table, figure},
};

const BODY: &[u8] = &[b'x'; 256];
/// The machine's speed drifts, so the contenders take many short turns.
const TURNS: usize = 20;
const TURN: Duration = Duration::from_millis(250);
/// Liskov's claim, as a ratio of costs; and the most commits for each call.
const TARGETS: (f64, f64) = (1.2, 0.01);

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Unchecked,
    Clock,
    Handshake,
    Nats,
}

const KINDS: [(Kind, &str); 4] = [
    (Kind::Unchecked, "No duplicate detection"),
    (Kind::Clock, "By the clock"),
    (Kind::Handshake, "By handshake"),
    (Kind::Nats, "NATS request"),
];

enum Caller {
    Onceq(Box<Pipe>),
    Nats(nats::Connection),
}

impl Caller {
    async fn call(&mut self) -> Result<()> {
        let reply = match self {
            Self::Onceq(pipe) => pipe.post("/v1/services/echo@far/call", None, BODY).await?,
            Self::Nats(connection) => connection.request(BODY).await?,
        };
        ensure!(reply == BODY, "the reply is not the echo");
        Ok(())
    }
}

async fn echo(mut pipe: Pipe) -> Result<()> {
    loop {
        let Calls { calls, .. } =
            serde_json::from_slice(pipe.post("/v1/services/echo/next?wait=30s", None, b"").await?)?;
        for call in calls {
            pipe.post(&format!("/v1/calls/{}/reply", call.call), None, &call.bytes()?).await?;
        }
    }
}

struct Contender {
    kind: Kind,
    callers: Vec<Caller>,
    answerers: JoinSet<Result<()>>,
    pair: Option<Pair>,
    _nats: Option<Nats>,
    latencies: Vec<Duration>,
    spent: Duration,
}

impl Contender {
    /// There is one answerer more than callers, so that a call always finds one waiting.
    async fn start(kind: Kind, count: usize) -> Result<Self> {
        let (mut callers, mut answerers, mut pair, mut nats) = (Vec::new(), JoinSet::new(), None, None);
        if kind == Kind::Nats {
            let nats = nats.insert(Nats::start(Fsync::Default, Loopback).await?);
            for _ in 0..=count {
                answerers.spawn(nats.at_hub().await?.echo());
            }
            for _ in 0..count {
                callers.push(Caller::Nats(nats.at_leaf().await?));
            }
            eventually(async || callers[0].call().await).await?;
        } else {
            let Pair { near, far, .. } = pair.insert(prepare(kind).await?);
            for _ in 0..=count {
                answerers.spawn(echo(far.client()?.pipe().await?));
            }
            for _ in 0..count {
                callers.push(Caller::Onceq(near.client()?.pipe().await?.into()));
            }
        }
        Ok(Self { kind, callers, answerers, pair, _nats: nats, latencies: Vec::new(), spent: Duration::ZERO })
    }

    async fn take_turn(&mut self) -> Result<()> {
        let started = Instant::now();
        let each = self.callers.iter_mut().map(async |caller| {
            let mut latencies = Vec::new();
            while let asked = Instant::now()
                && asked < started + TURN
            {
                caller.call().await?;
                latencies.push(asked.elapsed());
            }
            anyhow::Ok(latencies)
        });
        self.latencies.extend(try_join_all(each).await?.into_iter().flatten());
        self.spent += started.elapsed();
        self.answerers.try_join_next().transpose()?.unwrap_or(Ok(()))
    }

    /// The commits and the processor's time of both nodes so far.
    async fn costs(&self) -> Result<Option<(f64, Duration)>> {
        let Some(Pair { near, far, .. }) = &self.pair else { return Ok(None) };
        let commits = metric(near, "commits_total").await? + metric(far, "commits_total").await?;
        Ok(Some((commits, near.processor_time()? + far.processor_time()?)))
    }

    /// Fails unless the calls went the way that their row says.
    async fn check_kind(&self) -> Result<()> {
        let Some(Pair { near, far, .. }) = &self.pair else { return Ok(()) };
        let way = if self.kind == Kind::Handshake { "handshake" } else { "clock" };
        let sent = metric(near, &format!("calls_sent_total{{protocol=\"{way}\"}}")).await?;
        ensure!(
            sent == self.latencies.len() as f64,
            "only {sent} of {} calls went by {way}",
            self.latencies.len()
        );
        let has_table = metric(far, "call_table_entries").await? > 0.0;
        ensure!(
            self.kind == Kind::Handshake || has_table == (self.kind == Kind::Clock),
            "the wrong build is running"
        );
        Ok(())
    }
}

async fn prepare(kind: Kind) -> Result<Pair> {
    let mut pair = Pair::new(Loopback)?;
    if kind == Kind::Unchecked {
        let binary = std::env::var_os("ONCEQ_PLANTED_BINARY")
            .context("ONCEQ_PLANTED_BINARY must name a build with planted faults")?;
        for node in [&mut pair.near, &mut pair.far] {
            node.binary = PathBuf::from(&binary);
            node.environment.insert("PLANT_CALLS_NOT_DEDUPLICATED".into(), "1".into());
        }
    }
    let mut pair = pair.start(Loopback).await?;
    if kind == Kind::Handshake {
        // Even a call that nobody answers has `latest` written, and then a crash leaves the node inside its bound.
        drop(pair.near.client()?.call(&"echo@far".parse()?, "", Duration::from_millis(200)).await);
        [&mut pair.near, &mut pair.far].into_iter().for_each(Node::kill);
        pair.far.start().await?;
        pair.near.start().await?;
        await_links(&pair.near).await?;
    }
    Ok(pair)
}

struct Figures {
    rate: f64,
    /// p50 and p99, in milliseconds.
    latency: [f64; 2],
    /// For each call: commits, and the nodes' microseconds of processor time.
    costs: Option<[f64; 2]>,
}

async fn measure(callers: usize) -> Result<Vec<Figures>> {
    let mut contenders = Vec::new();
    for (kind, _) in KINDS {
        let contender = Contender::start(kind, callers).await?;
        contenders.push((contender.costs().await?, contender));
    }
    for _ in 0..TURNS {
        for (_, contender) in &mut contenders {
            contender.take_turn().await?;
        }
    }
    let mut figures = Vec::new();
    for (before, mut contender) in contenders {
        let (after, calls) = (contender.costs().await?, contender.latencies.len() as f64);
        contender.check_kind().await?;
        contender.latencies.sort();
        figures.push(Figures {
            rate: calls / contender.spent.as_secs_f64(),
            latency: [0.5, 0.99]
                .map(|share| contender.latencies[(calls * share) as usize].as_secs_f64() * 1000.0),
            costs: before.zip(after).map(|(before, after)| {
                [(after.0 - before.0) / calls, (after.1 - before.1).as_secs_f64() * 1e6 / calls]
            }),
        });
    }
    Ok(figures)
}

pub(crate) async fn run() -> Result<String> {
    let machine = Machine::watch()?;
    let mut table = Table::new(&[
        "Callers",
        "Exchange",
        "Calls a second",
        "p50, ms",
        "p99, ms",
        "Nodes' CPU, µs a call",
        "Commits in a million calls",
    ]);
    let mut verdicts = Table::new(&["Callers", "By the clock", "Target", "Reached", "Met"]);
    for callers in [1, 32] {
        let mut runs = Vec::new();
        for _ in 0..RUNS {
            runs.push(measure(callers).await?);
        }
        let cost = |row: usize, which: usize, unit: f64| {
            Spread(runs.iter().filter_map(|run| Some(run[row].costs?[which] * unit)).collect())
        };
        for (row, (_, name)) in KINDS.iter().enumerate() {
            let [p50, p99] = [0, 1].map(|which| Spread::of(&runs, |run| run[row].latency[which]));
            table.row(&[
                &callers,
                name,
                &Spread::of(&runs, |run| run[row].rate),
                &p50,
                &p99,
                &cost(row, 1, 1.0),
                &cost(row, 0, 1e6),
            ]);
        }
        let met = |is_met| if is_met { "yes" } else { "**no**" };
        let commits = cost(1, 0, 1.0).most();
        let processor = |run: &Vec<Figures>, row: usize| run[row].costs.map_or(f64::NAN, |costs| costs[1]);
        for (what, ratio) in [
            ("Time, against no detection", Spread::of(&runs, |run| run[0].rate / run[1].rate)),
            (
                "Nodes' CPU, against no detection",
                Spread::of(&runs, |run| processor(run, 1) / processor(run, 0)),
            ),
        ] {
            verdicts.row(&[
                &callers,
                &what,
                &format!("{}×", TARGETS.0),
                &ratio,
                &met(ratio.median() <= TARGETS.0),
            ]);
        }
        verdicts.row(&[
            &callers,
            &"Commits a call, in the worst run",
            &TARGETS.1,
            &format!("1 in {}", figure(1.0 / commits)),
            &met(commits < TARGETS.1),
        ]);
    }
    Ok(format!("{table}\n{verdicts}\n{}", machine.describe()?))
}
