//! A standby: it takes the database's commits, and takes over once the active process has fallen silent.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use onceq_store::replication::{Follower, Position, Standing};
use tokio::time::sleep;
use tracing::{error, info};

use crate::{
    database::State,
    process::Process,
    report,
    setback::{Result, Setback},
    term::Term,
};

/// Between looks at the database. It is most of the time that a handover takes.
const POLL_EVERY: Duration = Duration::from_millis(100);
/// After this long with no commit, the store is made durable and gives back disk.
const QUIET: Duration = Duration::from_secs(5);
/// The lag is measured by this many of the heads that the standby has seen and not yet reached.
const HEADS_KEPT: usize = 1024;

/// What a standby does once it has stopped following.
enum Next {
    TakeOver(Term, State),
    /// The database no longer has the commits that come next.
    LoadImage(State),
    /// The plan no longer holds.
    Replan,
}

/// Heads that the standby has yet to reach, each with when it was first seen.
#[derive(Default)]
struct Lag(VecDeque<(u64, Instant)>);

impl Lag {
    fn note(&mut self, head: u64) {
        if self.0.len() < HEADS_KEPT {
            self.0.push_back((head, Instant::now()));
        }
    }

    /// When the latest head was seen that the standby has now reached.
    fn reach(&mut self, applied: u64) -> Option<Instant> {
        std::iter::from_fn(|| self.0.pop_front_if(|(head, _)| *head <= applied)).last().map(|(_, seen)| seen)
    }
}

fn can_follow(state: &State, position: Position) -> bool {
    state.image.is_some() && state.history.standing(position) == Standing::Within
}

impl Process {
    pub(crate) async fn follow(&mut self) -> Result {
        let mut follower = self.member.dir.open_follower(self.member.cache_size)?;
        self.confirmed = None;
        info!(commit = follower.position().commit, "this process is a standby");
        match self.stop.clone().run_until_cancelled(self.keep_up(&mut follower)).await {
            Some(Ok(Next::TakeOver(term, state))) => self.take_over(follower, term, &state).await,
            Some(Ok(Next::LoadImage(state))) => {
                follower.close()?;
                self.load_image(&state, false).await
            }
            None | Some(Ok(Next::Replan)) => Ok(follower.close()?),
            Some(Err(Setback::Database(error))) => {
                follower.close().map_err(Setback::from).and(Err(error.into()))
            }
            // The store may have taken part of a batch.
            Some(Err(setback)) => Err(setback),
        }
    }

    async fn keep_up(&mut self, follower: &mut Follower) -> Result<Next> {
        let (mut lag, mut last_commit) = (Lag::default(), Instant::now());
        loop {
            let (position, began) = (follower.position(), Instant::now());
            self.caught_up = lag.reach(position.commit).unwrap_or(self.caught_up);
            let state = self.beat(Some(position.commit)).await?;
            if !can_follow(&state, position) {
                return Ok(Next::Replan);
            }
            report::state(&self.engine, &state, &self.session.warnings, None);
            let head = state.history.head;
            lag.note(head);
            if head == position.commit && !state.is_held {
                if let Some(term) = self.claim(&state, None, 0).await? {
                    return Ok(Next::TakeOver(term, state));
                }
            } else if head > position.commit {
                last_commit = began;
            } else if last_commit.elapsed() > QUIET {
                follower.tidy()?;
            }
            while follower.position().commit < head {
                if !self.take_commits(follower, head).await? {
                    let state = self.beat(None).await?;
                    return Ok(if can_follow(&state, position) {
                        Next::LoadImage(state)
                    } else {
                        Next::Replan
                    });
                }
                if began.elapsed() > self.session.config().heartbeat() {
                    break;
                }
            }
            sleep(POLL_EVERY.saturating_sub(began.elapsed())).await;
        }
    }

    /// Takes some of the commits up to `head`, and says whether the database had the next.
    pub(crate) async fn take_commits(&mut self, follower: &mut Follower, head: u64) -> Result<bool> {
        let batches = self.session.read_commits(follower.position().commit, head).await?;
        for batch in &batches {
            if !follower.apply(batch)? {
                return Ok(false);
            }
        }
        Ok(!batches.is_empty())
    }

    /// Replaces the store with the image. If the database `has_gone_back`, the store is set aside.
    pub(crate) async fn load_image(&mut self, state: &State, has_gone_back: bool) -> Result {
        let (Some(image), dir) = (state.image, self.member.dir.clone()) else { return Ok(()) };
        if has_gone_back && !state.is_restored {
            self.session.note_restore().await?;
        }
        info!(commit = image.position.commit, "loading the database's image of the store");
        let mut follower = dir.begin_image(state.group, image.position, self.member.cache_size)?;
        let loaded = self.stop.clone().run_until_cancelled(self.read_image(image, &mut follower)).await;
        if !matches!(loaded, Some(Ok(()))) {
            drop(follower);
            dir.discard_new_store();
            return loaded.unwrap_or(Ok(()));
        }
        if let Some(kept) = dir.install_image(follower, has_gone_back)? {
            error!(
                kept = %kept.display(),
                "the database lacks commits that it had confirmed, so this is a restore; the store that has them is set aside"
            );
        }
        self.confirmed = None;
        Ok(())
    }
}
