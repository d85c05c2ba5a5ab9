//! The image: all of the store at one commit, in parts.

use onceq_postgres::tokio_postgres::{Row, types::Type};
use onceq_store::replication::{Epoch, Position};

use super::{
    BULK_PATIENCE, DURABLY, Result, Session, bigint, get, number, number_or_null, schema::IMAGE_TABLES,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Image {
    /// It is random, so the parts that an earlier epoch still adds belong to no image.
    pub(crate) id: u64,
    pub(crate) table: usize,
    pub(crate) parts: u64,
    pub(crate) position: Position,
}

impl Image {
    /// The table that is free for the image after `last`.
    pub(crate) fn table_after(last: Option<Self>) -> usize {
        last.map_or(0, |last| (last.table + 1) % IMAGE_TABLES)
    }

    pub(super) fn read(node: &Row) -> Result<Option<Self>> {
        let Some(id) = number_or_null(node, "image_id")? else { return Ok(None) };
        let epoch = Epoch { number: number(node, "image_epoch")?, id: number(node, "image_epoch_id")? };
        Ok(Some(Self {
            id,
            table: number(node, "image_table")? as usize % IMAGE_TABLES,
            parts: number(node, "image_parts")?,
            position: Position { epoch, commit: number(node, "image_commit")? },
        }))
    }
}

impl Session {
    /// Adds the part that follows those which `image` counts.
    pub(crate) async fn add_image_part(&mut self, image: Image, data: &[u8]) -> Result {
        let sql = format!("INSERT INTO {} VALUES ($1, $2, $3)", self.schema().image(image.table));
        let [id, part] = [image.id, image.parts].map(u64::cast_signed);
        self.query_within(BULK_PATIENCE, &sql, &[bigint(&id), bigint(&part), (&data, Type::BYTEA)])
            .await
            .map(drop)
    }

    /// Makes it the node's image, if all its parts are there and the epoch is still this one. It says whether it has.
    pub(crate) async fn finish_image(&mut self, epoch: Epoch, image: Image) -> Result<bool> {
        let Image { id, table, parts, position } = image;
        let sql = format!(
            "UPDATE {}.node SET (image_id, image_table, image_parts, image_epoch, image_epoch_id, image_commit) =
                 ($2, {table}, $3, $4, $5, $6)
             WHERE epoch_id = $1 AND head >= $6 AND (image_id IS NULL OR image_commit <= $6)
               AND (SELECT count(*) FROM {} WHERE image_id = $2) = $3
             RETURNING {DURABLY}",
            self.schema(),
            self.schema().image(table)
        );
        let numbers = [epoch.id, id, parts, position.epoch.number, position.epoch.id, position.commit];
        let numbers = numbers.map(u64::cast_signed);
        Ok(!self.query(&sql, &numbers.each_ref().map(bigint)).await?.is_empty())
    }

    /// None if the image has been deleted meanwhile.
    pub(crate) async fn read_image_part(&mut self, image: Image, part: u64) -> Result<Option<Vec<u8>>> {
        let sql = format!(
            "SELECT data FROM {} WHERE image_id = $1 AND part = $2",
            self.schema().image(image.table)
        );
        let [id, part] = [image.id, part].map(u64::cast_signed);
        let rows = self.query_within(BULK_PATIENCE, &sql, &[bigint(&id), bigint(&part)]).await?;
        rows.first().map(|row| get(row, "data")).transpose()
    }

    /// Empties a table of images, unless the node's is in it.
    pub(crate) async fn delete_images(&mut self, epoch: Epoch, table: usize) -> Result {
        let condition = format!("(image_id IS NULL OR image_table <> {table})");
        self.truncate(&self.schema().image(table), epoch.id, &condition).await
    }
}
