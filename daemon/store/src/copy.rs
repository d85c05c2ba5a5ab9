//! Reading every row of a store that may be damaged, and copying them to another.

use std::collections::BTreeMap;

use redb::{ReadTransaction, ReadableTable, ReadableTableMetadata, TableDefinition, TableError};

use super::{
    Progress, Store, StoreError,
    directory::guarded,
    tables::{JOURNAL, NAMES, NODE, is_sound_row},
};

type Result<T> = std::result::Result<T, StoreError>;
type Rows = redb::ReadOnlyTable<&'static [u8], &'static [u8]>;

/// How much is copied in one commit.
const COMMIT_BYTES: usize = 8 << 20;

/// How many rows could not be read, for each table that has any such. A table of which not even
/// that is known counts one.
pub(super) type Losses = BTreeMap<&'static str, u64>;

/// Hands each sound row to `each`. Its own errors end the walk; those of the store are counted.
pub(super) fn walk(
    from: &ReadTransaction,
    stage: &'static str,
    progress: Progress<'_>,
    mut each: impl FnMut(usize, &[u8], &[u8]) -> Result<()>,
) -> Result<Losses> {
    let open = |name| {
        guarded(|| match from.open_table(TableDefinition::new(name)) {
            Ok(rows) => Ok(Some((Rows::len(&rows)?, rows))),
            Err(TableError::TableDoesNotExist(_)) => Ok(None),
            Err(error) => Err(error.into()),
        })
    };
    let tables: Vec<_> = NAMES.iter().map(|name| open(name)).collect();
    let total = tables.iter().flatten().flatten().map(|(length, _)| length).sum();
    let (mut done, mut losses) = (0, Losses::new());
    for (slot, table) in tables.into_iter().enumerate() {
        let Ok(table) = table else {
            losses.insert(NAMES[slot], 1);
            continue;
        };
        let Some((length, rows)) = table else { continue };
        let (mut sound, mut failure) = (0, None);
        // A page that cannot be read ends the walk forwards, and what lies beyond it is read backwards.
        for backwards in [false, true] {
            let walked = guarded(|| {
                let mut range = rows.iter()?;
                // A damaged branch could lead round in a circle.
                for _ in 0..length.saturating_sub(sound) {
                    let Some(row) = (if backwards { range.next_back() } else { range.next() }) else { break };
                    let (key, value) = row?;
                    if is_sound_row(slot, key.value(), value.value()) {
                        if let Err(error) = each(slot, key.value(), value.value()) {
                            failure = Some(error);
                            break;
                        }
                        sound += 1;
                    }
                    done += 1;
                    progress(stage, done, total);
                }
                Ok(())
            });
            if walked.is_ok() {
                break;
            }
        }
        if let Some(failure) = failure {
            return Err(failure);
        }
        if sound != length {
            losses.insert(NAMES[slot], length.abs_diff(sound));
        }
    }
    Ok(losses)
}

/// Copies every sound row into an empty store.
pub(super) fn copy(from: &ReadTransaction, to: &mut Store, progress: Progress<'_>) -> Result<Losses> {
    // The copy is not to need the old store's journal.
    fill(to, |each| {
        walk(
            from,
            "Copying",
            progress,
            |slot, key, value| if slot == JOURNAL.slot { Ok(()) } else { each(slot, key, value) },
        )
    })
}

/// Fills an empty store with the rows that `produce` hands over.
pub(super) fn fill<T>(
    to: &mut Store,
    produce: impl FnOnce(&mut dyn FnMut(usize, &[u8], &[u8]) -> Result<()>) -> Result<T>,
) -> Result<T> {
    let mut batch = Batch { to, rows: Vec::new(), bytes: 0, live_bytes: 0 };
    let produced = produce(&mut |slot, key, value| {
        batch.bytes += key.len() + value.len() + size_of::<Row>();
        batch.rows.push((slot, key.to_vec(), value.to_vec()));
        if batch.bytes < COMMIT_BYTES { Ok(()) } else { batch.commit() }
    })?;
    batch.commit()?;
    let Batch { to, live_bytes, .. } = batch;
    to.transact(|txn| match txn.get(NODE, &())? {
        Some(mut node) => {
            node.live_bytes = live_bytes;
            txn.put(NODE, &(), &node)
        }
        None => Ok(()),
    })?;
    Ok(produced)
}

type Row = (usize, Vec<u8>, Vec<u8>);

struct Batch<'a> {
    to: &'a mut Store,
    rows: Vec<Row>,
    bytes: usize,
    live_bytes: u64,
}

impl Batch<'_> {
    fn commit(&mut self) -> Result<()> {
        (self.live_bytes, _) = self.to.transact(|txn| {
            txn.live_bytes = self.live_bytes;
            self.rows.drain(..).try_for_each(|(slot, key, value)| txn.put_bytes(slot, &key, &value))?;
            Ok(txn.live_bytes)
        })?;
        self.bytes = 0;
        Ok(())
    }
}
