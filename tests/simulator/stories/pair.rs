//! Two nodes on a link with no faults, for stories about an outbox `NAME@n1` on `n0`.

use std::time::Duration;

use onceq_engine::{
    Accepted, Action, Answer, Delivery, Engine, Input, Job, LinkId, Memory, Output, QueueRules, ReceiptQuery,
    Receive, Request, Send, Settings,
    clients::{ConnectionId, ToClient},
};
use onceq_protocol::{Message, MessageId, Parts, Progress, Timing};

use crate::{
    disk::{Disk, Image},
    names::{Identity, introduce, node_name},
    node::{Node, Time, questions, take_answers},
};

pub(crate) const SENDER: usize = 0;
pub(crate) const RECEIVER: usize = 1;

pub(crate) struct Pair {
    pub(crate) nodes: [Node; 2],
    pub(crate) now: Time,
    pub(crate) link: LinkId,
    is_linked: bool,
    /// Of all frames so far.
    pub(crate) link_bytes: u64,
    answers: Vec<Output>,
    /// What MQTT clients have been sent.
    pub(crate) told: Vec<(ConnectionId, ToClient)>,
}

pub(crate) fn plain(body: impl ToString) -> (Message, Timing) {
    (
        Message::new(&Parts { body: body.to_string().as_bytes(), ..Parts::default() }).unwrap(),
        Timing::default(),
    )
}

pub(crate) fn bodies(deliveries: &[Delivery]) -> Vec<&str> {
    deliveries.iter().map(|delivery| str::from_utf8(delivery.message.body()).unwrap()).collect()
}

impl Pair {
    pub(crate) fn new(change: impl Fn(&mut Settings)) -> Self {
        let nodes = [SENDER, RECEIVER].map(|node| {
            let mut settings = Settings::new(node_name(node));
            introduce(&mut settings, node, &[SENDER, RECEIVER].map(Identity::first));
            change(&mut settings);
            let mut machine = Node::new(settings);
            machine.start(0, node as u64).unwrap();
            machine
        });
        let mut pair = Self {
            nodes,
            now: 0,
            link: LinkId(0),
            is_linked: false,
            link_bytes: 0,
            answers: Vec::new(),
            told: Vec::new(),
        };
        pair.link_up();
        pair
    }

    pub(crate) fn link_up(&mut self) {
        (self.link, self.is_linked) = (LinkId(self.link.0 + 1), true);
        let greet = |from: usize| {
            Input::LinkUp(self.link, Identity::first(from).key, self.nodes[from].hello(self.now).unwrap())
        };
        let greetings = [RECEIVER, SENDER].map(greet);
        self.nodes.iter_mut().zip(greetings).for_each(|(node, greeting)| node.inbox.push(greeting));
        self.pass(0);
    }

    pub(crate) fn link_down(&mut self) {
        self.is_linked = false;
        self.nodes.iter_mut().for_each(|node| node.inbox.push(Input::LinkDown(self.link)));
        self.pass(0);
    }

    pub(crate) fn restart(&mut self, node: usize) {
        self.link_down();
        self.nodes[node].kill();
        self.nodes[node].start(self.now, self.link.0 << 32 | self.now << 1).unwrap();
        self.link_up();
    }

    pub(crate) fn snapshot(&mut self, node: usize) -> (Image, Memory) {
        (self.nodes[node].disk.image(), self.engine(node).memory())
    }

    pub(crate) fn revert(&mut self, node: usize, (image, memory): (Image, Memory)) {
        let machine = &mut self.nodes[node];
        machine.kill();
        machine.disk = Disk::from_image(image);
        machine.engine = Some(Engine::revert(machine.disk.open(0).unwrap(), memory));
    }

    pub(crate) fn engine(&mut self, node: usize) -> &mut Engine {
        self.nodes[node].engine()
    }

    /// Frames take no time.
    pub(crate) fn pass(&mut self, span: Time) {
        let end = self.now + span;
        loop {
            let due = |node: &Node| if node.inbox.is_empty() { node.next_step() } else { Some(0) };
            let next =
                [SENDER, RECEIVER].into_iter().filter_map(|node| Some((due(&self.nodes[node])?, node))).min();
            let Some((time, node)) = next.filter(|(time, _)| *time <= end) else { break };
            self.now = self.now.max(time);
            let inputs = std::mem::take(&mut self.nodes[node].inbox);
            for output in self.nodes[node].step(self.now, inputs).unwrap() {
                match output {
                    Output::Frame(link, frame) if self.is_linked => {
                        let mut bytes = Vec::new();
                        frame.encode(&mut bytes);
                        self.link_bytes += bytes.len() as u64;
                        self.nodes[1 - node].inbox.push(Input::Frame(link, frame));
                    }
                    Output::Answer(..) => self.answers.push(output),
                    Output::Client(connection, packet) => self.told.push((connection, packet)),
                    _ => {}
                }
            }
        }
        self.now = end;
    }

    pub(crate) fn ask(&mut self, node: usize, request: Request) -> Answer {
        self.nodes[node].inbox.extend(questions(vec![request]));
        self.pass(0);
        take_answers(&mut self.answers, 1).remove(0).expect("it is refused")
    }

    pub(crate) fn send(&mut self, queue: &str, messages: Vec<(Message, Timing)>) -> Vec<Accepted> {
        let send = Send::new(format!("{queue}@n1").parse().unwrap(), messages);
        let Answer::Sent(sent) = self.ask(SENDER, Request::Send(send)) else { unreachable!() };
        sent.messages
    }

    /// Each in a commit of its own.
    pub(crate) fn send_each(&mut self, queue: &str, bodies: &[&str]) -> Vec<MessageId> {
        bodies.iter().map(|body| self.send(queue, vec![plain(body)])[0].id.unwrap()).collect()
    }

    pub(crate) fn receive(&mut self, queue: &str, max: u64) -> Vec<Delivery> {
        let lease = Some(Duration::from_secs(1 << 30));
        let receive = Receive { queue: queue.parse().unwrap(), max, wait: Duration::ZERO, lease, key: None };
        let Answer::Received(deliveries) = self.ask(RECEIVER, Request::Receive(receive)) else {
            unreachable!()
        };
        deliveries
    }

    /// Returns how many are stale.
    pub(crate) fn ack(&mut self, queue: &str, deliveries: &[Delivery]) -> usize {
        let leases = deliveries.iter().map(|delivery| delivery.lease).collect();
        let ack = Request::Settle { queue: queue.parse().unwrap(), leases, action: Action::Ack, error: None };
        let Answer::Settled { stale, .. } = self.ask(RECEIVER, ack) else { unreachable!() };
        stale.len()
    }

    pub(crate) fn drain(&mut self, queue: &str) -> Vec<Delivery> {
        let mut all = Vec::new();
        while let deliveries @ [_, ..] = &self.receive(queue, 10_000)[..] {
            assert_eq!(self.ack(queue, deliveries), 0);
            all.extend_from_slice(deliveries);
        }
        all
    }

    pub(crate) fn progress(&mut self, id: MessageId, count: u64) -> Progress {
        let query = ReceiptQuery { id, count, until: None, wait: Duration::ZERO };
        let Answer::Receipt(receipt) = self.ask(SENDER, Request::Receipt(query)) else { unreachable!() };
        receipt.progress
    }

    pub(crate) fn outbox(&mut self, queue: &str) -> onceq_api::Queue {
        let Answer::Queue(outbox) = self.ask(SENDER, Request::Queue(format!("{queue}@n1").parse().unwrap()))
        else {
            unreachable!()
        };
        *outbox
    }

    pub(crate) fn configure(&mut self, outbox: &str, setting: &str, value: &str) {
        let mut set = Box::<QueueRules>::default();
        set.set(setting, Some(value)).unwrap();
        self.ask(SENDER, Request::Configure { address: outbox.parse().unwrap(), set, clear: Vec::new() });
    }

    pub(crate) fn missing(&mut self) -> [u64; 2] {
        [SENDER, RECEIVER].map(|node| match self.ask(node, Request::Status) {
            Answer::Status(status) => status.peers[0].missing,
            _ => unreachable!(),
        })
    }

    pub(crate) fn delete(&mut self, node: usize, queue: &str) {
        self.ask(node, Request::Job(format!("{queue}@n1").parse().unwrap(), Job::Delete));
    }
}
