//! All that a node has in PostgreSQL, and each statement that reads or changes it.
//!
//! A statement is a transaction by itself and leaves nothing in its session. So any pooler will do, and a process that
//! freezes seldom holds a lock.

mod commits;
mod images;
mod node;
mod schema;

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

pub(crate) use commits::{Settled, Usage};
pub(crate) use images::Image;
pub(crate) use node::{Heartbeat, Seed, State};
use onceq_common::lock;
use onceq_postgres::{
    Connection, Database, Error,
    tokio_postgres::{
        Client, Row,
        error::SqlState,
        types::{FromSql, ToSql, Type},
    },
};
pub(crate) use schema::{COMMIT_TABLES, Schema};
use tokio::time::timeout;

use crate::FailoverConfig;

type Result<T = ()> = std::result::Result<T, Error>;
type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

/// Starts the name of each connection, by which [`Session::evict_frozen`] knows this node's own.
const APPLICATION: &str = "onceq";
/// For a statement that carries messages.
const BULK_PATIENCE: Duration = Duration::from_secs(60);
/// For any other, it is half of the time-out and at least this.
const LEAST_PATIENCE: Duration = Duration::from_secs(2);
/// In a statement, it keeps the server from confirming that one before it is on disk.
const DURABLY: &str = "CASE current_setting('synchronous_commit') \
    WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END";

/// As a condition, it keeps a statement from waiting long for a lock. While a commit waits for a synchronous standby that is
/// away, each try that this process has given up would else stay behind it, until the server had no connections left.
const IMPATIENTLY: &str = "(SELECT set_config('lock_timeout', '1s', true)) IS NOT NULL";

/// What all connections of a process have in common.
pub(crate) struct Login {
    pub(crate) config: FailoverConfig,
    pub(crate) schema: Schema,
    /// Is random, and names this process in the table `processes`.
    pub(crate) process: u64,
    pub(crate) host: String,
    /// As it was last read. It knows which of its servers takes writes.
    pub(crate) database: Mutex<Database>,
}

impl Login {
    fn database(&self) -> Result<Database> {
        let read = self.config.database.load().map_err(|error| Error::permanent(format!("{error:#}")))?;
        let mut known = lock(&self.database);
        if *known != read {
            *known = read;
        }
        Ok(known.clone())
    }
}

/// A connection that is made when it is needed, and dropped at any failure.
pub(crate) struct Session {
    shared: Arc<Login>,
    connection: Option<Connection>,
    /// The server's unsafe settings, as of the last connection.
    pub(crate) warnings: Vec<String>,
}

impl Session {
    pub(crate) fn new(shared: Arc<Login>) -> Self {
        Self { shared, connection: None, warnings: Vec::new() }
    }

    pub(crate) fn another(&self) -> Self {
        Self::new(self.shared.clone())
    }

    pub(crate) fn config(&self) -> &FailoverConfig {
        &self.shared.config
    }

    pub(crate) fn schema(&self) -> &Schema {
        &self.shared.schema
    }

    fn patience(&self) -> Duration {
        (self.config().timeout / 2).max(LEAST_PATIENCE)
    }

    /// The connection is kept only if `work` ends well, so a statement that is cancelled cannot hold up the next.
    async fn run<T>(
        &mut self,
        patience: Duration,
        work: impl AsyncFnOnce(&Client) -> Result<T>,
    ) -> Result<T> {
        let connection = match self.connection.take().filter(|connection| !connection.client.is_closed()) {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let value = within(patience, work(&connection.client)).await?;
        self.connection = Some(connection);
        Ok(value)
    }

    async fn connect(&mut self) -> Result<Connection> {
        let connection = self.shared.database()?.connect(APPLICATION).await?;
        self.warnings =
            within(self.patience(), onceq_postgres::durability_warnings(&connection.client)).await?;
        Ok(connection)
    }

    async fn query(&mut self, sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>> {
        self.query_within(self.patience(), sql, parameters).await
    }

    async fn query_within(
        &mut self,
        patience: Duration,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>> {
        let until_no_conflict = async |client: &Client| loop {
            match client.query_typed(sql, parameters).await {
                // A server whose transactions are serializable by default has undone it, for the sake of another.
                Err(error) if error.code() == Some(&SqlState::T_R_SERIALIZATION_FAILURE) => {}
                ended => return Ok(ended?),
            }
        };
        self.run(patience, until_no_conflict).await
    }

    /// For several statements in one message, which the server runs with no more help from this process.
    async fn script(&mut self, sql: &str) -> Result {
        self.run(BULK_PATIENCE, async |client| Ok(client.batch_execute(sql).await?)).await
    }

    /// Ends the connections of this node's processes that have frozen within a statement, and so still hold its locks.
    pub(crate) async fn evict_frozen(&mut self, silent_for: Duration) -> Result {
        let sql = format!(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
             WHERE usename = current_user AND datname = current_database() AND pid <> pg_backend_pid()
               AND application_name = current_setting('application_name') AND wait_event_type = 'Client'
               AND xact_start < now() - make_interval(secs => $1)
               AND pid IN (SELECT pid FROM pg_locks JOIN pg_class ON pg_class.oid = relation
                           WHERE relnamespace = '{}'::regnamespace)",
            self.schema()
        );
        self.query(&sql, &[(&silent_for.as_secs_f64(), Type::FLOAT8)]).await.map(drop)
    }

    /// Empties a table, if the epoch is still this one and `condition` holds of the row in `node`. The lock comes first, so no
    /// later epoch can have written to the table.
    async fn truncate(&mut self, table: &str, epoch_id: u64, condition: &str) -> Result {
        let (schema, epoch_id) = (self.schema(), epoch_id.cast_signed());
        let sql = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '500ms'; LOCK TABLE {table};
             DO $$ BEGIN
               IF EXISTS (SELECT FROM {schema}.node WHERE epoch_id = {epoch_id} AND {condition}) THEN TRUNCATE {table}; END IF;
             END $$;
             COMMIT"
        );
        self.script(&sql).await
    }
}

async fn within<T>(patience: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = || {
        Error::transient(format!("it has not answered in {}", onceq_api::units::format_duration(patience)))
    };
    timeout(patience, work).await.map_err(|_| late())?
}

/// PostgreSQL has no unsigned numbers, so these go as `bigint` with the same bits.
fn bigint(number: &i64) -> Parameter<'_> {
    (number, Type::INT8)
}

fn get<'a, T: FromSql<'a>>(row: &'a Row, column: &str) -> Result<T> {
    Ok(row.try_get(column)?)
}

fn number(row: &Row, column: &str) -> Result<u64> {
    get(row, column).map(i64::cast_unsigned)
}

fn number_or_null(row: &Row, column: &str) -> Result<Option<u64>> {
    Ok(get::<Option<i64>>(row, column)?.map(i64::cast_unsigned))
}
