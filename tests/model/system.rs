//! One sender, one receiver, their disks and the channel between them.
//!
//! Each action is one step of a node and its commit. A disk is changed only by what the state
//! machine says has changed, so a change that it fails to report is lost in the next crash.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use onceq_api::Address;
use onceq_protocol::*;
use onceq_tests::{Spec, Violation};

/// Less than the number of messages, so that the window has to move.
const CREDIT: Credit = Credit { messages: 2, bytes: 1 << 20 };

/// What may still happen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Bounds {
    pub(crate) messages: u8,
    /// Different frames under way at once. Each may be delivered any number of times.
    pub(crate) channel: usize,
    pub(crate) sender_crashes: u8,
    pub(crate) receiver_crashes: u8,
    /// Of the sender, from a backup taken at any earlier moment.
    pub(crate) restores: u8,
    /// Of the sender's memory and disk together, to any earlier moment.
    pub(crate) reverts: u8,
    /// Of the receiver.
    pub(crate) wipes: u8,
    pub(crate) forgets: u8,
    /// Of the newest message in the outbox, as by its ttl.
    pub(crate) withdrawals: u8,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Put,
    Transmit,
    Probe,
    RepeatAcks,
    Deliver(usize),
    Duplicate(usize),
    Lose(usize),
    Consume(usize),
    CrashSender,
    CrashReceiver,
    BackUpSender,
    RestoreSender,
    SnapshotSender,
    RevertSender,
    WipeReceiver,
    Withdraw,
    Forget,
    Relink,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct SenderDisk {
    contexts: BTreeMap<ContextId, Context>,
    receipts: BTreeMap<ContextId, Context>,
    tally: Tally,
    last_stamp: Stamp,
    outbox: VecDeque<u8>,
    /// Every message that this disk has accepted.
    ids: BTreeMap<u8, MessageId>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct ReceiverDisk {
    barriers: BTreeMap<ContextId, Barrier>,
    bound: Stamp,
    tally: Tally,
    queue: Vec<(MessageId, u8)>,
    /// Every message that this disk has taken.
    taken: BTreeSet<u8>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct System {
    left: Bounds,
    sender: Sender,
    sender_disk: SenderDisk,
    backup: Option<SenderDisk>,
    snapshot: Option<(Sender, SenderDisk)>,
    receiver: Receiver,
    receiver_disk: ReceiverDisk,
    /// Frames as they are on the wire.
    channel: BTreeSet<Vec<u8>>,
    spec: Spec<u8>,
    puts: u8,
    consumed: BTreeSet<u8>,
    was_restored: bool,
    pub(crate) has_reopened: bool,
    pub(crate) has_refused: bool,
    pub(crate) has_forked: bool,
    pub(crate) violation: Option<Violation>,
}

fn queue() -> Address {
    "q".parse().unwrap()
}

fn tags(context: &Context) -> Lineage {
    context.lineage.clone().lowered(context.given_id(0).number)
}

pub(crate) fn require(holds: bool, otherwise: &str) -> Result<(), Violation> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

impl System {
    pub(crate) fn new(bounds: Bounds) -> Self {
        let mut sender = Sender::recover(queue(), [], Tally::default());
        sender.link_up(CREDIT);
        Self {
            left: bounds,
            sender,
            sender_disk: SenderDisk::default(),
            backup: None,
            snapshot: None,
            receiver: Receiver::recover(queue(), [], Tally::default()),
            receiver_disk: ReceiverDisk::default(),
            channel: BTreeSet::new(),
            spec: Spec::default(),
            puts: 0,
            consumed: BTreeSet::new(),
            was_restored: false,
            has_reopened: false,
            has_refused: false,
            has_forked: false,
            violation: None,
        }
    }

    pub(crate) fn actions(&self) -> Vec<Action> {
        use Action::*;
        let has_room = self.channel.len() < self.left.channel;
        let single = [
            (Put, self.puts < self.left.messages),
            (Transmit, self.sender.window().is_some()),
            (Probe, has_room && self.sender.is_waiting()),
            (RepeatAcks, has_room && self.receiver.is_waiting()),
            (CrashSender, self.left.sender_crashes > 0),
            (CrashReceiver, self.left.receiver_crashes > 0),
            (BackUpSender, self.left.restores > 0 && self.backup.is_none()),
            (RestoreSender, self.backup.is_some()),
            (SnapshotSender, self.left.reverts > 0),
            (RevertSender, self.snapshot.is_some()),
            (WipeReceiver, self.left.wipes > 0),
            (Withdraw, self.left.withdrawals > 0 && !self.sender_disk.outbox.is_empty()),
            (Forget, self.left.forgets > 0 && self.has_resting_barrier()),
        ];
        let frames = (0..self.channel.len()).flat_map(|nth| [Deliver(nth), Duplicate(nth), Lose(nth)]);
        let consumes = (0..self.receiver_disk.queue.len()).map(Consume);
        single
            .into_iter()
            .filter(|(_, enabled)| *enabled)
            .map(|(action, _)| action)
            .chain(frames)
            .chain(consumes)
            .collect()
    }

    pub(crate) fn apply(&mut self, action: Action) {
        if let Err(violation) = self.act(action).and_then(|()| self.commit()) {
            self.violation.get_or_insert(violation);
        }
    }

    fn act(&mut self, action: Action) -> Result<(), Violation> {
        match action {
            Action::Put => self.put(),
            Action::Relink => self.relink(),
            Action::Transmit => self.transmit(),
            Action::Probe => {
                self.sender.probes().into_iter().for_each(|probe| self.send(&Frame::Messages(probe)))
            }
            Action::RepeatAcks => self.receiver.repeat(),
            Action::Deliver(nth) | Action::Duplicate(nth) | Action::Lose(nth) => {
                let bytes = self.channel.iter().nth(nth).unwrap().clone();
                if action != Action::Duplicate(nth) {
                    self.channel.remove(&bytes);
                }
                if action != Action::Lose(nth) {
                    return self.deliver(Frame::decode(bytes.into()).map_err(|error| error.to_string())?);
                }
            }
            Action::Consume(nth) => {
                let (id, message) = self.receiver_disk.queue.remove(nth);
                self.consumed.insert(message);
                self.receiver.settle(id.context, id.number..id.number + 1, Outcome::Consumed);
            }
            Action::CrashSender => {
                self.left.sender_crashes -= 1;
                self.restart_sender();
            }
            Action::CrashReceiver => {
                self.left.receiver_crashes -= 1;
                self.restart_receiver();
            }
            Action::BackUpSender => {
                self.left.restores -= 1;
                self.backup = Some(self.sender_disk.clone());
            }
            Action::RestoreSender => {
                let backup = self.backup.take().unwrap();
                self.go_back(backup);
                self.restart_sender();
            }
            Action::SnapshotSender => {
                self.left.reverts -= 1;
                self.snapshot = Some((self.sender.clone(), self.sender_disk.clone()));
            }
            // Its link stays up.
            Action::RevertSender => {
                let (memory, disk) = self.snapshot.take().unwrap();
                self.sender = memory;
                self.go_back(disk);
            }
            Action::WipeReceiver => {
                self.left.wipes -= 1;
                // The engine drops its links to a peer's old boot before it probes the new one.
                self.channel
                    .retain(|bytes| !matches!(Frame::decode(bytes.clone().into()), Ok(Frame::Ack(_))));
                std::mem::take(&mut self.receiver_disk)
                    .taken
                    .into_iter()
                    .for_each(|message| self.spec.unget(message));
                self.restart_receiver();
            }
            Action::Withdraw => {
                self.left.withdrawals -= 1;
                let message = self.sender_disk.outbox[self.sender_disk.outbox.len() - 1];
                let id = self.sender_disk.ids[&message];
                self.sender.withdraw(id, 1, 1, Outcome::Expired);
                self.spec.permit_withdrawal(message);
            }
            Action::Forget => {
                self.left.forgets -= 1;
                let disk = &mut self.receiver_disk;
                for (id, _) in disk.barriers.extract_if(.., |_, barrier| barrier.is_at_rest()) {
                    disk.bound = disk.bound.max(id.stamp);
                }
            }
        }
        Ok(())
    }

    fn go_back(&mut self, disk: SenderDisk) {
        (self.sender_disk, self.was_restored) = (disk, true);
        (0..self.puts)
            .filter(|message| !self.sender_disk.ids.contains_key(message))
            .for_each(|message| self.spec.abandon(message));
    }

    /// The clock stands at zero, so a restored sender repeats its stamps.
    fn put(&mut self) {
        let (disk, message) = (&mut self.sender_disk, self.puts);
        // Where no number can be given twice, more tags would only multiply the states.
        let has_tags = self.left.reverts > 0 || self.snapshot.is_some() || self.was_restored;
        let tag = CommitTag::new(if has_tags { u32::from(message) + 2 } else { 1 });
        let id = self.sender.assign(1, tag, CONTEXT_MESSAGES, || {
            disk.last_stamp = disk.last_stamp.next(0);
            ContextId { stamp: disk.last_stamp, random: message.into() }
        });
        disk.outbox.push_back(message);
        disk.ids.insert(message, id);
        self.spec.put(message);
        self.puts += 1;
    }

    fn transmit(&mut self) {
        let Some(window) = self.sender.window() else { return };
        let floor = self.sender.context(window.first.context).unwrap().floor;
        let body = [self.sender_disk.outbox[(window.first.number - floor - 1) as usize]];
        let message = Message::new(&Parts { body: &body, ..Parts::default() }).unwrap();
        let mut frame = self.sender.transmit(
            window,
            vec![self.sender.mark(window.first).map_or(Entry::Message(message), Entry::Mark)],
        );
        let own = tags(self.sender.context(frame.context).unwrap());
        self.sender.tag(&mut frame, &own);
        self.send(&Frame::Messages(frame));
    }

    /// A frame for which the channel has no room is lost.
    fn send(&mut self, frame: &Frame) {
        if self.channel.len() < self.left.channel {
            let mut bytes = Vec::new();
            frame.encode(&mut bytes);
            self.channel.insert(bytes);
        }
    }

    fn deliver(&mut self, frame: Frame) -> Result<(), Violation> {
        match frame {
            Frame::Messages(frame) => {
                let disk = &mut self.receiver_disk;
                let past = self.receiver.barrier(frame.context).is_none().then(|| {
                    match disk.barriers.get(&frame.context) {
                        Some(barrier) => Past::AtRest(barrier.clone()),
                        None => Past::Unknown { store: StoreId(1), bound: disk.bound },
                    }
                });
                self.has_reopened |= matches!(past, Some(Past::AtRest(_))) && !frame.entries.is_empty();
                let fresh = self.receiver.offer(&frame, past);
                let mut skipped = Outcomes::default();
                for index in fresh.clone() {
                    let id = MessageId { context: frame.context, number: frame.first + index as u64 };
                    let message = match &frame.entries[index] {
                        Entry::Message(message) => message.body()[0],
                        Entry::Mark(outcome) => {
                            skipped.insert(*outcome, id.number..id.number + 1);
                            continue;
                        }
                    };
                    disk.queue.push((id, message));
                    disk.taken.insert(message);
                    self.spec.get(message)?;
                }
                self.receiver.accept(&frame, fresh.len(), &skipped);
                if let Some(barrier) =
                    self.receiver.barrier(frame.context).filter(|_| frame.wants_history.is_some())
                {
                    let history = barrier.lineage.within(frame.floor + 1..u64::MAX);
                    self.receiver.tell_history(&frame, history);
                }
            }
            Frame::Ack(ack) => {
                let ack = self.believe(ack)?;
                let acked = self.sender.on_ack(&ack);
                let disk = &mut self.sender_disk;
                disk.last_stamp = disk.last_stamp.max(ack.refused.unwrap_or_default());
                for number in acked.numbers {
                    let message = disk.outbox.pop_front().ok_or("more was acked than is in the outbox")?;
                    require(
                        Some(disk.ids[&message])
                            == self.sender.context(ack.context).map(|context| context.given_id(number)),
                        "the wrong body was dropped",
                    )?;
                    if acked.undelivered.get(number) == Some(Outcome::InDoubt) {
                        self.has_refused = true;
                        require(self.was_restored, "a message is in doubt, though no store was restored")?;
                        self.spec.abandon(message);
                    }
                }
                if let Some(reply) = acked.reply {
                    self.send(&Frame::AckAck(reply));
                }
            }
            Frame::AckAck(frame) => drop(self.receiver.on_ack_ack(&frame)),
            _ => unreachable!("no other frames are sent"),
        }
        Ok(())
    }

    /// The part of an Ack that is about the sender's own messages.
    fn believe(&mut self, ack: Ack) -> Result<Ack, Violation> {
        let Some(context) = self.sender.advanced_by(&ack) else { return Ok(ack) };
        let own = tags(context);
        let agreement = Agreement::new(&ack, context, &own);
        let is_in_doubt = matches!(agreement, Agreement::InDoubtThrough(_));
        require(!is_in_doubt, "tags are missing, though none was forgotten")?;
        let believed = self.sender.believe(&ack, agreement, &own, agreement.last());
        self.has_forked |= believed.has_forked;
        if believed.must_inquire {
            self.send(&Frame::Messages(self.sender.inquiry(ack.context)));
        }
        Ok(believed.ack.into_owned())
    }

    /// Stores what has changed, sends what is then owed, and holds every receipt against S.
    fn commit(&mut self) -> Result<(), Violation> {
        let disk = &mut self.sender_disk;
        disk.contexts.extend(self.sender.take_changed().map(|(context, _)| (context.id, context.clone())));
        for context in self.sender.take_finished() {
            disk.contexts.remove(&context.id);
            disk.receipts.insert(context.id, context);
        }
        disk.tally = self.sender.tally();
        self.receiver.save_changed(|id, barrier, _| {
            self.receiver_disk.barriers.insert(id, barrier.clone());
            Ok::<_, Violation>(())
        })?;
        self.receiver_disk.tally = self.receiver.tally();
        for ack in self.receiver.take_acks(CREDIT, None) {
            self.send(&Frame::Ack(ack));
        }
        let receipts: Vec<_> = self.receipts().collect();
        receipts.into_iter().try_for_each(|(message, progress)| match progress {
            Progress::Queued | Progress::Ended(Outcome::InDoubt) => Ok(()),
            Progress::Delivered => self.spec.ack(message),
            Progress::Ended(Outcome::Consumed) => {
                require(self.consumed.contains(&message), "a false `consumed`")
            }
            Progress::Ended(Outcome::Lost) => self
                .spec
                .ack(message)
                .and(require(!self.receiver_disk.taken.contains(&message), "a false `lost`")),
            Progress::Ended(Outcome::Expired) => self.spec.fail(message),
            Progress::Ended(other) => Err(format!("the outcome {other:?} came from nowhere")),
        })
    }

    fn receipts(&self) -> impl Iterator<Item = (u8, Progress)> {
        let disk = &self.sender_disk;
        disk.ids.iter().map(|(message, id)| {
            let mut contexts = disk.contexts.values().chain(disk.receipts.values());
            (
                *message,
                contexts.find_map(|context| context.progress(context.current_id(*id)?.number)).unwrap(),
            )
        })
    }

    fn restart_sender(&mut self) {
        self.sender =
            Sender::recover(queue(), self.sender_disk.contexts.values().cloned(), self.sender_disk.tally);
        self.relink();
    }

    fn restart_receiver(&mut self) {
        let open =
            self.receiver_disk.barriers.clone().into_iter().filter(|(_, barrier)| !barrier.is_at_rest());
        self.receiver = Receiver::recover(queue(), open, self.receiver_disk.tally);
        self.relink();
    }

    /// The frames of the old link stay in the channel.
    fn relink(&mut self) {
        self.sender.link_up(CREDIT);
        self.receiver.link_up();
    }

    /// Goes on with no more faults, and says what is wrong at the end.
    pub(crate) fn run_calmly(&mut self) -> Result<(), Violation> {
        self.left.channel = usize::MAX;
        // An AckAck from before a restore can release an outcome that the restored sender never hears
        // of. Its context is then finished by the next link. Nothing else may need one.
        let mut may_relink = self.was_restored;
        for _ in 0..200 {
            self.violation.clone().map_or(Ok(()), Err)?;
            let next = [
                (Action::Deliver(0), !self.channel.is_empty()),
                (Action::Transmit, self.sender.window().is_some()),
                (Action::Consume(0), !self.receiver_disk.queue.is_empty()),
                (Action::Probe, self.sender.is_waiting()),
                (Action::RepeatAcks, self.receiver.is_waiting()),
            ];
            match next.into_iter().find(|(_, enabled)| *enabled) {
                Some((action, _)) => self.apply(action),
                None if std::mem::take(&mut may_relink) && self.sender_disk.outbox.is_empty() => {
                    self.apply(Action::Relink)
                }
                None => return self.check_rest(),
            }
        }
        Err("it never falls silent".into())
    }

    fn check_rest(&self) -> Result<(), Violation> {
        require(
            self.spec.owed().count() == 0 && self.sender_disk.outbox.is_empty(),
            "a message is never delivered",
        )?;
        // A restored sender may have lost an outcome that it had released.
        let is_final = |progress| matches!(progress, Progress::Ended(_)) || self.was_restored;
        require(self.receipts().all(|(_, progress)| is_final(progress)), "a receipt is never final")?;
        let has_shrunk = |barrier: &Barrier| barrier.unreleased.is_empty() && barrier.outcomes.is_empty();
        require(self.receiver_disk.barriers.values().all(has_shrunk), "a barrier never shrinks")?;
        require(self.sender.contexts().count() <= 1, "a closed context never finishes")?;
        let gone = (0..self.puts)
            .filter(|message| self.spec.has_arrived(*message) && !self.receiver_disk.taken.contains(message));
        require(self.missing() == gone.count() as u64, "the count of missing messages is wrong")
    }

    pub(crate) fn ended_as(&self, outcome: Outcome) -> usize {
        self.receipts().filter(|(_, progress)| *progress == Progress::Ended(outcome)).count()
    }

    pub(crate) fn has_resting_barrier(&self) -> bool {
        self.receiver_disk.barriers.values().any(Barrier::is_at_rest)
    }

    pub(crate) fn missing(&self) -> u64 {
        self.receiver_disk.tally.missing
    }
}
