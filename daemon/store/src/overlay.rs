//! A view of a file that takes writes without changing the file.

use std::{
    collections::BTreeMap,
    fs::File,
    io,
    ops::Range,
    os::unix::fs::FileExt,
    sync::{Mutex, MutexGuard},
};

use redb::{BackendError, StorageBackend};

const BLOCK: u64 = 4096;

/// redb writes to a file as it opens it, and must repair one that was not closed. Opening through
/// this first means that a store which is then refused has not been touched.
#[derive(Debug)]
pub(super) struct Overlay {
    file: File,
    changes: Mutex<Changes>,
}

#[derive(Debug)]
struct Changes {
    len: u64,
    /// How much of the file still shows through.
    visible: u64,
    blocks: BTreeMap<u64, Vec<u8>>,
}

impl Overlay {
    pub(super) fn new(file: File, least_len: u64) -> io::Result<Self> {
        let visible = file.metadata()?.len();
        let len = visible.max(least_len);
        Ok(Self { file, changes: Mutex::new(Changes { len, visible, blocks: BTreeMap::new() }) })
    }

    fn changes(&self) -> MutexGuard<'_, Changes> {
        onceq_common::lock(&self.changes)
    }

    fn read_file(&self, visible: u64, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let (shown, hidden) = out.split_at_mut(visible.saturating_sub(offset).min(out.len() as u64) as usize);
        hidden.fill(0);
        self.file.read_exact_at(shown, offset)
    }
}

/// The part of a block that a span of bytes covers: as a range of the block, and of the span.
fn overlap(block: u64, offset: u64, len: usize) -> (Range<usize>, Range<usize>) {
    let (start, end) = ((block * BLOCK).max(offset), ((block + 1) * BLOCK).min(offset + len as u64));
    let from = |base: u64| (start - base) as usize..(end - base) as usize;
    (from(block * BLOCK), from(offset))
}

fn blocks(offset: u64, len: usize) -> Range<u64> {
    offset / BLOCK..(offset + len as u64).div_ceil(BLOCK)
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.changes().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let changes = self.changes();
        if offset.saturating_add(out.len() as u64) > changes.len {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the file is too short").into());
        }
        self.read_file(changes.visible, offset, out)?;
        for (block, bytes) in changes.blocks.range(blocks(offset, out.len())) {
            let (in_block, in_out) = overlap(*block, offset, out.len());
            out[in_out].copy_from_slice(&bytes[in_block]);
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let mut changes = self.changes();
        (changes.len, changes.visible) = (len, changes.visible.min(len));
        changes.blocks.split_off(&len.div_ceil(BLOCK));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut changes = self.changes();
        for block in blocks(offset, data.len()) {
            let mut bytes = changes.blocks.remove(&block).unwrap_or_default();
            if bytes.is_empty() {
                bytes.resize(BLOCK as usize, 0);
                self.read_file(changes.visible, block * BLOCK, &mut bytes)?;
            }
            let (in_block, in_data) = overlap(block, offset, data.len());
            bytes[in_block].copy_from_slice(&data[in_data]);
            changes.blocks.insert(block, bytes);
        }
        Ok(())
    }
}
