//! The node's stable state, in one redb file and its journal. `docs/store.md` describes the format.

mod audit;
mod backup;
mod commit;
mod copy;
mod directory;
mod disk;
mod error;
pub mod holds;
mod journal;
mod key;
pub mod key_index;
mod key_records;
pub mod keys;
pub mod lineages;
pub mod log;
mod maintenance;
mod overlay;
pub mod range_pages;
pub mod records;
mod repair;
mod row;
mod rules;
pub mod tables;
mod trust;
mod txn;
pub mod webhook;

pub use backup::{Snapshot, may_be_backup, verify_backup};
pub use commit::Pace;
pub use directory::{BALLAST_BYTES, DataDir};
pub use disk::Disk;
pub use error::StoreError;
pub use journal::Journal;
pub use maintenance::{Findings, Progress};
pub use range_pages::Paging;
use redb::{
    Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition, TableError, WriteTransaction,
};
pub use row::seal_row;
pub use rules::QueueRules;
pub use tables::is_sound_row;
pub use trust::Trust;
pub use txn::Txn;

/// The format that this release writes. A store of an earlier one lacks tables and fields, and is otherwise the same.
pub const FORMAT: u64 = 3;

/// Plain redb types, so that every release can read the version of every other.
const FORMAT_TABLE: TableDefinition<&[u8], u64> = TableDefinition::new("format");
const FORMAT_KEY: &[u8] = b"onceq";

/// An open store.
pub struct Store {
    /// Has the commits that are only in the journal. It must be dropped before the database.
    journalled: Option<WriteTransaction>,
    journal: Journal,
    db: Database,
}

impl Store {
    /// Makes an empty store on an empty backend.
    pub fn create(
        backend: impl StorageBackend,
        journal: Journal,
        cache_size: usize,
    ) -> Result<Self, StoreError> {
        let db = Database::builder().set_cache_size(cache_size).create_with_backend(backend)?;
        let store = Self { journalled: None, journal, db };
        store.write_format()?;
        Ok(store)
    }

    /// Opens a store that exists. An empty backend is an error, never a new store.
    pub fn open(
        backend: impl StorageBackend,
        journal: Journal,
        cache_size: usize,
    ) -> Result<Self, StoreError> {
        let mut store = Self::open_without_replay(backend, journal, cache_size)?;
        store.replay()?;
        Ok(store)
    }

    fn open_without_replay(
        backend: impl StorageBackend,
        journal: Journal,
        cache_size: usize,
    ) -> Result<Self, StoreError> {
        // The last process may have grown the file and died before its sync. Recovery writes that length
        // into the header, and a power cut must not then keep the header and lose the length.
        backend.sync_data().map_err(redb::StorageError::from)?;
        // After a crash, redb would take a file of any length at its word.
        let (length, declared) =
            (backend.len().map_err(redb::StorageError::from)?, declared_length(&backend)?);
        if length < declared {
            return Err(StoreError::Damaged(format!("it is truncated, to {length} bytes of {declared}")));
        }
        let db = Database::builder().set_cache_size(cache_size).create_with_backend(backend)?;
        let format = match db.begin_read()?.open_table(FORMAT_TABLE) {
            Ok(table) => table.get(FORMAT_KEY)?.map(|format| format.value()),
            Err(TableError::Storage(error)) => return Err(error.into()),
            Err(_) => None,
        };
        let store = Self { journalled: None, journal, db };
        match format {
            Some(FORMAT) => {}
            Some(1..FORMAT) => store.write_format()?,
            Some(other) => return Err(StoreError::Format(other)),
            None => return Err(StoreError::Damaged("it has no format version".into())),
        }
        Ok(store)
    }

    fn write_format(&self) -> Result<(), StoreError> {
        let write = self.begin()?;
        write.open_table(FORMAT_TABLE)?.insert(FORMAT_KEY, FORMAT)?;
        Ok(write.commit()?)
    }

    /// Moves pages to the front of the file, and cuts off the rest.
    pub fn compact_in_place(&mut self) -> Result<(), StoreError> {
        self.settle()?;
        match self.db.compact(redb::CompactionMode::Balanced) {
            // A backup is reading it.
            Err(redb::CompactionError::TransactionInProgress) => return Ok(()),
            other => other?,
        };
        // Its commits leave nothing for quick repair, so one of the usual kind follows.
        Ok(self.begin()?.commit()?)
    }

    pub fn close(mut self) -> Result<(), StoreError> {
        self.settle()?;
        Ok(self.db.close()?)
    }
}

/// The length of the file according to redb's header.
fn declared_length(backend: &impl StorageBackend) -> Result<u64, StoreError> {
    let mut header = [0; 32];
    match backend.len().map_err(redb::StorageError::from)? {
        0 => return Err(StoreError::Damaged("the file is empty".into())),
        1..32 => {}
        _ => backend.read(0, &mut header).map_err(redb::StorageError::from)?,
    }
    if !header.starts_with(b"redb") {
        return Err(StoreError::Damaged("it does not begin as a store does".into()));
    }
    let (fields, _) = header.as_chunks();
    let [page, region_head, region_data, full_regions, trailing] =
        [3, 4, 5, 6, 7].map(|field| u64::from(u32::from_le_bytes(fields[field])));
    let last_region = if trailing > 0 { region_head + trailing } else { 0 };
    Ok(full_regions
        .saturating_mul(region_head + region_data)
        .saturating_add(1 + last_region)
        .saturating_mul(page))
}
