//! The handshake protocol H (tables 10.7 and 10.8), its invariants, and its abstraction function to G.

use stateright::Property;

use crate::{
    automaton::{Ack, Action::*, Automaton, MESSAGES, Mark, Message, Table},
    flaw::{Flaw, Flaws},
    g::{self, G},
    refinement::{Check, Protocol},
    sets::{Id, Ids, Packets, Sequence},
};

#[derive(Debug, Clone, Copy)]
pub(crate) struct H {
    /// How many identifiers the receiver has: the size of I.
    pub(crate) ids: Id,
    /// How many the sender has: the size of J, at most 4.
    pub(crate) jds: Id,
    pub(crate) recycles: bool,
    pub(crate) flaws: Flaws,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct State {
    used_s: Sequence,
    used_r: Ids,
    j_used: Ids,
    seen: Packets<Id>,
    j_s: Option<Id>,
    j_r: Option<Id>,
    i_r: Option<Id>,
    last_s: Option<Id>,
    last_r: Option<Id>,
    msg: Option<Message>,
    rec_s: bool,
    rec_r: bool,
    /// The channel sr has three kinds of packet: (needI, j), (i, m) and (i, done).
    sr_need_i: Ids,
    sr: Packets<Message>,
    sr_done: Ids,
    /// The channel rs has two: (j, i) and (i, a).
    rs_offers: Packets<Id>,
    rs: Packets<Ack>,
}

impl State {
    fn ids_in_variables(&self) -> Ids {
        Ids::of(self.last_s) | Ids::of(self.i_r) | Ids::of(self.last_r)
    }

    fn ids_in_channels(&self) -> Ids {
        self.sr.ids() | self.sr_done | self.rs.ids() | Ids::of(self.rs_offers.iter().map(|(_, i)| i))
    }

    fn jds_in_variables(&self) -> Ids {
        Ids::of(self.j_s) | Ids::of(self.j_r)
    }

    fn jds_in_channels(&self) -> Ids {
        self.sr_need_i | self.rs_offers.ids()
    }
}

impl Automaton for H {
    type State = State;

    fn start(&self) -> State {
        State::default()
    }

    fn rows(&self, h: &State, t: &mut Table<State>) {
        let flawed = |flaw| self.flaws.contains(&flaw);
        let (up_s, up_r) = (!h.rec_s, !h.rec_r);

        // Unused identifiers are all alike (H1, H2), and the least stands for the rest.
        if let Some(j) = (0..self.jds).find(|j| !h.j_used.has(*j)) {
            for m in MESSAGES {
                t.row(Put(m), up_s && h.msg.is_none(), |h| {
                    (h.msg, h.j_s) = (Some(m), Some(j));
                    h.j_used.add(j);
                });
            }
            t.row(Internal("grow-j-used"), up_s, |h| h.j_used.add(j));
        }
        if let Some(j) = h.j_s {
            t.row(Internal("requestI"), up_s && h.last_s.is_none(), |h| h.sr_need_i.add(j));
        }
        if let Some(i) = (0..self.ids).find(|i| !h.used_r.has(*i) || flawed(Flaw::HReissuesAnId)) {
            for j in h.sr_need_i.iter() {
                t.row(Internal("assignI"), up_r && h.i_r.is_none() && h.last_r.is_none(), |h| {
                    (h.j_r, h.i_r) = (Some(j), Some(i));
                    h.used_r.add(i);
                    h.seen.add((j, i));
                });
            }
            t.row(Internal("grow-used"), up_r, |h| h.used_r.add(i));
        }
        if let Some(offer) = h.j_r.zip(h.i_r) {
            t.row(Internal("sendI"), up_r, |h| h.rs_offers.add(offer));
        }
        for (j, i) in h.rs_offers.iter() {
            t.row(Internal("choose"), up_s && h.last_s.is_none() && h.j_s == Some(j), |h| {
                (h.j_s, h.last_s, h.used_s) = (None, Some(i), h.used_s.then(i));
            });
            t.row(Internal("bounce_s"), up_s && h.j_s != Some(j) && h.last_s != Some(i), |h| {
                h.sr_done.add(i)
            });
            t.row(Internal("lose_rs"), true, |h| h.rs_offers.remove((j, i)));
        }
        if let Some(packet) = h.last_s.zip(h.msg) {
            t.row(Internal("send"), up_s, |h| h.sr.add(packet));
        }
        for (i, m) in h.sr.iter() {
            t.row(Get(m), up_r && h.i_r == Some(i), |h| {
                (h.j_r, h.i_r, h.last_r) = (None, None, Some(i));
                h.rs.add((i, Ack::Ok));
            });
            // Only a message is bounced, never a `done`, as in table 10.6.
            let is_unknown = h.i_r != Some(i) && h.last_r != Some(i);
            t.row(Internal("bounce_r"), up_r && is_unknown, |h| h.rs.add((i, Ack::Lost)));
            t.row(Internal("lose_sr"), true, |h| h.sr.remove((i, m)));
        }
        if let Some(i) = h.last_r {
            t.row(Internal("sendAck"), up_r, |h| h.rs.add((i, Ack::Ok)));
        }
        for (i, a) in h.rs.iter() {
            t.row(GetAck(a), up_s && h.last_s == Some(i), |h| {
                if a == Ack::Ok {
                    h.sr_done.add(i);
                }
                (h.msg, h.last_s) = (None, None);
            });
            // Repair: to bounce the awaited ack lets the receiver forget, and answer `lost` with no crash.
            let is_stale = h.last_s != Some(i) || flawed(Flaw::HBouncesTheAwaitedAck);
            t.row(Internal("bounce_s"), up_s && a == Ack::Ok && is_stale, |h| h.sr_done.add(i));
            t.row(Internal("lose_rs"), true, |h| h.rs.remove((i, a)));
        }
        for i in h.sr_done.iter() {
            t.row(Internal("cleanup"), up_r && (h.i_r == Some(i) || h.last_r == Some(i)), |h| {
                (h.j_r, h.i_r, h.last_r) = (None, None, None);
            });
            t.row(Internal("lose_sr"), true, |h| h.sr_done.remove(i));
        }
        for j in h.sr_need_i.iter() {
            t.row(Internal("lose_sr"), true, |h| h.sr_need_i.remove(j));
        }

        t.row(CrashS, true, |h| h.rec_s = true);
        t.row(CrashR, true, |h| h.rec_r = true);
        t.row(RecoverS, h.rec_s, |h| (h.msg, h.j_s, h.last_s, h.rec_s) = (None, None, None, false));
        t.row(RecoverR, h.rec_r, |h| (h.j_r, h.i_r, h.last_r, h.rec_r) = (None, None, None, false));

        if self.recycles {
            let in_channels = h.ids_in_channels();
            for i in (h.used_r - h.ids_in_variables()).iter() {
                t.row(
                    Internal("recycle"),
                    !in_channels.has(i) || flawed(Flaw::RecyclesAnIdInAChannel),
                    |h| {
                        h.used_s = h.used_s.without(i);
                        h.used_r.remove(i);
                        h.seen = Packets::of(h.seen.iter().filter(|pair| pair.1 != i));
                    },
                );
            }
            let in_channels = h.jds_in_channels();
            for j in (h.j_used - h.jds_in_variables()).iter() {
                t.row(
                    Internal("recycle-j"),
                    !in_channels.has(j) || flawed(Flaw::RecyclesAJInAChannel),
                    |h| {
                        h.j_used.remove(j);
                        h.seen = Packets::of(h.seen.iter().filter(|pair| pair.0 != j));
                    },
                );
            }
        }
    }

    fn packets(h: &State) -> u32 {
        h.sr_need_i.len() + h.sr.len() + h.sr_done.len() + h.rs_offers.len() + h.rs.len()
    }
}

impl Protocol for H {
    type Spec = G;

    fn spec(&self) -> G {
        G { ids: self.ids, recycles: self.recycles, flaws: self.flaws }
    }

    fn abstraction(&self, h: &State) -> g::State {
        let mut g = g::State {
            used_s: h.used_s,
            used_r: h.used_r,
            g_s: Ids::of(h.rs_offers.iter().filter(|(j, _)| h.j_s == Some(*j)).map(|(_, i)| i)),
            g_r: Ids::of(h.i_r),
            last_s: h.last_s,
            last_r: h.last_r,
            msg: h.msg,
            mark: Mark::Safe,
            rec_s: h.rec_s,
            rec_r: h.rec_r,
            sr: h.sr,
            rs: h.rs,
        };
        // Repair: the mark stays in mode send too, if the receiver has forgotten `last_s` (G6).
        if !g.is_in_step() && (h.j_s.is_some() || !self.flaws.contains(&Flaw::HMarksOnlyInNeedI)) {
            g.mark = Mark::Droppable;
        }
        g
    }

    fn invariants() -> Vec<Property<Check<Self>>> {
        let always = Property::<Check<Self>>::always;
        vec![
            always("H1", |_, h| h.j_used.includes(h.jds_in_variables() | h.jds_in_channels())),
            always("H2", |_, h| {
                h.used_r.includes(h.ids_in_variables() | h.used_s.ids() | h.ids_in_channels())
            }),
            always("H3", |check, h| {
                // Repair: the sender says `done` to offers that it never used, so those packets are left out.
                let counts_done = check.protocol.flaws.contains(&Flaw::H3CountsDonePackets);
                let done = if counts_done { h.sr_done } else { Ids::default() };
                h.used_s
                    .ids()
                    .includes(Ids::of(h.last_s) | Ids::of(h.last_r) | h.sr.ids() | h.rs.ids() | done)
            }),
            always("H4", |_, h| h.last_s.is_none_or(|i| !h.sr_done.has(i))),
            always("H5", |_, h| h.i_r.is_none_or(|i| h.j_r.is_some_and(|j| h.seen.has((j, i))))),
            always("H6", |_, h| Ids::of(h.seen.iter().map(|(_, i)| i)).len() == h.seen.len()),
            always("H7", |_, h| h.seen.includes(h.rs_offers)),
            // The paper rules out a `done` in rs, where none can be. This rules out an ack there.
            always("H8", |_, h| {
                let offered = Ids::of(h.i_r.filter(|_| h.j_s.is_some() && h.j_s == h.j_r));
                (offered & (h.sr.ids() | h.sr_done | h.rs.ids())).is_empty()
            }),
        ]
    }
}
