//! The gate: the one place where a step's outputs wait until its commit is on disk.
//!
//! A step that only reads waits here too, since it may have seen any commit before it. When a sync fails, the engine
//! is dropped with all that is behind the gate.

use std::{collections::VecDeque, time::Duration};

use onceq_store::CommitNumber;

#[cfg(feature = "planted-faults")]
use crate::trace::leaves_early;
use crate::{Output, RequestId, Step};

/// A commit that nothing waits for shares the sync of a later one, if one comes this soon.
const RIDE_WITHIN: Duration = Duration::from_secs(2);
/// And if there are no more such steps than this.
const MOST_RIDERS: usize = 1024;

#[derive(Default)]
pub(crate) struct Gate {
    /// Each with the last commit that it has made or seen.
    steps: VecDeque<(CommitNumber, Step)>,
    /// The last commit for which a sync has been begun, and the last that anything waits for.
    syncing: CommitNumber,
    awaited: CommitNumber,
}

impl Step {
    fn has_news(&self) -> bool {
        self.roster_changed || self.webhooks_changed
    }
}

impl Gate {
    pub(crate) fn hold(&mut self, last: CommitNumber, step: Step) {
        let is_awaited = !step.outputs.is_empty() || step.has_news() || self.steps.len() >= MOST_RIDERS;
        if is_awaited && !leaves_early(&step) {
            self.awaited = last;
        }
        self.steps.push_back((last, step));
    }

    /// The oldest step, if all that it rests on is on disk.
    pub(crate) fn release(&mut self, durable: CommitNumber) -> Option<Step> {
        self.steps
            .pop_front_if(|(commit, step)| *commit <= durable || leaves_early(step))
            .map(|(_, step)| step)
    }

    /// When a sync is to begin, as in [`crate::Moment::elapsed`].
    pub(crate) fn sync_due(&self, durable: CommitNumber) -> Option<Duration> {
        let covered = self.syncing.max(durable);
        if self.awaited > covered {
            return Some(Duration::ZERO);
        }
        self.steps.iter().find(|(commit, _)| *commit > covered).map(|(_, step)| step.began + RIDE_WITHIN)
    }

    pub(crate) fn note_sync_begun(&mut self, last: CommitNumber) {
        self.syncing = last;
    }

    pub(crate) fn has_answer_for(&self, request: RequestId) -> bool {
        let mut outputs = self.steps.iter().flat_map(|(_, step)| &step.outputs);
        outputs.any(|output| matches!(output, Output::Answer(id, _) if *id == request))
    }

    pub(crate) fn has_news(&self) -> bool {
        self.steps.iter().any(|(_, step)| step.has_news())
    }

    /// The bytes of messages in the answers that wait here.
    pub(crate) fn answer_bytes(&self) -> u64 {
        self.steps.iter().map(|(_, step)| step.answer_bytes).sum()
    }
}

/// Only a planted fault lets one.
#[cfg(not(feature = "planted-faults"))]
fn leaves_early(_: &Step) -> bool {
    false
}
