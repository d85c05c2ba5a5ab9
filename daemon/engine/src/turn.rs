//! One step of the engine, and the order in which its work is done.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem::replace,
};

use onceq_api::Name;
use onceq_protocol::{CommitTag, ContextId, Credit, RangeSet};
use onceq_store::{
    Txn, log,
    records::{ContextRecord, Grant, Now, PeerId, QueueId},
    tables::{NODE, QUEUES},
};

use super::{
    Answer, Disk, Halt, Input, Moment, Output, Refusable, Request, RequestId, Result, Step,
    budget::Budget,
    state::{State, Timer},
    status::why_blocked,
};

/// How many bytes of messages one turn reads for consumers, and again for peers. With more waiting,
/// the next turn follows at once.
pub(super) const TURN_READ_BYTES: u64 = 8 << 20;

/// The other files of the engine add their work to this as methods.
pub(super) struct Turn<'a, 't> {
    pub(super) txn: &'a mut Txn<'t>,
    pub(super) state: &'a mut State,
    pub(super) now: Now,
    pub(super) disk: Disk,
    /// How many more bytes of messages may be stored.
    pub(super) room: u64,
    /// How many more may be put into answers.
    pub(super) answer_room: u64,
    pub(super) budget: Budget,
    /// Goes with the numbers and the leases that this turn gives.
    pub(super) tag: CommitTag,
    /// Set once it has given a lease.
    pub(super) grant: Option<Grant>,
    pub(super) step: Step,
    /// Worked out when it is first needed.
    pub(super) usual_credit: Option<Credit>,
    /// The inflows that this turn may have changed.
    pub(super) inflows: BTreeSet<(PeerId, Name)>,
    /// The contexts that an AckAck of this turn has called finished.
    pub(super) told_finished: BTreeSet<ContextId>,
    /// The finished context that was read last, since a batch asks about one many times.
    pub(super) finished: Option<ContextRecord>,
    /// For the same reason, the destroyed numbers of the barriers at rest that have been read.
    pub(super) destroyed: BTreeMap<ContextId, RangeSet>,
}

impl<'a, 't> Turn<'a, 't> {
    pub(super) fn new(txn: &'a mut Txn<'t>, state: &'a mut State, moment: Moment) -> Self {
        (txn.last_serial, txn.live_bytes) = (state.node.last_serial, state.node.live_bytes);
        let (now, room) = (state.clock.read(moment), state.room_in_one_commit(moment.disk));
        state.calls.reserve.observe(now.clocks());
        let Moment { disk, answer_room, random, .. } = moment;
        if !onceq_common::is_planted!(RandomBitsReused) {
            state.random = fastrand::Rng::with_seed(state.random.u64(..) ^ random);
        }
        Self {
            budget: Budget::new(&state.settings.limits, disk, room),
            tag: CommitTag::new(state.random.u32(..)),
            grant: None,
            txn,
            state,
            now,
            disk,
            room,
            answer_room,
            step: Step::default(),
            usual_credit: None,
            inflows: BTreeSet::new(),
            told_finished: BTreeSet::new(),
            finished: None,
            destroyed: BTreeMap::new(),
        }
    }

    pub(super) fn run(mut self, inputs: impl IntoIterator<Item = Input>) -> Result<Step> {
        if self.state.clock.advance(self.now) {
            self.close_contexts()?;
        }
        // These are answered last, from the state that the turn leaves.
        let mut questions = Vec::new();
        let mut inputs = inputs.into_iter();
        while !self.budget.is_spent(self.txn)
            && let Some(input) = inputs.next()
        {
            match input {
                Input::Request(
                    id,
                    question @ (Request::Receipt(_) | Request::Peek(_) | Request::Queue(_) | Request::Status),
                ) => {
                    questions.push((id, question));
                }
                Input::Request(id, request) => self.request(id, request)?,
                Input::Cancel(id) => {
                    questions.retain(|(asked, _)| *asked != id);
                    self.forget_wait(id)?;
                    self.cancel_call(id)?;
                }
                Input::EndWait(id) => self.end_wait_now(id)?,
                Input::LinkUp(link, key, hello) => self.link_up(link, &key, hello)?,
                Input::LinkDown(link) => self.link_down(link)?,
                Input::Frame(link, frame) => self.frame(link, frame)?,
                Input::Drain => self.drain()?,
            }
        }
        self.step.unread.extend(inputs);
        for timer in self.state.timers.take_due(self.now.time) {
            self.budget.begin_phase(self.txn);
            self.fire(timer)?;
        }
        self.work_on_jobs()?;
        self.serve_calls()?;
        self.serve_polls()?;
        self.pump_outboxes()?;

        log::close_runs(self.txn)?;
        self.save_queues()?;
        self.save_inflows()?;
        questions.into_iter().try_for_each(|(id, question)| self.request(id, question))?;
        self.end_waits()?;
        let reserved = self.state.calls.reserve.record();
        let has_reserved = !onceq_common::is_planted!(LatestNotStored)
            && replace(&mut self.state.node.calls, reserved) != reserved;
        if self.txn.has_written() || has_reserved {
            self.save_node()?;
        }
        self.arm_stored_timers()?;
        #[cfg(feature = "planted-faults")]
        {
            self.txn.deferred = super::trace::defers(&self.step);
        }
        Ok(self.step)
    }

    fn request(&mut self, id: RequestId, request: Request) -> Result {
        match self.carry_out(id, request).transpose() {
            Some(answer) => self.answer(id, answer),
            None => Ok(()),
        }
    }

    /// None if the answer is to come later.
    fn carry_out(&mut self, id: RequestId, request: Request) -> Refusable<Option<Answer>> {
        Ok(Some(match request {
            Request::Send(send) => Answer::Sent(self.send(&send)?),
            Request::Producer { address, producer } => {
                Answer::Producer(self.producer_status(&address, producer)?)
            }
            Request::EndProducer { address, producer } => {
                self.end_producer(&address, producer).map(|()| Answer::Done)?
            }
            Request::Receive(receive) => return self.poll(id, receive).map(|()| None),
            Request::Settle { queue, leases, action } => self.settle(&queue, &leases, action)?,
            Request::AckAndSend { queue, leases, sends } => self.ack_and_send(&queue, &leases, &sends)?,
            Request::Receipt(query) => return self.watch_receipt(id, query),
            Request::Peek(peek) => Answer::Peeked(self.peek(&peek)?),
            Request::Queue(address) => Answer::Queue(self.queue_status(&address)?.into()),
            Request::Status => Answer::Status(self.status()?),
            Request::Configure { address, set, clear } => {
                Answer::Queue(self.configure(&address, &set, &clear)?.into())
            }
            Request::Job(address, job) => return self.start_job(id, &address, job).map(|()| None),
            Request::SetPeer(name, edit) => self.set_peer(&name, edit).map(|()| Answer::Done)?,
            Request::RemovePeer(name) => Answer::PeerRemoved(self.remove_peer(&name)?),
            Request::Invite { digest, name, queues, ttl } => {
                self.invite(digest, name, queues, ttl).map(|()| Answer::Done)?
            }
            Request::Redeem { digest, key } => self.redeem(&digest, key).map(|()| Answer::Done)?,
            Request::Reload(settings) => self.reload(*settings).map(|()| Answer::Done)?,
            Request::Call(place) => return self.place_call(id, place).map(|()| None),
            Request::NextCall { service, wait } => {
                self.poll_service(id, service, wait);
                return Ok(None);
            }
            Request::GiveBack(taken) => self.give_back_call(taken).map(|()| Answer::Done)?,
            Request::Reply(handle, result) => self.reply(&handle, result).map(|()| Answer::Done)?,
        }))
    }

    fn fire(&mut self, timer: Timer) -> Result {
        match timer {
            Timer::Holds => self.end_holds(),
            Timer::Ttl => self.expire_messages(),
            Timer::Sweep => self.sweep(),
            Timer::Serve(queue) => self.wake(queue),
            Timer::Probe(outbox) => self.probe_again(outbox),
            Timer::Repeat(peer, queue) => self.ack_again(peer, queue),
            Timer::Silence(peer) => self.silence(peer),
            Timer::Watched(context) => self.ping_destination(context),
            Timer::Handover(peer) => self.hand_over(peer),
            Timer::Calls(node) => self.fire_calls(node),
        }
    }

    /// A refusal is an answer like any other, but a failure of the store ends the turn.
    pub(super) fn answer(&mut self, id: RequestId, answer: Refusable<Answer>) -> Result {
        let answer = match answer {
            Ok(answer) => Ok(answer),
            Err(Halt::Refused(problem)) => Err(problem),
            Err(Halt::Failed(error)) => return Err(error),
        };
        self.step.outputs.push(Output::Answer(id, answer));
        Ok(())
    }

    /// A queue may have something for its polls, or an outbox for its peer.
    pub(super) fn wake(&mut self, id: QueueId) -> Result {
        match self.state.queues.get(id)?.record.node {
            PeerId::HERE => drop(self.state.to_serve.insert(id)),
            peer => self.wake_outbox(peer, id)?,
        }
        Ok(())
    }

    fn save_queues(&mut self) -> Result {
        let (mut moved, mut gone, mut roomier) = (Vec::new(), Vec::new(), Vec::new());
        while let Some(queue) = self.state.queues.take_touched() {
            queue.fresh = Vec::new();
            if queue.record.tally != queue.sender.tally() {
                queue.edit().tally = queue.sender.tally();
            }
            if std::mem::take(&mut queue.changed) {
                self.txn.put(QUEUES, &queue.id, &queue.record)?;
                if !queue.starved.is_empty() {
                    roomier.push(queue.id);
                }
            }
            let has_job = || self.state.jobs.iter().any(|job| job.queue == queue.id);
            if queue.record.deleted && !has_job() && queue.sender.try_finish_all() {
                gone.push(queue.id);
            }
            let is_blocked =
                self.state.peers.get(queue.record.node).is_ok_and(|peer| why_blocked(queue, peer).is_some());
            queue.blocked_since = is_blocked.then(|| queue.blocked_since.unwrap_or(self.now.time));
            let spell = self.now.time.plus(queue.patience.spell());
            let id = queue.id;
            self.state.timers.keep(Timer::Probe(id), queue.sender.is_waiting(), spell);
            moved.extend(self.save_contexts(id)?.into_iter().map(|context| (id, context)));
        }
        moved.into_iter().try_for_each(|(queue, context)| self.notify_watchers(queue, context))?;
        roomier.into_iter().try_for_each(|queue| self.announce_space(queue))?;
        gone.into_iter().try_for_each(|queue| self.forget_queue(queue))
    }

    pub(super) fn save_node(&mut self) -> Result {
        let node = &mut self.state.node;
        (node.clock, node.last_serial, node.live_bytes) =
            (self.now, self.txn.last_serial, self.txn.live_bytes);
        node.commits += 1;
        self.txn.put(NODE, &(), node)
    }
}
