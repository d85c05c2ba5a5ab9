//! The requests that wait for a receipt.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use onceq_protocol::{ContextId, Frame};
use onceq_store::{
    records::{PeerId, QueueId},
    tables::CONTEXTS,
};

use super::receipts;
use crate::{
    Answer, ReceiptQuery, RequestId, Result,
    commit::{Commit, Timer, Wait},
    peers::Peers,
    queues::Queues,
};

/// A wait for `consumed` sends nothing by itself, so without pings it would not notice a dead link.
const PING_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub(crate) struct Watchers {
    by_context: BTreeMap<ContextId, BTreeSet<RequestId>>,
    /// A fan-out has a context for each of its destinations.
    by_request: BTreeMap<RequestId, Vec<ContextId>>,
}

impl Watchers {
    /// The query is answered when `contexts` have moved far enough, or its wait ends.
    pub(crate) fn watch(
        &mut self,
        commit: &mut Commit,
        id: RequestId,
        query: ReceiptQuery,
        contexts: Vec<ContextId>,
    ) {
        commit.start_wait(id, Wait::Receipt(query), query.wait);
        for context in &contexts {
            self.by_context.entry(*context).or_default().insert(id);
            commit.node.timers.set_by(Timer::Watched(*context), commit.now.time.plus(PING_EVERY));
        }
        self.by_request.insert(id, contexts);
    }

    pub(crate) fn is_watched(&self, context: ContextId) -> bool {
        self.by_context.contains_key(&context)
    }

    pub(crate) fn ping_destination(
        &self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &Queues,
        context: ContextId,
    ) -> Result {
        let Some(record) = commit.txn.get(CONTEXTS, &context)? else { return Ok(()) };
        let peer = queues.get(record.queue).map_or(PeerId::HERE, |queue| queue.node());
        if peer == PeerId::HERE || !self.is_watched(context) {
            return Ok(());
        }
        commit.node.timers.set(Timer::Watched(context), commit.now.time.plus(PING_EVERY));
        peers.ask(commit, peer, Frame::Ping)
    }

    pub(crate) fn unwatch(&mut self, commit: &mut Commit, id: RequestId) {
        for context in self.by_request.remove(&id).unwrap_or_default() {
            if self
                .by_context
                .get_mut(&context)
                .is_some_and(|watchers| watchers.remove(&id) && watchers.is_empty())
            {
                self.by_context.remove(&context);
                commit.node.timers.clear(&Timer::Watched(context));
            }
        }
    }

    /// Answers those who have waited for some contexts, each of a queue, to come as far as they now have.
    pub(crate) fn notify(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &Queues,
        moved: &[(QueueId, ContextId)],
    ) -> Result {
        let watchers = moved.iter().flat_map(|(queue, context)| {
            self.by_context.get(context).into_iter().flatten().map(|id| (*id, *queue))
        });
        for (id, queue) in watchers.collect::<BTreeMap<_, _>>() {
            if let Some(&Wait::Receipt(query)) = commit.node.waits.get(id)
                && let Some(receipt) = receipts::read(commit, peers, queues, query, Some(queue))?
                && query.is_met_by(receipt.progress)
            {
                self.unwatch(commit, id);
                commit.end_wait(id, Answer::Receipt(receipt))?;
            }
        }
        Ok(())
    }
}
