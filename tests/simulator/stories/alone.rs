//! One node with no peers, for stories that need its disk or months of its time.

use std::time::Duration;

use onceq_engine::{Action, Answer, ReceiptQuery, Receive, Request, Send, Settings};
use onceq_protocol::{Message, MessageId, Parts};

use crate::{
    names::node_name,
    node::{Node, Time, questions, take_answers},
};

pub(crate) struct Alone {
    pub(crate) node: Node,
    pub(crate) now: Time,
}

impl Alone {
    pub(crate) fn new() -> Self {
        let mut alone = Self { node: Node::new(Settings::new(node_name(0))), now: 0 };
        alone.restart();
        alone
    }

    pub(crate) fn restart(&mut self) {
        self.node.kill();
        self.node.start(self.now, self.now).unwrap();
    }

    pub(crate) fn pass(&mut self, span: Time) {
        let end = self.now + span;
        while let Some(next) = self.node.next_step().filter(|next| *next <= end) {
            self.now = self.now.max(next);
            self.node.step(self.now, Vec::new()).unwrap();
        }
        self.now = end;
    }

    pub(crate) fn ask(&mut self, request: Request) -> Option<Answer> {
        let mut outputs = self.node.step(self.now, questions(vec![request])).unwrap();
        take_answers(&mut outputs, 1).remove(0)
    }

    /// Returns the first id, and whether it is a duplicate.
    pub(crate) fn send(&mut self, keys: &[Option<String>], producer: Option<&str>) -> (MessageId, bool) {
        let message = |key: &Option<String>| {
            Message::new(&Parts { key: key.as_deref(), body: &[0; 256], ..Parts::default() })
        };
        let messages = keys.iter().filter_map(message).map(|message| (message, Default::default())).collect();
        let producer = producer.map(|name| (name.parse().unwrap(), 1));
        let Some(Answer::Sent(sent)) =
            self.ask(Request::Send(Send { producer, ..Send::new("q".parse().unwrap(), messages) }))
        else {
            panic!("refused")
        };
        (sent.messages[0].id.unwrap(), sent.messages[0].duplicate)
    }

    pub(crate) fn receive(&mut self, max: u64, action: Action) {
        let queue = || "q".parse().unwrap();
        let receive = Receive { queue: queue(), max, wait: Duration::ZERO, lease: None, key: None };
        let Some(Answer::Received(got)) = self.ask(Request::Receive(receive)) else { panic!("refused") };
        assert_eq!(got.len() as u64, max);
        self.ask(Request::Settle {
            queue: queue(),
            leases: got.iter().map(|delivery| delivery.lease).collect(),
            action,
            error: None,
        });
    }

    pub(crate) fn depth(&mut self) -> u64 {
        let Some(Answer::Queue(queue)) = self.ask(Request::Queue("q".parse().unwrap())) else {
            panic!("refused")
        };
        queue.depth
    }

    pub(crate) fn has_receipt(&mut self, id: MessageId) -> bool {
        self.ask(Request::Receipt(ReceiptQuery { id, count: 1, until: None, wait: Duration::ZERO })).is_some()
    }
}
