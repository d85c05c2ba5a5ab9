//! The trusted peers, as the engine last listed them, and what is known of the links to each.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use onceq_api::Name;
use onceq_protocol::BootId;
use quinn::Connection;
use tokio::sync::watch;
use tokio_util::sync::DropGuard;
use tracing::warn;

use super::{Shared, dial};
use crate::{config::DialAddress, engine, identity::PublicKey, lock, metrics::Metrics};

/// Anyone can dial, so strangers get at most one line of the log in this time.
const STRANGER_LOG_EVERY: Duration = Duration::from_secs(30);

pub(super) struct Roster {
    source: watch::Receiver<engine::Roster>,
    members: Mutex<BTreeMap<PublicKey, Entry>>,
    metrics: Arc<Metrics>,
    strangers: Mutex<Strangers>,
}

struct Entry {
    member: Arc<Member>,
    /// Dropping the guard ends the dialling.
    dialler: Option<(DialAddress, DropGuard)>,
}

#[derive(Default)]
struct Strangers {
    last_key: Option<PublicKey>,
    last_logged: Option<Instant>,
}

pub(super) struct Member {
    pub(super) key: PublicKey,
    name: Mutex<Name>,
    /// Its live connections, oldest first, and the boot at the far end of each.
    pub(super) connections: watch::Sender<Vec<(Connection, BootId)>>,
    /// Bytes a second, or 0 for no limit.
    pub(super) max_rate: Arc<AtomicU64>,
    last_error: Mutex<Option<String>>,
}

impl Shared {
    /// Follows the engine's list. The engine itself closes the links of a peer that has left it.
    pub(super) fn sync_roster(self: &Arc<Self>) {
        let mut members = lock(&self.roster.members);
        let mut old = std::mem::take(&mut *members);
        for (name, trust) in &self.roster.source.borrow().peers {
            let Ok(key) = trust.key.parse() else { continue };
            let mut entry = old.remove(&key).unwrap_or_else(|| {
                let waiting =
                    trust.address.is_none().then(|| "it has no address here, and has not dialled in".into());
                let member = Member {
                    key,
                    name: name.clone().into(),
                    connections: Default::default(),
                    max_rate: Arc::default(),
                    last_error: Mutex::new(waiting),
                };
                Entry { member: member.into(), dialler: None }
            });
            lock(&entry.member.name).clone_from(name);
            entry.member.max_rate.store(trust.max_rate.unwrap_or(0), Relaxed);
            let address: Option<DialAddress> =
                trust.address.as_ref().and_then(|address| address.parse().ok());
            if address.as_ref() != entry.dialler.as_ref().map(|(address, _)| address) {
                entry.dialler = address.map(|address| {
                    let stop = self.stop.child_token();
                    let dialling = dial::keep_dialling(self.clone(), entry.member.clone(), address.clone());
                    tokio::spawn(stop.clone().run_until_cancelled_owned(dialling));
                    (address, stop.drop_guard())
                });
            }
            members.insert(key, entry);
        }
    }
}

impl Roster {
    pub(super) fn new(source: watch::Receiver<engine::Roster>, metrics: Arc<Metrics>) -> Self {
        Self { source, members: Mutex::default(), metrics, strangers: Mutex::default() }
    }

    pub(super) fn by_key(&self, key: PublicKey) -> Option<Arc<Member>> {
        lock(&self.members).get(&key).map(|entry| entry.member.clone())
    }

    /// Whether a key may finish its handshake. While a ticket is out any may, but only to present it.
    pub(super) fn admits(&self, key: Option<PublicKey>) -> bool {
        let admitted = key.is_some_and(|key| self.by_key(key).is_some() || self.source.borrow().has_invites);
        if !admitted {
            // The handshake does not know the stranger's address, so the report follows its failure.
            lock(&self.strangers).last_key = key;
        }
        admitted
    }

    pub(super) fn report_stranger(&self, from: SocketAddr, key: Option<PublicKey>) {
        self.metrics.links_refused.inc();
        let mut strangers = lock(&self.strangers);
        if strangers.last_logged.is_none_or(|logged| logged.elapsed() >= STRANGER_LOG_EVERY) {
            strangers.last_logged = Some(Instant::now());
            let key = key.or(strangers.last_key).map(tracing::field::display);
            warn!(%from, key, "refused a link: no peer here has its key");
        }
    }
}

impl Member {
    pub(super) fn name(&self) -> Name {
        lock(&self.name).clone()
    }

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
