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

/// A message, unless it is corrupt.
type Found = (Source, Option<Message>);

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
    let (mut entries, mut timings) = (Vec::new(), Vec::new());
    let head = outbox.sender().context(window.first.context);
    let first_given = head.map_or(window.first, |head| head.given_id(window.first.number));
    for (nth, found) in (0..).zip(frameful(outbox, txn, window)?) {
        let id = window.first.plus(nth);
        if found.as_ref().is_some_and(|(source, _)| source.id != first_given.plus(nth)) {
            return Err(StoreError::Damaged("an outbox's messages do not match its contexts".into()));
        }
        timings.push(found.as_ref().map_or_else(Timing::default, |(source, _)| source.timing(now)));
        entries.push(match (outbox.sender().mark(id), found.and_then(|(_, message)| message)) {
            (Some(outcome), _) => Entry::Mark(outcome),
            (None, None) => Entry::Mark(Outcome::Corrupt),
            (None, Some(message)) if message.body().len() as u64 > max_message_size => {
                Entry::Mark(Outcome::TooLarge)
            }
            (None, Some(message)) => Entry::Message(message),
        });
    }
    let mut frame = outbox.sender_mut().transmit(window, entries);
    frame.set_timings(&timings);
    Ok(frame)
}

/// One for each of the next positions. Salvage leaves a hole where it could not read a message.
fn frameful(outbox: &Queue, txn: &mut Txn<'_>, window: Window) -> Result<Vec<Option<Found>>> {
    let start = outbox.record().cursor + window.offset;
    let limit = Limit { messages: window.messages, bytes: window.bytes.min(FRAME_BYTES) };
    if let Some(skipped) = start.checked_sub(outbox.record().log.end - outbox.fresh().len() as u64) {
        let mut total = 0;
        let fits = |(_, message): &&(Source, Message)| {
            let before = total;
            total += message.as_bytes().len() as u64;
            before == 0 || total <= limit.bytes
        };
        let fresh =
            outbox.fresh().iter().skip(skipped as usize).take(limit.messages as usize).take_while(fits);
        return Ok(fresh.map(|(source, message)| Some((*source, Some(message.clone())))).collect());
    }
    let stored = outbox.record().log.read(txn, start..start + window.messages, limit)?;
    let end = stored.last().map_or(start + window.messages, |last| last.position + 1);
    let mut stored = stored.into_iter().peekable();
    let at = |position| {
        stored
            .next_if(|stored| stored.position == position)
            .map(|stored| (stored.source, Message::verify(stored.bytes).ok()))
    };
    Ok((start..end).map(at).collect())
}
