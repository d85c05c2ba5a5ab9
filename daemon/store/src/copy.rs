//! Reading every row of a store that may be damaged, and copying them to another.

use std::{collections::BTreeMap, ops::Bound};

use bytes::Bytes;
use redb::{ReadTransaction, ReadableTable, ReadableTableMetadata, TableDefinition, TableError};

use super::{
    Progress, Store, StoreError,
    bodies::{self, Originals},
    log::RunKey,
    panics::guarded,
    records::{Extent, Run},
    row::{seal, unseal},
    tables::{COMMIT_LOG, JOURNAL, MEMBERSHIP, NAMES, NODE, RUNS, is_sound_row},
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
    skipped_slot: Option<usize>,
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
    for (slot, table) in tables.into_iter().enumerate().filter(|(slot, _)| Some(*slot) != skipped_slot) {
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

/// Whether a table speaks of a store's own files, and so has no place in a copy.
pub(super) fn is_about_files(slot: usize) -> bool {
    [JOURNAL.slot, COMMIT_LOG.slot, MEMBERSHIP.slot].contains(&slot)
}

/// Copies every sound row into an empty store. Its runs still point into the old commit log, until [`copy_bodies`].
pub(super) fn copy_rows(from: &ReadTransaction, to: &mut Store, progress: Progress<'_>) -> Result<Losses> {
    let mut filling = Filling::new(to);
    let losses =
        walk(from, None, "Copying", progress, |slot, key, value| filling.add(slot, key, value, None))?;
    filling.finish().map(|()| losses)
}

/// `read` reads the old commit log.
pub(super) fn copy_bodies(
    read: &dyn Fn(&[Extent]) -> Result<Bytes>,
    to: &mut Store,
    progress: Progress<'_>,
) -> Result<()> {
    let (mut next, mut done, total) = (Some(Bound::Unbounded), 0, to.transact(|txn| txn.count(RUNS))?);
    let mut originals = Originals::default();
    while let Some(mut start) = next {
        next = to.transact(|txn| {
            let mut bytes = 0;
            while bytes < COMMIT_BYTES {
                let Some((key, mut run)) = txn.first(RUNS, (start, Bound::Unbounded))? else {
                    return Ok(None);
                };
                (start, done) = (Bound::Excluded(key), done + 1);
                progress("Copying messages", done, total);
                if let Some(twin) = originals.twin_of(key, &run) {
                    bodies::store_as_twin(txn, &mut run, twin)?;
                    txn.put(RUNS, &key, &run)?;
                    bytes += size_of::<Run>();
                } else if !run.is_in_blob() {
                    let live = read(&run.live_extents())?;
                    bodies::store(txn, &mut run, &live)?;
                    txn.put(RUNS, &key, &run)?;
                    bytes += live.len() + size_of::<Run>();
                }
            }
            Ok(Some(start))
        })?;
    }
    Ok(())
}

/// Fills an empty store with rows.
pub(super) struct Filling<'a> {
    to: &'a mut Store,
    rows: Vec<Row>,
    bytes: usize,
    live_bytes: u64,
}

/// The bytes of the messages that a run has left.
pub(super) enum Bodies {
    Own(Vec<u8>),
    /// They are those of this earlier run.
    Shared(RunKey),
}

struct Row {
    slot: usize,
    key: Vec<u8>,
    value: Vec<u8>,
    bodies: Option<Bodies>,
}

impl<'a> Filling<'a> {
    pub(super) fn new(to: &'a mut Store) -> Self {
        Self { to, rows: Vec::new(), bytes: 0, live_bytes: 0 }
    }

    pub(super) fn add(
        &mut self,
        slot: usize,
        key: &[u8],
        value: &[u8],
        bodies: Option<Bodies>,
    ) -> Result<()> {
        if !is_about_files(slot) {
            let body_bytes = if let Some(Bodies::Own(bytes)) = &bodies { bytes.len() } else { 0 };
            self.bytes += key.len() + value.len() + body_bytes + size_of::<Row>();
            self.rows.push(Row { slot, key: key.into(), value: value.into(), bodies });
        }
        if self.bytes < COMMIT_BYTES { Ok(()) } else { self.commit() }
    }

    fn commit(&mut self) -> Result<()> {
        self.live_bytes = self.to.transact(|txn| {
            txn.live_bytes = self.live_bytes;
            for Row { slot, key, mut value, bodies } in self.rows.drain(..) {
                if let Some(bodies) = bodies {
                    let mut run = unseal(RUNS.name(), &key, &value)?;
                    match bodies {
                        Bodies::Own(bytes) => bodies::store(txn, &mut run, &bytes)?,
                        Bodies::Shared(twin) => bodies::store_as_twin(txn, &mut run, twin)?,
                    }
                    value = seal(&key, &run)?;
                }
                txn.put_bytes(slot, &key, &value)?;
            }
            Ok(txn.live_bytes)
        })?;
        self.bytes = 0;
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.commit()?;
        self.to.transact(|txn| match txn.get(NODE, &())? {
            Some(mut node) => {
                node.live_bytes = self.live_bytes;
                txn.put(NODE, &(), &node)
            }
            None => Ok(()),
        })
    }
}
