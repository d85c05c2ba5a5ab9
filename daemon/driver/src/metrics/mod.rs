//! Prometheus metrics. Counters move after each commit; gauges are read from the engine at each
//! scrape, so that no series outlives its queue or peer.

mod gauges;

use std::time::Duration;

use gauges::Gauges;
use onceq_api::{CallCounts, Code, Failover, Name};
use onceq_common::build;
use onceq_engine::{Layer, Status, Step, clients::Dropped};
use onceq_protocol::call::Way;
use prometheus::{
    Gauge, Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry, Result, TextEncoder,
    core::Collector, exponential_buckets,
};

pub struct Metrics {
    registry: Registry,
    accepted: IntCounter,
    forwarded: IntCounter,
    relayed: IntCounter,
    published: IntCounter,
    delivered: IntCounter,
    consumed: IntCounter,
    expired: IntCounter,
    purged: IntCounter,
    redriven: IntCounter,
    pub reloads: IntCounterVec,
    duplicates: IntCounterVec,
    dead: IntCounterVec,
    calls: IntCounterVec,
    calls_sent: IntCounterVec,
    calls_taken: IntCounter,
    call_duration: Histogram,
    mqtt_received: IntCounter,
    mqtt_sent: IntCounter,
    pub mqtt_dropped: IntCounterVec,
    pub mqtt_refused: IntCounter,
    commits: IntCounter,
    scrubbed_bytes: IntCounter,
    scrubbed_corrupt: IntCounter,
    commit_duration: Histogram,
    pub frames_sent: IntCounterVec,
    pub frames_received: IntCounterVec,
    pub links_refused: IntCounter,
    pub store_errors: IntCounter,
    pub http_responses: IntCounterVec,
    pub webhook_requests: IntCounterVec,
    pub log_lines_dropped: IntCounterVec,
}

/// What is read anew for each scrape.
pub struct Scrape {
    pub name: Option<Name>,
    pub is_ready: bool,
    pub is_standby: bool,
    pub failover: Option<Failover>,
    /// Whether it cannot even commit for lack of disk. There may be no status then.
    pub is_disk_full: bool,
    pub hides_queues: bool,
    /// None if the store hangs.
    pub status: Option<Status>,
}

fn opts(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("onceq")
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: Result<C>) -> Result<C> {
    let collector = collector?;
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}

impl Metrics {
    pub fn new() -> Result<Self> {
        let registry = Registry::new();
        #[cfg(target_os = "linux")]
        registry.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        let counter = |name, help| register(&registry, IntCounter::with_opts(opts(name, help)));
        // A series that does not exist yet cannot show a rate, so each starts at zero.
        let counters = |name, help, label, values: &[&str]| -> Result<_> {
            let counters = register(&registry, IntCounterVec::new(opts(name, help), &[label]))?;
            values.iter().for_each(|value| counters.with_label_values(&[value]).reset());
            Ok(counters)
        };
        let frames = &[
            "messages",
            "ack",
            "ack_ack",
            "ping",
            "pong",
            "call",
            "call_ask",
            "call_report",
            "summary",
            "revisions",
            "revisions_taken",
        ];
        let reasons =
            &["rejected", "corrupt", "too_large", "in_doubt", "expired", "max_attempts", "forbidden", "lost"];
        let duration =
            opts("commit_duration_seconds", "Time to apply a batch of inputs and sync it to disk.");
        let duration = HistogramOpts::from(duration).buckets(exponential_buckets(0.000_125, 2.0, 17)?);
        let call_duration = opts("call_duration_seconds", "Time from a call made here to its reply.");
        let call_duration =
            HistogramOpts::from(call_duration).buckets(exponential_buckets(0.000_25, 2.0, 18)?);
        Ok(Self {
            accepted: counter("messages_accepted_total", "Messages taken from producers on this node.")?,
            forwarded: counter("messages_forwarded_total", "Messages from this node that peers have acked.")?,
            relayed: counter(
                "messages_relayed_total",
                "Messages taken from one peer, to be sent on to another.",
            )?,
            published: counter(
                "messages_published_total",
                "Messages published on this node, by producers or peers.",
            )?,
            delivered: counter(
                "messages_delivered_total",
                "Messages that have entered a queue on this node.",
            )?,
            consumed: counter("messages_consumed_total", "Messages acked by consumers on this node.")?,
            expired: counter("messages_expired_total", "Messages whose ttl passed on this node.")?,
            purged: counter("messages_purged_total", "Messages purged on this node.")?,
            redriven: counter("messages_redriven_total", "Dead letters put back in their queue or outbox.")?,
            reloads: counters("reloads_total", "Reloads of the configuration.", "result", &["ok", "failed"])?,
            duplicates: counters(
                "duplicates_total",
                "Duplicates stopped, by barrier.",
                "layer",
                &["producer", "key", "link", "call", "mqtt"],
            )?,
            dead: counters(
                "dead_letters_total",
                "Messages that became dead letters here.",
                "reason",
                reasons,
            )?,
            calls: counters(
                "calls_total",
                "Calls made on this node, by what the caller was told.",
                "outcome",
                &["replied", "not_run", "outcome_unknown"],
            )?,
            calls_sent: counters(
                "calls_sent_total",
                "Calls sent from this node, by protocol.",
                "protocol",
                &["clock", "handshake"],
            )?,
            calls_taken: counter("calls_taken_total", "Calls handed to answerers on this node.")?,
            call_duration: register(&registry, Histogram::with_opts(call_duration))?,
            mqtt_received: counter("mqtt_received_total", "Publishes from MQTT clients.")?,
            mqtt_sent: counter("mqtt_sent_total", "Messages sent to MQTT clients, without repeats.")?,
            mqtt_dropped: counters(
                "mqtt_dropped_total",
                "Messages that have not reached an MQTT subscriber.",
                "reason",
                &Dropped::WORDS,
            )?,
            mqtt_refused: counter(
                "mqtt_refused_total",
                "Connections, publishes and subscriptions that MQTT clients were refused.",
            )?,
            commits: counter("commits_total", "Synced commits.")?,
            scrubbed_bytes: counter(
                "scrub_bytes_total",
                "Bytes of waiting messages that were read back to check them.",
            )?,
            scrubbed_corrupt: counter(
                "scrub_corrupt_total",
                "Waiting messages that were found corrupt in that way.",
            )?,
            commit_duration: register(&registry, Histogram::with_opts(duration))?,
            frames_sent: counters("frames_sent_total", "Frames sent to peers.", "frame", frames)?,
            frames_received: counters(
                "frames_received_total",
                "Frames received from peers.",
                "frame",
                frames,
            )?,
            links_refused: counter("links_refused_total", "Incoming links whose key is not a peer's.")?,
            store_errors: counter("store_errors_total", "Failures of the store.")?,
            http_responses: counters(
                "http_responses_total",
                "HTTP responses.",
                "status",
                &["200", "401", "403", "429", "503", "507"],
            )?,
            webhook_requests: counters(
                "webhook_requests_total",
                "Requests to webhooks.",
                "result",
                &["ok", "failed"],
            )?,
            log_lines_dropped: counters(
                "log_lines_dropped_total",
                "Lines that were left out of the log.",
                "reason",
                &["unread", "repeated"],
            )?,
            registry,
        })
    }

    /// For a step that has passed the gate, so long after it began.
    pub fn released(&self, step: &Step, duration: Duration) {
        let counts = &step.counts;
        self.accepted.inc_by(counts.accepted);
        self.forwarded.inc_by(counts.forwarded);
        self.relayed.inc_by(counts.relayed);
        self.published.inc_by(counts.published);
        self.delivered.inc_by(counts.delivered);
        self.consumed.inc_by(counts.consumed);
        self.expired.inc_by(counts.expired);
        self.purged.inc_by(counts.purged);
        self.redriven.inc_by(counts.redriven);
        for (layer, count) in &counts.duplicates {
            let layer = match layer {
                Layer::Producer => "producer",
                Layer::Key => "key",
                Layer::Link => "link",
                Layer::Call => "call",
                Layer::Mqtt => "mqtt",
            };
            self.duplicates.with_label_values(&[layer]).inc_by(*count);
        }
        for (reason, count) in &counts.dead {
            self.dead.with_label_values(&[reason]).inc_by(*count);
        }
        for (way, count) in &counts.calls_sent {
            let protocol = match way {
                Way::Clock => "clock",
                Way::Handshake => "handshake",
            };
            self.calls_sent.with_label_values(&[protocol]).inc_by(*count);
        }
        self.mqtt_received.inc_by(counts.mqtt_received);
        self.mqtt_sent.inc_by(counts.mqtt_sent);
        for (why, count) in &counts.mqtt_dropped {
            self.mqtt_dropped.with_label_values(&[why.word()]).inc_by(*count);
        }
        self.calls_taken.inc_by(counts.calls_taken);
        self.scrubbed_bytes.inc_by(counts.scrubbed_bytes);
        self.scrubbed_corrupt.inc_by(counts.scrubbed_corrupt);
        self.commits.inc_by(step.committed.into());
        // A commit with no outputs waits for company, which says nothing about the disk.
        if step.committed && !step.outputs.is_empty() {
            self.commit_duration.observe(duration.as_secs_f64());
        }
    }

    /// From any peer, since the start.
    pub fn has_had_calls(&self) -> bool {
        self.frames_received.with_label_values(&["call"]).get() > 0
    }

    pub fn call_counts(&self) -> CallCounts {
        let ended = |outcome| self.calls.with_label_values(&[outcome]).get();
        build!(CallCounts {
            replied: ended("replied"),
            not_run: ended("not_run"),
            outcome_unknown: ended("outcome_unknown"),
            taken: self.calls_taken.get()
        })
    }

    pub fn call_ended(&self, error: Option<Code>, duration: Duration) {
        let outcome = match error {
            None => {
                self.call_duration.observe(duration.as_secs_f64());
                "replied"
            }
            Some(Code::OutcomeUnknown) => "outcome_unknown",
            Some(_) => "not_run",
        };
        self.calls.with_label_values(&[outcome]).inc();
    }

    pub fn render(&self, scrape: &Scrape) -> Result<String> {
        let gauges = Gauges(Registry::new());
        let info = opts("node_info", "Always 1; its labels say which node and release this is.")
            .const_label("name", scrape.name.as_ref().map_or("", Name::as_str))
            .const_label("version", env!("CARGO_PKG_VERSION"));
        register(&gauges.0, Gauge::with_opts(info))?.set(1.0);
        gauges.one("ready", "Whether the store can commit.", scrape.is_ready.into())?;
        gauges.one("standby", "Whether this process is a standby.", scrape.is_standby.into())?;
        scrape.failover.iter().try_for_each(|failover| gauges.failover(failover, scrape.is_standby))?;
        gauges.one(
            "queues_hidden",
            "Whether this scrape lacks the right to see queues.",
            scrape.hides_queues.into(),
        )?;
        let is_disk_full =
            scrape.is_disk_full || scrape.status.as_ref().is_some_and(|status| status.is_disk_full);
        gauges.one("disk_full", "Whether sends are refused for lack of disk.", is_disk_full.into())?;
        if let Some(status) = &scrape.status {
            gauges.node(status)?;
            gauges.mqtt(&status.mqtt)?;
            gauges.queues(&status.queues)?;
            gauges.peers(&status.peers)?;
        }
        let mut families = self.registry.gather();
        families.extend(gauges.0.gather());
        families.sort_by(|one, other| one.name().cmp(other.name()));
        TextEncoder::new().encode_to_string(&families)
    }
}
