//! Links that lose, duplicate and reorder frames, which is worse than QUIC ever is.

use std::collections::{BTreeMap, BTreeSet};

use onceq_engine::{Input, LinkId};
use onceq_protocol::{BootId, Frame};

use crate::{
    node::Time,
    world::{Checked, Event, World},
};

#[derive(Default)]
pub(crate) struct Network {
    /// For each link, its two ends and whether each still believes in it.
    links: BTreeMap<LinkId, [(usize, bool); 2]>,
    last_link: u64,
    /// By link and node.
    boots: BTreeMap<(LinkId, usize), BootId>,
    pub(crate) loss: f64,
    pub(crate) duplication: f64,
    /// Frames are delayed by up to this, and so overtake each other.
    pub(crate) jitter: Time,
    /// From and to.
    pub(crate) partitions: BTreeSet<(usize, usize)>,
}

impl Network {
    pub(crate) fn links_of(&self, node: usize) -> Vec<LinkId> {
        self.links.iter().filter(|(_, ends)| ends.contains(&(node, true))).map(|(link, _)| *link).collect()
    }

    pub(crate) fn boot_at(&self, link: LinkId, node: usize) -> Option<BootId> {
        self.boots.get(&(link, node)).copied()
    }

    fn is_linked(&self, one: usize, other: usize) -> bool {
        self.links.values().any(|ends| ends.contains(&(one, true)) && ends.contains(&(other, true)))
    }
}

impl World {
    /// Links `node` to each running node to which it has no link.
    pub(crate) fn dial_all(&mut self, node: usize) {
        for other in 0..self.nodes.len() {
            if !self.network.is_linked(node, other) {
                self.dial(node, other);
            }
        }
    }

    pub(crate) fn dial(&mut self, one: usize, other: usize) {
        if self.mesh.as_ref().is_some_and(|mesh| !mesh.oracle.plan.are_neighbours(one, other)) {
            return;
        }
        let introduce = |node: usize| {
            let hello = self.nodes.get(node)?.hello(self.now)?;
            Some((self.identities[self.identity(node)].key.clone(), hello))
        };
        let Some((first, second)) =
            introduce(one).zip(introduce(other)).filter(|(one, other)| one.0 != other.0)
        else {
            return;
        };
        self.network.last_link += 1;
        let link = LinkId(self.network.last_link);
        self.network.links.insert(link, [(one, true), (other, true)]);
        self.network.boots.extend([((link, one), first.1.boot), ((link, other), second.1.boot)]);
        self.give(one, Input::LinkUp(link, second.0, second.1));
        self.give(other, Input::LinkUp(link, first.0, first.1));
        self.send_strays(one, other, link);
        self.send_strays(other, one, link);
    }

    /// One end drops a link. The other finds out later, and by then there may be a new one.
    pub(crate) fn hang_up(&mut self, node: usize, link: LinkId) {
        let Some(ends) = self.network.links.get_mut(&link) else { return };
        ends.iter_mut().filter(|end| end.0 == node).for_each(|end| end.1 = false);
        match ends.iter().find(|end| end.1) {
            Some(&(other, _)) => {
                let most = if self.random.u8(..4) == 0 { 8000 } else { 200 };
                self.within(most, Event::HangUp(other, link));
            }
            None => drop(self.network.links.remove(&link)),
        }
        self.give(node, Input::LinkDown(link));
        self.within(300, Event::Dial(node));
    }

    pub(crate) fn transmit(&mut self, from: usize, link: LinkId, frame: &Frame) {
        self.count_frame(frame);
        let Some(&(to, _)) =
            self.network.links.get(&link).and_then(|ends| ends.iter().find(|end| end.0 != from))
        else {
            return;
        };
        match frame {
            Frame::Ack(ack) => self.oracle.note_ack(ack),
            Frame::AckAck(ack_ack) => self.oracle.note_ack_ack(from, to, ack_ack),
            _ => {}
        }
        self.note_stray(from, to, link, frame);
        if self.network.partitions.contains(&(from, to)) || self.random.f64() < self.network.loss {
            return self.count("lost frames", 1);
        }
        let mut bytes = Vec::new();
        frame.encode(&mut bytes);
        if self.random.f64() < self.network.duplication {
            self.count("duplicated frames", 1);
            self.within(20 * self.network.jitter, Event::Frame(to, link, bytes.clone()));
        }
        self.within(self.network.jitter, Event::Frame(to, link, bytes));
    }

    pub(crate) fn arrive(&mut self, node: usize, link: LinkId, bytes: Vec<u8>) -> Checked {
        let frame = Frame::decode(bytes.into()).map_err(|error| format!("an engine sent a {error}"))?;
        if self.network.links.get(&link).is_some_and(|ends| ends.contains(&(node, true))) {
            self.give(node, Input::Frame(link, frame));
        }
        Ok(())
    }
}
