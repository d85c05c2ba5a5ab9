//! Who the peers are: those of the configuration, with the changes that were made through the API.

use std::collections::BTreeMap;

use onceq_api::{Code, Name, PeerRemoved, Problem};
use onceq_store::{
    records::{PeerId, PeerOverride, PeerRecord},
    tables::{PEER_OVERRIDES, PEERS},
};

use super::{PeerEdit, Refusable, Result, Settings, Trust, turn::Turn};

impl Turn<'_, '_> {
    pub(super) fn reload(&mut self, settings: Settings) -> Refusable {
        let own = &self.state.node.name;
        if settings.peers.contains_key(own) {
            return Err(Problem::new(Code::Invalid, format!("peers.{own} has this node's own name")).into());
        }
        self.state.settings = settings;
        self.room = self.state.room_in_one_commit(self.disk);
        self.match_peers()?;
        Ok(self.apply_rules()?)
    }

    pub(super) fn set_peer(&mut self, name: &Name, edit: PeerEdit) -> Refusable {
        let invalid = |detail: String| Problem::new(Code::Invalid, detail);
        if *name == self.state.node.name {
            return Err(invalid(format!("`{name}` is this node's own name; give the peer another")).into());
        }
        let old = self.trust_in(name);
        let key = edit.key.or(old.map(|old| old.key.clone()));
        let trust = Trust {
            key: key.ok_or_else(|| {
                invalid(format!("a new peer needs a `key`: what `onceq key` prints on {name}"))
            })?,
            address: edit.address.unwrap_or_else(|| old.and_then(|old| old.address.clone())),
            queues: edit.queues.or(old.map(|old| old.queues.clone())).unwrap_or_else(|| vec!["*".into()]),
            max_rate: edit.max_rate.unwrap_or_else(|| old.and_then(|old| old.max_rate)),
        };
        if let Some(twin) =
            self.state.peers.with_key(&trust.key).map(|id| self.state.name_of(id)).transpose()?
            && twin != *name
        {
            return Err(invalid(format!(
                "the peer `{twin}` has this key already; each node needs a key of its own"
            ))
            .into());
        }
        // A known key under a new name is a rename, and a known name with a new key a change of key.
        let stored = self.txn.scan(PEERS, .., usize::MAX)?;
        if let Some((_, former)) = stored.iter().find(|(_, peer)| peer.key == trust.key && peer.name != *name)
            && self.state.peers.find(name).is_some()
        {
            return Err(invalid(format!(
                "this is the key of the former peer `{}`, and `{name}` is another node; \
                 give the node a new key, or a name that is not in use",
                former.name
            ))
            .into());
        }
        Ok(self.override_peer(name, Some(trust))?)
    }

    /// Its backlog stays. A name that has only been invited counts as a peer here.
    pub(super) fn remove_peer(&mut self, name: &Name) -> Refusable<PeerRemoved> {
        let id = self.state.peers.find(name).filter(|_| self.trust_in(name).is_some());
        let tickets_revoked = self.revoke_invites(name)?;
        let backlog = match id {
            Some(id) => {
                self.override_peer(name, None)?;
                self.state.describe_peer(self.state.peers.get(id)?, self.now.time)?.backlog
            }
            None if tickets_revoked > 0 => 0,
            None => return Err(self.state.unknown_peer(name).into()),
        };
        Ok(onceq_common::build!(PeerRemoved { backlog: backlog, tickets_revoked: tickets_revoked }))
    }

    fn trust_in(&self, name: &Name) -> Option<&Trust> {
        self.state.peers.get(self.state.peers.find(name)?).ok()?.trust.as_ref()
    }

    fn override_peer(&mut self, name: &Name, trust: Option<Trust>) -> Result {
        let configured = self.state.settings.peers.get(name).cloned();
        if trust == configured {
            self.txn.remove(PEER_OVERRIDES, name)?;
        } else {
            self.txn.put(PEER_OVERRIDES, name, &PeerOverride { trust, configured })?;
        }
        self.match_peers()?;
        self.apply_rules()
    }

    /// The later word counts: an override lapses as far as the configuration of its peer changes, or if
    /// the configuration gives its key to another.
    fn trusted_peers(&mut self) -> Result<BTreeMap<Name, Trust>> {
        let mut trusted = self.state.settings.peers.clone();
        let mut overrides = self.txn.scan(PEER_OVERRIDES, .., usize::MAX)?;
        for (name, over) in &mut overrides {
            if let Some(rest) = trusted.get(name).and_then(|configured| after_edit(over, configured)) {
                *over = rest;
                self.txn.put(PEER_OVERRIDES, name, over)?;
            }
        }
        let mut lapsed: Vec<_> =
            overrides.extract_if(.., |(name, over)| trusted.get(name) != over.configured.as_ref()).collect();
        overrides.iter().for_each(|(name, _)| drop(trusted.remove(name)));
        let configured_keys: std::collections::BTreeSet<_> =
            trusted.values().map(|trust| trust.key.clone()).collect();
        for (name, over) in overrides {
            match over.trust.clone() {
                Some(trust) if configured_keys.contains(&trust.key) => {
                    trusted.extend(over.configured.clone().map(|configured| (name.clone(), configured)));
                    lapsed.push((name, over));
                }
                trust => trusted.extend(trust.map(|trust| (name, trust))),
            }
        }
        lapsed.iter().try_for_each(|(name, _)| self.txn.remove(PEER_OVERRIDES, name))?;
        Ok(trusted)
    }

    /// Matches the trusted peers to the stored ones: by key, so that a name can change without the
    /// peer's barriers being left behind, or else by name, so that a key can change.
    pub(super) fn match_peers(&mut self) -> Result {
        let trusted = self.trusted_peers()?;
        let before: BTreeMap<PeerId, PeerRecord> =
            self.txn.scan(PEERS, .., usize::MAX)?.into_iter().collect();
        let keyed: BTreeMap<_, _> = before.iter().map(|(id, record)| (&record.key, *id)).collect();
        let named: BTreeMap<_, _> = before.iter().map(|(id, record)| (&record.name, *id)).collect();
        let mut unmatched = before.clone();
        let mut claim = |id: Option<&PeerId>| id.copied().filter(|id| unmatched.remove(id).is_some());
        let by_key: Vec<_> = trusted.values().map(|trust| claim(keyed.get(&trust.key))).collect();
        let mut after = BTreeMap::new();
        for ((name, trust), id) in trusted.iter().zip(by_key) {
            let id = id.or_else(|| claim(named.get(name))).unwrap_or_else(|| PeerId(self.txn.serial()));
            after.insert(id, (PeerRecord::new(name.clone(), trust.key.clone()), Some(trust.clone())));
        }
        for (id, mut record) in unmatched {
            if trusted.contains_key(&record.name) {
                record.name = format!("former-{}", id.0).parse().unwrap_or(record.name);
            }
            after.insert(id, (record, None));
        }
        for (id, (record, _)) in after.iter().filter(|(id, (record, _))| before.get(id) != Some(record)) {
            self.txn.put(PEERS, id, record)?;
        }

        let trusts = |turn: &Self, id| turn.state.peers.get(id).ok().and_then(|peer| peer.trust.clone());
        let old: Vec<_> = self.state.peers.ids().into_iter().map(|id| (id, trusts(self, id))).collect();
        self.state
            .peers
            .relabel(after.into_iter().map(|(id, (record, trust))| (id, record.name, trust)), self.now.time);
        self.step.roster_changed = true;
        for (id, was) in old {
            let is = trusts(self, id);
            if is.as_ref().map(|trust| &trust.key) != was.as_ref().map(|trust| &trust.key) {
                for link in self.state.peers.get(id)?.links.clone() {
                    self.close(link.id, "this key is no longer trusted")?;
                }
            }
        }
        Ok(())
    }
}

/// What is left of an override once its peer's section has been edited. An edit of the address or the
/// queues must not bring back a key that was replaced or removed.
fn after_edit(over: &PeerOverride, now: &Trust) -> Option<PeerOverride> {
    fn later<T: PartialEq + Clone>(before: &T, now: &T, overridden: &T) -> T {
        if before == now { overridden } else { now }.clone()
    }

    let before = over.configured.as_ref().filter(|before| *before != now)?;
    let trust = match &over.trust {
        None if before.key != now.key => return None,
        None => None,
        Some(trust) => Some(Trust {
            key: later(&before.key, &now.key, &trust.key),
            address: later(&before.address, &now.address, &trust.address),
            queues: later(&before.queues, &now.queues, &trust.queues),
            max_rate: later(&before.max_rate, &now.max_rate, &trust.max_rate),
        }),
    };
    Some(PeerOverride { trust, configured: Some(now.clone()) })
}
