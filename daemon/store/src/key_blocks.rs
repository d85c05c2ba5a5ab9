//! Storing and reading blocks of keys. All but the smallest keep their entries in the commit log.

use super::{
    StoreError, Txn,
    attachments::AttachmentId,
    key_records::{Block, BlockId},
    tables::KEY_BLOCKS,
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// Entries of up to this size cost less in their own row than a second row would.
const INLINE_BYTES: usize = 256;

impl Block {
    pub(super) fn store(&self, txn: &mut Txn<'_>, id: BlockId) -> Result {
        if self.entries.len() <= INLINE_BYTES {
            return txn.put(KEY_BLOCKS, &id, self);
        }
        let attachment = Some(AttachmentId::store(txn, &self.entries)?);
        txn.put(KEY_BLOCKS, &id, &Self { entries: Vec::new(), attachment, ..*self })
    }

    pub(super) fn load(txn: &mut Txn<'_>, id: BlockId) -> Result<Option<Self>> {
        txn.get(KEY_BLOCKS, &id)?.map(|row| row.with_entries(txn)).transpose()
    }

    /// For one that is as its row has it.
    pub(super) fn with_entries(self, txn: &mut Txn<'_>) -> Result<Self> {
        match self.attachment {
            Some(attachment) => Ok(Self { entries: attachment.read(txn)?, ..self }),
            None => Ok(self),
        }
    }

    pub(super) fn remove(&self, txn: &mut Txn<'_>, id: BlockId) -> Result {
        self.attachment.map_or(Ok(()), |attachment| attachment.remove(txn))?;
        txn.remove(KEY_BLOCKS, &id)
    }
}
