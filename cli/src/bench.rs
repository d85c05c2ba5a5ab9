//! `onceq bench`.

use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::HumanCount;
use onceq_api::{
    limits,
    units::{format_size, parse_duration, parse_size},
};
use onceq_client::{Address, Client, Code};
use onceq_rig::load::{self, BodyKind, End, Format, Load, Measured, Source};
use serde::Serialize;

use crate::{
    connection::Connection,
    exit::Exit,
    output::{Output, counted, note, table},
};

const BATCH: u64 = 1000;
/// A batch is smaller by default if its bodies would come to more than this.
const BATCH_BYTES: u64 = 1 << 20;
/// The most that all connections together may hold of this process's memory.
const MEMORY: u64 = 1 << 30;

/// Load running nodes, and print throughput and latency
///
/// It sends made-up messages and waits until they are stored at their address. Then it receives and
/// acks them, if their queue is on this node or on the one that --far-url names. It acks no others.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  onceq bench
  onceq bench bench@hq --far-url hq.example.com:7420
  onceq bench bench@hq --batch 1 --connections 1 --until delivered")]
pub(crate) struct Bench {
    /// Where to send
    #[arg(default_value = "bench")]
    address: Address,
    /// How long to send
    #[arg(long, value_parser = parse_duration, default_value = "3s")]
    duration: Duration,
    /// How many to send, in place of a duration
    #[arg(long, value_name = "N", conflicts_with = "duration", value_parser = clap::value_parser!(u64).range(1..))]
    messages: Option<u64>,
    /// The size of each body
    #[arg(long, value_parser = parse_size, default_value = "256")]
    size: u64,
    /// Messages in a request [default: 1000, or as many as make 1 MiB]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=limits::BATCH_MESSAGES as u64))]
    batch: Option<u64>,
    /// Requests under way at one time
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=1000))]
    connections: u16,
    /// Give each message a random key
    #[arg(long)]
    keys: bool,
    /// What the bodies are
    #[arg(long, value_enum, default_value_t = Kind::Random)]
    bodies: Kind,
    /// How batches and received messages are written
    #[arg(long, value_enum, default_value_t = Encoding::Cbor)]
    encoding: Encoding,
    /// Make each request wait for this, so that the latency includes the link
    #[arg(long, value_name = "STATE", value_parser = ["delivered"])]
    until: Option<String>,
    /// The node that the address names. Its token is ONCEQ_FAR_TOKEN
    #[arg(long, value_name = "URL")]
    far_url: Option<String>,
    /// Leave the messages in their queue
    #[arg(long, conflicts_with = "far_url")]
    keep: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    /// Bytes that cannot be compressed
    Random,
    /// Events of about that size
    Json,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Encoding {
    /// Binary, unless the node is too old for it
    Cbor,
    /// Text, with random bodies in base64
    Json,
}

#[derive(Serialize)]
struct Report {
    accepted: Measured,
    delivered: Measured,
    consumed: Option<Measured>,
}

impl Bench {
    fn load(&self) -> Result<Load, Exit> {
        let batch = self.batch.unwrap_or((BATCH_BYTES / self.size.max(1)).clamp(1, BATCH));
        let request = batch.saturating_mul(self.size);
        if batch > 1 && request > limits::BATCH_BYTES as u64 * 2 / 3 {
            let limit = format_size(limits::BATCH_BYTES as u64);
            return Err(Exit::Usage(format!(
                "as JSON, such a batch is larger than {limit}; lower --batch or --size"
            )));
        }
        if request.saturating_mul(self.connections.into()) > MEMORY {
            let limit = format_size(MEMORY);
            return Err(Exit::Usage(format!(
                "more than {limit} would be under way; lower --size or --connections"
            )));
        }
        Ok(Load {
            end: self.messages.map_or(End::After(self.duration), End::Messages),
            size: self.size as usize,
            batch,
            connections: self.connections.into(),
            format: match self.encoding {
                Encoding::Cbor => Format::Cbor,
                Encoding::Json => Format::Json,
            },
            bodies: match self.bodies {
                Kind::Random => BodyKind::Random,
                Kind::Json => BodyKind::Json,
            },
            keys: self.keys,
            until_delivered: self.until.is_some(),
        })
    }
}

pub(crate) async fn run(connection: &Connection, bench: Bench, out: Output) -> Result<()> {
    let (load, address) = (bench.load()?, &bench.address);
    let near = connection.client(Duration::ZERO)?;
    let consumer = match (&bench.far_url, &address.node) {
        (Some(_), None) => {
            return Err(Exit::Usage(format!("--far-url needs an address such as {address}@hq")).into());
        }
        (Some(url), Some(_)) => Some(connection.client_at(url, "ONCEQ_FAR_TOKEN")?.retry_for(Duration::ZERO)),
        (None, node) => (node.is_none() && !bench.keep).then(|| near.clone()),
    };
    if let Some(consumer) = &consumer {
        require_empty(consumer, &address.queue.clone().into()).await?;
    }

    note(format_args!(
        "Sending to {address}: {} of {} in a request, on {}.",
        counted(load.batch, "message"),
        format_size(bench.size),
        counted(load.connections as u64, "connection")
    ));
    let sources = [Source { client: near, addresses: vec![address.clone()] }];
    let sent = load::send(&sources, &load).await?;
    let mut report =
        Report { accepted: sent.accepted, delivered: sent.delivered(&sources).await?, consumed: None };
    let count = sent.accepted.messages;
    match consumer {
        Some(consumer) => {
            report.consumed = Some(load::receive(&consumer, &address.queue, &sent.ids, count, &load).await?)
        }
        None => note(format_args!(
            "The messages stay in {address}; `onceq queue purge` on its node removes them."
        )),
    }
    out.print(&report, || describe(&report, load.until_delivered))
}

async fn require_empty(client: &Client, queue: &Address) -> Result<()> {
    match client.queue(queue).await {
        Ok(found) => ensure!(
            found.depth == 0,
            "the queue {queue} has {} already; choose another, or empty it with `onceq queue purge {queue}`",
            counted(found.depth, "message")
        ),
        // A token that may only send and receive cannot look.
        Err(error) if matches!(error.code(), Some(Code::NotFound | Code::Forbidden)) => {}
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

/// The latency of a send stands in the row of the state that it waited for.
fn describe(report: &Report, until_delivered: bool) -> String {
    let row = |(name, measured, has_latency): (&str, &Measured, bool)| {
        let latency = |millis: f64| if has_latency { format!("{millis:.2}") } else { "-".into() };
        let took = measured.latency_ms;
        [
            name.into(),
            HumanCount(measured.messages).to_string(),
            HumanCount(measured.messages_per_second as u64).to_string(),
            format!("{:.1}", measured.bytes_per_second / 1e6),
            latency(took.p50),
            latency(took.p90),
            latency(took.p99),
            latency(took.p999),
            latency(took.max),
        ]
    };
    let sent =
        [("accepted", &report.accepted, !until_delivered), ("delivered", &report.delivered, until_delivered)];
    let rows = sent.into_iter().chain(report.consumed.as_ref().map(|consumed| ("consumed", consumed, true)));
    table(
        ["", " MESSAGES", " PER SECOND", " MB/S", " P50 MS", " P90 MS", " P99 MS", " P99.9 MS", " MAX MS"],
        rows.map(row),
    )
}
