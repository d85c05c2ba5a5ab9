//! One machine: an engine that may be running, its disk and its wall clock.

use std::time::Duration;

use onceq_engine::{Answer, Engine, Input, Moment, Output, Request, RequestId, Settings, Step, trace};
use onceq_protocol::Hello;
use onceq_store::StoreError;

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
    /// The commits before a step that failed, its time and its events. The next start shows whether it counts.
    pub(crate) doubtful_commit: Option<(u64, Time, Vec<trace::Event>)>,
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
            doubtful_commit: None,
            reverted_after: 0,
        }
    }

    pub(crate) fn moment(&self, now: Time) -> Moment {
        let (store, left) = self.disk.usage();
        let left = left.filter(|_| !self.is_size_hidden);
        let free = if self.is_disk_full { 0 } else { left.unwrap_or(1 << 40) };
        Moment {
            elapsed: Duration::from_millis(now),
            suspended: Duration::from_millis(self.suspended),
            wall: (EPOCH + now as i64 + self.clock_error).max(0) as u64,
            disk: onceq_engine::Disk { free, store, under_quota: None },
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
    }

    /// As the driver does after a write has found the disk full.
    pub(crate) fn note_full_disk(&mut self) {
        self.is_size_hidden = false;
        if std::mem::take(&mut self.has_ballast) {
            self.disk.limit(self.disk.usage().1.map(|left| left + BALLAST));
        }
    }

    /// Says whether the store has given pages back.
    pub(crate) fn shrink(&mut self, now: Time) -> Result<bool, StoreError> {
        let (moment, engine) = (self.moment(now), self.engine.as_mut().expect("it is running"));
        let has_shrunk = now >= self.next_shrink && engine.shrink_if_needed(moment)?;
        self.next_shrink = if has_shrunk { now + 2000 } else { self.next_shrink };
        Ok(has_shrunk)
    }

    pub(crate) fn next_step(&self) -> Option<Time> {
        let deadline = self.engine.as_ref()?.deadline().map(|deadline| deadline.as_millis() as Time);
        deadline.into_iter().chain(self.wakes_at).min()
    }

    pub(crate) fn step(&mut self, now: Time, inputs: Vec<Input>) -> Result<Step, StoreError> {
        let moment = Moment { random: self.random.u64(..), ..self.moment(now) };
        self.engine.as_mut().expect("it is running").step(moment, inputs)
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
