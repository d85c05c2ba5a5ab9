//! Messages to clients, and their answers.

use std::collections::BTreeMap;

use onceq_protocol::{Outcome, Qos, RangeSet};
use onceq_store::{log::Limit, records::SessionId};

use super::{SessionScope, Sessions};
use crate::{
    Result,
    clients::{Content, Dropped, Outgoing, PacketId, ToClient},
    commit::{Commit, SMALL_ANSWER, TURN_READ_BYTES, Timer},
};

/// There is no id 0. The messages in flight never span more positions than this, so each has an id of its own.
const PACKET_IDS: u64 = PacketId::MAX as u64;
/// How much a client is handed from its queue before the front has written it.
const QUEUED_BYTES: u64 = 256 << 10;
/// With this much unwritten, a client misses messages of QoS 0. It gets no more than from its queue once half of the
/// memory for all is taken, or a few clients that have stopped reading would hold the rest too.
const UNSTORED_BYTES: u64 = 8 << 20;
/// With this much for all clients, each gets only one small message at a time.
const ALL_BYTES: u64 = 64 << 20;

fn packet_id(position: u64) -> PacketId {
    (position % PACKET_IDS + 1) as PacketId
}

impl Sessions {
    /// The position that was last sent under this id.
    fn position(&self, scope: &SessionScope, id: SessionId, packet_id: PacketId) -> Result<Option<u64>> {
        let Some(queue) = self.get(id)?.record.queue else { return Ok(None) };
        let last = scope.queues.get(queue)?.record().cursor.checked_sub(1);
        Ok(last
            .and_then(|last| last.checked_sub((last + 1 + PACKET_IDS - u64::from(packet_id)) % PACKET_IDS)))
    }

    /// The same, if its message is still in the queue. It may have been sent on an earlier connection.
    fn in_flight(
        &mut self,
        scope: &mut SessionScope,
        id: SessionId,
        packet_id: PacketId,
    ) -> Result<Option<u64>> {
        let (position, session) = (self.position(scope, id, packet_id)?, self.touch(id)?);
        let (Some(position), Some(queue), Some(connection)) =
            (position, session.record.queue, &mut session.connection)
        else {
            return Ok(None);
        };
        let log = scope.queues.get(queue)?.record().log;
        let is_there = connection.unanswered.remove(&position)
            || (!session.ended.contains_key(&position)
                && !log.spans(scope.commit.txn, position..position + 1, Limit::ONE)?.is_empty());
        Ok(is_there.then_some(position))
    }

    pub(super) fn on_ended(
        &mut self,
        scope: &mut SessionScope,
        id: SessionId,
        packet_id: PacketId,
        outcome: Outcome,
    ) -> Result {
        let position = self.in_flight(scope, id, packet_id)?;
        self.get_mut(id)?.ended.extend(position.map(|position| (position, outcome)));
        Ok(())
    }

    pub(super) fn on_received(
        &mut self,
        scope: &mut SessionScope,
        id: SessionId,
        packet_id: PacketId,
    ) -> Result {
        let Some(position) = self.in_flight(scope, id, packet_id)? else { return Ok(()) };
        let session = self.get_mut(id)?;
        session.ended.insert(position, Outcome::Consumed);
        session.edit_packets().released.insert(position..position + 1);
        Ok(())
    }

    pub(super) fn on_complete(
        &mut self,
        scope: &mut SessionScope,
        id: SessionId,
        packet_id: PacketId,
    ) -> Result {
        let (position, session) = (self.position(scope, id, packet_id)?, self.touch(id)?);
        if let Some(position) = position.filter(|position| session.packets.released.contains(*position)) {
            session.edit_packets().released.remove(position..position + 1);
            self.to_serve.insert(id);
        }
        Ok(())
    }

    /// For a new connection.
    pub(super) fn repeat_releases(&self, commit: &mut Commit, id: SessionId) -> Result {
        let session = self.get(id)?;
        if let Some(connection) = &session.connection {
            let released = session.packets.released.ranges().flatten();
            released.for_each(|position| {
                commit.tell_client(connection.id, ToClient::Release(packet_id(position)))
            });
        }
        Ok(())
    }

    /// Takes the messages that have ended out of the queue, many at a time.
    pub(super) fn remove_ended(&mut self, scope: &mut SessionScope, id: SessionId) -> Result {
        let session = self.get_mut(id)?;
        let Some(queue) = session.record.queue.filter(|_| !session.ended.is_empty()) else { return Ok(()) };
        let mut by_outcome = BTreeMap::<_, RangeSet>::new();
        for (position, outcome) in std::mem::take(&mut session.ended) {
            by_outcome.entry(outcome).or_default().insert(position..position + 1);
        }
        session.last_progress = scope.commit.now.time;
        self.may_have_room |= session.is_full;
        for (outcome, positions) in by_outcome {
            if ![Outcome::Consumed, Outcome::Expired].contains(&outcome) {
                scope.commit.step.counts.drop_for_mqtt(Dropped::Undeliverable, positions.count());
            }
            scope.queues.remove_messages(scope.commit, queue, &positions, outcome, None)?;
        }
        Ok(())
    }

    pub(super) fn on_written(&mut self, id: SessionId, weight: u64) -> Result {
        let session = self.get_mut(id)?;
        let Some(connection) = &mut session.connection else { return Ok(()) };
        let (weight, is_behind) = (weight.min(connection.unwritten), session.is_behind);
        connection.unwritten -= weight;
        self.to_serve.extend(is_behind.then_some(id));
        self.free_memory(weight);
        Ok(())
    }

    pub(super) fn free_memory(&mut self, weight: u64) {
        self.unwritten -= weight;
        if self.unwritten < ALL_BYTES {
            self.to_serve.append(&mut self.starved);
        }
    }

    /// For a message of QoS 0, which is in no queue.
    pub(super) fn send_unstored(&mut self, commit: &mut Commit, id: SessionId, outgoing: Outgoing) -> Result {
        let all = self.unwritten;
        let Some(connection) = &mut self.get_mut(id)?.connection else { return Ok(()) };
        let most = if all < ALL_BYTES / 2 { UNSTORED_BYTES } else { QUEUED_BYTES };
        if connection.unwritten >= most || !has_memory(all, connection.unwritten, outgoing.weight()) {
            commit.step.counts.drop_for_mqtt(Dropped::NoRoom, 1);
            return Ok(());
        }
        let (connection_id, weight) = (connection.id, outgoing.weight());
        connection.unwritten += weight;
        self.unwritten += weight;
        commit.step.counts.mqtt_sent += 1;
        commit.tell_client(connection_id, ToClient::Publish(outgoing.into()));
        Ok(())
    }

    pub(super) fn deliver(&mut self, scope: &mut SessionScope) -> Result {
        let (mut waiting, before) = (std::mem::take(&mut self.to_serve), self.unwritten);
        scope.commit.begin_phase();
        while self.unwritten - before < TURN_READ_BYTES
            && !scope.commit.is_spent()
            && let Some(id) = waiting.pop_first()
        {
            if self.get(id)?.connection.is_some() {
                self.replay(scope, id)?;
                self.send_queued(scope, id)?;
            }
        }
        self.to_serve.append(&mut waiting);
        Ok(())
    }

    fn send_queued(&mut self, scope: &mut SessionScope, id: SessionId) -> Result {
        self.touched.insert(id);
        let Self { by_id, unwritten, starved, to_serve, .. } = self;
        let Some(session) = by_id.get_mut(&id).map(Box::as_mut) else { return Ok(()) };
        let (Some(queue), Some(connection)) = (session.record.queue, &mut session.connection) else {
            return Ok(());
        };
        let (commit, record) = (&mut *scope.commit, scope.queues.get(queue)?.record());
        let (log, cursor, now, released) =
            (record.log, record.cursor, commit.now.time, &session.packets.released);
        let window =
            connection.receive_maximum.saturating_sub(connection.unanswered.len() as u64 + released.count());
        let limit = Limit { messages: window, bytes: QUEUED_BYTES.saturating_sub(connection.unwritten) };
        let mut oldest = connection.unanswered.first().copied().into_iter().chain(released.first()).min();
        let stored =
            if limit.bytes > 0 { log.read(commit.txn, connection.next..log.end, limit)? } else { Vec::new() };
        let (first, mut unreadable) = (connection.next, Vec::new());
        let is_drained = stored.is_empty() && limit.messages > 0 && limit.bytes > 0;
        for stored in stored {
            let (position, source, is_repeat) = (stored.position, &stored.source, stored.position < cursor);
            if let Some(visible) = source.visible.filter(|visible| *visible > now) {
                commit.node.timers.set(Timer::Session(id), visible);
                break;
            } else if oldest.is_some_and(|oldest| position - oldest.min(position) >= PACKET_IDS) {
                break;
            } else if !has_memory(*unwritten, connection.unwritten, stored.bytes.len() as u64) {
                starved.insert(id);
                break;
            }
            connection.next = position + 1;
            if !is_repeat && source.expires.is_some_and(|expires| expires < now) {
                session.ended.insert(position, Outcome::Expired);
                continue;
            }
            let (Ok(message), Some(topic), Some(offer)) = (stored.verify(), source.topic(), &source.offer)
            else {
                session.ended.insert(position, Outcome::Corrupt);
                let is_half_done = is_repeat
                    && source.offer.as_ref().is_some_and(|offer| offer.flags.qos == Qos::ExactlyOnce);
                unreadable.extend(is_half_done.then_some(position));
                continue;
            };
            let content = Content { topic: topic.clone(), message, ttl: source.timing(now).ttl };
            let outgoing = Outgoing {
                id: packet_id(position),
                flags: offer.flags,
                is_repeat,
                subscription_ids: offer.ids.clone(),
                content,
            };
            if offer.flags.qos == Qos::AtMostOnce {
                session.ended.insert(position, Outcome::Consumed);
            } else {
                connection.unanswered.insert(position);
                oldest.get_or_insert(position);
            }
            connection.unwritten += outgoing.weight();
            *unwritten += outgoing.weight();
            commit.step.counts.mqtt_sent += u64::from(!is_repeat);
            commit.tell_client(connection.id, ToClient::Publish(outgoing.into()));
        }
        let (connection_id, next) = (connection.id, connection.next);
        if next > cursor {
            scope.queues.touch(queue)?.edit().cursor = next;
        }
        // The cursor does not skip messages that have expired unsent, since packet ids are counted back from it.
        session.is_behind = next < log.end && !is_drained;
        to_serve.extend(((session.is_behind || session.is_replaying) && next > first).then_some(id));
        // The client may be holding their ids.
        for position in unreadable {
            session.edit_packets().released.insert(position..position + 1);
            commit.tell_client(connection_id, ToClient::Release(packet_id(position)));
        }
        self.remove_ended(scope, id)
    }
}

fn has_memory(all: u64, own: u64, size: u64) -> bool {
    all < ALL_BYTES || (own == 0 && size <= SMALL_ANSWER)
}
