//! Becoming the active process, and staying so until the engine or the term ends.

use onceq_store::{
    Store,
    replication::{Background, Epoch, Follower, Position},
};
use tokio::time::Instant;
use tracing::{info, warn};

use crate::{
    appender::Appender,
    database::{Image, Seed, State},
    images::write_image,
    process::{Process, random},
    setback::{Result, Setback},
    term::Term,
    trimming,
};

impl Process {
    /// Begins an epoch whose number is also above `above`, unless another process is first.
    pub(crate) async fn claim(
        &mut self,
        state: &State,
        seed: Option<Seed>,
        above: u64,
    ) -> Result<Option<Term>> {
        let seen = state.history.epoch();
        let epoch = Epoch { number: seen.number.max(above) + 1, id: random()? };
        self.session.evict_frozen(self.session.config().timeout / 2).await?;
        let sent = Instant::now();
        let after = self.session.claim(seen, epoch, &self.member.key, seed).await?;
        Ok(after.map(|after| Term::begin(epoch, after, sent, self.session.another(), self.engine.clone())))
    }

    /// `state` is what the claim has replaced.
    pub(crate) async fn take_over(&mut self, mut follower: Follower, term: Term, state: &State) -> Result {
        while follower.position().commit < term.after {
            if !self.take_commits(&mut follower, term.after).await? {
                return Ok(follower.close()?);
            }
        }
        trimming::choose_table(&mut self.session, &term.shared).await?;
        let mut store = follower.promote(self.appender(&term), term.shared.epoch)?;
        if state.is_restored {
            store.note_restore()?;
        }
        self.serve(store, term).await
    }

    /// Makes this process's store, or a new one, the database's image, and goes on from there.
    pub(crate) async fn seed(&mut self, state: &State, found: Option<Background>) -> Result {
        let membership = found.and_then(|store| store.membership);
        let last = membership.map(|membership| membership.confirmed).unwrap_or_default();
        let seed = Seed {
            group: membership.map_or_else(random, |membership| Ok(membership.group))?,
            is_empty: found.is_none_or(|store| store.is_unused),
            commit: membership.map_or(0, |membership| membership.last).max(last.commit),
        };
        let Some(term) = self.claim(state, Some(seed), last.epoch.number).await? else { return Ok(()) };
        info!("copying the store to the database");
        let (epoch, table) = (term.shared.epoch, Image::table_after(None));
        let mut store = self.member.dir.open_store(self.member.cache_size)?;
        self.confirmed = None;
        store.replicate(self.appender(&term), seed.group, epoch, Position { epoch, commit: term.after })?;
        self.session.delete_images(epoch, table).await?;
        let copying = write_image(&mut self.session, epoch, table, store.snapshot()?);
        match self.stop.run_until_cancelled(term.shared.ended.run_until_cancelled(copying)).await {
            Some(Some(written)) => written.map(drop)?,
            Some(None) => return Err(Setback::Passing(term.shared.why_ended())),
            None => return Ok(()),
        }
        self.serve(store, term).await
    }

    fn appender(&self, term: &Term) -> Box<Appender> {
        Box::new(Appender::start(term.shared.clone(), self.session.another()))
    }

    async fn serve(&mut self, store: Store, term: Term) -> Result {
        let shared = &term.shared;
        let mut engine_ended = self.engine.take_over(store);
        info!(epoch = shared.epoch.number, "this process is active");
        let failure = tokio::select! {
            failure = &mut engine_ended => failure,
            never = trimming::keep_trimming(&mut self.session, shared, &self.engine) => match never {},
            () = shared.ended.cancelled() => {
                self.engine.update_failover(|status| status.active_until = None);
                self.engine.step_down(shared.why_ended());
                engine_ended.await
            }
        };
        self.caught_up = std::time::Instant::now();
        self.confirmed = *onceq_common::lock(&shared.confirmed);
        let Ok(failure) = failure else {
            // The engine's thread has ended, and so the node is stopping.
            drop(term);
            self.stop.cancelled().await;
            return Ok(());
        };
        warn!(why = %failure, "this process is no longer active");
        Err(failure.into())
    }
}
