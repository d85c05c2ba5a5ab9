//! Whatever a peer sends is refused, or reads back the same and is survived by both state machines.

#![no_main]

use onceq_protocol::*;

const CREDIT: Credit = Credit { messages: 4, bytes: 100 };

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let queue = || "q".parse().unwrap();
    let mut receiver = Receiver::recover(queue(), [], Tally::default());
    let mut sender = Sender::recover(queue(), [], Tally::default());
    sender.assign(9, || ContextId { stamp: Stamp(1), random: 0 });
    sender.link_up(CREDIT);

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
                receiver.settle(frame.context, frame.first..frame.first + 1, Outcome::Consumed);
            }
            Frame::Ack(ack) => assert!(sender.on_ack(&ack).numbers.end <= 10),
            Frame::AckAck(frame) => receiver.on_ack_ack(&frame),
            _ => {}
        }
        if let Some(window) = sender.window() {
            sender.transmit(window, vec![Entry::Mark(Outcome::Purged)]);
        }
        receiver.take_changed();
        let acks = receiver.take_acks(CREDIT, None).into_iter().map(Frame::Ack);
        for frame in acks.chain(sender.probes().into_iter().map(Frame::Messages)) {
            let mut bytes = Vec::new();
            frame.encode(&mut bytes);
            Frame::decode(bytes.into()).expect("an answer must be a valid frame");
        }
    }
});
