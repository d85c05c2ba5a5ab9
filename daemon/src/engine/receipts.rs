//! Telling senders what became of their messages.

use std::time::Duration;

use onceq_api::{Code, Problem, Until};
use onceq_protocol::{ContextId, Frame, MessageId, Progress};

use super::{
    Answer, Receipt, ReceiptQuery, Refusable, RequestId, Result, state::Timer, turn::Turn, waits::Wait,
};
use crate::store::{
    records::{ContextRecord, PeerId},
    tables::{CONTEXTS, RECEIPTS},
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

    pub(super) fn notify_watchers(&mut self, record: &ContextRecord) -> Result {
        for id in self.state.watchers.get(&record.context.id).cloned().unwrap_or_default() {
            if let Some(&Wait::Receipt(query)) = self.state.waits.get(&id)
                && let Some(receipt) = self.read_receipt(record, query)
                && is_enough(query.until, receipt.progress)
            {
                self.forget_wait(id)?;
                self.answer(id, Ok(Answer::Receipt(receipt)))?;
            }
        }
        Ok(())
    }

    pub(super) fn receipt(&mut self, query: ReceiptQuery) -> Refusable<Receipt> {
        let record = match self.txn.get(CONTEXTS, &query.id.context)? {
            Some(record) => Some(record),
            None => self.txn.get(RECEIPTS, &query.id.context)?,
        };
        record.and_then(|record| self.read_receipt(&record, query)).ok_or_else(|| {
            let detail = format!(
                "the node `{}` has no receipt for {}; ask the node that accepted the message, \
                 which keeps it for 7 days after the message ends",
                self.state.node.name,
                query.id.plus(query.count.saturating_sub(1)),
            );
            Problem::new(Code::NotFound, detail).into()
        })
    }

    fn read_receipt(
        &self,
        ContextRecord { queue, context }: &ContextRecord,
        query: ReceiptQuery,
    ) -> Option<Receipt> {
        let numbers = query.id.number..query.id.number.checked_add(query.count)?;
        if numbers.start == 0 || numbers.end > context.used + 1 {
            return None;
        }
        let id = MessageId { context: context.id, number: context.laggard(numbers) };
        let address = self.state.queues.get(*queue).and_then(|queue| self.state.address_of(queue)).ok();
        Some(Receipt { id, progress: context.progress(id.number)?, address })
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
