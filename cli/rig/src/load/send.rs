//! Producers.

use std::{
    cell::RefCell,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use futures_util::future::try_join_all;
use onceq_api::body_code;
use onceq_client::{Address, Client, Code, Error, Pipe, State, Until};
use onceq_protocol::MessageId;

use super::{Bodies, BodyKind, CBOR, End, Format, Ids, Latencies, Load, Measured, PATIENCE};

/// How long to leave a node that is busy, or whose queue is full.
const PAUSE: Duration = Duration::from_millis(10);

/// A node closes a connection that has been idle for long, and a send cannot be repeated.
const STALE: Duration = Duration::from_secs(10);

/// A node, and the addresses that its requests go to in turn.
pub struct Source {
    pub client: Client,
    pub addresses: Vec<Address>,
}

pub struct Sent {
    /// Until the last was on its sender's disk.
    pub accepted: Measured,
    pub ids: Ids,
    /// For each source and each of its addresses.
    by_address: Vec<Vec<Ids>>,
    bytes: u64,
    started: Instant,
}

struct Progress {
    begun: u64,
    bytes: u64,
    /// The requests begun at each source.
    requests: Vec<usize>,
    by_address: Vec<Vec<Ids>>,
    latencies: Latencies,
}

struct Run<'a> {
    sources: &'a [Source],
    load: &'a Load,
    started: Instant,
    progress: RefCell<Progress>,
}

/// Returns once every message has been accepted.
pub async fn send(sources: &[Source], load: &Load) -> Result<Sent> {
    let (mut pipes, mut load) = (Vec::new(), *load);
    for (nth, source) in sources.iter().enumerate() {
        if load.batch > 1 && load.format == Format::Cbor && !takes_cbor(source).await? {
            load.format = Format::Json;
        }
        for _ in 0..load.connections {
            pipes.push((nth, source.client.pipe().await?));
        }
    }
    let progress = Progress {
        begun: 0,
        bytes: 0,
        requests: vec![0; sources.len()],
        by_address: sources.iter().map(|source| vec![Ids::default(); source.addresses.len()]).collect(),
        latencies: Latencies::default(),
    };
    let run = Run { sources, load: &load, started: Instant::now(), progress: progress.into() };
    try_join_all(pipes.into_iter().map(|(source, pipe)| run.produce(source, pipe))).await?;
    let Progress { begun, bytes, by_address, latencies, .. } = run.progress.into_inner();
    let accepted = Measured::new(begun, bytes, run.started.elapsed(), &latencies);
    let mut ids = Ids::default();
    by_address.iter().flatten().flat_map(Ids::runs).for_each(|(first, count)| ids.insert(first, count));
    ensure!(ids.count() == begun, "{begun} messages were given {} different ids", ids.count());
    Ok(Sent { accepted, ids, by_address, bytes, started: run.started })
}

/// It asks with a batch of no messages.
async fn takes_cbor(source: &Source) -> Result<bool> {
    let Some(address) = source.addresses.first() else { return Ok(true) };
    let (mut pipe, path) = (source.client.pipe().await?, format!("/v1/queues/{address}/batch"));
    let answer = pipe.post(&path, Some(("content-type", CBOR)), b"\xa1\x68messages\x80").await;
    Ok(!matches!(answer, Err(Error::Refused(problem)) if problem.code == Code::Invalid))
}

impl Sent {
    /// Waits until the receipt of every message says that it is stored at its destination. The time
    /// counts from the first send.
    pub async fn delivered(&self, sources: &[Source]) -> Result<Measured> {
        for (source, by_address) in sources.iter().zip(&self.by_address) {
            for (address, ids) in source.addresses.iter().zip(by_address) {
                for (first, count) in ids.runs() {
                    await_delivery(&source.client, address, first, count).await?;
                }
            }
        }
        let measured =
            Measured::new(self.accepted.messages, self.bytes, self.started.elapsed(), &Latencies::default());
        Ok(Measured { latency_ms: self.accepted.latency_ms, ..measured })
    }
}

impl Run<'_> {
    /// How many messages the next request at a source has, and the index of its address.
    fn next_request(&self, source: usize) -> Option<(u64, usize)> {
        let progress = &mut *self.progress.borrow_mut();
        let count = match self.load.end {
            End::Messages(total) => self.load.batch.min(total - progress.begun),
            End::After(length) if progress.begun == 0 || self.started.elapsed() < length => self.load.batch,
            End::After(_) => 0,
        };
        progress.begun += count;
        progress.requests[source] += 1;
        (count > 0).then(|| (count, (progress.requests[source] - 1) % self.sources[source].addresses.len()))
    }

    async fn produce(&self, source: usize, mut pipe: Pipe) -> Result<()> {
        let (load, Source { client, addresses }) = (self.load, &self.sources[source]);
        let (mut bodies, mut batch, mut key) =
            (Bodies::new(load.bodies, load.size), Vec::new(), String::new());
        let mut last_used = self.started;
        while let Some((count, nth)) = self.next_request(source) {
            let address = &addresses[nth];
            let (path, header, body, bytes) = if load.batch == 1 {
                let until = if load.until_delivered { "?until=delivered" } else { "" };
                let header = load.keys.then(|| {
                    bodies.key().clone_into(&mut key);
                    ("idempotency-key", &*key)
                });
                let body = bodies.body();
                (format!("/v1/queues/{address}/messages{until}"), header, body, body.len() as u64)
            } else {
                let (header, bytes) = match load.format {
                    Format::Cbor => {
                        (Some(("content-type", CBOR)), write_cbor(&mut batch, &mut bodies, count, load)?)
                    }
                    Format::Json => (None, write_json(&mut batch, &mut bodies, count, load)?),
                };
                (format!("/v1/queues/{address}/batch"), header, &batch[..], bytes)
            };
            if std::mem::replace(&mut last_used, Instant::now()).elapsed() > STALE {
                pipe = client.pipe().await?;
            }
            let started = Instant::now();
            let (first, is_delivered) = post(&mut pipe, &path, header, body).await?;
            if load.until_delivered && !is_delivered {
                await_delivery(client, address, first, count).await?;
            }
            let progress = &mut *self.progress.borrow_mut();
            progress.latencies.record(started.elapsed());
            progress.bytes += bytes;
            progress.by_address[source][nth].insert(first, count);
        }
        Ok(())
    }
}

/// Returns the size of the bodies.
fn write_cbor(batch: &mut Vec<u8>, bodies: &mut Bodies, count: u64, load: &Load) -> Result<u64> {
    batch.clear();
    minicbor::Encoder::new(&mut *batch).map(1)?.str("messages")?.array(count)?;
    let mut bytes = 0;
    for _ in 0..count {
        if load.keys {
            minicbor::Encoder::new(&mut *batch).map(2)?.str("key")?.str(bodies.key())?;
        } else {
            batch.push(0xa1);
        }
        let body = bodies.body();
        bytes += body.len() as u64;
        batch.extend_from_slice(b"\x64body");
        match u16::try_from(body.len()) {
            Ok(length) => {
                batch.push(0x59);
                batch.extend_from_slice(&length.to_be_bytes());
                batch.extend_from_slice(body);
            }
            Err(_) => drop(minicbor::Encoder::new(&mut *batch).bytes(body)?),
        }
    }
    Ok(bytes)
}

/// The same in JSON.
fn write_json(json: &mut Vec<u8>, bodies: &mut Bodies, count: u64, load: &Load) -> Result<u64> {
    let mut bytes = 0;
    json.clear();
    json.extend(br#"{"messages":["#);
    for _ in 0..count {
        json.push(b'{');
        if load.keys {
            [br#""key":""#, bodies.key().as_bytes(), br#"","#].into_iter().for_each(|part| json.extend(part));
        }
        let body = bodies.body();
        bytes += body.len() as u64;
        if load.bodies == BodyKind::Json {
            json.extend(br#""body":"#);
            serde_json::to_writer(&mut *json, str::from_utf8(body)?)?;
        } else {
            json.extend(br#""body_base64":""#);
            let start = json.len();
            json.resize(start + body.len().div_ceil(3) * 4, 0);
            body_code().encode_slice(body, &mut json[start..])?;
            json.push(b'"');
        }
        json.extend(b"},");
    }
    json.pop();
    json.extend(b"]}");
    Ok(bytes)
}

/// Gives the first id in the answer, and whether it says `delivered`. The ids of a batch are consecutive.
async fn post(
    pipe: &mut Pipe,
    path: &str,
    header: Option<(&str, &str)>,
    body: &[u8],
) -> Result<(MessageId, bool)> {
    let started = Instant::now();
    loop {
        match pipe.post(path, header, body).await {
            Ok(answer) => {
                let start = str::from_utf8(&answer[..answer.len().min(128)]).ok();
                let id =
                    start.and_then(|start| start.split_once(r#""id":""#)?.1.split_once('"')?.0.parse().ok());
                let is_delivered = start.is_some_and(|start| start.contains(r#""state":"delivered""#));
                return Ok((id.context("the answer to a send has no id; is the URL right?")?, is_delivered));
            }
            Err(Error::Refused(problem))
                if matches!(problem.code, Code::Busy | Code::QueueFull) && started.elapsed() < PATIENCE =>
            {
                tokio::time::sleep(PAUSE).await
            }
            Err(error) => return Err(error.into()),
        }
    }
}

/// Waits for as long as the outbox is moving.
async fn await_delivery(client: &Client, address: &Address, first: MessageId, count: u64) -> Result<()> {
    let mut depth = u64::MAX;
    loop {
        let receipt = client.wait_for_all(&first.to_string(), count, Until::Delivered, PATIENCE / 2).await?;
        match receipt.state {
            State::Delivered | State::Consumed => return Ok(()),
            State::Queued => {}
            state => {
                let reason = receipt.reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
                bail!("a message to {address} is {state}{reason}")
            }
        }
        let outbox = client.queue(address).await?;
        ensure!(
            outbox.depth < std::mem::replace(&mut depth, outbox.depth),
            "the outbox {address} is not moving: {}. It keeps its messages until `onceq queue purge` removes them",
            outbox.blocked.as_deref().unwrap_or("`onceq status` says whether its peer is up")
        );
    }
}
