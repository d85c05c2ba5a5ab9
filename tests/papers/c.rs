//! The clock-based protocol C (table 10.5), its invariants, and its abstraction function to G.
//!
//! Time is in whole ticks. The paper's strict limits on a clock would then stop it, so they include their
//! ends here, which only adds behaviours.

use stateright::Property;

use crate::{
    automaton::{Ack, Action::*, Automaton, MESSAGES, Mark, Message, Table},
    flaw::{Flaw, Flaws},
    g::{self, G},
    refinement::{Check, Protocol},
    sets::{Id, Ids, Packets, Sequence},
};

#[derive(Debug, Clone, Copy)]
pub(crate) struct C {
    /// How far a clock may be from real time.
    pub(crate) epsilon: Id,
    /// The longest time to get a packet through.
    pub(crate) delta: Id,
    /// The margin that one stable write adds to `high`.
    pub(crate) beta: Id,
    /// The last value of every clock.
    pub(crate) end: Id,
    pub(crate) flaws: Flaws,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct State {
    time_s: Id,
    time_r: Id,
    sent: Option<Id>,
    low: Id,
    high: Id,
    last_s: Option<Id>,
    last_r: Option<Id>,
    msg: Option<Message>,
    rec_s: bool,
    rec_r: bool,
    deadline: Option<Id>,
    /// Repair, a new variable: `cleanup` allows 2δ for a message and its ack, but nothing in the paper makes
    /// the ack arrive by then. The sender could hear `lost` of a delivered message, with no crash.
    ack_deadline: Option<Id>,
    now: Id,
    sr: Packets<Message>,
    rs: Packets<Ack>,
}

impl Automaton for C {
    type State = State;

    fn start(&self) -> State {
        let flawed = |flaw| self.flaws.contains(&flaw);
        State {
            // Repair: 0 is not above `low`, so a message sent at time 0 would be refused.
            sent: (!flawed(Flaw::CStartsWithZeroUnsent)).then_some(0),
            // Repair: the sender's clock may be 2ε ahead from the start (C2c).
            high: self.beta + if flawed(Flaw::CStartsWithHighAtBeta) { 0 } else { 2 * self.epsilon },
            ..State::default()
        }
    }

    fn rows(&self, c: &State, t: &mut Table<State>) {
        let flawed = |flaw| self.flaws.contains(&flaw);
        let Self { epsilon, delta, beta, end, .. } = *self;
        let (up_s, up_r, skew) = (!c.rec_s, !c.rec_r, 2 * epsilon);

        for m in MESSAGES {
            t.row(Put(m), up_s && c.msg.is_none(), |c| c.msg = Some(m));
        }
        let is_unused = c.sent != Some(c.time_s);
        t.row(Internal("choose"), up_s && c.msg.is_some() && c.last_s.is_none() && is_unused, |c| {
            (c.sent, c.last_s) = (Some(c.time_s), Some(c.time_s));
            // Repair: nothing can be promised while the receiver is down, for its recovery raises `low`.
            if up_r || flawed(Flaw::CSetsADeadlineInRecovery) {
                (c.deadline, c.ack_deadline) = (Some(c.now + delta), Some(c.now + 2 * delta));
            }
        });
        if let Some(packet) = c.last_s.zip(c.msg) {
            t.row(Internal("send"), up_s, |c| c.sr.add(packet));
        }
        for (i, m) in c.sr.iter() {
            let is_good = c.low < i && i <= c.high;
            t.row(Get(m), up_r && is_good, |c| {
                (c.low, c.last_r) = (i, Some(i));
                c.rs.add((i, Ack::Ok));
                // Repair: a message from before the sender's crash does not meet the current one's deadline.
                if c.last_s == Some(i) || flawed(Flaw::CAnyGetEndsTheDeadline) {
                    c.deadline = None;
                }
            });
            t.row(Internal("sendAck"), up_r && !is_good, |c| {
                c.low = c.low.max(i);
                c.rs.add((i, if c.last_r == Some(i) { Ack::Ok } else { Ack::Lost }));
                if c.last_s == Some(i) {
                    c.deadline = None;
                }
            });
            t.row(Internal("lose_sr"), true, |c| c.sr.remove((i, m)));
        }
        for (i, a) in c.rs.iter() {
            t.row(GetAck(a), up_s && c.last_s == Some(i), |c| {
                (c.last_s, c.msg, c.ack_deadline) = (None, None, None)
            });
            t.row(Internal("lose_rs"), true, |c| c.rs.remove((i, a)));
        }

        t.row(CrashS, true, |c| (c.rec_s, c.deadline, c.ack_deadline) = (true, None, None));
        t.row(CrashR, true, |c| (c.rec_r, c.deadline, c.ack_deadline) = (true, None, None));
        t.row(RecoverS, c.rec_s, |c| (c.last_s, c.msg, c.rec_s) = (None, None, false));
        t.row(RecoverR, c.rec_r && c.high + skew < c.time_r, |c| {
            c.low = if flawed(Flaw::CForgetsLowAtRecovery) { 0 } else { c.high };
            (c.last_r, c.high, c.rec_r) = (None, c.time_r + skew + beta, false);
        });

        for i in c.low + 1..=c.time_r.saturating_sub(skew + delta) {
            t.row(Internal("increase-low"), up_r, |c| c.low = i);
        }
        for i in c.high + 1..=c.time_r + skew + beta {
            t.row(Internal("increase-high"), up_r, |c| c.high = i);
        }
        t.row(Internal("cleanup_s"), up_s && is_unused, |c| c.sent = None);
        let is_old = c.last_r.is_some_and(|i| i + skew + 2 * delta < c.time_r);
        t.row(Internal("cleanup_r"), up_r && is_old, |c| c.last_r = None);

        let ack_deadline = c.ack_deadline.filter(|_| !flawed(Flaw::CHasNoAckDeadline));
        let is_in_time = |i| c.deadline.is_none_or(|due| i < due) && ack_deadline.is_none_or(|due| i < due);
        let is_covered = |i| i + skew <= c.high || c.rec_r;
        let near = |i: Id, other| i.abs_diff(other) <= epsilon;
        for i in c.now.saturating_sub(epsilon)..=end.min(c.now + skew + 1) {
            t.row(Internal("tick_s"), c.time_s < i && near(i, c.now), |c| c.time_s = i);
            t.row(Internal("tick_r"), c.time_r < i && near(i, c.now) && is_covered(i), |c| c.time_r = i);
            let may_pass = c.now < i && is_in_time(i);
            t.row(Internal("progress"), may_pass && near(i, c.time_s) && near(i, c.time_r), |c| c.now = i);
            // Perfect clocks can only move together. They leave room in the budget for more messages.
            t.row(Internal("progress and tick"), epsilon == 0 && may_pass && is_covered(i), |c| {
                (c.now, c.time_s, c.time_r) = (i, i, i);
            });
        }
    }

    fn packets(c: &State) -> u32 {
        c.sr.len() + c.rs.len()
    }
}

impl Protocol for C {
    type Spec = G;

    fn spec(&self) -> G {
        G { ids: self.end + 2 * self.epsilon + self.beta + 1, recycles: false, flaws: self.flaws }
    }

    fn abstraction(&self, c: &State) -> g::State {
        let flawed = |flaw| self.flaws.contains(&flaw);
        // Repair: the sender's clock passes `high` while the receiver is down, and what it stamps then is
        // accepted after the recovery.
        let top = if flawed(Flaw::CMapsGoodToHigh) { c.high } else { c.high.max(c.time_s) };
        let g_r = Ids::of(c.low + 1..=top);
        // Repair: an identifier that a crash has made bad needs the mark too (G6), as does an ack at risk.
        let is_at_risk = match c.last_s {
            Some(i) if flawed(Flaw::CMarksOnlyGoodIds) => g_r.has(i) && c.deadline.is_none(),
            last_s => last_s.is_some() && c.ack_deadline.is_none(),
        };
        g::State {
            used_s: Sequence::of((Ids::of(0..c.time_s) | Ids::of(c.sent)).iter()),
            // Repair: what is good counts as used (G3a).
            used_r: Ids::of(0..if flawed(Flaw::CMapsUsedToLow) { c.low } else { top + 1 }),
            g_s: Ids::of([c.time_s]) - Ids::of(c.sent),
            g_r,
            last_s: c.last_s,
            last_r: c.last_r,
            msg: c.msg,
            mark: if is_at_risk { Mark::Droppable } else { Mark::Safe },
            rec_s: c.rec_s,
            rec_r: c.rec_r,
            sr: c.sr,
            rs: c.rs,
        }
    }

    /// As in the paper, a claim about a variable holds if the variable is nil. `None` is below every `Some`.
    fn invariants() -> Vec<Property<Check<Self>>> {
        let always = Property::<Check<Self>>::always;
        vec![
            always("C1", |_, c| c.last_s <= Some(c.time_s)),
            always("C2a", |_, c| c.last_r <= Some(c.low) && c.low <= c.high),
            always("C2b", |_, c| c.rs.iter().all(|(i, _)| i <= c.low)),
            always("C2c", |check, c| c.rec_r || c.time_r + 2 * check.protocol.epsilon <= c.high),
            always("C3a", |_, c| c.last_s.is_none_or(|last| c.sr.iter().all(|(i, _)| i <= last))),
            always("C3b", |_, c| c.last_s.is_none() || c.last_r <= c.last_s),
            always("C3c", |_, c| {
                c.last_s.is_none_or(|last| c.rs.iter().all(|(i, a)| a == Ack::Lost || i <= last))
            }),
            // With `sent`, as in the paper's prose, this says more than with `last_s`, as in its formula.
            always("C4", |_, c| c.low <= c.time_s && (c.low < c.time_s || c.sent == Some(c.time_s))),
            always("C5a", |check, c| {
                let C { epsilon, delta, .. } = check.protocol;
                c.deadline.is_none() || c.last_s.is_some_and(|i| c.now < i + epsilon + delta)
            }),
            always("C5b", |_, c| c.deadline.is_none() || Some(c.low) < c.last_s),
            always("C6", |_, c| c.last_s.is_none_or(|i| !c.rs.has((i, Ack::Ok)) || i <= c.low)),
            always("C7", |_, c| c.last_s.is_none_or(|i| !c.rs.has((i, Ack::Lost)) || c.last_r < Some(i))),
        ]
    }
}
