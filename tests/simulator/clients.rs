//! Producers, consumers and watchers of receipts. Each repeats a request whose answer it did not get.

use std::{collections::BTreeSet, time::Duration};

use onceq_api::{Code, Name, Problem, Until};
use onceq_daemon::engine::{
    Action, Answer, Delivery, Input, ReceiptQuery, Receive, Request, RequestId, Send,
};
use onceq_protocol::Outcome;

use crate::{
    node::FIRST_QUESTION,
    oracle::{Flow, Serial, serial_of},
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
}

impl World {
    pub(crate) fn hire_clients(&mut self) {
        let nodes = self.nodes.len();
        for _ in 0..self.random.usize(1..=nodes) {
            let (from, to) = (self.random.usize(..nodes), self.random.usize(..2));
            let queue: Name = if self.random.u8(..4) == 0 { "b" } else { "a" }.parse().unwrap();
            let flows = &self.oracle.flows;
            if flows.iter().any(|flow| (flow.from, flow.to, &flow.queue) == (from, to, &queue)) {
                continue;
            }
            if !flows.iter().any(|flow| (flow.to, &flow.queue) == (to, &queue)) {
                for _ in 0..self.random.usize(1..=2) {
                    self.hire(to, Role::Consumer { queue: queue.clone(), held: Vec::new(), forwards: None });
                }
            }
            let style = self.random.u8(..5);
            let numbering = (style >= 2).then(|| (self.new_producer_name(), 1));
            self.hire(
                from,
                Role::Producer { flow: self.oracle.flows.len(), has_keys: style <= 2, numbering },
            );
            self.hire(from, Role::Watcher);
            self.oracle.flows.push(Flow::new(from, to, queue));
        }
        if !self.has_operations {
            return;
        }
        let (worker, queue) = (self.oracle.flows[0].to, self.oracle.flows[0].queue.clone());
        if self.random.bool() {
            let (next, last): (usize, Name) = (self.random.usize(..nodes), "c".parse().unwrap());
            self.hire(
                worker,
                Role::Consumer { queue, held: Vec::new(), forwards: Some(self.oracle.flows.len()) },
            );
            self.hire(next, Role::Consumer { queue: last.clone(), held: Vec::new(), forwards: None });
            self.oracle.flows.push(Flow::new(worker, next, last));
        }
        for node in BTreeSet::from([worker, self.oracle.flows[0].from]) {
            self.hire(node, Role::Admin { repairs: None });
        }
    }

    fn hire(&mut self, node: usize, role: Role) {
        self.within(300, Event::Client(self.clients.len()));
        self.clients.push(Client { node, role, task: None });
    }

    fn new_producer_name(&mut self) -> Name {
        format!("p{}", self.random.u32(..)).parse().unwrap()
    }

    pub(crate) fn wake_client(&mut self, index: usize) {
        let node = self.clients[index].node;
        if self.nodes[node].engine.is_some() && self.clients[index].task.is_none() {
            self.clients[index].task = self.choose_task(index);
        }
        match &self.clients[index].task {
            Some((request, _)) if self.nodes[node].engine.is_some() => {
                self.last_request += 1;
                self.asked.insert(RequestId(self.last_request), index);
                self.give(node, Input::Request(RequestId(self.last_request), request.clone()));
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
            Role::Producer { flow, has_keys, numbering } => {
                let count = if random.u8(..30) == 0 { random.u64(20..80) } else { random.u64(1..5) };
                // A batch is taken whole or not at all.
                let count =
                    count.min(oracle.max_depth.filter(|_| oracle.flows[*flow].to == node).unwrap_or(count));
                let (flow, has_keys, producer) = (*flow, *has_keys, numbering.clone());
                numbering.iter_mut().for_each(|(_, seq)| *seq += count);
                let (send, serials) = self.make_send(flow, count, has_keys);
                Some((Request::Send(Send { producer, ..send }), serials))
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
                    ..=7 => Action::Ack,
                    8 => Action::Nack(span),
                    9 => Action::Reject,
                    10 => Action::Extend(span),
                    11 => Action::Undo,
                    // It crashes, and its leases run out.
                    _ => return None,
                };
                let serials: Vec<_> = some.iter().map(|delivery| serial_of(&delivery.message)).collect();
                serials.iter().for_each(|serial| oracle.records[*serial].possible.extend(ending(action)));
                let leases = some.iter().map(|delivery| delivery.lease).collect();
                let queue = queue.clone();
                let Some(flow) = forwards.filter(|_| action == Action::Ack) else {
                    return Some((Request::Settle { queue, leases, action }, serials));
                };
                let (send, made) = self.make_send(flow, 1, false);
                Some((Request::AckAndSend { queue, leases, sends: vec![send] }, [made, serials].concat()))
            }
            Role::Watcher => {
                let serial = *random
                    .choice(oracle.histories[node].accepted.iter().rev().take(8).collect::<Vec<_>>())?;
                let until = [None, Some(Until::Delivered), Some(Until::Consumed)][random.usize(..3)];
                let query = ReceiptQuery {
                    id: oracle.records[serial].id?,
                    count: 1,
                    until,
                    wait: Duration::from_secs(1),
                };
                Some((Request::Receipt(query), vec![serial]))
            }
        }
    }

    /// The oracle hears every answer, but the client may not.
    pub(crate) fn answer(&mut self, id: RequestId, answer: Result<Answer, Problem>) -> Checked {
        if let Ok(Answer::JobDone(..)) = answer
            && id.0 >= FIRST_QUESTION
        {
            return Ok(());
        }
        let index = self.asked.remove(&id).ok_or("a request was answered twice")?;
        let node = self.clients[index].node;
        let (request, serials) = self.clients[index].task.clone().expect("it asked");
        let mut is_heard = self.is_calm || self.random.u8(..8) != 0;
        match (answer, &request) {
            (Err(problem), Request::Send(_) | Request::AckAndSend { .. })
                if matches!(problem.code, Code::DiskFull | Code::QueueFull | Code::UnknownPeer) =>
            {
                self.count("full queues", (problem.code == Code::QueueFull).into());
                is_heard = false;
            }
            // The message that it makes comes first, and then those that it acks.
            (Ok(Answer::AckedAndSent(stale, _)), _) if !stale.is_empty() => {
                self.oracle.flows[self.oracle.records[serials[0]].flow].spec.fail(serials[0])?;
                is_heard = true;
            }
            (Ok(Answer::AckedAndSent(_, sent)), _) => {
                self.count("acks with sends", sent.len() as u64);
                sent.iter().try_for_each(|sent| self.oracle.accepted(node, serials[0], sent.messages[0]))?;
                serials[1..]
                    .iter()
                    .try_for_each(|serial| self.oracle.ended(node, *serial, Outcome::Consumed))?;
            }
            (Ok(_) | Err(Problem { code: Code::NotFound | Code::UnknownPeer, .. }), _)
                if matches!(self.clients[index].role, Role::Admin { .. }) => {}
            (Ok(Answer::Sent(sent)), _) => {
                self.count(
                    "repeated sends",
                    sent.messages.iter().filter(|message| message.duplicate).count() as u64,
                );
                serials
                    .iter()
                    .zip(sent.messages)
                    .try_for_each(|(serial, sent)| self.oracle.accepted(node, *serial, sent))?;
            }
            (Ok(Answer::Received(deliveries)), _) => {
                let groups: Vec<_> =
                    deliveries.iter().filter_map(|delivery| delivery.message.group()).collect();
                if BTreeSet::from_iter(&groups).len() < groups.len() {
                    return Err("two messages of one group are leased at once".into());
                }
                deliveries.iter().try_for_each(|delivery| self.oracle.handed_out(node, delivery))?;
                if let (true, Role::Consumer { held, .. }) = (is_heard, &mut self.clients[index].role) {
                    *held = deliveries;
                }
            }
            (Ok(Answer::Settled(stale)), Request::Settle { action, .. }) => {
                self.count("stale leases", stale.len() as u64);
                for (_, serial) in serials.iter().enumerate().filter(|(nth, _)| !stale.contains(nth)) {
                    ending(*action).map_or(Ok(()), |outcome| self.oracle.ended(node, *serial, outcome))?;
                }
            }
            (Ok(Answer::Receipt(receipt)), _) => self.oracle.receipt(serials[0], receipt.progress)?,
            (answer, _) => return Err(format!("n{node} answered {request:?} with {answer:?}")),
        }
        let pause = match &self.clients[index].role {
            Role::Producer { .. } | Role::Watcher | Role::Admin { .. } if is_heard && !self.is_calm => 700,
            _ => 100,
        };
        if self.clients[index].task.take_if(|_| is_heard).is_some() {
            self.note_done(node, &request);
        }
        self.within(pause, Event::Client(index));
        Ok(())
    }

    /// A node has crashed, so whoever was waiting for it tries again.
    pub(crate) fn break_requests(&mut self, node: usize) {
        let broken: Vec<_> =
            self.asked.extract_if(.., |_, client| self.clients[*client].node == node).collect();
        broken.into_iter().for_each(|(_, client)| self.within(100, Event::Client(client)));
    }

    /// A node's store has gone back in time, so the names and leases of its clients mean nothing.
    pub(crate) fn reset_clients(&mut self, node: usize) {
        let name = self.new_producer_name();
        for client in self.clients.iter_mut().filter(|client| client.node == node) {
            client.task = None;
            match &mut client.role {
                Role::Producer { numbering: Some(numbering), .. } => *numbering = (name.clone(), 1),
                Role::Consumer { held, .. } => held.clear(),
                _ => {}
            }
        }
    }

    /// Whether anything that writes is still under way.
    pub(crate) fn are_clients_busy(&self) -> bool {
        let is_busy = |client: &Client| match &client.role {
            Role::Admin { repairs } => {
                client.task.is_some() || repairs.as_ref().is_none_or(|repairs| !repairs.is_empty())
            }
            _ => !matches!(client.task, None | Some((Request::Receive(_) | Request::Receipt(_), _))),
        };
        self.clients.iter().any(is_busy)
    }
}

fn ending(action: Action) -> Option<Outcome> {
    match action {
        Action::Ack => Some(Outcome::Consumed),
        Action::Reject => Some(Outcome::Rejected),
        _ => None,
    }
}
