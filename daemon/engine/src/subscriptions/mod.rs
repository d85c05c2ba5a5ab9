//! Subscriptions: those of the configuration, with the changes that were made through the API.

mod index;
mod listeners;
mod retained;

use std::{collections::BTreeMap, ops::Bound};

use index::Index;
pub(crate) use listeners::{Listeners, Presence, Readiness};
use onceq_api::{self as api, Code, Name, Problem, Topic};
use onceq_common::build;
use onceq_protocol::{MqttFlags, Publisher, Qos};
use onceq_store::{records::SessionId, subscription::SubscriptionOverride, tables::SUBSCRIPTIONS};
pub(crate) use retained::RetainedMessages;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    Refusable, Result, Subscription,
    commit::Commit,
    peers::{Addressee, Peers, Target},
};

/// In all subscriptions together. They are kept in memory.
const MOST_ADDRESSES: usize = 1_000_000;
/// In one page of a listing.
const PAGE_ADDRESSES: usize = 10_000;

#[derive(Clone, Default)]
pub(crate) struct Subscriptions {
    by_name: BTreeMap<Name, Subscription>,
    index: Index<Name>,
    addresses: usize,
    /// Those of MQTT sessions.
    pub(crate) listeners: Listeners,
    pub(crate) retained: RetainedMessages,
}

impl Subscriptions {
    /// The later word counts: an override lapses when the configuration of its name changes.
    pub(crate) fn load(&mut self, commit: &mut Commit) -> Result {
        (self.by_name, self.index, self.addresses) = Default::default();
        let configured = &commit.node.settings.subscriptions;
        for (name, subscription) in configured {
            self.put(name.clone(), Some(subscription.clone()));
        }
        commit.txn.for_each(SUBSCRIPTIONS, .., |txn, name, over| {
            if configured.get(&name) != over.configured.as_ref() {
                return txn.remove(SUBSCRIPTIONS, &name);
            }
            self.put(name, over.subscription);
            Ok(())
        })
    }

    pub(crate) fn count(&self) -> u64 {
        self.by_name.len() as u64
    }

    /// None deletes it. Either way, this returns the subscription.
    pub(crate) fn set(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        name: Name,
        subscription: Option<Subscription>,
    ) -> Refusable<api::Subscription> {
        let described = match &subscription {
            Some(new) => self.check(commit, peers, &name, new).map(|()| describe(&name, new))?,
            None => self.get(&name)?,
        };
        let configured = commit.node.settings.subscriptions.get(&name).cloned();
        if subscription == configured {
            commit.txn.remove(SUBSCRIPTIONS, &name)?;
        } else {
            let over = SubscriptionOverride { subscription: subscription.clone(), configured };
            commit.txn.put(SUBSCRIPTIONS, &name, &over)?;
        }
        self.put(name, subscription);
        Ok(described)
    }

    fn check(&self, commit: &mut Commit, peers: &Peers, name: &Name, new: &Subscription) -> Refusable {
        new.to.iter().try_for_each(|address| peers.destinations(address).map(drop))?;
        let more = new.to.len().saturating_sub(self.by_name.get(name).map_or(0, |old| old.to.len()));
        if more > 0 && self.addresses + more > MOST_ADDRESSES {
            let detail =
                format!("the node's subscriptions can have {MOST_ADDRESSES} addresses in all; delete some");
            return Err(Problem::new(Code::Busy, detail).into());
        }
        if more > 0 && commit.free_space == 0 {
            return Err(commit.refuse_for_space(1).into());
        }
        Ok(())
    }

    fn put(&mut self, name: Name, subscription: Option<Subscription>) {
        if let Some(old) = self.by_name.remove(&name) {
            self.index.remove(&old.filter, &name);
            self.addresses -= old.to.len();
        }
        if let Some(new) = subscription {
            self.index.insert(&new.filter, name.clone());
            self.addresses += new.to.len();
            self.by_name.insert(name, new);
        }
    }

    pub(crate) fn get(&self, name: &Name) -> std::result::Result<api::Subscription, Problem> {
        self.by_name.get(name).map(|subscription| describe(name, subscription)).ok_or_else(|| {
            let detail = format!("there is no subscription `{name}`; `onceq subscription list` shows them");
            Problem::new(Code::NotFound, detail)
        })
    }

    pub(crate) fn page(&self, after: Option<Name>, max: usize) -> api::Subscriptions {
        let mut rest =
            self.by_name.range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let (mut page, mut addresses) = (Vec::new(), 0);
        while page.len() < max
            && addresses < PAGE_ADDRESSES
            && let Some((name, subscription)) = rest.next()
        {
            addresses += subscription.to.len();
            page.push(describe(name, subscription));
        }
        build!(api::Subscriptions {
            next: rest.next().and(page.last()).map(|last| last.name.clone()),
            subscriptions: page,
        })
    }

    /// Where the copies of a message under this topic go. `publisher` is the session here that has published it, which
    /// hands a message of QoS 0 to other sessions by itself.
    pub(crate) fn addressees(
        &self,
        commit: &Commit,
        peers: &Peers,
        topic: &Topic,
        flags: Option<MqttFlags>,
        publisher: Option<SessionId>,
    ) -> std::result::Result<Vec<Addressee>, Problem> {
        let mut all: Vec<_> = self.targets(peers, topic)?.into_iter().map(Addressee::from).collect();
        let flags = flags.unwrap_or(MqttFlags { qos: Qos::ExactlyOnce, retain: false });
        if (publisher.is_none() || flags.qos > Qos::AtMostOnce)
            && !commit.node.settings.sessions.denies(topic)
        {
            all.extend(self.listeners.offers(topic, flags, publisher).into_iter().filter_map(
                |(session, offer)| {
                    Some(Addressee {
                        target: Target::here(self.listeners.queue_of(session)?.clone()),
                        offer: Some(offer.into()),
                    })
                },
            ));
        }
        Ok(all)
    }

    /// Each place is named once.
    fn targets(&self, peers: &Peers, topic: &Topic) -> std::result::Result<Vec<Target>, Problem> {
        let mut addresses = BTreeMap::new();
        for name in self.index.matching(topic) {
            addresses.extend(self.by_name[name].to.iter().map(|address| (address, name)));
        }
        let mut targets = Vec::new();
        for (address, name) in addresses {
            targets.extend(peers.destinations(address).map_err(|problem| {
                Problem::new(
                    problem.code,
                    format!("the subscription `{name}` leads to {address}, but {problem}"),
                )
            })?);
        }
        targets.sort_unstable();
        targets.dedup();
        Ok(targets)
    }
}

fn describe(name: &Name, subscription: &Subscription) -> api::Subscription {
    build!(api::Subscription {
        name: name.to_string(),
        topic: subscription.filter.to_string(),
        to: subscription.addresses(),
    })
}

/// This node, as it stands in the trail of a message that it has published. That outlasts its store.
pub(crate) fn publisher(commit: &Commit) -> Publisher {
    Publisher(xxh3_64(commit.node.settings.key.as_bytes()))
}
