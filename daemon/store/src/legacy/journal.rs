//! The journal of format 2: a file with the last commits of a node that was stopped while it was busy.

use std::collections::BTreeMap;

use bytes::Buf;
use minicbor::{Decode, Encode};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::StoreError;

type Result<T = ()> = std::result::Result<T, StoreError>;

/// Each record stands twice, and each copy starts a block.
const BLOCK: usize = 4096;
/// The checksum, the epoch, the number and the length.
const HEAD_BYTES: usize = 24;
/// The epoch of the record at the start, which shows whose journal this is and gives its size.
const HEADING: u64 = 0;
/// Far above any journal's size.
pub(crate) const LARGEST: u64 = 64 << 20;

/// In the store, while commits may be in the journal.
#[derive(Debug, Clone, Copy, Encode, Decode)]
pub struct JournalMark {
    /// Seeds the checksums.
    #[n(0)]
    id: u64,
    /// Went up each time that the journal started again from its front.
    #[n(1)]
    epoch: u64,
}

/// Hands over the rows of each commit that followed `mark`, in order. If it finds that some are lost, it stops
/// there and says why.
pub(crate) fn replay(
    journal: &[u8],
    mark: JournalMark,
    each: &mut dyn FnMut(&[u8]) -> Result,
) -> Result<Option<&'static str>> {
    let found: BTreeMap<_, _> =
        (0..journal.len()).step_by(BLOCK).filter_map(|at| read_record(mark.id, &journal[at..])).collect();
    for (expected, ((_, number), rows)) in (0..).zip(found.range((mark.epoch, 0)..=(mark.epoch, u32::MAX))) {
        if *number != expected {
            return Ok(Some("a commit in its journal cannot be read"));
        }
        each(rows)?;
    }
    Ok(match found.get(&(HEADING, 0)) {
        None => Some("its journal, which has its last commits, is missing or is another store's"),
        Some(size) if **size > (journal.len() as u64).to_be_bytes()[..] => Some("its journal is truncated"),
        Some(_) if found.keys().any(|(epoch, _)| *epoch > mark.epoch) => Some("it is older than its journal"),
        Some(_) => None,
    })
}

/// Its epoch and number, and its payload.
fn read_record(id: u64, mut bytes: &[u8]) -> Option<((u64, u32), &[u8])> {
    let checksum = bytes.try_get_u64().ok()?;
    let mut rest = bytes;
    let (epoch, number, length) =
        (rest.try_get_u64().ok()?, rest.try_get_u32().ok()?, rest.try_get_u32().ok()?);
    let payload = rest.get(..length as usize)?;
    (xxh3_64_with_seed(&bytes[..HEAD_BYTES - 8 + payload.len()], id) == checksum)
        .then_some(((epoch, number), payload))
}
