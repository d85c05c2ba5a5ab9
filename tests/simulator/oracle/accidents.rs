//! What it excuses, and for which messages, when a store goes back in time or is cloned.

use std::{collections::BTreeSet, ops::RangeInclusive};

use onceq_protocol::{Ack, AckAck, ContextId};

use super::{History, Nth, Oracle};

impl Oracle {
    /// A node's store is replaced by one that knows only `history`; with `is_revert`, its memory too.
    pub(crate) fn go_back(&mut self, node: usize, history: History, is_revert: bool) {
        let kept: BTreeSet<Nth> = history.accepted.values().flatten().copied().collect();
        let gone = self.machines[node].history.accepted.values().flatten().filter(|nth| !kept.contains(nth));
        for nth in gone.copied().collect::<Vec<_>>() {
            self.spec(nth).abandon(nth);
        }
        self.note_copy(&history);
        for nth in 0..self.acceptances.len() {
            let flow = self.flow(nth);
            let is_unknown = flow.to.node == node && !history.entered.contains_key(&nth);
            if is_unknown && !flow.spec.is_queued(nth) {
                self.acceptances[nth].is_forgotten = true;
                self.spec(nth).unget(nth);
            }
            self.acceptances[nth].is_verdict_lost |= is_unknown;
        }
        let machine = &mut self.machines[node];
        (machine.history, machine.is_copied) = (history, true);
        machine.is_reverted |= is_revert;
    }

    /// A copy of a node's store starts on another machine.
    pub(crate) fn add_clone(&mut self, node: usize) {
        self.machines[node].is_copied = true;
        let machine = self.machines[node].clone();
        self.note_copy(&machine.history);
        self.machines.push(machine);
    }

    /// Each copy has released the outcomes of contexts that only the other knew, and of those they shared.
    pub(crate) fn note_clone_stopped(&mut self, clone: usize) {
        for node in [clone, self.machines[clone].identity] {
            for nth in self.machines[node].history.accepted.values().flatten() {
                self.acceptances[*nth].may_stay_delivered = true;
            }
        }
    }

    /// A copy of a sender's store is about to run.
    fn note_copy(&mut self, history: &History) {
        for nth in history.accepted.values().flatten().copied() {
            let acceptance = &mut self.acceptances[nth];
            acceptance.may_stay_delivered |= !acceptance.endings.is_empty() || acceptance.is_forgotten;
        }
        for nth in history.queues.values().flat_map(|queue| queue.unacked.values().copied()) {
            self.acceptances[nth].is_copied = true;
            if !self.spec(nth).is_queued(nth) {
                self.spec(nth).unget(nth);
            }
        }
    }

    pub(crate) fn note_ack(&mut self, ack: &Ack) {
        if ack.context == ContextId::NONE {
            return;
        }
        let asked_from = ack.skipped_above.unwrap_or(0) + 1;
        let lacks_tags = ack
            .history
            .as_ref()
            .is_some_and(|history| history.commits() > 0 && history.numbers().start > asked_from);
        let turns = [
            (ack.history.is_some(), "histories asked for"),
            (lacks_tags, "histories with forgotten tags"),
            (ack.refused.is_some(), "refused contexts"),
        ];
        turns.into_iter().filter(|(holds, _)| *holds).for_each(|(_, what)| self.see(what));
        if ack.refused.is_some() || lacks_tags {
            self.too_old.insert(ack.context);
        }
    }

    /// `from` has said that it has no such outbox, so `to` adds up what it has missed of that and forgets it.
    pub(crate) fn note_ack_ack(&mut self, from: usize, to: usize, frame: &AckAck) {
        let route = [from, to].map(|node| self.machines[node].identity);
        for nth in (0..self.acceptances.len()).filter(|_| frame.no_outbox.is_some()) {
            let is_of_it = self.ends(nth).map(|end| end.identity) == route
                && self.flow(nth).to.queue == frame.queue.queue;
            let acceptance = &mut self.acceptances[nth];
            acceptance.outboxes_forgotten += u64::from(is_of_it && acceptance.has_arrived());
        }
    }

    /// What `missing` may be at `node` for the peer `other`. A message must be counted if its sender's store
    /// has had an Ack for it, in an outbox that has stood since. One that only a lost store knew of may be.
    pub(crate) fn missing(&self, node: usize, other: usize) -> RangeInclusive<u64> {
        let (mut least, mut unknown, mut most) = (0, 0, 0);
        for (nth, acceptance) in self.acceptances.iter().enumerate().filter(|(_, each)| each.has_arrived()) {
            let [sender, destination] = self.ends(nth);
            if ![(node, other), (other, node)].contains(&(sender.identity, destination.identity)) {
                continue;
            }
            let is_deleted = sender.history.orders(&self.flow(nth).to).delete.is_some();
            let is_gone = !destination.history.entered.contains_key(&nth);
            let is_forwarded = sender.history.forwarded.contains(&nth);
            least += u64::from(is_gone && is_forwarded && !is_deleted && !sender.is_copied);
            // It is back from a past that was given up, where its sender never heard of it. That hides one loss.
            unknown += u64::from(!is_gone && !is_forwarded && acceptance.is_forgotten);
            most += match sender.is_copied {
                false => u64::from(is_gone) + acceptance.returns,
                // It may know of arrivals that it then repeats, or of an outbox that has been forgotten as gone.
                true => acceptance.arrivals - u64::from(!is_gone) + acceptance.outboxes_forgotten,
            };
        }
        least.saturating_sub(unknown)..=most
    }
}
