//! Keeping the backlogs of sessions within their limits, and clearing away those of sessions that have ended.

use std::time::Duration;

use onceq_protocol::{MqttFlags, Outcome, Provenance, Qos};
use onceq_store::{
    log::{Limit, Span},
    records::{QueueId, SessionId},
};

use super::{SessionScope, Sessions};
use crate::{
    Result,
    clients::Dropped,
    commit::Timer,
    peers::{Addressee, Target},
    subscriptions::{Presence, Readiness},
};

const LOOK_EVERY: Duration = Duration::from_secs(1);

impl Sessions {
    /// Brings up to date all that follows from how much a session has waiting, and whether its client is there.
    pub(super) fn note_backlog(&mut self, scope: &mut SessionScope, id: SessionId) -> Result {
        let Self { by_id, backlogged, may_have_room, .. } = self;
        let Some((session, queue)) =
            by_id.get_mut(&id).and_then(|session| session.record.queue.map(|queue| (session, queue)))
        else {
            return Ok(());
        };
        let (queue, now) = (scope.queues.get(queue)?, scope.commit.now.time);
        let is_full = queue.is_full(&scope.commit.node.settings.sessions);
        *may_have_room |= std::mem::replace(&mut session.is_full, is_full) && !is_full;
        if queue.depth() == 0 {
            backlogged.remove(&id);
        } else if backlogged.insert(id) {
            session.last_progress = now;
            scope.commit.node.timers.set_by(Timer::Backlogs, now.plus(LOOK_EVERY));
        }
        let readiness = match session.connection {
            None => Readiness::Away,
            Some(_) if session.is_behind => Readiness::Behind,
            Some(_) => Readiness::Ready,
        };
        scope
            .subscriptions
            .listeners
            .set_presence(id, Some(Presence { queue: queue.name().queue.clone(), readiness }));
        Ok(())
    }

    /// A session that takes nothing must not hold up its publishers for long, nor fill the disk.
    pub(crate) fn end_stalled(&mut self, scope: &mut SessionScope) -> Result {
        let (commit, mut stalled, mut total) = (&*scope.commit, Vec::new(), 0);
        let (limits, now) = (&commit.node.settings.sessions, commit.now.time);
        for &id in &self.backlogged {
            let session = self.get(id)?;
            let Some(queue) = session.record.queue else { continue };
            let queue = scope.queues.get(queue)?;
            let size = disk_of(&queue.record().log);
            total += size;
            if now.since(session.last_progress) >= limits.max_stall && session.ended.is_empty() {
                stalled.push((queue.is_full(limits), size, id));
            }
        }
        let mut most = limits.max_total_backlog_bytes;
        // What is left of the last one may be all that is in the way.
        if commit.node.is_disk_full(commit.free_space, now) && self.orphans.is_empty() {
            let all: u64 = scope
                .queues
                .iter()
                .map(|queue| disk_of(&queue.record().log) + disk_of(&queue.record().dead))
                .sum();
            // Only if sessions have filled it, and not other queues or other programs.
            if total > all / 2 && total > commit.node.settings.limits.least_reserve {
                most = most.min(total - 1);
            }
        }
        stalled.sort_unstable();
        // A small one is not ended for the sake of large ones that are still being taken from.
        let mut stuck: u64 = stalled.iter().map(|(_, size, _)| size).sum();
        while let Some((_, size, id)) =
            stalled.pop().filter(|(is_full, ..)| *is_full || (total > most && stuck > most / 2))
        {
            self.end(scope, id, Dropped::SessionOverflowed)?;
            (total, stuck) = (total - size, stuck - size);
        }
        // The limits may have been raised.
        self.may_have_room = true;
        scope.commit.node.timers.keep(Timer::Backlogs, !self.backlogged.is_empty(), now.plus(LOOK_EVERY));
        Ok(())
    }

    /// Purges the queues of sessions that have ended, a bite at a time, and then deletes them.
    pub(super) fn clear_orphans(&mut self, scope: &mut SessionScope) -> Result {
        while let Some(&queue) = self.orphans.first().filter(|_| !scope.commit.is_spent()) {
            let log = scope.queues.get(queue)?.record().log;
            let spans =
                log.spans(scope.commit.txn, 0..log.end, Limit::BITE.min(scope.commit.budget.bite()))?;
            if spans.is_empty() {
                scope.queues.touch(queue)?.edit().deleted = true;
                self.orphans.remove(&queue);
            }
            spans.iter().try_for_each(|span| hand_over(scope, queue, span))?;
            scope.queues.evict(scope.commit, queue, &spans, Outcome::Purged)?;
        }
        Ok(())
    }
}

/// Roughly. A small message takes more for its row than for its body.
fn disk_of(log: &onceq_store::records::Log) -> u64 {
    log.bytes + 128 * log.messages
}

/// Gives the messages of a shared subscription to another of its sessions, unless one of QoS 2 may have arrived.
fn hand_over(scope: &mut SessionScope, queue: QueueId, span: &Span) -> Result {
    let SessionScope { commit, peers, subscriptions, queues, .. } = scope;
    let (Some(old), Some(Provenance { trail, .. })) =
        (span.source.offer.as_ref().filter(|offer| offer.share.is_some()), &span.source.provenance)
    else {
        return Ok(());
    };
    let flags = trail.mqtt.unwrap_or(MqttFlags { qos: Qos::ExactlyOnce, retain: false });
    let mut offers = trail.topic.iter().flat_map(|topic| subscriptions.listeners.offers(topic, flags, None));
    let heir = offers.find(|(_, offer)| offer.share == old.share);
    let Some((name, offer)) =
        heir.and_then(|(id, offer)| Some((subscriptions.listeners.queue_of(id)?.clone(), offer)))
    else {
        return Ok(());
    };
    let (addressee, record) =
        ([Addressee { target: Target::here(name), offer: Some(offer.into()) }], queues.get(queue)?.record());
    let first = if old.flags.qos == Qos::ExactlyOnce {
        record.cursor.max(span.positions.start)
    } else {
        span.positions.start
    };
    let all = Limit { messages: span.count(), bytes: u64::MAX };
    for stored in record.log.read(commit.txn, first..span.positions.end, all)? {
        let Ok(message) = stored.verify() else { continue };
        let (places, timing) =
            (queues.number_in_all(commit, peers, &addressee, 1)?, stored.source.timing(commit.now.time));
        queues.enqueue_in_all(commit, &places, stored.source.provenance, &[(&message, timing)])?;
        let position = stored.position..stored.position + 1;
        queues.remove_messages(commit, queue, &position.into(), Outcome::Untracked, None)?;
    }
    Ok(())
}
