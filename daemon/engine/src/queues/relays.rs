//! Messages here that stand for a peer's, because it sent them through this node or published them here.

use std::ops::Range;

use onceq_api::Address;
use onceq_protocol::{Context, ContextId, End, Outcomes, Progress, RangeSet};
use onceq_store::{copies_left, records::QueueId, relays::Relay, revisions::redriven_relays};

use super::{News, Numbered, Queues};
use crate::{Result, commit::Commit};

impl Queues {
    /// Notes that the copies which have just been numbered stand for the messages of `relay`.
    pub(crate) fn relay(
        &mut self,
        commit: &mut Commit,
        places: &[Numbered],
        relay: &Relay,
        keeps: bool,
    ) -> Result {
        for &Numbered { queue, first, .. } in places {
            self.touch(queue)?.sender.relay(first, relay.count, keeps);
            relay.clone().add(commit.txn, first)?;
        }
        if places.len() > 1 {
            let numbers = relay.first.number..relay.first.number + relay.count;
            copies_left::add(commit.txn, &relay.barrier(), numbers, places.len() as u32)?;
        }
        Ok(())
    }

    /// Leaves news of a context's arrivals and endings for the peers that they concern. Says whether that was all.
    pub(super) fn pass_back(
        &mut self,
        commit: &mut Commit,
        id: QueueId,
        context_id: ContextId,
    ) -> Result<bool> {
        let Some(context) = self.get(id)?.sender.context(context_id) else { return Ok(true) };
        let (mut rest, before) = (context.to_pass_back(), context.given_id(0));
        while let Some((first, last)) = rest.first().zip(rest.last())
            && let Some(context) = self.get(id)?.sender.context(context_id)
        {
            if commit.is_spent() {
                return Ok(false);
            }
            let found = Relay::find(commit.txn, before.plus(first))?;
            let numbers = match found {
                Some((given, mut relay)) if given.number <= before.number + first => {
                    let passed = before.number + first - given.number;
                    let numbers = first..(last + 1).min(first + relay.count - passed);
                    let theirs = relay.first.number + passed;
                    let mut ended = context.outcomes.renumbered(numbers.clone(), theirs);
                    ended.remove(&ended.numbers().minus(&rest.renumbered(numbers.clone(), theirs)));
                    let arrived = (context.delivered() + 1).clamp(first, numbers.end) - first;
                    relay.pending = relay.pending.saturating_sub(ended.count());
                    relay.save(commit.txn, given)?;
                    // An ending comes first, so that a message which has failed on the way does not count as arrived.
                    self.pass_back_endings(commit, &relay, &ended, context.keeps_until_consumed)?;
                    self.news.push(News::Arrived(relay.barrier(), theirs..theirs + arrived));
                    numbers
                }
                // It has been redriven, or a salvage has lost its relay.
                later => {
                    let end =
                        later.map_or(last + 1, |(given, _)| (given.number - before.number).min(last + 1));
                    let (news, done) = news_of_redriven(commit, id, context, first..end)?;
                    self.news.extend(news);
                    first..done
                }
            };
            rest.remove(numbers.clone());
            self.touch(id)?.sender.note_passed_back(context_id, numbers);
        }
        Ok(true)
    }

    /// `ended` goes by the peer's numbers. A peer that `keeps` a message drops it at the first outcome that it is told,
    /// so it hears nothing until all the copies have ended.
    fn pass_back_endings(
        &mut self,
        commit: &mut Commit,
        relay: &Relay,
        ended: &Outcomes,
        keeps: bool,
    ) -> Result {
        let barrier = relay.barrier();
        let mut tell = |end: End, numbers: &RangeSet| {
            self.news.extend(numbers.ranges().map(|range| News::Ended(barrier.clone(), range, end)))
        };
        for (end, numbers) in ended.ends() {
            if relay.address == Address::topics() {
                let certain = copies_left::end(commit.txn, &barrier, numbers, end.outcome, !keeps)?;
                certain.ends().for_each(|(end, numbers)| tell(end, numbers));
            } else {
                tell(end, numbers);
            }
        }
        Ok(())
    }
}

/// For the first of `numbers` that were redriven together. Returns the number after those that it has dealt with.
fn news_of_redriven(
    commit: &mut Commit,
    id: QueueId,
    context: &Context,
    numbers: Range<u64>,
) -> Result<(Vec<News>, u64)> {
    let (before, mut news) = (context.given_id(0), Vec::new());
    let (redriven, given) = (redriven_relays(before.context), |number| before.number + number);
    let Some((part, (start, source))) =
        redriven.first(commit.txn, given(numbers.start)..given(numbers.end))?
    else {
        return Ok((news, numbers.end));
    };
    let numbers: Vec<_> = (part.start - before.number..part.end - before.number).collect();
    for alike in numbers.chunk_by(|one, next| context.progress(*one) == context.progress(*next)) {
        let (first, count) = (given(alike[0]), alike.len() as u64);
        let progress = context.progress(alike[0]).unwrap_or(Progress::Queued);
        if let Progress::Ended(_) = progress {
            redriven.remove(commit.txn, first..first + count)?;
        }
        if progress != Progress::Queued {
            news.push(News::Revised(id, source.plus(first - start), count, progress));
        }
    }
    Ok((news, part.end - before.number))
}
