//! The metrics that are read from the engine's status at each scrape.

use onceq_api::{Failover, Mqtt, Peer, PeerState, Queue, Transport};
use onceq_engine::Status;
use prometheus::{Gauge, GaugeVec, Registry, Result};

use super::{opts, register};

pub(super) struct Gauges(pub(super) Registry);

impl Gauges {
    pub(super) fn one(&self, name: &str, help: &str, value: f64) -> Result<()> {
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

    pub(super) fn node(&self, status: &Status) -> Result<()> {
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

    pub(super) fn failover(&self, failover: &Failover, is_standby: bool) -> Result<()> {
        let lagging = || failover.standbys().filter(|process| process.is_this || !is_standby);
        [
            ("failover_epoch", "It rises each time that a process becomes active.", failover.epoch as f64),
            ("failover_error", "Whether this process cannot use its database.", failover.error.is_some().into()),
            ("failover_standbys", "Standbys that are running.", failover.standbys().count() as f64),
            (
                "failover_lag_commits",
                "Commits that this standby lacks, or on the active process, the standby that is furthest behind.",
                lagging().map(|process| process.lag_commits).max().unwrap_or(0) as f64,
            ),
            (
                "failover_lag_seconds",
                "The same as a time.",
                lagging().map(|process| process.lag_seconds).fold(0.0, f64::max),
            ),
            (
                "failover_unsafe_settings",
                "Settings of the database that put commits at risk.",
                failover.warnings.len() as f64,
            ),
            (
                "failover_restored",
                "Whether the database has gone back in time within the last day.",
                failover.restored_seconds.is_some().into(),
            ),
        ]
        .into_iter()
        .try_for_each(|(name, help, value)| self.one(name, help, value))
    }

    pub(super) fn mqtt(&self, mqtt: &Mqtt) -> Result<()> {
        let gauges = [
            ("mqtt_clients", "Connected MQTT clients.", mqtt.clients),
            ("mqtt_sessions", "MQTT sessions, connected or not.", mqtt.sessions),
            ("mqtt_subscriptions", "Subscriptions of those sessions.", mqtt.subscriptions),
            ("mqtt_backlog", "Messages that MQTT subscribers have yet to acknowledge.", mqtt.backlog),
            ("mqtt_backlog_bytes", "Size of the bodies of those messages.", mqtt.backlog_bytes),
            ("mqtt_full_sessions", "Sessions whose backlog is at its limit.", mqtt.full_sessions),
            ("mqtt_retained", "Retained messages.", mqtt.retained),
        ];
        gauges.into_iter().try_for_each(|(name, help, value)| self.one(name, help, value as f64))
    }

    pub(super) fn queues(&self, queues: &[Queue]) -> Result<()> {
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

    pub(super) fn peers(&self, peers: &[Peer]) -> Result<()> {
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
