//! Producers, consumers and watchers of receipts. Each repeats a request whose answer it did not get.

use std::{collections::BTreeSet, time::Duration};

use onceq_api::{Code, Name, Problem, Until};
use onceq_engine::{
    Accepted, Action, Answer, Delivery, Input, Lease, ReceiptQuery, Receive, Request, RequestId, Send,
};
use onceq_protocol::Outcome;

use crate::{
    oracle::{Place, Serial, serial_of},
    producer::stamp,
    world::{Checked, Event, World},
};

pub(crate) struct Client {
    node: usize,
    role: Role,
    /// The request that it is making, and the messages that this concerns.
    task: Option<(Request, Vec<Serial>)>,
}

enum Role {
    /// It names its messages by key, by number or by both.
    Producer {
        flow: usize,
        has_keys: bool,
        numbering: Option<(Name, u64)>,
        /// Its last sends, which it sometimes makes again.
        made: Vec<(Send, Vec<Serial>)>,
    },
    /// With a flow to forward on, it is a worker: each of its acks sends a message.
    Consumer {
        queue: Name,
        held: Vec<Delivery>,
        forwards: Option<usize>,
    },
    Watcher,
    /// Once faults stop, it has repairs to make.
    Admin {
        repairs: Option<Vec<Request>>,
    },
    Dismissed,
}

impl World {
    pub(crate) fn hire_clients(&mut self) {
        let nodes = self.nodes.len();
        for _ in 0..self.random.usize(1..=nodes) {
            let (from, to) = (self.random.usize(..nodes), self.random.usize(..2));
            let queue: Name = if self.random.u8(..4) == 0 { "b" } else { "a" }.parse().unwrap();
            let (flows, to) = (&self.oracle.flows, Place { node: to, queue: queue.clone() });
            if flows.iter().any(|flow| (flow.from, &flow.to) == (from, &to)) {
                continue;
            }
            if !flows.iter().any(|flow| flow.to == to) {
                for _ in 0..self.random.usize(1..=2) {
                    self.hire(
                        to.node,
                        Role::Consumer { queue: queue.clone(), held: Vec::new(), forwards: None },
                    );
                }
            }
            self.hire_producer(from, to);
        }
        if !self.has_operations {
            return;
        }
        let Place { node: worker, queue } = self.oracle.flows[0].to.clone();
        if self.random.bool() {
            let (next, last): (usize, Name) = (self.random.usize(..nodes), "c".parse().unwrap());
            self.hire(
                worker,
                Role::Consumer { queue, held: Vec::new(), forwards: Some(self.oracle.flows.len()) },
            );
            self.hire(next, Role::Consumer { queue: last.clone(), held: Vec::new(), forwards: None });
            self.oracle.add_flow(worker, Place { node: next, queue: last });
        }
        for node in BTreeSet::from([worker, self.oracle.flows[0].from]) {
            self.hire(node, Role::Admin { repairs: None });
        }
    }

    fn hire_producer(&mut self, from: usize, to: Place) {
        let (flow, style) = (self.oracle.add_flow(from, to), self.random.u8(..5));
        let numbering = (style >= 2).then(|| (format!("p{flow}").parse().unwrap(), 1));
        self.hire(from, Role::Producer { flow, has_keys: style <= 2, numbering, made: Vec::new() });
        self.hire(from, Role::Watcher);
    }

    pub(crate) fn hire_for_clone(&mut self, clone: usize, to: Place) {
        self.hire_producer(clone, to);
        if self.has_operations {
            self.hire(clone, Role::Admin { repairs: None });
        }
    }

    /// A restore has undone their repairs.
    pub(crate) fn call_back_admins(&mut self) {
        for index in 0..self.clients.len() {
            if let Role::Admin { repairs } = &mut self.clients[index].role {
                *repairs = None;
                self.within(300, Event::Client(index));
            }
        }
    }

    pub(crate) fn dismiss_clients(&mut self) {
        self.clients.iter_mut().for_each(|client| client.role = Role::Dismissed);
    }

    fn hire(&mut self, node: usize, role: Role) {
        self.within(300, Event::Client(self.clients.len()));
        self.clients.push(Client { node, role, task: None });
    }

    pub(crate) fn wake_client(&mut self, index: usize) {
        let node = self.clients[index].node;
        let is_waiting = self.asked.values().any(|client| *client == index);
        if node >= self.nodes.len() || is_waiting || matches!(self.clients[index].role, Role::Dismissed) {
            return;
        }
        if self.nodes[node].engine.is_some() && self.clients[index].task.is_none() {
            self.clients[index].task = self.choose_task(index);
        }
        match &self.clients[index].task {
            Some((request, _)) if self.nodes[node].engine.is_some() => {
                self.last_request += 1;
                self.asked.insert(RequestId(self.last_request), index);
                let mut request = self.translate(node, request.clone());
                match &mut request {
                    Request::Send(send) => stamp(send, self.last_request),
                    Request::AckAndSend { sends, .. } => stamp(&mut sends[0], self.last_request),
                    _ => {}
                }
                self.give(node, Input::Request(RequestId(self.last_request), request));
            }
            None if self.is_calm
                && self.nodes[node].engine.is_some()
                && !matches!(self.clients[index].role, Role::Consumer { .. }) => {}
            _ => self.within(200, Event::Client(index)),
        }
    }

    fn choose_task(&mut self, index: usize) -> Option<(Request, Vec<Serial>)> {
        let (random, oracle, node) = (&mut self.random, &mut self.oracle, self.clients[index].node);
        match &mut self.clients[index].role {
            Role::Producer { .. } | Role::Watcher if self.is_calm => None,
            Role::Dismissed => None,
            Role::Producer { made, .. } if !made.is_empty() && random.u8(..5) == 0 => {
                let is_lost = |(_, serials): &&(Send, Vec<Serial>)| {
                    serials.iter().any(|serial| oracle.is_called_lost(node, *serial))
                };
                let (send, serials) = made.iter().find(is_lost).or(random.choice(made.iter()))?.clone();
                Some((Request::Send(send), serials))
            }
            Role::Producer { flow, has_keys, numbering, .. } => {
                let count = if random.u8(..30) == 0 { random.u64(20..80) } else { random.u64(1..5) };
                let count = if self.has_large_bodies { random.u64(1..16) } else { count };
                // A batch is taken whole or not at all.
                let count = count
                    .min(oracle.max_depth.filter(|_| oracle.flows[*flow].to.node == node).unwrap_or(count));
                let (flow, has_keys, producer) = (*flow, *has_keys, numbering.clone());
                numbering.iter_mut().for_each(|(_, seq)| *seq += count);
                let (send, serials) = self.make_send(flow, count, has_keys);
                let send = Send { producer, ..send };
                if let Role::Producer { made, .. } = &mut self.clients[index].role {
                    made.push((send.clone(), serials.clone()));
                    made.drain(..made.len().saturating_sub(4));
                }
                Some((Request::Send(send), serials))
            }
            Role::Admin { .. } if !self.is_calm => self.meddle(node).map(|request| (request, Vec::new())),
            Role::Admin { repairs: Some(repairs) } => repairs.pop().map(|request| (request, Vec::new())),
            Role::Admin { repairs: None } => {
                self.clients[index].role = Role::Admin { repairs: Some(self.repairs(node)) };
                self.choose_task(index)
            }
            Role::Consumer { queue, held, .. } if held.is_empty() => {
                let lease =
                    Some(Duration::from_millis(if self.is_calm { 5000 } else { random.u64(20..3000) }));
                let max = if self.is_calm { 100 } else { random.u64(1..20) };
                let (wait, key) =
                    (Duration::from_millis(random.u64(..20_000)), random.bool().then(|| random.u64(..)));
                Some((Request::Receive(Receive { queue: queue.clone(), max, wait, lease, key }), Vec::new()))
            }
            Role::Consumer { queue, held, forwards } => {
                random.shuffle(held);
                let some = held.split_off(if random.u8(..3) == 0 { random.usize(..held.len()) } else { 0 });
                let span = Duration::from_millis(random.u64(..2) * random.u64(..1000));
                let action = match if self.is_calm { 0 } else { random.u8(..13) } {
                    1..=7 if self.has_large_bodies => return None,
                    ..=7 => Action::Ack,
                    8 => Action::Nack(span),
                    9 => Action::Reject,
                    10 => Action::Extend(span),
                    11 => Action::Undo,
                    // It crashes, and its leases run out.
                    _ => return None,
                };
                let serials: Vec<_> = some.iter().map(|delivery| serial_of(&delivery.message)).collect();
                let leases: Vec<_> = some.iter().map(|delivery| delivery.lease).collect();
                for (lease, serial) in leases.iter().zip(&serials) {
                    ending(action).into_iter().for_each(|outcome| oracle.note_wish(*lease, *serial, outcome));
                }
                let queue = queue.clone();
                let Some(flow) = forwards.filter(|_| action == Action::Ack) else {
                    return Some((Request::Settle { queue, leases, action, error: None }, serials));
                };
                let (send, made) = self.make_send(flow, 1, false);
                Some((Request::AckAndSend { queue, leases, sends: vec![send] }, [made, serials].concat()))
            }
            Role::Watcher => {
                let (serial, id) = random.choice(oracle.given(node).rev().take(8).collect::<Vec<_>>())?;
                let until = [None, Some(Until::Delivered), Some(Until::Consumed)][random.usize(..3)];
                let query = ReceiptQuery { id, count: 1, until, wait: Duration::from_secs(1) };
                Some((Request::Receipt(query), vec![serial]))
            }
        }
    }

    /// The oracle hears every answer, but the client may not.
    pub(crate) fn answer(&mut self, node: usize, id: RequestId, answer: Result<Answer, Problem>) -> Checked {
        let Some(index) = self.asked.remove(&id) else {
            let is_expected = id.0 <= self.nodes[node].reverted_after;
            return if is_expected { Ok(()) } else { Err("a request was answered twice".into()) };
        };
        let (request, serials) = self.clients[index].task.clone().expect("it asked");
        let mut is_heard = self.is_calm || self.random.u8(..8) != 0;
        match (answer, &request) {
            (Err(problem), Request::Send(_) | Request::AckAndSend { .. })
                if matches!(problem.code, Code::DiskFull | Code::QueueFull | Code::UnknownPeer) =>
            {
                self.count("full queues", (problem.code == Code::QueueFull).into());
                self.count("sends refused for disk", (problem.code == Code::DiskFull).into());
                is_heard = false;
            }
            // After a restore, some of its leases may be acked and others not.
            (Err(Problem { code: Code::Invalid, .. }), Request::AckAndSend { .. })
            | (Err(Problem { code: Code::NotFound, .. }), Request::Receipt(_))
                if self.oracle.machines[node].is_copied => {}
            // The message that it makes comes first, and then those that it acks.
            (Ok(Answer::AckedAndSent(stale, sent)), Request::AckAndSend { leases, .. })
                if stale.is_empty() =>
            {
                self.count("acks with sends", sent.len() as u64);
                let repeat = Accepted { id: None, duplicate: true };
                if self.oracle.given(node).all(|(serial, _)| serial != serials[0]) || !sent.is_empty() {
                    self.oracle.sent(
                        node,
                        serials[0],
                        sent.first().map_or(repeat, |sent| sent.messages[0]),
                    )?;
                }
                self.judge_leases(node, leases, &serials[1..], Action::Ack, &stale)?;
            }
            (Ok(Answer::AckedAndSent(..)), _) => is_heard = true,
            (Ok(Answer::JobDone(..)), Request::Job(address, job)) => {
                self.oracle.job_done(node, address, *job)?
            }
            (Ok(_) | Err(Problem { code: Code::NotFound | Code::UnknownPeer | Code::DiskFull, .. }), _)
                if matches!(self.clients[index].role, Role::Admin { .. }) => {}
            (Ok(Answer::Sent(sent)), _) => {
                let mut answers = serials.iter().zip(sent.messages);
                answers.try_for_each(|(serial, sent)| self.oracle.sent(node, *serial, sent))?;
            }
            (Ok(Answer::Received(deliveries)), _) => {
                deliveries.iter().try_for_each(|delivery| self.oracle.handed_out(node, delivery))?;
                if let (true, Role::Consumer { held, .. }) = (is_heard, &mut self.clients[index].role) {
                    *held = deliveries;
                }
            }
            (Ok(Answer::Settled { stale, .. }), Request::Settle { leases, action, .. }) => {
                self.judge_leases(node, leases, &serials, *action, &stale)?
            }
            (Ok(Answer::Receipt(receipt)), _) => {
                self.oracle.receipt(node, (serials[0], receipt.id), receipt.progress, false)?
            }
            (answer, _) => return Err(format!("n{node} answered {request:?} with {answer:?}")),
        }
        let pause = match &self.clients[index].role {
            Role::Producer { .. } | Role::Watcher | Role::Admin { .. } if is_heard && !self.is_calm => 700,
            _ => 100,
        };
        self.clients[index].task.take_if(|_| is_heard);
        self.within(pause, Event::Client(index));
        Ok(())
    }

    /// A node has crashed, so whoever was waiting for it tries again.
    pub(crate) fn break_requests(&mut self, node: usize) {
        let broken: Vec<_> =
            self.asked.extract_if(.., |_, client| self.clients[*client].node == node).collect();
        broken.into_iter().for_each(|(_, client)| self.within(100, Event::Client(client)));
        for client in self.mesh.as_mut().map(|mesh| mesh.break_requests(node)).unwrap_or_default() {
            self.within(100, Event::MeshClient(client));
        }
    }

    pub(crate) fn judge_leases(
        &mut self,
        node: usize,
        leases: &[Lease],
        serials: &[Serial],
        action: Action,
        stale: &[usize],
    ) -> Checked {
        let Some(outcome) = ending(action) else { return Ok(()) };
        let mut held = leases.iter().copied().zip(serials.iter().copied()).enumerate();
        held.try_for_each(|(nth, held)| self.oracle.settled(node, held, outcome, stale.contains(&nth)))
    }

    /// Whether anything that writes is still under way.
    pub(crate) fn are_clients_busy(&self) -> bool {
        let is_busy = |client: &Client| match &client.role {
            Role::Admin { repairs } => {
                client.task.is_some() || repairs.as_ref().is_none_or(|repairs| !repairs.is_empty())
            }
            _ => !matches!(client.task, None | Some((Request::Receive(_) | Request::Receipt(_), _))),
        };
        self.clients.iter().filter(|client| client.node < self.nodes.len()).any(is_busy)
    }
}

fn ending(action: Action) -> Option<Outcome> {
    match action {
        Action::Ack => Some(Outcome::Consumed),
        Action::Reject => Some(Outcome::Rejected),
        _ => None,
    }
}
