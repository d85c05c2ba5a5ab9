//! Looking at messages without leasing them.

use onceq_protocol::Outcome;
use onceq_store::log::{Limit, Stored};

use crate::{
    Page, Peek, Peeked, Refusable, Result,
    commit::{Commit, no_memory},
    peers::Peers,
    queues::Queues,
};

/// A page is cut short at this size, though it always has room for one message.
const PAGE_BYTES: u64 = 4 << 20;

pub(crate) fn peek(commit: &mut Commit, peers: &Peers, queues: &Queues, peek: &Peek) -> Refusable<Page> {
    let queue = queues.get(queues.at(peers, &peek.address)?)?;
    let record = queue.record();
    let from = if peek.dead { peek.from } else { peek.from.max(queue.first_waiting()) };
    let log = if peek.dead { record.dead } else { record.log };
    let limit = Limit { messages: peek.max, bytes: PAGE_BYTES.min(commit.answer_memory) };
    let stored = log.read(commit.txn, from..log.end, limit)?;
    let bytes = stored.iter().map(|stored| stored.bytes.len() as u64).sum();
    if !commit.can_answer(bytes) {
        return Err(no_memory().into());
    }
    commit.spend_answer_memory(bytes);
    let end = stored.last().map_or(log.end, |last| last.position + 1);
    let next = (!log.spans(commit.txn, end..log.end, Limit::ONE)?.is_empty()).then_some(end);
    let describe = |stored: Stored| {
        Ok(Peeked {
            id: stored.source.first_id(),
            from: peers.first_node(&stored.source)?,
            topic: stored.source.topic().cloned(),
            position: stored.position,
            // Salvage makes dead letters of messages whose queue it could not read.
            reason: stored.source.reason.or(peek.dead.then_some(Outcome::InDoubt)),
            error: stored.source.error.clone(),
            message: stored.verify().ok(),
        })
    };
    Ok(Page { messages: stored.into_iter().map(describe).collect::<Result<_>>()?, next })
}
