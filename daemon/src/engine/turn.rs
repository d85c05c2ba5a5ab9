//! One step of the engine: the order in which its work is done, and the state that it works on.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use onceq_api::{Name, Problem};
use onceq_protocol::{BootId, ContextId};

use super::{
    Answer, Disk, Input, Moment, Output, ReceiptQuery, Request, RequestId, Result, Settings, Step,
    clock::Clock, peer::Peers, queue::Queues, timers::Timers,
};
use crate::store::{
    Txn, log,
    records::{ContextRecord, Expiry, NodeRecord, Now, PeerId, QueueId, Time},
    tables::{CONTEXTS, NODE, QUEUES, RECEIPTS},
};

/// How many bytes of messages one turn reads for consumers, and again for peers. With more waiting,
/// the next turn follows at once.
pub(super) const TURN_READ_BYTES: u64 = 8 << 20;

/// All that the engine keeps between steps. Its size follows the number of queues, peers and
/// unfinished contexts, not the number of messages.
pub(super) struct State {
    pub(super) settings: Settings,
    pub(super) node: NodeRecord,
    pub(super) boot: BootId,
    pub(super) clock: Clock,
    pub(super) random: fastrand::Rng,
    pub(super) queues: Queues,
    pub(super) peers: Peers,

    /// The requests that have no answer yet, and when each stops waiting.
    pub(super) waits: BTreeMap<RequestId, Wait>,
    pub(super) wait_ends: Timers<RequestId>,
    /// The waits for receipts again, by context.
    pub(super) watchers: BTreeMap<ContextId, BTreeSet<RequestId>>,
    draining: bool,

    /// Queues that may have messages for their long polls.
    pub(super) to_serve: BTreeSet<QueueId>,
    /// Peers whose outboxes may have messages to send.
    pub(super) to_pump: BTreeSet<PeerId>,
    pub(super) timers: Timers<Timer>,
}

#[derive(Clone, Copy)]
pub(super) enum Wait {
    Messages(QueueId),
    Receipt(ReceiptQuery),
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    /// The first lease or delay on disk ends.
    Holds,
    /// The first expiry on disk is due.
    Sweep,
    /// An outbox has had no Ack.
    Probe(QueueId),
    /// An inflow has had no AckAck.
    Repeat(PeerId, Name),
    /// A peer has been silent since it was sent messages.
    Silence(PeerId),
    /// A peer has a new boot, and its old one has not shown that it lives.
    Handover(PeerId),
}

impl State {
    pub(super) fn new(
        settings: Settings,
        node: NodeRecord,
        boot: BootId,
        clock: Clock,
        random: fastrand::Rng,
        queues: Queues,
        peers: Peers,
    ) -> Self {
        Self {
            settings,
            node,
            boot,
            clock,
            random,
            queues,
            peers,
            waits: BTreeMap::new(),
            wait_ends: Timers::default(),
            watchers: BTreeMap::new(),
            draining: false,
            to_serve: BTreeSet::new(),
            to_pump: BTreeSet::new(),
            timers: Timers::default(),
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let unfinished = (!self.to_serve.is_empty() || !self.to_pump.is_empty()).then_some(Time(0));
        [unfinished, self.timers.next(), self.wait_ends.next()].into_iter().flatten().min()
    }
}

/// The other files of the engine add their work to this as methods.
pub(super) struct Turn<'a, 't> {
    pub(super) txn: &'a mut Txn<'t>,
    pub(super) state: &'a mut State,
    pub(super) now: Now,
    pub(super) disk: Disk,
    /// How many more bytes of messages may be stored.
    pub(super) room: u64,
    pub(super) step: Step,
    /// The inflows that this turn may have changed.
    pub(super) inflows: BTreeSet<(PeerId, Name)>,
}

impl<'a, 't> Turn<'a, 't> {
    pub(super) fn new(txn: &'a mut Txn<'t>, state: &'a mut State, moment: Moment) -> Self {
        (txn.last_serial, txn.live_bytes) = (state.node.last_serial, state.node.live_bytes);
        let now = state.clock.read(moment);
        let room = state.room(moment.disk);
        Self { txn, state, now, disk: moment.disk, room, step: Step::default(), inflows: BTreeSet::new() }
    }

    pub(super) fn run(mut self, inputs: impl IntoIterator<Item = Input>) -> Result<Step> {
        let mut questions = Vec::new();
        for input in inputs {
            match input {
                Input::Request(id, request) => questions.extend(self.request(id, request)?),
                Input::Cancel(id) => {
                    questions.retain(|(asked, _)| *asked != id);
                    self.forget_wait(id)?;
                }
                Input::LinkUp(link, peer, hello) => self.link_up(link, &peer, hello)?,
                Input::LinkDown(link) => self.link_down(link)?,
                Input::Frame(link, frame) => self.frame(link, frame)?,
                Input::Drain => self.drain(),
            }
        }
        for timer in self.state.timers.take_due(self.now.time) {
            self.fire(timer)?;
        }
        self.serve_polls()?;
        self.pump_outboxes()?;

        log::close_runs(self.txn)?;
        self.save_inflows()?;
        self.save_queues()?;
        for (id, question) in questions {
            self.look_up(id, question)?;
        }
        self.end_waits()?;
        if self.txn.has_written() {
            self.save_node()?;
        }
        self.arm_stored_timers()?;
        #[cfg(feature = "planted-faults")]
        {
            self.txn.deferred = crate::planted::defers(&self.step);
        }
        Ok(self.step)
    }

    /// Carries out a request that writes. One that only reads is handed back, to be answered from the
    /// state that this turn leaves.
    fn request(&mut self, id: RequestId, request: Request) -> Result<Option<(RequestId, Request)>> {
        let answer = match request {
            Request::Send(send) => self.send(send)?.map(Answer::Sent),
            Request::EndProducer { address, producer } => self.end_producer(&address, producer)?,
            Request::Settle { queue, leases, action } => {
                Ok(Answer::Settled(self.settle(&queue, leases, action)?))
            }
            Request::Receive(receive) => return self.poll(id, receive).map(|()| None),
            question => return Ok(Some((id, question))),
        };
        self.answer(id, answer);
        Ok(None)
    }

    fn look_up(&mut self, id: RequestId, question: Request) -> Result {
        let answer = match question {
            Request::Receipt(query) => return self.watch_receipt(id, query),
            Request::Peek(peek) => self.peek(&peek)?.map(Answer::Peeked),
            Request::Queue(address) => self.queue_status(&address)?.map(Answer::Queue),
            _ => Ok(Answer::Status(self.status()?)),
        };
        self.answer(id, answer);
        Ok(())
    }

    fn fire(&mut self, timer: Timer) -> Result {
        match timer {
            Timer::Holds => self.end_holds(),
            Timer::Sweep => self.sweep(),
            Timer::Probe(outbox) => self.probe_again(outbox),
            Timer::Repeat(peer, queue) => self.ack_again(peer, queue),
            Timer::Silence(peer) => self.silence(peer),
            Timer::Handover(peer) => self.hand_over(peer),
        }
    }

    pub(super) fn answer(&mut self, id: RequestId, answer: std::result::Result<Answer, Problem>) {
        self.step.outputs.push(Output::Answer(id, answer));
    }

    pub(super) fn start_wait(&mut self, id: RequestId, wait: Wait, limit: Duration) {
        let limit = if self.state.draining { Duration::ZERO } else { limit };
        self.state.waits.insert(id, wait);
        self.state.wait_ends.set(id, self.now.time.plus(limit));
    }

    pub(super) fn forget_wait(&mut self, id: RequestId) -> Result {
        self.state.wait_ends.clear(&id);
        match self.state.waits.remove(&id) {
            Some(Wait::Messages(queue)) => {
                self.state.queues.touch(queue)?.polls.retain(|(poll, _)| *poll != id)
            }
            Some(Wait::Receipt(query)) => self.unwatch(query.id.context, id),
            None => {}
        }
        Ok(())
    }

    fn end_waits(&mut self) -> Result {
        for id in self.state.wait_ends.take_due(self.now.time) {
            let answer = match self.state.waits.get(&id).copied() {
                // The queue may have messages that this turn had no time for.
                Some(Wait::Messages(queue)) if self.state.to_serve.contains(&queue) => {
                    self.state.wait_ends.set(id, self.now.time);
                    continue;
                }
                Some(Wait::Messages(_)) => Ok(Answer::Received(Vec::new())),
                Some(Wait::Receipt(query)) => {
                    self.receipt(query)?.map(|(id, progress)| Answer::Receipt(id, progress))
                }
                None => continue,
            };
            self.forget_wait(id)?;
            self.answer(id, answer);
        }
        Ok(())
    }

    fn drain(&mut self) {
        self.state.draining = true;
        for id in self.state.waits.keys() {
            self.state.wait_ends.set(*id, self.now.time);
        }
    }

    fn save_queues(&mut self) -> Result {
        let mut moved = Vec::new();
        while let Some(queue) = self.state.queues.take_touched() {
            if queue.record.tally != queue.sender.tally() {
                queue.edit().tally = queue.sender.tally();
            }
            if std::mem::take(&mut queue.changed) {
                self.txn.put(QUEUES, &queue.id, &queue.record)?;
            }
            for context in queue.sender.take_changed().cloned() {
                let record = ContextRecord { queue: queue.id, context };
                self.txn.put(CONTEXTS, &record.context.id, &record)?;
                moved.push(record.context);
            }
            for context in queue.sender.take_finished() {
                self.txn.remove(CONTEXTS, &context.id)?;
                self.txn.put(RECEIPTS, &context.id, &context)?;
                let until = self.now.uptime.plus(self.state.settings.keep_receipts);
                super::sweep::schedule(self.txn, until, &Expiry::Receipts(context.id))?;
                moved.push(context);
            }
            let spell = self.now.time.plus(queue.patience.spell());
            self.state.timers.keep(Timer::Probe(queue.id), queue.sender.is_waiting(), spell);
        }
        moved.iter().try_for_each(|context| self.notify_watchers(context))
    }

    pub(super) fn save_node(&mut self) -> Result {
        let node = &mut self.state.node;
        (node.clock, node.last_serial, node.live_bytes) =
            (self.now, self.txn.last_serial, self.txn.live_bytes);
        node.commits += 1;
        self.txn.put(NODE, &(), node)
    }
}
