//! The producers, consumers, watchers and operators of a network. Each repeats a request whose answer it did not get.

use std::time::Duration;

use onceq_api::{Address, Code, Problem, Until};
use onceq_engine::{
    Action, Answer, Input, Job, Lease, PeerEdit, ReceiptQuery, Receive, Request, RequestId, Rights, Send,
};
use onceq_protocol::{Message, Parts, Timing};

use super::{
    Mesh,
    oracle::{Nth, Record},
    plan,
};
use crate::{
    admin::configure,
    names::{Identity, node_name},
    producer::stamp,
    world::{Checked, Event, World},
};

pub(super) struct Client {
    pub(super) node: usize,
    role: Role,
    task: Option<Request>,
}

enum Role {
    Producer {
        flow: usize,
        has_keys: bool,
        next_seq: u64,
    },
    Consumer {
        leg: usize,
        held: Vec<Lease>,
    },
    /// With the acceptance that it asks about.
    Watcher(Nth),
    /// With what puts right all that it has done. Once faults stop, it does that.
    Admin {
        repairs: Vec<Request>,
    },
}

impl Mesh {
    pub(super) fn hire(&mut self, has_operations: bool, random: &mut fastrand::Rng) {
        let plan = &self.oracle.plan;
        let mut roles = Vec::new();
        for (flow, from) in plan.flows.iter().map(|flow| flow.from).enumerate() {
            roles.extend([
                (from, Role::Producer { flow, has_keys: random.bool(), next_seq: 1 }),
                (from, Role::Watcher(0)),
            ]);
        }
        roles.extend(
            plan.legs
                .iter()
                .enumerate()
                .map(|(leg, end)| (end.node(), Role::Consumer { leg, held: Vec::new() })),
        );
        let meddled = (0..self.oracle.histories.len()).filter(|_| has_operations && random.bool());
        roles.extend(meddled.map(|node| (node, Role::Admin { repairs: Vec::new() })));
        self.clients = roles.into_iter().map(|(node, role)| Client { node, role, task: None }).collect();
    }

    /// Whether anything that writes is still under way.
    pub(super) fn is_busy(&self) -> bool {
        self.clients.iter().any(|client| match &client.role {
            Role::Admin { repairs } if !repairs.is_empty() => true,
            _ => !matches!(client.task, None | Some(Request::Receive(_) | Request::Receipt(_))),
        })
    }

    fn choose_task(
        &mut self,
        index: usize,
        is_calm: bool,
        has_operations: bool,
        random: &mut fastrand::Rng,
    ) -> Option<Request> {
        let (Client { node, role, .. }, oracle) = (&mut self.clients[index], &mut self.oracle);
        match role {
            Role::Producer { .. } | Role::Watcher(_) if is_calm => None,
            Role::Producer { flow, has_keys, next_seq } => {
                let mut send = Send::empty(oracle.plan.flows[*flow].to.clone());
                for _ in 0..random.usize(1..5) {
                    let serial = oracle.records.len();
                    let mut body =
                        vec![serial as u8; if random.u8(..12) == 0 { random.usize(8..5000) } else { 8 }];
                    body[..8].copy_from_slice(&serial.to_le_bytes());
                    let mut sometimes =
                        |most: u64| (has_operations && random.u8(..5) == 0).then(|| random.u64(1..=most));
                    let timing = Timing { ttl: sometimes(2500), delay: sometimes(1000) };
                    let (key, group) = (
                        has_keys.then(|| format!("key-{serial}")),
                        sometimes(2).map(|group| group.to_string()),
                    );
                    let parts = Parts {
                        key: key.as_deref(),
                        group: group.as_deref(),
                        body: &body,
                        ..Parts::default()
                    };
                    let message = Message::new(&parts).unwrap();
                    oracle.records.push(Record { flow: *flow, message: message.clone(), timing });
                    send.messages.push((message, timing));
                }
                send.producer = (!*has_keys).then(|| ("p".parse().unwrap(), *next_seq));
                *next_seq += send.messages.len() as u64;
                Some(Request::Send(send))
            }
            Role::Consumer { leg, held } => {
                let queue = oracle.plan.legs[*leg].queue.clone();
                if held.is_empty() {
                    let (wait, lease) = (Duration::from_secs(20), Some(Duration::from_secs(2)));
                    return Some(Request::Receive(Receive {
                        queue,
                        max: random.u64(1..20),
                        wait,
                        lease,
                        key: None,
                    }));
                }
                random.shuffle(held);
                let leases = held.split_off(random.usize(..held.len()));
                let action = if !is_calm && random.u8(..8) == 0 { Action::Reject } else { Action::Ack };
                Some(Request::Settle { queue, leases, action, error: None })
            }
            Role::Watcher(nth) => {
                *nth = *random.choice(oracle.histories[*node].accepted.iter().rev().take(8))?;
                let (id, until) = (
                    oracle.acceptances[*nth].id,
                    [None, Some(Until::Delivered), Some(Until::Consumed)][random.usize(..3)],
                );
                Some(Request::Receipt(ReceiptQuery { id, count: 1, until, wait: Duration::from_millis(300) }))
            }
            Role::Admin { repairs } if is_calm => repairs.pop(),
            Role::Admin { .. } if random.bool() => None,
            Role::Admin { repairs } => {
                let hops =
                    oracle.plan.legs.iter().flat_map(|leg| (0..leg.way.len()).map(move |hop| (leg, hop)));
                let here = hops.filter(|(leg, hop)| leg.way[*hop] == *node);
                let mut addresses: Vec<Address> =
                    here.map(|(leg, hop)| plan::address(leg.queue.as_str(), &leg.way[hop..])).collect();
                let peer = random.choice(oracle.plan.neighbours(*node).collect::<Vec<_>>())?;
                addresses.push(plan::address("", &[*node, peer]));
                let address = random.choice(addresses)?;
                // A fan-out is for the peers of the moment.
                let fans_out = oracle
                    .plan
                    .flows
                    .iter()
                    .any(|flow| flow.from == *node && flow.to.to_string().contains('*'));
                let (request, repair) = match random.u8(..7) {
                    0 | 1 => {
                        (configure(address.clone(), "paused", "true"), configure(address, "paused", "false"))
                    }
                    2 => (allow_forwarding(peer, false), allow_forwarding(peer, true)),
                    3 if !fans_out => (Request::RemovePeer(node_name(peer)), allow_forwarding(peer, true)),
                    3 | 4 => return random.choice(repairs.iter()).cloned(),
                    5 => return Some(Request::Job(address, Job::Purge)),
                    _ => return Some(Request::Job(address, Job::Delete)),
                };
                // A peer must be there again before its outbox can be resumed. They are taken from the end.
                repairs
                    .insert(if matches!(repair, Request::SetPeer(..)) { repairs.len() } else { 0 }, repair);
                Some(request)
            }
        }
    }
}

fn allow_forwarding(peer: usize, is_allowed: bool) -> Request {
    let rights =
        Rights { forward: Some(is_allowed.then(|| "*".into()).into_iter().collect()), ..Rights::default() };
    Request::SetPeer(
        node_name(peer),
        PeerEdit { key: Some(Identity::first(peer).key), rights, ..PeerEdit::default() },
    )
}

impl World {
    pub(crate) fn wake_mesh_client(&mut self, index: usize) {
        let mesh = self.mesh.as_mut().expect("it has clients");
        let Some(node) = mesh.clients.get(index).map(|client| client.node) else { return };
        let is_running = self.nodes[node].engine.is_some();
        if is_running && mesh.clients[index].task.is_none() {
            mesh.clients[index].task =
                mesh.choose_task(index, self.is_calm, self.has_operations, &mut self.random);
        }
        match mesh.clients[index].task.clone().filter(|_| is_running) {
            Some(mut request) => {
                self.last_request += 1;
                mesh.asked.insert(RequestId(self.last_request), index);
                if let Request::Send(send) = &mut request {
                    stamp(send, self.last_request);
                }
                self.give(node, Input::Request(RequestId(self.last_request), request));
            }
            None if self.is_calm && is_running => {}
            None => self.within(200, Event::MeshClient(index)),
        }
    }

    pub(crate) fn mesh_answer(&mut self, id: RequestId, answer: Result<Answer, Problem>) -> Checked {
        let Mesh { oracle, clients, asked } = self.mesh.as_mut().expect("it has clients");
        let Some((index, client)) =
            asked.remove(&id).and_then(|index| Some((index, clients.get_mut(index)?)))
        else {
            return Ok(());
        };
        let mut is_done = self.is_calm || self.random.u8(..8) != 0;
        match (answer, &mut client.role) {
            (Ok(Answer::Received(deliveries)), Role::Consumer { leg, held }) => {
                deliveries.iter().try_for_each(|delivery| oracle.handed_out(*leg, delivery))?;
                *held = deliveries.iter().map(|delivery| delivery.lease).collect();
                is_done = true;
            }
            // The question may be older than a restore.
            (Ok(Answer::Receipt(receipt)), Role::Watcher(nth))
                if oracle.histories[client.node].accepted.contains(nth) =>
            {
                oracle.receipt(*nth, &receipt, false)?
            }
            (
                Err(Problem { code: Code::DiskFull | Code::QueueFull | Code::UnknownPeer, .. }),
                Role::Producer { .. },
            ) => is_done = false,
            (Ok(_), _)
            | (Err(_), Role::Admin { .. })
            | (Err(Problem { code: Code::NotFound, .. }), Role::Watcher(_)) => {}
            (Err(problem), _) => return Err(format!("{:?} is refused: {problem}", client.task)),
        }
        let is_slow = is_done && !self.is_calm && !matches!(client.role, Role::Consumer { .. });
        client.task.take_if(|_| is_done);
        self.within(if is_slow { 500 } else { 100 }, Event::MeshClient(index));
        Ok(())
    }
}
