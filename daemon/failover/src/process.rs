//! One process of the node: it finds out what to do with its store, does that, and begins again after any setback.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use onceq_common::whole_millis;
use onceq_driver::EngineHandle;
use onceq_postgres::tokio_postgres::error::SqlState;
use onceq_store::replication::{Background, Position, Role};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::debug;

use crate::{
    FailoverConfig, Member,
    database::{Heartbeat, Login, Schema, Session, State},
    plan::{Plan, plan},
    report,
    setback::{Result, Setback},
};

/// After a setback. It also lets another standby go first.
const PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Process {
    pub(crate) member: Member,
    pub(crate) session: Session,
    pub(crate) engine: EngineHandle,
    pub(crate) stop: CancellationToken,
    /// The last commit that the database has confirmed to this process. Its store may know only of an earlier one.
    pub(crate) confirmed: Option<Position>,
    /// When the database last had no more than this process's store has now.
    pub(crate) caught_up: Instant,
    has_connected: bool,
}

impl Process {
    pub(crate) fn new(
        config: FailoverConfig,
        member: Member,
        engine: EngineHandle,
        stop: CancellationToken,
    ) -> anyhow::Result<Self> {
        let process = u64::from_le_bytes(onceq_common::random_bytes()?);
        let database = config.database.load()?.into();
        let login =
            Login { config, database, schema: Schema::of(&member.name), process, host: member.host.clone() };
        let session = Session::new(Arc::new(login));
        Ok(Self {
            member,
            session,
            engine,
            stop,
            confirmed: None,
            caught_up: Instant::now(),
            has_connected: false,
        })
    }

    pub(crate) async fn run(mut self) -> anyhow::Result<()> {
        let mut outcome = Ok(());
        while outcome.is_ok() && !self.stop.is_cancelled() {
            match self.round().await {
                Ok(()) => {}
                Err(Setback::Fatal(error)) => outcome = Err(error),
                // A wrong password is best found by the one who has just typed it.
                Err(Setback::Database(error)) if !error.is_transient() && !self.has_connected => {
                    outcome = Err(anyhow!("failover: {}", Setback::Database(error)))
                }
                Err(setback) => {
                    report::error(&self.engine, &setback.to_string());
                    self.stop.run_until_cancelled(sleep(PAUSE)).await;
                }
            }
        }
        if self.has_connected
            && let Err(error) = self.session.forget_processes(None).await
        {
            debug!(%error, "cannot tell the database that this process has left");
        }
        outcome
    }

    async fn round(&mut self) -> Result {
        let Some(decided) = self.stop.clone().run_until_cancelled(self.decide()).await else { return Ok(()) };
        match decided? {
            (Plan::Follow, ..) => self.follow().await,
            (Plan::LoadImage, state, _) => self.load_image(&state, false).await,
            (Plan::GiveWay, state, _) => self.load_image(&state, true).await,
            (Plan::Seed, state, store) => self.seed(&state, store).await,
            (Plan::Wait(_), ..) => Ok(()),
            (Plan::Refuse(why), ..) => Err(Setback::Fatal(anyhow!(
                "failover: the store {} {why}. To go on from the database, move that file and the one with -log after \
                 its name away. To go on from this store, stop the node's other processes and run DROP SCHEMA {} CASCADE",
                self.member.dir.store_path().display(),
                self.session.schema()
            ))),
        }
    }

    /// Returns once there is more to do than to wait.
    async fn decide(&mut self) -> Result<(Plan, State, Option<Background>)> {
        self.beat(None).await?;
        let store = self.inspect_store().await?;
        loop {
            let state = self.beat(None).await?;
            let plan = plan(store, &state);
            let holdup = if let Plan::Wait(why) = plan { Some(why) } else { None };
            report::state(&self.engine, &state, &self.session.warnings, holdup);
            if holdup.is_none() {
                return Ok((plan, state, store));
            }
            sleep(self.session.config().heartbeat()).await;
        }
    }

    async fn inspect_store(&mut self) -> Result<Option<Background>> {
        let mut store = self.member.dir.background()?;
        let is_first = !std::mem::replace(&mut self.has_connected, true);
        if let Some(membership) = store.as_mut().and_then(|store| store.membership.as_mut()) {
            membership.confirmed = self.confirmed.unwrap_or(membership.confirmed);
            // The process that was active on this directory has ended, so nobody need wait for its time-out.
            if is_first && membership.role == Role::Active {
                self.session.forget_processes(Some(membership.confirmed.epoch)).await?;
            }
        }
        Ok(store)
    }

    /// A standby's heartbeat. It makes the node's tables if the database has none.
    pub(crate) async fn beat(&mut self, applied: Option<u64>) -> Result<State> {
        let heartbeat = Heartbeat { epoch: None, applied, lag: whole_millis(self.caught_up.elapsed()) };
        let state = match self.session.beat(heartbeat).await {
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => {
                self.session.create_tables().await?;
                self.session.beat(heartbeat).await?
            }
            state => state?,
        };
        match &state.key {
            Some(key) if *key != self.member.key => Err(Setback::Fatal(anyhow!(
                "failover: in the database, the node {} has the key {key}, but this process has {}. \
                 Give it a copy of the key file of the node's other processes",
                self.member.name,
                self.member.key
            ))),
            _ => Ok(state),
        }
    }
}

pub(crate) fn random() -> Result<u64> {
    onceq_common::random_bytes().map(u64::from_le_bytes).map_err(Setback::Fatal)
}
