//! One machine: an engine that may be running, its disk and its wall clock.

use std::{collections::VecDeque, time::Duration};

use onceq_engine::{Answer, Engine, Input, Moment, Output, Request, RequestId, Settings, trace};
use onceq_protocol::Hello;
use onceq_store::{StoreError, SyncJob, Synced};

use crate::disk::Disk;

/// Virtual milliseconds.
pub(crate) type Time = u64;

pub(crate) const HOUR: Time = 3_600_000;
pub(crate) const DAY: Time = 24 * HOUR;

/// What a wall clock that is right shows at time 0.
pub(crate) const EPOCH: i64 = 1_800_000_000_000;

/// The ids of requests that the simulator makes for itself start here.
pub(crate) const FIRST_QUESTION: u64 = 1 << 62;

/// What a node frees when it finds its disk full.
pub(crate) const BALLAST: u64 = 512 << 10;

/// The two extremes of what a disk may have done while a sync is under way.
pub(crate) enum Sync {
    /// Nothing, until the end.
    Begun(SyncJob),
    /// All of it, at the start. So nothing that is written later is on disk.
    Done(Result<Synced, StoreError>),
}

impl Sync {
    pub(crate) fn finish(self) -> Result<Synced, StoreError> {
        match self {
            Self::Begun(job) => job.run(),
            Self::Done(result) => result,
        }
    }
}

pub(crate) struct Unreleased {
    /// The store's commits before it.
    pub(crate) commits: u64,
    pub(crate) time: Time,
    pub(crate) events: Vec<trace::Event>,
}

pub(crate) struct Node {
    pub(crate) settings: Settings,
    pub(crate) disk: Disk,
    pub(crate) engine: Option<Engine>,
    pub(crate) inbox: Vec<Input>,
    /// When it takes what is in its inbox.
    pub(crate) wakes_at: Option<Time>,
    pub(crate) clock_error: i64,
    pub(crate) suspended: Time,
    /// Whether the volume says that it is full, though it takes writes.
    pub(crate) is_disk_full: bool,
    /// Whether the disk's size is a quota that has yet to be met.
    pub(crate) is_size_hidden: bool,
    pub(crate) has_ballast: bool,
    next_shrink: Time,
    /// Stands for the kernel's random bits, which no revert takes back.
    random: fastrand::Rng,
    /// The steps that are behind the gate, and any that failed. After a crash, the next start shows which count.
    pub(crate) unreleased: VecDeque<Unreleased>,
    /// The syncs that are under way, each with when the engine hears of its end.
    pub(crate) syncs: VecDeque<(Time, Sync)>,
    /// Requests up to this one are from before a revert, so the node may answer them again.
    pub(crate) reverted_after: u64,
}

impl Node {
    pub(crate) fn new(settings: Settings) -> Self {
        Self {
            settings,
            disk: Disk::formatted(),
            engine: None,
            inbox: Vec::new(),
            wakes_at: None,
            clock_error: 0,
            suspended: 0,
            is_disk_full: false,
            is_size_hidden: false,
            has_ballast: false,
            next_shrink: 0,
            random: fastrand::Rng::with_seed(0),
            unreleased: VecDeque::new(),
            syncs: VecDeque::new(),
            reverted_after: 0,
        }
    }

    pub(crate) fn moment(&self, now: Time) -> Moment {
        let [database, log] = self.disk.usage();
        let left = self.disk.left().filter(|_| !self.is_size_hidden);
        let free = if self.is_disk_full { 0 } else { left.unwrap_or(1 << 40) };
        Moment {
            elapsed: Duration::from_millis(now),
            suspended: Duration::from_millis(self.suspended),
            wall: (EPOCH + now as i64 + self.clock_error).max(0) as u64,
            disk: onceq_engine::Disk { free, store: database + log, database, under_quota: None },
            answer_memory: u64::MAX,
            random: 0,
        }
    }

    pub(crate) fn hello(&self, now: Time) -> Option<Hello> {
        let Moment { elapsed, wall, .. } = self.moment(now);
        Some(Hello { clock: wall, ..self.engine.as_ref()?.hello(elapsed) })
    }

    pub(crate) fn start(&mut self, now: Time, seed: u64) -> Result<(), StoreError> {
        let store = self.disk.open(seed)?;
        self.random = fastrand::Rng::with_seed(seed.rotate_left(32));
        self.engine = Some(Engine::open(store, self.settings.clone(), self.moment(now), seed)?);
        Ok(())
    }

    pub(crate) fn kill(&mut self) {
        self.disk.cut_off();
        (self.engine, self.wakes_at) = (None, None);
        self.inbox.clear();
        self.syncs.clear();
    }

    /// As the driver does after a write has found the disk full.
    pub(crate) fn note_full_disk(&mut self) {
        self.is_size_hidden = false;
        if std::mem::take(&mut self.has_ballast) {
            self.disk.limit(self.disk.left().map(|left| left + BALLAST));
        }
    }

    pub(crate) fn engine(&mut self) -> &mut Engine {
        self.engine.as_mut().expect("it is running")
    }

    /// As the driver does before a step. Says whether it took a checkpoint, and whether redb's file has shrunk.
    pub(crate) fn make_room(&mut self, now: Time) -> Result<(bool, bool), StoreError> {
        let moment = self.moment(now);
        let has_checkpoint = self.engine().checkpoint_if_due(moment)?;
        let moment = self.moment(now);
        let has_shrunk = now >= self.next_shrink && self.engine().shrink_if_needed(moment)?;
        self.next_shrink = if has_shrunk { now + 2000 } else { self.next_shrink };
        Ok((has_checkpoint, has_shrunk))
    }

    pub(crate) fn next_step(&self) -> Option<Time> {
        let deadline = self.engine.as_ref()?.deadline().map(|deadline| deadline.as_millis() as Time);
        deadline.into_iter().chain(self.wakes_at).min()
    }

    /// Leaves the step behind the gate. Inputs that did not fit go back into the inbox.
    pub(crate) fn begin_step(&mut self, now: Time, inputs: Vec<Input>) -> Result<(), StoreError> {
        let moment = Moment { random: self.random.u64(..), ..self.moment(now) };
        let unread = self.engine().step(moment, inputs)?;
        self.inbox.splice(..0, unread);
        Ok(())
    }

    /// A step on a disk that syncs in no time.
    pub(crate) fn step(&mut self, now: Time, inputs: Vec<Input>) -> Result<Vec<Output>, StoreError> {
        self.make_room(now)?;
        self.begin_step(now, inputs)?;
        let engine = self.engine();
        if engine.needs_sync(Duration::from_millis(now)) {
            let synced = engine.begin_sync()?.run()?;
            engine.note_synced(synced);
        }
        Ok(std::iter::from_fn(|| engine.release()).flat_map(|step| step.outputs).collect())
    }
}

/// Inputs for requests that the simulator makes itself.
pub(crate) fn questions(requests: Vec<Request>) -> Vec<Input> {
    (FIRST_QUESTION..).zip(requests).map(|(id, request)| Input::Request(RequestId(id), request)).collect()
}

/// Takes the answers to `count` such requests out of a step's outputs.
pub(crate) fn take_answers(outputs: &mut Vec<Output>, count: usize) -> Vec<Option<Answer>> {
    let mut answers: Vec<_> = (0..count).map(|_| None).collect();
    let ids = FIRST_QUESTION..FIRST_QUESTION + count as u64;
    for output in
        outputs.extract_if(.., |output| matches!(output, Output::Answer(id, _) if ids.contains(&id.0)))
    {
        if let Output::Answer(id, answer) = output {
            answers[(id.0 - FIRST_QUESTION) as usize] = answer.ok();
        }
    }
    answers
}
