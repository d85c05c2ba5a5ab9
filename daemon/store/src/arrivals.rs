//! The first ids of the messages that have come here through another node.
//!
//! A middle node that has gone back in time is sent again what it had passed on, and passes it on under new ids of
//! its own. Only the first id then shows it to be a repeat.

use minicbor::{Decode, Encode};
use onceq_protocol::{ContextId, RangeSet};

use super::{
    StoreError, Txn,
    records::{ArrivalsId, Uptime},
    tables::ARRIVALS,
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// How many numbers a row covers. It is part of the format.
const PAGE_NUMBERS: u64 = 16_384;

#[derive(Debug, Default, Encode, Decode)]
pub struct Arrivals {
    #[n(0)]
    numbers: RangeSet,
    #[n(1)]
    pub last: Uptime,
}

/// Those of `numbers` that have come this way before.
pub fn among(txn: &mut Txn<'_>, way: u64, context: ContextId, numbers: &RangeSet) -> Result<RangeSet> {
    let mut found = RangeSet::default();
    for (page, numbers) in numbers.pages(PAGE_NUMBERS) {
        if let Some(arrivals) = txn.get(ARRIVALS, &(way, context, page))? {
            found.extend(&numbers.intersection(&arrivals.numbers));
        }
    }
    Ok(found)
}

/// Returns the rows that are new.
pub fn add(
    txn: &mut Txn<'_>,
    way: u64,
    context: ContextId,
    numbers: &RangeSet,
    now: Uptime,
) -> Result<Vec<ArrivalsId>> {
    let mut new = Vec::new();
    for (page, mut numbers) in numbers.pages(PAGE_NUMBERS) {
        let id = (way, context, page);
        match txn.get(ARRIVALS, &id)? {
            Some(earlier) => numbers.extend(&earlier.numbers),
            None => new.push(id),
        }
        txn.put(ARRIVALS, &id, &Arrivals { numbers, last: now })?;
    }
    Ok(new)
}
