//! Who the peers are: those of the configuration, with the changes that were made through the API.

use std::collections::{BTreeMap, BTreeSet};

use onceq_api::{Code, Name, Problem};
use onceq_store::{
    records::{PeerId, PeerOverride, PeerRecord},
    tables::{PEER_OVERRIDES, PEERS},
};

use super::{Peer, Peers};
use crate::{LinkId, PeerEdit, Refusable, Result, Trust, commit::Commit};

impl Peers {
    /// Stores a change, which [`Self::match_to_store`] then puts in force.
    pub(crate) fn set(&self, commit: &mut Commit, name: &Name, edit: PeerEdit) -> Refusable {
        let invalid = |detail: String| Problem::new(Code::Invalid, detail);
        self.refuse_own_name(name)?;
        let old = self.trust_in(name);
        let key = edit.key.or(old.map(|old| old.key.clone()));
        let trust = Trust {
            key: key.ok_or_else(|| {
                invalid(format!("a new peer needs a `key`: what `onceq key` prints on {name}"))
            })?,
            address: edit.address.unwrap_or_else(|| old.and_then(|old| old.address.clone())),
            forward: edit.rights.forward.or(old.map(|old| old.forward.clone())).unwrap_or_default(),
            topics: edit.rights.topics.or(old.and_then(|old| old.topics.clone())),
            queues: edit
                .rights
                .queues
                .or(old.map(|old| old.queues.clone()))
                .unwrap_or_else(|| vec!["*".into()]),
            max_rate: edit.max_rate.unwrap_or_else(|| old.and_then(|old| old.max_rate)),
        };
        if let Some(twin) = self.with_key(&trust.key).map(|id| self.name_of(id)).transpose()?
            && twin != *name
        {
            return Err(invalid(format!(
                "the peer `{twin}` has this key already; each node needs a key of its own"
            ))
            .into());
        }
        // A known key under a new name is a rename, and a known name with a new key a change of key.
        let stored = commit.txn.scan(PEERS, .., usize::MAX)?;
        if let Some((_, former)) = stored.iter().find(|(_, peer)| peer.key == trust.key && peer.name != *name)
            && self.find(name).is_some()
        {
            return Err(invalid(format!(
                "this is the key of the former peer `{}`, and `{name}` is another node; \
                 give the node a new key, or a name that is not in use",
                former.name
            ))
            .into());
        }
        Ok(store_override(commit, name, Some(trust))?)
    }

    /// Stores a removal, like [`Self::set`]. Returns the peer, whose backlog stays, and how many tickets it
    /// revoked. There is no peer if the name had only been invited.
    pub(crate) fn remove(&mut self, commit: &mut Commit, name: &Name) -> Refusable<(Option<PeerId>, u64)> {
        let id = self.find(name).filter(|_| self.trust_in(name).is_some());
        let tickets_revoked = self.revoke_invites(commit, name.as_str())?;
        match id {
            Some(_) => store_override(commit, name, None)?,
            None if tickets_revoked > 0 => {}
            None => return Err(self.unknown(name).into()),
        }
        Ok((id, tickets_revoked))
    }

    fn trust_in(&self, name: &Name) -> Option<&Trust> {
        self.get(self.find(name)?).ok()?.trust()
    }

    /// Matches the trusted peers to the stored ones: by key, so that a name can change without the
    /// peer's barriers being left behind, or else by name, so that a key can change. Returns the links
    /// whose key is no longer trusted.
    pub(crate) fn match_to_store(&mut self, commit: &mut Commit) -> Result<Vec<LinkId>> {
        let trusted = trusted_peers(commit)?;
        let before: BTreeMap<PeerId, PeerRecord> =
            commit.txn.scan(PEERS, .., usize::MAX)?.into_iter().collect();
        let keyed: BTreeMap<_, _> = before.iter().map(|(id, record)| (&record.key, *id)).collect();
        let named: BTreeMap<_, _> = before.iter().map(|(id, record)| (&record.name, *id)).collect();
        let mut unmatched = before.clone();
        let mut claim = |id: Option<&PeerId>| id.copied().filter(|id| unmatched.remove(id).is_some());
        let by_key: Vec<_> = trusted.values().map(|trust| claim(keyed.get(&trust.key))).collect();
        let mut after = BTreeMap::new();
        for ((name, trust), id) in trusted.iter().zip(by_key) {
            let id = id.or_else(|| claim(named.get(name))).unwrap_or_else(|| PeerId(commit.txn.serial()));
            after.insert(id, (PeerRecord::new(name.clone(), trust.key.clone()), Some(trust.clone())));
        }
        for (id, mut record) in unmatched {
            if trusted.contains_key(&record.name) {
                record.name = format!("former-{}", id.0).parse().unwrap_or(record.name);
            }
            after.insert(id, (record, None));
        }
        for (id, (record, _)) in after.iter().filter(|(id, (record, _))| before.get(id) != Some(record)) {
            commit.txn.put(PEERS, id, record)?;
        }

        commit.step.roster_changed = true;
        self.by_name.clear();
        self.by_key.clear();
        let mut untrusted = Vec::new();
        for (id, (PeerRecord { name, .. }, trust)) in after {
            self.by_name.insert(name.clone(), id);
            self.by_key.extend(trust.as_ref().map(|trust| (trust.key.clone(), id)));
            let peer = self.by_id.entry(id).or_insert_with(|| Peer::new(name.clone(), commit.now.time));
            if peer.trust().map(|old| &old.key) != trust.as_ref().map(|new| &new.key) {
                untrusted.extend(peer.links.iter().map(|link| link.id));
            }
            (peer.name, peer.trust) = (name, trust);
        }
        Ok(untrusted)
    }
}

fn store_override(commit: &mut Commit, name: &Name, trust: Option<Trust>) -> Result {
    let configured = commit.node.settings.peers.get(name).cloned();
    match trust == configured {
        true => commit.txn.remove(PEER_OVERRIDES, name),
        false => commit.txn.put(PEER_OVERRIDES, name, &PeerOverride { trust, configured }),
    }
}

/// The later word counts: an override lapses as far as the configuration of its peer changes, or if
/// the configuration gives its key to another.
fn trusted_peers(commit: &mut Commit) -> Result<BTreeMap<Name, Trust>> {
    let mut trusted = commit.node.settings.peers.clone();
    let mut overrides = commit.txn.scan(PEER_OVERRIDES, .., usize::MAX)?;
    for (name, over) in &mut overrides {
        if let Some(rest) = trusted.get(name).and_then(|configured| after_edit(over, configured)) {
            *over = rest;
            commit.txn.put(PEER_OVERRIDES, name, over)?;
        }
    }
    let mut lapsed: Vec<_> =
        overrides.extract_if(.., |(name, over)| trusted.get(name) != over.configured.as_ref()).collect();
    overrides.iter().for_each(|(name, _)| drop(trusted.remove(name)));
    let configured_keys: BTreeSet<_> = trusted.values().map(|trust| trust.key.clone()).collect();
    for (name, over) in overrides {
        match over.trust.clone() {
            Some(trust) if configured_keys.contains(&trust.key) => {
                trusted.extend(over.configured.clone().map(|configured| (name.clone(), configured)));
                lapsed.push((name, over));
            }
            trust => trusted.extend(trust.map(|trust| (name, trust))),
        }
    }
    lapsed.iter().try_for_each(|(name, _)| commit.txn.remove(PEER_OVERRIDES, name))?;
    Ok(trusted)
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
            forward: later(&before.forward, &now.forward, &trust.forward),
            topics: later(&before.topics, &now.topics, &trust.topics),
            max_rate: later(&before.max_rate, &now.max_rate, &trust.max_rate),
        }),
    };
    Some(PeerOverride { trust, configured: Some(now.clone()) })
}
