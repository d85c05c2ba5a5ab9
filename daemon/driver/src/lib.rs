//! Runs the engine on a thread of its own, and connects it to the asynchronous world.

mod clock;
mod handle;
mod health;
mod metrics;
mod response_memory;
mod sink;
mod space;

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use anyhow::Context;
use clock::Stopwatch;
pub use handle::{EngineHandle, Introduction};
use handle::{Envelope, Reply};
use health::Health;
pub use metrics::{Metrics, Scrape};
use onceq_api::{Code, Name, Problem};
use onceq_common::whole_millis;
use onceq_engine::{
    Action, Answer, Engine, Input, LINGER, LinkId, Moment, Output, Request, RequestId, Roster, Settings,
};
use onceq_store::{DataDir, StoreError, webhook::Webhook};
use response_memory::ResponseBudget;
pub use response_memory::ResponseMemory;
pub use sink::FrameSink;
use space::Space;
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};
use tracing::{error, info, warn};

/// The most inputs in one commit, and the most bytes. They bound its memory and its latency.
const BATCH_INPUTS: usize = 4096;
const BATCH_BYTES: u64 = 8 << 20;
/// With this much in hand, a commit is worth making even if nothing is in a hurry.
const LINGER_BYTES: u64 = 3 << 20;
/// How often to try to open a store whose disk is full.
const REOPEN_EVERY: Duration = Duration::from_secs(1);
/// How long the store is left alone after shrinking it has done little good.
const SHRINK_EVERY: Duration = Duration::from_secs(2);
/// A sleep stands still while the machine is suspended, so the clock is read again this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

pub struct Driver {
    dir: DataDir,
    settings: Settings,
    cache_size: usize,
    metrics: Arc<Metrics>,
    origin: Stopwatch,
    space: Space,
    next_shrink: Duration,
    inbox: mpsc::Receiver<Envelope>,
    health: Arc<Health>,
    introduction: watch::Sender<Option<Introduction>>,
    roster: watch::Sender<Roster>,
    webhooks: watch::Sender<BTreeMap<Name, Webhook>>,
    responses: ResponseBudget,
    replies: HashMap<RequestId, Reply>,
    outlets: HashMap<LinkId, Box<dyn FrameSink>>,
    /// Inputs of the driver's own making, for the next step.
    follow_ups: Vec<Input>,
    /// Inputs that did not fit into the last step, and the permits that stand for the memory of them all.
    unread: Vec<Input>,
    permits: Vec<OwnedSemaphorePermit>,
    stopping: bool,
}

impl Driver {
    /// Opens the store, and starts the thread. The receiver tells how the thread ended.
    pub fn start(
        dir: DataDir,
        settings: Settings,
        cache_size: usize,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<(EngineHandle, oneshot::Receiver<anyhow::Result<()>>)> {
        let (sender, inbox) = mpsc::channel();
        let (introduction, introduced) = watch::channel(None);
        let health = Arc::new(Health::default());
        let (roster, webhooks) = (watch::Sender::default(), watch::Sender::default());
        let handle =
            EngineHandle::new(sender, health.clone(), introduced, roster.subscribe(), webhooks.subscribe());
        let mut driver = Self {
            space: Space::new(&dir, settings.max_message_size),
            dir,
            settings,
            cache_size,
            metrics,
            origin: Stopwatch::start(),
            next_shrink: Duration::ZERO,
            inbox,
            health,
            introduction,
            roster,
            webhooks,
            responses: ResponseBudget::default(),
            replies: HashMap::new(),
            outlets: HashMap::new(),
            follow_ups: Vec::new(),
            unread: Vec::new(),
            permits: Vec::new(),
            stopping: false,
        };
        let engine = driver.open()?;
        let (report, ended) = oneshot::channel();
        std::thread::Builder::new().name("engine".into()).spawn(move || report.send(driver.run(engine)))?;
        Ok((handle, ended))
    }

    /// Opens the engine, or gives None if the disk is too full even for that.
    fn open(&mut self) -> anyhow::Result<Option<Engine>> {
        let seed = u64::from_le_bytes(onceq_common::random_bytes()?);
        let attempt = |driver: &Self| {
            let store = driver.dir.open_store(driver.cache_size)?;
            Engine::open(store, driver.settings.clone(), driver.moment()?, seed)
        };
        let opened = attempt(self).or_else(|error| {
            if !error.is_disk_full() {
                return Err(error);
            }
            self.space.free_up_space(&self.dir);
            attempt(self)
        });
        let engine = match opened {
            Err(error) if error.is_disk_full() => {
                self.health.set_disk_full(true);
                return Ok(None);
            }
            other => {
                other.with_context(|| format!("cannot open the store {}", self.dir.store_path().display()))?
            }
        };
        self.publish(&engine);
        self.health.rest();
        Ok(Some(engine))
    }

    fn publish(&self, engine: &Engine) {
        let (name, hello) = (engine.name().clone(), engine.hello(self.origin.elapsed()));
        self.introduction.send_replace(Some(Introduction { name, hello, made: Stopwatch::start() }));
        self.roster.send_replace(engine.roster());
        self.webhooks.send_replace(engine.webhooks());
    }

    fn run(mut self, mut engine: Option<Engine>) -> anyhow::Result<()> {
        loop {
            let mut open = match engine.take() {
                Some(open) => open,
                None => match self.wait_for_disk()? {
                    Some(open) => open,
                    None => return Ok(()),
                },
            };
            let mut commits = open.commits();
            let failure = loop {
                match self.turn(&mut open) {
                    Ok(()) if self.stopping && self.unread.is_empty() => {
                        return open.close(self.moment()?).context("cannot close the store");
                    }
                    Ok(()) => commits = open.commits(),
                    Err(failure) => break failure,
                }
            };
            drop(open);
            engine = self.recover(failure, commits)?;
        }
    }

    fn turn(&mut self, engine: &mut Engine) -> Result<(), StoreError> {
        let mut inputs = self.gather(engine)?;
        let started = self.health.work();
        let mut moment = self.moment()?;
        if moment.elapsed >= self.next_shrink && engine.shrink_if_needed(moment)? {
            let before = std::mem::replace(&mut moment, self.moment()?).disk.store;
            if moment.disk.store > before / 4 * 3 {
                self.next_shrink = moment.elapsed + SHRINK_EVERY;
            }
            info!(store_bytes = moment.disk.store, "the disk was nearly full, so the store has shrunk");
        }
        if self.space.tend(&self.dir, moment.disk, engine.is_disk_full(moment), moment.elapsed) {
            moment = self.moment()?;
        }
        self.age_calls(&mut inputs);
        let step = engine.step(moment, inputs)?;
        self.health.rest();
        self.health.set_disk_full(false);
        self.unread = step.unread;
        if self.unread.is_empty() {
            self.permits.clear();
        }
        if step.counts.forks > 0 {
            warn!("this machine has been reverted to a snapshot, so some messages arrive under new ids");
        }
        self.metrics.committed(&step.counts, step.committed.then(|| started.elapsed()));
        if step.roster_changed {
            self.settings = engine.settings().clone();
            self.publish(engine);
        } else if step.webhooks_changed {
            self.webhooks.send_replace(engine.webhooks());
        }
        step.outputs.into_iter().for_each(|output| self.dispatch(output, moment));
        Ok(())
    }

    /// Time spent behind a slow commit or a compaction counts, or a call could run late.
    fn age_calls(&mut self, inputs: &mut [Input]) {
        for input in inputs {
            if let Input::Request(id, Request::Call(place)) = input
                && let Some(reply) = self.replies.get_mut(id)
            {
                let posted = std::mem::replace(&mut reply.posted, Stopwatch::start());
                place.timeout = place.timeout.saturating_sub(whole_millis(posted.elapsed()));
            }
        }
    }

    /// Waits for the inputs of the next step.
    fn gather(&mut self, engine: &mut Engine) -> Result<Vec<Input>, StoreError> {
        let is_behind = !self.unread.is_empty();
        let (mut inputs, mut bytes) = (std::mem::take(&mut self.unread), 0);
        inputs.append(&mut self.follow_ups);
        // After a failure, a step shows whether the node can commit again.
        let is_due = !inputs.is_empty() || self.health.is_disk_full();
        let mut deadline = if is_due { Duration::ZERO } else { engine.deadline().unwrap_or(Duration::MAX) };
        while !is_behind
            && inputs.len() < BATCH_INPUTS
            && bytes < BATCH_BYTES
            && let Some(mut envelope) = self.receive_by(deadline)
        {
            bytes += envelope.bytes();
            self.permits.extend(envelope.take_permit());
            let (input, now) = (self.unpack(envelope, engine)?, self.origin.elapsed());
            let can_wait =
                bytes < LINGER_BYTES && input.as_ref().is_some_and(|input| engine.can_wait(input, now));
            deadline = if can_wait { deadline.min(now + LINGER) } else { Duration::ZERO };
            inputs.extend(input);
        }
        Ok(inputs)
    }

    fn receive_by(&mut self, deadline: Duration) -> Option<Envelope> {
        loop {
            let patience = deadline.saturating_sub(self.origin.elapsed());
            let received = self.receive(patience.min(LONGEST_SLEEP));
            if received.is_some() || patience <= LONGEST_SLEEP || self.stopping {
                return received;
            }
        }
    }

    fn receive(&mut self, patience: Duration) -> Option<Envelope> {
        let received = self.inbox.recv_timeout(patience);
        self.stopping |= matches!(received, Err(mpsc::RecvTimeoutError::Disconnected));
        received.ok()
    }

    fn unpack(&mut self, envelope: Envelope, engine: &mut Engine) -> Result<Option<Input>, StoreError> {
        Ok(Some(match envelope {
            Envelope::Request { id, request, reply, .. } => {
                self.replies.insert(id, reply);
                Input::Request(id, request)
            }
            Envelope::Cancel(id, _) => {
                return Ok(self.replies.remove(&id).map(|_| Input::Cancel(id)));
            }
            Envelope::EndWait(id) => Input::EndWait(id),
            Envelope::LinkUp { link, key, hello, outlet, own_boot, .. } => {
                if own_boot != engine.boot() {
                    outlet.close("the store was reopened");
                    return Ok(None);
                }
                self.outlets.insert(link, outlet);
                Input::LinkUp(link, key, hello)
            }
            Envelope::LinkDown(link) => {
                self.outlets.remove(&link);
                Input::LinkDown(link)
            }
            Envelope::Frame(link, frame, _) => {
                self.metrics.frames_received.with_label_values(&[frame.kind()]).inc();
                Input::Frame(link, frame)
            }
            Envelope::Snapshot(reply) => {
                drop(reply.send(engine.snapshot()?));
                return Ok(None);
            }
            Envelope::Probe(_probe) => return Ok(None),
            Envelope::Drain => Input::Drain,
            Envelope::Stop => {
                self.stopping = true;
                return Ok(None);
            }
        }))
    }

    fn dispatch(&mut self, output: Output, moment: Moment) {
        match output {
            Output::Answer(id, answer) => {
                let undoing = self.deliver(id, answer, moment);
                self.follow_ups.extend(undoing.map(|request| Input::Request(id, request)));
            }
            Output::Frame(link, frame) => {
                if let Some(outlet) = self.outlets.get_mut(&link) {
                    self.metrics.frames_sent.with_label_values(&[frame.kind()]).inc();
                    outlet.send(frame);
                }
            }
            Output::Priority(link, queue, priority) => {
                if let Some(outlet) = self.outlets.get_mut(&link) {
                    outlet.set_priority(&queue, priority);
                }
            }
            Output::Unanswered(link) => {
                self.outlets.get(&link).into_iter().for_each(|outlet| outlet.note_unanswered())
            }
            Output::Close(link, why) => {
                self.outlets.remove(&link).into_iter().for_each(|outlet| outlet.close(why))
            }
        }
    }

    /// Returns the request that undoes the answer, if nobody is to see what it hands out.
    fn deliver(
        &mut self,
        id: RequestId,
        mut answer: Result<Answer, Problem>,
        moment: Moment,
    ) -> Option<Request> {
        let reply = self.replies.remove(&id)?;
        let mut overdue = None;
        // The step's commit may have taken all of a call's time.
        if let Ok(Answer::Taken(taken)) = &mut answer {
            let spent = whole_millis(self.origin.elapsed().saturating_sub(moment.elapsed));
            taken.iter_mut().for_each(|taken| taken.left = taken.left.saturating_sub(spent));
            overdue = taken.take_if(|taken| taken.left.is_zero());
        }
        let memory = self.responses.charge(answer.as_ref().ok());
        match (reply.answer.send(answer.map(|answer| (answer, memory))), reply.undo_in) {
            // The consumer left while its messages were being leased. Others should not wait for them.
            (Err(Ok((Answer::Received(unseen), _))), Some(queue)) => {
                let leases = unseen.iter().map(|delivery| delivery.lease).collect();
                Some(Request::Settle { queue, leases, action: Action::Undo })
            }
            (Err(Ok((Answer::Taken(Some(unseen)), _))), _) => Some(Request::GiveBack(unseen)),
            _ => overdue.map(Request::GiveBack),
        }
    }

    /// Only a full disk is survived. Any other failure ends the process, so that it cannot look healthy.
    fn recover(&mut self, failure: StoreError, commits: u64) -> anyhow::Result<Option<Engine>> {
        self.health.fail();
        self.metrics.store_errors.inc();
        (self.follow_ups, self.unread, self.permits) = Default::default();
        self.next_shrink = self.origin.elapsed() + SHRINK_EVERY;
        self.outlets.drain().for_each(|(_, outlet)| outlet.close("its store has failed"));
        self.dir.forget_cached_pages();
        if !failure.is_disk_full() {
            return Err(failure)
                .with_context(|| format!("the store {} has failed", self.dir.store_path().display()));
        }
        warn!(error = %failure, "the disk is full; reopening the store");
        if self.health.is_disk_full() {
            std::thread::sleep(REOPEN_EVERY);
        }
        self.health.set_disk_full(true);
        self.space.free_up_space(&self.dir);
        let engine = self.open()?;
        let nothing_stored = engine.as_ref().is_some_and(|engine| engine.commits() == commits + 1);
        self.replies.drain().for_each(|(_, reply)| refuse(reply, nothing_stored));
        Ok(engine)
    }

    /// Refuses all work until the store opens. Gives None if the node stops first.
    fn wait_for_disk(&mut self) -> anyhow::Result<Option<Engine>> {
        error!(store = %self.dir.store_path().display(), "the disk is too full to open the store; free a few MiB");
        let mut next_try = Instant::now() + REOPEN_EVERY;
        while !self.stopping {
            match self.receive(next_try.saturating_duration_since(Instant::now())) {
                Some(Envelope::Request { request: Request::Call(_), reply, .. }) => {
                    drop(reply.answer.send(Err(Problem::new(
                        Code::NotRun,
                        "the call has not run: the node's disk is full",
                    ))))
                }
                Some(Envelope::Request { reply, .. }) => refuse(reply, true),
                Some(Envelope::LinkUp { outlet, .. }) => outlet.close("its disk is full"),
                Some(Envelope::Stop) => self.stopping = true,
                _ => {}
            }
            if Instant::now() >= next_try {
                if let Some(engine) = self.open()? {
                    self.space.measure(&self.dir);
                    info!("the store is open again");
                    return Ok(Some(engine));
                }
                next_try = Instant::now() + REOPEN_EVERY;
            }
        }
        Ok(None)
    }

    fn moment(&self) -> Result<Moment, StoreError> {
        let random = u64::from_le_bytes(onceq_common::random_bytes().map_err(std::io::Error::other)?);
        let elapsed = self.origin.elapsed();
        Ok(Moment {
            elapsed,
            suspended: self.origin.suspended(),
            // A kernel that has been reverted too may repeat its bits, but not at the same nanosecond.
            random: random ^ u64::from(elapsed.subsec_nanos()),
            wall: onceq_common::wall_millis(),
            disk: self.space.disk(&self.dir)?,
            answer_memory: self.responses.left(),
        })
    }
}

fn refuse(reply: Reply, nothing_stored: bool) {
    let code = if reply.is_send && nothing_stored { Code::DiskFull } else { Code::Unavailable };
    // The client may have left, and then there is nobody to tell.
    drop(
        reply
            .answer
            .send(Err(Problem::new(code, "the node's disk is full; free some of it, then try again"))),
    );
}
