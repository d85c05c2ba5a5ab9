//! The sender's side of one outbox.

mod acks;
mod kept;
mod window;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

pub use acks::Acked;
use onceq_api::Address;
use window::Link;
pub use window::Window;

use crate::{CommitTag, Context, ContextId, Lineage, MessageId, Outcome, RangeSet, Tally};

/// The most credit that a release which wrote format 2 ever gave.
const CREDIT_OF_FORMAT_2: u64 = 32_768;

/// Numbers messages, sends them within the credit, and records what becomes of them.
///
/// Its stable state is its [`Context`]s and its [`Tally`]. The caller keeps the bodies, in order.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Sender {
    queue: Address,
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
    /// Whether all its messages are to be kept until they end.
    keeps_until_consumed: bool,
    /// The contexts that may have bodies to drop, or news to pass back.
    untidy: BTreeSet<ContextId>,
}

impl Sender {
    /// A sender as it is after a start: with what was on disk, no open context and no link.
    pub fn recover(queue: Address, contexts: impl IntoIterator<Item = Context>, tally: Tally) -> Self {
        let (finished, contexts): (Vec<_>, Vec<_>) = contexts.into_iter().partition(Context::is_settled);
        let entry = |mut context: Context| {
            context.sent.get_or_insert(context.used.min(context.floor + CREDIT_OF_FORMAT_2));
            (context.id, context)
        };
        let contexts: BTreeMap<_, _> = contexts.into_iter().map(entry).collect();
        Self {
            queue,
            last_recovered: contexts.keys().next_back().copied(),
            untidy: contexts
                .values()
                .filter(|context| !context.is_tidy())
                .map(|context| context.id)
                .collect(),
            keeps_until_consumed: false,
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

    /// Whether any message has yet to reach the destination queue.
    pub fn has_undelivered(&self) -> bool {
        self.is_resending() || self.contexts.values().any(|context| context.delivered() < context.used)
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
        let arrived = self.queue.node.is_some().then_some(0);
        let context = self.contexts.entry(id).or_insert_with(|| Context { arrived, ..Context::new(id) });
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
            self.note_change(id, &numbers.into());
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
        self.note_change(first.context, &(start..end).into());
        end - unsent
    }

    /// What is to be sent in place of a message, as in [`Context::mark`].
    pub fn mark(&self, id: MessageId) -> Option<Outcome> {
        self.contexts.get(&id.context)?.mark(id.number)
    }

    /// For an outbox that is being deleted: finishes every context if every message has ended, and
    /// says whether it did. The receiver need not hear of those that were never sent.
    pub fn try_finish_all(&mut self) -> bool {
        let has_ended = self.contexts.values().all(Context::has_ended);
        if has_ended {
            self.finished.extend(std::mem::take(&mut self.contexts).into_values());
            (self.open, self.link) = (None, None);
        }
        has_ended
    }

    /// The oldest context with unacked messages. No later one sends until it has drained.
    fn head(&self) -> Option<&Context> {
        self.contexts.values().find(|context| !context.is_acked())
    }

    fn note_change(&mut self, id: ContextId, numbers: &RangeSet) {
        self.changed.entry(id).or_default().extend(numbers);
        if self.contexts.get(&id).is_some_and(|context| !context.is_tidy()) {
            self.untidy.insert(id);
        }
    }

    fn finish_if(&mut self, id: ContextId, is_done: impl FnOnce(&Context) -> bool) {
        if self.open != Some(id) && self.contexts.get(&id).is_some_and(is_done) {
            self.finished.extend(self.contexts.remove(&id));
            self.untidy.remove(&id);
            if let Some(link) = &mut self.link {
                link.stop_resending(id);
            }
        }
    }
}
