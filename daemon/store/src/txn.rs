//! Typed, checksummed access to the tables within one transaction.

use std::{
    collections::BTreeMap,
    ops::{Bound, ControlFlow, Range, RangeBounds},
};

use redb::{ReadableTable, ReadableTableMetadata, TableDefinition, WriteTransaction};

use super::{
    StoreError,
    attachments::KnownAttachments,
    changes::{self, Changes},
    commit_log::CommitLog,
    key::Key,
    records::{LogId, Run},
    row::{PAGE, ROW_OVERHEAD, Raw, Record, read_key, seal, unseal},
    tables::{NAMES, Table},
};

type Result<T> = std::result::Result<T, StoreError>;
type OpenTable<'t> = redb::Table<'t, &'static [u8], &'static [u8]>;

/// The last run of each log that this transaction has appended to, not yet written.
type OpenRuns = BTreeMap<LogId, OpenRun>;

pub(super) struct OpenRun {
    pub(super) start: u64,
    pub(super) run: Run,
    /// Where its bytes are in the commit log, among those of other runs, and how many they are.
    pub(super) positions: Vec<Range<u64>>,
    pub(super) bytes: usize,
}

pub struct Txn<'t> {
    write: &'t WriteTransaction,
    tables: Vec<Option<OpenTable<'t>>>,
    rows_changed: u64,
    changes: &'t mut Changes,
    pub(super) commit_log: &'t mut CommitLog,
    pub(super) attachments: &'t mut KnownAttachments,
    pub(super) open_runs: OpenRuns,
    /// The counters that the node's record keeps for the store. The engine lends them to each
    /// transaction, and writes them back.
    pub last_serial: u64,
    pub live_bytes: u64,
    /// If the engine sets this, work that only tidies and needs disk is left out.
    pub is_disk_tight: bool,
}

impl<'t> Txn<'t> {
    pub(super) fn new(
        write: &'t WriteTransaction,
        changes: &'t mut Changes,
        commit_log: &'t mut CommitLog,
        attachments: &'t mut KnownAttachments,
    ) -> Self {
        let tables = NAMES.iter().map(|_| None).collect();
        Self {
            write,
            tables,
            rows_changed: 0,
            changes,
            commit_log,
            attachments,
            open_runs: OpenRuns::new(),
            last_serial: 0,
            live_bytes: 0,
            is_disk_tight: false,
        }
    }

    pub fn has_written(&self) -> bool {
        self.rows_changed > 0
    }

    /// A measure of its work, and of the new pages that its commit needs.
    pub fn rows_changed(&self) -> u64 {
        self.rows_changed
    }

    /// How many rows each table has.
    #[cfg(feature = "planted-faults")]
    pub fn row_counts(&mut self) -> Result<std::collections::BTreeMap<&'static str, u64>> {
        NAMES.iter().enumerate().map(|(slot, name)| Ok((*name, self.open(slot)?.len()?))).collect()
    }

    pub(super) fn ask_for_checkpoint(&mut self) {
        self.changes.need_checkpoint = true;
    }

    /// A number that this store has not given out before.
    pub fn serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    pub fn get<K: Key, V: Record>(&mut self, table: Table<K, V>, key: &K) -> Result<Option<V>> {
        let key = key.to_bytes();
        self.open(table.slot)?
            .get(key.as_slice())?
            .map(|value| unseal(table.name(), &key, value.value()))
            .transpose()
    }

    pub fn put<K: Key, V: Record>(&mut self, table: Table<K, V>, key: &K, record: &V) -> Result<()> {
        let key = key.to_bytes();
        self.put_bytes(table.slot, &key, &seal(&key, record)?)
    }

    pub fn remove<K: Key, V>(&mut self, table: Table<K, V>, key: &K) -> Result<()> {
        self.remove_bytes(table.slot, &key.to_bytes())
    }

    pub fn count<K, V>(&mut self, table: Table<K, V>) -> Result<u64> {
        Ok(self.open(table.slot)?.len()?)
    }

    pub fn first<K: Key, V: Record>(
        &mut self,
        table: Table<K, V>,
        keys: impl RangeBounds<K>,
    ) -> Result<Option<(K, V)>> {
        Ok(self.scan(table, keys, 1)?.pop())
    }

    pub fn first_key<K: Key, V>(&mut self, table: Table<K, V>) -> Result<Option<K>> {
        self.first_key_in(table, ..)
    }

    pub fn first_key_in<K: Key, V>(
        &mut self,
        table: Table<K, V>,
        keys: impl RangeBounds<K>,
    ) -> Result<Option<K>> {
        let mut first = None;
        self.visit(table.slot, keys, |key, _| {
            first = Some(read_key(table.name(), key)?);
            Ok(ControlFlow::Break(()))
        })?;
        Ok(first)
    }

    /// Up to `limit` rows, in order.
    pub fn scan<K: Key, V: Record>(
        &mut self,
        table: Table<K, V>,
        keys: impl RangeBounds<K>,
        limit: usize,
    ) -> Result<Vec<(K, V)>> {
        let mut rows = Vec::new();
        self.visit(table.slot, keys, |key, value| {
            rows.push((read_key(table.name(), key)?, unseal(table.name(), key, value)?));
            Ok(if rows.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(rows)
    }

    /// Hands every row among `keys` to `each`, which may write to any table.
    pub fn for_each<K: Key + Clone, V: Record>(
        &mut self,
        table: Table<K, V>,
        keys: impl RangeBounds<K>,
        mut each: impl FnMut(&mut Self, K, V) -> Result<()>,
    ) -> Result<()> {
        let mut start = keys.start_bound().cloned();
        loop {
            let rows = self.scan(table, (start, keys.end_bound().cloned()), 256)?;
            let Some((last, _)) = rows.last() else { return Ok(()) };
            start = Bound::Excluded(last.clone());
            rows.into_iter().try_for_each(|(key, record)| each(self, key, record))?;
        }
    }

    pub(super) fn clear<K: Key + Clone, V: Record>(&mut self, table: Table<K, V>) -> Result<()> {
        self.for_each(table, .., |txn, key, _| txn.remove(table, &key))
    }

    pub(super) fn visit_raw<K: Key>(
        &mut self,
        table: Table<K, Raw>,
        keys: impl RangeBounds<K>,
        mut each: impl FnMut(K, &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        self.visit(table.slot, keys, |key, value| Ok(each(read_key(table.name(), key)?, value)))
    }

    fn visit<K: Key>(
        &mut self,
        slot: usize,
        keys: impl RangeBounds<K>,
        mut each: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let (start, end) = (keys.start_bound().map(Key::to_bytes), keys.end_bound().map(Key::to_bytes));
        let bounds: (Bound<&[u8]>, Bound<&[u8]>) =
            (start.as_ref().map(Vec::as_slice), end.as_ref().map(Vec::as_slice));
        for row in self.open(slot)?.range(bounds)? {
            let (key, value) = row?;
            if each(key.value(), value.value())?.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// For a new row that follows all others with the same first part of their key.
    pub(super) fn put_last<A: Key, B: Key, V: Record>(
        &mut self,
        table: Table<(A, B), V>,
        key: &(A, B),
        record: &V,
    ) -> Result<()> {
        let (series, key) = (key.0.to_bytes(), key.to_bytes());
        let value = seal(&key, record)?;
        self.changes.note_appended(table.slot, &series, &key, &value);
        self.put_bytes(table.slot, &key, &value)
    }

    /// Makes the changes that one record has.
    pub(super) fn replay(&mut self, rows: &[u8]) -> Result<()> {
        changes::parse(rows).try_for_each(|change| match change? {
            (slot, ..) if slot >= NAMES.len() => {
                Err(StoreError::Damaged("its last commits are from a later release".into()))
            }
            (slot, key, Some(value)) => self.put_bytes(slot, key, value),
            (slot, key, None) => self.remove_bytes(slot, key),
        })
    }

    pub(super) fn put_bytes(&mut self, slot: usize, key: &[u8], value: &[u8]) -> Result<()> {
        let old = self.open(slot)?.insert(key, value)?.map_or(0, |old| footprint(key, old.value()));
        self.rows_changed += 1;
        self.changes.note((slot, key, Some(value)));
        self.live_bytes = (self.live_bytes + footprint(key, value)).saturating_sub(old);
        Ok(())
    }

    pub(super) fn remove_bytes(&mut self, slot: usize, key: &[u8]) -> Result<()> {
        let old = self.open(slot)?.remove(key)?.map(|old| footprint(key, old.value()));
        if let Some(old) = old {
            self.rows_changed += 1;
            self.changes.note((slot, key, None));
            self.live_bytes = self.live_bytes.saturating_sub(old);
        }
        Ok(())
    }

    fn open(&mut self, slot: usize) -> Result<&mut OpenTable<'t>> {
        Ok(match &mut self.tables[slot] {
            Some(table) => table,
            closed => closed.insert(self.write.open_table(TableDefinition::new(NAMES[slot]))?),
        })
    }
}

/// The disk that a row takes, judged generously. A large one has a leaf to itself, whose size is a
/// power of two; small ones share leaves that may be half empty.
fn footprint(key: &[u8], value: &[u8]) -> u64 {
    let size = key.len() + value.len() + ROW_OVERHEAD;
    (if size > PAGE / 2 { size.next_power_of_two() } else { 2 * size }) as u64
}
