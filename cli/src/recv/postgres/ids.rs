//! The record of which messages have been applied.
//!
//! One table has a row for each id. A second has a row for each ack, with its ids. An id is deleted only by way of
//! such a row, so it stays for as long as its message is in the queue or among its dead letters, however long that is.

use std::{collections::HashSet, time::Duration};

use onceq_api::limits;
use onceq_client::Name;
use onceq_postgres::{
    Error,
    tokio_postgres::{Client, types::Type},
};

use crate::postgres::{LIMIT_IDLE_TIME, LOCK_SPACE, quoted};

/// How many old acks are cleared away with each new one. More than one, so that the tables can shrink.
const ACKS_PER_TIDY: i64 = 4;
/// PostgreSQL would cut a longer name short.
const NAME_BYTES: usize = 63;
const SUFFIX: &str = "_acked";

pub(super) struct Ids {
    queue: String,
    remember: Duration,
    record: String,
    note_acks: String,
}

impl Ids {
    /// Makes the tables if they are not there.
    pub(super) async fn open(
        client: &Client,
        table: &str,
        queue: &Name,
        remember: Duration,
    ) -> Result<Self, Error> {
        let opening = async {
            let (ids, acks) = names(client, table).await?;
            create(client, &ids, &acks).await?;
            let opened = Self::new(&ids, &acks, queue, remember);
            // A table of another shape, or a missing privilege, shows before any message is leased.
            opened.record(client, std::iter::empty()).await?;
            opened.note_acks(client, &[]).await?;
            Ok(opened)
        };
        opening.await.map_err(|error: Error| match error.is_transient() {
            true => error,
            false => {
                Error::permanent(format!("cannot keep ids in {table}, or wherever --ids-table says: {error}"))
            }
        })
    }

    fn new(ids: &str, acks: &str, queue: &Name, remember: Duration) -> Self {
        // A known id is written again. The commit then waits for the disk and the standbys, as the first may not have.
        let record = format!(
            "INSERT INTO {ids} AS known (queue, id) SELECT $1, unnest($2)
             ON CONFLICT (queue, id) DO UPDATE SET deliveries = known.deliveries + 1, at = now()
             RETURNING id, deliveries = 1"
        );
        // If this commit is lost, ids are only kept for longer, so it need not wait for the disk.
        // An id that has come again since an ack is not deleted with that one, but with its later ack.
        let note_acks = format!(
            "WITH noted AS (INSERT INTO {acks} (queue, ids) SELECT $1, $2 WHERE cardinality($2) > 0),
             old AS (
                 DELETE FROM {acks} WHERE ctid = ANY (ARRAY(
                     SELECT ctid FROM {acks} WHERE queue = $1 AND at < now() - make_interval(secs => $3)
                     ORDER BY at LIMIT {ACKS_PER_TIDY} FOR UPDATE SKIP LOCKED))
                 RETURNING ids),
             forgotten AS (
                 DELETE FROM {ids} WHERE queue = $1 AND id = ANY (ARRAY(SELECT unnest(ids) FROM old))
                 AND at < now() - make_interval(secs => $3))
             SELECT count(*), set_config('synchronous_commit', 'off', true) FROM old"
        );
        Self { queue: queue.to_string(), remember: remember.min(limits::DELAY), record, note_acks }
    }

    /// Within a transaction. Returns those that are new, having waited for any other transaction that has one of them.
    pub(super) async fn record(
        &self,
        client: &Client,
        ids: impl Iterator<Item = &str>,
    ) -> Result<HashSet<String>, Error> {
        // In one order for all consumers, so that they cannot deadlock here.
        let mut ids: Vec<_> = ids.collect();
        ids.sort_unstable();
        ids.dedup();
        let rows =
            client.query_typed(&self.record, &[(&self.queue, Type::TEXT), (&ids, Type::TEXT_ARRAY)]).await?;
        // A trigger or a policy could hide one, which would then pass for applied.
        if rows.len() != ids.len() {
            return Err(Error::permanent("the table of ids does not take every row"));
        }
        let mut new = HashSet::with_capacity(rows.len());
        for row in rows {
            if row.try_get(1)? {
                new.insert(row.try_get(0)?);
            }
        }
        Ok(new)
    }

    /// Starts the time of these ids, and deletes some whose time is up. Says whether there may be more of those.
    pub(super) async fn note_acks(&self, client: &Client, ids: &[String]) -> Result<bool, Error> {
        let seconds = self.remember.as_secs_f64();
        let row = client
            .query_typed_one(
                &self.note_acks,
                &[(&self.queue, Type::TEXT), (&ids, Type::TEXT_ARRAY), (&seconds, Type::FLOAT8)],
            )
            .await?;
        Ok(row.try_get::<_, i64>(0)? == ACKS_PER_TIDY)
    }
}

/// Those of the two tables, as SQL. The server reads `table` as it would a name in a statement.
async fn names(client: &Client, table: &str) -> Result<(String, String), Error> {
    let parts: Vec<String> =
        client.query_typed_one("SELECT parse_ident($1)", &[(&table, Type::TEXT)]).await?.try_get(0)?;
    match parts.split_last() {
        Some((name, schema)) if name.len() + SUFFIX.len() <= NAME_BYTES => {
            let schema: String = schema.iter().map(|part| quoted(part) + ".").collect();
            Ok((
                format!("{schema}{}", quoted(name)),
                format!("{schema}{}", quoted(&format!("{name}{SUFFIX}"))),
            ))
        }
        _ => Err(Error::permanent(format!("its name may have at most {} bytes", NAME_BYTES - SUFFIX.len()))),
    }
}

async fn create(client: &Client, ids: &str, acks: &str) -> Result<(), Error> {
    // Even with IF NOT EXISTS, to create a table takes a privilege, and fails if another session does so at once.
    let look = "SELECT to_regclass($1) IS NOT NULL AND to_regclass($2) IS NOT NULL";
    if client.query_typed_one(look, &[(&ids, Type::TEXT), (&acks, Type::TEXT)]).await?.try_get(0)? {
        return Ok(());
    }
    let create = format!(
        r#"BEGIN; {LIMIT_IDLE_TIME}; SELECT pg_advisory_xact_lock({LOCK_SPACE}, 0);
        CREATE TABLE IF NOT EXISTS {ids} (
            queue text COLLATE "C",
            id text COLLATE "C",
            at timestamptz NOT NULL DEFAULT now(),
            deliveries integer NOT NULL DEFAULT 1,
            PRIMARY KEY (queue, id));
        CREATE TABLE IF NOT EXISTS {acks} (
            queue text COLLATE "C",
            at timestamptz DEFAULT now(),
            number bigint GENERATED ALWAYS AS IDENTITY,
            ids text[] NOT NULL,
            PRIMARY KEY (queue, at, number));
        COMMIT"#
    );
    Ok(client.batch_execute(&create).await?)
}
