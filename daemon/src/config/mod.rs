//! A node's settings: defaults, then a TOML file, then variables, then flags.

mod failover;
mod layers;
mod mqtt;
mod queues;
mod section;
mod show;
mod slips;
mod values;

use std::{collections::BTreeMap, net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
pub use layers::Sources;
use onceq_access::{Right, Secret, TokenConfig, Tokens};
use onceq_api::{Address, Name};
use onceq_engine::{QueueRules, Settings, Subscription, Trust};
use onceq_failover::FailoverConfig;
use onceq_http::{Access, HttpConfig};
use onceq_link::{LinkConfig, ProxySetting};
use onceq_mqtt::{MqttConfig, Policy};
use onceq_peer::{
    DEFAULT_LINK_PORT, DialAddresses, PublicKey, forward_pattern, queue_pattern, rate_limit, topic_filter,
};
use queues::{read_queues, read_rules, read_subscriptions};
use section::Section;
use tracing::level_filters::LevelFilter;
use values::*;

/// A message is held in memory whole, several times over, on its way through a node.
const LARGEST_MESSAGE_SIZE: u64 = 256 << 20;
const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// Some NATs forget a UDP flow after 30 s.
const DEFAULT_KEEP_ALIVE: Duration = Duration::from_secs(20);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Config {
    pub name: Option<Name>,
    pub data_dir: PathBuf,
    pub key_file: PathBuf,
    pub http: HttpConfig,
    pub link: LinkConfig,
    pub mqtt: MqttConfig,
    pub failover: Option<FailoverConfig>,
    pub peers: BTreeMap<Name, PeerConfig>,
    pub tokens: BTreeMap<Name, TokenConfig>,
    pub queue_defaults: QueueRules,
    pub queues: BTreeMap<Address, QueueRules>,
    /// The sections under `[queues]` that have a `*`.
    pub queue_patterns: BTreeMap<String, QueueRules>,
    pub subscriptions: BTreeMap<Name, Subscription>,
    pub limits: Limits,
    pub log_json: bool,
    pub log_level: LevelFilter,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    pub max_message_size: u64,
    pub min_free_disk: u64,
    pub cache_size: u64,
    pub max_connections: u64,
    pub max_queues: u64,
    pub max_producers: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PeerConfig {
    pub key: PublicKey,
    pub address: Option<DialAddresses>,
    pub queues: Vec<String>,
    pub forward: Vec<String>,
    pub topics: Option<Vec<String>>,
    /// Bytes a second.
    pub max_rate: Option<u64>,
}

/// Who may use each front.
pub struct LoadedAccess {
    pub(crate) http: Access,
    pub(crate) mqtt: Policy,
    /// What is allowed but unwise, for the operator.
    pub warnings: Vec<String>,
}

impl Config {
    pub fn load(sources: &Sources) -> anyhow::Result<Self> {
        slips::check(&sources.environment, &Self::setting_names())?;
        Self::read(Section::root(sources.merge()?), sources)
    }

    /// Every section and setting, with dots between its parts, as [`Self::read`] asks for them.
    fn setting_names() -> Vec<String> {
        let root = Section::root(Default::default());
        let asked = root.asked();
        let environment = [("HOME".to_owned(), "/".to_owned())].into();
        drop(Self::read(root, &Sources { environment, ..Sources::default() }));
        asked.take()
    }

    fn read(mut root: Section, sources: &Sources) -> anyhow::Result<Self> {
        let defaults = Settings::new(host_name());
        let mut node = root.section("node")?;
        let name = node.get("name", |text| Ok(text.parse::<Name>()?))?;
        let data_dir = match node.get_with_origin("data_dir", |text, origin| sources.path(text, origin))? {
            Some(given) => given,
            None => sources.default_data_dir()?,
        };
        let key_file = node.get("key_file", |text| sources.expand_home(text))?;
        node.finish()?;

        let http = read_http(root.section("http")?, sources)?;

        let link = read_link(root.section("link")?, defaults.remember)?;

        let peers = read_peers(root.section("peers")?, name.as_ref())?;

        let tokens = read_tokens(root.section("tokens")?, sources)?;
        let queue_defaults = read_rules(root.section("queue_defaults")?, sources)?;
        ensure!(
            queue_defaults.webhook_url().is_none(),
            "queue_defaults.webhook cannot be set; give each queue its own, under [queues.NAME]"
        );
        let (queues, queue_patterns) =
            read_queues(root.section("queues")?, name.as_ref(), &queue_defaults, sources)?;
        let subscriptions = read_subscriptions(root.section("subscriptions")?, name.as_ref())?;
        let mut section = root.section("limits")?;
        let limits = Limits {
            max_message_size: section
                .get("max_message_size", size_in(1, LARGEST_MESSAGE_SIZE))?
                .unwrap_or(defaults.max_message_size),
            min_free_disk: section
                .get("min_free_disk", size_in(0, u64::MAX))?
                .unwrap_or(defaults.min_free_disk),
            cache_size: section.get("cache_size", size_in(1 << 20, 1 << 40))?.unwrap_or(16 << 20),
            max_connections: section.get("max_connections", count_up_to(30_000))?.unwrap_or(4096),
            max_queues: section.get("max_queues", count_up_to(10_000_000))?.unwrap_or(defaults.max_queues),
            max_producers: section
                .get("max_producers", count_up_to(u32::MAX.into()))?
                .unwrap_or(defaults.max_producers),
        };
        section.finish()?;

        let mqtt = mqtt::read_mqtt(root.section("mqtt")?, sources, limits.max_message_size)?;

        let failover = failover::read_failover(root.section("failover")?, sources, name.as_ref())?;

        let mut log = root.section("log")?;
        let log_json = log.get("format", one_of(&[("text", false), ("json", true)]))?.unwrap_or(false);
        let log_level = log.get("level", one_of(LOG_LEVELS))?.unwrap_or(LevelFilter::INFO);
        log.finish()?;
        root.finish()?;

        let key_file = data_dir.join(key_file.unwrap_or_else(|| "node.key".into()));
        Ok(Self {
            name,
            data_dir,
            key_file,
            http,
            link,
            mqtt,
            failover,
            peers,
            tokens,
            queue_defaults,
            queues,
            queue_patterns,
            subscriptions,
            limits,
            log_json,
            log_level,
        })
    }

    /// Reads the secrets and certificates that the settings name.
    pub fn load_access(&self) -> anyhow::Result<LoadedAccess> {
        self.failover.iter().try_for_each(|failover| failover.database.load().map(drop))?;
        let tokens = Arc::new(Tokens::load(&self.tokens)?);
        Ok(LoadedAccess {
            warnings: tokens.warnings.clone(),
            http: Access::load(&self.http, tokens.clone())?,
            mqtt: Policy::load(&self.mqtt, tokens)?,
        })
    }

    /// Refuses a peer that has this node's own key, which is a slip of copying.
    pub fn check_own_key(&self, own: PublicKey) -> anyhow::Result<()> {
        match self.peers.iter().find(|(_, peer)| peer.key == own) {
            Some((name, _)) => {
                bail!("peers.{name}.key is this node's own key; use what `onceq key` prints on {name}")
            }
            None => Ok(()),
        }
    }

    /// Takes the settings that need a restart from those that are running, and names any that differed.
    pub(crate) fn keep_fixed(&mut self, running: &Self) -> Vec<&'static str> {
        let mut changed = Vec::new();
        macro_rules! keep {
            ($($name:literal: $($field:ident).+),*) => {$(
                if self.$($field).+ != running.$($field).+ {
                    self.$($field).+.clone_from(&running.$($field).+);
                    changed.push($name);
                }
            )*};
        }
        keep!("node.name": name, "node.data_dir": data_dir, "node.key_file": key_file);
        keep!("http.listen": http.listen, "link.listen": link.listen, "link.idle_timeout": link.idle_timeout);
        keep!("link.segmentation_offload": link.segmentation_offload, "log.format": log_json);
        keep!("link.compression": link.compression, "link.keep_alive": link.keep_alive);
        keep!("link.listen_tcp": link.listen_tcp, "link.proxy": link.proxy);
        keep!("limits.max_message_size": limits.max_message_size, "limits.cache_size": limits.cache_size);
        keep!("limits.max_connections": limits.max_connections);
        keep!("mqtt.listen": mqtt.listen, "mqtt.max_connections": mqtt.max_connections);
        keep!("mqtt.max_packet_size": mqtt.max_packet_size, "failover": failover);
        self.mqtt.sessions.is_on = running.mqtt.sessions.is_on;
        changed
    }

    pub(crate) fn engine_settings(&self, key: PublicKey) -> Settings {
        let trust = |peer: &PeerConfig| Trust {
            key: peer.key.to_string(),
            queues: peer.queues.clone(),
            forward: peer.forward.clone(),
            topics: peer.topics.clone(),
            address: peer.address.as_ref().map(ToString::to_string),
            max_rate: peer.max_rate,
        };
        Settings {
            name: self.name.clone(),
            key: key.to_string(),
            peers: self.peers.iter().map(|(name, peer)| (name.clone(), trust(peer))).collect(),
            max_message_size: self.limits.max_message_size,
            min_free_disk: self.limits.min_free_disk,
            max_queues: self.limits.max_queues,
            max_producers: self.limits.max_producers,
            remember: self.link.remember,
            queue_defaults: self.queue_defaults.clone(),
            queues: self.queues.clone(),
            queue_patterns: self.queue_patterns.clone(),
            subscriptions: self.subscriptions.clone(),
            sessions: self.mqtt.sessions.clone(),
            ..Settings::new(host_name())
        }
    }
}

const LOG_LEVELS: &[(&str, LevelFilter)] = &[
    ("error", LevelFilter::ERROR),
    ("warn", LevelFilter::WARN),
    ("info", LevelFilter::INFO),
    ("debug", LevelFilter::DEBUG),
    ("trace", LevelFilter::TRACE),
];

fn read_peers(all: Section, own_name: Option<&Name>) -> anyhow::Result<BTreeMap<Name, PeerConfig>> {
    let mut peers: BTreeMap<Name, PeerConfig> = BTreeMap::new();
    for (name, mut section) in all.sections()? {
        let name: Name = name.parse().context("in [peers]")?;
        let key = section.get("key", |text| text.parse().map_err(anyhow::Error::msg))?;
        let address = section.list("address", str::parse)?;
        let queues = section.list("queues", queue_pattern)?.unwrap_or_else(|| vec!["*".into()]);
        let forward = section.list("forward", forward_pattern)?.unwrap_or_default();
        let topics = section.list("topics", topic_filter)?;
        let max_rate = section.get("max_rate", rate_limit)?.flatten();
        section.finish()?;
        let key = key.with_context(|| {
            format!("peers.{name}.key is missing; it is what `onceq key` prints on {name}")
        })?;
        let address =
            address.map(DialAddresses::new).transpose().with_context(|| format!("peers.{name}.address"))?;
        ensure!(Some(&name) != own_name, "peers.{name} has this node's own name");
        if let Some((twin, _)) = peers.iter().find(|(_, other)| other.key == key) {
            bail!("peers.{name}.key is the same as peers.{twin}.key; each node needs a key of its own");
        }
        peers.insert(name, PeerConfig { key, address, queues, forward, topics, max_rate });
    }
    Ok(peers)
}

fn read_link(mut section: Section, default_remember: Duration) -> anyhow::Result<LinkConfig> {
    let default_listen = SocketAddr::from(([0, 0, 0, 0], DEFAULT_LINK_PORT)).into();
    let listen = section.get("listen", listen_address)?.unwrap_or(default_listen);
    let unless_none =
        |text: &str| (!text.eq_ignore_ascii_case("none")).then(|| listen_address(text)).transpose();
    let idle_timeout = section.get("idle_timeout", duration_in("1s", "1h"))?;
    let link = LinkConfig {
        listen,
        listen_tcp: section.get("listen_tcp", unless_none)?.flatten(),
        proxy: section.get("proxy", str::parse)?.unwrap_or(ProxySetting::Environment),
        remember: section.get("remember", duration_in("1s", "36500d"))?.unwrap_or(default_remember),
        idle_timeout: idle_timeout.unwrap_or(DEFAULT_IDLE_TIMEOUT),
        // Whoever sets only the time-out wants it to hold on an idle link too.
        keep_alive: section
            .get("keep_alive", duration_in("200ms", "1h"))?
            .or(idle_timeout.map(|timeout| onceq_common::whole_millis(timeout / 5)))
            .unwrap_or(DEFAULT_KEEP_ALIVE),
        segmentation_offload: section.get("segmentation_offload", switch)?.unwrap_or(true),
        compression: section.get("compression", switch)?.unwrap_or(true),
    };
    section.finish().map(|()| link)
}

fn read_http(mut section: Section, sources: &Sources) -> anyhow::Result<HttpConfig> {
    let listen = section.get("listen", socket_address)?.unwrap_or(([127, 0, 0, 1], 7420).into());
    let tls = read_tls("http", &mut section, sources)?;
    let allow_remote_without_token = section.get("allow_remote_without_token", switch)?.unwrap_or(false);
    let hosts = section.list("hosts", |host| Ok(host.to_ascii_lowercase()))?.unwrap_or_default();
    let origins = section.list("origins", web_origin)?.unwrap_or_default();
    section.finish()?;
    Ok(HttpConfig { listen, tls, allow_remote_without_token, hosts, origins })
}

fn read_tls(
    name: &str,
    section: &mut Section,
    sources: &Sources,
) -> anyhow::Result<Option<(PathBuf, PathBuf)>> {
    let cert = section.get_with_origin("tls_cert", |text, origin| sources.path(text, origin))?;
    let key = section.get_with_origin("tls_key", |text, origin| sources.path(text, origin))?;
    ensure!(
        cert.is_some() == key.is_some(),
        "{name}.tls_cert and {name}.tls_key go together; set both or neither"
    );
    Ok(cert.zip(key))
}

fn read_tokens(all: Section, sources: &Sources) -> anyhow::Result<BTreeMap<Name, TokenConfig>> {
    let mut tokens = BTreeMap::new();
    for (name, mut section) in all.sections()? {
        let name: Name = name.parse().context("in [tokens]")?;
        let given = section.get("secret", Secret::from_text)?;
        let file = section.get_with_origin("secret_file", |text, origin| sources.path(text, origin))?;
        let old_given = section.get("old_secret", Secret::from_text)?;
        let old_file =
            section.get_with_origin("old_secret_file", |text, origin| sources.path(text, origin))?;
        let allow = section.list("allow", one_of(&Right::WORDS))?;
        let queues = section.list("queues", address_pattern)?.unwrap_or_else(|| vec!["*".into()]);
        let topics = section.list("topics", |text| Ok(text.parse()?))?.unwrap_or_default();
        section.finish()?;
        let secret = given.xor(file.map(Secret::File));
        let secret =
            secret.with_context(|| format!("tokens.{name} needs exactly one of secret and secret_file"))?;
        anyhow::ensure!(
            old_given.is_none() || old_file.is_none(),
            "tokens.{name} has both old_secret and old_secret_file"
        );
        let old_secret = old_given.or(old_file.map(Secret::File));
        let allow = allow.with_context(|| {
            format!("tokens.{name}.allow is missing; list some of send, receive, read and admin")
        })?;
        tokens.insert(name, TokenConfig { secret, old_secret, allow, queues, topics });
    }
    Ok(tokens)
}
