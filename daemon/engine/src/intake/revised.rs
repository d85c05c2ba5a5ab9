//! The receipts of messages that have been redriven. Each stands over the outcome that its context has.

use std::ops::Range;

use onceq_protocol::{Context, ContextId, MessageId, RevisionVersion};
use onceq_store::{
    records::QueueId,
    revisions::{Revised, Standing, revised},
    tables::FANS,
};

use super::receipts;
use crate::{Result, commit::Commit, queues::Queues};

/// For messages that were accepted here for this queue or outbox. A later revision that they have stays.
pub(crate) fn revise(
    commit: &mut Commit,
    queue: QueueId,
    (first, count): (MessageId, u64),
    standing: Standing,
    version: RevisionVersion,
) -> Result {
    let new = Revised { standing, version, at: commit.now.uptime };
    for (numbers, old) in parts(commit, first.context, queue, first.number..first.number + count)? {
        if old.is_none_or(|old| old.version < version) {
            revised(first.context, queue).set(commit.txn, numbers, new)?;
        }
    }
    Ok(())
}

/// Such messages have been redriven in their outbox, where the first now has the id `new`.
pub(crate) fn rename(
    commit: &mut Commit,
    queues: &Queues,
    outbox: QueueId,
    (first, count): (MessageId, u64),
    new: MessageId,
) -> Result {
    let mut stretches = Vec::new();
    let note = |_, context: &Context, numbers: Range<u64>, nth| {
        stretches.push((
            MessageId { context: context.id, number: numbers.start },
            numbers.end - numbers.start,
            nth,
        ))
    };
    if !receipts::follow(commit, queues, first, count, Some(outbox), note)?
        && commit.txn.get(FANS, &first.context)?.is_some()
    {
        stretches.push((first, count, 0));
    }
    let version = RevisionVersion { hops: 0, stamp: commit.new_stamp() };
    stretches.into_iter().try_for_each(|(old, count, nth)| {
        revise(commit, outbox, (old, count), Standing::Renamed(old.number, new.plus(nth)), version)
    })
}

/// Cuts `numbers` into stretches that have one revision, or none.
pub(super) fn parts(
    commit: &mut Commit,
    context: ContextId,
    queue: QueueId,
    mut numbers: Range<u64>,
) -> Result<Vec<(Range<u64>, Option<Revised>)>> {
    let mut parts = Vec::new();
    while let Some((part, found)) = revised(context, queue).first(commit.txn, numbers.clone())? {
        parts.extend([(numbers.start..part.start, None), (part.clone(), Some(found))]);
        numbers.start = part.end;
    }
    parts.push((numbers, None));
    parts.retain(|(part, _)| !part.is_empty());
    Ok(parts)
}
