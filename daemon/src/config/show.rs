//! The settings in force, in a form that reads back as a file. Secrets are left out.

use std::{fmt::Display, path::Path};

use onceq_access::Secret;
use onceq_api::units::{format_duration, format_rate, format_size};
use onceq_engine::{QueueRules, Subscription};
use onceq_failover::{DatabaseSource, FailoverConfig};
use onceq_mqtt::MqttConfig;
use toml::{Table, Value};

use super::{Config, PeerConfig, ProxySetting, TokenConfig};

fn table<const N: usize>(entries: [(&str, Option<Value>); N]) -> Table {
    entries.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
}

fn text(value: impl Display) -> Option<Value> {
    Some(value.to_string().into())
}

fn count(count: u64) -> Option<Value> {
    Some(Value::Integer(count as i64))
}

fn path(path: &Path) -> Option<Value> {
    text(path.display())
}

fn list(items: &[impl Display]) -> Option<Value> {
    Some(items.iter().map(ToString::to_string).collect::<Vec<_>>().into())
}

fn named<'a, T: 'a>(items: impl IntoIterator<Item = (impl Display, &'a T)>, show: fn(&T) -> Table) -> Table {
    items.into_iter().map(|(name, item)| (name.to_string(), show(item).into())).collect()
}

fn peer(peer: &PeerConfig) -> Table {
    table([
        ("key", text(peer.key)),
        ("address", peer.address.as_ref().and_then(text)),
        ("queues", list(&peer.queues)),
        ("forward", list(&peer.forward)),
        ("topics", peer.topics.as_deref().and_then(list)),
        ("max_rate", peer.max_rate.map(format_rate).and_then(text)),
    ])
}

fn token(token: &TokenConfig) -> Table {
    let secret = |secret: Option<&Secret>, given, in_file| match secret {
        Some(Secret::File(file)) => (in_file, path(file)),
        secret => (given, secret.and_then(|_| text(onceq_common::HIDDEN))),
    };
    table([
        secret(Some(&token.secret), "secret", "secret_file"),
        secret(token.old_secret.as_ref(), "old_secret", "old_secret_file"),
        ("allow", list(&token.allow)),
        ("queues", list(&token.queues)),
        ("topics", list(&token.topics)),
    ])
}

fn subscription(subscription: &Subscription) -> Table {
    table([("topic", text(&subscription.filter)), ("to", list(&subscription.to))])
}

fn mqtt(mqtt: &MqttConfig) -> Table {
    let sessions = &mqtt.sessions;
    table([
        ("listen", mqtt.listen.and_then(text)),
        ("tls_cert", mqtt.tls.as_ref().and_then(|(cert, _)| path(cert))),
        ("tls_key", mqtt.tls.as_ref().and_then(|(_, key)| path(key))),
        ("allow_remote_without_token", Some(mqtt.allow_remote_without_token.into())),
        ("max_keep_alive", mqtt.max_keep_alive.map(format_duration).and_then(text)),
        ("deny", list(&sessions.deny)),
        ("max_connections", count(mqtt.max_connections)),
        ("max_packet_size", text(format_size(mqtt.max_packet_size))),
        ("max_sessions", count(sessions.max_sessions)),
        ("max_subscriptions", count(sessions.max_subscriptions)),
        ("max_backlog", count(sessions.max_backlog)),
        ("max_backlog_bytes", text(format_size(sessions.max_backlog_bytes))),
        ("max_total_backlog_bytes", text(format_size(sessions.max_total_backlog_bytes))),
        ("max_stall", text(format_duration(sessions.max_stall))),
        ("max_retained", count(sessions.max_retained)),
        ("max_retained_bytes", text(format_size(sessions.max_retained_bytes))),
    ])
}

fn failover(failover: &FailoverConfig) -> Table {
    let database = match &failover.database {
        DatabaseSource::Given(database) => ("postgres", text(database)),
        DatabaseSource::File(file) => ("postgres_file", path(file)),
    };
    table([database, ("timeout", text(format_duration(failover.timeout)))])
}

fn rules(rules: &QueueRules) -> Table {
    rules.texts().map(|(name, text)| (name.to_owned(), text.into())).collect()
}

impl Config {
    pub fn to_table(&self) -> Table {
        let Self { http, link, limits, .. } = self;

        let node = [
            ("name", self.name.as_ref().and_then(text)),
            ("data_dir", path(&self.data_dir)),
            ("key_file", path(&self.key_file)),
        ];
        let http = [
            ("listen", text(http.listen)),
            ("tls_cert", http.tls.as_ref().and_then(|(cert, _)| path(cert))),
            ("tls_key", http.tls.as_ref().and_then(|(_, key)| path(key))),
            ("allow_remote_without_token", Some(http.allow_remote_without_token.into())),
            ("hosts", list(&http.hosts)),
            ("origins", list(&http.origins)),
        ];
        let proxy = match &link.proxy {
            ProxySetting::Environment => None,
            ProxySetting::None => text("none"),
            ProxySetting::Proxy(proxy) => text(proxy),
        };
        let link = [
            ("listen", text(&link.listen)),
            ("listen_tcp", link.listen_tcp.as_ref().and_then(text)),
            ("proxy", proxy),
            ("keep_alive", text(format_duration(link.keep_alive))),
            ("remember", text(format_duration(link.remember))),
            ("idle_timeout", text(format_duration(link.idle_timeout))),
            ("segmentation_offload", Some(link.segmentation_offload.into())),
            ("compression", Some(link.compression.into())),
        ];
        let limits = [
            ("max_message_size", text(format_size(limits.max_message_size))),
            ("min_free_disk", text(format_size(limits.min_free_disk))),
            ("cache_size", text(format_size(limits.cache_size))),
            ("max_connections", count(limits.max_connections)),
            ("max_queues", count(limits.max_queues)),
            ("max_producers", count(limits.max_producers)),
        ];
        let log =
            [("format", text(if self.log_json { "json" } else { "text" })), ("level", text(self.log_level))];
        let sections = [
            ("node", table(node)),
            ("http", table(http)),
            ("link", table(link)),
            ("mqtt", mqtt(&self.mqtt)),
            ("failover", self.failover.as_ref().map(failover).unwrap_or_default()),
            ("peers", named(&self.peers, peer)),
            ("tokens", named(&self.tokens, token)),
            ("queue_defaults", rules(&self.queue_defaults)),
            (
                "queues",
                named(&self.queues, rules).into_iter().chain(named(&self.queue_patterns, rules)).collect(),
            ),
            ("subscriptions", named(&self.subscriptions, subscription)),
            ("limits", table(limits)),
            ("log", table(log)),
        ];
        table(sections.map(|(name, section)| (name, (!section.is_empty()).then(|| section.into()))))
    }
}
