//! The end that runs calls: Liskov's RPC layer, over either way of telling a call from its duplicates.

use onceq_api::limits;

use super::{
    Call, CallFrame, CallId, Clocks, Doubt, Effects, Ending, Errand, Event, GRACE, MOST_CALLS, Question,
    Reading, Refusal, Report, Reserve, Status, Way,
    clock::Connections,
    handshake::Handshakes,
    row::{Row, Standing, State},
};

/// How long an idle row is kept, in milliseconds: Liskov's ρ. A call that is overtaken by more than
/// this is lost.
const RETAIN: u64 = 300_000;
/// The most rows in each table. It leaves room for those of a caller's earlier boots.
const MOST_ROWS: usize = 4 * MOST_CALLS;

/// The calls that one peer makes here.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Callee {
    connections: Connections,
    handshakes: Handshakes,
    reply_bytes: u64,
}

impl Callee {
    pub fn new(reserve: &Reserve) -> Self {
        Self {
            connections: Connections::recover(reserve.upper()),
            handshakes: Handshakes::default(),
            reply_bytes: 0,
        }
    }

    pub fn rows(&self) -> usize {
        self.connections.rows().len() + self.handshakes.rows().len()
    }

    /// The size of the stored replies.
    pub fn reply_bytes(&self) -> u64 {
        self.reply_bytes
    }

    /// `refusal` is why the user would not have this call, if it is new.
    pub fn on_call(
        &mut self,
        now: Clocks,
        call: Call,
        refusal: Option<Refusal>,
        reserve: &mut Reserve,
        out: &mut Effects,
    ) {
        let Call { id, service, left, expires, from, body } = call;
        if self.standing(id) != Standing::New {
            out.events.push(Event::Duplicate);
            return self.report_all(now, id, out);
        }
        if !self.admit(now, id, reserve, out) {
            return;
        }
        // `left` holds even if a clock has broken the bound on drift.
        let (deadline, until) = (now.plus(now.until(expires).min(left)), patience(now, left));
        match refusal.or((deadline == now).then_some(Refusal::Late)) {
            Some(refusal) => self.end(now, id, until, Ending::NotRun(refusal), out),
            None => {
                self.put(Row { id, state: State::Waiting(deadline), until }, out);
                out.events.push(Event::Arrived(id, Errand { service, from, body }));
            }
        }
    }

    pub fn on_ask(
        &mut self,
        now: Clocks,
        id: CallId,
        question: Question,
        reserve: &mut Reserve,
        out: &mut Effects,
    ) {
        let row = self.get(id).map(|row| (&row.state, row.until));
        match (question, row) {
            (Question::Identifier(left), _) => self.grant(now, id, left, reserve, out),
            (Question::Done, _) => self.retire(now, id, out),
            (Question::Probe | Question::Withdraw, Some((State::Replying(Ending::Replied(_)), _))) => {
                self.report(now, id, Status::Ready, out)
            }
            (Question::Withdraw, Some((State::Waiting(_), until))) => {
                self.end(now, id, until, Ending::NotRun(Refusal::Unanswered), out)
            }
            (Question::Withdraw, Some((State::Computing(_), until))) => {
                self.end(now, id, until, Ending::Unknown(Doubt::NoReply), out)
            }
            // Only the next node can say whether it has run.
            (Question::Withdraw, Some((State::Forwarded, _))) => {
                out.events.push(Event::Withdrawn(id));
                self.report(now, id, Status::Held, out)
            }
            // The call may still be on its way, so its name is spent like that of any other.
            (Question::Withdraw, _) if self.standing(id) == Standing::New => {
                if self.admit(now, id, reserve, out) {
                    self.end(now, id, patience(now, 0), Ending::NotRun(Refusal::Unreachable), out);
                }
            }
            _ => self.report_all(now, id, out),
        }
    }

    /// Gives leave to run a call that has arrived, once, and says how many milliseconds it has left.
    pub fn take(&mut self, now: Clocks, id: CallId, out: &mut Effects) -> Option<u64> {
        let &Row { state: State::Waiting(deadline), until, .. } = self.get(id)? else { return None };
        let left = now.until(deadline);
        if left == 0 {
            self.refuse(now, id, Refusal::Unanswered, out);
            return None;
        }
        self.put(Row { id, state: State::Computing(deadline), until }, out);
        Some(left)
    }

    /// The same for a call that is to be passed on. It then ends by [`Self::pass_back`].
    pub fn forward(&mut self, now: Clocks, id: CallId, out: &mut Effects) -> Option<u64> {
        let (left, until) = (self.take(now, id, out)?, self.get(id)?.until);
        self.put(Row { id, state: State::Forwarded, until }, out);
        Some(left)
    }

    pub fn pass_back(&mut self, now: Clocks, id: CallId, ending: Ending, out: &mut Effects) {
        if let Some(&Row { state: State::Forwarded, until, .. }) = self.get(id) {
            self.end(now, id, until, ending, out);
        }
    }

    /// Undoes a `take` whose call nobody has seen. False if it is too late for that to matter.
    pub fn give_back(&mut self, id: CallId, out: &mut Effects) -> bool {
        let Some(&Row { state: State::Computing(deadline), until, .. }) = self.get(id) else { return false };
        self.put(Row { id, state: State::Waiting(deadline), until }, out);
        true
    }

    /// Ends a call that has arrived and has not been taken.
    pub fn refuse(&mut self, now: Clocks, id: CallId, why: Refusal, out: &mut Effects) {
        if let Some(&Row { state: State::Waiting(_), until, .. }) = self.get(id) {
            self.end(now, id, until, Ending::NotRun(why), out);
        }
    }

    /// Ends a call that has been taken, with its reply or the words of its failure.
    pub fn finish(
        &mut self,
        now: Clocks,
        id: CallId,
        result: Result<bytes::Bytes, String>,
        out: &mut Effects,
    ) {
        if let Some(&Row { state: State::Computing(_), until, .. }) = self.get(id) {
            self.end(now, id, until, result.into(), out);
        }
    }

    /// Ends the calls whose time is up, and collects the rows that nobody needs.
    pub fn fire(&mut self, now: Clocks, out: &mut Effects) {
        self.connections.collect(now.steady);
        let due: Vec<_> =
            self.all().filter(|row| row.due() <= now.steady).map(|row| (row.id, row.until)).collect();
        for (id, until) in due {
            self.refuse(now, id, Refusal::Unanswered, out);
            if until <= now.steady {
                self.retire(now, id, out);
            }
        }
        self.all().for_each(|row| out.wake_by(row.due()));
    }

    fn all(&self) -> impl Iterator<Item = &Row> {
        self.connections.rows().chain(self.handshakes.rows())
    }

    fn standing(&self, id: CallId) -> Standing {
        match id.way() {
            Way::Clock => self.connections.standing(id),
            Way::Handshake => self.handshakes.standing(id),
        }
    }

    fn get(&self, id: CallId) -> Option<&Row> {
        match id.way() {
            Way::Clock => self.connections.get(id),
            Way::Handshake => self.handshakes.get(id),
        }
    }

    /// Whether a new name may have a row. With no room for one, its frame counts as lost on the way.
    fn admit(&mut self, now: Clocks, id: CallId, reserve: &mut Reserve, out: &mut Effects) -> bool {
        if id.way() == Way::Handshake {
            return true;
        }
        if !self.connections.has_row_for(id.connection) && self.connections.rows().len() >= MOST_ROWS {
            self.connections.collect(u64::MAX);
            return false;
        }
        // Without `latest` above it, not even a refusal would hold through a crash.
        let is_covered = reserve.cover(id.stamp, now);
        if !is_covered {
            self.report(now, id, Status::Ended(Ending::Unknown(Doubt::Forgotten)), out);
        }
        is_covered
    }

    fn grant(&mut self, now: Clocks, asked: CallId, left: u64, reserve: &mut Reserve, out: &mut Effects) {
        let id = match self.handshakes.granted(asked) {
            Some(id) => id,
            None if self.handshakes.rows().len() >= MOST_ROWS => return,
            None => {
                let id = CallId { identifier: Some(reserve.identifier()), ..asked };
                self.put(Row { id, state: State::Granted, until: patience(now, left) }, out);
                id
            }
        };
        self.report(now, id, Status::Granted, out);
    }

    fn end(&mut self, now: Clocks, id: CallId, until: u64, ending: Ending, out: &mut Effects) {
        self.put(Row { id, state: State::Replying(ending), until }, out);
        self.report_all(now, id, out);
    }

    /// Drops all but what stops a duplicate.
    fn retire(&mut self, now: Clocks, id: CallId, out: &mut Effects) {
        match id.way() {
            Way::Clock if self.standing(id) == Standing::Known => {
                self.put(Row { id, state: State::Idle, until: now.steady.saturating_add(RETAIN) }, out)
            }
            Way::Clock => {}
            Way::Handshake => {
                let old = self.handshakes.remove(id);
                self.release(old, false, out);
            }
        }
    }

    fn put(&mut self, row: Row, out: &mut Effects) {
        let (id, is_open) = (row.id, row.is_open());
        out.wake_by(row.due());
        self.reply_bytes += row.reply_bytes();
        let old = match id.way() {
            Way::Clock => self.connections.put(row),
            Way::Handshake => self.handshakes.put(row),
        };
        let goes_on = is_open && old.as_ref().is_some_and(|old| old.id == id);
        self.release(old, goes_on, out);
    }

    fn release(&mut self, old: Option<Row>, goes_on: bool, out: &mut Effects) {
        let Some(old) = old else { return };
        self.reply_bytes -= old.reply_bytes();
        if !goes_on && old.is_open() {
            out.events.push(Event::Dropped(old.id));
        }
    }

    /// Says all that is known of a call, with its reply if there is one.
    fn report_all(&self, now: Clocks, id: CallId, out: &mut Effects) {
        let status = match (self.standing(id), self.get(id).map(|row| &row.state)) {
            (Standing::New, _) => Status::Missing,
            (Standing::Lost, _) => Status::Ended(Ending::Unknown(Doubt::Forgotten)),
            (Standing::Known, Some(State::Replying(ending))) => Status::Ended(ending.clone()),
            (Standing::Known, _) => Status::Held,
        };
        self.report(now, id, status, out);
    }

    fn report(&self, now: Clocks, id: CallId, status: Status, out: &mut Effects) {
        let reading = Reading { clocks: now, upper: self.connections.upper() };
        out.frames.push(CallFrame::Report(Report { id, reading, status }));
    }
}

/// When the caller of a call that had `left` milliseconds has stopped waiting, with room to spare.
fn patience(now: Clocks, left: u64) -> u64 {
    now.plus(left.min(limits::WAIT.as_millis() as u64) + 2 * GRACE).steady
}
