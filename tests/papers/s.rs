//! The specification S (table 10.1): a queue that may lose things only between a crash and its recovery.

use crate::automaton::{Ack, Action::*, Automaton, MESSAGES, Message, Table};

#[derive(Debug, Clone, Copy)]
pub(crate) struct S {
    /// The longest queue, which keeps the states finite.
    pub(crate) queue: usize,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct State {
    q: Vec<Message>,
    /// `None` is the paper's `?`.
    status: Option<Ack>,
    rec_s: bool,
    rec_r: bool,
}

impl Automaton for S {
    type State = State;

    fn start(&self) -> State {
        State { q: Vec::new(), status: Some(Ack::Lost), rec_s: false, rec_r: false }
    }

    fn rows(&self, s: &State, t: &mut Table<State>) {
        for m in MESSAGES {
            t.row(Put(m), !s.rec_s && s.q.len() < self.queue, |s| {
                s.q.push(m);
                s.status = None;
            });
            t.row(Get(m), !s.rec_r && s.q.first() == Some(&m), |s| {
                s.q.remove(0);
                if s.q.is_empty() && s.status.is_none() {
                    s.status = Some(Ack::Ok);
                }
            });
        }
        if let Some(a) = s.status {
            t.row(GetAck(a), !s.rec_s, |_| {});
            t.row(GetAck(a), !s.rec_s, |s| s.status = Some(Ack::Lost));
        }

        t.row(CrashS, true, |s| s.rec_s = true);
        t.row(CrashR, true, |s| s.rec_r = true);
        t.row(RecoverS, s.rec_s, |s| s.rec_s = false);
        t.row(RecoverR, s.rec_r, |s| s.rec_r = false);

        for at in 0..s.q.len() {
            t.row(Internal("lose"), s.rec_s || s.rec_r, |s| {
                s.q.remove(at);
                if at == s.q.len() {
                    s.status = Some(Ack::Lost);
                }
            });
        }
        t.row(Internal("lose"), s.rec_s || s.rec_r, |s| s.status = Some(Ack::Lost));
    }
}
