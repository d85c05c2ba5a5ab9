//! Taking messages from producers. Nothing of a request is written until nothing can refuse it.

use std::collections::BTreeMap;

use onceq_api::{Code, Problem, Recipient, units::format_size};
use onceq_protocol::{Message, MessageId, MqttFlags, Outcome, Progress, Provenance, Qos, Timing, Trail};
use onceq_store::records::{PeerId, SessionId};

use super::{
    Fans, KeyOwner, KeySpace,
    keys::{self, Evidence, Keys, NewKeys, OpenBarriers},
    producers::Producer,
};
use crate::{
    Accepted, Halt, Layer, Refusable, Result, Send, Sent,
    clients::{Content, Dropped},
    commit::Commit,
    peers::{Addressee, Peers, Target},
    queues::{Cost, Queues},
    subscriptions::{self, Subscriptions},
};

/// What is to become of one message of a send.
#[derive(Clone, Copy)]
enum Plan {
    /// It is the send's nth new message.
    New(u64),
    /// It has the key of the send's nth new message.
    Twin(u64),
    Duplicate(Layer, Option<MessageId>),
}

/// A send that has been told from its repeats.
struct Prepared<'s> {
    send: &'s Send,
    /// None if it is the first for its queue.
    space: Option<KeySpace>,
    /// There need be none if all its messages are repeats.
    targets: Vec<Addressee>,
    producer: Option<Producer>,
    plans: Vec<Plan>,
    new: Vec<(&'s Message, Timing)>,
}

/// All that a send may touch.
pub(crate) struct Intake<'a, 'c, 't> {
    pub(crate) commit: &'a mut Commit<'c, 't>,
    pub(crate) peers: &'a Peers,
    pub(crate) subscriptions: &'a Subscriptions,
    pub(crate) queues: &'a mut Queues,
    pub(crate) keys: &'a mut Keys,
    pub(crate) fans: &'a mut Fans,
    pub(crate) barriers: &'a dyn OpenBarriers,
}

impl Intake<'_, '_, '_> {
    pub(crate) fn send(&mut self, send: &Send) -> Refusable<Sent> {
        let prepared = self.prepare(send)?;
        self.claim_space(std::slice::from_ref(&prepared))?;
        Ok(self.store(prepared)?)
    }

    pub(crate) fn send_all(&mut self, sends: &[Send]) -> Refusable<Vec<Sent>> {
        let prepared = sends.iter().map(|send| self.prepare(send)).collect::<Refusable<Vec<_>>>()?;
        self.claim_space(&prepared)?;
        Ok(prepared.into_iter().map(|prepared| self.store(prepared)).collect::<Result<_>>()?)
    }

    /// Publishes a message of an MQTT client, and says whether it has an addressee. Nobody would send a will or a message
    /// of QoS 0 again, so those leave out only the queues and outboxes that are full. A will goes even to full sessions.
    pub(crate) fn publish(
        &mut self,
        publisher: SessionId,
        content: &Content,
        flags: MqttFlags,
        is_will: bool,
    ) -> Refusable<bool> {
        let (Content { topic, message, ttl }, Self { commit, peers, subscriptions, .. }) = (content, &*self);
        let mut addressees = subscriptions.addressees(commit, peers, topic, Some(flags), Some(publisher))?;
        let (timing, size) = (Timing { ttl: *ttl, delay: None }, message.body().len() as u64);
        let has_addressees = !addressees.is_empty();
        if is_will || flags.qos == Qos::AtMostOnce {
            addressees = self.without_full_queues(addressees, size)?;
        }
        let limited = addressees.iter().filter(|addressee| !(is_will && addressee.offer.is_some()));
        self.claim(
            limited.map(|addressee| (&addressee.target, (1, size))).collect(),
            Cost::new(addressees.len()).plus(message, timing).disk(),
        )?;
        let Self { commit, peers, queues, fans, .. } = self;
        commit.step.counts.accepted += 1;
        commit.step.counts.published += 1;
        if !addressees.is_empty() {
            let places = queues.number_in_all(commit, peers, &addressees, 1)?;
            let published = vec![subscriptions::publisher(commit)];
            let trail =
                Trail { topic: Some(topic.clone()), published, mqtt: Some(flags), ..Trail::default() };
            let provenance =
                Provenance { id: Some(fans.number_unrecorded(commit, &places)), trail: trail.into() };
            queues.enqueue_in_all(commit, &places, Some(provenance), &[(message, timing)])?;
        }
        Ok(has_addressees)
    }

    fn without_full_queues(&mut self, addressees: Vec<Addressee>, size: u64) -> Result<Vec<Addressee>> {
        let mut kept = Vec::new();
        for addressee in addressees {
            match self.check_limits(&addressee.target, (1, size)) {
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::Refused(_)) if addressee.offer.is_none() => {
                    self.commit.step.counts.drop_for_mqtt(Dropped::NoRoom, 1)
                }
                _ => kept.push(addressee),
            }
        }
        Ok(kept)
    }

    fn prepare<'s>(&mut self, send: &'s Send) -> Refusable<Prepared<'s>> {
        let space = KeySpace::find(self.commit, self.peers, self.queues, &send.to)?;
        let (count, most) = (send.messages.len(), self.commit.node.settings.max_producers);
        let producer = send
            .producer
            .as_ref()
            .map(|(name, seq)| {
                let space = space.map(|space| space.id);
                Producer::load(self.commit.txn, space, name, *seq, count, send.checkpoint.as_deref(), most)
            })
            .transpose()?;
        let plans = self.plan(space, send, producer.as_ref())?;
        let is_new = |(plan, (message, timing)): (&Plan, &'s (_, _))| {
            matches!(plan, Plan::New(_)).then_some((message, *timing))
        };
        let new: Vec<_> = plans.iter().zip(&send.messages).filter_map(is_new).collect();
        // A repeat is told of the first send, wherever another would go now.
        let is_repeat = new.is_empty() && count > 0 && is_fan(space);
        let targets = if is_repeat { Vec::new() } else { self.targets(send)? };
        Ok(Prepared { send, space, targets, producer, plans, new })
    }

    fn targets(&self, send: &Send) -> Refusable<Vec<Addressee>> {
        let targets = match &send.to {
            Recipient::Address(address) if address.is_for_topics() => {
                let detail =
                    format!("`{address}` names no queue; it is for a subscription, to publish on that peer");
                return Err(Problem::new(Code::Invalid, detail).into());
            }
            Recipient::Address(address) => {
                self.peers.destinations(address)?.into_iter().map(Into::into).collect()
            }
            Recipient::Topic(topic) => {
                self.subscriptions.addressees(self.commit, self.peers, topic, None, None)?
            }
        };
        let (code, detail) = match &send.to {
            _ if !targets.is_empty() || send.allow_none => return Ok(targets),
            Recipient::Address(pattern) => (
                Code::UnknownPeer,
                format!("no peer of this node matches {pattern}; `onceq peer list` shows its peers"),
            ),
            to => (
                Code::NoSubscribers,
                format!(
                    "no subscription leads anywhere for {to}; make one with `onceq subscription set`, or allow none"
                ),
            ),
        };
        Err(Problem::new(code, detail).into())
    }

    /// Holds each message against the producer's barrier and the keys.
    fn plan(
        &mut self,
        space: Option<KeySpace>,
        Send { messages, former_key, .. }: &Send,
        producer: Option<&Producer>,
    ) -> Refusable<Vec<Plan>> {
        let mut plans = Vec::with_capacity(messages.len());
        let mut new = 0;
        let evidence = Evidence { queues: self.queues, barriers: self.barriers };
        let mut new_keys = NewKeys::<(u64, &Message)>::new(messages.len());
        for (index, (message, _)) in messages.iter().enumerate() {
            let (key, mut known) = (message.key(), None);
            if let Some(key) = key {
                let mut recall = |key| {
                    space.map_or(Ok(None), |space| {
                        self.keys.recall(self.commit, evidence, space, KeyOwner::HERE, key)
                    })
                };
                let stored = match (recall(key)?, former_key) {
                    (None, Some(former)) => recall(former)?,
                    (stored, _) => stored,
                };
                let stored =
                    stored.map(|record| (Plan::Duplicate(Layer::Key, Some(record.id)), record.digest));
                match stored
                    .or_else(|| new_keys.get(key).map(|(nth, twin)| (Plan::Twin(nth), keys::digest(twin))))
                {
                    Some((plan, digest)) if digest == keys::digest(message) => known = Some(plan),
                    Some(_) => {
                        let detail =
                            format!("the key {key:?} was already used for a message with another body");
                        return Err(Problem::new(Code::KeyConflict, detail).into());
                    }
                    None => {}
                }
            }
            let repeated = match (space, producer.and_then(|producer| producer.earlier(index))) {
                (Some(space), Some(Some(id)))
                    if self.keys.is_destroyed(self.commit, evidence, space, PeerId::HERE, id)? =>
                {
                    None
                }
                (_, earlier) => earlier.map(|id| Plan::Duplicate(Layer::Producer, id)),
            };
            plans.push(known.or(repeated).unwrap_or_else(|| {
                if let Some(key) = key {
                    new_keys.insert(key, (new, message));
                }
                new += 1;
                Plan::New(new - 1)
            }));
        }
        Ok(plans)
    }

    fn check_limits(&self, target: &Target, (count, size): (u64, u64)) -> Refusable {
        let room = self.queues.room(&self.commit.node.settings, self.peers, target)?;
        let limit = if count > room.messages && target.name.is_session() {
            let detail =
                "an MQTT subscriber's backlog is full; `onceq session list` shows whose. Send again soon";
            return Err(Problem::new(Code::QueueFull, detail).into());
        } else if count > room.messages {
            format!("max_depth of {}", room.max_depth)
        } else if size > room.body_bytes {
            format!("max_bytes of {}", format_size(room.max_bytes))
        } else {
            return Ok(());
        };
        let advice = match count > room.max_depth || size > room.max_bytes {
            true => "this would not fit even if it were empty, so send less at a time",
            false => "send again when it has drained",
        };
        let address = self.peers.address_of(target)?;
        let detail = format!("{address} would go over its {limit}; {advice}, or raise the limit");
        Err(Problem::new(Code::QueueFull, detail).into())
    }

    /// Several sends may lead to one queue, so its limits are held against them all.
    fn claim_space(&mut self, sends: &[Prepared<'_>]) -> Refusable {
        let (mut totals, mut disk, mut rows) = (BTreeMap::<_, (u64, u64)>::new(), 0, 0);
        for Prepared { targets, new, .. } in sends {
            let size: u64 = new.iter().map(|(message, _)| message.body().len() as u64).sum();
            for Addressee { target, .. } in targets {
                let total = totals.entry(target).or_default();
                *total = (total.0 + new.len() as u64, total.1 + size);
            }
            let cost = new
                .iter()
                .fold(Cost::new(targets.len()), |cost, (message, timing)| cost.plus(message, *timing));
            (disk, rows) = (disk + cost.disk(), rows + cost.rows());
            if rows > Cost::MOST_ROWS.max(targets.len() as u64) {
                let detail = "that would make too many copies for one commit; send fewer messages at a time";
                return Err(Problem::new(Code::TooLarge, detail).into());
            }
        }
        self.claim(totals, disk)
    }

    /// `totals` has how many messages go to each place, and the size of their bodies.
    fn claim(&mut self, totals: BTreeMap<&Target, (u64, u64)>, disk: u64) -> Refusable {
        totals.iter().try_for_each(|(target, total)| self.check_limits(target, *total))?;
        let missing = totals.keys().filter(|target| self.queues.find(target).is_none());
        self.queues.allow_new(&self.commit.node.settings, missing.count() as u64)?;
        self.commit.free_space =
            self.commit.free_space.checked_sub(disk).ok_or_else(|| self.commit.refuse_for_space(disk))?;
        Ok(())
    }

    /// Returns the id of the first, if there are any.
    fn enqueue(
        &mut self,
        Prepared { send, space, targets, new, .. }: &Prepared<'_>,
    ) -> Result<Option<MessageId>> {
        let (Self { commit, peers, queues, fans, .. }, count) = (self, new.len() as u64);
        if count == 0 {
            return Ok(None);
        }
        commit.step.counts.accepted += count;
        let places = queues.number_in_all(commit, peers, targets, count)?;
        if !is_fan(*space) {
            return queues
                .enqueue_in_all(commit, &places, None, new)
                .map(|()| places.first().map(|place| place.first));
        }
        let mut trail = Trail::default();
        if let Recipient::Topic(topic) = &send.to {
            (trail.topic, trail.published) = (Some(topic.clone()), vec![subscriptions::publisher(commit)]);
            commit.step.counts.published += count;
        }
        let id = Some(fans.number(commit, peers, queues, trail.topic.is_some(), &places, count)?);
        queues.enqueue_in_all(commit, &places, Some(Provenance { id, trail: trail.into() }), new).map(|()| id)
    }

    fn store(&mut self, prepared: Prepared<'_>) -> Result<Sent> {
        let space = match (prepared.space, &prepared.targets[..]) {
            (Some(fan), _) if is_fan(Some(fan)) => fan,
            (_, [Addressee { target, .. }]) => {
                let queue = self.queues.find_or_make(self.commit, self.peers, target)?;
                KeySpace::of_queue(self.queues.get(queue)?)
            }
            _ => return Err(onceq_store::StoreError::Broken("an address names no one place")),
        };
        let first = self.enqueue(&prepared)?;
        let Prepared { targets, producer, plans, new, .. } = prepared;
        let id = |nth| first.map(|first| first.plus(nth));
        let numbered = (0..).zip(&new).filter_map(|(nth, (message, _))| Some((id(nth)?, *message)));
        self.keys.remember(self.commit, space, KeyOwner::HERE, numbered)?;
        let accept = |plan: &Plan| {
            let (id, layer) = match *plan {
                Plan::New(nth) => return Accepted { id: id(nth), duplicate: false },
                Plan::Twin(nth) => (id(nth), Layer::Key),
                Plan::Duplicate(layer, id) => (id, layer),
            };
            self.commit.step.counts.duplicates(layer, 1);
            Accepted { id, duplicate: true }
        };
        let messages: Vec<_> = plans.iter().map(accept).collect();
        if let Some(producer) = producer.filter(|_| !onceq_common::is_planted!(ProducerBarrierDropped)) {
            producer.save(self.commit, space.id, &messages)?;
        }
        let progress = match targets.iter().all(|addressee| addressee.target.is_here()) {
            true if targets.is_empty() => Progress::Ended(Outcome::NoSubscribers),
            true => Progress::Delivered,
            false => Progress::Queued,
        };
        Ok(Sent { messages, progress })
    }
}

/// Whether a send's messages get ids that stand for all their copies.
fn is_fan(space: Option<KeySpace>) -> bool {
    space.is_some_and(|space| space.queue.is_none())
}
