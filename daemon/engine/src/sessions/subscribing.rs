//! Clients' subscriptions, and the retained messages that a new one is given.

use std::ops::Bound;

use onceq_api::{Name, Topic, TopicFilter};
use onceq_protocol::{Message, MqttFlags, Provenance, Qos, Timing, Trail};
use onceq_store::{
    records::SessionId,
    sessions::{ClientFilter, FilterOptions, FilterRecord, Offer, Replay, Retained},
    tables::{RETAINED, SESSION_FILTERS},
};

use super::{SessionScope, Sessions};
use crate::{
    Result,
    clients::{ConnectionId, PacketId, Reason, Refusal, SendRetained, Subscribe, ToClient},
    peers::{Addressee, Target},
};

/// In all sessions together. They are kept in memory.
const MOST_FILTERS: u64 = 1_000_000;
/// How many retained messages one step of a replay looks at, and how many bytes of them. With as much in its backlog, a
/// session gets no more for now.
const REPLAY_MESSAGES: u64 = 1024;
const REPLAY_BYTES: u64 = 1 << 20;

impl Sessions {
    pub(super) fn recover_filters(&mut self, scope: &mut SessionScope) -> Result {
        for (key, record) in scope.commit.txn.scan(SESSION_FILTERS, .., usize::MAX)? {
            match key.1.parse() {
                Ok(filter) if self.by_id.contains_key(&key.0) => self.listen(scope, key.0, filter, record)?,
                _ => scope.commit.txn.remove(SESSION_FILTERS, &key)?,
            }
        }
        Ok(())
    }

    pub(super) fn subscribe(
        &mut self,
        scope: &mut SessionScope,
        (id, connection): (SessionId, ConnectionId),
        packet_id: PacketId,
        wishes: Vec<std::result::Result<Subscribe, Refusal>>,
    ) -> Result {
        let mut results = Vec::new();
        for wish in wishes {
            results.push(match wish.and_then(|wish| self.admit(scope, id, wish)) {
                Ok(wish) => Ok(self.add(scope, id, wish)?),
                Err(refusal) => Err(refusal),
            });
        }
        scope.commit.tell_client(connection, ToClient::Subscribed(packet_id, results));
        self.note_backlog(scope, id)?;
        // At once, so that they come before whatever is published next.
        self.replay(scope, id)
    }

    fn admit(
        &self,
        scope: &mut SessionScope,
        id: SessionId,
        wish: Subscribe,
    ) -> std::result::Result<Subscribe, Refusal> {
        let Some(session) = self.by_id.get(&id).filter(|session| !session.filters.contains_key(&wish.filter))
        else {
            return Ok(wish);
        };
        let most = scope.commit.node.settings.sessions.max_subscriptions;
        Err(Reason::QuotaExceeded.because(if session.filters.len() as u64 >= most {
            format!("the session has {most} subscriptions, which is mqtt.max_subscriptions")
        } else if scope.subscriptions.listeners.count() >= MOST_FILTERS {
            format!("the node's sessions can have {MOST_FILTERS} subscriptions in all")
        } else if session.is_lasting() && scope.commit.free_space == 0 {
            scope.commit.refuse_for_space(1).detail
        } else {
            return Ok(wish);
        }))
    }

    fn add(
        &mut self,
        scope: &mut SessionScope,
        id: SessionId,
        Subscribe { filter, options, retained }: Subscribe,
    ) -> Result<Qos> {
        let old = self.get(id)?.filters.get(&filter);
        let wants_retained =
            retained == SendRetained::Always || (retained == SendRetained::IfNew && old.is_none());
        let replay = match wants_retained && filter.share.is_none() && scope.commit.txn.count(RETAINED)? > 0 {
            true => Some(Replay { after: None, last_serial: scope.commit.txn.last_serial }),
            false => old.and_then(|old| old.replay.clone()),
        };
        self.listen(scope, id, filter.clone(), FilterRecord { options, replay })?;
        self.save_filter(scope, id, &filter).map(|()| options.qos)
    }

    fn listen(
        &mut self,
        scope: &mut SessionScope,
        id: SessionId,
        filter: ClientFilter,
        record: FilterRecord,
    ) -> Result {
        let (session, options) = (self.touch(id)?, record.options);
        session.is_replaying |= record.replay.is_some();
        if let Some(old) = session.filters.insert(filter.clone(), record) {
            scope.subscriptions.listeners.remove(id, &filter, old.options);
        }
        scope.subscriptions.listeners.insert(id, &filter, options);
        if session.record.queue.is_none() {
            let name = Name::of_session(&session.record.client_id, scope.commit.txn.serial());
            let queue = scope.queues.find_or_make(scope.commit, scope.peers, &Target::here(name))?;
            session.edit().queue = Some(queue);
            self.by_queue.insert(queue, id);
        }
        Ok(())
    }

    fn save_filter(&self, scope: &mut SessionScope, id: SessionId, filter: &ClientFilter) -> Result {
        let (session, key) = (self.get(id)?, (id, filter.as_str().to_owned()));
        match session.filters.get(filter).filter(|_| session.is_lasting()) {
            Some(record) => scope.commit.txn.put(SESSION_FILTERS, &key, record),
            None => scope.commit.txn.remove(SESSION_FILTERS, &key),
        }
    }

    /// Says whether there was such a subscription. Its messages that are in the queue are still sent.
    pub(super) fn unsubscribe(
        &mut self,
        scope: &mut SessionScope,
        id: SessionId,
        text: &str,
    ) -> Result<bool> {
        let session = self.get_mut(id)?;
        let Some((filter, old)) = text.parse().ok().and_then(|filter| session.filters.remove_entry(&filter))
        else {
            return Ok(false);
        };
        scope.subscriptions.listeners.remove(id, &filter, old.options);
        self.save_filter(scope, id, &filter).map(|()| true)
    }

    /// Ends the subscriptions that the session's token no longer covers.
    pub(super) fn restrict(
        &mut self,
        scope: &mut SessionScope,
        id: SessionId,
        topics: Option<&[TopicFilter]>,
    ) -> Result {
        let is_lapsed = |filter: &&ClientFilter| {
            topics.is_some_and(|topics| !topics.iter().any(|own| own.covers(&filter.filter)))
        };
        let lapsed: Vec<_> = self.get(id)?.filters.keys().filter(is_lapsed).cloned().collect();
        lapsed.iter().try_for_each(|filter| self.unsubscribe(scope, id, filter.as_str()).map(drop))
    }

    /// Puts the next retained messages into the session's queue, if it has room for them.
    pub(super) fn replay(&mut self, scope: &mut SessionScope, id: SessionId) -> Result {
        let (mut seen, mut bytes) = (0, 0);
        while let session = self.get_mut(id)?
            && let Some(queue) = session.record.queue.filter(|_| session.is_replaying)
        {
            let queue = scope.queues.get(queue)?;
            let (log, target) = (queue.record().log, queue.target());
            if log.messages >= REPLAY_MESSAGES || log.bytes >= REPLAY_BYTES {
                break;
            }
            if seen >= REPLAY_MESSAGES || bytes >= REPLAY_BYTES || scope.commit.is_spent() {
                self.to_serve.insert(id);
                break;
            }
            let Some((filter, record)) =
                session.filters.iter_mut().find(|(_, record)| record.replay.is_some())
            else {
                session.is_replaying = false;
                break;
            };
            while let Some(replay) =
                record.replay.as_mut().filter(|_| seen < REPLAY_MESSAGES && bytes < REPLAY_BYTES)
            {
                let Some((topic, retained)) = next_retained(scope, &filter.filter, replay.after.take())?
                else {
                    record.replay = None;
                    break;
                };
                (seen, bytes) = (seen + 1, bytes + retained.message.len() as u64);
                let parsed = topic
                    .parse()
                    .ok()
                    .filter(|topic| filter.filter.matches(topic) && retained.serial <= replay.last_serial);
                replay.after = Some(topic);
                if let Some(topic) = parsed {
                    enqueue_retained(scope, &target, record.options, topic, retained)?;
                }
            }
            let filter = filter.clone();
            self.save_filter(scope, id, &filter)?;
        }
        Ok(())
    }
}

/// The next whose topic starts as all that the filter matches do.
fn next_retained(
    scope: &mut SessionScope,
    filter: &TopicFilter,
    after: Option<String>,
) -> Result<Option<(String, Retained)>> {
    let text = filter.as_str();
    let wildcard = text.find(['+', '#']);
    // `a/#` matches `a` too.
    let stem = wildcard.map_or(text, |at| &text[..at.saturating_sub(1)]);
    let start = after.map_or_else(|| Bound::Included(stem.to_owned()), Bound::Excluded);
    let found = scope.commit.txn.first(RETAINED, (start, Bound::Unbounded))?;
    Ok(found.filter(|(topic, _)| if wildcard.is_some() { topic.starts_with(stem) } else { topic == stem }))
}

fn enqueue_retained(
    scope: &mut SessionScope,
    target: &Target,
    options: FilterOptions,
    topic: Topic,
    retained: Retained,
) -> Result {
    let SessionScope { commit, peers, queues, .. } = scope;
    let ttl = retained.expires.map(|(expires, _)| expires.0.saturating_sub(commit.now.time.0));
    let message = Message::verify(Vec::from(retained.message).into()).ok();
    let Some(message) = message.filter(|_| ttl != Some(0) && !commit.node.settings.sessions.denies(&topic))
    else {
        return Ok(());
    };
    let flags = MqttFlags { qos: retained.qos.min(options.qos), retain: true };
    let offer = Some(Offer { flags, ids: options.id.into_iter().collect(), share: None }.into());
    let places = queues.number_in_all(commit, peers, &[Addressee { target: target.clone(), offer }], 1)?;
    let provenance = Provenance { id: None, trail: Trail { topic: Some(topic), ..Trail::default() }.into() };
    queues.enqueue_in_all(commit, &places, Some(provenance), &[(&message, Timing { ttl, delay: None })])
}
