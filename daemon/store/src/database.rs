//! Opening redb's file, which may be damaged, and beginning a write to it.

use std::sync::Arc;

use redb::{
    Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition, TableError, WriteTransaction,
};

use super::{FORMAT, StoreError, guarded_pages::GuardedPages, overlay::Overlay, panics::guarded};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// Plain redb types, so that every release can read the version of every other.
const FORMAT_TABLE: TableDefinition<&[u8], u64> = TableDefinition::new("format");
const FORMAT_KEY: &[u8] = b"onceq";
/// The byte of redb's header whose lowest bit says which of its two commits is the last.
const FLAGS_OFFSET: u64 = 9;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Opening {
    /// Every page is held against its checksum, and the record of free pages is made afresh.
    Verified,
    /// Only the header and the record of free pages are read.
    Quick,
    /// The same, as if a truncated file went on with zeros.
    Padded,
    /// The same, with the commit that the header does not name as the last.
    OtherCommit,
}

pub(super) fn create(file: Arc<dyn StorageBackend>, cache_size: usize) -> Result<(Database, Overlay)> {
    let overlay = Overlay::new(file, 0).map_err(redb::StorageError::from)?;
    Ok((Database::builder().set_cache_size(cache_size).create_with_backend(overlay.clone())?, overlay))
}

/// Nothing reaches the file until the overlay lets it through. An empty file is an error, never a new store.
pub(super) fn open(
    file: Arc<dyn StorageBackend>,
    cache_size: usize,
    how: Opening,
) -> Result<(Database, Overlay)> {
    // After a crash, redb would take a file of any length at its word.
    let (length, declared) = (file.len().map_err(redb::StorageError::from)?, declared_length(&*file)?);
    if length < declared && how != Opening::Padded {
        return Err(StoreError::Damaged(format!("it is truncated, to {length} bytes of {declared}")));
    }
    let overlay = Overlay::new(file, declared).map_err(redb::StorageError::from)?;
    if how == Opening::OtherCommit {
        let mut flags = [0];
        let flipped = overlay
            .read(FLAGS_OFFSET, &mut flags)
            .and_then(|()| overlay.write(FLAGS_OFFSET, &[flags[0] ^ 1]));
        flipped.map_err(redb::StorageError::from)?;
    }
    guarded(|| {
        let mut builder = Database::builder();
        builder.set_cache_size(cache_size).set_check_integrity_on_open(how == Opening::Verified);
        let db = match how {
            Opening::Verified => builder.create_with_backend(GuardedPages::new(overlay.clone()))?,
            _ => builder.create_with_backend(overlay.clone())?,
        };
        let format = match db.begin_read()?.open_table(FORMAT_TABLE) {
            Ok(table) => table.get(FORMAT_KEY)?.map(|format| format.value()),
            Err(TableError::Storage(error)) => return Err(error.into()),
            Err(_) => None,
        };
        match format {
            Some(1..=FORMAT) => Ok((db, overlay)),
            Some(other) => Err(StoreError::Format(other)),
            None => Err(StoreError::Damaged("it has no format version".into())),
        }
    })
}

pub(super) fn write_format(write: &WriteTransaction) -> Result {
    write.open_table(FORMAT_TABLE)?.insert(FORMAT_KEY, FORMAT)?;
    Ok(())
}

/// Every write begins here, since redb's settings last for one transaction. Durability is `Immediate` by default.
pub(super) fn begin(db: &Database) -> Result<WriteTransaction> {
    let mut write = db.begin_write()?;
    // In one phase, a damaged last commit would be dropped in silence at the next start.
    write.set_two_phase_commit(true);
    // Without this, a file with one damaged page could not be opened even for a salvage.
    write.set_quick_repair(true);
    Ok(write)
}

/// The length of the file according to redb's header.
fn declared_length(backend: &dyn StorageBackend) -> Result<u64> {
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
