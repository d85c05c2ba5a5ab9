//! Telling senders what became of their messages.

use std::time::Duration;

use onceq_api::{Code, Problem, Until};
use onceq_protocol::{ContextId, Frame, MessageId, Progress};
use onceq_store::{
    records::{PeerId, QueueId},
    tables::CONTEXTS,
};

use super::{
    Answer, Receipt, ReceiptQuery, Refusable, RequestId, Result, state::Timer, turn::Turn, waits::Wait,
};

/// A wait for `consumed` sends nothing by itself, so without pings it would not notice a dead link.
const PING_EVERY: Duration = Duration::from_secs(2);

impl Turn<'_, '_> {
    /// Answers a query now if it need not wait, and else when its context moves or its wait ends.
    pub(super) fn watch_receipt(&mut self, id: RequestId, query: ReceiptQuery) -> Refusable<Option<Answer>> {
        let receipt = self.receipt(query)?;
        if is_enough(query.until, receipt.progress) {
            return Ok(Some(Answer::Receipt(receipt)));
        }
        if receipt.progress == Progress::Queued {
            self.hurry(query.id.context)?;
        }
        self.start_wait(id, Wait::Receipt(query), query.wait);
        self.state.watchers.entry(query.id.context).or_default().insert(id);
        self.state.timers.set_by(Timer::Watched(query.id.context), self.now.time.plus(PING_EVERY));
        Ok(None)
    }

    pub(super) fn ping_destination(&mut self, context: ContextId) -> Result {
        let Some(record) = self.txn.get(CONTEXTS, &context)? else { return Ok(()) };
        let peer = self.state.queues.get(record.queue).map_or(PeerId::HERE, |queue| queue.record.node);
        if peer == PeerId::HERE || !self.state.watchers.contains_key(&context) {
            return Ok(());
        }
        self.state.timers.set(Timer::Watched(context), self.now.time.plus(PING_EVERY));
        self.ask(peer, Frame::Ping)
    }

    pub(super) fn unwatch(&mut self, context: ContextId, id: RequestId) {
        if let Some(watchers) = self.state.watchers.get_mut(&context) {
            watchers.remove(&id);
            if watchers.is_empty() {
                self.state.watchers.remove(&context);
                self.state.timers.clear(&Timer::Watched(context));
            }
        }
    }

    pub(super) fn notify_watchers(&mut self, queue: QueueId, context: ContextId) -> Result {
        for id in self.state.watchers.get(&context).cloned().unwrap_or_default() {
            if let Some(&Wait::Receipt(query)) = self.state.waits.get(&id)
                && let Some(receipt) = self.read_receipt(query, Some(queue))?
                && is_enough(query.until, receipt.progress)
            {
                self.forget_wait(id)?;
                self.answer(id, Ok(Answer::Receipt(receipt)))?;
            }
        }
        Ok(())
    }

    pub(super) fn receipt(&mut self, query: ReceiptQuery) -> Refusable<Receipt> {
        self.read_receipt(query, None)?.ok_or_else(|| {
            let detail = format!(
                "the node `{}` has no receipt for {}; ask the node that accepted the message, \
                 which keeps it for 7 days after the message ends",
                self.state.node.name,
                query.id.plus(query.count.saturating_sub(1)),
            );
            Problem::new(Code::NotFound, detail).into()
        })
    }

    fn read_receipt(&mut self, query: ReceiptQuery, likely: Option<QueueId>) -> Result<Option<Receipt>> {
        let Some((queue, nth, progress)) = self.laggard(query.id, query.count, likely)? else {
            return Ok(None);
        };
        let address = self.state.queues.get(queue).and_then(|queue| self.state.address_of(queue)).ok();
        Ok(Some(Receipt { id: query.id.plus(nth), progress, address }))
    }

    /// Whether an accident has destroyed a message that was sent to this queue or outbox here.
    pub(super) fn is_own_destroyed(&mut self, queue: QueueId, id: MessageId) -> Result<bool> {
        let progress = self.laggard(id, 1, Some(queue))?.map(|(_, _, progress)| progress);
        Ok(matches!(progress, Some(Progress::Ended(outcome)) if outcome.is_destruction()))
    }

    /// Of `count` messages from `first` on: their queue, which of them is furthest behind, and how far it has
    /// come. Those beyond a fork are followed to their new context.
    fn laggard(
        &mut self,
        first: MessageId,
        count: u64,
        likely: Option<QueueId>,
    ) -> Result<Option<(QueueId, u64, Progress)>> {
        let Some(end) = first.number.checked_add(count).filter(|_| first.number > 0) else { return Ok(None) };
        let (mut next, mut passed, mut parts) = (Some(first.context), 0, Vec::new());
        while passed + 1 < end {
            let Some(id) = next else { return Ok(None) };
            let Some((queue, context)) = self.context(id, likely)? else { return Ok(None) };
            let numbers = first.number.saturating_sub(passed).max(1)..(end - passed).min(context.used + 1);
            if !numbers.is_empty() {
                let number = context.laggard(numbers);
                parts.extend(
                    context
                        .progress(number)
                        .map(|progress| (queue, passed + number - first.number, progress)),
                );
            }
            (next, passed) = (context.forked_to, passed + context.used);
        }
        Ok(parts.into_iter().min_by_key(|(_, _, progress)| progress.rank()))
    }
}

/// Whether there is no more to wait for.
fn is_enough(until: Option<Until>, progress: Progress) -> bool {
    match progress {
        Progress::Queued => until.is_none(),
        Progress::Delivered => until != Some(Until::Consumed),
        Progress::Ended(_) => true,
    }
}
