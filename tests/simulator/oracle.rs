//! Holds all that the nodes do against the specification S, with one S for each flow.

use std::collections::{BTreeMap, BTreeSet};

use onceq_api::{Address, Name};
use onceq_daemon::engine::{Accepted, Answer, Delivery, Peek, Peeked, Request};
use onceq_protocol::{Message, MessageId, Outcome, Parts, Progress};
use onceq_tests::Spec;

use crate::world::{Checked, node_name};

/// A message, by its place among all that the clients have made.
pub(crate) type Serial = usize;

/// The messages from one node to one queue.
pub(crate) struct Flow {
    pub(crate) from: usize,
    pub(crate) to: usize,
    pub(crate) queue: Name,
    pub(crate) spec: Spec<Serial>,
}

impl Flow {
    pub(crate) fn address(&self) -> Address {
        Address { queue: self.queue.clone(), node: Some(node_name(self.to)) }
    }
}

pub(crate) struct Record {
    pub(crate) flow: usize,
    pub(crate) message: Message,
    pub(crate) id: Option<MessageId>,
    /// The outcomes that something has given cause for.
    pub(crate) possible: BTreeSet<Outcome>,
}

/// What one store knows. It goes back in time with the store.
#[derive(Clone, Default)]
pub(crate) struct History {
    /// Sends that were answered with success.
    pub(crate) accepted: BTreeSet<Serial>,
    pub(crate) entered: BTreeSet<Serial>,
    /// Acks and rejections that were answered with success.
    pub(crate) ended: BTreeMap<Serial, Outcome>,
    /// How far each log has been read, by address and whether it is of dead letters.
    read: BTreeMap<(Address, bool), u64>,
}

pub(crate) struct Oracle {
    pub(crate) flows: Vec<Flow>,
    pub(crate) records: Vec<Record>,
    pub(crate) histories: Vec<History>,
    pub(crate) has_gone_back: Vec<bool>,
    ids: BTreeMap<MessageId, Serial>,
}

pub(crate) fn serial_of(message: &Message) -> Serial {
    Serial::from_le_bytes(*message.body().first_chunk().expect("each body starts with its serial"))
}

impl Oracle {
    pub(crate) fn new(nodes: usize) -> Self {
        let (histories, has_gone_back) = (vec![History::default(); nodes], vec![false; nodes]);
        Self { flows: Vec::new(), records: Vec::new(), histories, has_gone_back, ids: BTreeMap::new() }
    }

    /// Makes a message that is about to be sent.
    pub(crate) fn put(&mut self, flow: usize, size: usize, has_key: bool, is_too_large: bool) -> Serial {
        let serial = self.records.len();
        let mut body = serial.to_le_bytes().to_vec();
        body.resize(size, serial as u8);
        let key = has_key.then(|| format!("key-{serial}"));
        let message = Message::new(&Parts { key: key.as_deref(), body: &body, ..Parts::default() }).unwrap();
        let possible = BTreeSet::from_iter(is_too_large.then_some(Outcome::TooLarge));
        self.records.push(Record { flow, message, id: None, possible });
        if !is_too_large {
            self.flows[flow].spec.put(serial);
        }
        serial
    }

    pub(crate) fn accepted(&mut self, node: usize, serial: Serial, accepted: Accepted) -> Checked {
        self.histories[node].accepted.insert(serial);
        self.name(serial, accepted.id.ok_or("a prompt repeat was not told its id")?)
    }

    /// A message has one id, and an id one message.
    fn name(&mut self, serial: Serial, id: MessageId) -> Checked {
        let (first_id, first_serial) =
            (*self.records[serial].id.get_or_insert(id), *self.ids.entry(id).or_insert(serial));
        if (first_id, first_serial) == (id, serial) {
            return Ok(());
        }
        Err(format!(
            "message {serial} has the id {id}, but it had {first_id}, and that id was message {first_serial}'s"
        ))
    }

    /// The logs of a node that the oracle watches: its queues, and its outboxes' dead letters.
    fn logs(&self, node: usize) -> BTreeSet<(Address, bool)> {
        let flows = self.flows.iter().filter(|flow| flow.to == node || flow.from == node);
        flows.map(|flow| (flow.address(), flow.to != node)).collect()
    }

    pub(crate) fn questions(&self, node: usize) -> Vec<Request> {
        let peek = |log: (Address, bool)| {
            let from = self.histories[node].read.get(&log).copied().unwrap_or(0);
            Request::Peek(Peek { address: log.0, dead: log.1, from, max: 10_000 })
        };
        self.logs(node).into_iter().map(peek).collect()
    }

    pub(crate) fn observe(&mut self, node: usize, answers: Vec<Option<Answer>>) -> Checked {
        for (log, answer) in self.logs(node).into_iter().zip(answers) {
            let Some(Answer::Peeked(page)) = answer else { continue };
            for Peeked { id, from, position, reason, message } in page.messages {
                self.histories[node].read.insert(log.clone(), position + 1);
                let serial = self.identify(id, &from, &message.ok_or("a stored message is corrupt")?)?;
                let flow = &mut self.flows[self.records[serial].flow];
                match reason {
                    _ if flow.address() != log.0 => return Err(format!("message {serial} is in {}", log.0)),
                    None => {
                        flow.spec.get(serial)?;
                        self.histories[node].entered.insert(serial);
                    }
                    Some(Outcome::InDoubt) if self.has_gone_back[node] => {
                        flow.spec.abandon(serial);
                        self.records[serial].possible.insert(Outcome::InDoubt);
                    }
                    Some(reason) => self.receipt(serial, Progress::Ended(reason))?,
                }
            }
        }
        Ok(())
    }

    fn identify(&mut self, id: MessageId, from: &Name, message: &Message) -> Result<Serial, String> {
        let serial = serial_of(message);
        let record = &self.records[serial];
        if record.message != *message || *from != node_name(self.flows[record.flow].from) {
            return Err(format!("message {serial} has changed on its way"));
        }
        self.name(serial, id).map(|()| serial)
    }

    pub(crate) fn handed_out(&mut self, node: usize, delivery: &Delivery) -> Checked {
        let serial = self.identify(delivery.id, &delivery.from, &delivery.message)?;
        match self.histories[node].ended.get(&serial) {
            Some(outcome) => Err(format!("message {serial} is handed out after it was {outcome:?}")),
            None => Ok(()),
        }
    }

    pub(crate) fn ended(&mut self, node: usize, serial: Serial, outcome: Outcome) -> Checked {
        match self.histories[node].ended.insert(serial, outcome) {
            Some(earlier) if earlier != outcome => {
                Err(format!("message {serial} was {earlier:?}, and then {outcome:?}"))
            }
            _ => Ok(()),
        }
    }

    /// A receipt never lies.
    pub(crate) fn receipt(&mut self, serial: Serial, progress: Progress) -> Checked {
        let record = &self.records[serial];
        let spec = &mut self.flows[record.flow].spec;
        match progress {
            Progress::Queued => Ok(()),
            Progress::Ended(outcome) if !record.possible.contains(&outcome) => {
                Err(format!("the receipt of message {serial} says {outcome:?} with no cause"))
            }
            Progress::Ended(Outcome::InDoubt) => Ok(()),
            Progress::Ended(Outcome::TooLarge) => spec.fail(serial),
            Progress::Delivered | Progress::Ended(_) => spec.ack(serial),
        }
    }

    /// A node's store is replaced by one that knows only `history`.
    pub(crate) fn go_back(&mut self, node: usize, history: History) {
        for (serial, record) in self.records.iter_mut().enumerate() {
            let flow = &mut self.flows[record.flow];
            if flow.from == node && !history.accepted.contains(&serial) {
                flow.spec.abandon(serial);
            }
            if flow.to == node && flow.spec.has_arrived(serial) && !history.entered.contains(&serial) {
                flow.spec.unget(serial);
                record.possible.insert(Outcome::Lost);
            }
        }
        (self.histories[node], self.has_gone_back[node]) = (history, true);
    }
}
