//! Taking messages from producers. Nothing of a request is written until nothing can refuse it.

use onceq_api::{Address, Code, Problem, units::format_size};
use onceq_protocol::{Message, MessageId, Progress, Timing};
use onceq_store::records::{PeerId, QueueId};

use super::{
    keys::{self, Evidence, Keys, NewKeys, OpenBarriers},
    producers::Producer,
};
use crate::{
    Accepted, Layer, Refusable, Result, Send, Sent,
    commit::Commit,
    peers::Peers,
    queues::{Queue, Queues},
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

/// A send that its queue has no reason to refuse.
struct Prepared<'s> {
    send: &'s Send,
    node: PeerId,
    is_first_use: bool,
    producer: Option<Producer>,
    plans: Vec<Plan>,
    new: Vec<&'s (Message, Timing)>,
}

/// All that a send may touch.
pub(crate) struct Intake<'a, 'c, 't> {
    pub(crate) commit: &'a mut Commit<'c, 't>,
    pub(crate) peers: &'a Peers,
    pub(crate) queues: &'a mut Queues,
    pub(crate) keys: &'a mut Keys,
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

    fn prepare<'s>(&mut self, send: &'s Send) -> Refusable<Prepared<'s>> {
        let node = self.peers.destination(&send.address)?;
        let queue = self.queues.find(node, &send.address.queue);
        let space = queue.map(|queue| self.queues.get(queue).map(Queue::key_space)).transpose()?;
        let (count, most) = (send.messages.len(), self.commit.node.settings.max_producers);
        let producer = send
            .producer
            .as_ref()
            .map(|(name, seq)| {
                Producer::load(self.commit.txn, space, name, *seq, count, send.checkpoint.as_deref(), most)
            })
            .transpose()?;
        let plans = self.plan(queue, send, producer.as_ref())?;
        let is_new = |(plan, message)| matches!(plan, &Plan::New(_)).then_some(message);
        let new: Vec<_> = plans.iter().zip(&send.messages).filter_map(is_new).collect();
        self.check_limits(&send.address, node, &new)?;
        Ok(Prepared { send, node, is_first_use: queue.is_none(), producer, plans, new })
    }

    /// Holds each message against the producer's barrier and the keys.
    fn plan(
        &mut self,
        queue: Option<QueueId>,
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
                    queue.map_or(Ok(None), |queue| {
                        self.keys.recall(self.commit, evidence, queue, PeerId::HERE, key)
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
            let repeated = match (queue, producer.and_then(|producer| producer.earlier(index))) {
                (Some(queue), Some(Some(id)))
                    if self.keys.is_destroyed(self.commit, evidence, queue, PeerId::HERE, id)? =>
                {
                    None
                }
                (_, earlier) => earlier.map(|id| Plan::Duplicate(Layer::Producer, id)),
            };
            plans.push(known.or(repeated).unwrap_or_else(|| {
                key.into_iter().for_each(|key| new_keys.insert(key, (new, message)));
                new += 1;
                Plan::New(new - 1)
            }));
        }
        Ok(plans)
    }

    fn check_limits(&self, address: &Address, node: PeerId, new: &[&(Message, Timing)]) -> Refusable {
        let (rules, (messages, bytes)) =
            self.queues.rules_and_space(&self.commit.node.settings, self.peers, node, &address.queue)?;
        let (count, size) =
            (new.len() as u64, new.iter().map(|(message, _)| message.body().len() as u64).sum::<u64>());
        let limit = if count > messages {
            format!("max_depth of {}", rules.max_depth())
        } else if size > bytes {
            format!("max_bytes of {}", format_size(rules.max_bytes()))
        } else {
            return Ok(());
        };
        let advice = match count > rules.max_depth() || size > rules.max_bytes() {
            true => "this would not fit even if it were empty, so send less at a time",
            false => "send again when it has drained",
        };
        let detail = format!("{address} would go over its {limit}; {advice}, or raise the limit");
        Err(Problem::new(Code::QueueFull, detail).into())
    }

    fn claim_space(&mut self, sends: &[Prepared<'_>]) -> Refusable {
        self.queues.allow_new(
            &self.commit.node.settings,
            sends.iter().filter(|send| send.is_first_use).count() as u64,
        )?;
        let bytes =
            sends.iter().flat_map(|send| &send.new).map(|(message, _)| message.as_bytes().len() as u64).sum();
        self.commit.free_space =
            self.commit.free_space.checked_sub(bytes).ok_or_else(|| self.commit.refuse_for_space(bytes))?;
        Ok(())
    }

    fn store(&mut self, Prepared { send, node, producer, plans, new, .. }: Prepared<'_>) -> Result<Sent> {
        let queue = self.queues.find_or_make(self.commit, self.peers, node, &send.address.queue)?;
        let first = self.queues.number_and_enqueue(self.commit, queue, &new)?;
        self.commit.step.counts.accepted += new.len() as u64;
        let id = |nth| first.map(|first| first.plus(nth));
        self.keys.remember(
            self.commit,
            self.queues,
            queue,
            PeerId::HERE,
            (0..).zip(&new).filter_map(|(nth, (message, _))| Some((id(nth)?, message))),
        )?;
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
            let space = self.queues.get(queue)?.key_space();
            producer.save(self.commit, space, &messages)?;
        }
        Ok(Sent {
            messages,
            progress: if node == PeerId::HERE { Progress::Delivered } else { Progress::Queued },
        })
    }
}
