//! What has become of the messages that were accepted here.

use std::ops::Range;

use onceq_api::{Address, Code, Problem};
use onceq_protocol::{Context, ContextId, End, MessageId, Outcome, Progress};
use onceq_store::{
    fan::{Branch, Fan},
    records::QueueId,
    tables::FANS,
};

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
    if let Some(laggard) = laggard(commit, queues, id, count, likely)? {
        let address = queues.get(laggard.queue).and_then(|queue| queue.address(peers)).ok();
        return Ok(Some(describe(peers, queues, id, id.context, address, laggard)));
    }
    let Some((fan, numbers)) = find_fan(commit, id, count)? else { return Ok(None) };
    let mut receipts = Vec::new();
    for branch in &fan.branches {
        if let Some(laggard) = laggard_in_branch(commit, queues, branch, numbers.clone())? {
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
    Ok(Some(Receipt { id, progress, address: None, at: None, blocked: None, copies, contexts }))
}

fn describe(
    peers: &Peers,
    queues: &Queues,
    first: MessageId,
    context: ContextId,
    address: Option<Address>,
    Laggard { queue, nth, progress, hops }: Laggard,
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
    Receipt { id: first.plus(nth), progress, address, at, blocked, copies: None, contexts: vec![context] }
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
    if queue.is_some() {
        return Ok(laggard(commit, queues, id, 1, queue)?.is_some_and(is_gone));
    }
    let (Some((fan, numbers)), mut has_copies) = (find_fan(commit, id, 1)?, false) else { return Ok(false) };
    for branch in &fan.branches {
        match laggard_in_branch(commit, queues, branch, numbers.clone())? {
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

/// Its place is counted among `numbers`, which are the fan's.
fn laggard_in_branch(
    commit: &mut Commit,
    queues: &Queues,
    branch: &Branch,
    numbers: Range<u64>,
) -> Result<Option<Laggard>> {
    let mut found = Vec::new();
    for (part, first) in branch.copies_of(numbers.clone()) {
        let live = match branch.outcomes {
            None => laggard(commit, queues, first, part.end - part.start, Some(branch.queue))?,
            Some(_) => None,
        };
        found.push(match live {
            Some(copy) => Laggard { nth: part.start - numbers.start + copy.nth, ..copy },
            None => {
                let outcomes = branch.outcomes.clone().unwrap_or_default().within(part.clone());
                let finished = Context {
                    used: part.end - 1,
                    floor: part.end - 1,
                    outcomes,
                    ..Context::new(branch.context)
                };
                let number = finished.laggard(part);
                standing(branch.queue, &finished, number, number - numbers.start)
            }
        });
    }
    Ok(found.into_iter().min_by_key(|copy| copy.progress.rank()))
}

fn laggard(
    commit: &mut Commit,
    queues: &Queues,
    first: MessageId,
    count: u64,
    likely: Option<QueueId>,
) -> Result<Option<Laggard>> {
    let mut found = Vec::new();
    let is_whole = follow(commit, queues, first, count, likely, |queue, context, numbers, nth| {
        let number = context.laggard(numbers.clone());
        found.push(standing(queue, context, number, nth + number - numbers.start));
    })?;
    Ok(found.into_iter().min_by_key(|part| part.progress.rank()).filter(|_| is_whole))
}

fn standing(queue: QueueId, context: &Context, number: u64, nth: u64) -> Laggard {
    let hops = context.outcomes.end(number).map_or((number <= context.floor).into(), |End { hops, .. }| hops);
    Laggard { queue, nth, progress: context.progress(number).unwrap_or(Progress::Queued), hops }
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
