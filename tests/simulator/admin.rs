//! An operator who changes settings, purges, deletes, redrives and removes peers while all else goes on.

use onceq_api::Address;
use onceq_engine::{Job, PeerEdit, QueueRules, Request};

use crate::{names::node_name, world::World};

pub(crate) fn configure(address: Address, name: &str, value: &str) -> Request {
    let mut set = QueueRules::default();
    set.set(name, Some(value)).unwrap();
    Request::Configure { address, set: set.into(), clear: Vec::new() }
}

impl World {
    fn addresses_at(&self, node: usize) -> Vec<Address> {
        let flows = self.oracle.flows.iter();
        let here =
            flows.filter(|flow| [flow.to.node, self.identity(flow.from)].contains(&self.identity(node)));
        here.map(|flow| flow.to.address()).collect()
    }

    pub(crate) fn meddle(&mut self, node: usize) -> Option<Request> {
        let address = self.random.choice(self.addresses_at(node))?;
        let (is_queue, peer) =
            (address.node == Some(node_name(node)), self.random.usize(..self.identities.len()));
        let is_peer = peer != self.identity(node);
        Some(match self.random.u8(..12) {
            0 => {
                self.count("pauses", 1);
                configure(address, "paused", "true")
            }
            1 => configure(address, "paused", "false"),
            2 => configure(address, "on_expiry", ["dead", "drop"][self.random.usize(..2)]),
            3 => configure(
                address,
                "key_scope",
                ["origin", "queue"][usize::from(!is_queue || self.random.bool())],
            ),
            4 => Request::Job(address, Job::Purge),
            5 | 6 => {
                self.count("deletes", 1);
                Request::Job(address, Job::Delete)
            }
            7 | 8 => Request::Job(address, Job::Redrive),
            9 if is_peer => {
                self.count("removed peers", 1);
                Request::RemovePeer(node_name(peer))
            }
            10 if is_peer => add_peer(peer),
            _ => Request::Job(address, Job::PurgeDead),
        })
    }

    /// What puts right whatever would keep a node from draining. They are taken from the end.
    pub(crate) fn repairs(&self, node: usize) -> Vec<Request> {
        let resumes =
            self.addresses_at(node).into_iter().map(|address| configure(address, "paused", "false"));
        resumes
            .chain((0..self.identities.len()).filter(|peer| *peer != self.identity(node)).map(add_peer))
            .collect()
    }
}

fn add_peer(peer: usize) -> Request {
    Request::SetPeer(node_name(peer), PeerEdit::default())
}
