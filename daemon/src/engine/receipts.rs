//! Telling senders what became of their messages.

use onceq_api::{Code, Problem, Until};
use onceq_protocol::{Context, ContextId, MessageId, Progress};

use super::{
    Answer, ReceiptQuery, RequestId, Result,
    turn::{Turn, Wait},
};
use crate::store::tables::{CONTEXTS, RECEIPTS};

type Receipt = (MessageId, Progress);

impl Turn<'_, '_> {
    /// Answers a query now if it need not wait, and else when its context moves or its wait ends.
    pub(super) fn watch_receipt(&mut self, id: RequestId, query: ReceiptQuery) -> Result {
        match self.receipt(query)? {
            Ok((_, progress)) if !is_enough(query.until, progress) => {
                self.start_wait(id, Wait::Receipt(query), query.wait);
                self.state.watchers.entry(query.id.context).or_default().insert(id);
            }
            known => self.answer(id, known.map(|(id, progress)| Answer::Receipt(id, progress))),
        }
        Ok(())
    }

    pub(super) fn unwatch(&mut self, context: ContextId, id: RequestId) {
        if let Some(watchers) = self.state.watchers.get_mut(&context) {
            watchers.remove(&id);
            if watchers.is_empty() {
                self.state.watchers.remove(&context);
            }
        }
    }

    pub(super) fn notify_watchers(&mut self, context: &Context) -> Result {
        for id in self.state.watchers.get(&context.id).cloned().unwrap_or_default() {
            if let Some(&Wait::Receipt(query)) = self.state.waits.get(&id)
                && let Some((message, progress)) = read(context, query)
                && is_enough(query.until, progress)
            {
                self.forget_wait(id)?;
                self.answer(id, Ok(Answer::Receipt(message, progress)));
            }
        }
        Ok(())
    }

    pub(super) fn receipt(&mut self, query: ReceiptQuery) -> Result<std::result::Result<Receipt, Problem>> {
        let context = match self.txn.get(CONTEXTS, &query.id.context)? {
            Some(record) => Some(record.context),
            None => self.txn.get(RECEIPTS, &query.id.context)?,
        };
        Ok(context.and_then(|context| read(&context, query)).ok_or_else(|| {
            let detail = format!(
                "the node `{}` has no receipt for {}; ask the node that accepted the message, \
                 which keeps it for 7 days after the message ends",
                self.state.node.name,
                query.id.plus(query.count.saturating_sub(1)),
            );
            Problem::new(Code::NotFound, detail)
        }))
    }
}

fn read(context: &Context, query: ReceiptQuery) -> Option<Receipt> {
    let numbers = query.id.number..query.id.number.checked_add(query.count)?;
    if numbers.start == 0 || numbers.end > context.used + 1 {
        return None;
    }
    let number = context.laggard(numbers);
    Some((MessageId { context: context.id, number }, context.progress(number)?))
}

/// Whether there is no more to wait for.
fn is_enough(until: Option<Until>, progress: Progress) -> bool {
    match progress {
        Progress::Queued => until.is_none(),
        Progress::Delivered => until != Some(Until::Consumed),
        Progress::Ended(_) => true,
    }
}
