//! Sessions as operators see them.

use std::ops::Bound;

use onceq_api as api;
use onceq_common::build;
use onceq_store::{records::SessionId, sessions::SessionRecord, tables::RETAINED};

use super::Sessions;
use crate::{Result, commit::Commit, queues::Queues, subscriptions::Subscriptions};

const SHOWN_FILTERS: usize = 20;

impl Sessions {
    /// Without where the front listens.
    pub(crate) fn totals(
        &self,
        commit: &mut Commit,
        subscriptions: &Subscriptions,
        queues: &Queues,
    ) -> Result<api::Mqtt> {
        let mut totals = build!(api::Mqtt {
            clients: self.by_connection.len() as u64,
            sessions: self.by_id.len() as u64,
            subscriptions: subscriptions.listeners.count(),
            retained: commit.txn.count(RETAINED)?,
            overflowed: self.overflowed,
        });
        for queue in self.backlogged.iter().filter_map(|id| self.by_id.get(id)?.record.queue) {
            let queue = queues.get(queue)?;
            totals.backlog += queue.depth();
            totals.backlog_bytes += queue.record().log.bytes;
            totals.full_sessions += u64::from(queue.is_full(&commit.node.settings.sessions));
        }
        Ok(totals)
    }

    pub(crate) fn page(
        &self,
        commit: &Commit,
        queues: &Queues,
        after: Option<String>,
        containing: &str,
        max: usize,
    ) -> Result<api::Sessions> {
        let later =
            self.by_client_id.range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let containing = containing.to_lowercase();
        let mut rest = later.filter(|(client_id, _)| client_id.to_lowercase().contains(&containing));
        let page = rest
            .by_ref()
            .take(max)
            .map(|(_, id)| self.describe(commit, queues, *id))
            .collect::<Result<Vec<_>>>()?;
        Ok(build!(api::Sessions {
            next: rest.next().and(page.last()).map(|last| last.client_id.clone()),
            sessions: page
        }))
    }

    pub(super) fn describe(&self, commit: &Commit, queues: &Queues, id: SessionId) -> Result<api::Session> {
        let session = self.get(id)?;
        let (record, queue) =
            (&session.record, session.record.queue.map(|queue| queues.get(queue)).transpose()?);
        let from = session.connection.as_ref().map(|connection| connection.from.map(|from| from.to_string()));
        Ok(build!(api::Session {
            client_id: record.client_id.clone(),
            token: record.owner.clone(),
            connected_from: from.map(Option::unwrap_or_default),
            state_seconds: commit.now.time.since(session.since).as_secs_f64(),
            expiry_seconds: (record.expiry != SessionRecord::FOR_EVER).then_some(record.expiry.into()),
            filters: session
                .filters
                .keys()
                .take(SHOWN_FILTERS)
                .map(|filter| filter.as_str().into())
                .collect(),
            subscriptions: session.filters.len() as u64,
            backlog: queue.map_or(0, |queue| queue.depth()),
            backlog_bytes: queue.map_or(0, |queue| queue.record().log.bytes),
            full: queue.is_some_and(|queue| queue.is_full(&commit.node.settings.sessions)),
        }))
    }
}
