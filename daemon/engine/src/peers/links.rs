//! Which link a peer's messages take, and whether anyone is at its far end.
//!
//! Messages go to one boot of a peer at a time. When another boot appears, the old one is asked for a
//! sign of life. If it gives one, the peer is cloned, and sending to both would split or repeat its
//! messages; if not, it has restarted.

use std::time::Duration;

use onceq_protocol::{Frame, Hello};
use onceq_store::records::PeerId;

use super::{Link, Liveness, Peers};
use crate::{
    LinkId, Output, Result,
    commit::{Commit, Timer},
};

/// Enough for both sides dialling at once, to each of two clones.
const MAX_LINKS: usize = 4;
/// How long an old boot has to show that it lives. Most restarts are known sooner, from QUIC.
const HANDOVER: Duration = Duration::from_secs(4);
/// The time since an earlier ping that it has not answered counts too, as when a standby takes over. It still has this long.
const LEAST_HANDOVER: Duration = Duration::from_secs(1);
/// How long a peer may be silent after it was sent messages before it is pinged.
const SILENCE: Duration = Duration::from_secs(3);
/// How much longer before it is called stalled, and then between its pings.
const STALL: Duration = Duration::from_secs(5);

/// What has come of choosing a peer's route.
pub(crate) struct Rerouted {
    /// Whatever was in flight may be lost.
    pub(crate) has_moved: bool,
    /// The new route leads to a boot that had stopped answering.
    pub(crate) is_stalled: bool,
    /// Another boot of the peer has a link too.
    pub(crate) is_contested: bool,
}

impl Peers {
    /// Returns the link's peer, unless it is a stranger's, and the links that are now spare.
    pub(crate) fn link_up(
        &mut self,
        commit: &mut Commit,
        link: LinkId,
        key: &str,
        hello: Hello,
    ) -> Result<Option<(PeerId, Vec<LinkId>)>> {
        let Some(id) = self.with_key(key) else {
            commit.step.outputs.push(Output::Close(link, "not a peer of this node"));
            return Ok(None);
        };
        self.by_link.insert(link, id);
        let peer = self.get_mut(id)?;
        // When both sides dial at once, only one of them drops the spare, lest each drop a different one.
        let decides = commit.node.boot < hello.boot;
        let mut spare: Vec<_> =
            peer.links.iter().filter(|old| decides && old.hello.boot == hello.boot).collect();
        if spare.is_empty() && peer.links.len() >= MAX_LINKS {
            spare.extend(peer.links.iter().find(|old| Some(old.id) != peer.route));
        }
        let spare: Vec<_> = spare.iter().map(|old| old.id).collect();
        peer.links.push(Link { id: link, hello, since: commit.now.time });
        Ok(Some((id, spare)))
    }

    /// Returns the link's peer, and whether the link was its route.
    pub(crate) fn link_down(&mut self, link: LinkId) -> Result<Option<(PeerId, bool)>> {
        let Some(id) = self.by_link.remove(&link) else { return Ok(None) };
        let peer = self.get_mut(id)?;
        peer.links.retain(|other| other.id != link);
        Ok(Some((id, peer.route == Some(link))))
    }

    /// Takes a frame as a sign of life, and returns whom it is from.
    pub(crate) fn hear(
        &mut self,
        commit: &mut Commit,
        link: LinkId,
        frame: &Frame,
    ) -> Result<Option<(PeerId, Link)>> {
        let Some(id) = self.at_end_of(link) else { return Ok(None) };
        let (peer, timers) = (self.get_mut(id)?, &mut commit.node.timers);
        let Some(from) = peer.links.iter().find(|other| other.id == link).copied() else { return Ok(None) };
        if peer.route().is_some_and(|route| route.hello.boot == from.hello.boot) {
            peer.unanswered = None;
            peer.set_liveness(Liveness::Answering, commit.now.time);
            timers.clear(&Timer::Silence(id));
            if matches!(frame, Frame::Pong) && timers.is_set(&Timer::Handover(id)) {
                peer.is_cloned = true;
                timers.clear(&Timer::Handover(id));
            }
        }
        Ok(Some((id, from)))
    }

    /// Sends on the newest link of the boot that has the route, or else of the oldest boot.
    pub(crate) fn reroute(&mut self, commit: &mut Commit, id: PeerId) -> Result<Rerouted> {
        let (peer, now) = (self.get_mut(id)?, commit.now.time);
        let boot = peer.route().or(peer.links.first().copied()).map(|link| link.hello.boot);
        let route = peer.links.iter().rfind(|link| Some(link.hello.boot) == boot).map(|link| link.id);
        let is_contested = peer.copies().len() > 1;
        peer.is_cloned &= is_contested;
        if peer.route.is_some() != route.is_some() {
            peer.since = now;
        }
        let has_moved = std::mem::replace(&mut peer.route, route) != route;
        match route.filter(|_| is_contested) {
            Some(route) => {
                commit.send_frame(route, Frame::Ping);
                let pinged_at =
                    if has_moved || peer.liveness == Liveness::Answering { now } else { peer.pinged_at };
                let due = pinged_at.plus(HANDOVER).max(now.plus(LEAST_HANDOVER));
                commit.node.timers.set(Timer::Handover(id), due);
            }
            None => commit.node.timers.clear(&Timer::Handover(id)),
        }
        // A new link to a stalled peer proves nothing until the peer answers on it.
        let is_stalled = has_moved
            && peer.route().zip(peer.unanswered).is_some_and(|(new, old)| new.hello.boot == old.hello.boot);
        if has_moved {
            peer.set_liveness(if is_stalled { Liveness::Stalled } else { Liveness::Answering }, now);
            commit.node.timers.clear(&Timer::Silence(id));
        }
        Ok(Rerouted { has_moved, is_stalled, is_contested })
    }

    /// The links to the boot that has the route.
    pub(crate) fn routed_links(&self, id: PeerId) -> Result<Vec<LinkId>> {
        let peer = self.get(id)?;
        let boot = peer.route().map(|route| route.hello.boot);
        Ok(peer.links.iter().filter(|link| Some(link.hello.boot) == boot).map(|link| link.id).collect())
    }

    /// Sends a frame that the peer is bound to answer.
    pub(crate) fn ask(&self, commit: &mut Commit, id: PeerId, frame: Frame) -> Result {
        let peer = self.get(id)?;
        if let Some(route) = peer.route {
            commit.send_frame(route, frame);
            if peer.liveness == Liveness::Answering && !commit.node.timers.is_set(&Timer::Silence(id)) {
                commit.node.timers.set(Timer::Silence(id), commit.now.time.plus(SILENCE));
            }
        }
        Ok(())
    }

    /// Pings a peer that has not answered, and says whether there was a link to do it on. A large message
    /// on a slow link also means a long silence, but a ping overtakes it.
    ///
    /// If either machine has been reverted to a snapshot, their streams are out of step for good, though QUIC
    /// may go on. So a stalled peer gets one new link.
    pub(crate) fn ping_silent(&mut self, commit: &mut Commit, id: PeerId) -> Result<bool> {
        let peer = self.get_mut(id)?;
        let Some(route) = peer.route() else { return Ok(false) };
        let is_first_link =
            peer.unanswered.is_none_or(|old| old.id == route.id || old.hello.boot != route.hello.boot);
        match peer.liveness {
            Liveness::Answering => (peer.liveness, peer.pinged_at) = (Liveness::Pinged, commit.now.time),
            Liveness::Pinged => peer.set_liveness(Liveness::Stalled, commit.now.time),
            Liveness::Stalled if is_first_link => {
                peer.unanswered = Some(route);
                commit.step.outputs.push(Output::Unanswered(route.id));
            }
            Liveness::Stalled => {}
        }
        commit.send_frame(route.id, Frame::Ping);
        commit.node.timers.set(Timer::Silence(id), commit.now.time.plus(STALL));
        Ok(true)
    }
}
