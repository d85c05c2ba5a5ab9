//! Which of a peer's messages a queue takes, and how much credit the peer gets for more.

use std::ops::Range;

use onceq_api::Name;
use onceq_protocol::{Blocked, Credit, Entry, MessageId, Messages, Outcome, Outcomes};
use onceq_store::records::{PeerId, QueueId};

use super::Inbound;
use crate::{
    Layer, QueueRules, Result,
    commit::Commit,
    intake::{Evidence, Keys, NewKeys, digest},
    peers::Peers,
    queues::Queues,
};

/// What a peer's messages may touch beside their barrier.
pub(crate) struct Destination<'a> {
    pub(crate) peers: &'a Peers,
    pub(crate) queues: &'a mut Queues,
    pub(crate) keys: &'a mut Keys,
}

/// What a queue, which may not exist yet, would take from one peer.
struct Admission {
    queue: Option<QueueId>,
    rules: QueueRules,
    /// Why it would take nothing, however small.
    shut: Option<Blocked>,
    messages: u64,
    body_bytes: u64,
    disk: u64,
}

impl Admission {
    fn refuses(&self, (size, body): (u64, u64)) -> Option<Blocked> {
        let is_full = self.messages == 0 || (self.body_bytes < body && body <= self.rules.max_bytes());
        self.shut
            .or(is_full.then_some(Blocked::QueueFull))
            .or((self.disk < size.max(1)).then_some(Blocked::DiskFull))
    }

    fn new(commit: &Commit, peers: &Peers, queues: &Queues, peer: PeerId, name: &Name) -> Result<Self> {
        let queue = queues.find(PeerId::HERE, name);
        let (rules, (messages, body_bytes)) =
            queues.rules_and_space(&commit.node.settings, peers, PeerId::HERE, name)?;
        let reasons = [
            (Blocked::Forbidden, !peers.get(peer)?.allows(name)),
            (Blocked::Paused, rules.is_paused()),
            (Blocked::QueueFull, queues.allow_new(&commit.node.settings, queue.is_none().into()).is_err()),
        ];
        let shut = reasons.into_iter().find(|(_, holds)| *holds).map(|(reason, _)| reason);
        Ok(Self { queue, rules, shut, messages, body_bytes, disk: commit.free_space })
    }
}

impl Inbound {
    /// Appends the `fresh` entries of a frame for as long as there is room. Returns how many it dealt
    /// with, and which of those it did not append.
    pub(super) fn admit(
        &mut self,
        commit: &mut Commit,
        Destination { peers, queues, keys }: Destination,
        origin: PeerId,
        frame: &Messages,
        fresh: Range<usize>,
    ) -> Result<(usize, Outcomes)> {
        let (mut count, mut skipped) = (0, Outcomes::default());
        if fresh.is_empty() {
            return Ok((count, skipped));
        }
        let mut admission = Admission::new(commit, peers, queues, origin, &frame.queue)?;
        let largest = commit.node.settings.max_message_size.min(admission.rules.max_bytes());
        let (mut taken, mut new_keys, mut needs) =
            (Vec::with_capacity(fresh.len()), NewKeys::new(frame.entries.len()), (0, 0));
        for ((number, entry), timing) in
            (frame.first..).zip(&frame.entries).zip(frame.each_timing()).skip(fresh.start)
        {
            let skip = match entry {
                Entry::Mark(outcome) => Some(*outcome),
                Entry::Message(_) if admission.shut.is_some() => break,
                Entry::Message(message) if message.body().len() as u64 > largest => Some(Outcome::TooLarge),
                Entry::Message(message) => {
                    let key = message.key();
                    let earlier = match (key, admission.queue) {
                        (Some(key), _) if let Some(twin) = new_keys.get(key) => Some(digest(twin)),
                        (Some(key), Some(queue)) => keys
                            .recall(commit, Evidence { queues, barriers: self }, queue, origin, key)?
                            .map(|record| record.digest),
                        _ => None,
                    };
                    let size = (entry.size(), message.body().len() as u64);
                    // A known key with another body is no retry. Its sender has forgotten the key, and
                    // was told that this message is safe.
                    if earlier.is_some_and(|earlier| earlier == digest(message)) {
                        commit.step.counts.duplicates(Layer::Key, 1);
                        Some(Outcome::Duplicate)
                    } else if admission.refuses(size).is_some() {
                        needs = size;
                        break;
                    } else {
                        (admission.messages, admission.body_bytes, admission.disk) =
                            (admission.messages - 1, admission.body_bytes - size.1, admission.disk - size.0);
                        key.into_iter().for_each(|key| new_keys.insert(key, message));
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
        commit.free_space = admission.disk;
        if needs.0 > admission.disk {
            commit.node.note_lack_of_space(needs.0, commit.now.time);
        }
        self.inflow(commit, origin, &frame.queue)?.needs = needs;
        if !taken.is_empty() {
            let queue = queues.find_or_make(commit, peers, PeerId::HERE, &frame.queue)?;
            queues.touch(queue)?.enqueue(commit, origin, taken.iter().copied())?;
            keys.remember(
                commit,
                queues,
                queue,
                origin,
                taken.iter().map(|(id, message, _)| (*id, *message)),
            )?;
            commit.step.counts.delivered += taken.len() as u64;
            queues.wake(queue)?;
        }
        Ok((count, skipped))
    }

    /// The credit for an inflow's next Ack, and why there is none if there is none.
    pub(super) fn credit(
        &mut self,
        commit: &Commit,
        peers: &Peers,
        queues: &Queues,
        peer: PeerId,
        name: &Name,
    ) -> Result<(Credit, Option<Blocked>)> {
        let admission = Admission::new(commit, peers, queues, peer, name)?;
        let usual = self.usual_credit(commit);
        let blocked = admission.refuses(self.find(peer, name).map_or((0, 0), |inflow| inflow.needs));
        if let (Some(Blocked::QueueFull | Blocked::Paused), Some(queue)) = (blocked, admission.queue) {
            self.starved.entry(queue).or_default().insert(peer);
        }
        let credit = Credit {
            messages: usual.messages.min(admission.messages),
            bytes: usual.bytes.min(admission.body_bytes.max(1)),
        };
        Ok((if blocked.is_some() { Credit::default() } else { credit }, blocked))
    }

    /// Tells the peers that a queue has turned away, if it would now take their next message.
    pub(crate) fn announce_space(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &Queues,
        id: QueueId,
    ) -> Result {
        let name = queues.get(id)?.name();
        for peer in self.starved.remove(&id).unwrap_or_default() {
            if self.credit(commit, peers, queues, peer, name)?.1.is_none() {
                self.inflow(commit, peer, name)?.receiver.announce_credit();
            }
        }
        Ok(())
    }
}
