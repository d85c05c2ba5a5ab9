//! Prometheus metrics. Counters move after each commit; gauges are read from the engine at each
//! scrape, so that no series outlives its queue or peer.

use std::time::Duration;

use onceq_api::{CallCounts, Code, Name, Peer, PeerState, Queue, Transport};
use onceq_common::build;
use onceq_engine::{Layer, Status, Step};
use onceq_protocol::call::Way;
use prometheus::{
    Gauge, GaugeVec, Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry, Result,
    TextEncoder, core::Collector, exponential_buckets,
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
                &["producer", "key", "link", "call"],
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
            gauges.queues(&status.queues)?;
            gauges.peers(&status.peers)?;
        }
        let mut families = self.registry.gather();
        families.extend(gauges.0.gather());
        families.sort_by(|one, other| one.name().cmp(other.name()));
        TextEncoder::new().encode_to_string(&families)
    }
}

struct Gauges(Registry);

impl Gauges {
    fn one(&self, name: &str, help: &str, value: f64) -> Result<()> {
        register(&self.0, Gauge::with_opts(opts(name, help))).map(|gauge| gauge.set(value))
    }

    fn each<'a>(
        &self,
        name: &str,
        help: &str,
        label: &str,
        values: impl Iterator<Item = (&'a String, f64)>,
    ) -> Result<()> {
        let gauges = register(&self.0, GaugeVec::new(opts(name, help), &[label]))?;
        values.for_each(|(labelled, value)| gauges.with_label_values(&[labelled]).set(value));
        Ok(())
    }

    fn node(&self, status: &Status) -> Result<()> {
        self.one("barrier_entries", "Ranges in the barriers between nodes.", status.barrier_entries as f64)?;
        let (waiting, computing) = status
            .services
            .iter()
            .fold((0, 0), |sums, service| (sums.0 + service.waiting, sums.1 + service.running));
        self.one("calls_waiting", "Calls here that no answerer has taken.", waiting as f64)?;
        self.one("calls_computing", "Calls here that are taken and have no reply.", computing as f64)?;
        self.one(
            "call_table_entries",
            "Rows that tell calls from their duplicates.",
            status.call_rows as f64,
        )?;
        self.one("subscriptions", "Subscriptions on this node.", status.subscriptions as f64)?;
        self.one("store_bytes", "Disk taken up by the store.", status.store_bytes as f64)?;
        self.one(
            "disk_room_bytes",
            "What can still be stored before sends are refused.",
            status.free_space as f64,
        )
    }

    fn queues(&self, queues: &[Queue]) -> Result<()> {
        let gauge = |name, help, value: fn(&Queue) -> f64| {
            self.each(name, help, "address", queues.iter().map(|queue| (&queue.address, value(queue))))
        };
        gauge("queue_depth", "Messages not yet acked or, in an outbox, delivered.", |queue| {
            queue.depth as f64
        })?;
        gauge("queue_kept", "Messages that an outbox keeps, though its peer has them.", |queue| {
            queue.kept as f64
        })?;
        gauge("queue_bytes", "Size of the bodies of those messages.", |queue| queue.bytes as f64)?;
        gauge("queue_leased", "Messages under lease.", |queue| queue.leased as f64)?;
        gauge("queue_consumers", "Receives that wait for messages, or hold some.", |queue| {
            queue.consumers as f64
        })?;
        gauge("queue_delayed", "Messages waiting out a delay.", |queue| queue.delayed as f64)?;
        gauge("queue_paused", "Whether it is paused.", |queue| queue.settings.paused.into())?;
        gauge("queue_priority", "Its priority, from 0 to 9.", |queue| queue.settings.priority.into())?;
        gauge("queue_dead", "Dead letters.", |queue| queue.dead as f64)?;
        gauge("queue_oldest_age_seconds", "Age of the oldest message.", |queue| queue.oldest_age_seconds)?;
        gauge("queue_blocked", "Whether an outbox is held up, or a webhook is failing.", |queue| {
            queue.blocked.is_some().into()
        })
    }

    fn peers(&self, peers: &[Peer]) -> Result<()> {
        let gauge = |name, help, value: fn(&Peer) -> Option<f64>| {
            self.each(name, help, "peer", peers.iter().filter_map(|peer| Some((&peer.name, value(peer)?))))
        };
        gauge("peer_up", "Whether the peer's state is up.", |peer| {
            Some((peer.state == PeerState::Up).into())
        })?;
        gauge("peer_stalled", "Whether the peer's state is stalled.", |peer| {
            Some((peer.state == PeerState::Stalled).into())
        })?;
        gauge("peer_cloned", "Whether two copies of the peer are running.", |peer| Some(peer.cloned.into()))?;
        gauge("peer_backlog", "Messages waiting to go to the peer.", |peer| Some(peer.backlog as f64))?;
        gauge("peer_missing", "Messages that a wiped or restored store no longer has.", |peer| {
            Some(peer.missing as f64)
        })?;
        gauge("peer_reported_backlog", "Messages that the peer holds for this node.", |peer| {
            Some(peer.reported.as_ref()?.backlog as f64)
        })?;
        gauge("peer_reported_oldest_age_seconds", "Age of the oldest of those.", |peer| {
            Some(peer.reported.as_ref()?.oldest_age_seconds)
        })?;
        gauge("peer_reported_blocked", "Whether the peer cannot send some of those.", |peer| {
            Some(peer.reported.as_ref()?.blocked.is_some().into())
        })?;
        gauge("peer_reported_disk_full", "Whether the peer refuses sends for lack of disk.", |peer| {
            Some(peer.reported.as_ref()?.disk_full.into())
        })?;
        let versions =
            register(&self.0, GaugeVec::new(opts("peer_info", "The peer's release."), &["peer", "version"]))?;
        for (peer, report) in peers.iter().filter_map(|peer| Some((peer, peer.reported.as_ref()?))) {
            versions.with_label_values(&[&peer.name, &report.version]).set(1.0);
        }
        gauge("peer_rtt_seconds", "Round trip of the link.", |peer| peer.rtt_seconds)?;
        let transports = opts("peer_transport", "Whether this transport carries the link.");
        let transports = register(&self.0, GaugeVec::new(transports, &["peer", "transport"]))?;
        for peer in peers {
            for transport in [Transport::Udp, Transport::WebSocket] {
                let gauge = transports.with_label_values(&[&peer.name, &transport.to_string()]);
                gauge.set((peer.transport == Some(transport)).into());
            }
        }
        Ok(())
    }
}
