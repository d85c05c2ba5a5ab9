//! Calls. They live in memory, but for the two numbers of the [`Reserve`] in the node's record.
//!
//! This file joins the protocol's callers and callees to links and timers. A call to a service on this
//! node takes the same path as any other, with its frames handed straight back.

mod endings;
mod forwarding;
mod placing;
mod serving;

use std::collections::{BTreeMap, VecDeque};

use forwarding::Forwarded;
use onceq_api::Name;
use onceq_protocol::{
    BootId, Frame,
    call::{
        Call, CallFrame, CallId, CallStamp, Callee, Caller, Clocks, Effects, Errand, Event, Reading, Reserve,
        Reserved, Route, SMALL_BODY,
    },
};
use onceq_store::records::{Now, PeerId, Time};
use placing::Placed;
use serving::Services;

use crate::{
    Layer, Output, Result,
    commit::{Commit, Timer},
    peers::{Peer, Peers},
};

/// What may be held in memory of each of four things: the calls made here, those that pass through, those that
/// wait for an answerer here, and stored replies. Small bodies have as much again, so that none is crowded out.
const BUDGET: u64 = 64 << 20;
/// What a call takes beside its body.
const OVERHEAD: u64 = 512;

#[derive(Clone)]
pub(crate) struct Calls {
    reserve: Reserve,
    /// Only the nodes that have called or been called.
    parties: BTreeMap<PeerId, Party>,
    placed: Placed,
    forwarded: Forwarded,
    services: Services,
    reply_bytes: u64,
}

#[derive(Clone)]
struct Party {
    caller: Caller,
    callee: Callee,
}

impl Calls {
    pub(crate) fn recover(reserved: Reserved) -> Self {
        Self {
            reserve: Reserve::recover(reserved),
            parties: BTreeMap::new(),
            placed: Placed::default(),
            forwarded: Forwarded::default(),
            services: Services::default(),
            reply_bytes: 0,
        }
    }

    pub(crate) fn begin_turn(&mut self, now: Now) {
        self.reserve.observe(now.clocks());
    }

    /// What must be on disk before this turn's outputs leave.
    pub(crate) fn reserved(&mut self) -> Reserved {
        self.reserve.record()
    }

    /// For Hello.
    pub(crate) fn upper(&self) -> CallStamp {
        self.reserve.upper()
    }

    pub(crate) fn rows(&self) -> u64 {
        self.parties.values().map(|party| party.callee.rows() as u64).sum()
    }
}

fn lacks_answer_memory(commit: &Commit, body: &[u8]) -> bool {
    commit.answer_memory == 0 && body.len() > SMALL_BODY
}

/// The caller's limit. It is noted when a call arrives, since there may be no link when the reply comes.
fn max_reply(commit: &Commit, peers: &Peers, node: PeerId, id: CallId) -> u64 {
    let link = peers.get(node).ok().and_then(|peer| peer.link_to(id.connection.caller));
    link.map_or(commit.node.settings.max_message_size, |link| link.hello.max_message_size)
}

/// What this node calls the one that made a call.
fn way_back(peers: &Peers, node: PeerId, errand: &Errand) -> Result<Name> {
    Ok(peers.name_of(node)?.leading_to(errand.from.as_ref()))
}

/// Whether a body may join those that hold `held` bytes. One of any size always may.
fn fits(held: u64, size: u64) -> bool {
    held == 0 || held + size <= if size <= SMALL_BODY as u64 { 2 * BUDGET } else { BUDGET }
}

impl Calls {
    pub(crate) fn on_frame(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        node: PeerId,
        from: BootId,
        frame: CallFrame,
    ) -> Result {
        let effects = self.hear(commit, peers, node, from, frame)?;
        self.carry(commit, peers, node, effects)
    }

    pub(crate) fn fire(&mut self, commit: &mut Commit, peers: &Peers, node: PeerId) -> Result {
        self.with_party(commit, peers, node, |party, now, out| {
            party.callee.fire(now, out);
            party.caller.fire(now, out);
        })
    }

    pub(crate) fn reroute(&mut self, commit: &mut Commit, peers: &Peers, node: PeerId) -> Result {
        if !self.parties.contains_key(&node) {
            return Ok(());
        }
        let route = self.call_route(commit, peers, node)?;
        self.with_party(commit, peers, node, |party, now, out| party.caller.set_route(now, route, out))
    }

    /// There is reason to think that the boot at the end of the route is gone.
    pub(crate) fn beware_of(&mut self, node: PeerId) {
        self.parties.get_mut(&node).into_iter().for_each(|party| party.caller.beware());
    }

    fn call_route(&self, commit: &Commit, peers: &Peers, node: PeerId) -> Result<Option<Route>> {
        if node == PeerId::HERE {
            let reading = Reading { clocks: commit.now.clocks(), upper: self.reserve.upper() };
            let (boot, max_size) = (commit.node.boot, commit.node.settings.max_message_size);
            return Ok(Some(Route {
                boot,
                max_size,
                has_routes: true,
                reading: Some(reading),
                read_at: commit.now.time.0,
            }));
        }
        Ok(peers.get(node)?.route().map(|link| Route {
            boot: link.hello.boot,
            max_size: link.hello.max_message_size,
            has_routes: link.hello.has_routes,
            reading: link.hello.reading(),
            read_at: link.since.0,
        }))
    }

    fn hear(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        node: PeerId,
        from: BootId,
        frame: CallFrame,
    ) -> Result<Effects> {
        let refusal = match &frame {
            CallFrame::Call(call) if onceq_common::is_planted!(CallsNotDeduplicated) => {
                let Call { id, service, from, body, .. } = call.clone();
                let arrived = Event::Arrived(id, Errand { service, from, body });
                return Ok(Effects { events: vec![arrived], ..Effects::default() });
            }
            CallFrame::Call(call) => self.why_refused(commit, peers, node, call)?,
            // It is asked for again, when the answers that hold the memory may have been read.
            CallFrame::Report(_) if lacks_answer_memory(commit, frame.body()) => {
                return Ok(Effects::default());
            }
            _ => None,
        };
        let ((), effects) = self.step_party(commit, peers, node, |party, reserve, now, out| match frame {
            CallFrame::Call(call) => party.callee.on_call(now, call, refusal, reserve, out),
            CallFrame::Ask(id, question) => party.callee.on_ask(now, id, question, reserve, out),
            CallFrame::Report(report) => party.caller.on_report(now, from, report, out),
        })?;
        Ok(effects)
    }

    /// Lets a node's caller or callee take a step, and does what it asks for.
    fn with_party<T>(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        node: PeerId,
        step: impl FnOnce(&mut Party, Clocks, &mut Effects) -> T,
    ) -> Result<T> {
        let (value, effects) =
            self.step_party(commit, peers, node, |party, _, now, out| step(party, now, out))?;
        self.carry(commit, peers, node, effects).map(|()| value)
    }

    fn step_party<T>(
        &mut self,
        commit: &mut Commit,
        peers: &Peers,
        node: PeerId,
        step: impl FnOnce(&mut Party, &mut Reserve, Clocks, &mut Effects) -> T,
    ) -> Result<(T, Effects)> {
        let (now, mut effects) = (commit.now.clocks(), Effects::default());
        let is_first = !self.parties.contains_key(&node);
        let route = if is_first { self.call_route(commit, peers, node)? } else { None };
        let is_doubtful = is_first && peers.get(node).is_ok_and(Peer::is_doubtful);
        let Calls { parties, reserve, reply_bytes, .. } = self;
        let party = parties.entry(node).or_insert_with(|| {
            let mut caller = Caller::new(commit.node.boot);
            caller.set_route(now, route, &mut effects);
            if is_doubtful {
                caller.beware();
            }
            Party { caller, callee: Callee::new(reserve) }
        });
        *reply_bytes -= party.callee.reply_bytes();
        let value = step(party, reserve, now, &mut effects);
        *reply_bytes += party.callee.reply_bytes();
        Ok((value, effects))
    }

    fn carry(&mut self, commit: &mut Commit, peers: &Peers, node: PeerId, effects: Effects) -> Result {
        let mut to_do = VecDeque::from([effects]);
        while let Some(Effects { frames, events, wake }) = to_do.pop_front() {
            wake.into_iter().for_each(|wake| commit.node.timers.set_by(Timer::Calls(node), Time(wake)));
            for event in events {
                match event {
                    Event::Sent(way) => *commit.step.counts.calls_sent.entry(way).or_default() += 1,
                    Event::Ended(tag, ending) if self.forwarded.has(tag) => {
                        self.pass_back(commit, peers, tag, ending)?
                    }
                    Event::Ended(tag, ending) => self.end_call(commit, peers, tag, ending)?,
                    Event::Arrived(id, errand) if errand.service.node.is_some() => {
                        self.forward(commit, peers, node, id, errand)?
                    }
                    Event::Arrived(id, errand) => self.hold_call(commit, peers, node, id, errand)?,
                    Event::Withdrawn(id) => self.withdraw_forwarded(commit, peers, node, id)?,
                    Event::Dropped(id) => {
                        self.services.drop_call(node, id);
                        self.withdraw_forwarded(commit, peers, node, id)?
                    }
                    Event::Duplicate => commit.step.counts.duplicates(Layer::Call, 1),
                }
            }
            for frame in frames {
                match frame {
                    _ if node == PeerId::HERE => {
                        to_do.push_back(self.hear(commit, peers, node, commit.node.boot, frame)?)
                    }
                    CallFrame::Report(_) => {
                        let link = peers.get(node)?.link_to(frame.id().connection.caller);
                        commit
                            .step
                            .outputs
                            .extend(link.map(|link| Output::Frame(link.id, Frame::Call(frame))));
                    }
                    _ if frame.wants_report() => peers.ask(commit, node, Frame::Call(frame))?,
                    _ => {
                        let route = peers.get(node)?.route();
                        commit
                            .step
                            .outputs
                            .extend(route.map(|link| Output::Frame(link.id, Frame::Call(frame))));
                    }
                }
            }
        }
        Ok(())
    }
}
