//! Looking after stored messages in the background: moving old ones forward, and scrubbing them for damage.

use std::{collections::BTreeSet, time::Duration};

use onceq_protocol::Outcome;
use onceq_store::{
    cleaning::{Pass, Survey},
    scrub::Scrub,
    tables::{PIECES, RUNS},
};

use crate::{
    Result,
    commit::{Commit, Timer},
    queues::Queues,
};

/// A segment is emptied once two surveys, this far apart, have found it sparse. Most messages are gone by then.
const SURVEY_EVERY: Duration = Duration::from_secs(10);
/// Between the steps of a pass, so that it takes a small share of a busy node.
const CLEANING_PAUSE: Duration = Duration::from_millis(100);

/// The first scrub begins this long after a start, and each later one this long after the last has ended.
const FIRST_SCRUB: Duration = Duration::from_secs(10);
const SCRUB_EVERY: Duration = Duration::from_secs(24 * 3600);
/// About 2 MiB a second.
const SCRUB_BYTES: u64 = 256 << 10;
const SCRUB_PAUSE: Duration = Duration::from_millis(125);

#[derive(Clone, Default)]
pub(crate) struct Upkeep {
    /// What the last survey found.
    sparse: BTreeSet<u64>,
    pass: Option<Pass>,
    scrub: Scrub,
    has_scrubbed: bool,
}

impl Upkeep {
    /// For a turn that has written something.
    pub(crate) fn arm(&self, commit: &mut Commit) -> Result {
        let (has_messages, now) = (commit.txn.count(RUNS)? > 0, commit.now.time);
        commit.node.timers.keep(Timer::Clean, has_messages, now.plus(SURVEY_EVERY));
        if has_messages {
            commit.node.timers.keep(
                Timer::Scrub,
                true,
                now.plus(if self.has_scrubbed { SCRUB_EVERY } else { FIRST_SCRUB }),
            );
        }
        Ok(())
    }

    pub(crate) fn clean(&mut self, commit: &mut Commit) -> Result {
        let pause = match &mut self.pass {
            Some(pass) => {
                // The disk may have filled since the survey.
                let has_room = commit.disk.available() >= commit.node.settings.limits.least_reserve / 2;
                if !(has_room && pass.step(commit.txn, commit.budget.bite().messages as usize)?) {
                    self.pass = None;
                }
                self.pass.is_some().then_some(CLEANING_PAUSE)
            }
            None => self.survey(commit)?,
        };
        pause.into_iter().for_each(|pause| commit.node.timers.set(Timer::Clean, commit.now.time.plus(pause)));
        Ok(())
    }

    /// Begins a pass if one is worth making. Returns when to come back, even if nothing changes.
    fn survey(&mut self, commit: &mut Commit) -> Result<Option<Duration>> {
        let mut survey = Survey::take(commit.txn);
        let earlier = std::mem::replace(&mut self.sparse, survey.segments());
        survey.fit_into(commit.disk.available() / 4);
        let is_promising = survey.is_worth_a_pass(commit.free_space);
        survey.keep_only(&earlier);
        // Until the last has moved, redb's file may not shrink.
        let moves_old_bodies = commit.txn.count(PIECES)? > 0 && commit.free_space > 2 * commit.txn.live_bytes;
        if moves_old_bodies || survey.is_worth_a_pass(commit.free_space) {
            self.pass = Some(Pass::new(survey.segments(), moves_old_bodies));
            return Ok(Some(CLEANING_PAUSE));
        }
        Ok(is_promising.then_some(SURVEY_EVERY))
    }

    /// A corrupt message becomes a dead letter now, so that its sender hears of it while it may still have the original.
    pub(crate) fn scrub(&mut self, commit: &mut Commit, queues: &mut Queues) -> Result {
        let found = self.scrub.step(commit.txn, SCRUB_BYTES)?;
        commit.step.counts.scrubbed_bytes += found.bytes;
        commit.step.counts.scrubbed_corrupt += found.corrupt.len() as u64;
        for (log, span) in found.corrupt {
            if let Some(queue) = queues.with_log(log) {
                queues.evict(commit, queue, &[span], Outcome::Corrupt)?;
            }
        }
        if found.is_finished {
            (self.scrub, self.has_scrubbed) = (Scrub::default(), true);
        }
        let (pause, has_messages) =
            (if found.is_finished { SCRUB_EVERY } else { SCRUB_PAUSE }, commit.txn.count(RUNS)? > 0);
        commit.node.timers.keep(Timer::Scrub, has_messages, commit.now.time.plus(pause));
        Ok(())
    }
}
