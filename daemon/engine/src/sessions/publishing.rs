//! Messages from clients.

use onceq_api::{Code, Problem};
use onceq_protocol::{Message, MqttFlags, Qos};
use onceq_store::records::SessionId;

use super::{SessionScope, Sessions, session::Held};
use crate::{
    Halt, Layer, Refusable, Result,
    clients::{Content, Dropped, Outgoing, PacketId, Publish, Reason, Refusal, ToClient},
};

/// The runs of packet ids that a session may leave unreleased. The front counts only those of one connection of version 5.
const ID_RANGES: usize = 1024;

impl Sessions {
    pub(super) fn on_publish(&mut self, scope: &mut SessionScope, id: SessionId, publish: Publish) -> Result {
        scope.commit.step.counts.mqtt_received += 1;
        let must_wait = publish.flags.qos > Qos::AtMostOnce && self.holding.contains(&id);
        if !must_wait && self.try_publish(scope, id, &publish)? {
            return Ok(());
        }
        self.holding.insert(id);
        if let Some(connection) = &mut self.get_mut(id)?.connection {
            connection.held.push_back(Held::Publish(publish));
        }
        Ok(())
    }

    pub(super) fn on_release(
        &mut self,
        scope: &mut SessionScope,
        id: SessionId,
        packet_id: PacketId,
    ) -> Result {
        let Some(connection) = &mut self.get_mut(id)?.connection else { return Ok(()) };
        if connection
            .held
            .iter()
            .any(|held| matches!(held, Held::Publish(publish) if publish.id == packet_id))
        {
            connection.held.push_back(Held::Release(packet_id));
            return Ok(());
        }
        self.release(scope, id, packet_id)
    }

    fn release(&mut self, scope: &mut SessionScope, id: SessionId, packet_id: PacketId) -> Result {
        let session = self.touch(id)?;
        session.release(packet_id);
        if let Some(connection) = &session.connection {
            scope.commit.tell_client(connection.id, ToClient::Complete(packet_id));
        }
        Ok(())
    }

    /// Tries again the publishes that have met a full session.
    pub(super) fn publish_held(&mut self, scope: &mut SessionScope) -> Result {
        if !std::mem::take(&mut self.may_have_room) {
            return Ok(());
        }
        // Or the first would take all the room each time.
        let mut waiting: Vec<_> = self.holding.iter().copied().collect();
        scope.commit.node.random.shuffle(&mut waiting);
        for id in waiting {
            while let Some(held) =
                self.by_id.get_mut(&id).and_then(|session| session.connection.as_mut()?.held.pop_front())
            {
                self.may_have_room |= scope.commit.is_spent();
                let is_done = match &held {
                    _ if self.may_have_room => false,
                    Held::Publish(publish) => self.try_publish(scope, id, publish)?,
                    Held::Release(packet_id) => self.release(scope, id, *packet_id).map(|()| true)?,
                };
                if !is_done {
                    if let Some(connection) = &mut self.get_mut(id)?.connection {
                        connection.held.push_front(held);
                    }
                    break;
                }
            }
            if self
                .by_id
                .get(&id)
                .and_then(|session| session.connection.as_ref())
                .is_none_or(|connection| connection.held.is_empty())
            {
                self.holding.remove(&id);
            }
        }
        Ok(())
    }

    /// False if it has to wait for a full session. That ends by itself, unlike the lack of room in a queue or on the disk.
    fn try_publish(&mut self, scope: &mut SessionScope, id: SessionId, publish: &Publish) -> Result<bool> {
        let (&Publish { id: packet_id, flags, ref content }, session) = (publish, self.get(id)?);
        let Some(connection) = &session.connection else { return Ok(true) };
        let (connection, takes_refusals) = (connection.id, connection.takes_refusals);
        let is_repeat = flags.qos == Qos::ExactlyOnce && session.packets.received.contains(packet_id.into());
        scope.commit.step.counts.duplicates(Layer::Mqtt, is_repeat.into());
        let result = match content {
            _ if is_repeat => Ok(true),
            Err(refusal) => Err(refusal.clone()),
            _ if flags.qos == Qos::ExactlyOnce && session.packets.received.ranges().len() >= ID_RANGES => {
                Err(Reason::QuotaExceeded
                    .because(format!("{ID_RANGES} or more of the session's publishes have had no PUBREL")))
            }
            Ok(content) => match self.publish(scope, id, content, flags, false) {
                Ok(has_subscribers) => Ok(has_subscribers),
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::Refused(problem))
                    if problem.code == Code::QueueFull && self.meets_full_session(scope, content) =>
                {
                    return Ok(false);
                }
                Err(Halt::Refused(problem)) => Err(refusal(problem)),
            },
        };
        match (flags.qos, result) {
            (qos, Err(refusal)) if qos == Qos::AtMostOnce || !takes_refusals => {
                self.close(scope, id, refusal)?
            }
            (Qos::AtMostOnce, _) => {}
            (qos, result) => {
                if qos == Qos::ExactlyOnce && result.is_ok() {
                    self.touch(id)?
                        .edit_packets()
                        .received
                        .insert(packet_id.into()..u64::from(packet_id) + 1);
                }
                scope
                    .commit
                    .tell_client(connection, ToClient::Accepted(packet_id, qos, result.map_err(Box::new)));
            }
        }
        Ok(true)
    }

    fn meets_full_session(&self, scope: &SessionScope, content: &Content) -> bool {
        let sessions = scope.subscriptions.listeners.sessions_for(&content.topic);
        let mut queues = sessions.filter_map(|id| scope.queues.get(self.by_id.get(&id)?.record.queue?).ok());
        queues.any(|queue| queue.is_full(&scope.commit.node.settings.sessions))
    }

    /// Says whether anyone subscribes. After a refusal nothing has been done. A will or a message of QoS 0 is never
    /// refused, and goes wherever it can.
    fn publish(
        &mut self,
        scope: &mut SessionScope,
        id: SessionId,
        content: &Content,
        flags: MqttFlags,
        is_will: bool,
    ) -> Refusable<bool> {
        let Content { topic, message, ttl } = content;
        let can_be_refused = !is_will && flags.qos > Qos::AtMostOnce;
        let lack_of_room = match flags.retain {
            true => scope.subscriptions.retained.lack_of_room(scope.commit, topic, message)?,
            false => None,
        };
        if let Some(why) = lack_of_room.as_ref().filter(|_| can_be_refused) {
            return Err(Problem::new(Code::Busy, why.clone()).into());
        }
        let mut has_subscribers = match scope.intake().publish(id, content, flags, is_will) {
            Err(Halt::Refused(_)) if !can_be_refused => {
                scope.commit.step.counts.drop_for_mqtt(Dropped::NoRoom, 1);
                true
            }
            result => result?,
        };
        if flags.qos == Qos::AtMostOnce {
            for (session, offer) in scope.subscriptions.listeners.offers(topic, flags, Some(id)) {
                let outgoing = Outgoing {
                    id: 0,
                    flags: offer.flags,
                    is_repeat: false,
                    subscription_ids: offer.ids,
                    content: content.clone(),
                };
                self.send_unstored(scope.commit, session, outgoing)?;
                has_subscribers = true;
            }
        }
        if lack_of_room.is_some() {
            scope.subscriptions.retained.miss(scope.commit, topic)?;
        } else if flags.retain {
            scope.subscriptions.retained.put(scope.commit, topic, message, flags.qos, *ttl)?;
        } else if !has_subscribers {
            scope.commit.step.counts.drop_for_mqtt(Dropped::NoSubscribers, 1);
        }
        Ok(has_subscribers)
    }

    pub(super) fn publish_will(&mut self, scope: &mut SessionScope, id: SessionId) -> Result {
        let Some(will) = self.touch(id)?.edit().will.take() else { return Ok(()) };
        let (Ok(topic), Ok(message)) = (will.topic.parse(), Message::verify(Vec::from(will.message).into()))
        else {
            return Ok(());
        };
        match self.publish(scope, id, &Content { topic, message, ttl: will.ttl }, will.flags, true) {
            Err(Halt::Failed(error)) => Err(error),
            _ => Ok(()),
        }
    }
}

fn refusal(problem: Problem) -> Refusal {
    if problem.retry { Reason::QuotaExceeded } else { Reason::Other }.because(problem.detail)
}
