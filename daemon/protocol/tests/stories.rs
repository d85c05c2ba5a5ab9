//! A sender and a receiver, with the frames between them in the test's hands.

use onceq_protocol::*;

const CREDIT: Credit = Credit { messages: 3, bytes: 1 << 20 };

struct Pair {
    sender: Sender,
    receiver: Receiver,
    stamp: Stamp,
    bound: Stamp,
    queue: Vec<MessageId>,
}

impl Pair {
    fn new() -> Self {
        let mut sender = Sender::recover("q".parse().unwrap(), [], Tally::default());
        sender.link_up(CREDIT);
        Self { sender, receiver: Self::empty_receiver(), stamp: Stamp(0), bound: Stamp(0), queue: Vec::new() }
    }

    fn empty_receiver() -> Receiver {
        Receiver::recover("q".parse().unwrap(), [], Tally::default())
    }

    fn put(&mut self, count: u64) -> MessageId {
        self.sender.assign(count, CommitTag(1), CONTEXT_MESSAGES, || {
            self.stamp = self.stamp.next(0);
            ContextId { stamp: self.stamp, random: 7 }
        })
    }

    fn restart_sender(&mut self) {
        self.sender =
            Sender::recover("q".parse().unwrap(), self.sender.contexts().cloned(), self.sender.tally());
        self.sender.link_up(CREDIT);
    }

    /// The next frame, with one message.
    fn transmit(&mut self) -> Option<Messages> {
        let entry = Entry::Message(Message::new(&Parts::default()).unwrap());
        self.sender.window().map(|window| self.sender.transmit(window, vec![entry]))
    }

    fn deliver(&mut self, frame: &Messages) -> Vec<Ack> {
        let past = Past::Unknown { store: StoreId(1), bound: self.bound };
        let fresh =
            self.receiver.offer(frame, self.receiver.barrier(frame.context).is_none().then_some(past));
        let first = MessageId { context: frame.context, number: frame.first };
        self.queue.extend(fresh.clone().map(|index| first.plus(index as u64)));
        self.receiver.accept(frame, fresh.len(), &Outcomes::default());
        self.receiver.take_acks(CREDIT, None)
    }

    fn answer(&mut self, acks: Vec<Ack>) {
        for ack in acks {
            if let Some(reply) = self.sender.on_ack(&ack).reply {
                self.receiver.on_ack_ack(&reply);
            }
        }
    }

    fn run(&mut self) {
        let mut frames = self.sender.probes();
        while let Some(frame) = frames.pop().or_else(|| self.transmit()) {
            let acks = self.deliver(&frame);
            self.answer(acks);
        }
        let acks = self.receiver.take_acks(CREDIT, None);
        self.answer(acks);
    }

    fn progress(&self, id: MessageId) -> Option<Progress> {
        self.sender.contexts().find(|context| context.id == id.context)?.progress(id.number)
    }
}

#[test]
fn the_sender_stops_at_its_credit() {
    let mut pair = Pair::new();
    pair.put(10);
    let frames: Vec<_> = std::iter::from_fn(|| pair.transmit()).collect();
    assert_eq!(frames.len(), 3);
    let acks = pair.deliver(&frames[0]);
    pair.answer(acks);
    assert_eq!(pair.transmit().map(|frame| (frame.first, frame.floor)), Some((4, 1)));
    assert_eq!(pair.transmit(), None);
}

#[test]
fn only_the_next_number_is_accepted_and_one_gap_causes_one_resend() {
    let mut pair = Pair::new();
    let first = pair.put(3);
    let frames: Vec<_> = std::iter::from_fn(|| pair.transmit()).collect();
    let (early, earlier) = (pair.deliver(&frames[2]), pair.deliver(&frames[1]));
    assert_eq!(pair.queue, []);
    pair.answer(early);
    let again = pair.transmit().unwrap();
    pair.answer(earlier);
    assert_eq!((again.first, pair.sender.window().unwrap().first.number), (1, 2));
    for frame in [&again, &frames[0], &frames[1], &frames[1], &frames[2]] {
        pair.deliver(frame);
    }
    assert_eq!(pair.queue, [first, first.plus(1), first.plus(2)]);
}

#[test]
fn a_probe_repeats_a_lost_message_but_not_a_slow_one() {
    for lost in [true, false] {
        let mut pair = Pair::new();
        pair.put(1);
        let frame = pair.transmit().unwrap();
        let probe = pair.sender.probes().remove(0);
        if !lost {
            pair.deliver(&frame);
        }
        let acks = pair.deliver(&probe);
        pair.answer(acks);
        assert_eq!(pair.transmit().is_some(), lost);
    }
}

#[test]
fn a_start_opens_a_new_context_and_the_old_one_drains_first() {
    let mut pair = Pair::new();
    let old = pair.put(1);
    pair.restart_sender();
    let new = pair.put(1);
    assert!(new.context > old.context && new.number == 1);
    assert_eq!(pair.transmit().map(|frame| frame.context), Some(old.context));
    assert_eq!(pair.transmit(), None);
    pair.run();
    assert_eq!(pair.queue, [old, new]);
}

#[test]
fn a_full_context_is_followed_by_a_new_one() {
    let mut pair = Pair::new();
    let full = pair.put(CONTEXT_MESSAGES - 1);
    assert_eq!(pair.put(1), full.plus(CONTEXT_MESSAGES - 1));
    assert_ne!(pair.put(1).context, full.context);
}

#[test]
fn outcomes_are_repeated_until_ack_ack_and_then_the_barrier_shrinks() {
    let mut pair = Pair::new();
    let first = pair.put(3);
    pair.run();
    pair.restart_sender();
    pair.receiver.settle(first.context, 1..4, Outcome::Consumed);
    let lost = pair.receiver.take_acks(CREDIT, None);
    assert!(pair.receiver.is_waiting());
    pair.receiver.repeat();
    assert_eq!(pair.receiver.take_acks(CREDIT, None), lost);
    pair.answer(lost);

    assert_eq!(pair.sender.take_finished()[0].progress(3), Some(Progress::Ended(Outcome::Consumed)));
    let barrier = pair.receiver.barrier(first.context).unwrap();
    assert!(barrier.is_at_rest() && barrier.through == 3 && barrier.entries() == 1);
    assert!(!pair.receiver.is_waiting() && !pair.sender.is_waiting());
}

#[test]
fn an_ack_of_arrivals_alone_gets_no_ack_ack_and_holds_back_no_outcome() {
    let mut pair = Pair::new();
    let (id, frame) = (pair.put(1), pair.transmit().unwrap());
    let arrival = pair.deliver(&frame).remove(0);
    assert_eq!(pair.sender.clone().on_ack(&arrival).reply, None);
    assert!(!pair.receiver.is_waiting());
    // A receiver of an earlier release waits for every Ack to be answered.
    assert!(pair.sender.on_ack(&Ack { needs_no_answer: false, ..arrival }).reply.is_some());

    pair.receiver.settle(id.context, 1..2, Outcome::Consumed);
    let outcome = pair.receiver.take_acks(CREDIT, None).remove(0);
    assert_eq!(pair.sender.on_ack(&outcome).reply.unwrap().release.count(), 1);
}

#[test]
fn a_wiped_receiver_reports_the_exact_gap() {
    let mut pair = Pair::new();
    let first = pair.put(5);
    pair.run();
    pair.receiver.settle(first.context, 1..3, Outcome::Consumed);
    pair.run();
    pair.receiver = Pair::empty_receiver();
    pair.sender.link_up(CREDIT);
    pair.run();
    assert_eq!(pair.progress(first), Some(Progress::Ended(Outcome::Consumed)));
    assert_eq!(pair.progress(first.plus(2)), Some(Progress::Ended(Outcome::Lost)));
    assert_eq!((pair.receiver.tally().missing, pair.sender.tally().missing), (5, 5));
}

#[test]
fn a_late_ack_does_not_lower_the_missing_count() {
    let mut pair = Pair::new();
    pair.put(2);
    pair.run();
    pair.sender.link_up(CREDIT);
    let probes = pair.sender.probes();
    pair.receiver.offer(&probes[0], None);
    let late = pair.receiver.take_acks(CREDIT, None);
    assert_eq!(late[0].tally.missing, 0);
    pair.put(3);
    pair.run();
    pair.receiver = Pair::empty_receiver();
    pair.sender.link_up(CREDIT);
    pair.run();
    pair.answer(late);
    assert_eq!(pair.sender.tally().missing, 5);
}

#[test]
fn a_context_under_the_bound_is_in_doubt_and_the_next_opens_above_it() {
    let mut pair = Pair::new();
    pair.bound = Stamp(50);
    let doubted = pair.put(1);
    let frame = pair.transmit().unwrap();
    let ack = pair.deliver(&frame).remove(0);
    let acked = pair.sender.on_ack(&ack);
    assert_eq!(
        (acked.undelivered.get(doubted.number), ack.refused),
        (Some(Outcome::InDoubt), Some(Stamp(50)))
    );
    pair.stamp = Stamp(50);
    let next = pair.put(1);
    pair.run();
    assert_eq!(pair.queue, [next]);
}

#[test]
fn the_hello_of_the_first_release_is_understood() {
    let bytes = b"\x82\x00\x81\x87\x01\x01\x02\x03\x04\x05\x82\x06\x07";
    let Ok(onceq_protocol::Frame::Hello(hello)) = onceq_protocol::Frame::decode(bytes[..].into()) else {
        panic!("refused")
    };
    assert_eq!((hello.max_message_size, hello.credit.bytes, hello.takes_compressed), (5, 7, false));
}

#[test]
fn a_sender_does_not_release_the_outcomes_of_a_fork_that_it_may_make_again() {
    let mut pair = Pair::new();
    let given = pair.put(1).context;
    let fork = ContextId { random: given.random + 1, ..given };
    let mut ack = Ack { through: 1, credit: CREDIT, ..Ack::empty("q".parse().unwrap(), fork, None) };
    ack.outcomes.insert(Outcome::Consumed, 1..2);
    assert_eq!(pair.sender.on_ack(&ack).reply, None);
    let frame = pair.transmit().unwrap();
    let acks = pair.deliver(&frame);
    pair.answer(acks);
    assert!(pair.sender.on_ack(&ack).reply.is_some_and(|reply| reply.finished && reply.release.contains(1)));
}
