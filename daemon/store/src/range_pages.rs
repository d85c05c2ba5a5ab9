//! Contexts and barriers on disk. One with many ranges keeps them in pages apart from its record, so that
//! a commit writes only the pages of the numbers that it changed.

use std::ops::Range;

use onceq_protocol::{Barrier, Context, ContextId, RangeSet};

use super::{
    StoreError, Txn,
    key::Key,
    records::{BarrierId, ContextRecord, QueueId, RangePage},
    tables::{BARRIER_PAGES, BARRIERS, CONTEXT_PAGES, CONTEXTS, Table},
};

type Result<T = ()> = std::result::Result<T, StoreError>;

#[derive(Debug, Clone, Copy)]
pub struct Paging {
    /// A record with more ranges than this is cut into pages.
    pub most_ranges: usize,
    /// How many numbers a page covers. It is part of the format.
    pub page_numbers: u64,
}

type Pages<K> = Table<(K, u64), RangePage>;

impl Paging {
    pub fn save_context(
        self,
        txn: &mut Txn<'_>,
        queue: QueueId,
        context: &Context,
        changed: RangeSet,
    ) -> Result {
        let Context { id, used, outcomes, withdrawn, kept, relayed, .. } = context;
        let page = |numbers: Range<u64>| RangePage {
            outcomes: outcomes.within(numbers.clone()),
            withdrawn: withdrawn.within(numbers.clone()),
            kept: kept.within(numbers.clone()),
            relayed: relayed.within(numbers),
            ..RangePage::default()
        };
        let size =
            (outcomes.entries() + withdrawn.entries() + kept.ranges().len() + relayed.ranges().len(), *used);
        let RangePage { outcomes, withdrawn, kept, relayed, .. } =
            self.save(txn, CONTEXT_PAGES, id, size, changed, page)?;
        let context =
            Context { outcomes, withdrawn, kept, relayed, lineage: context.lineage.clone(), ..*context };
        txn.put(CONTEXTS, id, &ContextRecord { queue, context })
    }

    pub fn save_barrier(
        self,
        txn: &mut Txn<'_>,
        id: &BarrierId,
        barrier: &Barrier,
        changed: RangeSet,
    ) -> Result {
        let page = |numbers: Range<u64>| RangePage {
            outcomes: barrier.outcomes.within(numbers.clone()),
            skipped: barrier.skipped.within(numbers.clone()),
            unreleased: barrier.unreleased.within(numbers.clone()),
            in_transit: barrier.in_transit.within(numbers.clone()),
            stopped: barrier.stopped.within(numbers),
            ..RangePage::default()
        };
        let size = (barrier.entries() as usize, barrier.through);
        let RangePage { outcomes, skipped, unreleased, in_transit, stopped, .. } =
            self.save(txn, BARRIER_PAGES, id, size, changed, page)?;
        let (lineage, destroyed) = (barrier.lineage.clone(), barrier.destroyed.clone());
        txn.put(
            BARRIERS,
            id,
            &Barrier { outcomes, skipped, unreleased, in_transit, stopped, lineage, destroyed, ..*barrier },
        )
    }

    /// Returns what is left for the record itself: all of it, or nothing.
    fn save<K: Key + Clone>(
        self,
        txn: &mut Txn<'_>,
        table: Pages<K>,
        owner: &K,
        (ranges, last): (usize, u64),
        changed: RangeSet,
        page: impl Fn(Range<u64>) -> RangePage,
    ) -> Result<RangePage> {
        let changed = match txn.first_key_in(table, pages_of(owner))? {
            Some(_) => changed,
            None if ranges > self.most_ranges => (1..last + 1).into(),
            None => return Ok(page(1..last + 1)),
        };
        let size = self.page_numbers;
        let indices: RangeSet =
            changed.ranges().map(|range| range.start / size..range.end.div_ceil(size)).collect();
        for index in indices.ranges().flatten() {
            match page(index * size..(index + 1) * size) {
                empty if empty == RangePage::default() => txn.remove(table, &(owner.clone(), index))?,
                page => txn.put(table, &(owner.clone(), index), &page)?,
            }
        }
        Ok(RangePage::default())
    }
}

fn pages_of<K: Clone>(owner: &K) -> Range<(K, u64)> {
    (owner.clone(), 0)..(owner.clone(), u64::MAX)
}

/// Every unfinished context, whole.
pub fn load_contexts(txn: &mut Txn<'_>) -> Result<Vec<ContextRecord>> {
    let mut records = txn.scan(CONTEXTS, .., usize::MAX)?;
    for (id, ContextRecord { context, .. }) in &mut records {
        txn.for_each(CONTEXT_PAGES, pages_of(id), |_, _, page| {
            context.outcomes.extend(&page.outcomes);
            context.withdrawn.extend(&page.withdrawn);
            context.kept.extend(&page.kept);
            context.relayed.extend(&page.relayed);
            Ok(())
        })?;
    }
    Ok(records.into_iter().map(|(_, record)| record).collect())
}

/// Every barrier that is not at rest, whole.
pub fn load_barriers(txn: &mut Txn<'_>) -> Result<Vec<(BarrierId, Barrier)>> {
    let mut barriers = txn.scan(BARRIERS, .., usize::MAX)?;
    for (id, barrier) in &mut barriers {
        txn.for_each(BARRIER_PAGES, pages_of(id), |_, _, page| {
            barrier.outcomes.extend(&page.outcomes);
            barrier.skipped.extend(&page.skipped);
            barrier.unreleased.extend(&page.unreleased);
            barrier.in_transit.extend(&page.in_transit);
            barrier.stopped.extend(&page.stopped);
            Ok(())
        })?;
    }
    Ok(barriers)
}

pub fn remove_context(txn: &mut Txn<'_>, id: ContextId) -> Result {
    txn.for_each(CONTEXT_PAGES, pages_of(&id), |txn, key, _| txn.remove(CONTEXT_PAGES, &key))?;
    txn.remove(CONTEXTS, &id)
}

pub fn remove_barrier(txn: &mut Txn<'_>, id: &BarrierId) -> Result {
    txn.for_each(BARRIER_PAGES, pages_of(id), |txn, key, _| txn.remove(BARRIER_PAGES, &key))?;
    txn.remove(BARRIERS, id)
}
