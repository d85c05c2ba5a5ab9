//! Leaves out a warning that has just been given several times, word for word.

use std::{
    collections::HashMap,
    fmt::Debug,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Mutex,
    time::{Duration, Instant},
};

use onceq_common::lock;
use prometheus::IntCounter;
use tracing::{Event, Level, Subscriber, field::Field};
use tracing_subscriber::{Layer, layer::Context};

/// The same warning is logged at most so many times in a period.
const TIMES: u32 = 5;
const PERIOD: Duration = Duration::from_secs(30);
/// With more different warnings than this, a new period begins.
const MOST_WARNINGS: usize = 4096;

pub(super) struct Repeats {
    /// When the period began, and how often each warning has come since, by its hash.
    seen: Mutex<(Instant, HashMap<u64, u32>)>,
    dropped: IntCounter,
}

impl Repeats {
    pub(super) fn new(dropped: IntCounter) -> Self {
        Self { seen: Mutex::new((Instant::now(), HashMap::new())), dropped }
    }
}

impl<S: Subscriber> Layer<S> for Repeats {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        if !matches!(*event.metadata().level(), Level::WARN | Level::ERROR) {
            return true;
        }
        let mut hasher = DefaultHasher::new();
        event.record(&mut |_: &Field, value: &dyn Debug| format!("{value:?}").hash(&mut hasher));
        let mut seen = lock(&self.seen);
        if seen.0.elapsed() >= PERIOD || seen.1.len() >= MOST_WARNINGS {
            *seen = (Instant::now(), HashMap::new());
        }
        let times = seen.1.entry(hasher.finish()).or_default();
        *times = times.saturating_add(1);
        self.dropped.inc_by((*times > TIMES).into());
        *times <= TIMES
    }
}
