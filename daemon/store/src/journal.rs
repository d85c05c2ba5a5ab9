//! The journal, which makes a small commit durable with one write and one sync.
//!
//! A commit of redb's takes two syncs and a dozen scattered pages. So while commits follow each other
//! closely, one redb transaction stays open, and the rows that each changes are appended here. redb
//! commits when the journal is full or the node falls quiet, and its [`Mark`] says what to replay.
//!
//! Each record is written twice. With one copy, damage to the last record could not be told from a
//! write that a power cut tore, and a commit that had been answered would be dropped in silence.

use std::collections::{BTreeMap, HashSet};

use bytes::{Buf, BufMut};
use minicbor::{Decode, Encode};
use redb::{StorageBackend, StorageError};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::StoreError;

type Result<T = ()> = std::result::Result<T, StoreError>;

/// Each copy has whole blocks to itself, so that no write disturbs a sector of another.
const BLOCK: usize = 4096;
/// The checksum, the epoch, the number and the length.
const HEAD_BYTES: usize = 24;
/// Beyond this, writing the rows twice here and again in redb costs more than redb's own commit.
const CHANGES_BYTES: usize = 96 << 10;
/// Each row may be on a page of its own, and on a full disk a replay has only the ballast for them.
const EPOCH_ROWS: usize = 768;
/// The epoch of the record at the start, which shows whose journal this is and gives its size.
const HEADING: u64 = 0;
/// Far above any journal's size.
const LARGEST: u64 = 64 << 20;
const REMOVED: u32 = u32::MAX;

/// In the store, while commits may be in the journal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Mark {
    /// Seeds the checksums. It is secret, so that no body of a message can pass for a record.
    #[n(0)]
    id: u64,
    /// Goes up each time that the journal starts again from its front.
    #[n(1)]
    epoch: u64,
}

/// The rows that a transaction has changed, or None if they are not wanted or are too many.
#[derive(Default)]
pub(super) struct Changes(Option<Vec<u8>>);

impl Changes {
    pub(super) fn wanted() -> Self {
        Self(Some(Vec::with_capacity(BLOCK)))
    }

    pub(super) fn are_few(&self) -> bool {
        self.0.is_some()
    }

    /// A row with no value is removed.
    pub(super) fn note(&mut self, slot: usize, key: &[u8], value: Option<&[u8]>) {
        self.0.take_if(|bytes| bytes.len() + key.len() + value.map_or(0, <[u8]>::len) > CHANGES_BYTES);
        if let Some(bytes) = &mut self.0 {
            bytes.put_u8(slot as u8);
            bytes.put_u32(key.len() as u32);
            bytes.put_u32(value.map_or(REMOVED, |value| value.len() as u32));
            bytes.put_slice(key);
            bytes.put_slice(value.unwrap_or_default());
        }
    }
}

/// A table's slot, a key, and its value unless it was removed.
type Change<'a> = (usize, &'a [u8], Option<&'a [u8]>);

fn take_change<'a>(bytes: &mut &'a [u8]) -> Option<Change<'a>> {
    let (slot, key, value) = (bytes.try_get_u8().ok()?, bytes.try_get_u32().ok()?, bytes.try_get_u32().ok()?);
    let key = bytes.split_off(..key as usize)?;
    Some((slot.into(), key, if value == REMOVED { None } else { Some(bytes.split_off(..value as usize)?) }))
}

pub struct Journal {
    file: Box<dyn StorageBackend>,
    size: u64,
    next_id: u64,
    mark: Option<Mark>,
    /// The records of this epoch, and where the next goes.
    records: u32,
    end: u64,
    /// Hashes of the rows that they change.
    rows: HashSet<u64>,
}

impl Journal {
    /// `random` must be secret, and different each time. The file is not touched until it is needed.
    pub fn new(file: impl StorageBackend, size: u64, random: u64) -> Self {
        Self {
            file: Box::new(file),
            size,
            next_id: random,
            mark: None,
            records: 0,
            end: 0,
            rows: HashSet::new(),
        }
    }

    pub(super) fn mark(&self) -> Option<Mark> {
        self.mark
    }

    /// Gives the mark for a commit of redb's that is to be followed by records. None may be appended
    /// until that commit is on disk.
    pub(super) fn restart(&mut self) -> Result<Mark> {
        let mark = match self.mark {
            Some(mark) => Mark { epoch: mark.epoch + u64::from(self.records > 0), ..mark },
            None => self.write_heading()?,
        };
        (self.mark, self.records, self.end) = (Some(mark), 0, 2 * BLOCK as u64);
        self.rows.clear();
        Ok(mark)
    }

    /// For a commit of redb's that removes the mark.
    pub(super) fn end(&mut self) {
        self.mark = None;
    }

    /// Returns once the changes are on disk, or says that it cannot take them.
    pub(super) fn append(&mut self, changes: &Changes) -> Result<bool> {
        let (Some(mark), Some(changes)) = (self.mark, &changes.0) else { return Ok(false) };
        let record = record(mark, self.records, changes);
        let mut rest = &changes[..];
        self.rows.extend(
            std::iter::from_fn(|| take_change(&mut rest))
                .map(|(slot, key, _)| xxh3_64_with_seed(key, slot as u64)),
        );
        if self.end + record.len() as u64 > self.size || self.rows.len() > EPOCH_ROWS {
            return Ok(false);
        }
        self.write(self.end, &record)?;
        (self.records, self.end) = (self.records + 1, self.end + record.len() as u64);
        Ok(true)
    }

    /// Makes the next commit one of redb's.
    #[cfg(feature = "planted-faults")]
    pub(super) fn fill(&mut self) {
        (self.records, self.end) = (self.records + 1, self.size);
    }

    fn write_heading(&mut self) -> Result<Mark> {
        self.next_id = self.next_id.wrapping_add(1);
        let mut bytes = record(Mark { id: self.next_id, epoch: HEADING }, 0, &self.size.to_be_bytes());
        // With every block written once, a sync has none of the file system's own records to wait for.
        if self.file.len().map_err(StorageError::from)? != self.size {
            self.file.set_len(self.size).map_err(StorageError::from)?;
            bytes.resize(self.size as usize, 0);
        }
        // Large writes would be cached as large pages, and each sync would then write one whole.
        for (offset, block) in (0..).step_by(BLOCK).zip(bytes.chunks(BLOCK)) {
            self.file.write(offset, block).map_err(StorageError::from)?;
        }
        self.file.sync_data().map_err(StorageError::from)?;
        Ok(Mark { id: self.next_id, epoch: HEADING + 1 })
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result {
        Ok(self.file.write(offset, bytes).and_then(|()| self.file.sync_data()).map_err(StorageError::from)?)
    }

    /// Hands over the changes that followed `mark`, in order. If it finds that some are lost, it stops
    /// there and says why.
    pub(super) fn replay(
        &self,
        mark: Mark,
        mut each: impl FnMut(Change<'_>) -> Result,
    ) -> Result<Option<&'static str>> {
        let mut bytes = vec![0; self.file.len().map_err(StorageError::from)?.min(LARGEST) as usize];
        self.file.read(0, &mut bytes).map_err(StorageError::from)?;
        let found: BTreeMap<_, _> =
            (0..bytes.len()).step_by(BLOCK).filter_map(|at| read_record(mark.id, &bytes[at..])).collect();
        for (expected, (&(_, number), mut changes)) in (0..).zip(
            found.range((mark.epoch, 0)..=(mark.epoch, u32::MAX)).map(|(place, changes)| (place, *changes)),
        ) {
            if number != expected {
                return Ok(Some("a commit in its journal cannot be read"));
            }
            while !changes.is_empty() {
                each(
                    take_change(&mut changes)
                        .ok_or(StoreError::Broken("a record of the journal is malformed"))?,
                )?;
            }
        }
        Ok(match found.get(&(HEADING, 0)) {
            None => Some("its journal, which has its last commits, is missing or is another store's"),
            Some(size) if **size > (bytes.len() as u64).to_be_bytes()[..] => Some("its journal is truncated"),
            Some(_) if found.keys().any(|(epoch, _)| *epoch > mark.epoch) => {
                Some("it is older than its journal")
            }
            Some(_) => None,
        })
    }
}

/// Both copies.
fn record(mark: Mark, number: u32, payload: &[u8]) -> Vec<u8> {
    let length = (HEAD_BYTES + payload.len()).next_multiple_of(BLOCK);
    let mut bytes = Vec::with_capacity(2 * length);
    bytes.put_u64(0);
    bytes.put_u64(mark.epoch);
    bytes.put_u32(number);
    bytes.put_u32(payload.len() as u32);
    bytes.put_slice(payload);
    let checksum = xxh3_64_with_seed(&bytes[8..], mark.id);
    bytes[..8].copy_from_slice(&checksum.to_be_bytes());
    bytes.resize(length, 0);
    bytes.extend_from_within(..);
    bytes
}

/// Its epoch and number, and its payload.
fn read_record(id: u64, mut bytes: &[u8]) -> Option<((u64, u32), &[u8])> {
    let checksum = bytes.try_get_u64().ok()?;
    let mut rest = bytes;
    let (epoch, number, length) =
        (rest.try_get_u64().ok()?, rest.try_get_u32().ok()?, rest.try_get_u32().ok()?);
    let payload = rest.get(..length as usize)?;
    (xxh3_64_with_seed(&bytes[..HEAD_BYTES - 8 + payload.len()], id) == checksum)
        .then_some(((epoch, number), payload))
}
