//! Many peers, and many queues, against one.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use onceq_rig::{
    Node,
    load::{self, End, Load, Source},
};

use crate::{
    BATCHES, RUNS,
    onceq::{await_links, depth, link, node},
    report::{Spread, Table, figure, mebibytes},
    scratch,
};

/// Or a batch for each queue, if that is more.
const MESSAGES: u64 = 1_500_000;
/// Long enough for the last Acks and their repeats.
const SETTLE: Duration = Duration::from_secs(4);
/// One keep-alive on each link.
const IDLE: Duration = Duration::from_secs(20);

struct Shape {
    name: &'static str,
    peers: usize,
    queues: usize,
    hub_sends: bool,
}

const SHAPES: [Shape; 4] = [
    Shape { name: "One peer, one queue", peers: 1, queues: 1, hub_sends: false },
    Shape { name: "500 peers send to the hub", peers: 500, queues: 1, hub_sends: false },
    Shape { name: "The hub sends to 500 peers", peers: 500, queues: 1, hub_sends: true },
    Shape { name: "One peer sends to 5,000 queues", peers: 1, queues: 5000, hub_sends: false },
];

pub(crate) async fn run() -> Result<String> {
    let mut table = Table::new(&[
        "",
        "Messages a second",
        "Against one",
        "Hub's CPU, µs a message",
        "Hub's peak MiB",
        "Hub's idle CPU, %",
    ]);
    let mut one = None;
    for shape in &SHAPES {
        let mut runs = Vec::new();
        for _ in 0..RUNS {
            runs.push(measure(shape).await?);
        }
        let [rate, micros, memory, idle] = [0, 1, 2, 3].map(|nth| Spread::of(&runs, |figures| figures[nth]));
        let ratio = figure(rate.median() / *one.get_or_insert(rate.median()));
        table.row(&[&shape.name, &rate, &ratio, &micros, &memory, &idle]);
    }
    Ok(table.to_string())
}

async fn measure(shape: &Shape) -> Result<[f64; 4]> {
    let folder = scratch()?;
    let mut hub = node(folder.path(), "hub")?;
    let mut peers: Vec<_> =
        (0..shape.peers).map(|nth| node(folder.path(), &format!("p{nth}"))).collect::<Result<_>>()?;
    peers.iter_mut().for_each(|peer| link(peer, &mut hub));
    hub.start().await?;
    peers.iter_mut().try_for_each(Node::spawn)?;
    await_links(&hub).await?;

    let source = |from: &Node, to: &[Node]| {
        let addresses =
            to.iter().flat_map(|node| (0..shape.queues).map(|nth| format!("q{nth}@{}", node.name).parse()));
        anyhow::Ok(Source { client: from.client()?, addresses: addresses.collect::<Result<_, _>>()? })
    };
    let hubs = std::slice::from_ref(&hub);
    let (senders, receivers) = if shape.hub_sends { (hubs, &peers[..]) } else { (&peers[..], hubs) };
    let sources: Vec<_> = senders.iter().map(|sender| source(sender, receivers)).collect::<Result<_>>()?;
    let count = MESSAGES.max(BATCHES.batch * shape.queues as u64);
    let load = Load {
        end: End::Messages(count),
        connections: BATCHES.connections.div_ceil(sources.len()),
        ..BATCHES
    };
    // A process is slow at its first batch, and there are hundreds of them.
    let first = BATCHES.batch * shape.peers as u64;
    load::send(&sources, &Load { end: End::Messages(first), ..load }).await?.delivered(&sources).await?;
    let before = hub.processor_time()?;
    let delivered = load::send(&sources, &load).await?.delivered(&sources).await?;
    let micros = (hub.processor_time()? - before).as_secs_f64() * 1e6 / count as f64;
    let mut arrived = 0;
    for receiver in receivers {
        arrived += depth(&receiver.client()?).await?;
    }
    ensure!(arrived == first + count, "{arrived} of {first} and {count} messages have arrived");

    tokio::time::sleep(SETTLE).await;
    let (before, started) = (hub.processor_time()?, Instant::now());
    tokio::time::sleep(IDLE).await;
    let idle = (hub.processor_time()? - before).div_duration_f64(started.elapsed());
    Ok([delivered.messages_per_second, micros, mebibytes(hub.peak_memory()?), 100.0 * idle])
}
