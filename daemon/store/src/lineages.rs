//! The older parts of lineages. The newest part of each is in its owner's record, which most commits
//! write anyway.

use std::ops::Range;

use onceq_protocol::Lineage;

use super::{StoreError, Txn, key::Key, tables::Table};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// The rows of one lineage, each under its last number.
pub struct Filed<K> {
    pub table: Table<(K, u64), Lineage>,
    pub owner: K,
}

impl<K: Key + Clone> Filed<K> {
    pub fn add(&self, txn: &mut Txn<'_>, part: &Lineage) -> Result {
        txn.put(self.table, &self.key(part.numbers().end - 1), part)
    }

    /// Up to `most` tags of `numbers`, from the first that is still kept.
    pub fn read(
        &self,
        txn: &mut Txn<'_>,
        newest: &Lineage,
        numbers: Range<u64>,
        most: usize,
    ) -> Result<Lineage> {
        let mut found = Lineage::default();
        let filed_end = if newest.commits() > 0 { newest.numbers().start } else { 0 };
        let mut next = numbers.start;
        while next < filed_end.min(numbers.end)
            && found.commits() < most
            && let Some(((_, last), part)) = txn.first(self.table, self.key(next)..self.key(filed_end))?
        {
            found.extend(&part.within(numbers.clone()));
            next = last + 1;
        }
        found.extend(&newest.within(numbers));
        found.truncate(most);
        Ok(found)
    }

    /// Removes up to `most` rows that end by `last`, oldest first, and says how many.
    pub fn remove_through(&self, txn: &mut Txn<'_>, last: u64, most: usize) -> Result<usize> {
        let rows = txn.scan(self.table, self.key(0)..=self.key(last), most)?;
        rows.iter().try_for_each(|(key, _)| txn.remove(self.table, key))?;
        Ok(rows.len())
    }

    fn key(&self, last: u64) -> (K, u64) {
        (self.owner.clone(), last)
    }
}
