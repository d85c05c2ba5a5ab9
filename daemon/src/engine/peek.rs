//! Looking at messages without leasing them.

use onceq_api::Problem;
use onceq_protocol::Outcome;

use super::{Page, Peek, Peeked, Result, turn::Turn};
use crate::store::log::{Limit, Stored};

/// A page is cut short at this size, though it always has room for one message.
const PAGE_BYTES: u64 = 4 << 20;

impl Turn<'_, '_> {
    pub(super) fn peek(&mut self, peek: &Peek) -> Result<std::result::Result<Page, Problem>> {
        let record = match self.state.find_queue(&peek.address) {
            Ok(id) => &self.state.queues.get(id)?.record,
            Err(problem) => return Ok(Err(problem)),
        };
        let log = if peek.dead { record.dead } else { record.log };
        let stored =
            log.read(self.txn, peek.from..log.end, Limit { messages: peek.max, bytes: PAGE_BYTES })?;
        let mut next = stored.last().map(|last| last.position + 1);
        if let Some(from) = next
            && !log.reaches(self.txn, from)?
        {
            next = None;
        }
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
        Ok(Ok(Page { messages: stored.into_iter().map(describe).collect::<Result<_>>()?, next }))
    }
}
