//! Consumers.

use std::{borrow::Cow, cell::RefCell, time::Instant};

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use futures_util::future::try_join_all;
use onceq_api::{Settled, body_code};
use onceq_client::{Client, Name, Pipe};
use onceq_protocol::MessageId;
use serde::Deserialize;

use super::{CBOR, Format, Ids, Latencies, Load, Measured, PATIENCE};

#[derive(Deserialize)]
struct Received<'a> {
    #[serde(borrow)]
    messages: Vec<Delivery<'a>>,
}

#[derive(Default, Deserialize)]
struct Delivery<'a> {
    id: &'a str,
    lease: &'a str,
    body: Option<Cow<'a, str>>,
    body_base64: Option<&'a str>,
    /// That of a body in CBOR.
    #[serde(skip)]
    size: usize,
}

fn read(answer: &[u8]) -> Result<Vec<Delivery<'_>>> {
    if answer.starts_with(b"{") {
        return Ok(serde_json::from_str::<Received<'_>>(str::from_utf8(answer)?)?.messages);
    }
    let (mut from, mut messages) = (minicbor::Decoder::new(answer), Vec::new());
    ensure!(from.map()?.is_some() && from.str()? == "messages", "the answer to a receive has no messages");
    for _ in 0..from.array()?.unwrap_or_default() {
        let message = messages.push_mut(Delivery::default());
        for _ in 0..from.map()?.unwrap_or_default() {
            match from.str()? {
                "id" => message.id = from.str()?,
                "lease" => message.lease = from.str()?,
                "body" => message.size = from.bytes()?.len(),
                _ => from.skip()?,
            }
        }
    }
    Ok(messages)
}

#[derive(Default)]
struct Progress {
    /// Messages that have been received, or that a request under way may bring.
    claimed: u64,
    bytes: u64,
    seen: Ids,
    latencies: Latencies,
}

struct Run<'a> {
    client: &'a Client,
    queue: &'a Name,
    ours: &'a Ids,
    count: u64,
    load: &'a Load,
    progress: RefCell<Progress>,
}

/// Receives, decodes and acks `count` messages. It fails if one comes twice. If one is not among
/// `ours`, it gives that back and fails.
pub async fn receive(client: &Client, queue: &Name, ours: &Ids, count: u64, load: &Load) -> Result<Measured> {
    let pipes = try_join_all((0..load.connections).map(|_| client.pipe())).await?;
    let run = Run { client, queue, ours, count, load, progress: RefCell::default() };
    let started = Instant::now();
    try_join_all(pipes.into_iter().map(|pipe| run.consume(pipe))).await?;
    let Progress { claimed, bytes, latencies, .. } = run.progress.into_inner();
    Ok(Measured::new(claimed, bytes, started.elapsed(), &latencies))
}

impl Run<'_> {
    async fn consume(&self, mut pipe: Pipe) -> Result<()> {
        let (queue, mut ack) = (self.queue, Vec::new());
        loop {
            let max = self.load.batch.min(self.count - self.progress.borrow().claimed);
            if max == 0 {
                return Ok(());
            }
            self.progress.borrow_mut().claimed += max;
            let started = Instant::now();
            let path = format!("/v1/queues/{queue}/receive?max={max}&wait={}s", PATIENCE.as_secs());
            let accept = (self.load.format == Format::Cbor).then_some(("accept", CBOR));
            let messages = read(pipe.post(&path, accept, b"").await?)?;
            ensure!(!messages.is_empty(), "messages are missing from {queue}; has it another consumer?");
            self.progress.borrow_mut().claimed -= max.saturating_sub(messages.len() as u64);
            if !self.note(&messages)? {
                self.client.give_back(queue, messages.iter().map(|message| message.lease)).await?;
                bail!(
                    "{queue} has messages that this run did not send; they are untouched. Use a queue of its own"
                );
            }
            ack.clear();
            ack.extend(br#"{"leases":["#);
            for message in &messages {
                [b"\"", message.lease.as_bytes(), b"\","].into_iter().for_each(|part| ack.extend(part));
            }
            ack.pop();
            ack.extend(b"]}");
            let settled: Settled =
                serde_json::from_slice(pipe.post(&format!("/v1/queues/{queue}/ack"), None, &ack).await?)?;
            ensure!(settled.stale.is_empty(), "leases in {queue} ran out before their ack");
            self.progress.borrow_mut().latencies.record(started.elapsed());
        }
    }

    /// Says whether they are all ours.
    fn note(&self, messages: &[Delivery<'_>]) -> Result<bool> {
        let (progress, mut body) = (&mut *self.progress.borrow_mut(), Vec::new());
        for message in messages {
            let id: MessageId = message.id.parse().ok().context("a message has a malformed id")?;
            if !self.ours.contains(id) {
                return Ok(false);
            }
            ensure!(!progress.seen.contains(id), "the message {id} came twice");
            progress.seen.insert(id, 1);
            body.clear();
            body_code().decode_vec(message.body_base64.unwrap_or_default(), &mut body)?;
            progress.bytes += message.body.as_deref().map_or(body.len() + message.size, str::len) as u64;
        }
        Ok(true)
    }
}
