//! Who the peers are, and the links to each.

mod invites;
mod links;
mod roster;
mod targets;

use std::collections::BTreeMap;

pub(crate) use links::Rerouted;
use onceq_api::{Address, Code, Name, PeerState, Problem};
use onceq_protocol::{BootId, Hello};
use onceq_store::{
    StoreError,
    records::{PeerId, Source, Time},
};
pub(crate) use targets::{Addressee, Target};

use crate::{LinkId, Result, Roster, Trust};

#[derive(Clone)]
pub(crate) struct Peer {
    name: Name,
    trust: Option<Trust>,
    /// Oldest first. There are several only briefly, or when the peer is cloned.
    links: Vec<Link>,
    route: Option<LinkId>,
    liveness: Liveness,
    /// When it was first pinged, unless it is answering.
    pinged_at: Time,
    since: Time,
    /// The link that has been reported as unanswered, until the peer is heard again.
    unanswered: Option<Link>,
    is_cloned: bool,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Link {
    pub(crate) id: LinkId,
    pub(crate) hello: Hello,
    /// When its Hello arrived, at the latest.
    pub(crate) since: Time,
}

/// Whether the engine at the far end of the route answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Liveness {
    Answering,
    Pinged,
    Stalled,
}

impl Peer {
    fn new(name: Name, now: Time) -> Self {
        Self {
            name,
            trust: None,
            since: now,
            links: Vec::new(),
            route: None,
            liveness: Liveness::Answering,
            pinged_at: now,
            unanswered: None,
            is_cloned: false,
        }
    }

    pub(crate) fn name(&self) -> &Name {
        &self.name
    }

    /// None for a peer that is no longer configured. Its backlog and barriers stay.
    pub(crate) fn trust(&self) -> Option<&Trust> {
        self.trust.as_ref()
    }

    pub(crate) fn allows(&self, address: &Address) -> bool {
        !address.is_session() && self.trust().is_some_and(|trust| trust.allows(address))
    }

    /// With when that last changed.
    pub(crate) fn state(&self) -> (PeerState, Time) {
        let state = match (self.route, self.liveness) {
            (None, _) => PeerState::Down,
            (Some(_), Liveness::Stalled) => PeerState::Stalled,
            (Some(_), _) => PeerState::Up,
        };
        (state, self.since)
    }

    pub(crate) fn is_cloned(&self) -> bool {
        self.is_cloned
    }

    /// The link that outboxes send on.
    pub(crate) fn route(&self) -> Option<Link> {
        self.links.iter().find(|link| Some(link.id) == self.route).copied()
    }

    /// The same, if the peer's release knows such an address.
    pub(crate) fn route_for(&self, address: &Address) -> Option<Link> {
        self.route().filter(|link| link.hello.takes(address))
    }

    pub(crate) fn link_to(&self, boot: BootId) -> Option<Link> {
        self.links.iter().rfind(|link| link.hello.boot == boot).copied()
    }

    /// The newest link to each running copy of the peer.
    pub(crate) fn copies(&self) -> Vec<Link> {
        let newest: BTreeMap<_, _> = self.links.iter().map(|link| (link.hello.boot, *link)).collect();
        newest.into_values().collect()
    }

    /// Whether the boot at the end of its route may be gone.
    pub(crate) fn is_doubtful(&self) -> bool {
        self.liveness != Liveness::Answering || self.copies().len() > 1
    }

    fn set_liveness(&mut self, liveness: Liveness, now: Time) {
        if (self.liveness == Liveness::Stalled) != (liveness == Liveness::Stalled) {
            self.since = now;
        }
        self.liveness = liveness;
    }
}

#[derive(Clone)]
pub(crate) struct Peers {
    own_name: Name,
    by_id: BTreeMap<PeerId, Peer>,
    by_name: BTreeMap<Name, PeerId>,
    by_key: BTreeMap<String, PeerId>,
    by_link: BTreeMap<LinkId, PeerId>,
    has_invites: bool,
}

impl Peers {
    /// There are none until [`Self::match_to_store`].
    pub(crate) fn new(own_name: Name) -> Self {
        Self {
            own_name,
            by_id: BTreeMap::new(),
            by_name: BTreeMap::new(),
            by_key: BTreeMap::new(),
            by_link: BTreeMap::new(),
            has_invites: false,
        }
    }

    pub(crate) fn get(&self, id: PeerId) -> Result<&Peer> {
        self.by_id.get(&id).ok_or(UNKNOWN_PEER)
    }

    /// The trusted ones, in the order of their names.
    pub(crate) fn trusted(&self) -> impl Iterator<Item = (PeerId, &Peer)> {
        let all = self.by_name.values().filter_map(|id| Some((*id, self.by_id.get(id)?)));
        all.filter(|(_, peer)| peer.trust.is_some())
    }

    pub(crate) fn roster(&self) -> Roster {
        let peers = self.trusted().filter_map(|(_, peer)| Some((peer.name.clone(), peer.trust.clone()?)));
        Roster { peers: peers.collect(), has_invites: self.has_invites }
    }

    pub(crate) fn at_end_of(&self, link: LinkId) -> Option<PeerId> {
        self.by_link.get(&link).copied()
    }

    /// What this node calls the node that accepted a message.
    pub(crate) fn first_node(&self, source: &Source) -> Result<Name> {
        Ok(self.way_back(source)?.unwrap_or_else(|| self.own_name.clone()))
    }

    /// The same, unless that is this node.
    pub(crate) fn way_back(&self, source: &Source) -> Result<Option<Name>> {
        let theirs = source.provenance.as_ref().and_then(|provenance| provenance.trail.from.as_ref());
        Ok(match source.origin {
            PeerId::HERE => theirs.cloned(),
            peer => Some(self.get(peer)?.name.leading_to(theirs)),
        })
    }

    /// The peer that a way starts with, and the rest of the way.
    pub(crate) fn first_step(&self, way: &Name) -> Option<(PeerId, Option<Name>)> {
        let (peer, rest) = way.first_step();
        self.find(&peer).map(|peer| (peer, rest))
    }

    /// Those that are no longer trusted too.
    pub(crate) fn ids(&self) -> impl Iterator<Item = PeerId> {
        self.by_id.keys().copied()
    }

    /// The name of a peer, or of this node.
    pub(crate) fn name_of(&self, node: PeerId) -> Result<Name> {
        Ok(if node == PeerId::HERE { &self.own_name } else { &self.get(node)?.name }.clone())
    }

    fn get_mut(&mut self, id: PeerId) -> Result<&mut Peer> {
        self.by_id.get_mut(&id).ok_or(UNKNOWN_PEER)
    }

    fn find(&self, name: &Name) -> Option<PeerId> {
        self.by_name.get(name).copied()
    }

    /// The trusted peer that has this key.
    fn with_key(&self, key: &str) -> Option<PeerId> {
        self.by_key.get(key).copied()
    }

    fn unknown(&self, name: &Name) -> Problem {
        let node = &self.own_name;
        Problem::new(
            Code::UnknownPeer,
            format!("the node `{node}` has no peer `{name}`; `onceq peer list` shows its peers"),
        )
    }

    fn refuse_own_name(&self, name: &Name) -> std::result::Result<(), Problem> {
        if *name != self.own_name {
            return Ok(());
        }
        Err(Problem::new(Code::Invalid, format!("`{name}` is this node's own name; give the peer another")))
    }
}

const UNKNOWN_PEER: StoreError = StoreError::Broken("a peer that is referred to does not exist");
