//! The settings under `[mqtt]`.

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::ensure;
use onceq_access::Tokens;
use onceq_api::TopicFilter;
use onceq_engine::clients::SessionSettings;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct MqttConfig {
    pub listen: Option<SocketAddr>,
    /// The files of the certificate chain and of its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub allow_remote_without_token: bool,
    pub max_keep_alive: Option<Duration>,
    pub max_connections: u64,
    pub max_packet_size: u64,
    pub sessions: SessionSettings,
}

/// All that a reload can change of the front.
pub struct Policy {
    pub(crate) tokens: Arc<Tokens>,
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
    pub(crate) deny: Vec<TopicFilter>,
    /// In seconds.
    pub(crate) max_keep_alive: Option<u16>,
    pub(crate) max_packet_size: u32,
}

impl Policy {
    /// Reads the certificates that the settings name, and refuses a front that would be open to the network by accident.
    pub fn load(config: &MqttConfig, tokens: Arc<Tokens>) -> anyhow::Result<Self> {
        if let Some(listen) = config.listen.filter(|_| tokens.without_tokens().is_some()) {
            ensure!(
                listen.ip().to_canonical().is_loopback() || config.allow_remote_without_token,
                "mqtt.listen is {listen}, which is not loopback, and anyone who can reach it could publish and subscribe to \
                 every topic; add a token under [tokens], or set mqtt.allow_remote_without_token = true"
            );
        }
        let tls = |(cert, key): &(PathBuf, PathBuf)| onceq_tls::server("mqtt", cert, key, &[]);
        Ok(Self {
            tokens,
            tls: config.tls.as_ref().map(tls).transpose()?,
            deny: config.sessions.deny.clone(),
            max_keep_alive: config.max_keep_alive.map(|most| most.as_secs().try_into().unwrap_or(u16::MAX)),
            max_packet_size: config.max_packet_size.try_into().unwrap_or(u32::MAX),
        })
    }
}
