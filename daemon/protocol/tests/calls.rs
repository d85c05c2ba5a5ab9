//! Short stories of a caller and a callee, for what the model check's bounds do not reach.

use bytes::Bytes;
use onceq_protocol::{BootId, Frame, call::*};

const START: Clocks = Clocks { steady: 0, wall: 1_000_000 };
const BOOT: BootId = BootId(7);

struct Pair {
    now: Clocks,
    caller: Caller,
    callee: Callee,
    reserve: Reserve,
    /// How often the stable record has changed.
    writes: u32,
    endings: Vec<Ending>,
    /// All that was sent, in order.
    wire: Vec<CallFrame>,
}

impl Pair {
    /// `skew` is how far the callee's clock seems to be behind.
    fn new(skew: u64) -> Self {
        let (reserve, mut caller) = (Reserve::recover(Reserved::default()), Caller::new(BOOT));
        let reading =
            Some(Reading { clocks: Clocks { wall: START.wall - skew, ..START }, ..Reading::default() });
        caller.set_route(
            START,
            Some(Route { boot: BOOT, max_size: 99, has_routes: true, reading, read_at: 0 }),
            &mut Effects::default(),
        );
        Self {
            now: START,
            caller,
            callee: Callee::new(&reserve),
            reserve,
            writes: 0,
            endings: Vec::new(),
            wire: Vec::new(),
        }
    }

    fn call(&mut self) {
        let mut out = Effects::default();
        self.caller.place(self.now, Tag(0), errand("hi"), 1000, &mut out);
        self.settle(out);
    }

    fn pass(&mut self, millis: u64) {
        let mut out = Effects::default();
        self.now = self.now.plus(millis);
        self.caller.fire(self.now, &mut out);
        self.callee.fire(self.now, &mut out);
        self.settle(out);
    }

    /// Carries every frame, through its encoding, and echoes every call.
    fn settle(&mut self, effects: Effects) {
        for event in effects.events {
            let mut out = Effects::default();
            match event {
                Event::Arrived(id, Errand { body, .. }) => {
                    self.callee.take(self.now, id, &mut out).unwrap();
                    self.callee.finish(self.now, id, Ok(body), &mut out);
                }
                Event::Ended(_, ending) => self.endings.push(ending),
                _ => continue,
            }
            self.settle(out);
        }
        for frame in effects.frames {
            let (mut out, before) = (Effects::default(), self.reserve.record());
            assert_eq!(Frame::decode(encode(&frame).into()).unwrap(), Frame::Call(frame.clone()));
            self.wire.push(frame.clone());
            match frame {
                CallFrame::Call(call) => {
                    self.callee.on_call(self.now, call, None, &mut self.reserve, &mut out)
                }
                CallFrame::Ask(id, question) => {
                    self.callee.on_ask(self.now, id, question, &mut self.reserve, &mut out)
                }
                CallFrame::Report(report) => self.caller.on_report(self.now, BOOT, report, &mut out),
            }
            self.writes += u32::from(self.reserve.record() != before);
            self.settle(out);
        }
    }

    fn hear(&mut self, frame: CallFrame) {
        self.settle(Effects { frames: vec![frame], ..Effects::default() });
    }

    fn last_status(&self) -> &Status {
        let Some(CallFrame::Report(report)) = self.wire.last() else { panic!("{:?}", self.wire) };
        &report.status
    }
}

fn encode(frame: &CallFrame) -> Vec<u8> {
    let mut bytes = Vec::new();
    Frame::Call(frame.clone()).encode(&mut bytes);
    bytes
}

fn hex(frame: &CallFrame) -> String {
    encode(frame).iter().map(|byte| format!("{byte:02x}")).collect()
}

const FORGOTTEN: Status = Status::Ended(Ending::Unknown(Doubt::Forgotten));

#[test]
fn calls_by_the_clock_take_two_frames_one_row_and_a_write_in_five_minutes() {
    let mut pair = Pair::new(0);
    for _ in 0..9000 {
        pair.call();
        pair.pass(100);
    }
    assert!(pair.endings == vec![Ending::Replied("hi".into()); 9000]);
    assert_eq!((pair.wire.len(), pair.callee.rows(), pair.writes), (2 * 9000, 1, 3));
    pair.pass(200);
    assert_eq!((pair.wire.len(), pair.callee.reply_bytes()), (2 * 9000 + 1, 0));
    pair.pass(3_600_000);
    assert_eq!((pair.wire.len(), pair.callee.rows(), pair.writes), (2 * 9000 + 1, 0, 3));
}

#[test]
fn a_duplicate_gets_the_stored_reply_and_then_a_refusal_from_its_row_and_from_upper() {
    let mut pair = Pair::new(0);
    pair.call();
    let first = pair.wire[0].clone();
    pair.hear(first.clone());
    assert_eq!(pair.last_status(), &Status::Ended(Ending::Replied("hi".into())));
    for (millis, rows) in [(200, 1), (300_000, 0)] {
        pair.pass(millis);
        pair.hear(first.clone());
        assert_eq!((pair.last_status(), pair.callee.rows()), (&FORGOTTEN, rows));
    }
}

#[test]
fn an_old_reading_allows_for_drift_and_an_older_one_is_not_used() {
    for (age, expires) in [(0, Some(1000)), (800_000, Some(800_600)), (1_002_000, None)] {
        let mut pair = Pair::new(0);
        pair.pass(age);
        pair.call();
        let by_clock =
            if let CallFrame::Call(call) = &pair.wire[0] { Some(call.expires.steady) } else { None };
        assert_eq!((by_clock, &pair.endings[..]), (expires, &[Ending::Replied("hi".into())][..]));
    }
}

#[test]
fn only_a_fetch_or_the_call_itself_has_a_reply_sent_again() {
    let mut pair = Pair::new(0);
    pair.call();
    for question in [Question::Probe, Question::Withdraw, Question::Fetch] {
        pair.hear(CallFrame::Ask(pair.wire[0].id(), question));
        assert_eq!(pair.last_status() == &Status::Ready, question != Question::Fetch);
    }
}

#[test]
fn a_stamp_from_the_far_future_is_not_written_into_latest() {
    let mut pair = Pair::new(0);
    pair.call();
    let CallFrame::Call(mut call) = pair.wire[0].clone() else { panic!("it is the first frame") };
    call.id.stamp = CallStamp(u64::MAX);
    pair.hear(CallFrame::Call(call));
    assert_eq!((pair.last_status(), pair.writes), (&FORGOTTEN, 1));
}

#[test]
fn neither_a_caller_nor_a_callee_grows_without_end() {
    let (mut pair, mut out) = (Pair::new(0), Effects::default());
    for tag in 0..=MOST_CALLS as u64 {
        pair.caller.place(START, Tag(tag), errand(""), 1000, &mut out);
    }
    assert_eq!(out.events.last(), Some(&Event::Ended(Tag(MOST_CALLS as u64), Ending::NotRun(Refusal::Busy))));
    for boot in 0..10 * MOST_CALLS as u64 {
        let id = CallId { connection: Connection { caller: BootId(boot), number: 0 }, ..out.frames[0].id() };
        for question in [Question::Identifier(u64::MAX), Question::Withdraw] {
            pair.callee.on_ask(START, id, question, &mut pair.reserve, &mut Effects::default());
        }
    }
    assert_eq!(pair.callee.rows(), 8 * MOST_CALLS);
    (0..2).for_each(|_| pair.pass(2 * 86_400_000));
    assert_eq!(pair.callee.rows(), 0);
}

/// Peers of other releases read these very bytes.
#[test]
fn a_handshake_is_these_five_frames() {
    let mut pair = Pair::new(60_000);
    pair.call();
    let [ask, grant, call, reply, done] = &pair.wire[..] else { panic!("{:?}", pair.wire) };
    assert_eq!(hex(ask), "82068182018282820700018200811903e8");
    assert_eq!(hex(grant), "820681820281838382070001008282001a000f424000820080");
    assert_eq!(hex(call), "8206818200818483820700010061731903e8821903e81a000f46286869");
    assert_eq!(hex(reply), "820681820281838382070001008282001a000f4240008204818200806869");
    assert_eq!(hex(done), "820681820182838207000100820480");
    assert_eq!((pair.callee.rows(), pair.writes), (0, 1));
}

#[test]
fn the_hello_of_a_release_with_no_calls_has_no_reading() {
    let bytes = b"\x82\x00\x81\x88\x01\x01\x02\x03\x04\x05\x82\x06\x07\xf5";
    let Ok(Frame::Hello(hello)) = Frame::decode(Bytes::from_static(bytes)) else { panic!("refused") };
    assert_eq!((hello.takes_compressed, hello.reading()), (true, None));
}

fn errand(body: &'static str) -> Errand {
    Errand { service: "s".parse().unwrap(), from: None, body: body.into() }
}
