//! Looking at messages without leasing them.

use onceq_protocol::Outcome;
use onceq_store::log::{Limit, Stored};

use super::{Page, Peek, Peeked, Refusable, Result, turn::Turn};

/// A page is cut short at this size, though it always has room for one message.
const PAGE_BYTES: u64 = 4 << 20;

impl Turn<'_, '_> {
    pub(super) fn peek(&mut self, peek: &Peek) -> Refusable<Page> {
        let record = &self.state.queues.get(self.state.find_queue(&peek.address)?)?.record;
        let log = if peek.dead { record.dead } else { record.log };
        let limit = Limit { messages: peek.max, bytes: PAGE_BYTES.min(self.answer_room) };
        let stored = log.read(self.txn, peek.from..log.end, limit)?;
        self.claim_answer_room(stored.iter().map(|stored| stored.bytes.len() as u64).sum())?;
        let end = stored.last().map_or(log.end, |last| last.position + 1);
        let next = (!log.spans(self.txn, end..log.end, Limit::ONE)?.is_empty()).then_some(end);
        let describe = |stored: Stored| {
            Ok(Peeked {
                id: stored.source.id,
                from: self.state.name_of(stored.source.origin)?,
                position: stored.position,
                // Salvage makes dead letters of messages whose queue it could not read.
                reason: stored.source.reason.or(peek.dead.then_some(Outcome::InDoubt)),
                message: stored.verify().ok(),
            })
        };
        Ok(Page { messages: stored.into_iter().map(describe).collect::<Result<_>>()?, next })
    }
}
