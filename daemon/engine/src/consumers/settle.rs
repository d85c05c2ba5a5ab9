//! What becomes of leased messages: ack, nack, extend, and the end of a lease or delay.

use std::time::Duration;

use onceq_api::{Code, Name, Problem};
use onceq_protocol::{Outcome, RangeSet};
use onceq_store::{
    records::{Hold, HoldState, LeaseId, QueueId, QueueRecord},
    tables::{HOLDS, HOLDS_DUE},
};

use super::grants;
use crate::{Action, Answer, Lease, Refusable, Result, commit::Commit, peers::Target, queues::Queues};

/// The most holds that come due in one turn. With more, the next turn follows at once.
const HOLDS_PER_TURN: usize = 1024;

/// No ending is forgotten this soon after a start. The wall clock may have jumped while the node was down,
/// and an ack that the crash cut off would then be taken for the repeat of a successful one.
const ENDINGS_GRACE: Duration = Duration::from_secs(3600);

/// How a set of leases stands.
#[derive(Default)]
struct Standing {
    /// The indices of those that are stale.
    stale: Vec<usize>,
    /// The positions of those that still hold their message. The rest have done this action before.
    live: RangeSet,
    live_count: usize,
}

/// Applies `action` to each lease that still holds its message.
pub(crate) fn settle(
    commit: &mut Commit,
    queues: &mut Queues,
    queue: &Name,
    leases: &[Lease],
    action: Action,
    error: Option<&str>,
) -> Result<Answer> {
    let Standing { stale, live, .. } = standing(commit, queues, queue, leases, action)?;
    let dead_before: u64 = commit.step.counts.dead.values().sum();
    act_on(commit, queues, queue, &live, action, error)?;
    Ok(Answer::Settled { stale, dead: commit.step.counts.dead.values().sum::<u64>() - dead_before })
}

/// Whether an ack that comes with sends is to be carried out.
pub(crate) enum Chained {
    /// Make the sends, and then [`act_on`] these positions.
    Live(RangeSet),
    /// Do nothing: these leases are stale or, if none is, this is a repeat.
    Over(Vec<usize>),
}

/// The leases are what makes such a request safe to repeat: once they are acked, the sends have been made.
pub(crate) fn check_chain(
    commit: &mut Commit,
    queues: &mut Queues,
    queue: &Name,
    leases: &[Lease],
) -> Refusable<Chained> {
    let Standing { stale, live, live_count } = standing(commit, queues, queue, leases, Action::Ack)?;
    if !stale.is_empty() || live_count == 0 {
        return Ok(Chained::Over(stale));
    }
    if live_count < leases.len() {
        let detail = "some of these leases are acked already and some are not, so this may or may not be a repeat; nothing was done";
        return Err(Problem::new(Code::Invalid, detail).into());
    }
    Ok(Chained::Live(live))
}

fn standing(
    commit: &mut Commit,
    queues: &mut Queues,
    queue: &Name,
    leases: &[Lease],
    action: Action,
) -> Result<Standing> {
    let Some(queue) = queues.find(&Target::here(queue.clone())) else {
        return Ok(Standing { stale: (0..leases.len()).collect(), ..Standing::default() });
    };
    let mut sorted: Vec<(Lease, usize)> = leases.iter().copied().zip(0..).collect();
    sorted.sort_unstable();
    let mut standing = Standing::default();
    for group in sorted.chunk_by(|(earlier, _), (later, _)| later.follows(*earlier)) {
        let (live, done) = standing_of_group(commit, queues, queue, group[0].0, group.len() as u64, action)?;
        let is_stale = |lease: &Lease| !live.contains(lease.position) && !done.contains(lease.position);
        standing.stale.extend(group.iter().filter(|(lease, _)| is_stale(lease)).map(|(_, index)| index));
        standing.live_count += live.count() as usize;
        standing.live.extend(&live);
    }
    standing.stale.sort_unstable();
    Ok(standing)
}

/// For `count` consecutive leases of one receive: the positions that are live, and those done.
fn standing_of_group(
    commit: &mut Commit,
    queues: &mut Queues,
    id: QueueId,
    first: Lease,
    count: u64,
    action: Action,
) -> Result<(RangeSet, RangeSet)> {
    let &QueueRecord { nonce, cursor, .. } = queues.get(id)?.record();
    let (mut live, mut done) = (RangeSet::default(), RangeSet::default());
    if first.queue != nonce {
        return Ok((live, done));
    }
    let mut rest = first.position..(first.position + count).min(cursor);
    let mut unheld = RangeSet::from(rest.clone());
    while let Some(hold) = queues.touch(id)?.holds(commit.txn).first(rest.clone())? {
        let part = hold.part_in(&rest);
        rest.start = part.end;
        unheld.remove(part.clone());
        match hold.state {
            _ if (hold.lease, hold.grant, hold.attempt)
                != (LeaseId(first.id), first.grant, first.attempt) => {}
            HoldState::Ended(_, outcome) if is_repeat(action, outcome) => done.insert(part),
            HoldState::Ended(..) => {}
            _ => live.insert(part),
        }
    }
    // Only a message that was acked under its first lease leaves no hold behind.
    if !unheld.is_empty() && action == Action::Ack && first.attempt == 1 && grants::has_given(commit, first)?
    {
        done.extend(&unheld);
    }
    Ok((live, done))
}

pub(crate) fn act_on(
    commit: &mut Commit,
    queues: &mut Queues,
    queue: &Name,
    positions: &RangeSet,
    action: Action,
    error: Option<&str>,
) -> Result {
    let Some(id) = queues.find(&Target::here(queue.clone())) else { return Ok(()) };
    for mut rest in positions.ranges() {
        while let Some(hold) = queues.touch(id)?.holds(commit.txn).first(rest.clone())? {
            let part = hold.part_in(&rest);
            rest.start = part.end;
            queues.touch(id)?.edit_holds(commit.txn).cut(&hold, part.clone())?;
            let error = error.map(str::to_owned).or(hold.error.clone());
            act(commit, queues, id, Hold { error, ..hold.with_positions(part) }, action)?;
        }
    }
    Ok(())
}

/// `hold` is already cut.
fn act(commit: &mut Commit, queues: &mut Queues, id: QueueId, mut hold: Hold, action: Action) -> Result {
    let queue = queues.touch(id)?;
    hold.state = match action {
        Action::Ack => return queues.end_messages(commit, id, &hold, Outcome::Consumed),
        Action::Reject => return queues.end_messages(commit, id, &hold, Outcome::Rejected),
        Action::Nack(_) if queue.rules().is_last_attempt(hold.attempt) => {
            return queues.end_messages(commit, id, &hold, Outcome::MaxAttempts);
        }
        Action::Extend(length) => HoldState::Leased(commit.now.time.plus(length)),
        Action::Nack(delay) if !delay.is_zero() => HoldState::Delayed(commit.now.time.plus(delay)),
        Action::Nack(_) => HoldState::Ready,
        Action::Undo => {
            hold.attempt = hold.attempt.saturating_sub(1);
            HoldState::Ready
        }
    };
    queue.edit_holds(commit.txn).add(&hold)?;
    queues.wake(id)?;
    queues.expire_spared(commit, id, hold.positions)
}

/// Frees the messages whose lease or delay is over.
pub(crate) fn end_holds(commit: &mut Commit, queues: &mut Queues) -> Result {
    let due = ..=(commit.now.time, QueueId(u64::MAX), u64::MAX);
    let grace_ends = commit.node.clock.started().plus(ENDINGS_GRACE);
    for (key @ (_, id, end), ()) in commit.txn.scan(HOLDS_DUE, due, HOLDS_PER_TURN)? {
        if commit.is_spent() {
            break;
        }
        let Ok(queue) = queues.touch(id) else {
            // The queue has been deleted.
            commit.txn.remove(HOLDS_DUE, &key)?;
            commit.txn.remove(HOLDS, &(id, end))?;
            continue;
        };
        let rules = queue.rules().clone();
        let mut holds = queue.edit_holds(commit.txn);
        let whole = holds.ending_at(end)?;
        let start = whole.positions.start;
        let hold = whole.with_positions(start..end.min(start + commit.budget.bite().messages));
        holds.cut(&whole, hold.positions.clone())?;
        match hold.state {
            HoldState::Ended(_, outcome) if commit.now.time < grace_ends => {
                holds.add(&hold.with_state(HoldState::Ended(grace_ends, outcome)))?
            }
            HoldState::Ended(..) => {}
            HoldState::Leased(_) if rules.is_last_attempt(hold.attempt) => {
                let error = Some("its lease ended with neither an ack nor a nack".into());
                queues.end_messages(commit, id, &Hold { error, ..hold }, Outcome::MaxAttempts)?
            }
            _ => {
                holds.add(&hold.with_state(HoldState::Ready))?;
                queues.wake(id)?;
                queues.expire_spared(commit, id, hold.positions)?;
            }
        }
    }
    Ok(())
}

/// Whether a message with this outcome is one to which `action` has been applied.
fn is_repeat(action: Action, outcome: Outcome) -> bool {
    matches!(
        (action, outcome),
        (Action::Ack, Outcome::Consumed)
            | (Action::Reject, Outcome::Rejected)
            | (Action::Nack(_), Outcome::MaxAttempts)
    )
}
