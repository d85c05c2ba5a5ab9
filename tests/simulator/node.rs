//! One machine: an engine that may be running, its disk and its wall clock.

use std::time::Duration;

use onceq_daemon::{
    engine::{self, Answer, Engine, Input, Moment, Output, Request, RequestId, Settings, Step},
    store::StoreError,
};
use onceq_protocol::Hello;

use crate::disk::Disk;

/// Virtual milliseconds.
pub(crate) type Time = u64;

/// What a wall clock that is right shows at time 0.
pub(crate) const EPOCH: i64 = 1_800_000_000_000;

/// The ids of requests that the simulator makes for itself start here.
pub(crate) const FIRST_QUESTION: u64 = 1 << 62;

pub(crate) struct Node {
    pub(crate) settings: Settings,
    pub(crate) disk: Disk,
    pub(crate) engine: Option<Engine>,
    pub(crate) inbox: Vec<Input>,
    /// When it takes what is in its inbox.
    pub(crate) wakes_at: Option<Time>,
    pub(crate) clock_error: i64,
    pub(crate) is_disk_full: bool,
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
            is_disk_full: false,
        }
    }

    pub(crate) fn moment(&self, now: Time) -> Moment {
        Moment {
            elapsed: Duration::from_millis(now),
            wall: (EPOCH + now as i64 + self.clock_error).max(0) as u64,
            disk: engine::Disk { free: if self.is_disk_full { 0 } else { 1 << 40 }, store: 0 },
            answer_room: u64::MAX,
        }
    }

    pub(crate) fn hello(&self, now: Time) -> Option<Hello> {
        let Moment { elapsed, wall, .. } = self.moment(now);
        Some(Hello { clock: wall, ..self.engine.as_ref()?.hello(elapsed) })
    }

    pub(crate) fn start(&mut self, now: Time, seed: u64) -> Result<(), StoreError> {
        let store = self.disk.open(seed)?;
        self.engine = Some(Engine::open(store, self.settings.clone(), self.moment(now), seed)?);
        Ok(())
    }

    pub(crate) fn kill(&mut self) {
        self.disk.cut_off();
        (self.engine, self.wakes_at) = (None, None);
        self.inbox.clear();
    }

    pub(crate) fn next_step(&self) -> Option<Time> {
        let deadline = self.engine.as_ref()?.deadline().map(|deadline| deadline.as_millis() as Time);
        deadline.into_iter().chain(self.wakes_at).min()
    }

    pub(crate) fn step(&mut self, now: Time, inputs: Vec<Input>) -> Result<Step, StoreError> {
        let moment = self.moment(now);
        self.engine.as_mut().expect("it is running").step(moment, inputs)
    }

    /// Asks questions that are answered at once. Any other outputs of the step go to `others`.
    pub(crate) fn ask(
        &mut self,
        now: Time,
        requests: Vec<Request>,
        others: &mut Vec<Output>,
    ) -> Result<Vec<Option<Answer>>, StoreError> {
        let mut answers: Vec<_> = requests.iter().map(|_| None).collect();
        let inputs =
            (FIRST_QUESTION..).zip(requests).map(|(id, request)| Input::Request(RequestId(id), request));
        for output in self.step(now, inputs.collect())?.outputs {
            match output {
                Output::Answer(RequestId(id), answer) if id >= FIRST_QUESTION => {
                    answers[(id - FIRST_QUESTION) as usize] = answer.ok()
                }
                other => others.push(other),
            }
        }
        Ok(answers)
    }
}
