//! Storing a peer's messages: in a queue, in the outbox for their next hop, or wherever subscriptions lead.

use std::ops::Range;

use onceq_protocol::{
    Entry, Message, MessageId, Messages, MqttFlags, Outcome, Outcomes, Provenance, Republished, Timing, Trail,
};
use onceq_store::{records::PeerId, relays::Relay};

use super::{
    Inbound,
    admission::{Admission, Surroundings},
    inflow::TurnedAway,
    repeats::Repeats,
};
use crate::{
    Result,
    commit::Commit,
    intake::{Evidence, Keys},
    peers::{Addressee, Peers},
    queues::{Cost, Label, Queues},
    subscriptions::{self, Subscriptions},
};

/// What a peer's messages may touch beside their barrier.
pub(crate) struct Destination<'a> {
    pub(crate) peers: &'a Peers,
    pub(crate) subscriptions: &'a mut Subscriptions,
    pub(crate) queues: &'a mut Queues,
    pub(crate) keys: &'a mut Keys,
}

/// Entries of a frame that have one trail, and consecutive first ids.
struct Stretch<'f> {
    frame: &'f Messages,
    indices: Range<usize>,
    first: Label,
}

/// What has come of a frame's entries.
#[derive(Default)]
pub(super) struct Taken {
    /// How many have been dealt with.
    pub(super) count: usize,
    /// Those of them that were not stored.
    pub(super) skipped: Outcomes,
    rows: u64,
}

impl Inbound {
    /// Stores the `fresh` entries of a frame for as long as there is room.
    pub(super) fn take(
        &mut self,
        commit: &mut Commit,
        mut to: Destination,
        origin: PeerId,
        frame: &Messages,
        fresh: Range<usize>,
    ) -> Result<Taken> {
        let mut taken = Taken::default();
        for (indices, provenance) in frame.stretches(fresh.clone()) {
            let id = MessageId { context: frame.context, number: frame.first + indices.start as u64 };
            let stretch = Stretch { frame, indices, first: Label { id, origin, provenance, offer: None } };
            let turned_away = self.take_stretch(commit, &mut to, &stretch, &mut taken)?;
            self.inflow(commit, origin, &frame.queue)?.turned_away = turned_away;
            if fresh.start + taken.count < stretch.indices.end {
                break;
            }
        }
        Ok(taken)
    }

    fn take_stretch(
        &self,
        commit: &mut Commit,
        to: &mut Destination,
        stretch: &Stretch,
        taken: &mut Taken,
    ) -> Result<TurnedAway> {
        let Stretch { frame, indices, first } = stretch;
        let around = Surroundings { peers: to.peers, subscriptions: to.subscriptions, queues: to.queues };
        let mut admission = Admission::new(commit, around, first.origin, &frame.queue, first.trail())?;
        let ends_here = frame.queue.node.is_none();
        let is_published = ends_here && frame.queue.is_for_topics();
        let mut repeats = ends_here
            .then(|| Repeats::new(commit, to.queues, &frame.queue, first, indices.len()))
            .transpose()?;
        let (mut places, mut messages) =
            (Vec::with_capacity(indices.len()), Vec::with_capacity(indices.len()));
        let (mut cost, mut turned_away) = (Cost::new(admission.targets.len()), TurnedAway::default());
        let entries = frame.entries[indices.clone()].iter().zip(frame.each_timing().skip(indices.start));
        for (nth, (entry, timing)) in (0..).zip(entries) {
            let skip = match entry {
                Entry::Mark(outcome) => Some(*outcome),
                Entry::Message(_) if admission.shut.is_some() => break,
                Entry::Message(message) if message.body().len() as u64 > admission.largest => {
                    Some(Outcome::TooLarge)
                }
                Entry::Message(message) => match &repeats {
                    Some(repeats) if admission.verdict.is_none() => repeats.find(
                        commit,
                        to.keys,
                        Evidence { queues: to.queues, barriers: self },
                        nth,
                        message,
                    )?,
                    _ => admission.verdict,
                },
            };
            if let (Entry::Message(message), None) = (entry, skip) {
                let (body_bytes, with_it) = (message.body().len() as u64, cost.plus(message, timing));
                let disk = with_it.disk() - cost.disk();
                if admission.refuses(commit, body_bytes, disk).is_some() {
                    turned_away = TurnedAway { disk, body_bytes, trail: None };
                    break;
                }
                // The sender is then told to send the rest again.
                if taken.count > 0 && taken.rows + with_it.rows() > Cost::MOST_ROWS {
                    break;
                }
                (admission.messages, admission.body_bytes) =
                    (admission.messages - 1, admission.body_bytes - body_bytes);
                (commit.free_space, cost) = (commit.free_space - disk, with_it);
                if let Some(repeats) = &mut repeats {
                    repeats.note_taken(message);
                }
                places.push(nth);
                messages.push((message, timing));
            }
            if let (Entry::Message(message), None | Some(Outcome::NoSubscribers), true) =
                (entry, skip, is_published)
            {
                to.retain(commit, first, message, timing)?;
            }
            if let Some(outcome) = skip {
                taken.skipped.insert(outcome, first.id.number + nth..first.id.number + nth + 1);
            }
            taken.count += 1;
        }
        taken.rows += cost.rows();
        if turned_away.disk > commit.free_space {
            commit.node.note_lack_of_space(turned_away.disk, commit.now.time);
        }
        if turned_away.disk > 0 || admission.shut.is_some() {
            turned_away.trail = first.provenance.as_ref().map(|provenance| provenance.trail.clone());
        }
        let (targets, mut rest): (Vec<_>, _) =
            (admission.targets.into_iter().map(|(target, _)| target).collect(), &messages[..]);
        for part in places.chunk_by(|one, next| one + 1 == *next) {
            to.store(commit, frame, &targets, &first.plus(part[0]), &rest[..part.len()])?;
            rest = &rest[part.len()..];
        }
        if let Some(repeats) = repeats {
            let stored = places.iter().copied().zip(messages.iter().map(|(message, _)| *message));
            repeats.save(commit, to.keys, to.queues, stored)?;
        }
        Ok(turned_away)
    }
}

impl Destination<'_> {
    /// For a message that is published here, if an MQTT client has asked for that.
    fn retain(&mut self, commit: &mut Commit, label: &Label, message: &Message, timing: Timing) -> Result {
        let Some(Trail { topic: Some(topic), mqtt: Some(MqttFlags { qos, retain: true }), .. }) =
            label.trail()
        else {
            return Ok(());
        };
        let retained = &mut self.subscriptions.retained;
        if !commit.node.settings.sessions.is_on {
            return Ok(());
        }
        if retained.lack_of_room(commit, topic, message)?.is_none() {
            return retained.put(commit, topic, message, *qos, timing.ttl);
        }
        retained.miss(commit, topic)
    }

    /// For messages with consecutive ids.
    fn store(
        &mut self,
        commit: &mut Commit,
        frame: &Messages,
        targets: &[Addressee],
        first: &Label,
        messages: &[(&Message, Timing)],
    ) -> Result {
        let (Self { peers, queues, .. }, count) = (self, messages.len() as u64);
        if let ([Addressee { target, .. }], true) = (targets, frame.queue.is_plain()) {
            let queue = queues.find_or_make(commit, peers, target)?;
            queues.touch(queue)?.enqueue(commit, first, messages)?;
            commit.step.counts.delivered += count;
            return queues.wake(queue);
        }
        let theirs = first.trail().cloned().unwrap_or_default();
        let mut trail = Trail { from: Some(theirs.way_back(peers.get(first.origin)?.name())), ..theirs };
        if frame.queue.node.is_some() {
            commit.step.counts.relayed += count;
        } else {
            trail.published.push(subscriptions::publisher(commit));
            let after = trail.from.as_ref().map_or(0, |from| from.hops() as u8);
            trail.republished.get_or_insert(Republished { after, has_twins: false }).has_twins |=
                targets.len() > 1;
            commit.step.counts.published += count;
        }
        let places = queues.number_in_all(commit, peers, targets, count)?;
        let provenance = Provenance { id: Some(first.first_id()), trail: trail.into() };
        queues.enqueue_in_all(commit, &places, Some(provenance), messages)?;
        let relay = Relay {
            peer: first.origin,
            address: frame.queue.clone(),
            first: first.id,
            count,
            pending: count,
        };
        queues.relay(commit, &places, &relay, frame.keeps.is_some())
    }
}
