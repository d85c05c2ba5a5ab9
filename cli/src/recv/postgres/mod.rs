//! `onceq recv --postgres`: a statement for each message, which takes effect once.

mod ids;
mod refusal;
mod session;
mod statement;

use std::{collections::HashSet, pin::pin, time::Duration};

use anyhow::{Context, Result};
use onceq_api::units::{format_duration, parse_duration};
use onceq_client::{Client, Code, Delivery, Name, Receive};
use onceq_postgres::{Database, Error};
use serde::Serialize;
use session::{Outcome, Session};
use statement::Sql;
use tokio::time::{Instant, sleep};

use super::Recv;
use crate::{
    exit::Exit,
    output::{Output, counted, note},
    postgres::{Outage, parse_url, unless, until_stopped},
    shutdown::{LAST_MOMENT, Phase, Shutdown},
};

/// The most messages in one transaction. Batches grow while they take less than `BRISK`, so that
/// a slow statement holds few messages and keeps its locks for a short time.
const BATCH: usize = 1000;
const FIRST_BATCH: usize = 16;
const BRISK: Duration = Duration::from_millis(500);
const REMEMBER: Duration = Duration::from_secs(7 * 24 * 3600);
/// How often a consumer with nothing to do deletes old ids, and so also learns of a lost connection.
const TIDY_EVERY: Duration = Duration::from_secs(5);
const LOOK_AT_LEASES_EVERY: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
#[command(next_help_heading = "Into PostgreSQL")]
#[group(id = "database", requires_all = ["postgres", "sql"])]
#[group(conflicts_with_all = ["raw", "dir", "overwrite", "command", "jobs", "timeout", "dead_status"])]
pub(super) struct Options {
    /// The database, as a URL or as libpq's settings. Keep its password in PGPASSWORD or ~/.pgpass
    #[arg(long, value_name = "URL")]
    pub(super) postgres: Option<String>,
    /// Run this for each message, so that it takes effect once
    ///
    /// $1 is the body, $2 the id, $3 the sender, $4 the key, $5 the topic, $6 the headers as JSON, $7 the time of
    /// sending, $8 the group, $9 the content type and $10 the content encoding. Use any of them. A message that
    /// the database refuses becomes a dead letter, and the rest go on.
    #[arg(long, value_name = "STATEMENT", allow_hyphen_values = true)]
    sql: Option<String>,
    /// Where the ids of applied messages are kept. It is made if need be, with TABLE_acked [default: onceq_ids]
    #[arg(long, value_name = "TABLE")]
    ids_table: Option<String>,
    /// How long an id is kept after its message is acked [default: 7d]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    remember: Option<Duration>,
}

#[derive(Default, Serialize)]
struct Summary {
    applied: u64,
    /// Messages that had been applied before, and were only acked.
    duplicates: u64,
    dead: u64,
}

impl Summary {
    fn total(&self) -> u64 {
        self.applied + self.duplicates + self.dead
    }
}

/// Why work on one connection has ended before its time.
enum Failure {
    Database(Error),
    Node(anyhow::Error),
}

struct Consumer<'a> {
    client: &'a Client,
    queue: &'a Name,
    recv: &'a Recv,
    database: Database,
    sql: Sql,
    shutdown: &'a Shutdown,
    outage: Outage,
    has_connected: bool,
    /// So at the start, and after a receive that was given up.
    may_have_abandoned_leases: bool,
    batch_size: usize,
    /// The ids of the last ack, until the database has heard of it.
    acked: Vec<String>,
    summary: Summary,
}

pub(super) async fn run(client: &Client, queue: &Name, recv: &Recv, url: &str, out: Output) -> Result<()> {
    let shutdown = Shutdown::default();
    let mut consumer = Consumer {
        client,
        queue,
        recv,
        database: parse_url(url)?,
        sql: Sql::new(recv.database.sql.as_deref().unwrap_or_default()).map_err(Exit::Usage)?,
        shutdown: &shutdown,
        outage: Outage::new(recv.patience()),
        has_connected: false,
        may_have_abandoned_leases: true,
        batch_size: FIRST_BATCH,
        acked: Vec::new(),
        summary: Summary::default(),
    };
    let result = until_stopped(&shutdown, consumer.run()).await;
    let summary @ Summary { applied, duplicates, dead } = &consumer.summary;
    if summary.total() > 0 && !out.json {
        let others =
            [(*duplicates, "applied before"), (*dead, "refused")].into_iter().filter(|(count, _)| *count > 0);
        let others: String = others.map(|(count, what)| format!("; {count} {what}")).collect();
        note(format_args!("Applied {}{others}.", counted(*applied, "message")));
    }
    result?;
    out.print(summary, String::new)?;
    match summary.total() {
        0 if shutdown.is_working() => Err(Exit::WaitedInVain(format!("No message in {queue}.")).into()),
        _ => Ok(()),
    }
}

impl Consumer<'_> {
    async fn run(&mut self) -> Result<()> {
        while self.shutdown.is_working() {
            match self.work_on_one_connection().await {
                Ok(()) => break,
                Err(Failure::Node(error)) => return Err(error),
                Err(Failure::Database(error)) => {
                    self.outage.wait_for(&self.database, error, self.shutdown).await?
                }
            }
        }
        Ok(())
    }

    /// No message is leased until the database has taken the statement.
    async fn work_on_one_connection(&mut self) -> Result<(), Failure> {
        let options = &self.recv.database;
        let opening = async {
            let table = options.ids_table.as_deref().unwrap_or("onceq_ids");
            let remember = options.remember.unwrap_or(REMEMBER);
            let session = Session::open(&self.database, &self.sql, table, self.queue, remember).await?;
            if !self.has_connected {
                session.warn().await?;
            }
            Ok(session)
        };
        let Some(session) = unless(self.shutdown, Phase::Finishing, opening).await else { return Ok(()) };
        let session = session.map_err(Failure::Database)?;
        self.has_connected = true;
        if std::mem::take(&mut self.may_have_abandoned_leases) {
            let waited = unless(self.shutdown, Phase::Finishing, self.await_abandoned_leases()).await;
            waited.transpose().map_err(Failure::Node)?;
        }
        loop {
            match unless(self.shutdown, Phase::Aborting, session.note_acks(&self.acked)).await {
                Some(noted) => noted.map_err(Failure::Database)?,
                None => return Ok(()),
            };
            self.acked.clear();
            let wanted = (self.recv.max() - self.summary.total()).min(self.batch_size as u64);
            if wanted == 0 || !self.shutdown.is_working() {
                return Ok(());
            }
            let (messages, fault) = self.receive(wanted as usize, &session).await.map_err(Failure::Node)?;
            if let Some(fault) = fault {
                self.settle(&messages, &[]).await.map_err(Failure::Node)?;
                return Err(Failure::Database(fault));
            }
            if messages.is_empty() {
                return Ok(());
            }
            let (client, queue, lease) = (self.client, self.queue, self.recv.exec.lease);
            let keep_leases = async {
                loop {
                    sleep(lease / 3).await;
                    // If this fails for long enough, another consumer gets them, and finds their ids.
                    drop(client.extend(queue, messages.iter().map(|message| &message.lease), lease).await);
                }
            };
            tokio::select! {
                handled = self.handle(&messages, &session) => handled?,
                () = keep_leases => {}
            }
        }
    }

    /// A run that was killed still holds the oldest messages, and later ones must not overtake them.
    /// If any message leaves the queue, its consumer is alive, and there is no order to keep.
    async fn await_abandoned_leases(&self) -> Result<()> {
        let (address, started, mut first) = (self.queue.clone().into(), Instant::now(), None);
        let longest = self.recv.exec.lease.saturating_add(Duration::from_secs(1));
        loop {
            let queue = match self.client.queue(&address).await {
                // It is not there yet, or the token may not look.
                Err(error) if matches!(error.code(), Some(Code::NotFound | Code::Forbidden)) => return Ok(()),
                queue => queue?,
            };
            let gone = queue.entered.saturating_sub(queue.depth);
            if queue.leased == 0 || first.is_some_and(|first| first != gone) || started.elapsed() > longest {
                return Ok(());
            }
            if first.replace(gone).is_none() {
                let (count, lease) =
                    (counted(queue.leased, "message"), format_duration(self.recv.exec.lease));
                note(format_args!("Waiting up to {lease} for {count} that an earlier run may still hold."));
            }
            sleep(LOOK_AT_LEASES_EVERY).await;
        }
    }

    /// The database may fail meanwhile. Whatever messages come at that moment are then to be given back.
    async fn receive(&mut self, count: usize, session: &Session) -> Result<(Vec<Delivery>, Option<Error>)> {
        let request = Receive::up_to(count).wait(self.recv.wait()).lease(self.recv.exec.lease);
        let mut receiving = pin!(self.client.receive(self.queue, request));
        let tidying = async {
            loop {
                sleep(TIDY_EVERY).await;
                while session.note_acks(&[]).await? {}
                self.outage.end();
            }
        };
        let mut tidying = pin!(tidying);
        let fault: Result<(), Error> = tokio::select! {
            biased;
            received = &mut receiving => return Ok((received?, None)),
            () = self.shutdown.after(Phase::Finishing, Duration::ZERO) => Ok(()),
            fault = &mut tidying => fault,
        };
        let last = tokio::time::timeout(LAST_MOMENT, receiving).await;
        self.may_have_abandoned_leases = !matches!(last, Ok(Ok(_)));
        Ok((last.ok().and_then(Result::ok).unwrap_or_default(), fault.err()))
    }

    async fn handle(&mut self, messages: &[Delivery], session: &Session) -> Result<(), Failure> {
        let (mut outcomes, started) = (Vec::new(), Instant::now());
        let applying = session.apply(messages, &mut outcomes, self.shutdown);
        let applied = unless(self.shutdown, Phase::Aborting, applying).await;
        self.batch_size = match applied {
            Some(Ok(())) if started.elapsed() < BRISK => (4 * messages.len()).clamp(self.batch_size, BATCH),
            // Smaller transactions are also less likely to deadlock, or to run out of anything.
            _ => (messages.len() / 2).max(1),
        };
        if !outcomes.is_empty() {
            self.outage.end();
        }
        self.settle(messages, &outcomes).await.map_err(Failure::Node)?;
        applied.unwrap_or(Ok(())).map_err(Failure::Database)
    }

    /// Messages with no outcome go back to their places. If a commit's answer was lost, their ids will tell.
    async fn settle(&mut self, messages: &[Delivery], outcomes: &[Outcome]) -> Result<()> {
        let (client, queue) = (self.client, self.queue);
        let decided = || messages.iter().zip(outcomes);
        let done: Vec<_> = decided().filter(|(_, outcome)| !matches!(outcome, Outcome::Refused(_))).collect();
        if !done.is_empty() {
            let duplicates =
                done.iter().filter(|(_, outcome)| matches!(outcome, Outcome::Duplicate)).count() as u64;
            if duplicates > 0 {
                note(format_args!("Skipped {} applied before.", counted(duplicates, "message")));
            }
            self.summary.duplicates += duplicates;
            self.summary.applied += done.len() as u64 - duplicates;
            let acked = client.ack(queue, done.iter().map(|(message, _)| &message.lease)).await;
            let acked = acked.context("messages were applied but not acked; the next run only acks them")?;
            let stale: HashSet<_> = acked.stale.into_iter().collect();
            let gone = done.iter().filter(|(message, _)| !stale.contains(&message.lease));
            self.acked.extend(gone.map(|(message, _)| message.id.clone()));
        }
        for (Delivery { id, lease, .. }, outcome) in decided() {
            if let Outcome::Refused(why) = outcome {
                let rejected = client.reject_with_error(queue, [lease], why).await;
                if rejected.context("a refused message will come back when its lease ends")?.stale.is_empty()
                {
                    note(format_args!("{id} is now a dead letter: {why}"));
                    self.summary.dead += 1;
                }
            }
        }
        if let rest @ [_, ..] = &messages[outcomes.len()..] {
            let returned = client.give_back(queue, rest.iter().map(|message| &message.lease)).await;
            returned.context("messages that were not applied will come back when their lease ends")?;
        }
        Ok(())
    }
}
