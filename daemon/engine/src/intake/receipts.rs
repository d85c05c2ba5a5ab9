//! Telling senders what became of their messages.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use onceq_api::{Code, Problem};
use onceq_protocol::{ContextId, Frame, MessageId, Progress};
use onceq_store::{
    records::{PeerId, QueueId},
    tables::CONTEXTS,
};

use crate::{
    Answer, Receipt, ReceiptQuery, Refusable, RequestId, Result,
    commit::{Commit, Timer, Wait},
    peers::Peers,
    queues::Queues,
};

/// A wait for `consumed` sends nothing by itself, so without pings it would not notice a dead link.
const PING_EVERY: Duration = Duration::from_secs(2);

/// The requests that wait for a receipt, by context.
#[derive(Clone, Default)]
pub(crate) struct Receipts {
    watchers: BTreeMap<ContextId, BTreeSet<RequestId>>,
}

impl Receipts {
    /// The query is answered when its context has moved far enough, or its wait ends.
    pub(crate) fn watch(&mut self, commit: &mut Commit, id: RequestId, query: ReceiptQuery) {
        commit.start_wait(id, Wait::Receipt(query), query.wait);
        self.watchers.entry(query.id.context).or_default().insert(id);
        commit.node.timers.set_by(Timer::Watched(query.id.context), commit.now.time.plus(PING_EVERY));
    }

    pub(crate) fn is_watched(&self, context: ContextId) -> bool {
        self.watchers.contains_key(&context)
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
        if peer == PeerId::HERE || !self.watchers.contains_key(&context) {
            return Ok(());
        }
        commit.node.timers.set(Timer::Watched(context), commit.now.time.plus(PING_EVERY));
        peers.ask(commit, peer, Frame::Ping)
    }

    pub(crate) fn unwatch(&mut self, commit: &mut Commit, context: ContextId, id: RequestId) {
        if let Some(watchers) = self.watchers.get_mut(&context) {
            watchers.remove(&id);
            if watchers.is_empty() {
                self.watchers.remove(&context);
                commit.node.timers.clear(&Timer::Watched(context));
            }
        }
    }

    /// Answers those who have waited for a context to come as far as it now has.
    pub(crate) fn notify(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        queues: &Queues,
        queue: QueueId,
        context: ContextId,
    ) -> Result {
        for id in self.watchers.get(&context).cloned().unwrap_or_default() {
            if let Some(&Wait::Receipt(query)) = commit.node.waits.get(id)
                && let Some(receipt) = read(commit, peers, queues, query, Some(queue))?
                && query.is_met_by(receipt.progress)
            {
                self.unwatch(commit, context, id);
                commit.end_wait(id, Answer::Receipt(receipt))?;
            }
        }
        Ok(())
    }
}

pub(crate) fn receipt(
    commit: &mut Commit,
    peers: &Peers,
    queues: &Queues,
    query: ReceiptQuery,
) -> Refusable<Receipt> {
    read(commit, peers, queues, query, None)?.ok_or_else(|| {
        let detail = format!(
            "the node `{}` has no receipt for {}; ask the node that accepted the message, \
                 which keeps it for 7 days after the message ends",
            commit.node.record.name,
            query.id.plus(query.count.saturating_sub(1)),
        );
        Problem::new(Code::NotFound, detail).into()
    })
}

fn read(
    commit: &mut Commit,
    peers: &Peers,
    queues: &Queues,
    query: ReceiptQuery,
    likely: Option<QueueId>,
) -> Result<Option<Receipt>> {
    let Some((queue, nth, progress)) = laggard(commit, queues, query.id, query.count, likely)? else {
        return Ok(None);
    };
    let address = queues.get(queue).and_then(|queue| queue.address(peers)).ok();
    Ok(Some(Receipt { id: query.id.plus(nth), progress, address }))
}

/// Whether an accident has destroyed a message that was sent to this queue or outbox here.
pub(super) fn is_destroyed(
    commit: &mut Commit,
    queues: &Queues,
    queue: QueueId,
    id: MessageId,
) -> Result<bool> {
    let progress = laggard(commit, queues, id, 1, Some(queue))?.map(|(_, _, progress)| progress);
    Ok(matches!(progress, Some(Progress::Ended(outcome)) if outcome.is_destruction()))
}

/// Of `count` messages from `first` on: their queue, which of them is furthest behind, and how far it has
/// come. Those beyond a fork are followed to their new context.
fn laggard(
    commit: &mut Commit,
    queues: &Queues,
    first: MessageId,
    count: u64,
    likely: Option<QueueId>,
) -> Result<Option<(QueueId, u64, Progress)>> {
    let Some(end) = first.number.checked_add(count).filter(|_| first.number > 0) else { return Ok(None) };
    let (mut next, mut passed, mut parts) = (Some(first.context), 0, Vec::new());
    while passed + 1 < end {
        let Some(id) = next else { return Ok(None) };
        let Some((queue, context)) = queues.context(commit, id, likely)? else { return Ok(None) };
        let numbers = first.number.saturating_sub(passed).max(1)..(end - passed).min(context.used + 1);
        if !numbers.is_empty() {
            let number = context.laggard(numbers);
            parts.extend(
                context.progress(number).map(|progress| (queue, passed + number - first.number, progress)),
            );
        }
        (next, passed) = (context.forked_to, passed + context.used);
    }
    Ok(parts.into_iter().min_by_key(|(_, _, progress)| progress.rank()))
}
