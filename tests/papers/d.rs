//! The delayed-decision specification D (table 10.2): a crash marks, and what is marked may go at any time.

use crate::{
    automaton::{
        Ack,
        Action::*,
        Automaton, MESSAGES,
        Mark::{self, *},
        Message, Table,
    },
    flaw::{Flaw, Flaws},
};

#[derive(Debug, Clone, Copy)]
pub(crate) struct D {
    /// The longest queue, which keeps the states finite.
    pub(crate) queue: usize,
    pub(crate) flaws: Flaws,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct State {
    pub(crate) q: Vec<(Message, Mark)>,
    /// `None` is the paper's `?`.
    pub(crate) status: (Option<Ack>, Mark),
    pub(crate) rec_s: bool,
    pub(crate) rec_r: bool,
}

pub(crate) const LOST: (Option<Ack>, Mark) = (Some(Ack::Lost), Safe);

impl Automaton for D {
    type State = State;

    fn start(&self) -> State {
        State { q: Vec::new(), status: LOST, rec_s: false, rec_r: false }
    }

    fn rows(&self, d: &State, t: &mut Table<State>) {
        for m in MESSAGES {
            t.row(Put(m), !d.rec_s && d.q.len() < self.queue, |d| {
                d.q.push((m, Safe));
                d.status = (None, Safe);
            });
            t.row(Get(m), !d.rec_r && d.q.first().is_some_and(|first| first.0 == m), |d| {
                d.q.remove(0);
                if d.q.is_empty() && d.status.0.is_none() {
                    d.status.0 = Some(Ack::Ok);
                }
            });
        }
        if let Some(a) = d.status.0 {
            t.row(GetAck(a), !d.rec_s, |d| d.status = (Some(a), Safe));
            t.row(GetAck(a), !d.rec_s, |d| d.status = LOST);
        }

        t.row(CrashS, true, |d| d.rec_s = true);
        t.row(CrashR, true, |d| d.rec_r = true);
        t.row(RecoverS, d.rec_s, |d| d.rec_s = false);
        t.row(RecoverR, d.rec_r, |d| d.rec_r = false);

        let may_mark = d.rec_s || d.rec_r || self.flaws.contains(&Flaw::DMarksWithoutACrash);
        for (at, (_, mark)) in d.q.iter().enumerate() {
            t.row(Internal("mark"), may_mark, |d| d.q[at].1 = Droppable);
            t.row(Internal("unmark"), true, |d| d.q[at].1 = Safe);
            t.row(Internal("drop"), *mark == Droppable, |d| {
                d.q.remove(at);
                if at == d.q.len() {
                    d.status = LOST;
                }
            });
        }
        t.row(Internal("mark"), may_mark, |d| d.status.1 = Droppable);
        t.row(Internal("unmark"), true, |d| d.status.1 = Safe);
        t.row(Internal("drop"), d.status.1 == Droppable, |d| d.status = LOST);
    }
}
