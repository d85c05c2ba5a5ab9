//! The settings under `[mqtt]`.

use anyhow::{Result, ensure};
use onceq_engine::clients::SessionSettings;
use onceq_mqtt::MqttConfig;

use super::{Sources, section::Section, values::*};

/// MQTT cannot state a longer packet.
const LARGEST_PACKET: u64 = (256 << 20) - 1;
const MOST: u64 = i64::MAX as u64;

pub(super) fn read_mqtt(
    mut section: Section,
    sources: &Sources,
    max_message_size: u64,
) -> Result<MqttConfig> {
    let is_none = |text: &str| text.eq_ignore_ascii_case("none");
    let listen =
        section.get("listen", |text| (!is_none(text)).then(|| socket_address(text)).transpose())?.flatten();
    let defaults = SessionSettings::default();
    let config = MqttConfig {
        listen,
        tls: super::read_tls("mqtt", &mut section, sources)?,
        allow_remote_without_token: section.get("allow_remote_without_token", switch)?.unwrap_or(false),
        max_keep_alive: section
            .get("max_keep_alive", |text| {
                (!is_none(text)).then(|| duration_in("1s", "18h")(text)).transpose()
            })?
            .flatten(),
        max_connections: section.get("max_connections", count_up_to(1_000_000))?.unwrap_or(20_000),
        max_packet_size: section
            .get("max_packet_size", size_in(1, LARGEST_PACKET))?
            .unwrap_or(max_message_size.min(LARGEST_PACKET)),
        sessions: SessionSettings {
            is_on: listen.is_some(),
            deny: section.list("deny", |text| Ok(text.parse()?))?.unwrap_or_default(),
            max_sessions: section
                .get("max_sessions", count_up_to(10_000_000))?
                .unwrap_or(defaults.max_sessions),
            max_subscriptions: section
                .get("max_subscriptions", count_up_to(1_000_000))?
                .unwrap_or(defaults.max_subscriptions),
            max_backlog: section.get("max_backlog", count_up_to(MOST))?.unwrap_or(defaults.max_backlog),
            max_backlog_bytes: section
                .get("max_backlog_bytes", size_in(1, MOST))?
                .unwrap_or(defaults.max_backlog_bytes),
            max_total_backlog_bytes: section
                .get("max_total_backlog_bytes", size_in(1, MOST))?
                .unwrap_or(defaults.max_total_backlog_bytes),
            max_stall: section.get("max_stall", duration_in("1s", "3650d"))?.unwrap_or(defaults.max_stall),
            max_retained: section.get("max_retained", count_up_to(MOST))?.unwrap_or(defaults.max_retained),
            max_retained_bytes: section
                .get("max_retained_bytes", size_in(1, MOST))?
                .unwrap_or(defaults.max_retained_bytes),
        },
    };
    section.finish()?;
    ensure!(
        listen.is_none() || config.max_packet_size <= max_message_size,
        "mqtt.max_packet_size is above limits.max_message_size; raise that too"
    );
    Ok(config)
}
