//! One link of a route: an outbox, the barriers at its far end, and the one frame that may be between them.

use std::collections::{BTreeMap, VecDeque};

use onceq_api::Address;
use onceq_protocol::*;

const CREDIT: Credit = Credit { messages: 2, bytes: 1 << 20 };

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Outbox {
    contexts: BTreeMap<ContextId, Context>,
    receipts: BTreeMap<ContextId, Context>,
    tally: Tally,
    last_stamp: Stamp,
    pub(super) bodies: BTreeMap<MessageId, u8>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Inbox {
    pub(super) barriers: BTreeMap<ContextId, Barrier>,
    tally: Tally,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Hop {
    address: Address,
    keeps: bool,
    pub(super) sender: Sender,
    pub(super) receiver: Receiver,
    /// What each has on its disk.
    pub(super) outbox: Outbox,
    pub(super) inbox: Inbox,
    pub(super) channel: VecDeque<Frame>,
    /// Until faults stop, a frame that finds another in the channel is lost.
    pub(super) is_calm: bool,
}

impl Hop {
    pub(super) fn new(address: &str, keeps: bool) -> Self {
        let address: Address = address.parse().unwrap();
        let (sender, receiver) = (
            Sender::recover(address.clone(), [], Tally::default()),
            Receiver::recover(address.clone(), [], Tally::default()),
        );
        let mut hop = Self {
            address,
            keeps,
            sender,
            receiver,
            outbox: Outbox::default(),
            inbox: Inbox::default(),
            channel: VecDeque::new(),
            is_calm: false,
        };
        hop.restart_sender();
        hop
    }

    /// `random` tells its context from those of a past that its store has forgotten.
    pub(super) fn put(&mut self, message: u8, random: u64) -> MessageId {
        let disk = &mut self.outbox;
        let id = self.sender.assign(1, CommitTag(1), CONTEXT_MESSAGES, || {
            disk.last_stamp = disk.last_stamp.next(0);
            ContextId { stamp: disk.last_stamp, random }
        });
        disk.bodies.insert(id, message);
        id
    }

    pub(super) fn transmit(&mut self) {
        let Some(window) = self.sender.window() else { return };
        let body = || {
            Entry::Message(
                Message::new(&Parts { body: &[self.outbox.bodies[&window.first]], ..Parts::default() })
                    .unwrap(),
            )
        };
        let entry = self.sender.mark(window.first).map_or_else(body, Entry::Mark);
        let mut frame = self.sender.transmit(window, vec![entry]);
        self.sender.tag(&mut frame, &self.sender.context(window.first.context).unwrap().lineage);
        self.send(Frame::Messages(frame));
    }

    pub(super) fn send(&mut self, frame: Frame) {
        if self.is_calm || self.channel.is_empty() {
            self.channel.push_back(frame);
        }
    }

    /// `store` is given each message that is new to the barrier, and says how it ends if it is not stored.
    pub(super) fn deliver(
        &mut self,
        frame: Frame,
        mut store: impl FnMut(MessageId, u8, bool) -> Option<Outcome>,
    ) {
        match frame {
            Frame::Messages(frame) => {
                let unknown = Past::Unknown { store: StoreId(1), bound: Stamp(0) };
                let past = || self.inbox.barriers.get(&frame.context).cloned().map_or(unknown, Past::AtRest);
                let past = self.receiver.barrier(frame.context).is_none().then(past);
                let (fresh, mut skipped) = (self.receiver.offer(&frame, past), Outcomes::default());
                for index in fresh.clone() {
                    let id = MessageId { context: frame.context, number: frame.first + index as u64 };
                    let skip = match &frame.entries[index] {
                        Entry::Message(message) => store(id, message.body()[0], frame.keeps.is_some()),
                        Entry::Mark(outcome) => Some(*outcome),
                    };
                    skip.map(|outcome| skipped.insert(outcome, id.number..id.number + 1));
                }
                self.receiver.accept(&frame, fresh.len(), &skipped);
                if let Some(barrier) =
                    self.receiver.barrier(frame.context).filter(|_| frame.wants_history.is_some())
                {
                    let history = barrier.lineage.within(frame.floor + 1..u64::MAX);
                    self.receiver.tell_history(&frame, history);
                }
            }
            Frame::Ack(ack) => self.on_ack(ack),
            Frame::AckAck(frame) => drop(self.receiver.on_ack_ack(&frame)),
            _ => unreachable!("no other frames are sent"),
        }
    }

    fn on_ack(&mut self, mut ack: Ack) {
        if let Some(context) = self.sender.advanced_by(&ack) {
            let (agreement, own) = (Agreement::new(&ack, context, &context.lineage), context.lineage.clone());
            let Believed { ack: part, must_inquire, .. } =
                self.sender.believe(&ack, agreement, &own, agreement.last());
            if must_inquire {
                self.send(Frame::Messages(self.sender.inquiry(ack.context)));
            }
            ack = part.into_owned();
        }
        let acked = self.sender.on_ack(&ack);
        self.drop_bodies(ack.context, &RangeSet::from(acked.numbers).minus(&acked.kept));
        acked.reply.into_iter().for_each(|reply| self.send(Frame::AckAck(reply)));
    }

    fn drop_bodies(&mut self, context: ContextId, numbers: &RangeSet) {
        self.outbox.bodies.retain(|id, _| id.context != context || !numbers.contains(id.number));
    }

    /// `pass_back` is given each relayed message of which there is news: how it has ended, or else that it has arrived.
    pub(super) fn tidy(&mut self, mut pass_back: impl FnMut(MessageId, Option<End>)) {
        while let Some(id) = self.sender.first_untidy() {
            let context = self.sender.context(id).unwrap().clone();
            let spare = self.sender.spare_bodies(&context);
            for number in context.to_pass_back().ranges().flatten() {
                pass_back(MessageId { context: id, number }, context.outcomes.end(number));
                self.sender.note_passed_back(id, number..number + 1);
            }
            self.drop_bodies(id, &spare);
            spare.ranges().for_each(|numbers| self.sender.note_dropped(id, numbers));
            self.sender.note_tidied(id);
        }
    }

    /// Stores what has changed at both ends, and sends what is then owed.
    pub(super) fn commit(&mut self) {
        let Self { outbox, inbox, sender, receiver, .. } = self;
        outbox.contexts.extend(sender.take_changed().map(|(context, _)| (context.id, context.clone())));
        for context in sender.take_finished() {
            outbox.contexts.remove(&context.id);
            outbox.receipts.insert(context.id, context);
        }
        let save = |id, barrier: &Barrier, _| {
            inbox.barriers.insert(id, barrier.clone());
            Ok::<_, ()>(())
        };
        receiver.save_changed(save).unwrap();
        (outbox.tally, inbox.tally) = (sender.tally(), receiver.tally());
        receiver.take_acks(CREDIT, None).into_iter().for_each(|ack| self.send(Frame::Ack(ack)));
    }

    pub(super) fn progress(&self, id: MessageId) -> Progress {
        let context = self.outbox.contexts.get(&id.context).or(self.outbox.receipts.get(&id.context));
        context.and_then(|context| context.progress(id.number)).unwrap()
    }

    pub(super) fn restart_sender(&mut self) {
        self.sender =
            Sender::recover(self.address.clone(), self.outbox.contexts.values().cloned(), self.outbox.tally);
        self.sender.set_keeps_until_consumed(self.keeps);
        self.relink();
    }

    pub(super) fn restart_receiver(&mut self) {
        let open = self.inbox.barriers.clone().into_iter().filter(|(_, barrier)| !barrier.is_at_rest());
        self.receiver = Receiver::recover(self.address.clone(), open, self.inbox.tally);
        self.relink();
    }

    pub(super) fn relink(&mut self) {
        self.sender.link_up(CREDIT);
        self.receiver.link_up();
    }
}
