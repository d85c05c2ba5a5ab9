//! A load generator: producers and consumers that cost as little as they can, and keep count.

mod bodies;
mod receive;
mod send;

use std::{collections::BTreeMap, time::Duration};

pub use bodies::{Bodies, BodyKind};
use hdrhistogram::Histogram;
use onceq_protocol::{ContextId, MessageId, RangeSet};
pub use receive::receive;
pub use send::{Sent, Source, send};
use serde::Serialize;

/// How long nothing may move before a run is given up.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy)]
pub struct Load {
    pub end: End,
    /// The bytes in a body.
    pub size: usize,
    /// The messages in a request.
    pub batch: u64,
    /// To each node. Each has one request under way at a time.
    pub connections: usize,
    pub bodies: BodyKind,
    /// That of batches, and of what is received. A node that is too old for CBOR gets JSON.
    pub format: Format,
    /// Whether each message has a random UUID as its key.
    pub keys: bool,
    /// Whether a request lasts until its messages are stored at their destination.
    pub until_delivered: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Cbor,
    Json,
}

const CBOR: &str = "application/cbor";

#[derive(Debug, Clone, Copy)]
pub enum End {
    Messages(u64),
    After(Duration),
}

/// How long requests took.
pub struct Latencies(Histogram<u64>);

/// In milliseconds.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new(3).expect("three digits are within its range"))
    }
}

impl Latencies {
    pub fn record(&mut self, took: Duration) {
        // It grows to fit, and fails only for a value of many thousand years.
        let _ = self.0.record(took.as_micros() as u64);
    }

    pub fn percentiles(&self) -> Percentiles {
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|share| self.0.value_at_quantile(share) as f64 / 1000.0);
        Percentiles { p50, p90, p99, p999, max }
    }
}

/// What one phase of a run did.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Measured {
    pub messages: u64,
    pub seconds: f64,
    pub messages_per_second: f64,
    /// Of bodies.
    pub bytes_per_second: f64,
    pub latency_ms: Percentiles,
}

impl Measured {
    pub fn new(messages: u64, bytes: u64, took: Duration, latencies: &Latencies) -> Self {
        let seconds = took.as_secs_f64().max(1e-6);
        Self {
            messages,
            seconds,
            messages_per_second: messages as f64 / seconds,
            bytes_per_second: bytes as f64 / seconds,
            latency_ms: latencies.percentiles(),
        }
    }
}

/// The ids of messages.
#[derive(Debug, Clone, Default)]
pub struct Ids(BTreeMap<ContextId, RangeSet>);

impl Ids {
    pub fn count(&self) -> u64 {
        self.0.values().map(RangeSet::count).sum()
    }

    fn insert(&mut self, first: MessageId, count: u64) {
        self.0.entry(first.context).or_default().insert(first.number..first.plus(count).number);
    }

    fn contains(&self, id: MessageId) -> bool {
        self.0.get(&id.context).is_some_and(|numbers| numbers.contains(id.number))
    }

    /// The first id and the length of each consecutive run.
    fn runs(&self) -> impl Iterator<Item = (MessageId, u64)> {
        self.0.iter().flat_map(|(context, numbers)| {
            numbers
                .ranges()
                .map(|run| (MessageId { context: *context, number: run.start }, run.end - run.start))
        })
    }
}
