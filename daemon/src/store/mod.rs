//! The node's stable state, in one redb file. `docs/store.md` describes the format.

mod audit;
mod backup;
mod copy;
mod directory;
mod error;
pub(crate) mod holds;
mod key;
pub(crate) mod log;
mod maintenance;
mod mend;
mod overlay;
pub(crate) mod records;
pub(crate) mod tables;
mod txn;

pub use backup::{Snapshot, may_be_backup, verify_backup};
pub use directory::DataDir;
pub use error::StoreError;
pub use maintenance::{Findings, Progress};
pub(crate) use txn::Txn;
pub use txn::{is_sound_row, seal_row};

use redb::{Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition, TableError};

/// The format that this release writes.
pub const FORMAT: u64 = 1;

/// Plain redb types, so that every release can read the version of every other.
const FORMAT_TABLE: TableDefinition<&[u8], u64> = TableDefinition::new("format");
const FORMAT_KEY: &[u8] = b"onceq";

/// An open store.
pub struct Store {
    db: Database,
}

impl Store {
    /// Makes an empty store on an empty backend.
    pub fn create(backend: impl StorageBackend, cache_size: usize) -> Result<Self, StoreError> {
        let store = Self { db: Database::builder().set_cache_size(cache_size).create_with_backend(backend)? };
        let write = store.begin()?;
        write.open_table(FORMAT_TABLE)?.insert(FORMAT_KEY, FORMAT)?;
        write.commit()?;
        Ok(store)
    }

    /// Opens a store that exists. An empty backend is an error, never a new store.
    pub fn open(backend: impl StorageBackend, cache_size: usize) -> Result<Self, StoreError> {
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
        match format {
            Some(FORMAT) => Ok(Self { db }),
            Some(other) => Err(StoreError::Format(other)),
            None => Err(StoreError::Damaged("it has no format version".into())),
        }
    }

    /// Runs `work` in one transaction, and returns only once all that it wrote is on disk. Also says
    /// whether it wrote anything: work that only reads costs no commit.
    pub(crate) fn transact<T>(
        &self,
        work: impl FnOnce(&mut Txn<'_>) -> Result<T, StoreError>,
    ) -> Result<(T, bool), StoreError> {
        let write = self.begin()?;
        let mut txn = Txn::new(&write);
        let value = work(&mut txn)?;
        let wrote = txn.has_written();
        #[cfg(feature = "planted-faults")]
        if wrote && txn.deferred {
            drop(txn);
            let mut write = write;
            write.set_durability(redb::Durability::None)?;
            write.commit()?;
            return Ok((value, wrote));
        }
        drop(txn);
        if wrote {
            write.commit()?;
        } else {
            write.abort()?;
        }
        Ok((value, wrote))
    }

    /// Moves pages to the front of the file, and cuts off the rest.
    pub(crate) fn compact_in_place(&mut self) -> Result<(), StoreError> {
        match self.db.compact(redb::CompactionMode::Balanced) {
            // A backup is reading it.
            Err(redb::CompactionError::TransactionInProgress) => return Ok(()),
            other => other?,
        };
        // Its commits leave nothing for quick repair, so one of the usual kind follows.
        Ok(self.begin()?.commit()?)
    }

    pub fn close(self) -> Result<(), StoreError> {
        Ok(self.db.close()?)
    }

    /// Every write begins here, since redb's settings last for one transaction. Durability is
    /// `Immediate` by default.
    fn begin(&self) -> Result<redb::WriteTransaction, StoreError> {
        let mut write = self.db.begin_write()?;
        // In one phase, a damaged last commit would be dropped in silence at the next start.
        write.set_two_phase_commit(true);
        // Without this, a start after a crash reads the whole file twice.
        write.set_quick_repair(true);
        Ok(write)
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
