//! The rows that have changed since the last checkpoint, as the commit log has them.

use std::collections::HashSet;

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    StoreError,
    row::{PAGE, ROW_OVERHEAD},
};

/// Beyond this, writing the rows in a record and again in redb costs more than a checkpoint.
pub(super) const RECORD_ROW_BYTES: usize = 1 << 20;
/// The most new pages that a checkpoint may need. On a full disk, a start has only the ballast for them.
const PAGE_BYTES: usize = 3 << 20;
const REMOVED: u32 = u32::MAX;

/// A table's slot, a key, and its value unless it was removed.
pub(super) type Change<'a> = (usize, &'a [u8], Option<&'a [u8]>);

#[derive(Default)]
pub(super) struct Changes {
    /// Those that are in no record yet.
    pub(super) unwritten: Vec<u8>,
    /// Hashes of all the rows, and their size if each is on a page of its own.
    rows: HashSet<u64>,
    page_bytes: usize,
    /// Once this is set, only a checkpoint can make them durable.
    pub(super) need_checkpoint: bool,
    /// If the store has a replica: those of the commit that is being made, however many they are.
    pub(super) copied: Option<Vec<u8>>,
}

impl Changes {
    /// Comes before [`Self::note`] for a row that is added after the last one whose key starts with `series`. Such rows
    /// share their pages, so only the first counts for a whole one.
    pub(super) fn note_appended(&mut self, slot: usize, series: &[u8], key: &[u8], value: &[u8]) {
        let size = key.len() + value.len() + ROW_OVERHEAD;
        if !self.rows.insert(xxh3_64_with_seed(series, !(slot as u64)))
            && size < PAGE / 4
            && self.rows.insert(xxh3_64_with_seed(key, slot as u64))
        {
            // A split leaves pages half full, and may leave them less.
            self.page_bytes += 3 * size;
        }
    }

    pub(super) fn note(&mut self, (slot, key, value): Change<'_>) {
        if let Some(copied) = &mut self.copied {
            encode(copied, (slot, key, value));
        }
        if self.need_checkpoint {
            return;
        }
        let size = key.len() + value.map_or(0, <[u8]>::len);
        if self.rows.insert(xxh3_64_with_seed(key, slot as u64)) {
            self.page_bytes += size.next_power_of_two().max(PAGE);
        }
        encode(&mut self.unwritten, (slot, key, value));
        self.need_checkpoint = self.unwritten.len() > RECORD_ROW_BYTES || self.page_bytes > PAGE_BYTES;
    }

    pub(super) fn note_checkpoint(&mut self) {
        *self = Self { copied: self.copied.take(), ..Self::default() };
    }
}

pub(super) fn encode(out: &mut Vec<u8>, (slot, key, value): Change<'_>) {
    out.put_u8(slot as u8);
    out.put_u32(key.len() as u32);
    out.put_u32(value.map_or(REMOVED, |value| value.len() as u32));
    out.put_slice(key);
    out.put_slice(value.unwrap_or_default());
}

/// The changes in the rows of one record.
pub(super) fn parse(mut bytes: &[u8]) -> impl Iterator<Item = Result<Change<'_>, StoreError>> {
    std::iter::from_fn(move || {
        (!bytes.is_empty()).then(|| {
            take(&mut bytes).ok_or_else(|| {
                bytes = &[];
                StoreError::Damaged("the rows of one of its last commits are malformed".into())
            })
        })
    })
}

fn take<'a>(bytes: &mut &'a [u8]) -> Option<Change<'a>> {
    let (slot, key, value) = (bytes.try_get_u8().ok()?, bytes.try_get_u32().ok()?, bytes.try_get_u32().ok()?);
    let key = bytes.split_off(..key as usize)?;
    Some((slot.into(), key, if value == REMOVED { None } else { Some(bytes.split_off(..value as usize)?) }))
}

#[test]
fn rows_that_are_appended_share_their_pages() {
    let rows_until_checkpoint = |logs: u64| {
        let mut changes = Changes::default();
        (0u64..).find(|nth| {
            let key = [nth % logs, *nth].map(u64::to_be_bytes).concat();
            changes.note_appended(0, &key[..8], &key, &[0; 100]);
            changes.note((0, &key, Some(&[0; 100])));
            changes.need_checkpoint
        })
    };
    assert_eq!(rows_until_checkpoint(1000), Some((PAGE_BYTES / PAGE) as u64));
    assert!((4000..10_000).contains(&rows_until_checkpoint(200).unwrap()));
}
