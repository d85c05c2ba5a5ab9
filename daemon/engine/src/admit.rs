//! Which of a peer's messages a queue takes, and how much credit the peer gets for more.

use std::{collections::HashMap, ops::Range};

use onceq_api::Name;
use onceq_protocol::{Blocked, Credit, Entry, MessageId, Messages, Outcome, Outcomes};
use onceq_store::records::{PeerId, QueueId};

use super::{Layer, QueueRules, Result, keys, turn::Turn};

/// What a queue, which may not exist yet, would take from one peer.
struct Door {
    queue: Option<QueueId>,
    rules: QueueRules,
    /// Why it would take nothing, however small.
    shut: Option<Blocked>,
    messages: u64,
    body_bytes: u64,
    disk: u64,
}

impl Door {
    fn refuses(&self, (size, body): (u64, u64)) -> Option<Blocked> {
        let is_full = self.messages == 0 || (self.body_bytes < body && body <= self.rules.max_bytes());
        self.shut
            .or(is_full.then_some(Blocked::QueueFull))
            .or((self.disk < size.max(1)).then_some(Blocked::DiskFull))
    }
}

impl Turn<'_, '_> {
    fn door(&self, peer: PeerId, name: &Name) -> Result<Door> {
        let queue = self.state.queues.find(PeerId::HERE, name);
        let (rules, (messages, body_bytes)) = self.state.rules_and_space(PeerId::HERE, name)?;
        let reasons = [
            (Blocked::Forbidden, !self.state.peers.get(peer)?.allows(name)),
            (Blocked::Paused, rules.is_paused()),
            (Blocked::QueueFull, self.state.allow_new_queues(queue.is_none().into()).is_err()),
        ];
        let shut = reasons.into_iter().find(|(_, holds)| *holds).map(|(reason, _)| reason);
        Ok(Door { queue, rules, shut, messages, body_bytes, disk: self.room })
    }

    /// Appends the `fresh` entries of a frame for as long as there is room. Returns how many it dealt
    /// with, and which of those it did not append.
    pub(super) fn admit(
        &mut self,
        origin: PeerId,
        frame: &Messages,
        fresh: Range<usize>,
    ) -> Result<(usize, Outcomes)> {
        let (mut count, mut skipped) = (0, Outcomes::default());
        if fresh.is_empty() {
            return Ok((count, skipped));
        }
        let mut door = self.door(origin, &frame.queue)?;
        let largest = self.state.settings.max_message_size.min(door.rules.max_bytes());
        let (mut taken, mut digests, mut needs) = (Vec::new(), HashMap::new(), (0, 0));
        for ((number, entry), timing) in
            (frame.first..).zip(&frame.entries).zip(frame.each_timing()).skip(fresh.start)
        {
            let skip = match entry {
                Entry::Mark(outcome) => Some(*outcome),
                Entry::Message(_) if door.shut.is_some() => break,
                Entry::Message(message) if message.body().len() as u64 > largest => Some(Outcome::TooLarge),
                Entry::Message(message) => {
                    let earlier = match (message.key(), door.queue) {
                        (Some(key), _) if digests.contains_key(key) => digests.get(key).copied(),
                        (Some(key), Some(queue)) => {
                            self.recall_key(queue, origin, key)?.map(|record| record.digest)
                        }
                        _ => None,
                    };
                    let size = (entry.size(), message.body().len() as u64);
                    // A known key with another body is no retry. Its sender has forgotten the key, and
                    // was told that this message is safe.
                    if earlier.is_some_and(|digest| digest == keys::digest(message)) {
                        self.step.counts.duplicates(Layer::Key, 1);
                        Some(Outcome::Duplicate)
                    } else if door.refuses(size).is_some() {
                        needs = size;
                        break;
                    } else {
                        (door.messages, door.body_bytes, door.disk) =
                            (door.messages - 1, door.body_bytes - size.1, door.disk - size.0);
                        digests.extend(message.key().map(|key| (key, keys::digest(message))));
                        taken.push((MessageId { context: frame.context, number }, message, timing));
                        None
                    }
                }
            };
            if let Some(outcome) = skip {
                skipped.insert(outcome, number..number + 1);
            }
            count += 1;
        }
        self.room = door.disk;
        if needs.0 > door.disk {
            self.note_lack_of_room(needs.0);
        }
        self.inflow(origin, &frame.queue)?.needs = needs;
        if !taken.is_empty() {
            let queue = self.use_queue(PeerId::HERE, &frame.queue)?;
            self.state.queues.touch(queue)?.enqueue(
                self.txn,
                origin,
                taken.iter().copied(),
                self.now.time,
            )?;
            self.remember_keys(queue, origin, taken.iter().map(|(id, message, _)| (*id, *message)))?;
            self.step.counts.delivered += taken.len() as u64;
            self.wake(queue)?;
        }
        Ok((count, skipped))
    }

    /// The credit for an inflow's next Ack, and why there is none if there is none.
    pub(super) fn credit(&mut self, peer: PeerId, name: &Name) -> Result<(Credit, Option<Blocked>)> {
        let door = self.door(peer, name)?;
        let usual = *self.usual_credit.get_or_insert_with(|| self.state.usual_credit(self.now.time));
        let blocked =
            door.refuses(self.state.peers.get(peer)?.inflows.get(name).map_or((0, 0), |inflow| inflow.needs));
        if let (Some(Blocked::QueueFull | Blocked::Paused), Some(queue)) = (blocked, door.queue) {
            self.state.queues.touch(queue)?.starved.insert(peer);
        }
        let credit = Credit {
            messages: usual.messages.min(door.messages),
            bytes: usual.bytes.min(door.body_bytes.max(1)),
        };
        Ok((if blocked.is_some() { Credit::default() } else { credit }, blocked))
    }

    /// Tells the peers that a queue has turned away, if it would now take their next message.
    pub(super) fn announce_space(&mut self, id: QueueId) -> Result {
        let queue = self.state.queues.touch(id)?;
        let name = queue.record.name.clone();
        for peer in std::mem::take(&mut queue.starved) {
            if self.credit(peer, &name)?.1.is_none() {
                self.inflow(peer, &name)?.receiver.announce_credit();
            }
        }
        Ok(())
    }
}
