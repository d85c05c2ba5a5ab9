//! Peers, as the engine holds them in memory.

use std::collections::{BTreeMap, BTreeSet};

use onceq_api::Name;
use onceq_protocol::{BootId, Hello};
use onceq_store::{
    StoreError,
    records::{PeerId, QueueId, Time},
};

use super::{LinkId, Result, Trust, flight::Traffic, inflows::Inflow};

#[derive(Clone)]
pub(super) struct Peer {
    pub(super) name: Name,
    /// None for a peer that is no longer configured. Its backlog and barriers stay.
    pub(super) trust: Option<Trust>,
    /// Oldest first. There are several only briefly, or when the peer is cloned.
    pub(super) links: Vec<Link>,
    /// The link that outboxes send on.
    pub(super) route: Option<LinkId>,
    pub(super) liveness: Liveness,
    /// When its state last changed.
    pub(super) since: Time,
    /// The link that has been reported as unanswered, until the peer is heard again.
    pub(super) unanswered: Option<Link>,
    pub(super) cloned: bool,
    pub(super) outboxes: BTreeSet<QueueId>,
    pub(super) traffic: Traffic,
    /// When it last sent messages here, or may have been about to.
    pub(super) last_sent: Option<Time>,
    /// By the name of the queue here.
    pub(super) inflows: BTreeMap<Name, Inflow>,
    /// The missing messages of its inflows that are not in memory.
    pub(super) other_missing: u64,
    /// When it may next be asked about all its idle contexts, and when this node may next close its own.
    pub(super) next_idle_check: Time,
    pub(super) next_idle_close: Time,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Link {
    pub(super) id: LinkId,
    pub(super) hello: Hello,
    /// When its Hello arrived, at the latest.
    pub(super) since: Time,
}

/// Whether the engine at the far end of the route answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Liveness {
    Answering,
    Pinged,
    Stalled,
}

impl Peer {
    pub(super) fn new(name: Name, now: Time) -> Self {
        Self {
            name,
            trust: None,
            since: now,
            links: Vec::new(),
            route: None,
            liveness: Liveness::Answering,
            unanswered: None,
            cloned: false,
            outboxes: BTreeSet::new(),
            traffic: Traffic::default(),
            last_sent: None,
            inflows: BTreeMap::new(),
            other_missing: 0,
            next_idle_check: now,
            next_idle_close: now,
        }
    }

    pub(super) fn route(&self) -> Option<Link> {
        self.links.iter().find(|link| Some(link.id) == self.route).copied()
    }

    pub(super) fn link_to(&self, boot: BootId) -> Option<Link> {
        self.links.iter().rfind(|link| link.hello.boot == boot).copied()
    }

    /// The newest link to each running copy of the peer.
    pub(super) fn copies(&self) -> Vec<LinkId> {
        let newest: BTreeMap<_, _> = self.links.iter().map(|link| (link.hello.boot, link.id)).collect();
        newest.into_values().collect()
    }

    /// Whether the boot at the end of its route may be gone.
    pub(super) fn is_doubtful(&self) -> bool {
        self.liveness != Liveness::Answering || self.copies().len() > 1
    }

    pub(super) fn set_liveness(&mut self, liveness: Liveness, now: Time) {
        if (self.liveness == Liveness::Stalled) != (liveness == Liveness::Stalled) {
            self.since = now;
        }
        self.liveness = liveness;
    }

    /// Takes an inflow out of memory. Its missing messages still count.
    pub(super) fn unload(&mut self, queue: &Name) {
        let missing = self.inflows.remove(queue).map_or(0, |inflow| inflow.receiver.tally().missing);
        self.other_missing = self.other_missing.saturating_add(missing);
    }

    pub(super) fn allows(&self, queue: &Name) -> bool {
        self.trust.as_ref().is_some_and(|trust| trust.allows(queue))
    }
}

#[derive(Clone, Default)]
pub(super) struct Peers {
    by_id: BTreeMap<PeerId, Peer>,
    by_name: BTreeMap<Name, PeerId>,
    by_key: BTreeMap<String, PeerId>,
    pub(super) by_link: BTreeMap<LinkId, PeerId>,
}

impl Peers {
    /// Gives every peer its name and trust, and adds those that are new.
    pub(super) fn relabel(
        &mut self,
        peers: impl IntoIterator<Item = (PeerId, Name, Option<Trust>)>,
        now: Time,
    ) {
        self.by_name.clear();
        self.by_key.clear();
        for (id, name, trust) in peers {
            self.by_name.insert(name.clone(), id);
            self.by_key.extend(trust.as_ref().map(|trust| (trust.key.clone(), id)));
            let peer = self.by_id.entry(id).or_insert_with(|| Peer::new(name.clone(), now));
            (peer.name, peer.trust) = (name, trust);
        }
    }

    /// The trusted peer that has this key.
    pub(super) fn with_key(&self, key: &str) -> Option<PeerId> {
        self.by_key.get(key).copied()
    }

    pub(super) fn count(&self, counts: impl Fn(&Peer) -> bool) -> usize {
        self.by_id.values().filter(|peer| counts(peer)).count()
    }

    pub(super) fn ids(&self) -> Vec<PeerId> {
        self.by_id.keys().copied().collect()
    }

    pub(super) fn find(&self, name: &Name) -> Option<PeerId> {
        self.by_name.get(name).copied()
    }

    pub(super) fn get(&self, id: PeerId) -> Result<&Peer> {
        self.by_id.get(&id).ok_or(UNKNOWN_PEER)
    }

    pub(super) fn get_mut(&mut self, id: PeerId) -> Result<&mut Peer> {
        self.by_id.get_mut(&id).ok_or(UNKNOWN_PEER)
    }

    /// In the order of their names.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.by_name.values().filter_map(|id| self.by_id.get(id))
    }
}

const UNKNOWN_PEER: StoreError = StoreError::Broken("a peer that is referred to does not exist");
