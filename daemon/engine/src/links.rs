//! Which link a peer's messages take, and whether anyone is at its far end.
//!
//! Messages go to one boot of a peer at a time. When another boot appears, the old one is asked for a
//! sign of life. If it gives one, the peer is cloned, and sending to both would split or repeat its
//! messages; if not, it has restarted.

use std::time::Duration;

use onceq_protocol::{Frame, Hello};
use onceq_store::records::PeerId;

use super::{
    LinkId, Output, Result,
    peer::{Link, Liveness},
    state::Timer,
    turn::Turn,
};

/// Enough for both sides dialling at once, to each of two clones.
const MAX_LINKS: usize = 4;
/// How long an old boot has to show that it lives. Most restarts are known sooner, from QUIC.
const HANDOVER: Duration = Duration::from_secs(4);
/// How long a peer may be silent after it was sent messages before it is pinged.
const SILENCE: Duration = Duration::from_secs(3);
/// How much longer before it is called stalled, and then between its pings.
const STALL: Duration = Duration::from_secs(5);

impl Turn<'_, '_> {
    pub(super) fn link_up(&mut self, link: LinkId, key: &str, hello: Hello) -> Result {
        let Some(id) = self.state.peers.with_key(key) else {
            self.step.outputs.push(Output::Close(link, "not a peer of this node"));
            return Ok(());
        };
        self.state.peers.by_link.insert(link, id);
        let peer = self.state.peers.get_mut(id)?;
        // When both sides dial at once, only one of them drops the spare, lest each drop a different one.
        let decides = self.state.boot < hello.boot;
        let mut spare: Vec<_> =
            peer.links.iter().filter(|old| decides && old.hello.boot == hello.boot).collect();
        if spare.is_empty() && peer.links.len() >= MAX_LINKS {
            spare.extend(peer.links.iter().find(|old| Some(old.id) != peer.route));
        }
        let spare: Vec<_> = spare.iter().map(|old| old.id).collect();
        peer.links.push(Link { id: link, hello, since: self.now.time });
        peer.last_sent = Some(self.now.time);
        for (queue, inflow) in &mut peer.inflows {
            inflow.receiver.link_up();
            self.inflows.insert((id, queue.clone()));
        }
        self.reroute(id)?;
        spare.into_iter().try_for_each(|old| self.close(old, "replaced by a newer link"))
    }

    pub(super) fn link_down(&mut self, link: LinkId) -> Result {
        let Some(id) = self.state.peers.by_link.remove(&link) else { return Ok(()) };
        let peer = self.state.peers.get_mut(id)?;
        peer.links.retain(|other| other.id != link);
        let was_spare = peer.route != Some(link);
        self.reroute(id)?;
        // Its last Acks may be from before the peer went back in time, and have come after the route's.
        if was_spare { self.confirm_floors(id) } else { Ok(()) }
    }

    pub(super) fn close(&mut self, link: LinkId, why: &'static str) -> Result {
        self.step.outputs.push(Output::Close(link, why));
        self.link_down(link)
    }

    pub(super) fn frame(&mut self, link: LinkId, frame: Frame) -> Result {
        let Some(&id) = self.state.peers.by_link.get(&link) else { return Ok(()) };
        let peer = self.state.peers.get_mut(id)?;
        let Some(from) = peer.links.iter().find(|other| other.id == link).copied() else { return Ok(()) };
        let is_routed = peer.route().is_some_and(|route| route.hello.boot == from.hello.boot);
        if is_routed {
            peer.unanswered = None;
            peer.set_liveness(Liveness::Answering, self.now.time);
            self.state.timers.clear(&Timer::Silence(id));
        }
        match frame {
            Frame::Messages(messages) => {
                peer.last_sent = Some(self.now.time);
                self.on_messages(id, from, messages)?
            }
            Frame::Ack(ack) => self.on_ack(id, link, &ack)?,
            Frame::AckAck(ack_ack) => self.on_ack_ack(id, from, &ack_ack)?,
            Frame::Call(frame) => self.on_call_frame(id, from.hello.boot, frame)?,
            Frame::Ping => self.step.outputs.push(Output::Frame(link, Frame::Pong)),
            Frame::Pong if is_routed && self.state.timers.is_set(&Timer::Handover(id)) => {
                peer.cloned = true;
                self.state.timers.clear(&Timer::Handover(id));
            }
            Frame::Pong => {}
            Frame::Hello(_) => self.close(link, "a second Hello")?,
        }
        Ok(())
    }

    /// Sends on the newest link of the boot that has the route, or else of the oldest boot.
    fn reroute(&mut self, id: PeerId) -> Result {
        let peer = self.state.peers.get_mut(id)?;
        let boot = peer.route().or(peer.links.first().copied()).map(|link| link.hello.boot);
        let route = peer.links.iter().rfind(|link| Some(link.hello.boot) == boot).map(|link| link.id);
        let contested = peer.copies().len() > 1;
        peer.cloned &= contested;
        if peer.route.is_some() != route.is_some() {
            peer.since = self.now.time;
        }
        let moved = std::mem::replace(&mut peer.route, route) != route;
        match route.filter(|_| contested) {
            Some(route) => {
                self.step.outputs.push(Output::Frame(route, Frame::Ping));
                self.state.timers.set(Timer::Handover(id), self.now.time.plus(HANDOVER));
            }
            None => self.state.timers.clear(&Timer::Handover(id)),
        }
        if moved {
            // A new link to a stalled peer proves nothing until the peer answers on it.
            let is_stalled =
                peer.route().zip(peer.unanswered).is_some_and(|(new, old)| new.hello.boot == old.hello.boot);
            peer.set_liveness(
                if is_stalled { Liveness::Stalled } else { Liveness::Answering },
                self.now.time,
            );
            self.state.timers.clear(&Timer::Silence(id));
            if is_stalled {
                self.silence(id)?;
            }
            self.restart_outboxes(id)?;
            self.reroute_calls(id)?;
        }
        if contested {
            self.beware_of(id);
        }
        Ok(())
    }

    pub(super) fn hand_over(&mut self, id: PeerId) -> Result {
        let peer = self.state.peers.get(id)?;
        let boot = peer.route().map(|route| route.hello.boot);
        let old: Vec<_> =
            peer.links.iter().filter(|link| Some(link.hello.boot) == boot).map(|link| link.id).collect();
        old.into_iter().try_for_each(|link| self.close(link, "the peer has restarted"))
    }

    /// Sends a frame that the peer is bound to answer.
    pub(super) fn ask(&mut self, id: PeerId, frame: Frame) -> Result {
        let peer = self.state.peers.get(id)?;
        if let Some(route) = peer.route {
            self.step.outputs.push(Output::Frame(route, frame));
            let unwatched =
                peer.liveness == Liveness::Answering && !self.state.timers.is_set(&Timer::Silence(id));
            if unwatched {
                self.state.timers.set(Timer::Silence(id), self.now.time.plus(SILENCE));
            }
        }
        Ok(())
    }

    /// A large message on a slow link also means a long silence, but a ping overtakes it.
    ///
    /// If either machine has been reverted to a snapshot, their streams are out of step for good, though QUIC
    /// may go on. So a stalled peer gets one new link.
    pub(super) fn silence(&mut self, id: PeerId) -> Result {
        let peer = self.state.peers.get_mut(id)?;
        let Some(route) = peer.route() else { return Ok(()) };
        let is_first_link =
            peer.unanswered.is_none_or(|old| old.id == route.id || old.hello.boot != route.hello.boot);
        match peer.liveness {
            Liveness::Answering => peer.liveness = Liveness::Pinged,
            Liveness::Pinged => peer.set_liveness(Liveness::Stalled, self.now.time),
            Liveness::Stalled if is_first_link => {
                peer.unanswered = Some(route);
                self.step.outputs.push(Output::Unanswered(route.id));
            }
            Liveness::Stalled => {}
        }
        self.step.outputs.push(Output::Frame(route.id, Frame::Ping));
        self.state.timers.set(Timer::Silence(id), self.now.time.plus(STALL));
        self.beware_of(id);
        Ok(())
    }
}
