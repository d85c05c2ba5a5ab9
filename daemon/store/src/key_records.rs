//! The records of applications' keys: blocks of them, and the index that finds a block.

use std::ops::Range;

use bytes::Buf;
use minicbor::{Decode, Encode};
use onceq_protocol::{ContextId, MessageId};

use super::{
    attachments::AttachmentId,
    records::{KeyRecord, PeerId, QueueId, Uptime},
};

/// The bits of a [`BlockId`] that tell apart the blocks of one millisecond.
const SERIAL_BITS: u32 = 20;

/// When a block is due to be looked at, and then some bits of its serial.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(transparent)]
pub struct BlockId(#[n(0)] pub(super) u64);

impl BlockId {
    pub(super) fn new(due: Uptime, serial: u64) -> Self {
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
    /// For a peer's messages: one of their numbers, and the id that its first node gave that one. Later ones follow.
    #[n(5)]
    pub first_ids: Option<(u64, MessageId)>,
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
    pub(super) serial: u64,
    /// Each is a 32-bit number, a digest, a 16-bit length and the key.
    #[cbor(n(2), with = "minicbor::bytes")]
    pub(super) entries: Vec<u8>,
    /// If this is set, the entries are there and not in the row.
    #[n(3)]
    pub(super) attachment: Option<AttachmentId>,
}

impl Block {
    pub(super) const ENTRY_OVERHEAD: usize = 14;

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

    pub(super) fn record(&self, entry: Entry<'_>) -> KeyRecord {
        let Heading { origin, context, until, first_ids, .. } = self.heading;
        KeyRecord {
            id: MessageId { context, number: entry.number },
            digest: entry.digest,
            until,
            origin: Some(origin),
            first_id: first_ids.map(|(number, id)| id.plus(entry.number.saturating_sub(number))),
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

/// The hashes of one block's keys, until every shard has taken them.
#[derive(Debug, Clone, Encode, Decode)]
pub struct Note {
    #[n(0)]
    pub(super) block: BlockId,
    #[n(1)]
    pub(super) hashes: Vec<u64>,
}

#[derive(Debug, Clone, Default, Encode, Decode)]
pub struct ShardRecord {
    /// It has all that the notes up to this serial have for it.
    #[n(0)]
    pub(super) through: u64,
    #[n(1)]
    pub(super) entries: u64,
    /// How many of them were for blocks that had outlasted their window, when that was last checked.
    #[cbor(n(2), default)]
    pub(super) kept: u64,
    /// Has its entries, unless it has none or format 2 has left them in `key_index`.
    #[n(3)]
    pub(super) attachment: Option<AttachmentId>,
    /// The last tag in each chunk of that.
    #[cbor(n(4), default)]
    pub(super) last_tags: Vec<u32>,
}

/// Some of a shard's entries, as format 2 kept them. Those with one tag are never split between pages.
#[derive(Debug, Clone, Encode, Decode)]
#[cbor(transparent)]
pub struct IndexPage(#[cbor(n(0), with = "minicbor::bytes")] pub(super) Vec<u8>);
