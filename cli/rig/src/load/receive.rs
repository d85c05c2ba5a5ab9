//! Consumers.

use std::{borrow::Cow, cell::RefCell, time::Instant};

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use futures_util::future::try_join_all;
use onceq_api::{Settled, body_code};
use onceq_client::{Client, Name, Pipe};
use onceq_protocol::MessageId;
use serde::Deserialize;

use super::{Ids, Latencies, Load, Measured, PATIENCE};

#[derive(Deserialize)]
struct Received<'a> {
    #[serde(borrow)]
    messages: Vec<Delivery<'a>>,
}

#[derive(Deserialize)]
struct Delivery<'a> {
    id: &'a str,
    lease: &'a str,
    body: Option<Cow<'a, str>>,
    body_base64: Option<&'a str>,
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
    batch: u64,
    progress: RefCell<Progress>,
}

/// Receives, decodes and acks `count` messages. It fails if one comes twice. If one is not among
/// `ours`, it gives that back and fails.
pub async fn receive(client: &Client, queue: &Name, ours: &Ids, count: u64, load: &Load) -> Result<Measured> {
    let pipes = try_join_all((0..load.connections).map(|_| client.pipe())).await?;
    let run = Run { client, queue, ours, count, batch: load.batch, progress: RefCell::default() };
    let started = Instant::now();
    try_join_all(pipes.into_iter().map(|pipe| run.consume(pipe))).await?;
    let Progress { claimed, bytes, latencies, .. } = run.progress.into_inner();
    Ok(Measured::new(claimed, bytes, started.elapsed(), &latencies))
}

impl Run<'_> {
    async fn consume(&self, mut pipe: Pipe) -> Result<()> {
        let (queue, mut ack) = (self.queue, Vec::new());
        loop {
            let max = self.batch.min(self.count - self.progress.borrow().claimed);
            if max == 0 {
                return Ok(());
            }
            self.progress.borrow_mut().claimed += max;
            let started = Instant::now();
            let path = format!("/v1/queues/{queue}/receive?max={max}&wait={}s", PATIENCE.as_secs());
            let Received { messages } =
                serde_json::from_str(str::from_utf8(pipe.post(&path, None, b"").await?)?)?;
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
            progress.bytes += message.body.as_deref().map_or(body.len(), str::len) as u64;
        }
        Ok(true)
    }
}
