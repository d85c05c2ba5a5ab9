//! Images: all of a store at one commit, as batches that a follower with an empty store can take.

use std::mem::take;

use redb::{ReadableTable, TableDefinition};

use super::{
    Membership, Position, Result,
    batch::{Head, Writer},
};
use crate::{
    Snapshot, StoreError,
    bodies::Originals,
    copy::{is_about_files, walk},
    records::Run,
    row::{read_key, unseal},
    tables::{MEMBERSHIP, RUNS},
};

impl Snapshot {
    /// For a store that has a replica.
    pub fn position(&self) -> Result<Position> {
        let rows = self.rows.open_table(TableDefinition::<&[u8], &[u8]>::new(MEMBERSHIP.name()))?;
        let row =
            ReadableTable::get(&rows, &[][..])?.ok_or(StoreError::Broken("the store has no replica"))?;
        Ok(unseal::<Membership>(MEMBERSHIP.name(), &[], row.value())?.confirmed)
    }

    /// Hands over the parts in order. Each ends with the row that takes it beyond `part_bytes`.
    pub fn write_image(self, part_bytes: usize, mut each: impl FnMut(Vec<u8>) -> Result) -> Result {
        let position = self.position()?;
        let head = Head { follows_checkpoint: false, after: position, last: position };
        let (mut part, mut originals) = (Writer::default(), Originals::default());
        let losses = walk(&self.rows, None, "", &mut |_, _, _| {}, |slot, key, value| {
            if slot == RUNS.slot {
                let run = unseal::<Run>(RUNS.name(), key, value)?;
                if originals.twin_of(read_key(RUNS.name(), key)?, &run).is_none() {
                    for extent in run.live_extents() {
                        part.add_bodies(extent.offset, &self.commit_log.read(&[extent])?);
                    }
                }
            }
            if !is_about_files(slot) {
                part.add_row((slot, key, Some(value)));
            }
            if part.length() < part_bytes { Ok(()) } else { each(take(&mut part).finish(head)) }
        })?;
        match losses.keys().next() {
            Some(table) => Err(StoreError::Damaged(format!("the table `{table}` cannot be read whole"))),
            None => each(part.finish(head)),
        }
    }
}
