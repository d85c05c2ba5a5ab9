//! Taking messages from producers.

use std::collections::BTreeMap;

use onceq_api::{Code, Problem, units::format_size};
use onceq_protocol::{ContextId, Message, MessageId, Progress};

use super::{Accepted, Layer, Result, Send, Sent, keys, producer::Producer, turn::Turn};
use crate::store::records::{PeerId, QueueId, Source};

/// What is to become of one message of a send.
#[derive(Clone, Copy)]
enum Plan {
    /// It is the send's nth new message.
    New(u64),
    /// It has the key of the send's nth new message.
    Twin(u64),
    Duplicate(Layer, Option<MessageId>),
}

type Refusable<T> = Result<std::result::Result<T, Problem>>;

impl Turn<'_, '_> {
    /// Stores all of a send or none of it: nothing is written until nothing can refuse it.
    pub(super) fn send(&mut self, send: Send) -> Refusable<Sent> {
        let node = match self.destination(&send)? {
            Ok(node) => node,
            Err(problem) => return Ok(Err(problem)),
        };
        let progress = if node == PeerId::HERE { Progress::Delivered } else { Progress::Queued };
        let queue = self.state.queues.find(node, &send.address.queue);
        let mut producer = None;
        if let Some((name, seq)) = &send.producer {
            match Producer::load(self.txn, queue, name, *seq, send.messages.len())? {
                Ok(loaded) => producer = Some(loaded),
                Err(problem) => return Ok(Err(problem)),
            }
        }
        let plans = match self.plan(queue, &send.messages, producer.as_ref())? {
            Ok(plans) => plans,
            Err(problem) => return Ok(Err(problem)),
        };
        let is_new = |(plan, message)| matches!(plan, &Plan::New(_)).then_some(message);
        let new: Vec<&Message> = plans.iter().zip(&send.messages).filter_map(is_new).collect();
        if let Err(problem) = self.claim_room(&new) {
            return Ok(Err(problem));
        }

        let queue = self.use_queue(node, &send.address.queue)?;
        let first = self.append(queue, &new)?;
        let mut accept = |plan: &Plan| match *plan {
            Plan::New(nth) => Accepted { id: first.map(|id| id.plus(nth)), duplicate: false },
            Plan::Twin(nth) => {
                self.step.counts.duplicates(Layer::Key, 1);
                Accepted { id: first.map(|id| id.plus(nth)), duplicate: true }
            }
            Plan::Duplicate(layer, id) => {
                self.step.counts.duplicates(layer, 1);
                Accepted { id, duplicate: true }
            }
        };
        let messages: Vec<_> = plans.iter().map(&mut accept).collect();
        if let Some(producer) = producer.filter(|_| !crate::is_planted!(ProducerBarrierDropped)) {
            producer.save(self.txn, queue, &messages, self.now.uptime, self.state.settings.remember)?;
        }
        Ok(Ok(Sent { messages, progress }))
    }

    fn destination(&self, send: &Send) -> Refusable<PeerId> {
        Ok(match self.state.node_of(&send.address) {
            Ok(PeerId::HERE) => Ok(PeerId::HERE),
            Ok(node) => {
                let peer = self.state.peers.get(node)?;
                if peer.trust.is_some() { Ok(node) } else { Err(self.state.unknown_peer(&peer.name)) }
            }
            Err(problem) => Err(problem),
        })
    }

    /// Holds each message against the producer's barrier and the keys.
    fn plan(
        &mut self,
        queue: Option<QueueId>,
        messages: &[Message],
        producer: Option<&Producer>,
    ) -> Refusable<Vec<Plan>> {
        let mut plans = Vec::with_capacity(messages.len());
        let mut new = 0;
        let mut new_keys = BTreeMap::new();
        for (index, message) in messages.iter().enumerate() {
            let mut known = None;
            if let Some(key) = message.key() {
                let stored = match queue {
                    Some(queue) => self.recall_key(queue, PeerId::HERE, key)?,
                    None => None,
                };
                let stored =
                    stored.map(|record| (Plan::Duplicate(Layer::Key, Some(record.id)), record.digest));
                match stored.or_else(|| new_keys.get(key).copied()) {
                    Some((plan, digest)) if digest == keys::digest(message) => known = Some(plan),
                    Some(_) => {
                        let detail =
                            format!("the key {key:?} was already used for a message with another body");
                        return Ok(Err(Problem::new(Code::KeyConflict, detail)));
                    }
                    None => {}
                }
            }
            let repeated = || producer?.earlier(index).map(|id| Plan::Duplicate(Layer::Producer, id));
            plans.push(known.or_else(repeated).unwrap_or_else(|| {
                new_keys.extend(message.key().map(|key| (key, (Plan::Twin(new), keys::digest(message)))));
                new += 1;
                Plan::New(new - 1)
            }));
        }
        Ok(Ok(plans))
    }

    fn claim_room(&mut self, new: &[&Message]) -> std::result::Result<(), Problem> {
        let bytes = new.iter().map(|message| message.as_bytes().len() as u64).sum();
        self.room = self.room.checked_sub(bytes).ok_or_else(|| {
            let reserve = format_size(self.state.settings.min_free_disk);
            let detail = format!(
                "the node's disk is nearly full (limits.min_free_disk is {reserve}); \
                 consume messages or free some disk, then send again"
            );
            Problem::new(Code::DiskFull, detail)
        })?;
        Ok(())
    }

    /// Numbers and stores new messages, and returns the id of the first.
    fn append(&mut self, id: QueueId, new: &[&Message]) -> Result<Option<MessageId>> {
        let count = new.len() as u64;
        if count == 0 {
            return Ok(None);
        }
        let queue = self.state.queues.touch(id)?;
        let first = queue.sender.assign(count, || {
            if crate::is_planted!(ContextReused) {
                return ContextId { stamp: onceq_protocol::Stamp(id.0), random: self.state.node.store.0 };
            }
            self.state.node.last_stamp = self.state.node.last_stamp.next(self.now.wall);
            ContextId { stamp: self.state.node.last_stamp, random: self.state.random.u64(..) }
        });
        let source = Source { id: first, origin: PeerId::HERE, stored_at: self.now.time, reason: None };
        for (nth, message) in (0..).zip(new) {
            queue.edit().log.append(self.txn, source.plus(nth), message)?;
        }
        self.step.counts.accepted += count;
        if queue.is_outbox() {
            let peer = queue.record.node;
            self.wake_outbox(peer, id)?;
        } else {
            queue.sender.deliver_here(first.context);
            self.step.counts.delivered += count;
            self.state.to_serve.insert(id);
        }
        let named = (0..).zip(new).map(|(nth, message)| (first.plus(nth), *message));
        self.remember_keys(id, PeerId::HERE, named)?;
        Ok(Some(first))
    }
}
