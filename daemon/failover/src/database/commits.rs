//! The commits since the image: appending, reading and deleting them.

use onceq_postgres::{Error, tokio_postgres::types::Type};
use onceq_store::replication::{Batch, Epoch};

use super::{
    BULK_PATIENCE, COMMIT_TABLES, DURABLY, IMPATIENTLY, Result, Session, bigint, get, number, number_or_null,
    schema::IMAGE_TABLES,
};

/// One read has the batches that begin within so many commits, and within so many bytes.
const READ_COMMITS: u64 = 1000;
const READ_BYTES: u64 = 4 << 20;

/// What has become of a batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Settled {
    Appended,
    /// It may yet be, but only once.
    NotYet,
    EpochHasEnded,
    /// The database lacks commits that it had confirmed.
    HasGoneBack,
}

/// How full the tables are.
#[derive(Debug, Clone, Default)]
pub(crate) struct Usage {
    /// For each table of commits: its bytes, and the commit after which its last batch begins.
    pub(crate) commits: [(u64, Option<u64>); COMMIT_TABLES],
    /// For each table of images that has any rows, its bytes.
    pub(crate) images: [Option<u64>; IMAGE_TABLES],
}

impl Session {
    /// This is the check of the epoch. It says whether the batch has been appended by this very call.
    pub(crate) async fn append(&mut self, epoch: Epoch, table: usize, batch: &Batch) -> Result<bool> {
        let (schema, commits) = (self.schema(), self.schema().commits(table));
        let [epoch_id, after, last] = [epoch.id, batch.after.commit, batch.last.commit].map(u64::cast_signed);
        let rows = if batch.after == batch.last {
            let sql = format!("SELECT head FROM {schema}.node WHERE epoch_id = $1 AND head = $2");
            self.query(&sql, &[bigint(&epoch_id), bigint(&after)]).await?
        } else {
            let sql = format!(
                "WITH checked AS (UPDATE {schema}.node SET head = $3 WHERE epoch_id = $1 AND head = $2 RETURNING 1)
                 INSERT INTO {commits} SELECT $2, $4 FROM checked RETURNING {DURABLY}"
            );
            let parameters = [bigint(&epoch_id), bigint(&after), bigint(&last), (&batch.bytes, Type::BYTEA)];
            self.query_within(BULK_PATIENCE, &sql, &parameters).await?
        };
        Ok(!rows.is_empty())
    }

    /// For a batch whose append has not said yes. It is a write, so it waits for an append that is still running, and
    /// is confirmed only once that is durable.
    pub(crate) async fn settle(&mut self, epoch: Epoch, batch: &Batch) -> Result<Settled> {
        let sql = format!(
            "UPDATE {}.node SET head = head WHERE {IMPATIENTLY} AND epoch_id = $1 RETURNING head, {DURABLY}",
            self.schema()
        );
        let rows = self.query(&sql, &[bigint(&epoch.id.cast_signed())]).await?;
        Ok(match rows.first().map(|row| number(row, "head")).transpose()? {
            None => Settled::EpochHasEnded,
            Some(head) if head == batch.last.commit => Settled::Appended,
            Some(head) if head == batch.after.commit => Settled::NotYet,
            Some(_) => Settled::HasGoneBack,
        })
    }

    /// Hands over the first batches among the commits after `after`, up to `last`.
    pub(crate) async fn read_commits(&mut self, after: u64, last: u64) -> Result<Vec<Vec<u8>>> {
        let tables: Vec<_> =
            (0..COMMIT_TABLES).map(|table| format!("TABLE {}", self.schema().commits(table))).collect();
        let sql = format!(
            "SELECT data FROM (
                 SELECT after, data, sum(octet_length(data)) OVER (ORDER BY after) - octet_length(data) AS before
                 FROM ({}) AS commits WHERE after >= $1 AND after < $2) AS counted
             WHERE before < {READ_BYTES} ORDER BY after",
            tables.join(" UNION ALL ")
        );
        let [after, end] = [after, last.min(after + READ_COMMITS)].map(u64::cast_signed);
        let rows = self.query_within(BULK_PATIENCE, &sql, &[bigint(&after), bigint(&end)]).await?;
        rows.iter().map(|row| get(row, "data")).collect()
    }

    pub(crate) async fn usage(&mut self) -> Result<Usage> {
        let commits = (0..COMMIT_TABLES).map(|table| (self.schema().commits(table), "after"));
        let images = (0..IMAGE_TABLES).map(|table| (self.schema().image(table), "image_id"));
        let of_table = |(nth, (table, key))| {
            format!(
                "SELECT {nth} AS nth, pg_total_relation_size('{table}') AS bytes, max({key}) AS last FROM {table}"
            )
        };
        let sql = commits.chain(images).enumerate().map(of_table).collect::<Vec<_>>().join(" UNION ALL ");
        let rows = self.query(&(sql + " ORDER BY nth"), &[]).await?;
        let tables = rows.iter().map(|row| Ok((number(row, "bytes")?, number_or_null(row, "last")?)));
        let (mut usage, tables) = (Usage::default(), tables.collect::<std::result::Result<Vec<_>, Error>>()?);
        for (slot, table) in usage.commits.iter_mut().zip(&tables) {
            *slot = *table;
        }
        for (slot, (bytes, last)) in usage.images.iter_mut().zip(tables.iter().skip(COMMIT_TABLES)) {
            *slot = last.and(Some(*bytes));
        }
        Ok(usage)
    }

    /// Empties a table of commits, if the image has them all.
    pub(crate) async fn delete_commits(&mut self, epoch: Epoch, table: usize) -> Result {
        let table = self.schema().commits(table);
        let condition = format!("image_id IS NOT NULL AND image_commit > (SELECT max(after) FROM {table})");
        self.truncate(&table, epoch.id, &condition).await
    }
}
