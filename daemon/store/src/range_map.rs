//! A value for each of some numbers, stored with one row for each stretch of numbers that have the same.

use std::ops::Range;

use minicbor::{Decode, Encode};

use super::{StoreError, Txn, key::Key, row::Record, tables::Table};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// Its row's key has the number after its last.
#[derive(Debug, Clone, Encode, Decode)]
pub struct Stretch<V> {
    #[n(0)]
    start: u64,
    #[n(1)]
    pub value: V,
}

pub struct RangeMap<K, V> {
    pub table: Table<(K, u64), Stretch<V>>,
    pub owner: K,
}

impl<K: Key + Clone, V: Record + Clone + PartialEq> RangeMap<K, V> {
    /// The first stretch of `numbers` that has a value.
    pub fn first(&self, txn: &mut Txn<'_>, numbers: Range<u64>) -> Result<Option<(Range<u64>, V)>> {
        let found = self.whole(txn, numbers.clone())?;
        Ok(found.map(|(whole, value)| (whole.start.max(numbers.start)..whole.end.min(numbers.end), value)))
    }

    pub fn get(&self, txn: &mut Txn<'_>, number: u64) -> Result<Option<V>> {
        Ok(self.first(txn, number..number + 1)?.map(|(_, value)| value))
    }

    pub fn set(&self, txn: &mut Txn<'_>, mut numbers: Range<u64>, value: V) -> Result {
        self.remove(txn, numbers.clone())?;
        if let Some((before, other)) = self.whole(txn, numbers.start.saturating_sub(1)..numbers.start)?
            && other == value
        {
            txn.remove(self.table, &(self.owner.clone(), before.end))?;
            numbers.start = before.start;
        }
        self.put(txn, numbers, value)
    }

    pub fn remove(&self, txn: &mut Txn<'_>, numbers: Range<u64>) -> Result {
        while let Some((whole, value)) = self.whole(txn, numbers.clone())? {
            txn.remove(self.table, &(self.owner.clone(), whole.end))?;
            self.put(txn, whole.start..numbers.start, value.clone())?;
            self.put(txn, numbers.end..whole.end, value)?;
        }
        Ok(())
    }

    /// Removes up to `most` rows, and says whether that was all.
    pub fn clear(&self, txn: &mut Txn<'_>, most: usize) -> Result<bool> {
        let rows = txn.scan(self.table, (self.owner.clone(), 0)..=(self.owner.clone(), u64::MAX), most)?;
        rows.iter().try_for_each(|(key, _)| txn.remove(self.table, key))?;
        Ok(rows.len() < most)
    }

    fn whole(&self, txn: &mut Txn<'_>, numbers: Range<u64>) -> Result<Option<(Range<u64>, V)>> {
        if numbers.is_empty() {
            return Ok(None);
        }
        let keys = (self.owner.clone(), numbers.start + 1)..=(self.owner.clone(), u64::MAX);
        let found =
            txn.first(self.table, keys)?.map(|((_, end), Stretch { start, value })| (start..end, value));
        Ok(found.filter(|(whole, _)| whole.start < numbers.end))
    }

    fn put(&self, txn: &mut Txn<'_>, Range { start, end }: Range<u64>, value: V) -> Result {
        if start >= end {
            return Ok(());
        }
        txn.put(self.table, &(self.owner.clone(), end), &Stretch { start, value })
    }
}
