//! Reading an outbox's next messages into a frame.

use std::ops::Range;

use onceq_protocol::{
    Context, ContextId, Entry, FRAME_PROVENANCES, Hello, Lineage, Message, Messages, Outcome, Provenance,
    Timing, Window,
};
use onceq_store::{
    StoreError, Txn,
    log::{Limit, Stored},
    records::{Source, Time},
};

use crate::{
    Result,
    queues::{Fresh, Queue, sent_tags},
};

/// The size at which a frame is full. A larger message goes alone, so that a new link can resume it.
const FRAME_BYTES: u64 = 64 << 10;

/// The tags that some of a context's kept or unacked numbers were given.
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
    peer: &Hello,
    now: Time,
) -> Result<Messages> {
    let context =
        outbox.sender().context(window.first.context).ok_or(StoreError::Broken("a window has no context"))?;
    let start = outbox.position(context, window.first.number);
    let limit = Limit { messages: window.messages, bytes: window.bytes.min(FRAME_BYTES) };
    let mut load = Load {
        context,
        first: window.first.number,
        peer,
        now,
        entries: Vec::new(),
        timings: Vec::new(),
        provenances: Vec::new(),
    };
    match outbox.fresh().partition_point(|fresh| fresh.start <= start).checked_sub(1) {
        Some(first) => load.add_fresh(&outbox.fresh()[first..], start, limit)?,
        None => load.add_stored(
            outbox.record().log.read(txn, start..start + limit.messages, limit)?,
            start,
            limit,
        )?,
    }
    let Load { entries, timings, provenances, .. } = load;
    let mut frame = outbox.sender_mut().transmit(window, entries);
    frame.set_timings(&timings);
    frame.provenances = Some(provenances).filter(|all| all.iter().any(|(_, first)| first.is_some()));
    Ok(frame)
}

/// What has been gathered for a frame.
struct Load<'a> {
    context: &'a Context,
    first: u64,
    peer: &'a Hello,
    now: Time,
    entries: Vec<Entry>,
    timings: Vec<Timing>,
    provenances: Vec<(u32, Option<Provenance>)>,
}

impl Load<'_> {
    fn add_fresh(&mut self, fresh: &[Fresh], start: u64, limit: Limit) -> Result {
        let each = fresh.iter().flat_map(|fresh| {
            let skipped = start.saturating_sub(fresh.start);
            fresh
                .messages
                .iter()
                .skip(skipped as usize)
                .zip(skipped..)
                .map(|(message, nth)| ((&fresh.source, nth), message))
        });
        let mut total = 0;
        for (source, message) in each.take(limit.messages as usize) {
            let size = message.as_bytes().len() as u64;
            if (total > 0 && total + size > limit.bytes) || !self.add(Some(source), Some(message.clone()))? {
                break;
            }
            total += size;
        }
        Ok(())
    }

    /// There are holes where messages have been dropped, and where salvage could not read one.
    fn add_stored(&mut self, stored: Vec<Stored>, start: u64, limit: Limit) -> Result {
        let end = stored.last().map_or(start + limit.messages, |last| last.position + 1);
        let mut stored = stored.into_iter().peekable();
        for position in start..end {
            let has_fitted = match stored.next_if(|stored| stored.position == position) {
                Some(stored) => self.add(Some((&stored.source, 0)), Message::verify(stored.bytes).ok())?,
                None => self.add(None, None)?,
            };
            if !has_fitted {
                break;
            }
        }
        Ok(())
    }

    /// `source` is that of the message so many places before this one. Says whether the frame had room.
    #[inline]
    fn add(&mut self, source: Option<(&Source, u64)>, message: Option<Message>) -> Result<bool> {
        let number = self.first + self.entries.len() as u64;
        if source.is_some_and(|(source, later)| source.id.plus(later) != self.context.given_id(number)) {
            return Err(StoreError::Damaged("an outbox's messages do not match its contexts".into()));
        }
        let provenance = source.and_then(|(source, later)| Some((source.provenance.as_ref()?, later)));
        if !self.add_provenance(provenance.filter(|_| self.peer.has_routes)) {
            return Ok(false);
        }
        self.timings.push(source.map_or_else(Timing::default, |(source, _)| source.timing(self.now)));
        self.entries.push(match (self.context.mark(number), message) {
            (Some(outcome), _) => Entry::Mark(outcome),
            (None, None) => Entry::Mark(Outcome::Corrupt),
            (None, Some(message)) if message.body().len() as u64 > self.peer.max_message_size => {
                Entry::Mark(Outcome::TooLarge)
            }
            (None, Some(message)) => Entry::Message(message),
        });
        Ok(true)
    }

    #[inline]
    fn add_provenance(&mut self, provenance: Option<(&Provenance, u64)>) -> bool {
        let next = provenance.map(|(Provenance { id, trail }, later)| {
            // After a fork, the ids that this node gave may have been given to others too.
            let is_spoilt = self.context.forked_from.is_some() && trail.from.is_none();
            (id.filter(|_| !is_spoilt).map(|id| id.plus(later)), trail)
        });
        if let Some((count, first)) = self.provenances.last_mut()
            && first.as_ref().map(|first| (first.id.map(|id| id.plus((*count).into())), &first.trail)) == next
        {
            *count += 1;
        } else if self.provenances.len() < FRAME_PROVENANCES {
            self.provenances.push((1, next.map(|(id, trail)| Provenance { id, trail: trail.clone() })));
        } else {
            return false;
        }
        true
    }
}
