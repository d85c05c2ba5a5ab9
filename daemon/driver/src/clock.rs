//! The clock that the engine is driven by.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};

#[cfg(target_os = "linux")]
const COUNTS_SUSPEND: ClockId = ClockId::CLOCK_BOOTTIME;
#[cfg(not(target_os = "linux"))]
const COUNTS_SUSPEND: ClockId = ClockId::CLOCK_MONOTONIC;

/// Unlike an [`Instant`], it runs on while the machine is suspended.
#[derive(Clone, Copy)]
pub(super) struct Stopwatch {
    since_boot: Duration,
    awake: Instant,
}

impl Stopwatch {
    pub(super) fn start() -> Self {
        Self { since_boot: since_boot(), awake: Instant::now() }
    }

    pub(super) fn elapsed(self) -> Duration {
        since_boot().saturating_sub(self.since_boot)
    }

    /// How much of [`Self::elapsed`] the machine has spent suspended.
    pub(super) fn suspended(self) -> Duration {
        self.elapsed().saturating_sub(self.awake.elapsed())
    }
}

fn since_boot() -> Duration {
    clock_gettime(COUNTS_SUSPEND).expect("every supported kernel has this clock").into()
}
