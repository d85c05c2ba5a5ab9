//! Reading an outbox's next messages into a frame.

use std::ops::Range;

use onceq_protocol::{ContextId, Entry, Lineage, Message, Messages, Outcome, Timing, Window};
use onceq_store::{
    StoreError, Txn,
    log::Limit,
    records::{Source, Time},
};

use crate::{
    Result,
    queues::{Queue, sent_tags},
};

/// The size at which a frame is full. A larger message goes alone, so that a new link can resume it.
const FRAME_BYTES: u64 = 64 << 10;

/// The tags that some of a context's unacked numbers were given.
pub(super) fn tags(outbox: &Queue, txn: &mut Txn<'_>, id: ContextId, numbers: Range<u64>) -> Result<Lineage> {
    let Some(context) = outbox.sender().context(id).filter(|_| !numbers.is_empty()) else {
        return Ok(Lineage::default());
    };
    let before = context.given_id(0);
    let given = before.number + numbers.start..before.number + numbers.end;
    Ok(sent_tags(before.context).read(txn, &context.lineage, given, usize::MAX)?.lowered(before.number))
}

/// A message that is withdrawn or cannot be sent goes as a mark, so that those behind it are not
/// held up. Only the receiver knows whether it arrived earlier, so it ends when the Ack says so.
pub(super) fn next(
    outbox: &mut Queue,
    txn: &mut Txn<'_>,
    window: Window,
    max_message_size: u64,
    now: Time,
) -> Result<Messages> {
    let start = outbox.record().cursor + window.offset;
    let limit = Limit { messages: window.messages, bytes: window.bytes.min(FRAME_BYTES) };
    let head = outbox.sender().context(window.first.context);
    let first_given = head.map_or(window.first, |head| head.given_id(window.first.number));
    let (mut entries, mut timings) = (Vec::new(), Vec::new());
    // Salvage leaves a hole where it could not read a message.
    let mut add = |source: Option<(&Source, u64)>, message: Option<Message>| {
        let nth = entries.len() as u64;
        if source.is_some_and(|(source, later)| source.id.plus(later) != first_given.plus(nth)) {
            return Err(StoreError::Damaged("an outbox's messages do not match its contexts".into()));
        }
        timings.push(source.map_or_else(Timing::default, |(source, _)| source.timing(now)));
        entries.push(match (head.and_then(|head| head.mark(window.first.number + nth)), message) {
            (Some(outcome), _) => Entry::Mark(outcome),
            (None, None) => Entry::Mark(Outcome::Corrupt),
            (None, Some(message)) if message.body().len() as u64 > max_message_size => {
                Entry::Mark(Outcome::TooLarge)
            }
            (None, Some(message)) => Entry::Message(message),
        });
        Ok(())
    };
    if let Some(first) = outbox.fresh().partition_point(|fresh| fresh.start <= start).checked_sub(1) {
        let mut total = 0;
        let each = outbox.fresh()[first..].iter().flat_map(|fresh| {
            let skipped = start.saturating_sub(fresh.start);
            fresh
                .messages
                .iter()
                .skip(skipped as usize)
                .zip(skipped..)
                .map(|(message, nth)| ((&fresh.source, nth), message))
        });
        for (source, message) in each.take(limit.messages as usize) {
            let size = message.as_bytes().len() as u64;
            if total > 0 && total + size > limit.bytes {
                break;
            }
            total += size;
            add(Some(source), Some(message.clone()))?;
        }
    } else {
        let stored = outbox.record().log.read(txn, start..start + window.messages, limit)?;
        let end = stored.last().map_or(start + window.messages, |last| last.position + 1);
        let mut stored = stored.into_iter().peekable();
        for position in start..end {
            match stored.next_if(|stored| stored.position == position) {
                Some(stored) => add(Some((&stored.source, 0)), Message::verify(stored.bytes).ok())?,
                None => add(None, None)?,
            }
        }
    }
    let mut frame = outbox.sender_mut().transmit(window, entries);
    frame.set_timings(&timings);
    Ok(frame)
}
