//! The subscriptions of MQTT sessions, and which sessions get a message.

use std::{cell::Cell, collections::BTreeMap, sync::Arc};

use onceq_api::{Name, Topic};
use onceq_protocol::{MqttFlags, Qos};
use onceq_store::{
    records::SessionId,
    sessions::{ClientFilter, FilterOptions, Offer},
};

use super::index::Index;

#[derive(Clone, Default)]
pub(crate) struct Listeners {
    index: Index<Listener>,
    count: u64,
    /// For each session that has a queue.
    presence: BTreeMap<SessionId, Presence>,
    /// Whose turn it is in a shared subscription. Looking for subscribers changes nothing else.
    turn: Cell<u64>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Listener {
    session: SessionId,
    share: Option<Arc<str>>,
    options: FilterOptions,
}

#[derive(Clone)]
pub(crate) struct Presence {
    pub(crate) queue: Name,
    pub(crate) readiness: Readiness,
}

/// A shared subscription's message goes to one of the readiest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Readiness {
    Ready,
    /// It has messages that it cannot be sent yet.
    Behind,
    Away,
}

impl Listeners {
    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    pub(crate) fn insert(&mut self, session: SessionId, filter: &ClientFilter, options: FilterOptions) {
        self.count += 1;
        self.index.insert(&filter.filter, Listener { session, share: filter.share.clone(), options });
    }

    pub(crate) fn remove(&mut self, session: SessionId, filter: &ClientFilter, options: FilterOptions) {
        self.count -= 1;
        self.index.remove(&filter.filter, &Listener { session, share: filter.share.clone(), options });
    }

    pub(crate) fn set_presence(&mut self, session: SessionId, presence: Option<Presence>) {
        match presence {
            Some(presence) => self.presence.insert(session, presence),
            None => self.presence.remove(&session),
        };
    }

    pub(crate) fn queue_of(&self, session: SessionId) -> Option<&Name> {
        self.presence.get(&session).map(|presence| &presence.queue)
    }

    /// Every session that might get a message under this topic.
    pub(crate) fn sessions_for(&self, topic: &Topic) -> impl Iterator<Item = SessionId> {
        self.index.matching(topic).into_iter().map(|listener| listener.session)
    }

    /// One for each session whose own subscriptions match, and one for each shared subscription.
    pub(crate) fn offers(
        &self,
        topic: &Topic,
        flags: MqttFlags,
        publisher: Option<SessionId>,
    ) -> Vec<(SessionId, Offer)> {
        let (mut own, mut groups) = (BTreeMap::<_, Offer>::new(), BTreeMap::<_, Vec<_>>::new());
        for listener in self.index.matching(topic) {
            let (Listener { session, share, options }, offer) = (listener, listener.offer(flags));
            let is_missed = offer.flags.qos == Qos::AtMostOnce && self.readiness(listener) == Readiness::Away;
            match (share, own.get_mut(session)) {
                _ if is_missed || (options.no_local && publisher == Some(*session)) => {}
                (Some(share), _) => groups.entry(share).or_default().push(listener),
                (None, Some(Offer { flags, ids, .. })) => {
                    (flags.qos, flags.retain) =
                        (flags.qos.max(offer.flags.qos), flags.retain || offer.flags.retain);
                    ids.extend(offer.ids);
                }
                (None, None) => drop(own.insert(*session, offer)),
            }
        }
        if !groups.is_empty() {
            self.turn.update(|turn| turn.wrapping_add(1));
        }
        let chosen = groups.into_values().filter_map(|members| self.choose(members));
        own.into_iter().chain(chosen.map(|member| (member.session, member.offer(flags)))).collect()
    }

    fn choose<'a>(&self, mut members: Vec<&'a Listener>) -> Option<&'a Listener> {
        let best = members.iter().map(|member| self.readiness(member)).min()?;
        members.retain(|member| self.readiness(member) == best);
        // Mixed, or two groups that are published to in turn could each keep choosing one member.
        let turn = self.turn.get().wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Some(members[((u128::from(turn) * members.len() as u128) >> 64) as usize])
    }

    fn readiness(&self, listener: &Listener) -> Readiness {
        self.presence.get(&listener.session).map_or(Readiness::Away, |presence| presence.readiness)
    }
}

impl Listener {
    fn offer(&self, MqttFlags { qos, retain }: MqttFlags) -> Offer {
        Offer {
            flags: MqttFlags { qos: qos.min(self.options.qos), retain: retain && self.options.keeps_retain },
            ids: self.options.id.into_iter().collect(),
            share: self.share.as_deref().map(Into::into),
        }
    }
}
