//! MQTT sessions. Each takes its messages from a queue of its own, and publishes as any producer does.
//!
//! QoS 2 holds through a crash because every packet waits at the gate for the commit that it speaks of:
//!
//! | Packet | Its commit has |
//! |---|---|
//! | PUBREC | The message, and the client's id for it |
//! | PUBCOMP | The release of that id |
//! | PUBLISH | The queue's cursor past the message, whose position gives its id |
//! | PUBREL | The removal of the message, and its id as released |

mod backlogs;
mod delivering;
mod describing;
mod lifetime;
mod publishing;
mod session;
mod subscribing;

use std::collections::{BTreeMap, BTreeSet};

use onceq_store::{
    StoreError,
    records::{QueueId, SessionId},
};
use session::Session;

use crate::{
    Result,
    clients::{ConnectionId, FromClient, ToClient},
    commit::Commit,
    intake::{Fans, Intake, Keys, OpenBarriers},
    peers::Peers,
    queues::Queues,
    subscriptions::Subscriptions,
};

#[derive(Clone, Default)]
pub(crate) struct Sessions {
    by_id: BTreeMap<SessionId, Box<Session>>,
    by_client_id: BTreeMap<String, SessionId>,
    by_connection: BTreeMap<ConnectionId, SessionId>,
    by_queue: BTreeMap<QueueId, SessionId>,
    last_id: SessionId,
    /// Those that this turn may have changed.
    touched: BTreeSet<SessionId>,
    /// Those that may have something to be sent.
    to_serve: BTreeSet<SessionId>,
    /// Those whose next message waits for memory.
    starved: BTreeSet<SessionId>,
    /// Those whose publishes wait for a full session, and whether one has made room.
    holding: BTreeSet<SessionId>,
    may_have_room: bool,
    /// Those that have messages.
    backlogged: BTreeSet<SessionId>,
    /// The queues of sessions that have ended, until they are empty.
    orphans: BTreeSet<QueueId>,
    /// The weight of the messages that the front has yet to write.
    unwritten: u64,
    /// As in [`onceq_api::Mqtt`].
    overflowed: u64,
}

/// All that a session may touch.
pub(crate) struct SessionScope<'a, 'c, 't> {
    pub(crate) commit: &'a mut Commit<'c, 't>,
    pub(crate) peers: &'a Peers,
    pub(crate) subscriptions: &'a mut Subscriptions,
    pub(crate) queues: &'a mut Queues,
    pub(crate) keys: &'a mut Keys,
    pub(crate) fans: &'a mut Fans,
    pub(crate) barriers: &'a dyn OpenBarriers,
}

impl<'c, 't> SessionScope<'_, 'c, 't> {
    fn intake(&mut self) -> Intake<'_, 'c, 't> {
        let Self { commit, peers, subscriptions, queues, keys, fans, barriers } = self;
        Intake { commit, peers, subscriptions, queues, keys, fans, barriers: *barriers }
    }
}

impl Sessions {
    pub(crate) fn on_packet(
        &mut self,
        scope: &mut SessionScope,
        connection: ConnectionId,
        packet: FromClient,
    ) -> Result {
        let (id, packet) = match (self.by_connection.get(&connection), packet) {
            (None, FromClient::Connect(connect)) => return self.connect(scope, connection, *connect),
            (Some(id), packet) => (*id, packet),
            // It has been closed from this side.
            (None, _) => return Ok(()),
        };
        match packet {
            FromClient::Connect(_) => {}
            FromClient::Publish(publish) => self.on_publish(scope, id, *publish)?,
            FromClient::Release(packet_id) => self.on_release(scope, id, packet_id)?,
            FromClient::Ended(packet_id, outcome) => self.on_ended(scope, id, packet_id, outcome)?,
            FromClient::Received(packet_id) => {
                self.on_received(scope, id, packet_id)?;
                scope.commit.tell_client(connection, ToClient::Release(packet_id));
            }
            FromClient::Complete(packet_id) => self.on_complete(scope, id, packet_id)?,
            FromClient::Subscribe(packet_id, wishes) => {
                self.subscribe(scope, (id, connection), packet_id, wishes)?
            }
            FromClient::Unsubscribe(packet_id, filters) => {
                let existed = filters
                    .iter()
                    .map(|filter| self.unsubscribe(scope, id, filter))
                    .collect::<Result<_>>()?;
                scope.commit.tell_client(connection, ToClient::Unsubscribed(packet_id, existed));
            }
            FromClient::Written(weight) => self.on_written(id, weight)?,
            FromClient::Gone(parting) => self.disconnect(scope, id, parting)?,
        }
        Ok(())
    }

    /// The sessions' part of a turn, after its inputs and timers.
    pub(crate) fn serve(&mut self, scope: &mut SessionScope) -> Result {
        scope.commit.begin_phase();
        self.touched.clone().into_iter().try_for_each(|id| self.remove_ended(scope, id))?;
        self.publish_held(scope)?;
        self.clear_orphans(scope)?;
        self.note_woken(scope.queues);
        self.deliver(scope)?;
        // Sending has woken the queues that it took from, but has left nothing in them that it could send.
        scope.queues.take_woken_sessions();
        while let Some(id) = self.touched.pop_first() {
            self.note_backlog(scope, id)?;
            self.get_mut(id)?.save(scope.commit, id)?;
        }
        Ok(())
    }

    pub(crate) fn has_work(&self, queues: &Queues) -> bool {
        queues.has_woken_sessions()
            || !(self.to_serve.is_empty() && self.orphans.is_empty())
            || (self.may_have_room && !self.holding.is_empty())
    }

    /// Whether this packet may be kept for a moment, because nothing waits for it.
    pub(crate) fn can_wait(&self, connection: ConnectionId, packet: &FromClient) -> bool {
        let session = self.by_connection.get(&connection).and_then(|id| self.by_id.get(id));
        matches!(packet, FromClient::Ended(..) | FromClient::Complete(_) | FromClient::Written(_))
            && self.starved.is_empty()
            && session.is_none_or(|session| !session.is_behind && !session.is_full)
    }

    fn note_woken(&mut self, queues: &mut Queues) {
        for queue in queues.take_woken_sessions() {
            self.to_serve.extend(self.by_queue.get(&queue));
            self.touched.extend(self.by_queue.get(&queue));
        }
    }

    fn get(&self, id: SessionId) -> Result<&Session> {
        self.by_id.get(&id).map(Box::as_ref).ok_or(UNKNOWN_SESSION)
    }

    fn get_mut(&mut self, id: SessionId) -> Result<&mut Session> {
        self.by_id.get_mut(&id).map(Box::as_mut).ok_or(UNKNOWN_SESSION)
    }

    /// The session, to be saved at the end of this turn.
    fn touch(&mut self, id: SessionId) -> Result<&mut Session> {
        self.touched.insert(id);
        self.get_mut(id)
    }
}

const UNKNOWN_SESSION: StoreError = StoreError::Broken("an MQTT session that is referred to does not exist");
