//! The store's own clocks, carried across restarts.

use std::time::Duration;

use super::Moment;
use crate::store::records::{Now, Time, Uptime};

pub(super) struct Clock {
    started: Now,
    started_elapsed: Duration,
}

impl Clock {
    /// Goes on from the reading that the store last saved.
    pub(super) fn resume(saved: Now, moment: Moment) -> Self {
        let down = Duration::from_millis(moment.wall.saturating_sub(saved.wall));
        Self { started: Now { time: saved.time.plus(down), ..saved }, started_elapsed: moment.elapsed }
    }

    pub(super) fn started(&self) -> Time {
        self.started.time
    }

    pub(super) fn read(&self, moment: Moment) -> Now {
        let running = moment.elapsed.saturating_sub(self.started_elapsed);
        Now { time: self.time(moment.elapsed), uptime: self.started.uptime.plus(running), wall: moment.wall }
    }

    pub(super) fn time(&self, elapsed: Duration) -> Time {
        self.started.time.plus(elapsed.saturating_sub(self.started_elapsed))
    }

    pub(super) fn elapsed_at(&self, time: Time) -> Duration {
        self.started_elapsed.saturating_add(time.since(self.started.time))
    }

    pub(super) fn time_at(&self, uptime: Uptime) -> Time {
        self.started.time.plus(Duration::from_millis(uptime.0.saturating_sub(self.started.uptime.0)))
    }
}
