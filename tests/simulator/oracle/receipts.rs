//! A receipt never lies.

use onceq_protocol::{MessageId, Outcome, Progress};

use super::{Acceptance, Nth, Oracle, Serial, require};
use crate::world::Checked;

impl Oracle {
    /// Each id that a store has given, with its message.
    pub(crate) fn given(&self, node: usize) -> impl DoubleEndedIterator<Item = (Serial, MessageId)> {
        let all = self.machines[node].history.accepted.values().flatten();
        all.map(|nth| (self.acceptances[*nth].serial, self.acceptances[*nth].id))
    }

    /// Whether a receipt has said `lost` of this message.
    pub(crate) fn is_called_lost(&self, node: usize, serial: Serial) -> bool {
        self.records[serial]
            .acceptances
            .iter()
            .any(|nth| self.machines[node].history.called_lost.contains_key(nth))
    }

    /// `is_last` is for a receipt that has had all the time it needs.
    pub(crate) fn receipt(
        &mut self,
        node: usize,
        (serial, id): (Serial, MessageId),
        progress: Progress,
        is_last: bool,
    ) -> Checked {
        let accepted = self.machines[node].history.accepted.get(&serial).into_iter().flatten();
        // The question may be older than a restore.
        let Some(nth) = accepted.copied().find(|nth| self.acceptances[*nth].id == id) else { return Ok(()) };
        if is_last {
            self.see(match progress {
                Progress::Ended(outcome) => outcome.word(),
                _ => "receipts that stay delivered",
            });
        }
        require(
            self.is_true(node, nth, progress, is_last)?,
            serial,
            &format!("has the receipt {progress:?} under {id}"),
        )
    }

    fn is_true(&mut self, node: usize, nth: Nth, progress: Progress, is_last: bool) -> Result<bool, String> {
        let (acceptance, [sender, destination]) = (&self.acceptances[nth], self.ends(nth));
        let is_known = |later: &Nth| self.machines[node].history.accepted[&acceptance.serial].contains(later);
        if let Some(later) = acceptance.successors.iter().copied().rfind(is_known) {
            // The question may be older than the redrive.
            let was_so = !is_last
                && matches!(progress, Progress::Ended(outcome) if acceptance.withdrawals.contains(&outcome));
            // One that was in doubt may have been redriven at its destination too.
            return Ok(was_so
                || acceptance.revisions.contains(&progress)
                || self.is_true(node, later, progress, is_last)?);
        }
        let is_undisturbed = !sender.is_copied
            && !destination.is_copied
            && sender.history.orders(&self.flow(nth).to).delete.is_none();
        if let Some(&last) = acceptance.revisions.last().filter(|_| is_last && is_undisturbed) {
            self.see("receipts that follow a redrive");
            return Ok(progress == last);
        }
        Ok(match progress {
            _ if acceptance.revisions.contains(&progress) => true,
            Progress::Queued => !is_last,
            Progress::Delivered => acceptance.has_arrived() && (!is_last || self.may_stay_delivered(nth)),
            Progress::Ended(outcome) if acceptance.endings.contains(&outcome) => true,
            Progress::Ended(outcome) if self.has_namesake_that_ended(nth, outcome) => true,
            Progress::Ended(Outcome::Lost) => {
                self.machines[node].history.called_lost.entry(nth).or_insert(self.now);
                acceptance.has_arrived() && acceptance.is_forgotten
            }
            Progress::Ended(Outcome::InDoubt) => self.may_be_in_doubt(nth),
            Progress::Ended(outcome) => {
                // A message that is purged, or acked by a destination that then lost it, has no body left
                // to be removed for another reason.
                let is_overtaken = outcome == Outcome::Duplicate && self.has_twin(nth)
                    || outcome == Outcome::TooLarge && self.record(nth).is_too_large
                    || outcome == Outcome::Expired
                        && acceptance.timing.ttl.is_some_and(|ttl| self.may_be_older_than(nth, ttl));
                let is_gone =
                    !acceptance.withdrawals.is_empty() || acceptance.has_arrived() && acceptance.is_forgotten;
                let has_cause = acceptance.withdrawals.contains(&outcome) || is_overtaken && is_gone;
                self.deny(nth)?;
                has_cause
            }
        })
    }

    /// Its sender says that it has not arrived and never will.
    pub(super) fn deny(&mut self, nth: Nth) -> Checked {
        let acceptance = &mut self.acceptances[nth];
        acceptance.is_denied = true;
        let is_true = !acceptance.has_arrived() || acceptance.is_copied || acceptance.is_forgotten;
        require(is_true, acceptance.serial, "is denied, but has arrived")
    }

    fn may_stay_delivered(&self, nth: Nth) -> bool {
        let acceptance = &self.acceptances[nth];
        // A destination that went back, and then forgot a later context, cannot tell what it lost of this one.
        acceptance.may_stay_delivered
            || (acceptance.is_forgotten || self.ends(nth)[1].is_copied) && self.is_too_old(nth)
    }

    pub(super) fn may_be_in_doubt(&self, nth: Nth) -> bool {
        let (acceptance, record) = (&self.acceptances[nth], self.record(nth));
        // A copy of the sender hears that a number was passed over or lost, but no longer why.
        let was_passed = acceptance.is_forgotten
            || !acceptance.withdrawals.is_empty()
            || acceptance.timing.ttl.is_some()
            || record.is_too_large
            || self.has_twin(nth);
        let [sender, destination] = self.ends(nth);
        let is_cloned =
            self.machines.iter().filter(|machine| machine.identity == sender.identity).count() > 1;
        // Or it hears that a number was lost, which it has given again since a revert.
        let is_taken_for_lost = sender.is_reverted && destination.is_copied && self.shares_its_id(nth);
        self.is_too_old(nth) || (acceptance.is_copied || is_cloned) && was_passed || is_taken_for_lost
    }

    /// Three accidents to one id: a revert gave it to two messages, the destination lost the one and acked the
    /// other, and it then went back to where it still had the first. The sender keeps no tag once it has an Ack.
    fn has_namesake_that_ended(&self, nth: Nth, outcome: Outcome) -> bool {
        let acceptance = &self.acceptances[nth];
        let is_back = |other: &Acceptance| {
            other.id == acceptance.id && other.is_forgotten && other.endings.contains(&outcome)
        };
        acceptance.has_arrived() && acceptance.is_forgotten && self.acceptances.iter().any(is_back)
    }

    fn shares_its_id(&self, nth: Nth) -> bool {
        self.acceptances.iter().filter(|other| other.id == self.acceptances[nth].id).count() > 1
    }

    /// With no copy of a store, only a stray frame is ever refused. A fork keeps the stamp of its context.
    pub(super) fn is_too_old(&self, nth: Nth) -> bool {
        self.ends(nth).iter().any(|end| end.is_copied)
            && self.too_old.iter().any(|context| context.stamp == self.acceptances[nth].id.context.stamp)
    }
}
