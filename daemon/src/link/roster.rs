//! The trusted peers, and what is known of the links to each.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use onceq_api::Name;
use onceq_protocol::BootId;
use quinn::Connection;
use tokio::sync::watch;
use tracing::warn;

use crate::{config::PeerConfig, identity::PublicKey, lock, metrics::Metrics};

/// Anyone can dial, so strangers get at most one line of the log in this time.
const STRANGER_LOG_EVERY: Duration = Duration::from_secs(30);

pub(super) struct Roster {
    by_name: BTreeMap<Name, Arc<Member>>,
    by_key: BTreeMap<PublicKey, Arc<Member>>,
    metrics: Arc<Metrics>,
    strangers: Mutex<Strangers>,
}

#[derive(Default)]
struct Strangers {
    last_key: Option<PublicKey>,
    last_logged: Option<Instant>,
}

pub(super) struct Member {
    pub(super) name: Name,
    pub(super) config: PeerConfig,
    /// Its live connections, oldest first, and the boot at the far end of each.
    pub(super) connections: watch::Sender<Vec<(Connection, BootId)>>,
    last_error: Mutex<Option<String>>,
}

impl Roster {
    pub(super) fn new(peers: &BTreeMap<Name, PeerConfig>, metrics: Arc<Metrics>) -> Self {
        let member = |(name, config): (&Name, &PeerConfig)| {
            let waiting =
                config.address.is_none().then(|| "it has no address here, and has not dialled in".into());
            let connections = watch::Sender::default();
            Arc::new(Member {
                name: name.clone(),
                config: config.clone(),
                connections,
                last_error: Mutex::new(waiting),
            })
        };
        let members: Vec<_> = peers.iter().map(member).collect();
        Self {
            by_name: members.iter().map(|member| (member.name.clone(), member.clone())).collect(),
            by_key: members.iter().map(|member| (member.config.key, member.clone())).collect(),
            metrics,
            strangers: Mutex::default(),
        }
    }

    pub(super) fn peers(&self) -> Vec<Arc<Member>> {
        self.by_name.values().cloned().collect()
    }

    pub(super) fn by_name(&self, name: &Name) -> Option<Arc<Member>> {
        self.by_name.get(name).cloned()
    }

    pub(super) fn by_key(&self, key: PublicKey) -> Option<Arc<Member>> {
        self.by_key.get(&key).cloned()
    }

    /// The handshake knows a stranger's key but not its address; [`Self::report_stranger`] follows.
    pub(super) fn note_stranger(&self, key: Option<PublicKey>) {
        self.metrics.links_refused.inc();
        lock(&self.strangers).last_key = key;
    }

    pub(super) fn report_stranger(&self, from: SocketAddr) {
        let mut strangers = lock(&self.strangers);
        if strangers.last_logged.is_none_or(|logged| logged.elapsed() >= STRANGER_LOG_EVERY) {
            strangers.last_logged = Some(Instant::now());
            let key = strangers.last_key.map(tracing::field::display);
            warn!(%from, key, "refused a link: no peer here has its key");
        }
    }
}

impl Member {
    pub(super) fn last_error(&self) -> Option<String> {
        lock(&self.last_error).clone()
    }

    /// Says whether the error is news.
    pub(super) fn set_last_error(&self, error: &str) -> bool {
        lock(&self.last_error).replace(error.to_owned()).is_none_or(|last| last != error)
    }

    pub(super) fn rtt(&self) -> Option<Duration> {
        self.connections.borrow().last().map(|(connection, _)| connection.rtt())
    }
}
