//! The keys that applications have given their messages.
//!
//! A row for each random key would dirty a page for each. So keys are packed into blocks as they come,
//! a block goes whole when its time is up, and the [`KeyIndex`] says which block has a key. A block whose
//! messages are still unreleased then stays where it is, and is not looked at again until they are released.

use std::{collections::BTreeSet, ops::Range};

use bytes::BufMut;
use onceq_protocol::{ContextId, RangeSet, StoreId};

pub use super::key_records::{Block, BlockId, Entry, Heading};
use super::{
    StoreError, Txn,
    attachments::AttachmentId,
    key_index::KeyIndex,
    key_records::Hasher,
    records::{KeyRecord, PeerId, QueueId, Uptime},
    tables::{KEY_BLOCKS, KEYS_SWEPT, KEYS_WAITING},
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// The most bytes of entries in a block, all of which a search for one of them reads.
const BLOCK_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub struct Keys {
    hasher: Hasher,
    index: KeyIndex,
}

impl Keys {
    /// See [`KeyIndex::load`] for `least_step`.
    pub fn load(txn: &mut Txn<'_>, store: StoreId, least_step: u64) -> Result<Self> {
        let hasher = Hasher(store.0);
        Ok(Self { hasher, index: KeyIndex::load(txn, hasher, least_step)? })
    }

    /// The last use of a key, whether or not its window has ended.
    pub fn find(
        &mut self,
        txn: &mut Txn<'_>,
        queue: QueueId,
        scope: PeerId,
        key: &[u8],
    ) -> Result<Option<KeyRecord>> {
        self.index.find(txn, self.hasher.hash(queue, scope, key), |txn, id| {
            let block = Block::load(txn, id)?
                .filter(|block| (block.heading.queue, block.heading.scope) == (queue, scope));
            Ok(block.and_then(|block| {
                Some(block.record(block.entries().filter(|entry| entry.key == key).last()?))
            }))
        })
    }

    /// Stores keys, to be handed back by [`Self::first_due`] at the end of their window.
    pub fn add<'k>(
        &mut self,
        txn: &mut Txn<'_>,
        heading: Heading,
        entries: impl IntoIterator<Item = Entry<'k>>,
    ) -> Result {
        let mut entries = entries.into_iter().peekable();
        while entries.peek().is_some() {
            let mut block = Block { heading, serial: txn.serial(), entries: Vec::new(), attachment: None };
            let fits = |bytes: &[u8], next: &Entry<'_>| {
                bytes.is_empty() || bytes.len() + Block::ENTRY_OVERHEAD + next.key.len() <= BLOCK_BYTES
            };
            while let Some(entry) = entries.next_if(|next| fits(&block.entries, next)) {
                block.entries.put_u32(entry.number as u32);
                block.entries.put_u64(entry.digest);
                block.entries.put_u16(entry.key.len() as u16);
                block.entries.put_slice(entry.key);
            }
            let mut id = BlockId::new(heading.until, block.serial);
            while txn.get(KEY_BLOCKS, &id)?.is_some() {
                id.0 += 1;
            }
            block.store(txn, id)?;
            self.enter(txn, id, block.serial, &block)?;
        }
        Ok(())
    }

    /// When [`Self::first_due`] will next have a block.
    pub fn next_due(&self, txn: &mut Txn<'_>) -> Result<Option<Uptime>> {
        Ok(txn.first_key_in(KEY_BLOCKS, self.index.swept..)?.map(BlockId::due))
    }

    /// The next block, if it is due. Give it to [`Self::remove`] or to [`Self::keep`].
    pub fn first_due(&self, txn: &mut Txn<'_>, now: Uptime) -> Result<Option<(BlockId, Block)>> {
        match txn.first_key_in(KEY_BLOCKS, self.index.swept..)? {
            Some(id) if id.due() <= now => Ok(Block::load(txn, id)?.map(|block| (id, block))),
            _ => Ok(None),
        }
    }

    /// Leaves a block in place until [`Self::remove_released`] finds its messages released.
    pub fn keep(&mut self, txn: &mut Txn<'_>, id: BlockId, block: &Block) -> Result {
        let numbers = block.numbers();
        self.index.swept = BlockId(id.0 + 1);
        txn.put(KEYS_SWEPT, &(), &self.index.swept)?;
        txn.put(KEYS_WAITING, &(block.heading.context, numbers.end - 1, id), &numbers.start)
    }

    /// The first block that is kept for any of `numbers`, with all the numbers that it is kept for.
    pub fn first_kept(
        txn: &mut Txn<'_>,
        context: ContextId,
        numbers: Range<u64>,
    ) -> Result<Option<(BlockId, Range<u64>)>> {
        let rows = (context, numbers.start, BlockId(0))..(context, u64::MAX, BlockId(0));
        let found = txn.first(KEYS_WAITING, rows)?.filter(|(_, first)| *first < numbers.end);
        Ok(found.map(|((_, last, id), first)| (id, first..last + 1)))
    }

    /// For what [`Self::first_kept`] found: removes it unless some of its numbers are `unreleased`.
    pub fn remove_released(
        &mut self,
        txn: &mut Txn<'_>,
        context: ContextId,
        (id, numbers): (BlockId, Range<u64>),
        unreleased: Option<&RangeSet>,
    ) -> Result {
        if unreleased.is_some_and(|unreleased| !unreleased.within(numbers.clone()).is_empty()) {
            return Ok(());
        }
        txn.remove(KEYS_WAITING, &(context, numbers.end - 1, id))?;
        Block::load(txn, id)?.map_or(Ok(()), |block| self.remove(txn, id, &block))
    }

    pub fn remove(&mut self, txn: &mut Txn<'_>, id: BlockId, block: &Block) -> Result {
        block.remove(txn, id)?;
        self.index.note_removal(txn, block.serial, block.entries().count())
    }

    /// Drops the blocks that cannot be read, and makes the index afresh from the others.
    pub(super) fn reindex(txn: &mut Txn<'_>, store: StoreId) -> Result {
        let (hasher, mut attached) = (Hasher(store.0), BTreeSet::new());
        txn.for_each(KEY_BLOCKS, .., |txn, id, row| match row.with_entries(txn) {
            Err(StoreError::Damaged(_)) => txn.remove(KEY_BLOCKS, &id),
            block => block.map(|block| attached.extend(block.attachment)),
        })?;
        AttachmentId::for_each(txn, |txn, id| if attached.contains(&id) { Ok(()) } else { id.remove(txn) })?;
        let mut keys = Self { hasher, index: KeyIndex::clear(txn, hasher)? };
        txn.for_each(KEY_BLOCKS, .., |txn, id, row| {
            let (serial, block) = (txn.serial(), row.with_entries(txn)?);
            keys.enter(txn, id, serial, &block)
        })
    }

    fn enter(&mut self, txn: &mut Txn<'_>, id: BlockId, serial: u64, block: &Block) -> Result {
        let Heading { queue, scope, .. } = block.heading;
        let mut hashes: Vec<_> =
            block.entries().map(|entry| self.hasher.hash(queue, scope, entry.key)).collect();
        hashes.sort_unstable();
        hashes.dedup();
        self.index.add(txn, serial, id, hashes)
    }
}
