//! Runs the engine on a thread of its own, and connects it to the asynchronous world.

mod clock;
mod handle;
mod health;
mod inputs;
mod metrics;
mod outputs;
mod response_memory;
mod sink;
mod space;
mod standby;
mod syncer;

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
use onceq_engine::{
    Engine, Input, LinkId, Moment, Request, RequestId, Roster, Settings,
    clients::{ConnectionId, Reason, ToClient},
};
use onceq_store::{DataDir, Store, StoreError, webhook::Webhook};
use response_memory::ResponseBudget;
pub use response_memory::ResponseMemory;
pub use sink::{ClientSink, FrameSink};
use space::Space;
pub use standby::FailoverStatus;
use standby::Lender;
use syncer::Syncer;
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};
use tracing::{error, info, warn};

/// How often to try to open a store whose disk is full.
const REOPEN_EVERY: Duration = Duration::from_secs(1);
/// How long the store is left alone after shrinking it has done little good.
const SHRINK_EVERY: Duration = Duration::from_secs(2);
/// A sync of less than this takes about as long as one of nothing, and is not worth two more changes of thread.
const OVERLAP_BYTES: u64 = 64 << 10;
/// With more than this waiting for the disk, the engine waits too.
const UNSYNCED_BYTES: u64 = 16 << 20;

pub struct Driver {
    dir: Arc<DataDir>,
    /// With failover, while this process is the active one.
    lender: Option<Lender>,
    settings: Settings,
    cache_size: usize,
    metrics: Arc<Metrics>,
    origin: Stopwatch,
    space: Space,
    next_shrink: Duration,
    inbox: mpsc::Receiver<Envelope>,
    waker: mpsc::Sender<Envelope>,
    /// How many commits the store had with the last step that passed the gate.
    durable_commits: u64,
    health: Arc<Health>,
    introduction: watch::Sender<Option<Introduction>>,
    roster: watch::Sender<Roster>,
    webhooks: watch::Sender<BTreeMap<Name, Webhook>>,
    responses: ResponseBudget,
    replies: HashMap<RequestId, Reply>,
    outlets: HashMap<LinkId, Box<dyn FrameSink>>,
    clients: HashMap<ConnectionId, Box<dyn ClientSink>>,
    /// Inputs of the driver's own making, for the next step.
    follow_ups: Vec<Input>,
    /// Inputs that did not fit into the last step, and the permits that stand for the memory of them all.
    unread: Vec<Input>,
    permits: Vec<OwnedSemaphorePermit>,
    stopping: bool,
}

impl Driver {
    /// Opens the store, and starts the thread. The receiver tells how the thread ended.
    ///
    /// With `failover` it opens nothing, and is a standby until [`EngineHandle::take_over`].
    pub fn start(
        dir: Arc<DataDir>,
        failover: Option<FailoverStatus>,
        settings: Settings,
        cache_size: usize,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<(EngineHandle, oneshot::Receiver<anyhow::Result<()>>)> {
        let (sender, inbox) = mpsc::channel();
        let (introduction, introduced) = watch::channel(None);
        let health = Arc::new(Health::new(failover));
        let (roster, webhooks) = (watch::Sender::default(), watch::Sender::default());
        let handle = EngineHandle::new(
            sender.clone(),
            health.clone(),
            introduced,
            roster.subscribe(),
            webhooks.subscribe(),
        );
        let mut driver = Self {
            space: Space::new(&dir, settings.max_message_size),
            dir,
            lender: None,
            settings,
            cache_size,
            metrics,
            origin: Stopwatch::start(),
            next_shrink: Duration::ZERO,
            inbox,
            waker: sender,
            durable_commits: 0,
            health,
            introduction,
            roster,
            webhooks,
            responses: ResponseBudget::default(),
            replies: HashMap::new(),
            outlets: HashMap::new(),
            clients: HashMap::new(),
            follow_ups: Vec::new(),
            unread: Vec::new(),
            permits: Vec::new(),
            stopping: false,
        };
        let engine = if driver.health.has_failover() { None } else { driver.open()? };
        let (report, ended) = oneshot::channel();
        std::thread::Builder::new().name("engine".into()).spawn(move || report.send(driver.run(engine)))?;
        Ok((handle, ended))
    }

    /// Opens the engine, or gives None if the disk is too full even for that.
    fn open(&mut self) -> anyhow::Result<Option<Engine>> {
        let attempt = |driver: &Self| driver.start_engine(driver.dir.open_store(driver.cache_size)?);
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
        self.begin_with(&engine);
        Ok(Some(engine))
    }

    fn start_engine(&self, store: Store) -> Result<Engine, StoreError> {
        Engine::open(store, self.settings.clone(), self.moment()?, random()?)
    }

    fn begin_with(&mut self, engine: &Engine) {
        self.publish(engine);
        self.durable_commits = engine.commits();
        self.health.rest();
    }

    fn publish(&self, engine: &Engine) {
        let (name, hello) = (engine.name().clone(), engine.hello(self.origin.elapsed()));
        self.introduction.send_replace(Some(Introduction { name, hello, made: Stopwatch::start() }));
        self.roster.send_replace(engine.roster());
        self.webhooks.send_replace(engine.webhooks());
    }

    fn run(mut self, mut engine: Option<Engine>) -> anyhow::Result<()> {
        loop {
            let opened = match engine.take() {
                Some(open) => Some(open),
                None if self.health.has_failover() => self.stand_by()?,
                None => self.wait_for_disk()?,
            };
            let Some(mut open) = opened else { return Ok(()) };
            let mut syncer = Syncer::start(self.waker.clone(), self.health.clone())?;
            let failure = loop {
                match self.turn(&mut open, &mut syncer) {
                    Ok(()) if self.stopping && self.unread.is_empty() => {
                        let closed = self
                            .take_syncs(&mut open, &mut syncer, 0)
                            .and_then(|()| open.close(self.moment()?));
                        // All that was answered is in the database, and the next start takes it from there.
                        if let Err(StoreError::Replica(why)) = &closed {
                            warn!(why, "stopping without a last commit");
                            return Ok(());
                        }
                        return closed.context("cannot close the store");
                    }
                    Ok(()) => {}
                    Err(failure) => break failure,
                }
            };
            self.health.fail();
            // A failure that cannot be survived must not hide behind one that can.
            let is_grave =
                |error: &StoreError| !error.is_disk_full() && !matches!(error, StoreError::Replica(_));
            let failure = syncer.stop().filter(is_grave).unwrap_or(failure);
            drop(open);
            match self.health.has_failover() {
                true => self.step_down(failure)?,
                false => engine = self.recover(failure)?,
            }
        }
    }

    fn turn(&mut self, engine: &mut Engine, syncer: &mut Syncer) -> Result<(), StoreError> {
        let mut inputs = self.gather(engine, syncer)?;
        self.health.work();
        let moment = self.make_room(engine)?;
        self.age_calls(&mut inputs);
        self.unread = engine.step(moment, inputs)?;
        if self.unread.is_empty() {
            self.permits.clear();
        }
        if engine.needs_sync(moment.elapsed) {
            let job = engine.begin_sync()?;
            if syncer.is_busy()
                || (engine.log_usage().unsynced >= OVERLAP_BYTES && !engine.has_news_behind_gate())
            {
                syncer.submit(job)?;
            } else {
                engine.note_synced(job.run()?);
            }
        }
        // What is published of the engine is read from it as it is then, so no later step may have changed that.
        self.take_syncs(engine, syncer, if engine.has_news_behind_gate() { 0 } else { UNSYNCED_BYTES })?;
        self.health.rest();
        Ok(())
    }

    /// Takes note of the syncs that have ended, and waits for more while over `unsynced` bytes are not on disk.
    fn take_syncs(
        &mut self,
        engine: &mut Engine,
        syncer: &mut Syncer,
        unsynced: u64,
    ) -> Result<(), StoreError> {
        loop {
            let synced = syncer.take_result(engine.log_usage().unsynced > unsynced)?;
            synced.into_iter().for_each(|synced| engine.note_synced(synced));
            self.release(engine);
            if synced.is_none() {
                return Ok(());
            }
        }
    }

    /// Gives the disk what the store can spare, if it is needed, and returns the moment of the next step.
    fn make_room(&mut self, engine: &mut Engine) -> Result<Moment, StoreError> {
        let mut moment = self.moment()?;
        if engine.checkpoint_if_due(moment)? {
            self.release(engine);
            moment = self.moment()?;
        }
        if moment.elapsed >= self.next_shrink && engine.shrink_if_needed(moment)? {
            let before = std::mem::replace(&mut moment, self.moment()?).disk.database;
            if moment.disk.database > before / 4 * 3 {
                self.next_shrink = moment.elapsed + SHRINK_EVERY;
            }
            info!(
                store_bytes = moment.disk.store,
                "the store has given back the disk that it no longer needs"
            );
        }
        if self.space.tend(&self.dir, moment.disk, engine.is_disk_full(moment), moment.elapsed) {
            moment = self.moment()?;
        }
        Ok(moment)
    }

    /// Only a full disk is survived. Any other failure ends the process, so that it cannot look healthy.
    fn recover(&mut self, failure: StoreError) -> anyhow::Result<Option<Engine>> {
        self.metrics.store_errors.inc();
        self.next_shrink = self.origin.elapsed() + SHRINK_EVERY;
        self.drop_connections("its store has failed", "the node's store has failed");
        self.dir.forget_cached_pages();
        if !failure.is_disk_full() {
            return Err(failure).with_context(|| self.store_has_failed());
        }
        warn!(error = %failure, "the disk is full; reopening the store");
        if self.health.is_disk_full() {
            std::thread::sleep(REOPEN_EVERY);
        }
        self.health.set_disk_full(true);
        self.space.free_up_space(&self.dir);
        let commits = self.durable_commits;
        let engine = self.open()?;
        let nothing_stored = engine.as_ref().is_some_and(|engine| engine.commits() == commits + 1);
        self.replies.drain().for_each(|(_, reply)| refuse(reply, nothing_stored));
        Ok(engine)
    }

    fn store_has_failed(&self) -> String {
        format!("the store {} has failed", self.dir.store_path().display())
    }

    /// Forgets the inputs of an engine that has been dropped, and tells its peers and its MQTT clients why.
    fn drop_connections(&mut self, to_peers: &'static str, to_clients: &str) {
        (self.follow_ups, self.unread, self.permits) = Default::default();
        self.outlets.drain().for_each(|(_, outlet)| outlet.close(to_peers));
        self.clients.drain().for_each(|(_, client)| turn_away(&*client, to_clients));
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
                Some(Envelope::NewClient(_, client)) => turn_away(&*client, "the node's disk is full"),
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
        let elapsed = self.origin.elapsed();
        Ok(Moment {
            elapsed,
            suspended: self.origin.suspended(),
            // A kernel that has been reverted too may repeat its bits, but not at the same nanosecond.
            random: random()? ^ u64::from(elapsed.subsec_nanos()),
            wall: onceq_common::wall_millis(),
            disk: self.space.disk(&self.dir)?,
            answer_memory: self.responses.left(),
        })
    }
}

fn random() -> std::io::Result<u64> {
    onceq_common::random_bytes().map(u64::from_le_bytes).map_err(std::io::Error::other)
}

fn turn_away(client: &dyn ClientSink, why: &str) {
    client.send(ToClient::Close(Reason::Unavailable.because(why).into()));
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
