//! How a worker that runs commands comes to a stop: gently at the first signal, at once at the second.

use std::time::Duration;

use tokio::{sync::watch, time::sleep};

use crate::output::{counted, note};

/// When told to stop, how long to wait for a poll or a write that is about to finish.
pub(crate) const LAST_MOMENT: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(crate) enum Phase {
    #[default]
    Working,
    /// No more work is taken.
    Finishing,
    /// The commands are ended.
    Aborting,
}

#[derive(Default)]
pub(crate) struct Shutdown(watch::Sender<Phase>);

impl Shutdown {
    pub(crate) fn is_working(&self) -> bool {
        *self.0.borrow() == Phase::Working
    }

    pub(crate) fn reach(&self, phase: Phase) {
        if *self.0.borrow() < phase {
            self.0.send_replace(phase);
        }
    }

    /// Completes `then` after this phase has been reached.
    pub(crate) async fn after(&self, phase: Phase, then: Duration) {
        drop(self.0.subscribe().wait_for(|now| *now >= phase).await);
        sleep(then).await;
    }

    pub(crate) fn wind_down(&self, running: usize) {
        if !self.is_working() {
            return self.reach(Phase::Aborting);
        }
        if running > 0 {
            note(format_args!(
                "Waiting for {} to finish. Press Ctrl-C again to cut that short.",
                counted(running as u64, "command")
            ));
        }
        self.reach(Phase::Finishing);
    }
}
