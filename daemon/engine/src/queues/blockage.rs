//! What keeps an outbox's messages from their destination, here or further along their route.

use onceq_api::{Address, Name, PeerState};
use onceq_protocol::{Blocked, Cause, Holdup, Limit};
use onceq_store::records::{QueueId, Time};

use super::{Queue, Queues};
use crate::{
    Result,
    peers::{Peer, Peers},
};

const THIS_NODE: &str = "this node";

/// How an outbox stood at the end of the last turn that looked at it.
#[derive(Clone, Copy, Default)]
pub(super) struct Blockage {
    holdup: Option<Holdup>,
    pushback: Option<Holdup>,
    since: Option<Time>,
}

/// Why an outbox of this name could send nothing, whatever its peer would take.
pub(super) fn own_cause(peer: &Peer, name: &Address, is_paused: bool) -> Option<Holdup> {
    let causes = [
        (is_paused, Cause::Paused),
        (peer.trust().is_none(), Cause::UnknownPeer),
        (peer.route().is_some() && peer.route_for(name).is_none(), Cause::Unsupported),
    ];
    causes.into_iter().find_map(|(holds, cause)| holds.then_some(Holdup::here(cause)))
}

impl Queues {
    /// Says whether those who send through an outbox are now to be told something else.
    pub(crate) fn note_blockage(&mut self, peers: &Peers, id: QueueId, now: Time) -> Result<bool> {
        let queue = self.untouched(id)?;
        let Ok(peer) = peers.get(queue.node()) else { return Ok(false) };
        let (holdup, pushback, old) = (queue.holdup(peer), queue.pushback(peer), queue.blockage);
        let since = holdup.filter(is_blocking).map(|_| old.since.unwrap_or(now));
        queue.blockage = Blockage { holdup, pushback, since };
        Ok((holdup, pushback) != (old.holdup, old.pushback))
    }
}

impl Queue {
    /// Where its messages wait, and why.
    pub(crate) fn holdup(&self, peer: &Peer) -> Option<Holdup> {
        // A route's messages are still on their way after a purge of the copies here.
        let has_messages =
            (self.record.log.messages > 0 || self.name().hops() > 0) && self.sender.has_undelivered();
        if !has_messages && !self.rules.is_paused() {
            return None;
        }
        let is_down = peer.state().0 != PeerState::Up;
        let down = is_down.then_some(Holdup::here(Cause::Down));
        own_cause(peer, self.name(), self.rules.is_paused()).or(down).or(self.sender.holdup())
    }

    /// The same, if for that reason it takes no more from peers.
    pub(crate) fn pushback(&self, peer: &Peer) -> Option<Holdup> {
        own_cause(peer, self.name(), self.rules.is_paused()).or(self.sender.pushback())
    }

    pub(crate) fn blocked_since(&self) -> Option<Time> {
        self.blockage.since
    }

    /// With the node where its messages wait, unless that is this one.
    pub(crate) fn why_blocked(&self, peer: &Peer) -> Option<(Option<Name>, String)> {
        self.why_blocked_on(peer, THIS_NODE)
    }

    /// The same, for a reader who knows this node as `here`.
    pub(crate) fn why_blocked_on(&self, peer: &Peer, here: &str) -> Option<(Option<Name>, String)> {
        let Holdup { hops, cause } = self.holdup(peer).filter(is_blocking)?;
        let (address, hops) = (self.name().via(peer.name()), usize::from(hops).min(self.name().hops()));
        let name = self.name().after(hops);
        let (near, far) = (address.node_after(hops), address.node_after(hops + 1)?);
        let why = explain(cause, near.as_ref().map_or(here, Name::as_str), &far, &name);
        Some(match near {
            Some(near) if cause == Cause::Down => {
                (Some(near.clone()), format!("{why}; messages wait at {near}"))
            }
            // They wait before that node too, since it takes no more.
            Some(near) => (Some(near.clone()), format!("{why}; the route is held up at {near}")),
            None => (None, why),
        })
    }
}

/// A peer that is merely down blocks nothing: waiting for it is what an outbox is for. But nothing else here
/// shows that a node further on is down.
fn is_blocking(holdup: &Holdup) -> bool {
    *holdup != Holdup::here(Cause::Down)
}

/// For the outbox on `near` whose messages go to what `far` calls `name`.
fn explain(cause: Cause, near: &str, far: &Name, name: &Address) -> String {
    let is_topics = *name == Address::topics();
    let (blocked, limit) = match cause {
        Cause::Down => return format!("down: {near} cannot reach {far}"),
        Cause::Paused => {
            let outbox = far.as_str().split('@').next().unwrap_or_default();
            return format!("paused: the outbox {name}@{outbox} is paused on {near}");
        }
        Cause::UnknownPeer if near == THIS_NODE => {
            return format!("unknown_peer: {far} is no longer a peer of this node");
        }
        Cause::UnknownPeer => return format!("unknown_peer: {near} has no peer that leads to {far}"),
        Cause::Unsupported => {
            return format!("unsupported: {far} runs a release that has no routes or topics; upgrade it");
        }
        Cause::Refused(blocked, limit) => (blocked, limit),
    };
    let what = if is_topics { "a subscriber".into() } else { name.to_string() };
    match (blocked, limit) {
        (Blocked::Forbidden, _) if is_topics => {
            format!("forbidden: {far} lists nothing in {near}'s `topics`")
        }
        (Blocked::Forbidden, _) => {
            let list = if name.is_plain() { "queues" } else { "forward" };
            format!("forbidden: {far} does not list {name} in {near}'s `{list}`")
        }
        (Blocked::DiskFull, _) => format!("disk_full: the disk of {far} is nearly full"),
        (Blocked::UnknownSubscriber, _) => {
            format!("unknown_peer: a subscription on {far} leads to a node that is not its peer")
        }
        (Blocked::Paused, _) => format!("paused: {name} is paused on {far}"),
        (Blocked::QueueFull, None) if is_topics => {
            format!(
                "queue_full: a subscriber is full on {far}, whose `onceq queue list` or `onceq session list` shows which"
            )
        }
        (Blocked::QueueFull, None) => format!("queue_full: {what} is full on {far}"),
        (Blocked::QueueFull, Some(Limit::Queues)) => {
            format!("queue_full: {far} cannot make {what}, since it is at its limits.max_queues")
        }
        (Blocked::QueueFull, Some(Limit::Outboxes)) => format!(
            "too_many_outboxes: twice as many of {near}'s outboxes as {far} has limits.max_queues are \
             waiting for it; unblock or delete some"
        ),
        (Blocked::QueueFull, Some(Limit::Contexts)) => format!(
            "too_many_contexts: {what} on {far} holds messages from too many starts of {near}; \
             consume or purge the oldest there"
        ),
    }
}
