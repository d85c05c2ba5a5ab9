//! A receipt never lies, however far away its message is. And in the end, each message has come as far as it could.

use onceq_engine::Receipt;
use onceq_protocol::{Outcome, Progress};

use super::oracle::{Nth, Oracle};
use crate::{names::index_of, oracle::require, world::Checked};

impl Oracle {
    /// `is_last` is for a receipt that has had all the time it needs.
    pub(super) fn receipt(&mut self, nth: Nth, receipt: &Receipt, is_last: bool) -> Checked {
        let (acceptance, flow) = (&self.acceptances[nth], self.flow_of(nth));
        let (serial, mut legs) = (acceptance.serial, self.legs_of(flow));
        if receipt.progress == Progress::Ended(Outcome::Consumed)
            && acceptance.accidents() == 0
            && !self.has_twin(nth)
        {
            let is_consumed =
                |leg| acceptance.legs.get(&leg).is_some_and(|endings| endings.contains(&Outcome::Consumed));
            require(legs.all(is_consumed), serial, "is called consumed before all its copies are")?;
        }
        drop(legs);
        let Some(copies) = &receipt.copies else { return self.receipt_of_copy(nth, receipt, is_last) };
        let least = copies.receipts.iter().map(|copy| copy.progress.rank()).min();
        require(least == Some(receipt.progress.rank()), serial, "has a receipt that is not its laggard's")?;
        let own = self
            .legs_of(flow)
            .map(|leg| &self.plan.legs[leg])
            .filter(|leg| leg.way[0] == self.plan.flows[flow].from);
        let is_listed = |address| copies.receipts.iter().any(|copy| copy.address.as_ref() == Some(&address));
        require(
            own.map(|leg| leg.address()).all(is_listed),
            serial,
            "has a receipt that lacks a destination",
        )?;
        copies.receipts.iter().try_for_each(|copy| self.receipt_of_copy(nth, copy, is_last))
    }

    fn legs_of(&self, flow: usize) -> impl Iterator<Item = usize> {
        (0..self.plan.legs.len()).filter(move |leg| self.plan.legs[*leg].flow == flow)
    }

    fn receipt_of_copy(&mut self, nth: Nth, receipt: &Receipt, is_last: bool) -> Checked {
        let (acceptance, flow) = (&self.acceptances[nth], self.flow_of(nth));
        let is_meant = |leg: &usize| {
            receipt.address.as_ref().is_none_or(|address| self.plan.legs[*leg].address() == *address)
        };
        let (leg, is_untouched) = (self.legs_of(flow).find(is_meant), acceptance.accidents() == 0);
        let endings = leg.and_then(|leg| acceptance.legs.get(&leg));
        let last_node = receipt
            .address
            .as_ref()
            .and_then(|address| address.node.as_ref())
            .map(|way| first_of(way.as_str()));
        let has_arrived = match leg {
            // A sender that has gone back may not hear again that it was a repeat.
            Some(_) => endings.is_some() || (self.has_twin(nth) && !is_untouched),
            // A node with no subscribers stores nothing, and a sender that has gone back may not hear that again.
            None => {
                last_node.is_some_and(|node| acceptance.visited.contains(&node))
                    || (!is_untouched
                        && acceptance.removals.iter().any(|(_, outcome)| *outcome == Outcome::NoSubscribers))
            }
        };
        let is_true = match (receipt.progress, leg) {
            (Progress::Queued, _) => !is_last,
            (Progress::Delivered, _) => has_arrived && !(is_last && is_untouched),
            (Progress::Ended(Outcome::Untracked | Outcome::Lost), _) => {
                (has_arrived || leg.is_none()) && !is_untouched
            }
            (Progress::Ended(outcome @ (Outcome::Consumed | Outcome::Rejected)), Some(_)) => {
                endings.is_some_and(|endings| endings.contains(&outcome))
            }
            // It must have ended just so, and just there.
            (Progress::Ended(outcome), Some(leg)) if is_untouched && outcome.state().is_failure() => {
                let way = &self.plan.legs[leg].way;
                let at = receipt.at.as_ref().map_or(0, |at| at.hops());
                let is_there = |hop: usize| match hop + 1 == way.len() {
                    true => endings.is_some_and(|endings| endings.contains(&outcome)),
                    false => {
                        !has_arrived
                            && (acceptance.removals.contains(&(way[hop], outcome))
                                || acceptance.purged_at.contains(&way[hop]))
                    }
                };
                is_there(at)
                    || ((way.len() == 2 || receipt.address.is_none()) && (1..way.len()).any(is_there))
            }
            (Progress::Ended(outcome), _) => self.has_cause(nth, outcome),
        };
        require(is_true, acceptance.serial, &format!("has the receipt {receipt:?}"))?;
        if receipt.at.is_some() {
            self.see(match (receipt.progress, &receipt.blocked) {
                (Progress::Queued, Some(_)) => "receipts that say why they wait further on",
                (Progress::Queued, None) => "receipts that wait further on",
                _ => "failures further on",
            });
        }
        if let (Progress::Ended(outcome), true) = (receipt.progress, is_last) {
            self.see(outcome.word());
        }
        Ok(())
    }

    /// Two accidents to one id: a revert gave it to two messages, and the node that would have noticed lost the first.
    fn is_taken_for_namesake(&self, nth: Nth) -> bool {
        let (acceptance, origin) = (&self.acceptances[nth], self.plan.flows[self.flow_of(nth)].from);
        let mut namesakes = self
            .acceptances
            .iter()
            .filter(|other| other.id == acceptance.id && other.forgotten_by.contains(&origin));
        namesakes.any(|other| other.forgotten_by.iter().any(|node| *node != origin))
    }

    /// Once all has drained.
    pub(super) fn check_arrivals(&self) -> Checked {
        for (nth, acceptance) in self.acceptances.iter().enumerate() {
            let flow = &self.plan.flows[self.flow_of(nth)];
            // Each node keeps it until it has arrived, unless that loses it or is told to drop it.
            let is_dropped = !acceptance.purged_at.is_empty() && !acceptance.forgotten_by.is_empty();
            let has_lost_last_copy = acceptance.forgotten_by.contains(&flow.from) || is_dropped;
            let is_kept = self.plan.keepers.contains(&flow.from) && acceptance.accidents() < 2;
            // For a topic, arriving is being published on the next node.
            let is_lost_by_publisher =
                !is_kept && acceptance.forgotten_by.iter().any(|node| flow.publishers.contains(node));
            if has_lost_last_copy
                || self.is_taken_for_namesake(nth)
                || is_lost_by_publisher
                || self.was_removed(nth)
                || self.has_twin(nth)
            {
                continue;
            }
            for leg in self.legs_of(self.flow_of(nth)) {
                let (queue, endings) = (self.plan.legs[leg].address(), acceptance.legs.get(&leg));
                require(endings.is_some(), acceptance.serial, &format!("never reaches {queue}"))?;
                let is_lost = !is_kept && acceptance.forgotten_by.contains(&self.plan.legs[leg].node());
                let has_ended = endings.is_some_and(|endings| !endings.is_empty());
                require(has_ended || is_lost, acceptance.serial, &format!("has vanished from {queue}"))?;
            }
        }
        Ok(())
    }
}

/// The node at the far end of a way.
fn first_of(way: &str) -> usize {
    index_of(way.split('@').next().unwrap_or(way))
}
