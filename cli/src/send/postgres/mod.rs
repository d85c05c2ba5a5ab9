//! `onceq send --postgres`: each committed row of a table, sent once.
//!
//! A transaction deletes the first rows, and is committed once the node has them. If it is not, the rows come again under
//! the same keys. No place in the table is kept, so a row that commits after a later one is found like any other.

mod row;
mod table;

use std::time::Duration;

use anyhow::{Result, ensure};
use onceq_api::units::parse_duration;
use onceq_client::{BatchEntry, Client, Code, Error as NodeError, Message};
use onceq_postgres::{Connection, Database, Error};
use row::Row;
use serde::Serialize;
use table::Table;
use tokio::time::{Instant, timeout};

use super::Send;
use crate::{
    exit::Exit,
    output::{Output, counted, note},
    postgres::{Outage, parse_url, unless, until_stopped, warn_unless_durable},
    shutdown::{Phase, Shutdown},
};

/// The most rows in one transaction.
const BATCH: usize = 2000;
const POLL: Duration = Duration::from_secs(1);
/// Each look at the table must pass over the refused rows. With more than this, the fault is hardly theirs.
const MOST_REFUSED: usize = 1000;
/// Refused rows are then tried again, since the node's limits may have changed.
const RETRY_REFUSED_EVERY: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
#[command(next_help_heading = "From PostgreSQL")]
#[group(id = "database", requires_all = ["postgres", "table"])]
#[group(conflicts_with_all = [
    "body", "file", "files", "key", "producer", "seq", "until", "wait", "start_over",
    "lines", "csv", "json_array", "csv_header", "separator", "skip_lines", "encoding",
])]
pub(super) struct Options {
    /// The database, as a URL or as libpq's settings. Keep its password in PGPASSWORD or ~/.pgpass
    #[arg(long, value_name = "URL")]
    pub(super) postgres: Option<String>,
    /// Send each row of this table once, and delete it
    ///
    /// It needs a primary key and a column `body`. Columns named key, group, headers, content_type and
    /// content_encoding travel with the message. With --follow, a NOTIFY on the table's name says that there are new rows.
    #[arg(long, value_name = "TABLE")]
    table: Option<String>,
    /// With --follow, how often to look at the table if no NOTIFY comes [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    poll: Option<Duration>,
}

#[derive(Default, Serialize)]
struct Summary {
    sent: u64,
    /// Rows whose keys the node knew.
    duplicates: u64,
    /// Rows that are still in the table.
    refused: usize,
}

/// Why a transaction has not been committed, as far as is known.
#[derive(thiserror::Error, Debug)]
#[error(transparent)]
enum Failure {
    Database(#[from] Error),
    Node(#[from] NodeError),
}

struct Relay<'a> {
    /// It never repeats a request, since a transaction is open meanwhile.
    client: Client,
    send: &'a Send,
    database: Database,
    shutdown: &'a Shutdown,
    outage: Outage,
    has_connected: bool,
    batch_size: usize,
    /// The versions of the rows to pass over. One that is updated is a new version, and so is tried again.
    refused: Vec<Vec<u8>>,
    refused_since: Instant,
    summary: Summary,
}

pub(super) async fn run(client: Client, send: &Send, url: &str, out: Output) -> Result<()> {
    match send.flags.database.poll {
        Some(_) if !send.flags.follow => return Err(Exit::Usage("--poll needs --follow".into()).into()),
        Some(Duration::ZERO) => return Err(Exit::Usage("--poll must be more than 0s".into()).into()),
        _ => {}
    }
    let shutdown = Shutdown::default();
    let mut relay = Relay {
        client: client.retry_for(Duration::ZERO),
        send,
        database: parse_url(url)?,
        shutdown: &shutdown,
        outage: Outage::new(send.patience()),
        has_connected: false,
        batch_size: BATCH,
        refused: Vec::new(),
        refused_since: Instant::now(),
        summary: Summary::default(),
    };
    // At any point it is safe to drop the work, and with it the transaction.
    let working = async { unless(&shutdown, Phase::Aborting, relay.run()).await.unwrap_or(Ok(())) };
    let result = until_stopped(&shutdown, working).await;
    let summary = Summary { refused: relay.refused.len(), ..relay.summary };
    if !out.json && (result.is_ok() || summary.sent > 0) {
        send.note_counts("row", summary.sent, summary.duplicates);
    }
    result?;
    out.print(&summary, String::new)?;
    let refused = counted(summary.refused as u64, "row");
    ensure!(summary.refused == 0 || send.flags.follow, "the table still has {refused} that cannot be sent");
    Ok(())
}

impl Relay<'_> {
    async fn run(&mut self) -> Result<()> {
        let mut session = None;
        while self.shutdown.is_working() && self.refused.len() < MOST_REFUSED {
            match self.work(&mut session).await {
                Ok(()) => break,
                Err(Failure::Database(error)) => {
                    session = None;
                    self.outage.wait_for(&self.database, error, self.shutdown).await?;
                }
                Err(Failure::Node(error)) if may_pass(&error) => {
                    self.outage.wait(error, self.shutdown).await?
                }
                Err(Failure::Node(error)) => return Err(error.into()),
            }
        }
        ensure!(self.refused.len() < MOST_REFUSED, "{MOST_REFUSED} rows cannot be sent; mend or delete them");
        Ok(())
    }

    /// After a failure of the node, the session is outside a transaction, and can be used again.
    async fn work(&mut self, session: &mut Option<(Connection, Table)>) -> Result<(), Failure> {
        // A wrong address shows while the table is empty, and no row is touched while the node is away.
        self.request(&[]).await?;
        let (connection, table) = match session {
            Some(open) => open,
            None => match unless(self.shutdown, Phase::Finishing, self.connect()).await {
                Some(opened) => session.insert(opened?),
                None => return Ok(()),
            },
        };
        while self.shutdown.is_working() && self.refused.len() < MOST_REFUSED {
            let found_rows = self.send_first_rows(connection, table).await?;
            self.outage.end();
            if found_rows {
                continue;
            }
            if !self.send.flags.follow {
                break;
            }
            let woken = timeout(self.send.flags.database.poll.unwrap_or(POLL), connection.notified());
            if let Some(Ok(Err(lost))) = unless(self.shutdown, Phase::Finishing, woken).await {
                return Err(lost.into());
            }
            if self.shutdown.is_working() && self.refused_since.elapsed() > RETRY_REFUSED_EVERY {
                (self.refused, self.refused_since) = (Vec::new(), Instant::now());
            }
        }
        Ok(())
    }

    async fn connect(&mut self) -> Result<(Connection, Table), Error> {
        let connection = self.database.connect("onceq send").await?;
        let name = self.send.flags.database.table.as_deref().unwrap_or_default();
        let table = Table::find(&connection.client, name).await?;
        if self.send.flags.follow {
            table.listen(&connection.client).await?;
        }
        if !self.has_connected {
            warn_unless_durable(&connection.client).await?;
            if let Some(warning) = &table.warning {
                note(format_args!("warning: {warning}"));
            }
        }
        self.has_connected = true;
        Ok((connection, table))
    }

    /// One transaction. A batch that the node refuses is halved until it fits, or one row is found to be at fault.
    async fn send_first_rows(&mut self, connection: &Connection, table: &Table) -> Result<bool, Failure> {
        let database = &connection.client;
        let end = async |word| database.batch_execute(word).await.map_err(Error::from);
        let rows = table.begin_and_delete(database, self.batch_size, &self.refused).await?;
        let mut messages = Vec::with_capacity(rows.len());
        for row in &rows {
            match row.message(table, self.send) {
                Ok(message) => messages.push(message),
                Err(why) => self.refuse(row, &why),
            }
        }
        if rows.is_empty() || messages.len() < rows.len() {
            end("ROLLBACK").await?;
            return Ok(!rows.is_empty());
        }
        match self.request(&messages).await {
            Ok(entries) => {
                let duplicates = entries.iter().filter(|entry| entry.duplicate).count() as u64;
                if duplicates > 0 && self.send.flags.follow {
                    note(format_args!("Skipped {} sent before.", counted(duplicates, "row")));
                }
                self.summary.duplicates += duplicates;
                self.summary.sent += entries.len() as u64 - duplicates;
                self.batch_size = (2 * rows.len()).clamp(self.batch_size, BATCH);
                end("COMMIT").await?;
            }
            Err(error) => {
                end("ROLLBACK").await?;
                let is_about_a_row = is_about_a_row(&error, table);
                match &rows[..] {
                    [row] if is_about_a_row => self.refuse(row, &error.to_string()),
                    [_, _, ..] if is_about_a_row || error.code() == Some(Code::QueueFull) => {
                        self.batch_size = rows.len() / 2
                    }
                    _ => return Err(error.into()),
                }
            }
        }
        Ok(true)
    }

    fn refuse(&mut self, row: &Row, why: &str) {
        note(format_args!("warning: the row {} cannot be sent, and stays in the table: {why}", row.name));
        self.refused.push(row.version.clone());
    }

    async fn request(&self, messages: &[Message]) -> Result<Vec<BatchEntry>, NodeError> {
        self.client.sender(&self.send.to).send_keyed(messages).await
    }
}

/// What is invalid is one of the flags, unless a row can say more than its body.
fn is_about_a_row(error: &NodeError, table: &Table) -> bool {
    match error.code() {
        Some(Code::TooLarge | Code::KeyConflict) => true,
        Some(Code::Invalid) => table.has_optional_columns,
        _ => matches!(error, NodeError::Invalid(_)) && table.has_optional_columns,
    }
}

fn may_pass(error: &NodeError) -> bool {
    match error {
        NodeError::Refused(problem) => problem.retry,
        other => matches!(other, NodeError::Unreachable { .. } | NodeError::InDoubt { .. }),
    }
}
