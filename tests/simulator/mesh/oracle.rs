//! Holds each message against what it was promised from end to end, whatever the nodes between have done.
//!
//! As in the other oracle, an excuse is always something that has happened to that very message.

use std::collections::{BTreeMap, BTreeSet};

use onceq_api::{Name, Recipient};
use onceq_engine::{Delivery, trace::Event};
use onceq_protocol::{ContextId, Message, MessageId, Outcome, Parts, Timing};

use super::plan::{self, Plan};
use crate::{
    names::node_name,
    node::Time,
    oracle::{Serial, require, serial_of},
    world::Checked,
};

/// An acceptance, by its place among all.
pub(super) type Nth = usize;

pub(super) struct Record {
    pub(super) flow: usize,
    pub(super) message: Message,
    pub(super) timing: Timing,
}

/// One time that a node gave a message an id, and all that has ever happened to it since.
#[derive(Debug)]
pub(super) struct Acceptance {
    pub(super) serial: Serial,
    pub(super) id: MessageId,
    request: u64,
    at: Time,
    /// The nodes that have stored it.
    pub(super) visited: BTreeSet<usize>,
    /// Those in which it has been numbered on its way.
    contexts: BTreeSet<ContextId>,
    /// The legs whose queue it has entered, and how it has left each.
    pub(super) legs: BTreeMap<usize, BTreeSet<Outcome>>,
    /// Where it has been taken out of an outbox, and why.
    pub(super) removals: BTreeSet<(usize, Outcome)>,
    /// The nodes at which a purge or a delete has met it.
    pub(super) purged_at: BTreeSet<usize>,
    /// Each time that a store has gone back: to before it had it, or to some time after.
    pub(super) forgotten_by: Vec<usize>,
    pub(super) revived_by: Vec<usize>,
    is_forgotten_in_a_revert: bool,
    /// Each time that a reverted node has given it and another the same number.
    numbered_twice_by: Vec<usize>,
}

impl Acceptance {
    pub(super) fn accidents(&self) -> usize {
        self.forgotten_by.len() + self.revived_by.len() + self.numbered_twice_by.len()
    }

    pub(super) fn has_accident_at(&self, node: usize) -> bool {
        self.forgotten_by.contains(&node) || self.revived_by.contains(&node)
    }
}

/// What one store knows. It goes back in time with the store.
#[derive(Clone, Default)]
pub(crate) struct History {
    /// By queue and position: the acceptance, the name of its queue, and its leg unless that is an outbox.
    stays: BTreeMap<(u64, u64), (Nth, Name, Option<usize>)>,
    /// All stays that there have been.
    seen: BTreeSet<(Nth, u64, u64)>,
    pub(super) accepted: Vec<Nth>,
    /// For each leg that ends here, in order.
    entered: BTreeMap<usize, Vec<Nth>>,
}

pub(crate) struct Oracle {
    pub(crate) plan: Plan,
    pub(super) records: Vec<Record>,
    pub(super) acceptances: Vec<Acceptance>,
    pub(crate) histories: Vec<History>,
    pub(super) size_limits: Vec<u64>,
    /// The contexts that have given a number twice, with their nodes.
    reused: BTreeMap<ContextId, usize>,
    /// The ids that outboxes have given.
    hop_ids: BTreeMap<MessageId, Nth>,
    /// When each node's queues and outboxes of a name were last purged or deleted.
    purges: BTreeMap<(usize, Name), Time>,
    pub(super) are_clocks_true: bool,
    pub(super) now: Time,
    pub(super) seen: BTreeMap<&'static str, u64>,
}

impl Oracle {
    pub(super) fn new(plan: Plan, size_limits: Vec<u64>) -> Self {
        Self {
            plan,
            records: Vec::new(),
            acceptances: Vec::new(),
            histories: vec![History::default(); size_limits.len()],
            size_limits,
            reused: BTreeMap::new(),
            hop_ids: BTreeMap::new(),
            purges: BTreeMap::new(),
            are_clocks_true: true,
            now: 0,
            seen: BTreeMap::new(),
        }
    }

    pub(super) fn see(&mut self, what: &'static str) {
        *self.seen.entry(what).or_default() += 1;
    }

    pub(super) fn flow_of(&self, nth: Nth) -> usize {
        self.records[self.acceptances[nth].serial].flow
    }

    pub(super) fn observe(&mut self, node: usize, event: Event) -> Checked {
        match event {
            Event::Appended { queue, peer, name, position, id, hop_id, message } => {
                let nth = self.identify(node, id, &message)?;
                if peer.is_some()
                    && let Some(other) = self.hop_ids.insert(hop_id, nth).filter(|other| *other != nth)
                {
                    [nth, other]
                        .into_iter()
                        .for_each(|nth| self.acceptances[nth].numbered_twice_by.push(node));
                    self.reused.insert(hop_id.context, node);
                }
                let leg = peer.is_none().then(|| self.arrive(node, nth, &name.queue, id)).transpose()?;
                let (history, acceptance) = (&mut self.histories[node], &mut self.acceptances[nth]);
                if self.purges.get(&(node, name.queue.clone())) >= Some(&self.now) {
                    acceptance.purged_at.insert(node);
                }
                history.stays.insert((queue, position), (nth, name.queue, leg));
                history.seen.insert((nth, queue, position));
                acceptance.visited.insert(node);
                acceptance.contexts.insert(hop_id.context);

                Ok(())
            }
            Event::Removed { queue, positions, outcome, .. } => positions
                .ranges()
                .flatten()
                .try_for_each(|position| self.removed(node, (queue, position), outcome)),
            _ => Ok(()),
        }
    }

    fn find(&self, serial: Serial, request: u64) -> Option<Nth> {
        self.acceptances.iter().rposition(|known| (known.serial, known.request) == (serial, request))
    }

    fn identify(&mut self, node: usize, id: MessageId, message: &Message) -> Result<Nth, String> {
        let (serial, parts) = (serial_of(message), message.parts());
        let (request, record) = (parts.sent_at, &self.records[serial]);
        require(Parts { sent_at: 0, ..parts } == record.message.parts(), serial, "has changed on its way")?;
        if let Some(nth) = self.find(serial, request) {
            return Ok(nth);
        }
        require(node == self.plan.flows[record.flow].from, serial, "has come from nowhere")?;
        let mut twins = self.histories[node]
            .accepted
            .iter()
            .map(|nth| &self.acceptances[*nth])
            .filter(|twin| twin.serial == serial);
        // A delete also forgets the key of a message that has expired in that outbox.
        let purged = match &self.plan.flows[record.flow].to {
            Recipient::Address(to) => self.purges.get(&(node, to.queue.clone())),
            Recipient::Topic(_) => None,
        };
        let is_free = |twin: &Acceptance| {
            let is_deleted = twin.removals.contains(&(node, Outcome::Expired)) && purged >= Some(&twin.at);
            is_deleted || twin.purged_at.contains(&node) || !twin.forgotten_by.is_empty()
        };
        require(twins.all(is_free), serial, "is accepted twice")?;
        self.histories[node].accepted.push(self.acceptances.len());
        self.acceptances.push(Acceptance {
            serial,
            id,
            request,
            at: self.now,
            visited: BTreeSet::new(),
            contexts: BTreeSet::new(),
            is_forgotten_in_a_revert: false,

            legs: BTreeMap::new(),
            removals: BTreeSet::new(),
            purged_at: BTreeSet::new(),
            forgotten_by: Vec::new(),
            revived_by: Vec::new(),
            numbered_twice_by: Vec::new(),
        });
        Ok(self.acceptances.len() - 1)
    }

    /// Returns its leg.
    fn arrive(&mut self, node: usize, nth: Nth, queue: &Name, id: MessageId) -> Result<usize, String> {
        let (acceptance, flow) = (&self.acceptances[nth], self.flow_of(nth));
        let serial = acceptance.serial;
        let leg =
            self.plan.legs.iter().position(|leg| (leg.flow, leg.node(), &leg.queue) == (flow, node, queue));
        let leg = leg.ok_or(format!("message {serial} is in the wrong queue"))?;
        require(id == acceptance.id || self.may_be_renamed(nth), serial, "arrives under another id")?;
        for earlier in self.histories[node].entered.get(&leg).into_iter().flatten().copied() {
            let other = &self.acceptances[earlier];
            if earlier == nth {
                require(self.may_arrive_twice(nth), serial, "arrives twice")?;
            } else if other.serial == serial && self.records[serial].message.key().is_some() {
                let has_lost_key =
                    !other.purged_at.is_empty() || self.has_other_ways(flow) || other.accidents() > 1;
                require(has_lost_key, serial, "arrives again under a key that stands")?;
            } else if earlier > nth {
                require(
                    self.may_be_overtaken(nth, leg),
                    serial,
                    &format!("has been overtaken by {}", other.serial),
                )?;
            }
        }
        if acceptance.legs.contains_key(&leg) {
            self.see("messages sent again to a store that lost them");
        }
        self.see(
            ["local copies", "direct arrivals", "routed arrivals"]
                [(self.plan.legs[leg].way.len() - 1).min(2)],
        );
        self.acceptances[nth].legs.entry(leg).or_default();
        self.histories[node].entered.entry(leg).or_default().push(nth);
        Ok(leg)
    }

    /// A fork at its first node gives it a new id.
    fn may_be_renamed(&self, nth: Nth) -> bool {
        let origin = self.plan.flows[self.flow_of(nth)].from;
        self.acceptances[nth].contexts.iter().any(|context| self.reused.get(context) == Some(&origin))
    }

    fn may_be_overtaken(&self, nth: Nth, leg: usize) -> bool {
        let (acceptance, flow, way) = (&self.acceptances[nth], self.flow_of(nth), &self.plan.legs[leg].way);
        let is_stray = acceptance.has_accident_at(self.plan.flows[flow].from) || acceptance.accidents() > 1;
        // One accident is two if the way passes that node twice.
        let is_hit_twice =
            acceptance.forgotten_by.iter().any(|node| way.iter().filter(|on| *on == node).count() > 1);
        let may_be_passed = [Outcome::Expired, Outcome::TooLarge, Outcome::Purged]
            .into_iter()
            .any(|outcome| self.has_cause(nth, outcome));
        let chances = [
            self.has_other_ways(flow),
            acceptance.accidents() > 0,
            may_be_passed || self.may_be_renamed(nth),
        ];
        // It is lost or passed over, and then comes after all: again, or by another way.
        let is_late = chances.into_iter().filter(|holds| *holds).count() > 1;
        // A link may outlast a revert, and bring later messages before anyone has noticed the loss.
        is_stray || is_hit_twice || is_late || acceptance.is_forgotten_in_a_revert
    }

    /// In one store's past. Its repeat must have a new first id, or come by a new way.
    fn may_arrive_twice(&self, nth: Nth) -> bool {
        let (acceptance, flow) = (&self.acceptances[nth], self.flow_of(nth));
        let publishers = &self.plan.flows[flow].publishers;
        let is_published_again = acceptance.forgotten_by.iter().any(|node| publishers.contains(node));
        (self.may_be_renamed(nth)
            && (acceptance.accidents() > acceptance.numbered_twice_by.len() || self.has_other_ways(flow)))
            || (is_published_again && self.has_other_ways(flow))
    }

    /// Whether its subscriptions could lead to one node in two ways.
    pub(super) fn has_other_ways(&self, flow: usize) -> bool {
        self.plan.flows[flow].has_other_ways
    }

    pub(super) fn was_removed(&self, nth: Nth) -> bool {
        self.acceptances[nth].removals.iter().any(|(_, outcome)| outcome.state().is_failure())
    }

    pub(super) fn has_twin(&self, nth: Nth) -> bool {
        let serial = self.acceptances[nth].serial;
        self.records[serial].message.key().is_some()
            && self.acceptances.iter().filter(|other| other.serial == serial).count() > 1
    }

    fn removed(&mut self, node: usize, place: (u64, u64), outcome: Outcome) -> Checked {
        let (nth, _, leg) = self.histories[node].stays.remove(&place).ok_or("a message ends twice")?;
        let serial = self.acceptances[nth].serial;
        require(self.has_cause(nth, outcome), serial, &format!("is {outcome:?} at n{node} with no cause"))?;
        let acceptance = &mut self.acceptances[nth];

        match leg {
            Some(leg) => acceptance.legs.entry(leg).or_default().insert(outcome),
            None => acceptance.removals.insert((node, outcome)),
        };
        if outcome == Outcome::Duplicate && !self.has_twin(nth) {
            self.see("repeats known by their first id");
        }
        Ok(())
    }

    pub(super) fn has_cause(&self, nth: Nth, outcome: Outcome) -> bool {
        let (acceptance, flow) = (&self.acceptances[nth], &self.plan.flows[self.flow_of(nth)]);
        let Record { message, timing, .. } = &self.records[acceptance.serial];
        match outcome {
            Outcome::Consumed | Outcome::Rejected => !acceptance.legs.is_empty(),
            Outcome::Expired => {
                timing.ttl.is_some_and(|ttl| self.now >= acceptance.at + ttl || !self.are_clocks_true)
            }
            Outcome::Purged => !acceptance.purged_at.is_empty(),
            Outcome::TooLarge => self.size_limits.iter().any(|limit| message.body().len() as u64 > *limit),
            Outcome::Duplicate => self.has_twin(nth) || acceptance.accidents() > 0,
            Outcome::NoSubscribers | Outcome::AlreadyPublished => !flow.publishers.is_empty(),
            Outcome::InDoubt | Outcome::Lost | Outcome::Untracked => acceptance.accidents() > 0,
            // Its kept copy was purged, and was then asked for again. docs/accidents.md has this limit.
            Outcome::Corrupt => !acceptance.purged_at.is_empty() && acceptance.is_forgotten_in_a_revert,
            Outcome::MaxAttempts | Outcome::Forbidden | Outcome::Redriven => false,
        }
    }

    /// A node is about to take a purge or a delete. That also meets whatever its steps so far have yet to show.
    pub(super) fn note_purge(&mut self, node: usize, queue: &Name, now: Time) {
        self.purges.insert((node, queue.clone()), now);
        for (nth, ..) in self.histories[node].stays.values().filter(|(_, name, _)| name == queue) {
            self.acceptances[*nth].purged_at.insert(node);
        }
    }

    /// A node's store is replaced by one that knows only `history`; with `is_revert`, its memory too.
    pub(crate) fn go_back(&mut self, node: usize, history: History, is_revert: bool) {
        let gone: BTreeSet<_> =
            self.histories[node].seen.difference(&history.seen).map(|(nth, ..)| *nth).collect();
        let kept: BTreeSet<_> = history.seen.iter().map(|(nth, ..)| *nth).collect();
        for nth in gone {
            self.acceptances[nth].forgotten_by.push(node);
            self.acceptances[nth].is_forgotten_in_a_revert |= is_revert;
        }
        kept.into_iter().for_each(|nth| self.acceptances[nth].revived_by.push(node));
        self.histories[node] = history;
    }

    pub(super) fn handed_out(&mut self, leg: usize, delivery: &Delivery) -> Checked {
        let (serial, leg) = (serial_of(&delivery.message), &self.plan.legs[leg]);
        let (flow, request) = (&self.plan.flows[leg.flow], delivery.message.parts().sent_at);
        let nth = self.find(serial, request).ok_or("a message has come from nowhere")?;
        let acceptance = &self.acceptances[nth];
        require(
            delivery.id == acceptance.id || self.may_be_renamed(nth),
            serial,
            "is handed out under another id",
        )?;
        let topic = if let Recipient::Topic(topic) = &flow.to { Some(topic) } else { None };
        require(delivery.topic.as_ref() == topic, serial, "has the wrong topic")?;
        let back: Vec<_> = leg.way.iter().rev().copied().collect();
        let (from, known) = (delivery.from.as_str(), plan::address("q", &back).node);
        let is_way_back = match leg.way[0] == flow.from {
            true => delivery.from == known.unwrap_or(node_name(flow.from)),
            false => {
                from.starts_with(node_name(flow.from).as_str())
                    && known.is_none_or(|last| from.ends_with(last.as_str()))
            }
        };
        require(is_way_back, serial, &format!("is said to be from {from}"))?;
        let delay = self.records[serial].timing.delay.filter(|_| self.are_clocks_true).unwrap_or(0);
        require(self.now >= acceptance.at + delay, serial, "is handed out before its delay is over")
    }
}
