//! How many copies of each message that a peer has published here have yet to end. The peer is told of one outcome
//! for them all.

use std::{iter, ops::Range};

use minicbor::{Decode, Encode};
use onceq_protocol::{Outcome, Outcomes, Progress, RangeSet};

use super::{StoreError, Txn, records::BarrierId, tables::COPIES_LEFT};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// How many numbers a row covers. It is part of the format.
const PAGE_NUMBERS: u64 = 512;

/// Each after how many numbers in a row have it.
#[derive(Debug, Default, Encode, Decode)]
#[cbor(transparent)]
pub struct CopiesLeft(#[n(0)] Vec<(u16, Left)>);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
struct Left {
    #[n(0)]
    copies: u32,
    /// Of those that have ended, the outcome that speaks for all.
    #[n(1)]
    outcome: Option<Outcome>,
}

/// A message that has one copy needs no count.
pub fn add(txn: &mut Txn<'_>, barrier: &BarrierId, numbers: Range<u64>, copies: u32) -> Result {
    change(txn, barrier, &numbers.into(), |_, left| left.copies += copies)
}

/// One copy of each of `numbers` has ended. Returns the outcomes that are to be told: those of last copies, and with
/// `hastens_failure` any failure.
pub fn end(
    txn: &mut Txn<'_>,
    barrier: &BarrierId,
    numbers: &RangeSet,
    outcome: Outcome,
    hastens_failure: bool,
) -> Result<Outcomes> {
    let mut certain: Vec<(Outcome, Range<u64>)> = Vec::new();
    change(txn, barrier, numbers, |number, left| {
        let rank = |outcome: &Outcome| Progress::Ended(*outcome).rank();
        let outcome = left.outcome.filter(|earlier| rank(earlier) <= rank(&outcome)).unwrap_or(outcome);
        let copies = left.copies.saturating_sub(1);
        *left = Left { copies, outcome: (copies > 0).then_some(outcome) };
        match certain.last_mut() {
            _ if copies > 0 && !(hastens_failure && outcome.state().is_failure()) => {}
            Some((last, numbers)) if (*last, numbers.end) == (outcome, number) => numbers.end += 1,
            _ => certain.push((outcome, number..number + 1)),
        }
    })?;
    let mut outcomes = Outcomes::default();
    for (outcome, numbers) in certain {
        outcomes.insert(outcome, numbers);
    }
    Ok(outcomes)
}

fn change(
    txn: &mut Txn<'_>,
    barrier: &BarrierId,
    numbers: &RangeSet,
    mut each: impl FnMut(u64, &mut Left),
) -> Result {
    for (page, numbers) in numbers.pages(PAGE_NUMBERS) {
        let key = (barrier.clone(), page);
        let stored = txn.get(COPIES_LEFT, &key)?.unwrap_or_default().0;
        let stored = stored.into_iter().flat_map(|(count, left)| iter::repeat_n(left, count.into()));
        let mut all: Vec<_> =
            stored.chain(iter::repeat(Left::default())).take(PAGE_NUMBERS as usize).collect();
        for number in numbers.ranges().flatten() {
            each(number, &mut all[(number % PAGE_NUMBERS) as usize]);
        }
        let packed: Vec<_> = all.chunk_by(PartialEq::eq).map(|same| (same.len() as u16, same[0])).collect();
        match packed[..] {
            [(_, Left { copies: 0, .. })] => txn.remove(COPIES_LEFT, &key)?,
            _ => txn.put(COPIES_LEFT, &key, &CopiesLeft(packed))?,
        }
    }
    Ok(())
}
