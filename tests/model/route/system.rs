//! Three nodes in a row. The middle one has the receiver of the first hop, and the sender of the second.

use std::collections::{BTreeMap, BTreeSet};

use onceq_protocol::{Frame, MessageId, Outcome, Progress};
use onceq_tests::{Spec, Violation};

use super::hop::{Hop, Inbox, Outbox};
use crate::system::require;

/// What may still happen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Bounds {
    pub(super) messages: u8,
    pub(super) crashes: u8,
    /// The middle node or the last, from a backup taken at any earlier moment. The first of those is a wipe.
    pub(super) restored: Option<usize>,
    /// Whether the first node keeps messages until they are consumed.
    pub(super) keeps: bool,
}

/// Each number is that of a hop, or of a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Put,
    Transmit(usize),
    Probe(usize),
    RepeatAcks(usize),
    Deliver(usize),
    Lose(usize),
    Consume,
    Crash(usize),
    BackUp(usize),
    Restore,
}

/// What the last node has on its disk beside its barriers.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct Destination {
    queue: Vec<(MessageId, u8)>,
    /// A message stands for its own first id.
    arrivals: BTreeSet<u8>,
}

/// For each of the middle node's ids, that of the first node.
type Relays = BTreeMap<MessageId, MessageId>;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Backup {
    Middle(Inbox, Outbox, Relays),
    Last(Inbox, Destination),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Route {
    left: Bounds,
    hops: [Hop; 2],
    relays: Relays,
    destination: Destination,
    backup: Option<Backup>,
    was_restored: bool,
    spec: Spec<u8>,
    ids: Vec<MessageId>,
    consumed: BTreeSet<u8>,
    pub(super) has_stopped_a_repeat: bool,
    pub(super) has_arrived_again: bool,
    violation: Option<Violation>,
}

impl Route {
    pub(super) fn new(bounds: Bounds) -> Self {
        Self {
            left: bounds,
            hops: [Hop::new("q@last", bounds.keeps), Hop::new("q", false)],
            relays: Relays::new(),
            destination: Destination::default(),
            backup: None,
            was_restored: false,
            spec: Spec::default(),
            ids: Vec::new(),
            consumed: BTreeSet::new(),
            has_stopped_a_repeat: false,
            has_arrived_again: false,
            violation: None,
        }
    }

    pub(super) fn actions(&self) -> Vec<Action> {
        use Action::*;
        let mut actions = vec![
            (Put, self.ids.len() < self.left.messages.into()),
            (Consume, !self.destination.queue.is_empty()),
            (Restore, self.backup.is_some()),
        ];
        actions.extend(self.left.restored.map(|node| (BackUp(node), true)));
        actions.extend((0..3).map(|node| (Crash(node), self.left.crashes > 0)));
        for (nth, hop) in self.hops.iter().enumerate() {
            let is_free = hop.channel.is_empty();
            actions.extend([
                (Transmit(nth), is_free && hop.sender.window().is_some()),
                (Probe(nth), is_free && hop.sender.is_waiting()),
                (RepeatAcks(nth), is_free && hop.receiver.is_waiting()),
                (Deliver(nth), !is_free),
                (Lose(nth), !is_free),
            ]);
        }
        actions.into_iter().filter_map(|(action, is_enabled)| is_enabled.then_some(action)).collect()
    }

    pub(super) fn apply(&mut self, action: Action) {
        self.act(action);
        let [first, second] = &mut self.hops;
        first.tidy(|_, _| unreachable!("the first node relays nothing"));
        second.tidy(|own, end| {
            let MessageId { context, number } = self.relays[&own];
            match end {
                Some(end) => first.receiver.settle(context, number..number + 1, end),
                None => return first.receiver.arrive(context, number..number + 1),
            }
            self.relays.remove(&own);
        });
        self.hops.iter_mut().for_each(Hop::commit);
        self.violation = self.violation.take().or(self.check_receipts().err());
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Put => {
                self.spec.put(self.ids.len() as u8);
                self.ids.push(self.hops[0].put(self.ids.len() as u8, 0));
            }
            Action::Transmit(hop) => self.hops[hop].transmit(),
            Action::Probe(hop) => self.hops[hop]
                .sender
                .probes()
                .into_iter()
                .for_each(|probe| self.hops[hop].send(Frame::Messages(probe))),
            Action::RepeatAcks(hop) => self.hops[hop].receiver.repeat(),
            Action::Deliver(hop) => self.deliver(hop),
            Action::Lose(hop) => self.hops[hop].channel.clear(),
            Action::Consume => {
                let (MessageId { context, number }, message) = self.destination.queue.remove(0);
                self.consumed.insert(message);
                self.hops[1].receiver.settle(context, number..number + 1, Outcome::Consumed);
            }
            Action::Crash(node) => {
                self.left.crashes -= 1;
                self.restart(node);
            }
            Action::BackUp(node) => {
                let [first, second] = self.hops.clone();
                self.left.restored = None;
                self.backup = Some(match node {
                    1 => Backup::Middle(first.inbox, second.outbox, self.relays.clone()),
                    _ => Backup::Last(second.inbox, self.destination.clone()),
                });
            }
            Action::Restore => self.restore(),
        }
    }

    fn deliver(&mut self, hop: usize) {
        let frame = self.hops[hop].channel.pop_front().unwrap();
        let [first, second] = &mut self.hops;
        if hop == 0 {
            return first.deliver(frame, |theirs, message, keeps| {
                let own = second.put(message, self.was_restored.into());
                second.sender.relay(own, 1, keeps);
                self.relays.insert(own, theirs);
                None
            });
        }
        second.deliver(frame, |id, message, _| {
            if !self.destination.arrivals.insert(message) {
                self.has_stopped_a_repeat = true;
                return Some(Outcome::Duplicate);
            }
            self.has_arrived_again |= self.spec.has_arrived(message);
            self.violation = self.violation.take().or(self.spec.get(message).err());
            self.destination.queue.push((id, message));
            None
        });
    }

    fn restore(&mut self) {
        let node = match self.backup.take().unwrap() {
            Backup::Middle(inbox, outbox, relays) => {
                (self.hops[0].inbox, self.hops[1].outbox, self.relays) = (inbox, outbox, relays);
                1
            }
            Backup::Last(inbox, destination) => {
                self.destination
                    .arrivals
                    .difference(&destination.arrivals)
                    .for_each(|lost| self.spec.unget(*lost));
                (self.hops[1].inbox, self.destination) = (inbox, destination);
                2
            }
        };
        // The engine drops its links to a peer's old boot before it probes the new one.
        self.hops[node - 1].channel.retain(|frame| !matches!(frame, Frame::Ack(_)));
        self.was_restored = true;
        self.restart(node);
    }

    fn restart(&mut self, node: usize) {
        self.hops.get_mut(node).into_iter().for_each(Hop::restart_sender);
        self.hops.get_mut(node.wrapping_sub(1)).into_iter().for_each(Hop::restart_receiver);
    }

    fn receipts(&self) -> impl Iterator<Item = (u8, Progress)> {
        (0..).zip(self.ids.iter().map(|id| self.hops[0].progress(*id)))
    }

    fn check_receipts(&self) -> Result<(), Violation> {
        self.receipts().try_for_each(|(message, progress)| match progress {
            Progress::Queued => Ok(()),
            Progress::Delivered => self.spec.ack(message),
            Progress::Ended(Outcome::Consumed) => {
                require(self.consumed.contains(&message), "a false `consumed`")
            }
            Progress::Ended(Outcome::Duplicate | Outcome::Untracked) if self.was_restored => {
                self.spec.ack(message)
            }
            Progress::Ended(other) => Err(format!("the outcome {other:?} came from nowhere")),
        })
    }

    /// Goes on with no more faults, and says what is wrong at the end.
    pub(super) fn run_calmly(&mut self) -> Result<(), Violation> {
        self.hops.iter_mut().for_each(|hop| hop.is_calm = true);
        // As in the check of one link, only a restore may leave something for the next link to finish.
        let mut may_relink = self.was_restored;
        for _ in 0..300 {
            self.violation.clone().map_or(Ok(()), Err)?;
            let urgency = |action: &Action| match action {
                Action::Deliver(_) => Some(0),
                Action::Transmit(_) | Action::Consume => Some(1),
                Action::Probe(_) | Action::RepeatAcks(_) => Some(2),
                _ => None,
            };
            match self.actions().into_iter().filter(|action| urgency(action).is_some()).min_by_key(urgency) {
                Some(action) => self.apply(action),
                None if std::mem::take(&mut may_relink) => {
                    self.hops.iter_mut().for_each(Hop::relink);
                    self.hops.iter_mut().for_each(Hop::commit);
                }
                None => return self.check_rest(),
            }
        }
        Err("it never falls silent".into())
    }

    fn check_rest(&self) -> Result<(), Violation> {
        require(self.consumed.len() == self.ids.len(), "a message is never consumed")?;
        require(
            self.receipts().all(|(_, progress)| matches!(progress, Progress::Ended(_))),
            "a receipt is never final",
        )?;
        require(
            self.hops.iter().all(|hop| hop.outbox.bodies.is_empty()) && self.relays.is_empty(),
            "a body or a relay stays",
        )?;
        let mut barriers = self.hops.iter().flat_map(|hop| hop.inbox.barriers.values());
        require(
            barriers.all(|barrier| barrier.unreleased.is_empty() && barrier.in_transit.is_empty()),
            "a barrier never shrinks",
        )
    }

    pub(super) fn is_all_consumed(&self) -> bool {
        self.receipts().filter(|(_, progress)| *progress == Progress::Ended(Outcome::Consumed)).count()
            == usize::from(self.left.messages)
    }
}
