//! Finds the blocks that may have a key, by the key's hash.
//!
//! A hash picks a shard, and 32 more of its bits are its tag. On disk, a shard is its tags in order,
//! each with its block. New ones wait in memory, and in notes from which a start reads them back.
//! Every so many keys, the next shard in turn is rewritten with all that waits for it, so each write
//! takes many new keys. A Bloom filter for each shard keeps most searches off the disk.
//!
//! Memory is bounded: 8 MiB for the filters, and about 7 MiB for the keys that
//! wait. Beyond some six million keys the filters fill up, and more searches read a KiB of their shard.

use std::collections::BTreeSet;

use super::{
    StoreError, Txn,
    key_filter::{self, Filter},
    key_records::{Block, BlockId, Hasher, Heading, Note, ShardRecord},
    key_shard::{Entry, block_of, tag_of},
    key_waiting::Waiting,
    tables::{KEY_BLOCKS, KEY_INDEX, KEY_NOTES, KEY_SHARDS, KEYS_SWEPT, KEYS_WAITING},
};

type Result<T = ()> = std::result::Result<T, StoreError>;

const SHARDS: usize = 1024;
/// The least and the most keys between two merges. In between, it is a quarter of a shard.
pub const LEAST_STEP: u64 = 64;
const LONGEST_STEP: u64 = 1024;
/// A note counts as this many keys beside its own, which bounds the rows that a start reads.
const NOTE_WEIGHT: u64 = 4;
/// With the last block, an index of up to this many entries goes too.
const CLEARED_AT_ONCE: u64 = 1 << 20;
/// With more entries than this for one tag, a merge reads their blocks to see which are still needed.
const USES_KEPT: usize = 4;
/// After a start, one search in this many makes its shard's filter, so that no commit waits for them all.
const SEARCHES_PER_FILTER: u64 = 16;

/// A hash's shard and tag.
fn split(hash: u64) -> (usize, u32) {
    ((hash >> 32) as usize % SHARDS, hash as u32)
}

#[derive(Clone, Default)]
struct Shard {
    record: ShardRecord,
    waiting: Waiting,
    /// The serial of the note with the first of them.
    waiting_since: u64,
    /// Has the tags that are on disk, and those that wait.
    filter: Option<Filter>,
}

impl Shard {
    fn add(&mut self, serial: u64, tag: u32, block: BlockId) {
        if self.waiting.is_empty() {
            self.waiting_since = serial;
        }
        self.waiting.push(tag, block);
        self.filter.iter_mut().for_each(|filter| filter.insert(tag));
    }
}

#[derive(Clone)]
pub(super) struct KeyIndex {
    /// The first block that has not been looked at. Those before it go in any order.
    pub(super) swept: BlockId,
    hasher: Hasher,
    shards: Vec<Shard>,
    /// The shard to merge next, and the keys that have come or gone since the last merge.
    next: usize,
    owed: u64,
    least_step: u64,
    unfiltered_searches: u64,
}

impl KeyIndex {
    /// `least_step` is [`LEAST_STEP`], except where a test wants merges with few keys.
    pub(super) fn load(txn: &mut Txn<'_>, hasher: Hasher, least_step: u64) -> Result<Self> {
        let mut shards: Vec<_> = std::iter::repeat_with(Shard::default).take(SHARDS).collect();
        for (number, record) in txn.scan(KEY_SHARDS, ..SHARDS as u64, SHARDS)? {
            shards[number as usize].record = record;
        }
        txn.for_each(KEY_NOTES, .., |_, serial, Note { block, hashes }| {
            for (shard, tag) in hashes.into_iter().map(split) {
                if serial > shards[shard].record.through {
                    shards[shard].add(serial, tag, block);
                }
            }
            Ok(())
        })?;
        let last = (0..SHARDS).max_by_key(|shard| shards[*shard].record.through).unwrap_or(0);
        let swept = txn.get(KEYS_SWEPT, &())?.unwrap_or_default();
        let mut index = Self {
            swept,
            hasher,
            shards,
            next: (last + 1) % SHARDS,
            owed: 0,
            least_step,
            unfiltered_searches: 0,
        };
        // What the last start owed is not known.
        index.owed = index.step() - 1;
        Ok(index)
    }

    /// Removes all of it from the store.
    pub(super) fn clear(txn: &mut Txn<'_>, hasher: Hasher) -> Result<Self> {
        txn.clear(KEY_NOTES)?;
        txn.for_each(KEY_SHARDS, .., |txn, shard, mut record| record.replace(txn, shard, &[]))?;
        txn.clear(KEY_SHARDS)?;
        txn.clear(KEY_INDEX)?;
        txn.clear(KEYS_SWEPT)?;
        txn.clear(KEYS_WAITING)?;
        Self::load(txn, hasher, LEAST_STEP)
    }

    /// Looks in the blocks that may have it, latest use first, until `look` finds something. A block may
    /// be gone, or have another key with the same tag.
    pub(super) fn find<T>(
        &mut self,
        txn: &mut Txn<'_>,
        hash: u64,
        mut look: impl FnMut(&mut Txn<'_>, BlockId) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let (number, tag) = split(hash);
        let shard = &mut self.shards[number];
        if shard.filter.is_none() && shard.record.entries <= key_filter::MOST_TAGS {
            self.unfiltered_searches += 1;
            if self.unfiltered_searches.is_multiple_of(SEARCHES_PER_FILTER) {
                let stored = shard.record.read(txn, number as u64)?;
                shard.filter = filter_of(&[stored.as_chunks().0, &shard.waiting.entries()].concat(), None);
            }
        }
        if shard.filter.as_ref().is_some_and(|filter| !filter.may_have(tag)) {
            return Ok(None);
        }
        let mut search = |txn: &mut Txn<'_>, blocks: &mut dyn Iterator<Item = BlockId>| {
            blocks.map(|block| look(txn, block)).find_map(Result::transpose).transpose()
        };
        if let found @ Some(_) = search(txn, &mut shard.waiting.blocks_with(tag))? {
            return Ok(found);
        }
        let stored = shard.record.read_around(txn, number as u64, tag)?;
        search(txn, &mut stored.as_chunks().0.iter().rev().filter(|entry| tag_of(entry) == tag).map(block_of))
    }

    /// `serial` must be above all before it, and the block must be in the store.
    pub(super) fn add(&mut self, txn: &mut Txn<'_>, serial: u64, block: BlockId, hashes: Vec<u64>) -> Result {
        for (shard, tag) in hashes.iter().copied().map(split) {
            self.shards[shard].add(serial, tag, block);
        }
        self.owed += hashes.len() as u64 + NOTE_WEIGHT;
        txn.put(KEY_NOTES, &serial, &Note { block, hashes })?;
        self.catch_up(txn)
    }

    /// A block's entries go with later merges, which its going also pays for.
    pub(super) fn note_removal(&mut self, txn: &mut Txn<'_>, serial: u64, keys: usize) -> Result {
        txn.remove(KEY_NOTES, &serial)?;
        let entries = || self.shards.iter().map(|shard| shard.record.entries).sum::<u64>();
        if txn.count(KEY_BLOCKS)? == 0 && entries() <= CLEARED_AT_ONCE {
            *self = Self { least_step: self.least_step, ..Self::clear(txn, self.hasher)? };
            return Ok(());
        }
        // A merge writes its shard anew, and may free no segment.
        if txn.is_disk_tight {
            return Ok(());
        }
        self.owed += keys as u64;
        self.catch_up(txn)
    }

    fn step(&self) -> u64 {
        (self.shards[self.next].record.entries / 4).clamp(self.least_step, LONGEST_STEP)
    }

    fn catch_up(&mut self, txn: &mut Txn<'_>) -> Result {
        if self.owed < self.step() {
            return Ok(());
        }
        while let Some(owed) = self.owed.checked_sub(self.step()) {
            let is_used = |shard: &Shard| shard.record.entries > 0 || !shard.waiting.is_empty();
            let next = (self.next..SHARDS).chain(0..self.next).find(|shard| is_used(&self.shards[*shard]));
            self.owed = next.map_or(0, |_| owed);
            if let Some(shard) = next {
                self.merge(txn, shard)?;
                self.next = (shard + 1) % SHARDS;
            }
        }
        let needed = self
            .shards
            .iter()
            .filter(|shard| !shard.waiting.is_empty())
            .map(|shard| shard.waiting_since)
            .min();
        while let Some(serial) =
            txn.first_key(KEY_NOTES)?.filter(|serial| needed.is_none_or(|needed| *serial < needed))
        {
            txn.remove(KEY_NOTES, &serial)?;
        }
        Ok(())
    }

    fn merge(&mut self, txn: &mut Txn<'_>, number: usize) -> Result {
        let shard = &mut self.shards[number];
        let mut waiting = std::mem::take(&mut shard.waiting).entries();
        waiting.sort_by_key(tag_of);
        let mut entries = interleave(shard.record.read(txn, number as u64)?.as_chunks().0, &waiting);
        shard.record.kept = without_removed_blocks(txn, &mut entries, self.swept, shard.record.kept)?;
        if entries.windows(USES_KEPT + 1).any(|some| tag_of(&some[0]) == tag_of(&some[USES_KEPT])) {
            entries = without_earlier_uses(txn, self.hasher, number, &entries)?;
        }
        shard.record.replace(txn, number as u64, &entries)?;
        (shard.filter, shard.record.through) = (filter_of(&entries, shard.filter.take()), txn.serial());
        txn.put(KEY_SHARDS, &(number as u64), &shard.record)
    }
}

/// Blocks from `swept` on go in order. Each of those before it has to be looked up, which is done whenever
/// their entries have doubled since there were `kept`. Returns the new such count.
fn without_removed_blocks(
    txn: &mut Txn<'_>,
    entries: &mut Vec<Entry>,
    swept: BlockId,
    kept: u64,
) -> Result<u64> {
    let (first, first_unswept) = (txn.first_key(KEY_BLOCKS)?, txn.first_key_in(KEY_BLOCKS, swept..)?);
    entries.retain(|entry| {
        let block = block_of(entry);
        (if block < swept { first } else { first_unswept }).is_some_and(|first| block >= first)
    });
    let old = |entries: &[Entry]| -> Vec<_> {
        entries.iter().map(block_of).filter(|block| *block < swept).collect()
    };
    let blocks = if first < Some(swept) { old(entries) } else { Vec::new() };
    if blocks.len() as u64 <= 2 * kept {
        return Ok(kept.min(blocks.len() as u64));
    }
    let mut removed = BTreeSet::new();
    for block in BTreeSet::from_iter(blocks) {
        removed.extend(txn.first_key_in(KEY_BLOCKS, block..=block)?.is_none().then_some(block));
    }
    entries.retain(|entry| !removed.contains(&block_of(entry)));
    Ok(old(entries).len() as u64)
}

/// A key that is used again and again would else make its shard grow without bound.
fn without_earlier_uses(
    txn: &mut Txn<'_>,
    hasher: Hasher,
    shard: usize,
    entries: &[Entry],
) -> Result<Vec<Entry>> {
    let mut kept = Vec::with_capacity(entries.len());
    for same_tag in entries.chunk_by(|one, other| tag_of(one) == tag_of(other)) {
        if same_tag.len() <= USES_KEPT {
            kept.extend(same_tag);
            continue;
        }
        let (start, mut seen) = (kept.len(), BTreeSet::new());
        for entry in same_tag.iter().rev() {
            let Some(block) = Block::load(txn, block_of(entry))? else { continue };
            let (Heading { queue, scope, .. }, before) = (block.heading, seen.len());
            let keys = block.entries().map(|entry| entry.key);
            let with_tag = keys.filter(|key| split(hasher.hash(queue, scope, key)) == (shard, tag_of(entry)));
            seen.extend(with_tag.map(|key| (queue, scope, key.to_vec())));
            kept.extend((seen.len() > before).then_some(entry));
        }
        kept[start..].reverse();
    }
    Ok(kept)
}

/// Both are in the order of their tags. Among equals, the old come first.
fn interleave(mut old: &[Entry], new: &[Entry]) -> Vec<Entry> {
    let mut all = Vec::with_capacity(old.len() + new.len());
    for entry in new {
        let before;
        (before, old) = old.split_at(old.iter().take_while(|old| tag_of(old) <= tag_of(entry)).count());
        all.extend_from_slice(before);
        all.push(*entry);
    }
    all.extend_from_slice(old);
    all
}

/// With room for the tags that come before the next merge.
fn filter_of(entries: &[Entry], old: Option<Filter>) -> Option<Filter> {
    Filter::new(
        entries.iter().map(tag_of),
        (entries.len() as u64 / 4).clamp(LEAST_STEP, LONGEST_STEP) as usize,
        old,
    )
}

#[cfg(test)]
mod tests {
    use onceq_protocol::{ContextId, StoreId};

    use super::*;
    use crate::{
        DataDir,
        keys::{self, Keys},
        records::Uptime,
    };

    /// All fall in three shards, so that those have many chunks and outgrow their filters.
    fn hashes(block: u64) -> Vec<u64> {
        let mut random = fastrand::Rng::with_seed(block);
        (0..101).map(|_| random.u64(..3 << 32)).collect()
    }

    fn is_found(index: &mut KeyIndex, txn: &mut Txn<'_>, hash: u64, block: u64) -> bool {
        index.find(txn, hash, |_, id| Ok((id.0 == block).then_some(()))).unwrap().is_some()
    }

    fn in_new_store(story: impl FnOnce(&mut Txn<'_>) -> Result) {
        let folder = tempfile::tempdir().unwrap();
        DataDir::lock(folder.path()).unwrap().open_store(64 << 20).unwrap().transact(story).unwrap();
    }

    #[test]
    fn a_key_that_is_used_again_and_again_keeps_only_its_last_use() {
        in_new_store(|txn| {
            let mut keys = Keys::load(txn, StoreId(0), LEAST_STEP)?;
            let (queue, scope) = Default::default();
            for round in 0..500 {
                // The window shrinks, so the blocks go in another order than they came.
                let until = Uptime(1000 - round);
                let heading =
                    Heading { queue, scope, origin: scope, context: ContextId::NONE, until, first_ids: None };
                let uses = (0..2000).map(|nth| keys::Entry { key: b"k", number: nth, digest: round });
                keys.add(txn, heading, uses.take(if round % 100 == 0 { 2000 } else { 2 }))?;
                let last = keys.find(txn, queue, scope, b"k")?.unwrap();
                assert_eq!((last.digest, last.id.number), (round, if round % 100 == 0 { 1999 } else { 1 }));
            }
            let entries: u64 = txn.scan(KEY_SHARDS, .., SHARDS)?.iter().map(|(_, shard)| shard.entries).sum();
            assert!(entries == 1 && txn.count(KEY_NOTES)? < 20, "{entries}");
            Ok(())
        });
    }

    #[test]
    fn every_hash_is_found_through_merges_and_starts_until_its_block_goes() {
        const BLOCKS: u64 = 3000;
        let story = |txn: &mut Txn<'_>| {
            let (mut index, mut serials) = (KeyIndex::load(txn, Hasher(0), LEAST_STEP)?, Vec::new());
            for block in 0..BLOCKS {
                serials.push(txn.serial());
                txn.put_bytes(KEY_BLOCKS.slot, &block.to_be_bytes(), b"")?;
                index.add(txn, serials[block as usize], BlockId(block), hashes(block))?;
                if block % 101 == 0 {
                    index = KeyIndex::load(txn, Hasher(0), LEAST_STEP)?;
                }
                for earlier in [block, block / 2] {
                    for hash in hashes(earlier).into_iter().step_by(20) {
                        assert!(is_found(&mut index, txn, hash, earlier), "{earlier} at {block}");
                    }
                }
            }
            assert!(index.shards[0].record.entries > key_filter::MOST_TAGS && txn.count(KEY_NOTES)? < 40);
            for block in 0..BLOCKS {
                assert!(is_found(&mut index, txn, hashes(block)[0], block));
                txn.remove(KEY_BLOCKS, &BlockId(block))?;
                index.note_removal(txn, serials[block as usize], 101)?;
                assert!(
                    index.shards[1].record.entries < 35 * (BLOCKS - block) + 2 * LONGEST_STEP,
                    "at {block}"
                );
            }
            assert_eq!(
                [txn.count(KEY_NOTES)?, txn.count(KEY_SHARDS)?, txn.count(crate::tables::RUNS)?],
                [0; 3]
            );
            Ok(())
        };
        in_new_store(story);
    }
}
