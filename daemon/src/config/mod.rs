//! A node's settings: defaults, then a TOML file, then variables, then flags.

mod dial_address;
mod layers;
mod section;

use std::{
    collections::BTreeMap,
    net::{SocketAddr, ToSocketAddrs},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, bail, ensure};
pub use dial_address::DialAddress;
pub use layers::Sources;
use onceq_api::{
    Name,
    units::{format_duration, format_size, parse_duration, parse_size},
};
use section::Section;
use tracing::level_filters::LevelFilter;

use crate::{
    engine::{Settings, Trust},
    identity::PublicKey,
};

/// A message is held in memory whole, several times over, on its way through a node.
const LARGEST_MESSAGE_SIZE: u64 = 256 << 20;
const DEFAULT_LINK_PORT: u16 = 7421;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Config {
    pub name: Option<Name>,
    pub data_dir: PathBuf,
    pub key_file: PathBuf,
    pub http_listen: SocketAddr,
    pub link: LinkConfig,
    pub peers: BTreeMap<Name, PeerConfig>,
    pub key_window: Duration,
    pub max_message_size: u64,
    pub min_free_disk: u64,
    pub cache_size: u64,
    pub log_json: bool,
    pub log_level: LevelFilter,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LinkConfig {
    pub listen: SocketAddr,
    pub remember: Duration,
    pub idle_timeout: Duration,
    pub segmentation_offload: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PeerConfig {
    pub key: PublicKey,
    pub address: Option<DialAddress>,
    pub queues: Vec<String>,
}

impl Config {
    pub fn load(sources: &Sources) -> anyhow::Result<Self> {
        let defaults = Settings::new(host_name());
        let mut root = Section::root(sources.merge()?);

        let mut node = root.section("node")?;
        let name = node.get("name", |text| Ok(text.parse::<Name>()?))?;
        let data_dir = match node.get_with_origin("data_dir", |text, origin| sources.path(text, origin))? {
            Some(given) => given,
            None => sources.default_data_dir()?,
        };
        let key_file = node.get("key_file", |text| sources.expand_home(text))?;
        node.finish()?;

        let mut http = root.section("http")?;
        let http_listen = http.get("listen", socket_address)?.unwrap_or(([127, 0, 0, 1], 7420).into());
        http.finish()?;

        let mut section = root.section("link")?;
        let link = LinkConfig {
            listen: section
                .get("listen", socket_address)?
                .unwrap_or(([0, 0, 0, 0], DEFAULT_LINK_PORT).into()),
            remember: section.get("remember", duration_in("1s", "36500d"))?.unwrap_or(defaults.remember),
            idle_timeout: section
                .get("idle_timeout", duration_in("1s", "1h"))?
                .unwrap_or(Duration::from_secs(10)),
            segmentation_offload: section.get("segmentation_offload", switch)?.unwrap_or(true),
        };
        section.finish()?;

        let peers = read_peers(root.section("peers")?, name.as_ref())?;

        let mut queue_defaults = root.section("queue_defaults")?;
        let key_window =
            queue_defaults.get("key_window", duration_in("1s", "36500d"))?.unwrap_or(defaults.key_window);
        queue_defaults.finish()?;

        let mut limits = root.section("limits")?;
        let max_message_size = limits.get("max_message_size", size_in(1, LARGEST_MESSAGE_SIZE))?;
        let min_free_disk = limits.get("min_free_disk", size_in(0, u64::MAX))?;
        let cache_size = limits.get("cache_size", size_in(1 << 20, 1 << 40))?;
        limits.finish()?;

        let mut log = root.section("log")?;
        let log_json = log.get("format", one_of(&[("text", false), ("json", true)]))?;
        let log_level = log.get("level", one_of(LOG_LEVELS))?;
        log.finish()?;
        root.finish()?;

        Ok(Self {
            name,
            key_file: data_dir.join(key_file.unwrap_or_else(|| "node.key".into())),
            data_dir,
            http_listen,
            link,
            peers,
            key_window,
            max_message_size: max_message_size.unwrap_or(defaults.max_message_size),
            min_free_disk: min_free_disk.unwrap_or(defaults.min_free_disk),
            cache_size: cache_size.unwrap_or(16 << 20),
            log_json: log_json.unwrap_or(false),
            log_level: log_level.unwrap_or(LevelFilter::INFO),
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

    pub(crate) fn engine_settings(&self) -> Settings {
        let trust = |peer: &PeerConfig| Trust { key: peer.key.to_string(), queues: peer.queues.clone() };
        Settings {
            name: self.name.clone(),
            peers: self.peers.iter().map(|(name, peer)| (name.clone(), trust(peer))).collect(),
            max_message_size: self.max_message_size,
            min_free_disk: self.min_free_disk,
            remember: self.link.remember,
            key_window: self.key_window,
            ..Settings::new(host_name())
        }
    }

    /// Every setting in force, in a form that reads back as a file.
    pub fn to_table(&self) -> toml::Table {
        fn table<const N: usize>(entries: [(&str, Option<toml::Value>); N]) -> toml::Table {
            entries.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
        }
        let text = |value: &dyn std::fmt::Display| Some(value.to_string().into());
        let path = |path: &Path| text(&path.display());
        let peer = |peer: &PeerConfig| {
            let address = peer.address.as_ref().and_then(|address| text(address));
            table([
                ("key", text(&peer.key)),
                ("address", address),
                ("queues", Some(peer.queues.clone().into())),
            ])
        };
        let name = self.name.as_ref().and_then(|name| text(name));
        let link = table([
            ("listen", text(&self.link.listen)),
            ("remember", text(&format_duration(self.link.remember))),
            ("idle_timeout", text(&format_duration(self.link.idle_timeout))),
            ("segmentation_offload", Some(self.link.segmentation_offload.into())),
        ]);
        let limits = table([
            ("max_message_size", text(&format_size(self.max_message_size))),
            ("min_free_disk", text(&format_size(self.min_free_disk))),
            ("cache_size", text(&format_size(self.cache_size))),
        ]);
        let format = if self.log_json { "json" } else { "text" };
        let sections = [
            (
                "node",
                table([
                    ("name", name),
                    ("data_dir", path(&self.data_dir)),
                    ("key_file", path(&self.key_file)),
                ]),
            ),
            ("http", table([("listen", text(&self.http_listen))])),
            ("link", link),
            (
                "peers",
                self.peers.iter().map(|(name, config)| (name.to_string(), peer(config).into())).collect(),
            ),
            ("queue_defaults", table([("key_window", text(&format_duration(self.key_window)))])),
            ("limits", limits),
            ("log", table([("format", text(&format)), ("level", text(&self.log_level))])),
        ];
        table(sections.map(|(name, section)| (name, (!section.is_empty()).then(|| section.into()))))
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
        let address = section.get("address", str::parse)?;
        let queues = section.list("queues", queue_pattern)?.unwrap_or_else(|| vec!["*".into()]);
        section.finish()?;
        let key = key.with_context(|| {
            format!("peers.{name}.key is missing; it is what `onceq key` prints on {name}")
        })?;
        ensure!(Some(&name) != own_name, "peers.{name} has this node's own name");
        if let Some((twin, _)) = peers.iter().find(|(_, other)| other.key == key) {
            bail!("peers.{name}.key is the same as peers.{twin}.key; each node needs a key of its own");
        }
        peers.insert(name, PeerConfig { key, address, queues });
    }
    Ok(peers)
}

fn queue_pattern(text: &str) -> anyhow::Result<String> {
    match text.replace('*', "x").parse::<Name>() {
        Ok(_) => Ok(text.to_ascii_lowercase()),
        Err(_) => {
            bail!("{text:?} is not the name of a queue on this node, or a pattern such as \"orders.*\"")
        }
    }
}

fn socket_address(text: &str) -> anyhow::Result<SocketAddr> {
    let addresses = text.to_socket_addrs().into_iter().flatten();
    addresses.min_by_key(SocketAddr::is_ipv6).with_context(|| {
        format!("{text:?} is not an address with a port, such as 127.0.0.1:7420, 0.0.0.0:7421 or [::]:7421")
    })
}

fn duration_in(least: &'static str, most: &'static str) -> impl Fn(&str) -> anyhow::Result<Duration> {
    move |text| {
        let duration = parse_duration(text)?;
        ensure!(
            (parse_duration(least)?..=parse_duration(most)?).contains(&duration),
            "{text} is not from {least} to {most}"
        );
        Ok(duration)
    }
}

fn size_in(least: u64, most: u64) -> impl Fn(&str) -> anyhow::Result<u64> {
    move |text| {
        let size = parse_size(text)?;
        ensure!(
            (least..=most).contains(&size),
            "{text} is not from {} to {}",
            format_size(least),
            format_size(most)
        );
        Ok(size)
    }
}

fn one_of<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&str) -> anyhow::Result<T> {
    move |text| {
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        let words = || choices.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ");
        found.map(|(_, value)| *value).with_context(|| format!("{text:?} is not one of {}", words()))
    }
}

fn switch(text: &str) -> anyhow::Result<bool> {
    one_of(&[("true", true), ("false", false)])(text)
}

/// The host's name, or as much of it as makes a node's name.
fn host_name() -> Name {
    let host = gethostname::gethostname()
        .to_string_lossy()
        .replace(|c: char| !c.is_ascii_alphanumeric() && !".-_".contains(c), "-");
    let name: String = host.trim_start_matches(['.', '-', '_']).chars().take(64).collect();
    name.parse().or_else(|_| "node".parse()).expect("`node` is a name")
}
