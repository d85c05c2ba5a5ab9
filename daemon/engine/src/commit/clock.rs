//! The store's own clocks, carried across restarts.

use std::time::Duration;

use onceq_store::records::{Now, Time, Uptime};

use crate::Moment;

/// The wall clock has stepped if it gains or loses this many milliseconds between two readings.
const STEP: u64 = 2000;

#[derive(Clone)]
pub(crate) struct Clock {
    started: Now,
    started_elapsed: Duration,
    started_suspended: Duration,
    last: Now,
}

impl Clock {
    /// Goes on from the reading that the store last saved.
    pub(crate) fn resume(saved: Now, moment: Moment) -> Self {
        let down = Duration::from_millis(moment.wall.saturating_sub(saved.wall));
        let started = Now { time: saved.time.plus(down), wall: moment.wall, ..saved };
        Self { started, started_elapsed: moment.elapsed, started_suspended: moment.suspended, last: started }
    }

    pub(crate) fn started(&self) -> Time {
        self.started.time
    }

    pub(crate) fn read(&self, moment: Moment) -> Now {
        let suspended = moment.suspended.saturating_sub(self.started_suspended);
        let running = moment.elapsed.saturating_sub(self.started_elapsed).saturating_sub(suspended);
        let uptime = self.started.uptime.plus(running).max(self.last.uptime);
        Now { time: self.time(moment.elapsed), uptime, wall: moment.wall }
    }

    /// Takes note of a reading, and says whether the wall clock has stepped since the last.
    pub(crate) fn advance(&mut self, now: Now) -> bool {
        let last = std::mem::replace(&mut self.last, now);
        now.wall.abs_diff(last.wall.saturating_add(now.time.0.saturating_sub(last.time.0))) > STEP
    }

    pub(crate) fn time(&self, elapsed: Duration) -> Time {
        self.started.time.plus(elapsed.saturating_sub(self.started_elapsed))
    }

    pub(crate) fn elapsed_at(&self, time: Time) -> Duration {
        self.started_elapsed.saturating_add(time.since(self.started.time))
    }

    /// Unless the machine is suspended meanwhile.
    pub(crate) fn time_at(&self, uptime: Uptime) -> Time {
        self.last.time.plus(Duration::from_millis(uptime.0.saturating_sub(self.last.uptime.0)))
    }
}
