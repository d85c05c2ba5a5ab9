//! The generic protocol G (tables 10.4 and 10.8), its invariants, and its abstraction function to D.

use stateright::Property;

use crate::{
    automaton::{
        Ack,
        Action::*,
        Automaton, MESSAGES,
        Mark::{self, *},
        Message, Table,
    },
    d::{self, D},
    flaw::{Flaw, Flaws},
    refinement::{Check, Protocol},
    sets::{Id, Ids, Packets, Sequence},
};

#[derive(Debug, Clone, Copy)]
pub(crate) struct G {
    /// How many identifiers there are.
    pub(crate) ids: Id,
    pub(crate) recycles: bool,
    pub(crate) flaws: Flaws,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct State {
    pub(crate) used_s: Sequence,
    pub(crate) used_r: Ids,
    pub(crate) g_s: Ids,
    pub(crate) g_r: Ids,
    pub(crate) last_s: Option<Id>,
    pub(crate) last_r: Option<Id>,
    pub(crate) msg: Option<Message>,
    pub(crate) mark: Mark,
    pub(crate) rec_s: bool,
    pub(crate) rec_r: bool,
    pub(crate) sr: Packets<Message>,
    pub(crate) rs: Packets<Ack>,
}

impl State {
    /// The receiver honours every identifier that the sender holds.
    pub(crate) fn is_in_step(&self) -> bool {
        self.g_r.includes(self.g_s) && (self.g_r | Ids::of(self.last_r)).includes(Ids::of(self.last_s))
    }

    fn lasts(&self) -> Ids {
        Ids::of(self.last_s) | Ids::of(self.last_r)
    }

    fn in_channels(&self) -> Ids {
        self.sr.ids() | self.rs.ids()
    }
}

impl Automaton for G {
    type State = State;

    fn start(&self) -> State {
        State { mark: Droppable, ..State::default() }
    }

    fn rows(&self, g: &State, t: &mut Table<State>) {
        let flawed = |flaw| self.flaws.contains(&flaw);
        let (up_s, up_r, used_s) = (!g.rec_s, !g.rec_r, g.used_s.ids());

        for m in MESSAGES {
            t.row(Put(m), up_s && g.msg.is_none() && (g.g_r.includes(g.g_s) || g.rec_r), |g| {
                (g.msg, g.mark) = (Some(m), Safe);
            });
        }
        for i in g.g_s.iter() {
            t.row(Internal("choose"), up_s && g.msg.is_some() && g.last_s.is_none(), |g| {
                g.used_s = g.used_s.then(i);
                g.g_s = g.g_s - g.used_s.up_to(i);
                g.last_s = Some(i);
            });
        }
        if let Some(packet) = g.last_s.zip(g.msg) {
            t.row(Internal("send"), up_s, |g| g.sr.add(packet));
        }
        for (i, m) in g.sr.iter() {
            t.row(Get(m), up_r && g.g_r.has(i), |g| {
                let spent = if flawed(Flaw::GKeepsEarlierIdsGood) { Ids::of([i]) } else { g.used_s.up_to(i) };
                g.g_r = g.g_r - spent;
                g.last_r = Some(i);
                g.rs.add((i, Ack::Ok));
            });
            t.row(Internal("sendAck"), up_r && !g.g_r.has(i), |g| {
                g.rs.add((i, if g.last_r == Some(i) { Ack::Ok } else { Ack::Lost }));
            });
            t.row(Internal("lose_sr"), true, |g| g.sr.remove((i, m)));
        }
        if let Some(i) = g.last_r {
            // Repair, a new action: H repeats its ack unasked, as the G of the paper's appendix may.
            t.row(Internal("resendAck"), up_r && !flawed(Flaw::GAcksOnlyWhenAsked), |g| {
                g.rs.add((i, Ack::Ok))
            });
        }
        for (i, a) in g.rs.iter() {
            t.row(GetAck(a), up_s && g.last_s == Some(i), |g| (g.last_s, g.msg) = (None, None));
            t.row(Internal("lose_rs"), true, |g| g.rs.remove((i, a)));
        }

        t.row(CrashS, true, |g| g.rec_s = true);
        t.row(CrashR, true, |g| g.rec_r = true);
        t.row(RecoverS, g.rec_s, |g| (g.last_s, g.msg, g.rec_s) = (None, None, false));
        t.row(RecoverR, g.rec_r && g.used_r.includes(g.g_s | used_s), |g| {
            (g.last_r, g.mark, g.rec_r) = (None, Droppable, false);
        });

        // The magic actions belong to neither end, so a crash does not stop them. Identifiers that are
        // nowhere in use are all alike, and the least stands for the rest.
        let known = g.used_r | g.g_s | used_s;
        let fresh = (0..self.ids).find(|i| !known.has(*i));
        let recyclable = match self.recycles {
            false => Ids::default(),
            true if flawed(Flaw::RecyclesAnIdInAChannel) => known - g.g_s - g.g_r - g.lasts(),
            true => known - g.g_s - g.g_r - g.lasts() - g.in_channels(),
        };
        for i in (known | Ids::of(fresh)).iter() {
            let is_wanted = g.g_s.has(i) || g.last_s == Some(i);
            // Repair: C's clock makes new identifiers while the receiver is down, and they are good once it
            // is back. One that the sender has used must not turn good: its message already counts as lost.
            let may_grow = up_r || !used_s.has(i) && !flawed(Flaw::GCannotGrowInRecovery);
            t.row(Internal("grow_r"), !g.used_r.has(i) && may_grow, |g| {
                g.g_r.add(i);
                g.used_r.add(i);
            });
            t.row(Internal("shrink_r"), g.g_r.has(i) && (!is_wanted || g.mark == Droppable), |g| {
                g.g_r.remove(i)
            });
            t.row(Internal("grow_s"), !used_s.has(i) && (g.g_r.has(i) || g.rec_r), |g| g.g_s.add(i));
            t.row(Internal("shrink_s"), g.g_s.has(i), |g| g.g_s.remove(i));
            t.row(Internal("grow-used_s"), !(used_s | g.g_s).has(i) && (g.used_r.has(i) || g.rec_r), |g| {
                g.used_s = g.used_s.then(i);
            });
            t.row(Internal("recycle"), recyclable.has(i), |g| {
                g.used_s = g.used_s.without(i);
                g.used_r.remove(i);
            });
        }
        // Repair: once a crash has ended its deadlines, C may forget a message whose ack is still awaited.
        let may_forget = g.mark == Droppable && !flawed(Flaw::GCleansUpOnlyOldIds);
        t.row(Internal("cleanup"), g.last_r != g.last_s || may_forget, |g| g.last_r = None);
        // Repair, a new action: C gives up its promise about the current message when either end crashes.
        let may_mark = (g.rec_s || g.rec_r) && !flawed(Flaw::GMarksOnlyAtRecovery);
        t.row(Internal("mark"), may_mark, |g| g.mark = Droppable);
        t.row(Internal("unmark"), g.is_in_step(), |g| g.mark = Safe);
    }

    /// G can wander through every subset of the identifiers, so a search takes only steps that get closer.
    fn is_worth_trying(&self, from: &State, to: &State, goal: &State) -> bool {
        // `used_r` weighs double: only `grow_r` adds to it, and that may put a stray identifier in `g_r`.
        let distance = |g: &State| {
            2 * g.used_r.distance(goal.used_r)
                + g.used_s.distance(goal.used_s)
                + g.g_s.distance(goal.g_s)
                + g.g_r.distance(goal.g_r)
                + g.sr.distance(goal.sr)
                + g.rs.distance(goal.rs)
                + u32::from(g.last_s != goal.last_s)
                + u32::from(g.last_r != goal.last_r)
                + u32::from(g.mark != goal.mark)
        };
        // Without `resendAck`, a detour through `send` can sometimes stand in for it.
        distance(to) < distance(from) || self.flaws.contains(&Flaw::GAcksOnlyWhenAsked)
    }

    fn packets(g: &State) -> u32 {
        g.sr.len() + g.rs.len()
    }
}

impl Protocol for G {
    type Spec = D;

    fn spec(&self) -> D {
        D { queue: usize::from(self.ids) + 1, flaws: &[] }
    }

    fn abstraction(&self, g: &State) -> d::State {
        let cur_q = g.msg.filter(|_| g.last_s.is_none_or(|i| g.g_r.has(i))).map(|m| (m, g.mark));
        let mut q = Vec::new();
        for i in g.used_s.iter().filter(|i| g.g_r.has(*i) && g.last_s != Some(*i)) {
            q.extend(MESSAGES.into_iter().filter(|m| g.sr.has((i, *m))).map(|m| (m, Droppable)));
        }
        q.extend(cur_q);
        // Case (b) has `+` in the paper. With the wider `cleanup`, a marked ack can be lost.
        let ack_mark = if self.flaws.contains(&Flaw::GCleansUpOnlyOldIds) { Safe } else { g.mark };
        let status = match g.last_s {
            _ if cur_q.is_some() => (None, g.mark),
            Some(i) if g.last_r == Some(i) => (Some(Ack::Ok), ack_mark),
            Some(i) if g.rs.has((i, Ack::Ok)) => (Some(Ack::Ok), Droppable),
            _ => d::LOST,
        };
        d::State { q, status, rec_s: g.rec_s, rec_r: g.rec_r }
    }

    fn invariants() -> Vec<Property<Check<Self>>> {
        let always = Property::<Check<Self>>::always;
        vec![
            always("G1", |_, g| g.msg.is_some() || g.last_s.is_none()),
            always("G2a", |_, g| (g.g_s & g.used_s.ids()).is_empty()),
            always("G2b", |_, g| g.used_s.ids().len() == g.used_s.len()),
            always("G3a", |_, g| g.used_r.includes(g.g_r)),
            always("G3b", |_, g| g.rec_r || g.used_r.includes(g.g_s | g.used_s.ids())),
            always("G4", |_, g| g.used_s.ids().includes(g.lasts() | g.in_channels())),
            always("G5", |_, g| {
                let tagged = g.sr | Packets::of(g.last_s.zip(g.msg));
                tagged.len() == tagged.ids().len()
            }),
            always("G6", |_, g| g.mark == Droppable || g.rec_s || g.rec_r || g.is_in_step()),
            always("G7", |_, g| (g.g_r & (Ids::of(g.last_r) | g.rs.ids())).is_empty()),
            always("G8a", |_, g| g.last_s.is_none_or(|i| g.used_s.up_to(i).includes(g.sr.ids()))),
            always("G8b", |_, g| {
                let delivered = g.last_s.filter(|i| g.last_r == Some(*i) || g.rs.has((*i, Ack::Ok)));
                delivered.is_none_or(|i| (g.used_r - g.g_r).includes(Ids::of([i]) | g.sr.ids()))
            }),
            always("G8c", |_, g| g.last_s.is_none_or(|i| !g.rs.has((i, Ack::Lost)) || g.last_r != Some(i))),
        ]
    }
}
