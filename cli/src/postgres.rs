//! What `recv --postgres` and `send --postgres` share: the URL, outages, and coming to a stop.

use std::{fmt::Display, time::Duration};

use anyhow::{Result, anyhow, bail};
use clap::error::ContextValue;
use onceq_postgres::{Database, Error, durability_warnings, tokio_postgres::Client};
use tokio::time::{Instant, sleep, timeout};

use crate::{
    exit::Exit,
    output::note,
    shutdown::{Phase, Shutdown},
    signals::Stops,
};

/// Part of each transaction, so that a process that freezes does not keep its locks for ever.
pub(crate) const LIMIT_IDLE_TIME: &str = "SET LOCAL idle_in_transaction_session_timeout = '60s'";
/// The first of the two numbers of each advisory lock that onceq's commands take: "onqc" in ASCII.
pub(crate) const LOCK_SPACE: i32 = 0x6f6e_7163;

/// When told to stop, how long the transaction that is under way has to end, and then the node to hear of it.
const LAST_TRANSACTION: Duration = Duration::from_secs(5);
const LAST_REQUEST: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// When an outage is first mentioned, and how often while it lasts. A deadlock or a full queue soon passes.
const WORTH_MENTIONING: Duration = Duration::from_secs(1);
const REMINDER: Duration = Duration::from_secs(60);

/// Not left to clap, whose error would quote the password.
pub(crate) fn parse_url(url: &str) -> Result<Database, Exit> {
    url.parse().map_err(|why| Exit::Usage(format!("--postgres cannot be used: {why}")))
}

/// Whether clap would quote a connection string that has lost its flag or its quotes, and any password in it.
pub(crate) fn quotes_connection_string(error: &clap::Error) -> bool {
    let signs = ["postgres://", "postgresql://", "password="];
    error.context().any(|(_, value)| matches!(value, ContextValue::String(word) if signs.iter().any(|sign| word.contains(sign))))
}

/// One part of a name, as SQL.
pub(crate) fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub(crate) async fn warn_unless_durable(client: &Client) -> Result<(), Error> {
    for warning in durability_warnings(client).await? {
        note(format_args!("warning: in the database, {warning}"));
    }
    Ok(())
}

/// Runs `work`, which is to end soon after `shutdown` has moved on. A signal moves it.
pub(crate) async fn until_stopped(shutdown: &Shutdown, work: impl Future<Output = Result<()>>) -> Result<()> {
    let mut stops = Stops::catch()?;
    let stopping = async {
        stops.next().await;
        shutdown.reach(Phase::Finishing);
        drop(timeout(LAST_TRANSACTION, stops.next()).await);
        shutdown.reach(Phase::Aborting);
        sleep(LAST_REQUEST).await;
    };
    tokio::select! {
        result = work => result,
        () = stopping => bail!("the node does not answer; the next run settles what was under way"),
    }
}

/// Nothing, if `shutdown` reaches `phase` first.
pub(crate) async fn unless<T>(shutdown: &Shutdown, phase: Phase, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        result = work => Some(result),
        () = shutdown.after(phase, Duration::ZERO) => None,
    }
}

/// Failures in a row that may pass by themselves.
pub(crate) struct Outage {
    patience: Duration,
    began: Option<Instant>,
    mentioned: Option<Instant>,
    pause: Duration,
}

impl Outage {
    pub(crate) fn new(patience: Duration) -> Self {
        Self { patience, began: None, mentioned: None, pause: FIRST_PAUSE }
    }

    /// Waits before the next attempt, or fails if it has lasted too long.
    pub(crate) async fn wait(&mut self, why: impl Display, shutdown: &Shutdown) -> Result<()> {
        let lasted = self.began.get_or_insert_with(Instant::now).elapsed();
        if lasted >= self.patience {
            bail!("{why}");
        }
        if self.mentioned.map_or(lasted >= WORTH_MENTIONING, |then| then.elapsed() >= REMINDER) {
            note(format_args!("{why}; still trying."));
            self.mentioned = Some(Instant::now());
        }
        unless(shutdown, Phase::Finishing, sleep(self.pause.mul_f64(0.5 + fastrand::f64() / 2.0))).await;
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        Ok(())
    }

    /// The same for a failure of the database, unless it is one that will last.
    pub(crate) async fn wait_for(
        &mut self,
        database: &Database,
        error: Error,
        shutdown: &Shutdown,
    ) -> Result<()> {
        let why = format!("{database}: {error}");
        if error.is_transient() { self.wait(why, shutdown).await } else { Err(anyhow!(why)) }
    }

    pub(crate) fn end(&mut self) {
        if self.mentioned.is_some() {
            note("It works again.");
        }
        *self = Self::new(self.patience);
    }
}
