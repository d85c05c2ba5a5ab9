//! The keys that applications have given their messages.
//!
//! A row for each random key would dirty a page for each. So keys are packed into blocks as they come,
//! a block goes whole when its time is up, and the [`KeyIndex`] says which block has a key. A block whose
//! messages are still unreleased then stays where it is, and is not looked at again until they are released.

use std::ops::Range;

use bytes::{Buf, BufMut};
use minicbor::{Decode, Encode};
use onceq_protocol::{ContextId, MessageId, RangeSet, StoreId};

use super::{
    StoreError, Txn,
    key_index::{KeyIndex, PAGE_BYTES},
    records::{KeyRecord, PeerId, QueueId, Uptime},
    tables::{KEY_BLOCKS, KEYS_SWEPT, KEYS_WAITING},
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// The bits of a [`BlockId`] that tell apart the blocks of one millisecond.
const SERIAL_BITS: u32 = 20;

/// When a block is due to be looked at, and then some bits of its serial.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(transparent)]
pub struct BlockId(#[n(0)] pub(super) u64);

impl BlockId {
    fn new(due: Uptime, serial: u64) -> Self {
        Self((due.0.min(u64::MAX >> (SERIAL_BITS + 1)) << SERIAL_BITS) + serial % (1 << SERIAL_BITS))
    }

    pub fn due(self) -> Uptime {
        Uptime(self.0 >> SERIAL_BITS)
    }
}

/// What the keys of one block have in common.
#[derive(Debug, Clone, Copy, Encode, Decode)]
pub struct Heading {
    /// The key space of their queue.
    #[n(0)]
    pub queue: QueueId,
    /// The origin whose keys they are compared with.
    #[n(1)]
    pub scope: PeerId,
    /// Where their messages came from.
    #[n(2)]
    pub origin: PeerId,
    #[n(3)]
    pub context: ContextId,
    /// The end of their window.
    #[n(4)]
    pub until: Uptime,
}

#[derive(Debug, Clone, Copy)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    /// Its message's number in the context.
    pub number: u64,
    /// XXH3-64 of the body.
    pub digest: u64,
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct Block {
    #[n(0)]
    pub heading: Heading,
    /// That of its note.
    #[n(1)]
    serial: u64,
    /// Each is a 32-bit number, a digest, a 16-bit length and the key.
    #[cbor(n(2), with = "minicbor::bytes")]
    entries: Vec<u8>,
}

impl Block {
    const ENTRY_OVERHEAD: usize = 14;

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut rest = &self.entries[..];
        std::iter::from_fn(move || {
            let (number, digest, length) =
                (rest.try_get_u32().ok()?, rest.try_get_u64().ok()?, rest.try_get_u16().ok()?);
            Some(Entry { key: rest.split_off(..length.into())?, number: number.into(), digest })
        })
    }

    /// From its first message to its last.
    pub fn numbers(&self) -> Range<u64> {
        let numbers = || self.entries().map(|entry| entry.number);
        numbers().min().unwrap_or(0)..numbers().max().unwrap_or(0) + 1
    }

    fn record(&self, entry: Entry<'_>) -> KeyRecord {
        let Heading { origin, context, until, .. } = self.heading;
        KeyRecord {
            id: MessageId { context, number: entry.number },
            digest: entry.digest,
            until,
            origin: Some(origin),
        }
    }
}

/// Its seed differs between stores, so that no set of keys is bad for all.
#[derive(Clone, Copy)]
pub(super) struct Hasher(pub(super) u64);

impl Hasher {
    pub(super) fn hash(self, queue: QueueId, scope: PeerId, key: &[u8]) -> u64 {
        xxhash_rust::xxh3::xxh3_64_with_seed(key, self.0 ^ queue.0.rotate_left(32) ^ scope.0)
    }
}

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
            let block = txn
                .get(KEY_BLOCKS, &id)?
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
            let mut block = Block { heading, serial: txn.serial(), entries: Vec::new() };
            let fits = |bytes: &[u8], next: &Entry<'_>| {
                bytes.is_empty() || bytes.len() + Block::ENTRY_OVERHEAD + next.key.len() <= PAGE_BYTES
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
            txn.put(KEY_BLOCKS, &id, &block)?;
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
        match self.next_due(txn)? {
            Some(due) if due <= now => txn.first(KEY_BLOCKS, self.index.swept..),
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
        txn.get(KEY_BLOCKS, &id)?.map_or(Ok(()), |block| self.remove(txn, id, &block))
    }

    pub fn remove(&mut self, txn: &mut Txn<'_>, id: BlockId, block: &Block) -> Result {
        txn.remove(KEY_BLOCKS, &id)?;
        self.index.note_removal(txn, block.serial, block.entries().count())
    }

    /// Makes the index afresh from the blocks.
    pub(super) fn reindex(txn: &mut Txn<'_>, store: StoreId) -> Result {
        let hasher = Hasher(store.0);
        let mut keys = Self { hasher, index: KeyIndex::clear(txn, hasher)? };
        txn.for_each(KEY_BLOCKS, .., |txn, id, block| {
            let serial = txn.serial();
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
