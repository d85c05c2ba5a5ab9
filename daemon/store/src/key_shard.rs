//! One shard of the index of keys, as it is on disk: its entries in the order of their tags, and then oldest first.

use super::{
    StoreError, Txn,
    attachments::{AttachmentId, CHUNK_BYTES},
    key_records::{BlockId, ShardRecord},
    tables::KEY_INDEX,
};

type Result<T = ()> = std::result::Result<T, StoreError>;

const CHUNK_ENTRIES: usize = CHUNK_BYTES / size_of::<Entry>();
const _: () = assert!(CHUNK_BYTES.is_multiple_of(size_of::<Entry>()), "no entry may span two chunks");

/// A tag and its block, big-endian, so that they sort as bytes.
pub(super) type Entry = [u8; 12];

pub(super) fn entry(tag: u32, block: BlockId) -> Entry {
    let mut entry = [0; 12];
    entry[..4].copy_from_slice(&tag.to_be_bytes());
    entry[4..].copy_from_slice(&block.0.to_be_bytes());
    entry
}

pub(super) fn tag_of(entry: &Entry) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|nth| entry[nth]))
}

pub(super) fn block_of(entry: &Entry) -> BlockId {
    BlockId(u64::from_be_bytes(std::array::from_fn(|nth| entry[4 + nth])))
}

impl ShardRecord {
    /// The bytes of all its entries. `shard` is its number.
    pub(super) fn read(&self, txn: &mut Txn<'_>, shard: u64) -> Result<Vec<u8>> {
        match self.attachment {
            Some(attachment) => attachment.read(txn),
            None => {
                let pages = txn.scan(KEY_INDEX, (shard, 0)..=(shard, u64::MAX), usize::MAX)?;
                Ok(pages.into_iter().flat_map(|(_, page)| page.0).collect())
            }
        }
    }

    /// The bytes of some entries, among which are all with this tag.
    pub(super) fn read_around(&self, txn: &mut Txn<'_>, shard: u64, tag: u32) -> Result<Vec<u8>> {
        let Some(attachment) = self.attachment else {
            let page = txn.first(KEY_INDEX, (shard, tag.into())..=(shard, u64::MAX))?;
            return Ok(page.map(|(_, page)| page.0).unwrap_or_default());
        };
        let first = self.last_tags.partition_point(|last| *last < tag);
        let spanned = self.last_tags[first..].iter().take_while(|last| **last == tag).count();
        attachment.read_chunks(txn, first..first + spanned + 1)
    }

    pub(super) fn replace(&mut self, txn: &mut Txn<'_>, shard: u64, entries: &[Entry]) -> Result {
        match self.attachment.take() {
            Some(old) => old.remove(txn)?,
            None => txn.for_each(KEY_INDEX, (shard, 0)..=(shard, u64::MAX), |txn, place, _| {
                txn.remove(KEY_INDEX, &place)
            })?,
        }
        if !entries.is_empty() {
            self.attachment = Some(AttachmentId::store(txn, entries.as_flattened())?);
        }
        self.last_tags = entries.chunks(CHUNK_ENTRIES).filter_map(<[Entry]>::last).map(tag_of).collect();
        self.entries = entries.len() as u64;
        Ok(())
    }
}
