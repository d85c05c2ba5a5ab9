//! Holds all that the nodes do against the specification S, with one S for each flow.

use std::collections::{BTreeMap, BTreeSet};

use onceq_api::{Address, Name};
use onceq_daemon::engine::{Accepted, Answer, Delivery, Peek, Peeked, Request};
use onceq_protocol::{ContextId, Message, MessageId, Outcome, Progress, Timing};
use onceq_tests::Spec;

use crate::{
    node::Time,
    world::{Checked, node_name},
};

/// A message, by its place among all that the clients have made.
pub(crate) type Serial = usize;

/// The messages from one node to one queue.
pub(crate) struct Flow {
    pub(crate) from: usize,
    pub(crate) to: usize,
    pub(crate) queue: Name,
    pub(crate) spec: Spec<Serial>,
    /// How many purges of its queue or outbox are under way.
    pub(crate) purges: usize,
    pub(crate) was_redriven: bool,
}

impl Flow {
    pub(crate) fn new(from: usize, to: usize, queue: Name) -> Self {
        Self { from, to, queue, spec: Spec::default(), purges: 0, was_redriven: false }
    }

    pub(crate) fn address(&self) -> Address {
        Address { queue: self.queue.clone(), node: Some(node_name(self.to)) }
    }
}

pub(crate) struct Record {
    pub(crate) flow: usize,
    pub(crate) message: Message,
    pub(crate) timing: Timing,
    made_at: Time,
    /// Orders the last entries of messages into their queues.
    entry: u64,
    /// Whether its sender has been told that it is expired or purged.
    is_called_gone: bool,
    pub(crate) id: Option<MessageId>,
    /// The outcomes that something has given cause for.
    pub(crate) possible: BTreeSet<Outcome>,
}

impl Record {
    pub(crate) fn may_be_withdrawn(&self) -> bool {
        self.possible.contains(&Outcome::Expired) || self.possible.contains(&Outcome::Purged)
    }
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
    /// The contexts that a receiver has called too old to know.
    pub(crate) refused: BTreeSet<ContextId>,
    ids: BTreeMap<MessageId, Serial>,
    entries: u64,
    pub(crate) now: Time,
    /// Until one steps, no ttl or delay may end early.
    pub(crate) clocks_are_true: bool,
    /// Of the queues `a` and `b`.
    pub(crate) max_depth: Option<u64>,
    pub(crate) max_attempts: Option<u32>,
}

pub(crate) fn serial_of(message: &Message) -> Serial {
    Serial::from_le_bytes(*message.body().first_chunk().expect("each body starts with its serial"))
}

impl Oracle {
    pub(crate) fn new(nodes: usize) -> Self {
        let (histories, has_gone_back) = (vec![History::default(); nodes], vec![false; nodes]);
        Self {
            flows: Vec::new(),
            records: Vec::new(),
            histories,
            has_gone_back,
            refused: BTreeSet::new(),
            ids: BTreeMap::new(),
            entries: 0,
            now: 0,
            clocks_are_true: true,
            max_depth: None,
            max_attempts: None,
        }
    }

    /// Takes note of a message that is about to be sent. Its serial is the number of records so far.
    pub(crate) fn put(
        &mut self,
        flow: usize,
        message: Message,
        timing: Timing,
        is_too_large: bool,
    ) -> Serial {
        let serial = self.records.len();
        let causes = [(Outcome::TooLarge, is_too_large), (Outcome::MaxAttempts, self.max_attempts.is_some())];
        let possible = causes.into_iter().filter(|(_, holds)| *holds).map(|(outcome, _)| outcome).collect();
        self.records.push(Record {
            flow,
            message,
            timing,
            made_at: self.now,
            entry: 0,
            is_called_gone: false,
            id: None,
            possible,
        });
        if !is_too_large {
            self.flows[flow].spec.put(serial);
        }
        if timing.ttl.is_some() {
            self.permit(serial, Outcome::Expired);
        }
        if self.flows[flow].purges > 0 {
            self.permit(serial, Outcome::Purged);
        }
        serial
    }

    /// A dead letter goes back into its outbox, where it gets a new id and has no ttl.
    pub(crate) fn put_again(&mut self, serial: Serial) {
        let record = &mut self.records[serial];
        (record.id, record.is_called_gone) = (None, false);
        if !record.possible.contains(&Outcome::TooLarge) {
            self.flows[record.flow].spec.put(serial);
        }
    }

    pub(crate) fn permit(&mut self, serial: Serial, outcome: Outcome) {
        self.records[serial].possible.insert(outcome);
        self.flows[self.records[serial].flow].spec.permit_withdrawal(serial);
    }

    /// Whether the store at either end of a flow has gone back in time.
    pub(crate) fn had_accident(&self, flow: &Flow) -> bool {
        self.has_gone_back[flow.from] || self.has_gone_back[flow.to]
    }

    /// Whether a message may have been a dead letter that was put back in its queue.
    pub(crate) fn may_be_redriven(&self, record: &Record) -> bool {
        let ends = [Outcome::Rejected, Outcome::MaxAttempts, Outcome::Expired];
        self.flows[record.flow].was_redriven && ends.iter().any(|end| record.possible.contains(end))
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
        let flows = || self.flows.iter().filter(|flow| flow.to == node || flow.from == node);
        let spent = flows().filter(|_| self.max_attempts.is_some()).map(|flow| (flow.address(), true));
        flows().map(|flow| (flow.address(), flow.to != node)).chain(spent).collect()
    }

    /// What is new in each log. A message that is leased in the commit that it enters by, if that seems
    /// to fail, can use up its attempts before the node is asked again. It is put back in its place here.
    fn news(&mut self, node: usize, answers: Vec<Option<Answer>>) -> Vec<(Address, Vec<Peeked>)> {
        let mut news: Vec<(Address, Vec<Peeked>)> = Vec::new();
        for (log, answer) in self.logs(node).into_iter().zip(answers) {
            let Some(Answer::Peeked(page)) = answer else { continue };
            let history = &mut self.histories[node];
            history.read.extend(page.messages.last().map(|last| (log.clone(), last.position + 1)));
            let Some((_, queue)) = news.last_mut().filter(|(address, _)| *address == log.0) else {
                news.push((log.0, page.messages));
                continue;
            };
            let serial = |peeked: &Peeked| peeked.message.as_ref().map(serial_of);
            for letter in page.messages {
                let is_unseen = serial(&letter).is_some_and(|serial| !history.entered.contains(&serial))
                    && queue.iter().all(|other| other.id != letter.id);
                if is_unseen && letter.reason == Some(Outcome::MaxAttempts) {
                    let is_later =
                        |other: &Peeked| other.from == letter.from && serial(other) > serial(&letter);
                    let place = queue.iter().position(is_later).unwrap_or(queue.len());
                    queue.insert(place, Peeked { reason: None, ..letter });
                }
            }
        }
        news
    }

    pub(crate) fn questions(&self, node: usize) -> Vec<Request> {
        let peek = |log: (Address, bool)| {
            let from = self.histories[node].read.get(&log).copied().unwrap_or(0);
            Request::Peek(Peek { address: log.0, dead: log.1, from, max: 10_000 })
        };
        let limited = self
            .logs(node)
            .into_iter()
            .filter(|(address, dead)| self.max_depth.is_some() && !dead && address.queue.as_str() != "c");
        self.logs(node)
            .into_iter()
            .map(peek)
            .chain(limited.map(|(address, _)| Request::Queue(address)))
            .collect()
    }

    pub(crate) fn observe(&mut self, node: usize, answers: Vec<Option<Answer>>) -> Checked {
        for answer in &answers {
            if let Some(Answer::Queue(queue)) = answer
                && Some(queue.depth) > self.max_depth
            {
                return Err(format!("{queue:?} is over its max_depth"));
            }
        }
        for (address, messages) in self.news(node, answers) {
            for Peeked { id, from, reason, message, .. } in messages {
                let serial = self.identify(id, &from, &message.ok_or("a stored message is corrupt")?)?;
                let record = &self.records[serial];
                let (may_be_redriven, had_accident) =
                    (self.may_be_redriven(record), self.had_accident(&self.flows[record.flow]));
                let flow = &mut self.flows[record.flow];
                match reason {
                    _ if flow.address() != address => {
                        return Err(format!("message {serial} is in {address}"));
                    }
                    None => {
                        flow.spec
                            .get(serial)
                            .or_else(|violation| if may_be_redriven { Ok(()) } else { Err(violation) })?;
                        self.entries += 1;
                        self.records[serial].entry = self.entries;
                        self.histories[node].entered.insert(serial);
                    }
                    Some(Outcome::InDoubt) if self.has_gone_back[node] => {
                        flow.spec.abandon(serial);
                        self.records[serial].possible.insert(Outcome::InDoubt);
                    }
                    // A dead letter at the sender is a promise that the message has not arrived.
                    Some(Outcome::Expired) if !had_accident => {
                        flow.spec.fail(serial)?;
                        self.receipt(serial, Progress::Ended(Outcome::Expired))?;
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
        let (record, history) = (&self.records[serial], &self.histories[node]);
        let (flow, is_first_life) = (&self.flows[record.flow], !self.may_be_redriven(record));
        let is_ahead = |other: &&Record| {
            let same_queue = self.flows[other.flow].address() == flow.address();
            other.entry < record.entry && other.message.group() == record.message.group() && same_queue
        };
        let is_unfinished = |other: &Record| other.possible.iter().all(|outcome| *outcome == Outcome::Lost);
        let waits = record.message.group().is_some()
            && !self.had_accident(flow)
            && history.entered.iter().map(|other| &self.records[*other]).filter(is_ahead).any(is_unfinished);
        let is_early = self.clocks_are_true && self.now < record.made_at + record.timing.delay.unwrap_or(0);
        let faults = [
            ("after its ack", history.ended.get(&serial) == Some(&Outcome::Consumed)),
            ("after it was rejected", is_first_life && history.ended.contains_key(&serial)),
            (
                "after its sender was told that it is gone",
                is_first_life && record.is_called_gone && !self.had_accident(flow),
            ),
            ("before an earlier one of its group is done", waits),
            ("before its delay is over", is_first_life && is_early),
            (
                "too often",
                flow.queue.as_str() != "c"
                    && self.max_attempts.is_some_and(|most| delivery.lease.attempt() > most),
            ),
        ];
        faults
            .iter()
            .find(|(_, holds)| *holds)
            .map_or(Ok(()), |(fault, _)| Err(format!("message {serial} is handed out {fault}")))
    }

    pub(crate) fn ended(&mut self, node: usize, serial: Serial, outcome: Outcome) -> Checked {
        let is_first_life = !self.may_be_redriven(&self.records[serial]);
        match self.histories[node].ended.insert(serial, outcome) {
            // An old rejection may be repeated after the message has been redriven and consumed.
            Some(Outcome::Consumed) if !is_first_life => {
                self.histories[node].ended.insert(serial, Outcome::Consumed);
                Ok(())
            }
            Some(earlier) if earlier != outcome && is_first_life => {
                Err(format!("message {serial} was {earlier:?}, and then {outcome:?}"))
            }
            _ => Ok(()),
        }
    }

    /// A receipt never lies.
    pub(crate) fn receipt(&mut self, serial: Serial, progress: Progress) -> Checked {
        let record = &mut self.records[serial];
        let Flow { spec, was_redriven, from, .. } = &mut self.flows[record.flow];
        match progress {
            Progress::Queued => Ok(()),
            // A restored sender hears that the number was skipped, but no longer why: it may have been lost.
            Progress::Ended(Outcome::InDoubt) if self.has_gone_back[*from] && record.may_be_withdrawn() => {
                Ok(())
            }
            Progress::Ended(outcome) if !record.possible.contains(&outcome) => {
                Err(format!("the receipt of message {serial} says {outcome:?} with no cause"))
            }
            Progress::Ended(Outcome::InDoubt) => Ok(()),
            Progress::Ended(Outcome::TooLarge) => spec.fail(serial),
            Progress::Ended(Outcome::Expired)
                if self.clocks_are_true && Some(self.now - record.made_at) < record.timing.ttl =>
            {
                Err(format!("message {serial} has expired early"))
            }
            Progress::Ended(Outcome::Expired | Outcome::Purged) => {
                record.is_called_gone = true;
                Ok(())
            }
            // One that entered and left its queue in a single commit was never seen there.
            Progress::Delivered | Progress::Ended(_)
                if record.may_be_withdrawn() && self.has_gone_back.contains(&true) =>
            {
                Ok(())
            }
            Progress::Delivered | Progress::Ended(_) if record.may_be_withdrawn() && *was_redriven => Ok(()),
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
            if record.may_be_withdrawn()
                && (flow.from == node || flow.to == node)
                && !flow.spec.has_arrived(serial)
            {
                flow.spec.abandon(serial);
                flow.spec.unget(serial);
                record.possible.insert(Outcome::Lost);
            }
            if flow.to == node && flow.spec.has_arrived(serial) && !history.entered.contains(&serial) {
                flow.spec.unget(serial);
                record.possible.insert(Outcome::Lost);
            }
        }
        (self.histories[node], self.has_gone_back[node]) = (history, true);
    }
}
