//! The end that makes calls. It keeps nothing on disk: its boot id makes its names new after a crash.

use super::{
    Call, CallFrame, CallId, CallStamp, Clocks, Connection, Doubt, Effects, Ending, Errand, Event, Question,
    Reading, Refusal, Report, SMALL_BODY, Status, Tag,
};
use crate::BootId;

/// The most calls at once to one node.
pub const MOST_CALLS: usize = 1024;
/// How many milliseconds after its deadline a call in doubt waits to hear whether it ran.
pub const GRACE: u64 = 2000;
/// How many milliseconds the clocks may seem to differ, the delay of a reading included.
const SKEW: u64 = 2000;
/// Two nodes' clocks are taken to run at the same rate, to one part in this. Crystals do ten times better.
const DRIFT: u64 = 2000;
/// Milliseconds of silence before asking again. The pause grows with a call's age, since QUIC repeats
/// lost packets and a new link brings a question of its own.
const RETRY: u64 = 500;
const LONGEST_RETRY: u64 = 4000;
/// How many milliseconds Done waits for the connection's next call, which says the same for free.
const DONE_DELAY: u64 = 200;

/// The boot of the callee that frames reach.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Route {
    pub boot: BootId,
    /// The largest body that it takes.
    pub max_size: u64,
    /// Whether its release can pass calls on.
    pub has_routes: bool,
    /// None if its release has no calls.
    pub reading: Option<Reading>,
    /// The caller's steady time when the reading arrived.
    pub read_at: u64,
}

/// The calls that this node makes to one other.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Caller {
    boot: BootId,
    last_stamp: CallStamp,
    route: Option<Route>,
    /// Whether the callee may be gone, so that a call had better ask before it puts itself in doubt.
    is_wary: bool,
    /// By the number of their connection.
    lines: Vec<Line>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct Line {
    call: Option<Pending>,
    /// A call that has ended, and when to say so.
    done: Option<(CallId, u64)>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Pending {
    tag: Tag,
    errand: Errand,
    deadline: Clocks,
    stage: Stage,
    /// The steady time at which to look at it again.
    due: u64,
    /// Why an earlier name of it was refused.
    refused: Option<Refusal>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Stage {
    Unsent,
    /// It waits for an identifier, and cannot have run.
    Asking(CallId),
    /// It is in doubt, and keeps its name. It goes to no other boot, whose store may have been wiped,
    /// restored or cloned and so have lost the `latest` that would refuse it.
    Sent {
        call: Call,
        to: BootId,
        has_probed: bool,
    },
}

impl Caller {
    pub fn new(boot: BootId) -> Self {
        Self { boot, last_stamp: CallStamp(0), route: None, is_wary: false, lines: Vec::new() }
    }

    /// Begins a call that may be taken for `timeout` milliseconds.
    pub fn place(&mut self, now: Clocks, tag: Tag, errand: Errand, timeout: u64, out: &mut Effects) {
        let number = self.lines.iter().position(|line| line.call.is_none()).unwrap_or(self.lines.len());
        if number == MOST_CALLS {
            return out.events.push(Event::Ended(tag, Ending::NotRun(Refusal::Busy)));
        }
        self.lines.resize(self.lines.len().max(number + 1), Line::default());
        let deadline = now.plus(timeout);
        let call = Pending { tag, errand, deadline, stage: Stage::Unsent, due: 0, refused: None };
        self.advance(now, number, call, out);
    }

    /// Brings a call's deadline forward to `left` milliseconds from now.
    pub fn cut_short(&mut self, now: Clocks, tag: Tag, left: u64, out: &mut Effects) {
        for call in self.lines.iter_mut().flat_map(|line| &mut line.call).filter(|call| call.tag == tag) {
            let (old, new) = (call.deadline, now.plus(left));
            call.deadline = Clocks { steady: old.steady.min(new.steady), wall: old.wall.min(new.wall) };
            call.due = call.due.min(call.deadline.steady);
            out.wake_by(call.due);
        }
    }

    /// Frames go another way from now on, or none. Those that were on their way may be lost.
    pub fn set_route(&mut self, now: Clocks, route: Option<Route>, out: &mut Effects) {
        (self.route, self.is_wary) = (route, false);
        for number in 0..self.lines.len() {
            if let Some(call) = self.lines[number].call.take() {
                self.advance(now, number, call, out);
            }
        }
    }

    /// Until the callee is heard again, new calls begin with a handshake.
    pub fn beware(&mut self) {
        self.is_wary = true;
    }

    pub fn fire(&mut self, now: Clocks, out: &mut Effects) {
        for number in 0..self.lines.len() {
            if let Some(call) = self.lines[number].call.take_if(|call| call.due <= now.steady) {
                self.advance(now, number, call, out);
            }
            if let Some((id, _)) = self.lines[number].done.take_if(|(_, due)| *due <= now.steady) {
                self.ask(id, Question::Done, out);
            }
            let Line { call, done } = &self.lines[number];
            call.iter().map(|call| call.due).chain(done.map(|(_, due)| due)).for_each(|due| out.wake_by(due));
        }
    }

    pub fn on_report(&mut self, now: Clocks, from: BootId, report: Report, out: &mut Effects) {
        let Report { id, reading, status } = report;
        let route = self.route.as_mut().filter(|route| route.boot == from);
        let is_routed = route.is_some();
        if let Some(route) = route {
            (route.reading, route.read_at, self.is_wary) = (Some(reading), now.steady, false);
        }
        let number = usize::from(id.connection.number);
        let is_about = |pending: &mut Pending| match &pending.stage {
            Stage::Unsent => false,
            Stage::Asking(asked) => {
                is_routed
                    && status == Status::Granted
                    && *asked == CallId { identifier: None, ..id }
                    && *asked != id
            }
            Stage::Sent { call, to, .. } => call.id == id && *to == from,
        };
        let Some(mut pending) = self.lines.get_mut(number).and_then(|line| line.call.take_if(is_about))
        else {
            // Lampson's bounce: an old question has been given a row that nobody wants.
            if status == Status::Granted && is_routed {
                self.ask(id, Question::Done, out);
            }
            return;
        };
        let is_wanted = now.steady < pending.deadline.steady;
        match (&mut pending.stage, status) {
            (Stage::Asking(_), _) if now.until(pending.deadline) == 0 => {
                self.ask(id, Question::Done, out);
                return self.advance(now, number, pending, out);
            }
            (Stage::Asking(_), _) => pending.send(now, id, from, reading.clocks, out),
            (_, Status::Ended(ending)) => return self.conclude(now, number, id, pending, ending, out),
            // A probe follows the body on its stream, so each of these means a loss, and is answered once.
            (Stage::Sent { call, has_probed: has_probed @ true, .. }, Status::Missing)
                if is_wanted && is_routed =>
            {
                *has_probed = false;
                out.frames.push(CallFrame::Call(call.clone()));
            }
            (Stage::Sent { has_probed: has_probed @ true, .. }, Status::Ready) => {
                *has_probed = false;
                self.ask(id, Question::Fetch, out);
            }
            _ => {}
        }
        self.lines[number].call = Some(pending);
    }

    /// Does what is next for a call that has had no news, and puts it back unless that ends it.
    fn advance(&mut self, now: Clocks, number: usize, mut pending: Pending, out: &mut Effects) {
        let (deadline, is_over) = (pending.deadline.steady, now.steady >= pending.deadline.steady);
        let ending = match &mut pending.stage {
            Stage::Sent { to, .. } if self.route.is_some_and(|route| route.boot != *to) => {
                Some(Ending::Unknown(Doubt::Restarted))
            }
            Stage::Sent { .. } if now.steady >= deadline.saturating_add(GRACE) => {
                Some(Ending::Unknown(Doubt::Silence))
            }
            Stage::Sent { call, has_probed, .. } => {
                *has_probed = true;
                self.ask(call.id, if is_over { Question::Withdraw } else { Question::Probe }, out);
                None
            }
            Stage::Unsent | Stage::Asking(_) => {
                self.begin(now, number, &mut pending, out).err().map(Ending::NotRun)
            }
        };
        if let Some(ending) = ending {
            return out.events.push(Event::Ended(pending.tag, ending));
        }
        let (pause, end) = match &pending.stage {
            _ if is_over => (RETRY, deadline.saturating_add(GRACE)),
            Stage::Sent { call, .. } => (call.left.saturating_sub(deadline - now.steady), deadline),
            _ => (RETRY, deadline),
        };
        pending.due = now.plus(pause.clamp(RETRY, LONGEST_RETRY)).steady.min(end);
        out.wake_by(pending.due);
        self.lines[number].call = Some(pending);
    }

    /// Chooses a way for a call that is not in doubt, and takes its first step.
    fn begin(
        &mut self,
        now: Clocks,
        number: usize,
        pending: &mut Pending,
        out: &mut Effects,
    ) -> Result<(), Refusal> {
        let left = now.until(pending.deadline);
        if left == 0 {
            return Err(pending.refused.unwrap_or(Refusal::Unreachable));
        }
        let Some(route) = self.route else { return Ok(()) };
        let reading = route.reading.ok_or(Refusal::Unsupported)?;
        if !route.has_routes && !pending.errand.service.is_plain() {
            return Err(Refusal::NoRoutes);
        }
        if pending.errand.body.len() as u64 > route.max_size {
            return Err(Refusal::TooLarge);
        }
        if let Stage::Asking(id) = pending.stage {
            self.ask(id, Question::Identifier(left), out);
            return Ok(());
        }
        let age = now.steady.saturating_sub(route.read_at);
        let drift = age / DRIFT;
        let stamp = CallStamp::at(now.wall).max(self.last_stamp.next());
        let by_clock = stamp.millis().abs_diff(reading.clocks.plus(age).wall) <= SKEW
            && drift <= left / 2
            && stamp > reading.upper
            && !self.is_wary
            && pending.refused.is_none();
        // A clock that is not believed must not drag the stamps along.
        self.last_stamp = if by_clock { stamp } else { self.last_stamp.next() };
        let connection = Connection { caller: self.boot, number: number as u16 };
        let id = CallId { connection, stamp: self.last_stamp, identifier: None };
        if by_clock {
            self.lines[number].done = None;
            pending.send(now, id, route.boot, reading.clocks.plus(age - drift), out);
        } else {
            pending.stage = Stage::Asking(id);
            self.ask(id, Question::Identifier(left), out);
        }
        Ok(())
    }

    fn conclude(
        &mut self,
        now: Clocks,
        number: usize,
        id: CallId,
        pending: Pending,
        ending: Ending,
        out: &mut Effects,
    ) {
        if id.identifier.is_some() || matches!(&ending, Ending::Replied(body) if body.len() > SMALL_BODY) {
            self.ask(id, Question::Done, out);
        } else {
            let due = now.plus(DONE_DELAY).steady;
            self.lines[number].done = Some((id, due));
            out.wake_by(due);
        }
        // The callee's deadline errs early. A call that it has refused is not in doubt, and may start afresh.
        let left = now.until(pending.deadline);
        match ending {
            Ending::NotRun(why @ (Refusal::Late | Refusal::Unanswered))
                if why == Refusal::Late || left > RETRY =>
            {
                self.advance(
                    now,
                    number,
                    Pending { stage: Stage::Unsent, refused: Some(why), ..pending },
                    out,
                )
            }
            ending => out.events.push(Event::Ended(pending.tag, ending)),
        }
    }

    fn ask(&self, id: CallId, question: Question, out: &mut Effects) {
        if self.route.is_some_and(|route| route.reading.is_some()) {
            out.frames.push(CallFrame::Ask(id, question));
        }
    }
}

impl Pending {
    /// `theirs` is what the callee's clocks show now, at the least.
    fn send(&mut self, now: Clocks, id: CallId, to: BootId, theirs: Clocks, out: &mut Effects) {
        let left = now.until(self.deadline);
        let Errand { service, from, body } = self.errand.clone();
        let call = Call { id, service, left, expires: theirs.plus(left), from, body };
        out.frames.push(CallFrame::Call(call.clone()));
        out.events.push(Event::Sent(id.way()));
        self.stage = Stage::Sent { call, to, has_probed: false };
    }
}
