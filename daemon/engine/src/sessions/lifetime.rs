//! How sessions begin, change hands and end, and their wills.

use std::time::Duration;

use onceq_api::{self as api, Code, Problem};
use onceq_store::{
    records::{SessionId, Uptime},
    sessions::{PacketIds, SessionRecord},
    tables::{SESSION_FILTERS, SESSION_PACKETS, SESSIONS},
};

use super::{
    SessionScope, Sessions,
    session::{Connection, Session},
};
use crate::{
    Refusable, Result,
    clients::{Connect, ConnectionId, Dropped, Parting, Reason, Refusal, SessionLoss, ToClient},
    commit::{Commit, Timer},
};

/// The most messages in flight to a client that would take more.
const WINDOW: u16 = 1024;

impl Sessions {
    /// A start finds every client gone.
    pub(crate) fn recover(&mut self, scope: &mut SessionScope) -> Result {
        let now = scope.commit.now;
        for (id, mut record) in scope.commit.txn.scan(SESSIONS, .., usize::MAX)? {
            // A salvage may have lost it.
            record.queue.take_if(|queue| scope.queues.get(*queue).is_err());
            let packets = scope.commit.txn.get(SESSION_PACKETS, &id)?.unwrap_or_default();
            let mut session = Session::new(record, packets, now.time);
            match session.record.left_at {
                Some(left_at) => {
                    session.since.0 = now.time.0.saturating_sub(now.uptime.0.saturating_sub(left_at.0))
                }
                None => session.edit().left_at = Some(now.uptime),
            }
            self.insert(id, session);
            scope.commit.node.timers.set(Timer::Session(id), now.time);
        }
        self.recover_filters(scope)?;
        self.touched.clone().into_iter().try_for_each(|id| self.note_backlog(scope, id))?;
        scope.commit.txn.for_each(SESSION_PACKETS, .., |txn, id, _| match self.by_id.contains_key(&id) {
            true => Ok(()),
            false => txn.remove(SESSION_PACKETS, &id),
        })?;
        let queues = scope.queues.iter().filter(|queue| queue.is_session()).map(|queue| queue.id());
        self.orphans = queues.filter(|queue| !self.by_queue.contains_key(queue)).collect();
        Ok(())
    }

    fn insert(&mut self, id: SessionId, session: Session) {
        self.last_id = self.last_id.max(id);
        self.by_client_id.insert(session.record.client_id.clone(), id);
        self.by_queue.extend(session.record.queue.map(|queue| (queue, id)));
        self.by_id.insert(id, session.into());
        self.touched.insert(id);
    }

    pub(super) fn connect(
        &mut self,
        scope: &mut SessionScope,
        connection: ConnectionId,
        connect: Connect,
    ) -> Result {
        if let Some(refusal) = self.refusal(scope.commit, &connect)? {
            scope.commit.tell_client(connection, ToClient::Close(refusal.into()));
            return Ok(());
        }
        let Connect {
            client_id,
            token,
            topics,
            from,
            clean_start,
            expiry,
            will,
            receive_maximum,
            takes_refusals,
        } = connect;
        if let Some(&old) = self.by_client_id.get(&client_id) {
            self.close(
                scope,
                old,
                Reason::TakenOver.because("another connection has come with this client id"),
            )?;
        }
        if let Some(&old) = self.by_client_id.get(&client_id).filter(|_| clean_start) {
            self.end(scope, old, Dropped::SessionEnded)?;
        }
        let (known, now) = (self.by_client_id.get(&client_id).copied(), scope.commit.now.time);
        let id = known.unwrap_or(SessionId(self.last_id.0 + 1));
        let queue = known.and_then(|id| self.by_id.get(&id)?.record.queue);
        let record = SessionRecord {
            client_id,
            owner: token.map(|token| token.to_string()),
            expiry,
            will,
            left_at: None,
            queue,
        };
        if known.is_none() {
            self.insert(id, Session::new(record.clone(), PacketIds::default(), now));
        }
        self.by_connection.insert(connection, id);
        self.to_serve.insert(id);
        let session = self.touch(id)?;
        (*session.edit(), session.since) = (record, now);
        session.connection = Some(Connection {
            id: connection,
            from,
            takes_refusals,
            receive_maximum: receive_maximum.min(WINDOW).into(),
            next: 0,
            unanswered: Default::default(),
            unwritten: 0,
            held: Default::default(),
        });
        scope.commit.node.timers.clear(&Timer::Session(id));
        scope.commit.tell_client(connection, ToClient::Connected { has_session: known.is_some() });
        self.repeat_releases(scope.commit, id)?;
        self.restrict(scope, id, topics.as_deref())?;
        self.note_backlog(scope, id)
    }

    fn refusal(&self, commit: &mut Commit, connect: &Connect) -> Result<Option<Refusal>> {
        let most = commit.node.settings.sessions.max_sessions;
        let Some(&id) = self.by_client_id.get(&connect.client_id) else {
            let detail = if self.by_id.len() as u64 >= most {
                Some(format!("the node has {most} sessions, which is mqtt.max_sessions"))
            } else {
                let needs_disk = connect.expiry > 0 || connect.will.is_some();
                (needs_disk && commit.free_space == 0).then(|| commit.refuse_for_space(1).detail)
            };
            return Ok(detail.map(|detail| Reason::QuotaExceeded.because(detail)));
        };
        let owners = self.get(id)?.record.owner.as_deref().zip(connect.token.as_ref());
        let is_foreign = owners.is_some_and(|(owner, token)| owner != token.as_str());
        Ok(is_foreign.then(|| {
            Reason::NotAuthorized.because("this client id has a session that belongs to another token")
        }))
    }

    /// Closes the session's connection, if it has one. The session may end with it.
    pub(super) fn close(&mut self, scope: &mut SessionScope, id: SessionId, why: Refusal) -> Result {
        let Some(connection) = &self.get(id)?.connection else { return Ok(()) };
        scope.commit.tell_client(connection.id, ToClient::Close(why.into()));
        self.disconnect(scope, id, Parting::default())
    }

    pub(super) fn disconnect(&mut self, scope: &mut SessionScope, id: SessionId, parting: Parting) -> Result {
        self.forget_connection(id)?;
        let (now, session) = (scope.commit.now, self.touch(id)?);
        // One that was to end with its connection has not been stored.
        let expiry = parting.expiry.filter(|_| session.is_lasting()).unwrap_or(session.record.expiry);
        session.since = now.time;
        let record = session.edit();
        (record.left_at, record.expiry) = (Some(now.uptime), expiry);
        record.will.take_if(|_| parting.drops_will);
        self.note_backlog(scope, id)?;
        self.fire(scope, id)
    }

    fn forget_connection(&mut self, id: SessionId) -> Result<Option<ConnectionId>> {
        let Some(connection) = self.touch(id)?.connection.take() else { return Ok(None) };
        self.by_connection.remove(&connection.id);
        self.holding.remove(&id);
        self.starved.remove(&id);
        self.free_memory(connection.unwritten);
        Ok(Some(connection.id))
    }

    /// Does what has come due for a session, and sets its timer for the rest.
    pub(crate) fn fire(&mut self, scope: &mut SessionScope, id: SessionId) -> Result {
        let Some(session) = self.by_id.get(&id) else { return Ok(()) };
        let SessionRecord { left_at: Some(left_at), expiry, ref will, .. } = session.record else {
            self.to_serve.insert(id);
            return Ok(());
        };
        let after = |seconds: u32| left_at.plus(Duration::from_secs(seconds.into()));
        let (end, now) =
            ((expiry != SessionRecord::FOR_EVER).then(|| after(expiry)), scope.commit.now.uptime);
        let mut will_due = will.as_ref().map(|will| after(will.delay));
        if end.is_some_and(|end| end <= now) {
            return self.end(
                scope,
                id,
                if expiry > 0 { Dropped::SessionExpired } else { Dropped::SessionEnded },
            );
        }
        if will_due.take_if(|due| *due <= now).is_some() {
            self.publish_will(scope, id)?;
        }
        if let Some(next) =
            end.into_iter().chain(will_due).min().map(|next: Uptime| scope.commit.node.clock.time_at(next))
        {
            scope.commit.node.timers.set(Timer::Session(id), next);
        }
        Ok(())
    }

    pub(crate) fn delete(&mut self, scope: &mut SessionScope, client_id: &str) -> Refusable<api::Session> {
        let Some(&id) = self.by_client_id.get(client_id) else {
            let detail = format!("there is no session {client_id:?}; `onceq session list` shows them");
            return Err(Problem::new(Code::NotFound, detail).into());
        };
        let described = self.describe(scope.commit, scope.queues, id)?;
        self.end(scope, id, Dropped::SessionDeleted)?;
        Ok(described)
    }

    /// Its client learns of that at its next CONNACK, which says that there is no session.
    pub(super) fn end(&mut self, scope: &mut SessionScope, id: SessionId, why: Dropped) -> Result {
        if let Some(connection) = self.forget_connection(id)? {
            let refusal = match why {
                Dropped::SessionOverflowed => Reason::QuotaExceeded
                    .because("the session's backlog is full, and it has taken nothing for mqtt.max_stall"),
                _ => Reason::Deleted.because("an operator has deleted the session"),
            };
            scope.commit.tell_client(connection, ToClient::Close(refusal.into()));
        }
        self.remove_ended(scope, id)?;
        for (filter, record) in std::mem::take(&mut self.get_mut(id)?.filters) {
            scope.subscriptions.listeners.remove(id, &filter, record.options);
            scope.commit.txn.remove(SESSION_FILTERS, &(id, filter.as_str().to_owned()))?;
        }
        scope.subscriptions.listeners.set_presence(id, None);
        self.publish_will(scope, id)?;
        let Some(session) = self.by_id.remove(&id) else { return Ok(()) };
        self.by_client_id.remove(&session.record.client_id);
        for set in [&mut self.touched, &mut self.to_serve, &mut self.backlogged] {
            set.remove(&id);
        }
        self.may_have_room |= session.is_full;
        scope.commit.node.timers.clear(&Timer::Session(id));
        scope.commit.txn.remove(SESSIONS, &id)?;
        scope.commit.txn.remove(SESSION_PACKETS, &id)?;
        let Some(queue) = session.record.queue else { return Ok(()) };
        self.by_queue.remove(&queue);
        self.orphans.insert(queue);
        let messages = scope.queues.get(queue)?.depth();
        scope.commit.step.counts.drop_for_mqtt(why, messages);
        self.overflowed += if why == Dropped::SessionOverflowed { messages } else { 0 };
        if messages > 0 {
            scope.commit.step.session_losses.push(SessionLoss {
                client_id: session.record.client_id,
                messages,
                why,
            });
        }
        Ok(())
    }
}
