//! What a sender makes of an Ack.

use std::{borrow::Cow, ops::Range};

use onceq_api::Address;

use super::Sender;
use crate::{
    Ack, AckAck, Agreement, Believed, CommitTag, Context, ContextId, End, Lineage, MessageId, Messages,
    Outcome, Outcomes, RangeSet,
};

/// What the caller must do about an Ack, in the commit that stores the changed contexts.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Acked {
    /// The numbers that are newly acked. They are the oldest of those that were not.
    pub numbers: Range<u64>,
    /// Those of them that did not enter the queue.
    pub undelivered: Outcomes,
    /// Those of them whose bodies stay. The others are to be dropped.
    pub kept: RangeSet,
    /// To be sent after the commit.
    pub reply: Option<AckAck>,
}

impl Sender {
    /// The context of which an Ack has news. Hold the Ack against it in an [`Agreement`], and
    /// pass it through [`Self::believe`].
    pub fn advanced_by(&self, ack: &Ack) -> Option<&Context> {
        self.head().filter(|head| head.id == ack.context && ack.through > head.floor && ack.refused.is_none())
    }

    /// Cuts an Ack down to what `agreement` allows, and to the numbers up to `last`, which is no more than
    /// [`Agreement::last`]. `own` has the tags that the agreement was made from.
    pub fn believe<'a>(
        &mut self,
        ack: &'a Ack,
        agreement: Agreement,
        own: &Lineage,
        last: u64,
    ) -> Believed<'a> {
        let whole = Believed { ack: Cow::Borrowed(ack), must_inquire: false, has_forked: false };
        let Some(&Context { floor, used, .. }) = self.advanced_by(ack) else { return whole };
        let part = match agreement {
            Agreement::ForksAt(first) if last == agreement.last() => {
                self.fork(MessageId { context: ack.context, number: first }, own.tag(first));
                return Believed { has_forked: true, ..whole };
            }
            Agreement::InDoubtThrough(_) => ack.doubting(floor, last),
            _ if last == ack.through.min(used) => return whole,
            _ => ack.cut(last),
        };
        // A history that was of no use answered another question. The next probe starts again.
        Believed { ack: Cow::Owned(part), must_inquire: last > floor || ack.history.is_none(), ..whole }
    }

    /// A probe whose answer shows which of the sender's unacked messages the receiver has.
    pub fn inquiry(&self, id: ContextId) -> Messages {
        let floor = self.floor(id);
        Messages { wants_history: Some(true), floor, ..self.probe(id, floor + 1) }
    }

    /// The receiver has other messages under the numbers from `first` on, so these go on in a new context.
    /// `tag` is the one that `first` was given.
    fn fork(&mut self, first: MessageId, tag: CommitTag) {
        let Some(context) = self.contexts.get_mut(&first.context) else { return };
        let forked = context.fork(first.number, tag);
        self.changed.entry(context.id).or_default().insert(first.number..first.number + forked.used);
        let id = forked.id;
        self.contexts.insert(id, forked);
        self.note_change(id, &RangeSet::default());
        self.open = self.open.filter(|open| *open != first.context);
        if let Some(link) = &mut self.link {
            link.go_back();
        }
    }

    pub fn on_ack(&mut self, ack: &Ack) -> Acked {
        let (mut acked, front) = (Acked::stateless(ack), self.front_name());
        if self.contexts.contains_key(&ack.context) {
            self.advance_floor(ack, &mut acked);
            self.record_outcomes(ack, &mut acked);
        } else if self.may_fork_to(ack.context) {
            acked.reply = None;
        }
        // An Ack with a lower total is from before the receiver knew of its loss.
        if ack.tally.total >= self.stated_total() {
            self.tally.missing = ack.tally.missing;
        }
        if !acked.numbers.is_empty() {
            // Only now does the total count nothing that this outbox could still send again.
            self.tally.total = self.tally.total.max(ack.tally.total);
        }
        self.steer(ack, front);
        acked
    }

    /// Bodies leave in order. A restored sender may hear of a context that it has yet to reach; the receiver
    /// repeats that Ack until it is of use.
    fn advance_floor(&mut self, ack: &Ack, acked: &mut Acked) {
        let Some(head) = self.head().filter(|head| head.id == ack.context) else { return };
        let through = if ack.refused.is_some() { self.in_flight(head) } else { ack.through.min(head.used) };
        let keeps = self.keeps_until_consumed(head) || head.arrived.is_some();
        let Some(context) = self.contexts.get_mut(&ack.context) else { return };
        acked.numbers = context.floor + 1..through.max(context.floor) + 1;
        acked.undelivered = undelivered(ack, acked.numbers.clone());
        context.floor = acked.numbers.end - 1;
        let (numbers, taken) =
            (acked.numbers.clone().into(), acked.undelivered.unsettled(acked.numbers.clone().into()));
        if keeps {
            let purged = context.withdrawn.iter().filter(|(outcome, _)| *outcome == Outcome::Purged);
            acked.kept =
                purged.fold(context.outcomes.unsettled(taken.clone()), |rest, (_, gone)| rest.minus(gone));
            context.kept.extend(&acked.kept);
        }
        context.withdrawn.remove(&numbers);
        // What seemed never to have been sent may have been, before this store went back in time.
        context.outcomes.remove(&taken);
        context.outcomes.extend(&acked.undelivered);
        context.forget_tags();
        if !numbers.is_empty() {
            self.note_change(ack.context, &numbers);
        }
    }

    fn record_outcomes(&mut self, ack: &Ack, acked: &mut Acked) {
        let Some(context) = self.contexts.get_mut(&ack.context) else { return };
        let mut changed = context.record(ack);
        let mut release = ack.outcomes.numbers();
        release.remove(context.floor + 1..context.used + 1);
        // A restored sender may have lost outcomes that it released. They will not come again.
        let has_heard_all =
            ack.is_final && ack.through >= context.used && context.delivered() == context.floor;
        let no_more = ack.refused.is_some() || has_heard_all;
        if no_more {
            changed.extend(&context.give_up(ack.refused.is_some()));
        }
        // A receiver that is ahead has had numbers that this sender would give again.
        let is_spoilt = ack.refused.is_some() || ack.through > context.used;
        self.open.take_if(|open| *open == ack.context && (is_spoilt || no_more && !context.is_settled()));
        if !changed.is_empty() {
            self.note_change(ack.context, &changed);
        }
        self.finish_if(ack.context, |context| {
            context.is_settled() || (no_more && context.is_acked() && context.is_tidy())
        });
        let finished = !self.contexts.contains_key(&ack.context);
        let reply = acked.reply.take().filter(|_| finished || !ack.needs_no_answer);
        acked.reply = reply.map(|reply| AckAck { release, finished, ..reply });
    }

    /// A sender that has gone back may yet make a fork that it made before, and will then want its outcomes.
    fn may_fork_to(&self, id: ContextId) -> bool {
        let same_stamp = ContextId { random: 0, ..id }..id;
        self.contexts.range(same_stamp).any(|(_, context)| !context.is_acked())
    }
}

impl Context {
    /// Takes in what an Ack says of acked numbers, and returns those of which that is news.
    fn record(&mut self, ack: &Ack) -> RangeSet {
        let mut news = Outcomes::default();
        for (end, numbers) in ack.outcomes.within(1..self.floor + 1).ends() {
            match (end, self.arrived) {
                // That a middle node has lost them says nothing of the last node.
                (End { hops: 0, outcome: Outcome::Lost }, Some(arrived)) => {
                    news.insert(Outcome::Untracked, numbers.within(1..arrived + 1));
                    news.insert(Outcome::InDoubt, numbers.clone());
                }
                (End { outcome: Outcome::Lost, .. }, _) => {
                    news.insert(end.further(), numbers.clone());
                }
                _ => {
                    news.insert(end.outcome, numbers.intersection(&ack.skipped));
                    news.insert(end.further(), numbers.clone());
                }
            }
        }
        let mut changed = if self.outcomes.extend(&news) { news.numbers() } else { RangeSet::default() };
        if let (Some(arrived), Some(onward)) = (self.arrived, &ack.onward)
            && let new = (arrived + 1..onward.arrived.min(ack.through).min(self.floor) + 1)
            && onward.above <= arrived
            && !new.is_empty()
        {
            self.outcomes.insert(Outcome::InDoubt, onward.stopped.within(new.clone()));
            self.arrived = Some(new.end - 1);
            changed.insert(new);
        }
        changed
    }

    /// No more will be heard of the acked numbers. Ends those for which something waits, and returns them.
    fn give_up(&mut self, is_refused: bool) -> RangeSet {
        let open = self.outcomes.unsettled((1..self.floor + 1).into());
        if open.is_empty() || (self.is_tidy() && self.delivered() == self.floor) {
            return RangeSet::default();
        }
        if is_refused {
            self.outcomes.insert(Outcome::InDoubt, self.kept.clone());
            self.outcomes.insert(Outcome::InDoubt, self.delivered() + 1..self.floor + 1);
        }
        self.outcomes.insert(Outcome::Untracked, open.clone());
        open
    }
}

impl Acked {
    /// The answer to an Ack for a context that the sender does not know. It needs no state.
    pub fn stateless(ack: &Ack) -> Self {
        let reply =
            AckAck { release: ack.outcomes.numbers(), ..AckAck::finishing(ack.queue.clone(), ack.context) };
        Self {
            numbers: 0..0,
            undelivered: Outcomes::default(),
            kept: RangeSet::default(),
            reply: Some(reply),
        }
    }
}

impl AckAck {
    /// Says that the sender is done with a context, and no more.
    pub fn finishing(queue: Address, context: ContextId) -> Self {
        Self { queue, context, release: RangeSet::default(), finished: true, no_outbox: None }
    }
}

/// Those of the newly acked `numbers` that did not enter the queue.
fn undelivered(ack: &Ack, numbers: Range<u64>) -> Outcomes {
    let skipped = if ack.refused.is_some() { numbers.into() } else { ack.skipped.within(numbers) };
    let mut outcomes = Outcomes::default();
    for (outcome, given) in ack.outcomes.iter().filter(|(outcome, _)| *outcome != Outcome::Lost) {
        outcomes.insert(outcome, given.intersection(&skipped));
    }
    // The rest were refused, or were skipped in a past that this store has been restored from.
    outcomes.insert(Outcome::InDoubt, skipped);
    outcomes
}
