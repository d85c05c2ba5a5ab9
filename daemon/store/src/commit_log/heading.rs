//! The start of the commit log, which says whose it is and which checkpoint it has seen.

use std::io;

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64;

use super::{BLOCK, LogFile};

const MAGIC: &[u8; 16] = b"onceq commit log";
const BYTES: usize = 41;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Heading {
    pub(crate) id: u64,
    pub(crate) checkpoint: u64,
    /// Whether redb still has bodies that an earlier format put there.
    pub(crate) has_old_bodies: bool,
}

impl Heading {
    /// The later of the two copies that can be read.
    pub(crate) fn read(file: &dyn LogFile) -> io::Result<Option<Self>> {
        let mut bytes = Vec::new();
        if file.length()? >= 2 * BLOCK {
            file.read_into(0..2 * BLOCK, &mut bytes)?;
        }
        Ok(bytes.chunks(BLOCK as usize).filter_map(Self::parse).max_by_key(|heading| heading.checkpoint))
    }

    fn parse(block: &[u8]) -> Option<Self> {
        let (content, checksum) = block[..BYTES].split_last_chunk()?;
        let mut fields =
            content.strip_prefix(MAGIC).filter(|_| xxh3_64(content) == u64::from_be_bytes(*checksum))?;
        Some(Self {
            id: fields.get_u64(),
            checkpoint: fields.get_u64(),
            has_old_bodies: fields.get_u8() != 0,
        })
    }

    /// The copies are written in turn, so that a power cut can spoil only one.
    pub(super) fn write(self, file: &dyn LogFile) -> io::Result<()> {
        let mut block = MAGIC.to_vec();
        block.put_u64(self.id);
        block.put_u64(self.checkpoint);
        block.put_u8(self.has_old_bodies.into());
        block.put_u64(xxh3_64(&block));
        block.resize(BLOCK as usize, 0);
        file.write_at(self.checkpoint % 2 * BLOCK, &block)
    }
}
