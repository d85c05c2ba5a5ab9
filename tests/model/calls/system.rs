//! One caller, one callee, their clocks, and a channel that loses, duplicates and reorders frames.
//!
//! Each call is held against S by itself: placing it is `put`, taking it is `get`, its reply is the ack,
//! and `not_run` denies it.

use std::collections::{BTreeMap, BTreeSet};

use onceq_protocol::{
    BootId,
    call::{
        CallFrame, CallId, Callee, Caller, Clocks, Effects, Ending, Errand, Event, GRACE, Reading, Refusal,
        Reserve, Reserved, Route, Tag, Way,
    },
};
use onceq_tests::{Spec, Violation};

const TIMEOUT: u64 = 1000;
/// What a wall clock that is right shows at time 0.
const EPOCH: u64 = 10_000_000;
/// Where each steady clock starts. Confusing the two would make a call late, or never run.
const ORIGINS: [u64; 2] = [700_000, 30_000];
const CALLER: usize = 0;
const CALLEE: usize = 1;

/// How much of each thing may yet happen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Bounds {
    pub(super) calls: u8,
    /// Frames in each direction.
    pub(super) channel: usize,
    /// The milliseconds by which time moves on, in this order.
    pub(super) ticks: &'static [u64],
    /// How far the caller's wall clock starts ahead.
    pub(super) skew: i64,
    /// One of these may befall one wall clock.
    pub(super) steps: &'static [i64],
    pub(super) caller_crashes: u8,
    pub(super) callee_crashes: u8,
    pub(super) wipes: u8,
    /// Links that break, callers that hang up, and calls that are turned away.
    pub(super) upsets: u8,
    /// Rows for handshakes. An old question can be granted again and again.
    pub(super) grants: i8,
    pub(super) flaw: Option<Flaw>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Flaw {
    LatestNotStored,
    UsedSetNotStored,
}

/// With the boot of the callee that it is sent to, or by.
type Packet = (BootId, CallFrame);

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Action {
    Place,
    /// The frame also stays, to arrive again or never.
    Deliver(Packet),
    /// A frame is lost only to make room, since one that stays need never arrive.
    Lose(usize, Packet),
    Take(CallId),
    Reply(CallId),
    Tick,
    Step(usize, i64),
    CrashCaller,
    CrashCallee {
        wipes: bool,
    },
    Unlink,
    HangUp,
    TurnAway(Packet),
    /// The caller has a Hello from the callee's latest boot.
    Relink,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Record {
    spec: Spec<()>,
    deadline: u64,
    ran: Option<Way>,
    ending: Option<Ending>,
    is_awaited: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct System {
    left: Bounds,
    time: u64,
    errors: [i64; 2],
    boots: [BootId; 2],
    caller: Caller,
    /// The boot of the callee that the caller believes in.
    route: BootId,
    is_linked: bool,
    callee: Callee,
    reserve: Reserve,
    /// Frames that were sent to a boot before this one reach no store that knows of them.
    first_of_store: BootId,
    /// By whom they are for.
    channels: [BTreeSet<Packet>; 2],
    /// The calls that have arrived and are open: which each is, and whether it is taken.
    open: BTreeMap<CallId, (u8, bool)>,
    records: Vec<Record>,
    pub(super) violation: Option<Violation>,
}

impl System {
    pub(super) fn new(bounds: Bounds) -> Self {
        let (reserve, boot) = (Reserve::recover(Reserved::default()), BootId(0));
        let mut system = Self {
            left: bounds,
            time: 0,
            errors: [bounds.skew, 0],
            boots: [boot; 2],
            caller: Caller::new(boot),
            route: boot,
            is_linked: false,
            callee: Callee::new(&reserve),
            reserve,
            first_of_store: boot,
            channels: Default::default(),
            open: BTreeMap::new(),
            records: Vec::new(),
            violation: None,
        };
        system.apply(Action::Relink);
        system
    }

    pub(super) fn is_within_bounds(&self) -> bool {
        self.left.grants >= 0
    }

    pub(super) fn has_ended(&self, is_so: impl Fn(&Ending) -> bool) -> bool {
        self.records.iter().flat_map(|record| &record.ending).any(is_so)
    }

    pub(super) fn has_run(&self, way: Way) -> bool {
        self.records.iter().any(|record| record.ran == Some(way))
    }

    pub(super) fn actions(&self, actions: &mut Vec<Action>) {
        if self.violation.is_some() {
            return;
        }
        if let Some(full) = self.channels.iter().position(|channel| channel.len() > self.left.channel) {
            return actions
                .extend(self.channels[full].iter().map(|packet| Action::Lose(full, packet.clone())));
        }
        actions.extend(self.channels.iter().flatten().cloned().map(Action::Deliver));
        actions.extend(
            self.open
                .iter()
                .map(|(id, (_, is_taken))| if *is_taken { Action::Reply(*id) } else { Action::Take(*id) }),
        );
        actions.extend(
            self.left.steps.iter().flat_map(|step| [CALLER, CALLEE].map(|node| Action::Step(node, *step))),
        );
        let calls = self.channels[CALLEE]
            .iter()
            .filter(|(_, frame)| self.left.upsets > 0 && matches!(frame, CallFrame::Call(_)));
        actions.extend(calls.cloned().map(Action::TurnAway));
        let others = [
            (self.left.calls > 0, Action::Place),
            (!self.left.ticks.is_empty(), Action::Tick),
            (self.left.caller_crashes > 0, Action::CrashCaller),
            (self.left.callee_crashes > 0, Action::CrashCallee { wipes: false }),
            (self.left.wipes > 0, Action::CrashCallee { wipes: true }),
            (self.left.upsets > 0 && self.is_linked, Action::Unlink),
            (self.left.upsets > 0, Action::HangUp),
            (self.route != self.boots[CALLEE] || !self.is_linked, Action::Relink),
        ];
        actions.extend(others.into_iter().filter_map(|(may, action)| may.then_some(action)));
    }

    fn clocks(&self, node: usize) -> Clocks {
        Clocks {
            steady: ORIGINS[node] + self.time,
            wall: (EPOCH + self.time).saturating_add_signed(self.errors[node]),
        }
    }

    pub(super) fn apply(&mut self, action: Action) {
        let (mut out, here, there) = (Effects::default(), self.clocks(CALLER), self.clocks(CALLEE));
        match action {
            Action::Place => {
                let (index, mut spec) = (self.records.len() as u8, Spec::default());
                spec.put(());
                self.records.push(Record {
                    spec,
                    deadline: self.time + TIMEOUT,
                    ran: None,
                    ending: None,
                    is_awaited: true,
                });
                self.left.calls = self.left.calls.saturating_sub(1);
                self.caller.place(
                    here,
                    Tag(index.into()),
                    Errand { service: "s".parse().unwrap(), from: None, body: vec![index].into() },
                    TIMEOUT,
                    &mut out,
                );
            }
            Action::Deliver((from, CallFrame::Report(report))) => {
                self.caller.on_report(here, from, report, &mut out)
            }
            Action::Deliver((to, _)) if to < self.first_of_store => {}
            Action::Deliver((_, CallFrame::Call(call))) => {
                self.callee.on_call(there, call, None, &mut self.reserve, &mut out)
            }
            Action::Deliver((_, CallFrame::Ask(id, question))) => {
                let before = self.reserve.clone();
                self.callee.on_ask(there, id, question, &mut self.reserve, &mut out);
                self.left.grants -= i8::from(
                    before != self.reserve && before.record().latest == self.reserve.record().latest,
                );
            }
            Action::Lose(channel, packet) => drop(self.channels[channel].remove(&packet)),
            Action::Take(id) => {
                if self.callee.take(there, id, &mut out).is_some() {
                    self.run(id);
                }
            }
            Action::Reply(id) => self.callee.finish(there, id, Ok(vec![self.open[&id].0].into()), &mut out),
            Action::Tick => {
                let span = self.left.ticks[0];
                self.left.ticks = &self.left.ticks[1..];
                return self.pass(span);
            }
            Action::Step(node, step) => {
                self.reserve.observe(there);
                self.errors[node] += step;
                self.left.steps = &[];
            }
            Action::CrashCaller => {
                self.left.caller_crashes -= 1;
                self.boots[CALLER].0 += 1;
                self.caller = Caller::new(self.boots[CALLER]);
                for record in self.records.iter_mut().filter(|record| record.is_awaited) {
                    record.is_awaited = false;
                    record.spec.abandon(());
                }
                return self.apply(Action::Relink);
            }
            Action::CrashCallee { wipes } => self.restart_callee(wipes),
            Action::Unlink => {
                (self.left.upsets, self.is_linked) = (self.left.upsets - 1, false);
                self.caller.set_route(here, None, &mut out);
            }
            Action::HangUp => {
                self.left.upsets -= 1;
                self.caller.cut_short(here, Tag(0), 0, &mut out);
                self.caller.fire(here, &mut out);
            }
            Action::TurnAway((_, frame)) => {
                self.left.upsets -= 1;
                let CallFrame::Call(call) = frame else { unreachable!("only calls are turned away") };
                self.callee.on_call(there, call, Some(Refusal::Busy), &mut self.reserve, &mut out);
            }
            Action::Relink => {
                (self.route, self.is_linked) = (self.boots[CALLEE], true);
                let reading = Some(Reading { clocks: there, upper: self.reserve.upper() });
                self.caller.set_route(
                    here,
                    Some(Route {
                        boot: self.route,
                        max_size: 1,
                        has_routes: true,
                        reading,
                        read_at: here.steady,
                    }),
                    &mut out,
                );
            }
        }
        self.carry(out);
    }

    fn restart_callee(&mut self, wipes: bool) {
        let mut stored = self.reserve.record();
        self.boots[CALLEE].0 += 1;
        match self.left.flaw {
            _ if wipes => (stored, self.first_of_store) = (Reserved::default(), self.boots[CALLEE]),
            Some(Flaw::LatestNotStored) => stored.latest = Default::default(),
            Some(Flaw::UsedSetNotStored) => stored.used = 0,
            None => {}
        }
        *if wipes { &mut self.left.wipes } else { &mut self.left.callee_crashes } -= 1;
        self.reserve = Reserve::recover(stored);
        self.callee = Callee::new(&self.reserve);
        self.open.clear();
    }

    fn pass(&mut self, span: u64) {
        self.time += span;
        let mut out = Effects::default();
        self.caller.fire(self.clocks(CALLER), &mut out);
        self.callee.fire(self.clocks(CALLEE), &mut out);
        self.carry(out);
        if self.records.iter().any(|record| record.is_awaited && self.time >= record.deadline + GRACE) {
            self.violation = Some("a caller is kept waiting".into());
        }
    }

    fn run(&mut self, id: CallId) {
        let (index, is_taken) = self.open.get_mut(&id).expect("it has arrived");
        let record = &mut self.records[usize::from(*index)];
        (*is_taken, record.ran) = (true, Some(id.way()));
        let in_time = if self.time < record.deadline { Ok(()) } else { Err("a call runs late".into()) };
        self.violation = record.spec.get(()).and(in_time).err();
    }

    fn carry(&mut self, out: Effects) {
        for event in out.events {
            match event {
                Event::Arrived(id, Errand { body, .. }) => drop(self.open.insert(id, (body[0], false))),
                Event::Dropped(id) => drop(self.open.remove(&id)),
                Event::Ended(Tag(index), ending) => {
                    let record = &mut self.records[index as usize];
                    let allowed = match &ending {
                        _ if !record.is_awaited => Err("a call ends twice".into()),
                        Ending::Replied(body) if body[..] == [index as u8] => record.spec.ack(()),
                        Ending::Replied(_) => Err("a call has the reply of another".into()),
                        Ending::NotRun(_) | Ending::NotRunBeyond(..) => record.spec.fail(()),
                        Ending::Unknown(_) | Ending::UnknownBeyond(..) => {
                            record.spec.abandon(());
                            Ok(())
                        }
                    };
                    (record.ending, record.is_awaited) = (Some(ending), false);
                    self.violation = self.violation.take().or(allowed.err());
                }
                Event::Sent(_) | Event::Duplicate | Event::Withdrawn(_) => {}
            }
        }
        for frame in out.frames {
            match frame {
                CallFrame::Report(_) => self.channels[CALLER].insert((self.boots[CALLEE], frame)),
                _ => self.channels[CALLEE].insert((self.route, frame)),
            };
        }
    }

    /// With no more faults, every call ends, every row goes, and then a new call gets its reply.
    pub(super) fn run_calmly(mut self) -> Result<(), Violation> {
        self.left.grants = i8::MAX;
        self.apply(Action::Relink);
        for span in [TIMEOUT + 2 * GRACE, 400_000, 400_000] {
            self.flush()?;
            self.pass(span);
        }
        if self.callee.rows() > 0 || self.callee.reply_bytes() > 0 || !self.open.is_empty() {
            return Err("the callee keeps rows for ever".into());
        }
        self.apply(Action::Place);
        self.flush()?;
        match self.records.pop().and_then(|record| record.ending) {
            Some(Ending::Replied(_)) => Ok(()),
            other => Err(format!("a call in calm weather ends as {other:?}")),
        }
    }

    fn flush(&mut self) -> Result<(), Violation> {
        for _ in 0..100 {
            self.violation.clone().map_or(Ok(()), Err)?;
            let work = self
                .open
                .first_key_value()
                .map(|(id, (_, is_taken))| if *is_taken { Action::Reply(*id) } else { Action::Take(*id) });
            match work.or_else(|| self.channels.iter_mut().find_map(BTreeSet::pop_first).map(Action::Deliver))
            {
                Some(action) => self.apply(action),
                None => return Ok(()),
            }
        }
        Err("frames go back and forth for ever".into())
    }
}
