//! Whatever a peer sends is refused, or reads back the same and is survived by all the state machines.

#![no_main]

use onceq_protocol::{call::*, *};

const CREDIT: Credit = Credit { messages: 4, bytes: 100 };

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // Half of the inputs meet the two ends of a route's first link.
    let queue = || if bytes.len().is_multiple_of(2) { "q" } else { "q@far" }.parse().unwrap();
    let mut receiver = Receiver::recover(queue(), [], Tally::default());
    let mut sender = Sender::recover(queue(), [], Tally::default());
    sender.assign(9, CommitTag(1), CONTEXT_MESSAGES, || ContextId { stamp: Stamp(1), random: 0 });
    sender.link_up(CREDIT);
    let mut calls = Calls::new();

    // No frame starts with this byte, and no number that matters is made of it.
    for bytes in bytes.split(|byte| *byte == 0xfe) {
        let Ok(frame) = Frame::decode(bytes.to_vec().into()) else { continue };
        let mut again = Vec::new();
        frame.encode(&mut again);
        assert_eq!(Frame::decode(again.into()).unwrap(), frame);
        match frame {
            Frame::Messages(frame) => {
                let past = Past::Unknown { store: StoreId(0), bound: Stamp(0) };
                let fresh = receiver.offer(&frame, receiver.barrier(frame.context).is_none().then_some(past));
                receiver.accept(&frame, fresh.len(), &Outcomes::default());
                assert!(frame.stretches(fresh.clone()).flat_map(|(indices, _)| indices).eq(fresh));
                receiver.arrive(frame.context, 1..frame.first);
                receiver.settle(frame.context, frame.first..frame.first + 1, Outcome::Consumed);
            }
            Frame::Ack(ack) => {
                let own = sender
                    .advanced_by(&ack)
                    .map(|head| (Agreement::new(&ack, head, &head.lineage), head.lineage.clone()));
                let believed =
                    own.map(|(agreement, own)| sender.believe(&ack, agreement, &own, agreement.last()).ack);
                assert!(sender.on_ack(believed.as_deref().unwrap_or(&ack)).numbers.end <= 10);
            }
            Frame::AckAck(frame) => drop(receiver.on_ack_ack(&frame)),
            Frame::Call(frame) => calls.hear(frame),
            _ => {}
        }
        if let Some(window) = sender.window() {
            sender.transmit(window, vec![Entry::Mark(Outcome::Purged)]);
        }
        receiver.save_changed(|_, _, _| Ok::<_, ()>(())).unwrap();
        let acks = receiver.take_acks(CREDIT, None).into_iter().map(Frame::Ack);
        for frame in acks.chain(sender.probes().into_iter().map(Frame::Messages)) {
            let mut bytes = Vec::new();
            frame.encode(&mut bytes);
            Frame::decode(bytes.into()).expect("an answer must be a valid frame");
        }
    }
});

/// A caller with one call by the clock and one by handshake, and a callee.
struct Calls {
    now: Clocks,
    caller: Caller,
    callee: Callee,
    reserve: Reserve,
    taken: Vec<CallId>,
}

impl Calls {
    fn new() -> Self {
        let (now, out, reserve) =
            (Clocks::default(), &mut Effects::default(), Reserve::recover(Reserved::default()));
        let mut caller = Caller::new(BootId(0));
        caller.set_route(
            now,
            Some(Route {
                boot: BootId(0),
                max_size: 9,
                has_routes: true,
                reading: Some(Reading::default()),
                read_at: 0,
            }),
            out,
        );
        for tag in 0..2 {
            caller.place(
                now,
                Tag(tag),
                Errand { service: "s".parse().unwrap(), from: None, body: Default::default() },
                2000,
                out,
            );
            caller.beware();
        }
        Self { now, caller, callee: Callee::new(&reserve), reserve, taken: Vec::new() }
    }

    fn hear(&mut self, frame: CallFrame) {
        let (now, id, out) = (self.now, frame.id(), &mut Effects::default());
        match frame {
            CallFrame::Call(call) => self.callee.on_call(now, call, None, &mut self.reserve, out),
            CallFrame::Ask(id, question) => self.callee.on_ask(now, id, question, &mut self.reserve, out),
            CallFrame::Report(report) => self.caller.on_report(now, BootId(0), report, out),
        }
        if self.callee.take(now, id, out).is_some() {
            assert!(!self.taken.contains(&id), "a call is taken twice");
            self.taken.push(id);
            self.callee.finish(now, id, Ok("reply".into()), out);
        }
        self.now = now.plus(now.steady + 200);
        self.caller.fire(self.now, out);
        self.callee.fire(self.now, out);
    }
}
