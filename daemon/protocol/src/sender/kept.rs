//! What a sender still has to do for messages that its peer has taken: keep their bodies in case they are lost
//! further on, and tell the node that they came from how they fare.

use std::ops::Range;

use super::Sender;
use crate::{Context, ContextId, MessageId, RangeSet};

impl Sender {
    /// Whether all its messages are kept until they end. If not, only a route's are kept, until they arrive.
    pub fn set_keeps_until_consumed(&mut self, keeps: bool) {
        if std::mem::replace(&mut self.keeps_until_consumed, keeps) != keeps {
            self.untidy.extend(
                self.contexts.values().filter(|context| !context.is_tidy()).map(|context| context.id),
            );
        }
    }

    pub fn keeps_until_consumed(&self, context: &Context) -> bool {
        self.keeps_until_consumed || context.keeps_until_consumed
    }

    /// How many acked messages still have their body here.
    pub fn kept(&self) -> u64 {
        self.contexts.values().map(|context| context.kept.count()).sum()
    }

    /// The total that frames state. A message that can be sent again is not to count as missing.
    pub(super) fn stated_total(&self) -> u64 {
        self.tally.total.saturating_sub(self.kept())
    }

    /// Notes that messages which have just been numbered stand for a peer's. `keeps` is what its frame said.
    pub fn relay(&mut self, first: MessageId, count: u64, keeps: bool) {
        let Some(context) = self.contexts.get_mut(&first.context) else { return };
        context.relayed.insert(first.number..first.number + count);
        context.keeps_until_consumed |= keeps;
        self.note_change(first.context, &(first.number..first.number + count).into());
    }

    /// For [`Context::first_position`], after an Ack that has kept some bodies.
    pub fn note_position(&mut self, id: MessageId, position: u64) {
        if let Some(context) = self.contexts.get_mut(&id.context) {
            context.first_position = (position + 1).saturating_sub(id.number);
        }
    }

    /// A context that may have [`Self::spare_bodies`] or [`Context::to_pass_back`], until [`Self::note_tidied`].
    pub fn first_untidy(&self) -> Option<ContextId> {
        self.untidy.first().copied()
    }

    pub fn note_tidied(&mut self, id: ContextId) {
        self.untidy.remove(&id);
    }

    /// The kept numbers whose bodies are no longer needed.
    pub fn spare_bodies(&self, context: &Context) -> RangeSet {
        let first_needed = if self.keeps_until_consumed(context) { 1 } else { context.delivered() + 1 };
        context.kept.minus(&context.outcomes.unsettled(context.kept.within(first_needed..u64::MAX)))
    }

    /// The caller has dropped the bodies of these acked numbers.
    pub fn note_dropped(&mut self, id: ContextId, numbers: Range<u64>) {
        self.tidy(id, numbers.clone(), |context| {
            context.kept.remove(numbers);
            context.forget_tags();
        });
    }

    /// The caller has passed back all that is known of these numbers, and of all before them.
    pub fn note_passed_back(&mut self, id: ContextId, numbers: Range<u64>) {
        self.tidy(id, numbers.clone(), |context| {
            context.passed_back = context.passed_back.max(context.delivered().min(numbers.end - 1));
            context.relayed.subtract(&context.outcomes.within(numbers).numbers());
        });
    }

    fn tidy(&mut self, id: ContextId, numbers: Range<u64>, change: impl FnOnce(&mut Context)) {
        let Some(context) = self.contexts.get_mut(&id) else { return };
        change(context);
        self.changed.entry(id).or_default().insert(numbers);
        self.finish_if(id, Context::is_settled);
    }
}

impl Context {
    /// Tags are needed only for the numbers that may be sent.
    pub(super) fn forget_tags(&mut self) {
        self.lineage = self.lineage.within(self.given_id(self.stated_floor() + 1).number..u64::MAX);
    }
}
