//! The names and keys of the nodes, which an operator may change. Clients and the oracle use first names.

use onceq_api::{Address, Name, Recipient};
use onceq_engine::{Input, Request, RequestId, Send, Settings, Trust};

use crate::{node::FIRST_QUESTION, world::World};

pub(crate) fn node_name(node: usize) -> Name {
    format!("n{node}").parse().unwrap()
}

/// The node that has, or once had, this name. An address will do too.
pub(crate) fn index_of(name: &str) -> usize {
    name.rsplit('@').next().and_then(|name| name[1..2].parse().ok()).expect("it is a node's name")
}

#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) name: Name,
    pub(crate) key: String,
}

impl Identity {
    pub(crate) fn first(node: usize) -> Self {
        Self { name: node_name(node), key: format!("key of n{node}") }
    }
}

pub(crate) fn introduce(settings: &mut Settings, node: usize, all: &[Identity]) {
    let trust = |peer: &Identity| Trust::new(peer.key.clone());
    let others = all.iter().enumerate().filter(|(other, _)| *other != node);
    settings.peers = others.map(|(_, peer)| (peer.name.clone(), trust(peer))).collect();
    (settings.name, settings.key) = (Some(all[node].name.clone()), all[node].key.clone());
}

impl World {
    /// The node that a machine is taken for.
    pub(crate) fn identity(&self, machine: usize) -> usize {
        self.oracle.machines[machine].identity
    }

    /// With both a new name and a new key it would be another peer, so each node only ever changes one.
    pub(crate) fn change_identity(&mut self, node: usize) {
        let (identity, suffix) = (&mut self.identities[node], self.random.u16(..));
        if self.renamed_nodes & 1 << node == 0 {
            identity.key = format!("key {suffix} of n{node}");
            self.count("new keys", 1);
        } else {
            identity.name = format!("n{node}-{suffix}").parse().unwrap();
            self.count("renames", 1);
        }
        for machine in 0..self.nodes.len() {
            let identity = self.identity(machine);
            introduce(&mut self.nodes[machine].settings, identity, &self.identities);
            if identity == node { self.crash(machine) } else { self.reload(machine) }
        }
    }

    pub(crate) fn reload(&mut self, machine: usize) {
        let request = Request::Reload(self.nodes[machine].settings.clone().into());
        self.give(machine, Input::Request(RequestId(2 * FIRST_QUESTION), request));
    }

    /// Puts today's names and keys into a request.
    pub(crate) fn translate(&self, machine: usize, mut request: Request) -> Request {
        let today = |name: &Name| &self.identities[index_of(name.as_str())];
        let translate = |address: &mut Address| {
            let remote = address.node.take().filter(|name| index_of(name.as_str()) != self.identity(machine));
            address.node = remote.map(|name| today(&name).name.clone());
        };
        let translate_send = |send: &mut Send| {
            if let Recipient::Address(address) = &mut send.to {
                translate(address)
            }
        };
        match &mut request {
            Request::Send(send) => translate_send(send),
            Request::AckAndSend { sends, .. } => sends.iter_mut().for_each(translate_send),
            Request::Configure { address, .. } | Request::Job(address, _) => translate(address),
            Request::RemovePeer(name) => *name = today(name).name.clone(),
            Request::SetPeer(name, edit) => {
                (edit.key, *name) = (Some(today(name).key.clone()), today(name).name.clone())
            }
            _ => {}
        }
        request
    }
}
