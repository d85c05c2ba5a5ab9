//! The sender's side of one outbox.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet, VecDeque},
    ops::Range,
};

use onceq_api::Name;

use crate::{
    Ack, AckAck, Agreement, Believed, Blocked, CommitTag, Context, ContextId, Credit, Entry, FRAME_MESSAGES,
    Limit, Lineage, MessageId, Messages, Outcome, Outcomes, RangeSet, Round, Tally,
};

/// The most frames in flight. On a long link, later messages wait and then share a frame.
const FLIGHT_FRAMES: usize = 512;
/// The most credit that a release which wrote format 2 ever gave.
const CREDIT_OF_FORMAT_2: u64 = 32_768;

/// Numbers messages, sends them within the credit, and records what becomes of them.
///
/// Its stable state is its [`Context`]s and its [`Tally`]. The caller keeps the bodies, in order.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Sender {
    queue: Name,
    /// The unfinished contexts. Stamps only grow, so this is oldest first.
    contexts: BTreeMap<ContextId, Context>,
    tally: Tally,
    /// The context that new messages join. A start has none, so no number is ever given twice.
    open: Option<ContextId>,
    /// The last context from before this start.
    last_recovered: Option<ContextId>,
    /// Each with the numbers whose outcomes may have changed.
    changed: BTreeMap<ContextId, RangeSet>,
    finished: Vec<Context>,
    link: Option<Link>,
}

/// What is known only while a link is up.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct Link {
    credit: Credit,
    blocked: Option<(Blocked, Option<Limit>)>,
    round: Round,
    /// The last number and the size of each unacked frame. All are of the oldest unacked context.
    flight: VecDeque<(u64, u64)>,
    /// Contexts whose floor the receiver has not yet been seen to know. It may have lost its store.
    unconfirmed: BTreeSet<ContextId>,
}

/// What may go into the next frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Window {
    pub first: MessageId,
    /// How many unacked messages come before `first`.
    pub offset: u64,
    pub messages: u64,
    /// The frame may exceed this by one message.
    pub bytes: u64,
}

/// What the caller must do about an Ack, in the commit that stores the changed contexts.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Acked {
    /// The numbers whose bodies are to be dropped. They are the oldest in the outbox.
    pub numbers: Range<u64>,
    /// Those of them that did not enter the queue.
    pub undelivered: Outcomes,
    /// To be sent after the commit.
    pub reply: Option<AckAck>,
}

impl Sender {
    /// A sender as it is after a start: with what was on disk, no open context and no link.
    pub fn recover(queue: Name, contexts: impl IntoIterator<Item = Context>, tally: Tally) -> Self {
        let (finished, contexts): (Vec<_>, Vec<_>) = contexts.into_iter().partition(Context::is_settled);
        let entry = |mut context: Context| {
            context.sent.get_or_insert(context.used.min(context.floor + CREDIT_OF_FORMAT_2));
            (context.id, context)
        };
        let contexts: BTreeMap<_, _> = contexts.into_iter().map(entry).collect();
        Self {
            queue,
            last_recovered: contexts.keys().next_back().copied(),
            contexts,
            tally,
            open: None,
            changed: BTreeMap::new(),
            finished,
            link: None,
        }
    }

    pub fn tally(&self) -> Tally {
        self.tally
    }

    pub fn contexts(&self) -> impl Iterator<Item = &Context> {
        self.contexts.values()
    }

    /// One that is unfinished, or has yet to be taken by [`Self::take_finished`].
    pub fn context(&self, id: ContextId) -> Option<&Context> {
        self.contexts.get(&id).or_else(|| self.finished.iter().find(|context| context.id == id))
    }

    /// The id under which an unacked message is sent. It differs from the one it was given only after a fork.
    pub fn current_id(&self, given: MessageId) -> Option<MessageId> {
        self.contexts.range(given.context..).find_map(|(_, context)| context.current_id(given))
    }

    pub fn blocked(&self) -> Option<(Blocked, Option<Limit>)> {
        self.link.as_ref()?.blocked
    }

    pub fn bytes_in_flight(&self) -> u64 {
        self.link.iter().flat_map(|link| &link.flight).map(|(_, bytes)| bytes).sum()
    }

    /// Whether half of the credit is left, and the context goes on. If not, it will soon need an Ack.
    pub fn has_slack(&self) -> bool {
        self.link.as_ref().zip(self.head()).is_some_and(|(link, head)| {
            let (messages, bytes) = (link.sent(head) - head.floor, self.bytes_in_flight());
            messages < link.credit.messages / 2
                && bytes < link.credit.bytes / 2
                && (self.open == Some(head.id) || link.sent(head) < head.used)
        })
    }

    /// Whether every unacked message is in flight.
    pub fn has_sent_all(&self) -> bool {
        let is_sent =
            |context: &Context| self.link.as_ref().is_some_and(|link| link.sent(context) == context.used);
        let mut unacked = self.contexts.values().filter(|context| !context.is_acked());
        unacked.next().is_none_or(is_sent) && unacked.next().is_none()
    }

    /// The unfinished contexts that changed since the last call, and the numbers whose outcomes may have.
    pub fn take_changed(&mut self) -> impl Iterator<Item = (&Context, RangeSet)> {
        let changed = std::mem::take(&mut self.changed).into_iter();
        changed.filter_map(|(id, numbers)| Some((self.contexts.get(&id)?, numbers)))
    }

    /// The contexts that finished since the last call. Only their receipts are still of use.
    pub fn take_finished(&mut self) -> Vec<Context> {
        std::mem::take(&mut self.finished)
    }

    /// Gives out `count` consecutive numbers, and returns the first. If that would take the open context
    /// past `most`, `new_context` is called; its stamp must exceed all before it.
    pub fn assign(
        &mut self,
        count: u64,
        tag: CommitTag,
        most: u64,
        new_context: impl FnOnce() -> ContextId,
    ) -> MessageId {
        if self.open.and_then(|id| self.contexts.get(&id)).is_some_and(|open| open.used + count > most) {
            self.close();
        }
        let id = *self.open.get_or_insert_with(new_context);
        let context = self.contexts.entry(id).or_insert_with(|| Context::new(id));
        let first = MessageId { context: id, number: context.used + 1 };
        context.used += count;
        context.lineage.push(first.number..context.used + 1, tag);
        self.changed.entry(id).or_default();
        first
    }

    /// The next message will open a new context.
    pub fn close(&mut self) {
        if let Some(closed) = self.open.take() {
            self.finish_if(closed, Context::is_settled);
        }
    }

    /// The same, if all the messages of the open context have ended, so that it finishes at once.
    pub fn close_if_idle(&mut self) {
        if self.open.and_then(|id| self.contexts.get(&id)).is_some_and(Context::is_settled) {
            self.close();
        }
    }

    /// See [`Lineage::spill`].
    pub fn spill(&mut self, id: ContextId, most: usize) -> Option<Lineage> {
        self.contexts.get_mut(&id)?.lineage.spill(most)
    }

    /// For a queue on the sender's own node: the commit that numbers messages also delivers them.
    pub fn deliver_here(&mut self, id: ContextId) {
        if let Some(context) = self.contexts.get_mut(&id) {
            (context.floor, context.lineage) = (context.used, Lineage::default());
        }
    }

    /// For a queue on the sender's own node: outcomes need no Ack.
    pub fn settle_here(&mut self, id: ContextId, numbers: Range<u64>, outcome: Outcome) {
        let settle = |context: &mut Context| context.outcomes.insert(outcome, numbers.clone());
        if self.contexts.get_mut(&id).is_some_and(settle) {
            self.changed.entry(id).or_default().insert(numbers);
            self.finish_if(id, Context::is_settled);
        }
    }

    /// Takes back `count` unacked messages, and returns how many at their end have never been sent. Those
    /// end with `outcome` now. The others do only if the receiver says that they have not arrived.
    ///
    /// This store may be a copy of one that went on sending. So the first `suspect` of them count as sent,
    /// if they are from before this start.
    pub fn withdraw(&mut self, first: MessageId, count: u64, suspect: u64, outcome: Outcome) -> u64 {
        let is_recovered = self.last_recovered.is_some_and(|last| first.context.stamp <= last.stamp);
        let Some(context) = self.contexts.get_mut(&first.context) else { return 0 };
        let (start, end) = (first.number, first.number + count);
        let suspect = if is_recovered { suspect.min(count) } else { 0 };
        let unsent = (context.sent.unwrap_or(context.used) + 1).clamp(start + suspect, end);
        context.withdrawn.insert(outcome, start..unsent);
        context.outcomes.insert(outcome, unsent..end);
        self.changed.entry(first.context).or_default().insert(start..end);
        end - unsent
    }

    /// What is to be sent in place of an unacked message, if it was withdrawn.
    pub fn mark(&self, id: MessageId) -> Option<Outcome> {
        self.contexts.get(&id.context)?.mark(id.number)
    }

    /// For an outbox that is being deleted: finishes every context if every message has ended, and
    /// says whether it did. The receiver need not hear of those that were never sent.
    pub fn try_finish_all(&mut self) -> bool {
        let has_ended = self.contexts.values().all(|context| context.outcomes.count() == context.used);
        if has_ended {
            self.finished.extend(std::mem::take(&mut self.contexts).into_values());
            (self.open, self.link) = (None, None);
        }
        has_ended
    }

    /// Starts again from the floor, on a new link. Follow it with [`Self::probes`].
    pub fn link_up(&mut self, credit: Credit) {
        self.link = Some(Link { credit, ..Link::default() });
        self.doubt_floors();
    }

    /// Has [`Self::probes`] ask whether the receiver still knows all that it has acked.
    pub fn doubt_floors(&mut self) {
        let Some(Link { unconfirmed, .. }) = &mut self.link else { return };
        unconfirmed
            .extend(self.contexts.values().filter(|context| context.floor > 0).map(|context| context.id));
        if unconfirmed.is_empty() && self.tally.total > 0 {
            unconfirmed.insert(ContextId::NONE);
        }
    }

    /// A snapshot that is taken before the next message may then have no number to give twice.
    pub fn link_down(&mut self) {
        self.link = None;
        self.close_if_idle();
    }

    /// What may be sent now, if anything.
    pub fn window(&self) -> Option<Window> {
        let (link, head) = (self.link.as_ref()?, self.head()?);
        let sent = link.sent(head);
        let offset = sent - head.floor;
        let messages = link.credit.messages.saturating_sub(offset).min(head.used - sent);
        let bytes = link.credit.bytes.saturating_sub(self.bytes_in_flight());
        (messages > 0 && bytes > 0 && link.flight.len() < FLIGHT_FRAMES).then_some(Window {
            first: MessageId { context: head.id, number: sent + 1 },
            offset,
            messages: messages.min(FRAME_MESSAGES as u64),
            bytes,
        })
    }

    /// For an outbox that has no credit: the marks at its front, which need none.
    pub fn marks(&self) -> Option<(Window, Vec<Entry>)> {
        let head = self.head().filter(|_| self.link.as_ref().is_some_and(|link| link.flight.is_empty()))?;
        let first = MessageId { context: head.id, number: head.floor + 1 };
        let marks: Vec<_> =
            (0..FRAME_MESSAGES as u64).map_while(|nth| self.mark(first.plus(nth))).map(Entry::Mark).collect();
        (!marks.is_empty())
            .then_some((Window { first, offset: 0, messages: marks.len() as u64, bytes: 0 }, marks))
    }

    /// The frame for the first entries of `window`, which must be the current one.
    pub fn transmit(&mut self, window: Window, entries: Vec<Entry>) -> Messages {
        let MessageId { context, number } = window.first;
        let last = number + entries.len() as u64 - 1;
        if let Some(head) = self.contexts.get_mut(&context).filter(|head| head.sent < Some(last)) {
            head.sent = Some(last);
            self.changed.entry(context).or_default();
        }
        if let Some(link) = &mut self.link {
            link.flight.push_back((last, entries.iter().map(Entry::size).sum()));
        }
        Messages { entries, ..self.probe(context, number) }
    }

    /// Whether it wants to hear from the receiver. If a spell passes without that, send [`Self::probes`].
    pub fn is_waiting(&self) -> bool {
        self.link.as_ref().is_some_and(|link| !link.unconfirmed.is_empty() || self.stuck_head().is_some())
    }

    /// Empty frames that ask where the receiver stands. Only its answer makes the sender repeat
    /// messages, so one that is merely slow to cross the link is not sent twice.
    pub fn probes(&self) -> Vec<Messages> {
        let Some(link) = &self.link else { return Vec::new() };
        let mut firsts: BTreeMap<_, _> =
            link.unconfirmed.iter().map(|id| (*id, self.floor(*id) + 1)).collect();
        firsts.extend(self.stuck_head().map(|head| (head.id, link.sent(head) + 1)));
        firsts.into_iter().map(|(id, first)| self.probe(id, first)).collect()
    }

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
        Messages { wants_history: Some(true), ..self.probe(id, self.floor(id) + 1) }
    }

    /// The receiver has other messages under the numbers from `first` on, so these go on in a new context.
    /// `tag` is the one that `first` was given.
    fn fork(&mut self, first: MessageId, tag: CommitTag) {
        let Some(context) = self.contexts.get_mut(&first.context) else { return };
        let forked = context.fork(first.number, tag);
        self.changed.entry(context.id).or_default().insert(first.number..first.number + forked.used);
        self.changed.entry(forked.id).or_default();
        self.contexts.insert(forked.id, forked);
        self.open = self.open.filter(|open| *open != first.context);
        if let Some(link) = &mut self.link {
            link.go_back();
        }
    }

    pub fn on_ack(&mut self, ack: &Ack) -> Acked {
        let mut acked = Acked::stateless(ack);
        let is_head = self.head().is_some_and(|head| head.id == ack.context);
        // An Ack with a lower total is from before the receiver knew of its loss.
        if ack.tally.total >= self.tally.total {
            self.tally.missing = ack.tally.missing;
        }
        if let Some(context) = self.contexts.get_mut(&ack.context) {
            // Bodies leave in order. A restored sender may hear of a context that it has yet to
            // reach; the receiver repeats that Ack until it is of use.
            if is_head {
                let in_flight = self.link.as_ref().map_or(context.floor, |link| link.sent(context));
                let through = if ack.refused.is_some() { in_flight } else { ack.through.min(context.used) };
                acked.numbers = context.floor + 1..through.max(context.floor) + 1;
                acked.undelivered = undelivered(ack, acked.numbers.clone());
                context.floor = acked.numbers.end - 1;
                let numbers = RangeSet::from(acked.numbers.clone());
                context.withdrawn.remove(&numbers);
                // What seemed never to have been sent may have been, before this store went back in time.
                context.outcomes.remove(&numbers.minus(&acked.undelivered.numbers()));
                context.lineage =
                    context.lineage.within(context.given_id(context.floor + 1).number..u64::MAX);
            }
            let reported = ack.outcomes.within(1..context.floor + 1);
            let recorded = context.outcomes.extend(&acked.undelivered) | context.outcomes.extend(&reported);
            if recorded || !acked.numbers.is_empty() {
                let changed = self.changed.entry(context.id).or_default();
                changed.insert(acked.numbers.clone());
                changed.extend(&reported.numbers());
            }
            if !acked.numbers.is_empty() {
                // Only now does the total count nothing that this outbox could still send again.
                self.tally.total = self.tally.total.max(ack.tally.total);
            }
            let mut release = ack.outcomes.numbers();
            release.remove(context.floor + 1..context.used + 1);
            // A restored sender may have lost outcomes that it released. They will not come again.
            let no_more = ack.refused.is_some() || (ack.released && ack.through >= context.used);
            // A receiver that is ahead has had numbers that this sender would give again.
            let is_spoilt = ack.refused.is_some() || ack.through > context.used;
            self.open.take_if(|open| *open == ack.context && (is_spoilt || no_more && !context.is_settled()));
            self.finish_if(ack.context, |context| context.is_settled() || (no_more && context.is_acked()));
            let finished = !self.contexts.contains_key(&ack.context);
            let reply = acked.reply.filter(|_| finished || !ack.needs_no_answer);
            acked.reply = reply.map(|reply| AckAck { release, finished, ..reply });
        } else if self.may_fork_to(ack.context) {
            acked.reply = None;
        }
        self.steer(ack, is_head);
        acked
    }

    /// The part of an Ack that is not stable: the window, the credit and the probes.
    fn steer(&mut self, ack: &Ack, was_head: bool) {
        let floor = self.contexts.get(&ack.context).map(|context| context.floor);
        let Some(link) = &mut self.link else { return };
        (link.credit, link.blocked) = (ack.credit, ack.blocked.map(|blocked| (blocked, ack.limit)));
        if ack.refused.is_some() || (ack.through >= floor.unwrap_or(0) && ack.tally.total >= self.tally.total)
        {
            link.unconfirmed.remove(&ack.context);
        }
        if was_head {
            link.flight.retain(|(last, _)| floor.is_some_and(|floor| *last > floor));
            if ack.missed == Some(link.round) {
                link.go_back();
            }
        }
    }

    /// The oldest context with unacked messages. No later one sends until it has drained.
    fn head(&self) -> Option<&Context> {
        self.contexts.values().find(|context| !context.is_acked())
    }

    /// A sender that has gone back may yet make a fork that it made before, and will then want its outcomes.
    fn may_fork_to(&self, id: ContextId) -> bool {
        let same_stamp = ContextId { random: 0, ..id }..id;
        self.contexts.range(same_stamp).any(|(_, context)| !context.is_acked())
    }

    /// The head, if only an Ack can move it on.
    fn stuck_head(&self) -> Option<&Context> {
        let link = self.link.as_ref()?;
        self.head().filter(|_| !link.flight.is_empty() || self.window().is_none())
    }

    fn floor(&self, id: ContextId) -> u64 {
        self.contexts.get(&id).map_or(0, |context| context.floor)
    }

    fn probe(&self, context: ContextId, first: u64) -> Messages {
        Messages {
            queue: self.queue.clone(),
            context,
            first,
            floor: self.floor(context),
            total: self.tally.total,
            round: self.link.as_ref().map(|link| link.round).unwrap_or_default(),
            timings: None,
            can_wait: false,
            tags: None,
            wants_history: None,
            entries: Vec::new(),
        }
    }

    fn finish_if(&mut self, id: ContextId, is_done: impl FnOnce(&Context) -> bool) {
        if self.open != Some(id) && self.contexts.get(&id).is_some_and(is_done) {
            self.finished.extend(self.contexts.remove(&id));
        }
    }
}

impl Link {
    fn go_back(&mut self) {
        self.flight.clear();
        self.round = Round(!self.round.0);
    }

    fn sent(&self, head: &Context) -> u64 {
        self.flight.back().map_or(head.floor, |(last, _)| *last)
    }
}

impl Acked {
    /// The answer to an Ack for a context that the sender does not know. It needs no state.
    pub fn stateless(ack: &Ack) -> Self {
        let reply =
            AckAck { release: ack.outcomes.numbers(), ..AckAck::finishing(ack.queue.clone(), ack.context) };
        Self { numbers: 0..0, undelivered: Outcomes::default(), reply: Some(reply) }
    }
}

impl AckAck {
    /// Says that the sender is done with a context, and no more.
    pub fn finishing(queue: Name, context: ContextId) -> Self {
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
