//! The trusted peers, as the engine last listed them, and what is known of the links to each.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use onceq_api::Name;
use onceq_common::lock;
use onceq_driver::Metrics;
use onceq_peer::{DialAddress, DialAddresses, PublicKey};
use onceq_protocol::BootId;
use tokio::sync::{Notify, watch};
use tokio_util::sync::DropGuard;
use tracing::warn;

use super::connection::Connection;

/// Anyone can dial, so strangers get at most one line of the log in this time.
const STRANGER_LOG_EVERY: Duration = Duration::from_secs(30);
/// Refused joins get this many, since the nodes of a fleet are enrolled together.
const JOINS_LOGGED: u32 = 20;

pub(super) struct Roster {
    source: watch::Receiver<onceq_engine::Roster>,
    members: Mutex<BTreeMap<PublicKey, Entry>>,
    metrics: Arc<Metrics>,
    strangers: Mutex<Strangers>,
    pub(super) origins_changed: Notify,
}

struct Entry {
    member: Arc<Member>,
    addresses: Option<DialAddresses>,
    /// Dropping the guard ends the dialling.
    dialler: Option<(DialAddresses, DropGuard)>,
}

#[derive(Default)]
struct Strangers {
    last_key: Option<PublicKey>,
    last_logged: Option<Instant>,
    /// Since when refused joins are counted, and how many have been logged.
    joins_logged: Option<(Instant, u32)>,
}

pub(super) struct Member {
    pub(super) key: PublicKey,
    name: Mutex<Name>,
    /// Oldest first.
    pub(super) links: watch::Sender<Vec<LiveLink>>,
    /// Bytes a second, or 0 for no limit.
    pub(super) max_rate: Arc<AtomicU64>,
    last_error: Mutex<Option<String>>,
    origin: Mutex<Option<Origin>>,
}

#[derive(Clone)]
pub(super) struct LiveLink {
    pub(super) connection: Connection,
    /// The boot at its far end.
    pub(super) boot: BootId,
    /// None if the peer has dialled it.
    pub(super) dialled: Option<DialAddress>,
    /// Why it seems to be dead.
    pub(super) doubt: Option<&'static str>,
}

/// Where a peer last dialled in from on UDP, and the address here that it used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Origin {
    pub(super) remote: SocketAddr,
    pub(super) local: Option<IpAddr>,
}

impl Roster {
    pub(super) fn new(source: watch::Receiver<onceq_engine::Roster>, metrics: Arc<Metrics>) -> Self {
        let (members, strangers, origins_changed) = Default::default();
        Self { source, members, metrics, strangers, origins_changed }
    }

    /// Takes over the engine's list.
    pub(super) fn sync(&self) {
        let mut members = lock(&self.members);
        let mut old = std::mem::take(&mut *members);
        for (name, trust) in &self.source.borrow().peers {
            let Ok(key) = trust.key.parse() else { continue };
            let mut entry = old.remove(&key).unwrap_or_else(|| {
                let waiting =
                    trust.address.is_none().then(|| "it has no address here, and has not dialled in".into());
                let member = Member {
                    key,
                    name: name.clone().into(),
                    links: Default::default(),
                    max_rate: Arc::default(),
                    last_error: Mutex::new(waiting),
                    origin: Mutex::default(),
                };
                Entry { member: member.into(), addresses: None, dialler: None }
            });
            lock(&entry.member.name).clone_from(name);
            entry.member.max_rate.store(trust.max_rate.unwrap_or(0), Relaxed);
            entry.addresses = trust.address.as_ref().and_then(|address| address.parse().ok());
            members.insert(key, entry);
        }
    }

    /// Calls `dial` for each peer whose addresses are new.
    pub(super) fn start_diallers(&self, dial: impl Fn(Arc<Member>, DialAddresses) -> DropGuard) {
        for Entry { member, addresses, dialler } in lock(&self.members).values_mut() {
            if addresses.as_ref() != dialler.as_ref().map(|(dialled, _)| dialled) {
                *dialler = addresses.clone().map(|new| (new.clone(), dial(member.clone(), new)));
            }
        }
    }

    pub(super) fn members(&self) -> Vec<Arc<Member>> {
        lock(&self.members).values().map(|entry| entry.member.clone()).collect()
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

    /// `name` is what the node has called itself, and `answer` is what it is told.
    pub(super) fn report_refused_join(
        &self,
        from: SocketAddr,
        key: PublicKey,
        name: Option<&Name>,
        answer: &str,
    ) {
        self.metrics.links_refused.inc();
        let mut strangers = lock(&self.strangers);
        strangers.joins_logged.take_if(|(since, _)| since.elapsed() >= STRANGER_LOG_EVERY);
        let (_, count) = strangers.joins_logged.get_or_insert_with(|| (Instant::now(), 0));
        if *count < JOINS_LOGGED {
            *count += 1;
            warn!(name = name.map(tracing::field::display), %key, %from, answer, "refused a join");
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

    pub(super) fn clear_last_error(&self) {
        lock(&self.last_error).take();
    }

    pub(super) fn set_doubt(&self, connection: &Connection, doubt: Option<&'static str>) {
        self.links.send_modify(|links| {
            links
                .iter_mut()
                .filter(|link| link.connection.is(connection))
                .for_each(|link| link.doubt = doubt);
        });
        if doubt.is_none() {
            self.clear_last_error();
        }
    }

    pub(super) fn origin(&self) -> Option<Origin> {
        *lock(&self.origin)
    }

    /// Says whether that is a change.
    pub(super) fn set_origin(&self, origin: Option<Origin>) -> bool {
        std::mem::replace(&mut *lock(&self.origin), origin) != origin
    }
}
