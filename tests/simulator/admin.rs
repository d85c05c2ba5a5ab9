//! An operator who changes settings, purges, redrives and removes peers while all else goes on.

use std::time::Duration;

use onceq_api::Address;
use onceq_daemon::engine::{Job, PeerEdit, QueueRules, Request};
use onceq_protocol::Outcome;

use crate::world::{World, key_of, node_name};

fn configure(address: Address, name: &str, value: &str) -> Request {
    let mut set = QueueRules::default();
    set.set(name, Some(value)).unwrap();
    Request::Configure { address, set: set.into(), clear: Vec::new() }
}

impl World {
    /// The flows that pass through a queue or outbox of `node`.
    fn flows_through(&self, node: usize, address: &Address) -> Vec<usize> {
        let flows = self.oracle.flows.iter().enumerate();
        flows
            .filter(|(_, flow)| flow.address() == *address && (flow.to == node || flow.from == node))
            .map(|(index, _)| index)
            .collect()
    }

    fn addresses_at(&self, node: usize) -> Vec<Address> {
        self.oracle
            .flows
            .iter()
            .filter(|flow| flow.to == node || flow.from == node)
            .map(|flow| flow.address())
            .collect()
    }

    pub(crate) fn meddle(&mut self, node: usize) -> Option<Request> {
        let address = self.random.choice(self.addresses_at(node))?;
        let (flows, is_queue) = (self.flows_through(node, &address), address.node == Some(node_name(node)));
        let peer = self.random.usize(..self.nodes.len());
        // A producer that is refused for longer than its name is remembered may send twice.
        let may_remove = peer != node && self.nodes[node].settings.remember > Duration::from_secs(60);
        Some(match self.random.u8(..10) {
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
            4 | 5 => {
                flows.iter().for_each(|flow| self.oracle.flows[*flow].purges += 1);
                let serials: Vec<_> = (0..self.oracle.records.len())
                    .filter(|serial| flows.contains(&self.oracle.records[*serial].flow))
                    .collect();
                serials.into_iter().for_each(|serial| self.oracle.permit(serial, Outcome::Purged));
                Request::Job(address, Job::Purge)
            }
            6 | 7 if is_queue => {
                flows.iter().for_each(|flow| self.oracle.flows[*flow].was_redriven = true);
                Request::Job(address, Job::Redrive)
            }
            8 if may_remove => {
                self.count("removed peers", 1);
                Request::RemovePeer(node_name(peer))
            }
            9 if may_remove => add_peer(peer),
            _ if is_queue => Request::Job(address, Job::PurgeDead),
            _ => return None,
        })
    }

    pub(crate) fn note_done(&mut self, node: usize, request: &Request) {
        if let Request::Job(address, Job::Purge) = request {
            self.flows_through(node, address)
                .into_iter()
                .for_each(|flow| self.oracle.flows[flow].purges -= 1);
        }
    }

    /// What puts right whatever would keep a node from draining. They are taken from the end.
    pub(crate) fn repairs(&self, node: usize) -> Vec<Request> {
        let resumes =
            self.addresses_at(node).into_iter().map(|address| configure(address, "paused", "false"));
        resumes.chain((0..self.nodes.len()).filter(|peer| *peer != node).map(add_peer)).collect()
    }
}

fn add_peer(peer: usize) -> Request {
    Request::SetPeer(node_name(peer), PeerEdit { key: Some(key_of(peer)), ..PeerEdit::default() })
}
