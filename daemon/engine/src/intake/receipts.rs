//! What has become of the messages that were accepted here.

use std::ops::Range;

use onceq_api::{Address, Code, Problem};
use onceq_protocol::{Context, ContextId, End, MessageId, Outcome, Progress};
use onceq_store::{
    fan::{Branch, Fan},
    records::QueueId,
    revisions::{Revised, Standing},
    tables::FANS,
};

use super::revised;
use crate::{Copies, Receipt, ReceiptQuery, Refusable, Result, commit::Commit, peers::Peers, queues::Queues};

/// Of several messages in one queue or outbox, the one that is furthest behind.
#[derive(Clone, Copy)]
struct Laggard {
    queue: QueueId,
    /// Its place among them.
    nth: u64,
    progress: Progress,
    /// How many links it is known to have crossed, or had when it ended.
    hops: u8,
    /// Where its receipt can change, if it has been redriven under a new id.
    renamed_to: Option<ContextId>,
}

/// How often a message is followed to a new id. One that is redriven more often keeps the receipt that it had then.
const RENAMES: u8 = 64;

/// Finds out how messages stand.
struct Reader<'a, 'c, 't> {
    commit: &'a mut Commit<'c, 't>,
    queues: &'a Queues,
    /// How many more times to follow a redrive. With 0, it reads how they first ended.
    renames: u8,
}

pub(crate) fn receipt(
    commit: &mut Commit,
    peers: &Peers,
    queues: &Queues,
    query: ReceiptQuery,
) -> Refusable<Receipt> {
    read(commit, peers, queues, query, None)?.ok_or_else(|| {
        let detail = format!(
            "the node `{}` has no receipt for {}; ask the node that accepted the message, \
             which keeps it for 7 days after the message ends",
            commit.node.record.name,
            query.id.plus(query.count.saturating_sub(1)),
        );
        Problem::new(Code::NotFound, detail).into()
    })
}

/// `likely` is a queue that may have numbered them.
pub(super) fn read(
    commit: &mut Commit,
    peers: &Peers,
    queues: &Queues,
    ReceiptQuery { id, count, .. }: ReceiptQuery,
    likely: Option<QueueId>,
) -> Result<Option<Receipt>> {
    let mut reader = Reader { commit, queues, renames: RENAMES };
    if let Some(laggard) = reader.laggard(id, count, likely)? {
        let address = queues.get(laggard.queue).and_then(|queue| queue.address(peers)).ok();
        return Ok(Some(describe(peers, queues, id, id.context, address, laggard)));
    }
    let Some((fan, numbers)) = find_fan(reader.commit, id, count)? else { return Ok(None) };
    let mut receipts = Vec::new();
    for branch in &fan.branches {
        if let Some(laggard) = reader.laggard_in_branch(id.context, branch, numbers.clone())? {
            receipts.push(describe(peers, queues, id, branch.context, Some(branch.address.clone()), laggard));
        }
    }
    receipts.sort_by_cached_key(|receipt| receipt.address.as_ref().map(Address::to_string));
    let last = receipts.iter().min_by_key(|receipt| (receipt.progress.rank(), receipt.id));
    let (id, progress) =
        last.map_or((id, Progress::Ended(Outcome::NoSubscribers)), |last| (last.id, last.progress));
    let is_open = |receipt: &&Receipt| !matches!(receipt.progress, Progress::Ended(_));
    let contexts = receipts.iter().filter(is_open).flat_map(|receipt| receipt.contexts.clone()).collect();
    let copies = Some(Copies { is_published: fan.is_published, receipts });
    Ok(Some(Receipt { copies, contexts, ..Receipt::new(id, progress) }))
}

fn describe(
    peers: &Peers,
    queues: &Queues,
    first: MessageId,
    context: ContextId,
    address: Option<Address>,
    Laggard { queue, nth, progress, hops, renamed_to }: Laggard,
) -> Receipt {
    let outbox = queues.get(queue).ok().filter(|_| progress == Progress::Queued);
    let why = outbox.and_then(|outbox| outbox.why_blocked(peers.get(outbox.node()).ok()?));
    // What keeps later messages here does not hold up one that has left.
    let (waits_at, blocked) = why.filter(|(waits_at, _)| waits_at.is_some() || hops == 0).unzip();
    let route =
        address.as_ref().filter(|address| address.hops() > 1 && progress.rank() <= Progress::Queued.rank());
    let at = route
        .and_then(|route| route.node_after(hops.into()))
        .map(|reached| waits_at.flatten().unwrap_or(reached));
    Receipt {
        id: first.plus(nth),
        progress,
        address,
        at,
        blocked,
        copies: None,
        contexts: [context].into_iter().chain(renamed_to).collect(),
    }
}

/// Whether an accident has destroyed a message that was sent to this queue or outbox. With none, whether it has
/// destroyed every copy of a fan's message.
pub(super) fn is_destroyed(
    commit: &mut Commit,
    queues: &Queues,
    queue: Option<QueueId>,
    id: MessageId,
) -> Result<bool> {
    let is_gone =
        |laggard: Laggard| matches!(laggard.progress, Progress::Ended(outcome) if outcome.is_destruction());
    let mut reader = Reader { commit, queues, renames: 0 };
    if queue.is_some() {
        return Ok(reader.laggard(id, 1, queue)?.is_some_and(is_gone));
    }
    let (Some((fan, numbers)), mut has_copies) = (find_fan(reader.commit, id, 1)?, false) else {
        return Ok(false);
    };
    for branch in &fan.branches {
        match reader.laggard_in_branch(id.context, branch, numbers.clone())? {
            Some(copy) if !is_gone(copy) => return Ok(false),
            copy => has_copies |= copy.is_some(),
        }
    }
    Ok(has_copies)
}

/// The fan that has given `count` ids from `first` on, and their numbers.
fn find_fan(commit: &mut Commit, first: MessageId, count: u64) -> Result<Option<(Fan, Range<u64>)>> {
    let numbers = first.number..first.number.saturating_add(count);
    let fan = commit.txn.get(FANS, &first.context)?;
    Ok(fan.filter(|fan| numbers.start > 0 && numbers.end <= fan.used + 1).map(|fan| (fan, numbers)))
}

impl Reader<'_, '_, '_> {
    /// Its place is counted among `numbers`, which are the fan's.
    fn laggard_in_branch(
        &mut self,
        fan: ContextId,
        branch: &Branch,
        numbers: Range<u64>,
    ) -> Result<Option<Laggard>> {
        let mut found = Vec::new();
        for (span, first) in branch.copies_of(numbers.clone()) {
            for (part, revision) in self.parts(fan, branch.queue, span.clone())? {
                let known = match (revision, &branch.outcomes) {
                    (Some(revision), _) => self.revised(branch.queue, part.clone(), revision)?,
                    (None, None) => self.laggard(
                        first.plus(part.start - span.start),
                        part.end - part.start,
                        Some(branch.queue),
                    )?,
                    (None, Some(_)) => None,
                };
                let laggard = known.unwrap_or_else(|| {
                    let outcomes = branch.outcomes.clone().unwrap_or_default().within(part.clone());
                    let finished = Context {
                        used: part.end - 1,
                        floor: part.end - 1,
                        outcomes,
                        ..Context::new(branch.context)
                    };
                    let number = finished.laggard(part.clone());
                    standing(branch.queue, &finished, number, number - part.start)
                });
                found.push(Laggard { nth: part.start - numbers.start + laggard.nth, ..laggard });
            }
        }
        Ok(found.into_iter().min_by_key(|copy| copy.progress.rank()))
    }

    fn laggard(&mut self, first: MessageId, count: u64, likely: Option<QueueId>) -> Result<Option<Laggard>> {
        let (mut stretches, mut found) = (Vec::new(), Vec::new());
        let note = |queue, context: &Context, numbers, nth| stretches.push((queue, context.id, numbers, nth));
        if !follow(self.commit, self.queues, first, count, likely, note)? {
            return Ok(None);
        }
        for (queue, context, numbers, before) in stretches {
            for (part, revision) in self.parts(context, queue, numbers.clone())? {
                let laggard =
                    match revision.map(|revision| self.revised(queue, part.clone(), revision)).transpose()? {
                        Some(laggard @ Some(_)) => laggard,
                        _ => self.queues.context(self.commit, context, Some(queue))?.map(|(_, context)| {
                            let number = context.laggard(part.clone());
                            standing(queue, context, number, number - part.start)
                        }),
                    };
                let before = before + part.start - numbers.start;
                found.extend(laggard.map(|laggard| Laggard { nth: before + laggard.nth, ..laggard }));
            }
        }
        Ok(found.into_iter().min_by_key(|part| part.progress.rank()))
    }

    fn parts(
        &mut self,
        context: ContextId,
        queue: QueueId,
        numbers: Range<u64>,
    ) -> Result<Vec<(Range<u64>, Option<Revised>)>> {
        match self.renames {
            0 => Ok(vec![(numbers, None)]),
            _ => revised::parts(self.commit, context, queue, numbers),
        }
    }

    /// Its place is counted among `numbers`. None if they have new ids whose receipts have been forgotten.
    fn revised(&mut self, queue: QueueId, numbers: Range<u64>, revision: Revised) -> Result<Option<Laggard>> {
        match revision.standing {
            Standing::At(progress) => {
                Ok(Some(Laggard { queue, nth: 0, progress, hops: revision.version.hops, renamed_to: None }))
            }
            Standing::Renamed(number, id) => {
                let mut further =
                    Reader { commit: self.commit, queues: self.queues, renames: self.renames - 1 };
                let found = further.laggard(
                    id.plus(numbers.start - number),
                    numbers.end - numbers.start,
                    Some(queue),
                )?;
                Ok(found.map(|found| Laggard { renamed_to: found.renamed_to.or(Some(id.context)), ..found }))
            }
        }
    }
}

fn standing(queue: QueueId, context: &Context, number: u64, nth: u64) -> Laggard {
    let hops = context.outcomes.end(number).map_or((number <= context.floor).into(), |End { hops, .. }| hops);
    Laggard {
        queue,
        nth,
        progress: context.progress(number).unwrap_or(Progress::Queued),
        hops,
        renamed_to: None,
    }
}

/// Follows `count` messages from `first` on through any forks, and says whether it found them all. `each` is given
/// a context with its queue, their numbers there, and how many of them come before those.
pub(super) fn follow(
    commit: &mut Commit,
    queues: &Queues,
    first: MessageId,
    count: u64,
    likely: Option<QueueId>,
    mut each: impl FnMut(QueueId, &Context, Range<u64>, u64),
) -> Result<bool> {
    let Some(end) = first.number.checked_add(count).filter(|_| first.number > 0) else { return Ok(false) };
    let (mut next, mut passed) = (Some(first.context), 0);
    while passed + 1 < end {
        let Some(id) = next else { return Ok(false) };
        let Some((queue, context)) = queues.context(commit, id, likely)? else { return Ok(false) };
        let numbers = first.number.saturating_sub(passed).max(1)..(end - passed).min(context.used + 1);
        if !numbers.is_empty() {
            each(queue, context, numbers.clone(), passed + numbers.start - first.number);
        }
        (next, passed) = (context.forked_to, passed + context.used);
    }
    Ok(true)
}
