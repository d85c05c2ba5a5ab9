//! A node's tables.

use std::fmt;

use onceq_api::Name;

use super::{Result, Session};

/// The layout that this release makes and reads.
pub(super) const LAYOUT: u64 = 1;
/// Commits and images go into tables in turn, since only emptying a whole table gives its disk back at once.
pub(crate) const COMMIT_TABLES: usize = 3;
pub(super) const IMAGE_TABLES: usize = 2;

/// Each node has its own. It is shown in quotes, and no name has a character that they would not cover.
pub(crate) struct Schema(String);

impl Schema {
    pub(crate) fn of(node: &Name) -> Self {
        Self(format!("\"onceq_{node}\""))
    }

    pub(super) fn commits(&self, table: usize) -> String {
        format!("{self}.commits_{table}")
    }

    pub(super) fn image(&self, table: usize) -> String {
        format!("{self}.image_{table}")
    }

    fn definition(&self) -> String {
        let commits = (0..COMMIT_TABLES).map(|table| (self.commits(table), "after bigint PRIMARY KEY"));
        let images = (0..IMAGE_TABLES)
            .map(|table| (self.image(table), "image_id bigint, part bigint, PRIMARY KEY (image_id, part)"));
        // The server would otherwise spend most of its time on trying to compress messages.
        let bulk = commits.chain(images).map(|(table, key)| {
            format!(
                "CREATE TABLE {table} ({key}, data bytea NOT NULL); ALTER TABLE {table} ALTER data SET STORAGE EXTERNAL;"
            )
        });
        format!(
            "CREATE TABLE {self}.node (
                 only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
                 layout bigint NOT NULL DEFAULT {LAYOUT},
                 key text,
                 group_id bigint NOT NULL DEFAULT 0,
                 began_empty boolean NOT NULL DEFAULT true,
                 epoch bigint NOT NULL DEFAULT 0,
                 epoch_id bigint NOT NULL DEFAULT 0,
                 head bigint NOT NULL DEFAULT 0,
                 image_id bigint, image_table bigint, image_parts bigint,
                 image_epoch bigint, image_epoch_id bigint, image_commit bigint,
                 restored_in bigint, restored_at timestamptz);
             INSERT INTO {self}.node DEFAULT VALUES;
             CREATE TABLE {self}.epochs (epoch bigint PRIMARY KEY, epoch_id bigint NOT NULL, after bigint NOT NULL);
             CREATE TABLE {self}.processes (
                 id bigint PRIMARY KEY,
                 host text NOT NULL,
                 version text NOT NULL,
                 epoch_id bigint,
                 applied bigint,
                 lag_seconds float8 NOT NULL,
                 seen_at timestamptz NOT NULL,
                 timeout interval NOT NULL);
             {}",
            bulk.collect::<String>()
        )
    }
}

impl fmt::Display for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Session {
    /// Makes the tables, unless they are there. A schema that is there already needs no right to make one.
    pub(crate) async fn create_tables(&mut self) -> Result {
        let schema = self.schema();
        let sql = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(hashtext('{schema}'));
             DO $$ BEGIN
               IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = (parse_ident('{schema}')::name[])[1]) THEN
                 CREATE SCHEMA {schema};
               END IF;
               IF to_regclass('{schema}.node') IS NULL THEN {} END IF;
             END $$;
             COMMIT",
            schema.definition()
        );
        self.script(&sql).await
    }
}
