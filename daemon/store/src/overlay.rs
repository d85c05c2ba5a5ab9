//! A view of a file that holds writes back until it is told to let them through.

use std::{
    collections::BTreeMap,
    io,
    ops::Range,
    sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
};

use redb::{BackendError, StorageBackend};

type Result<T = ()> = std::result::Result<T, BackendError>;

const BLOCK: u64 = 4096;

/// redb writes to a file as it opens it. Through this, a store that is then refused has not been touched.
#[derive(Debug, Clone)]
pub(super) struct Overlay {
    file: Arc<dyn StorageBackend>,
    /// None once writes go through.
    held: Arc<RwLock<Option<Held>>>,
}

#[derive(Debug)]
struct Held {
    len: u64,
    /// How much of the file still shows through.
    visible: u64,
    blocks: BTreeMap<u64, Vec<u8>>,
    /// In order, since redb's commits are safe only so.
    operations: Vec<Operation>,
}

#[derive(Debug)]
enum Operation {
    SetLen(u64),
    Write(u64, Vec<u8>),
    Sync,
}

impl Overlay {
    pub(super) fn new(file: Arc<dyn StorageBackend>, least_len: u64) -> Result<Self> {
        let visible = file.len()?;
        let held =
            Held { len: visible.max(least_len), visible, blocks: BTreeMap::new(), operations: Vec::new() };
        Ok(Self { file, held: Arc::new(Some(held).into()) })
    }

    /// Makes the file durable as it was found. The last process may have died before its sync.
    pub(super) fn sync_as_found(&self) -> Result {
        self.file.sync_data()
    }

    /// Does to the file all that has been held back. If that fails, later writes still do not reach it.
    pub(super) fn let_through(&self) -> Result {
        let mut held = self.held_mut();
        for operation in held.iter().flat_map(|held| &held.operations) {
            match operation {
                Operation::SetLen(len) => self.file.set_len(*len)?,
                Operation::Write(offset, bytes) => self.file.write(*offset, bytes)?,
                Operation::Sync => self.file.sync_data()?,
            }
        }
        *held = None;
        Ok(())
    }

    fn held(&self) -> RwLockReadGuard<'_, Option<Held>> {
        self.held.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn held_mut(&self) -> RwLockWriteGuard<'_, Option<Held>> {
        self.held.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn read_file(&self, visible: u64, offset: u64, out: &mut [u8]) -> Result {
        let (shown, hidden) = out.split_at_mut(visible.saturating_sub(offset).min(out.len() as u64) as usize);
        hidden.fill(0);
        if shown.is_empty() { Ok(()) } else { self.file.read(offset, shown) }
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
    fn len(&self) -> Result<u64> {
        self.held().as_ref().map_or_else(|| self.file.len(), |held| Ok(held.len))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result {
        let Some(held) = &*self.held() else { return self.file.read(offset, out) };
        if offset.saturating_add(out.len() as u64) > held.len {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the file is too short").into());
        }
        self.read_file(held.visible, offset, out)?;
        for (block, bytes) in held.blocks.range(blocks(offset, out.len())) {
            let (in_block, in_out) = overlap(*block, offset, out.len());
            out[in_out].copy_from_slice(&bytes[in_block]);
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result {
        let Some(held) = &mut *self.held_mut() else { return self.file.set_len(len) };
        (held.len, held.visible) = (len, held.visible.min(len));
        held.blocks.split_off(&len.div_ceil(BLOCK));
        held.operations.push(Operation::SetLen(len));
        Ok(())
    }

    fn sync_data(&self) -> Result {
        match self.held_mut().as_mut().map(|held| held.operations.push(Operation::Sync)) {
            Some(()) => Ok(()),
            None => self.file.sync_data(),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result {
        let Some(held) = &mut *self.held_mut() else { return self.file.write(offset, data) };
        for block in blocks(offset, data.len()) {
            let mut bytes = held.blocks.remove(&block).unwrap_or_default();
            if bytes.is_empty() {
                bytes.resize(BLOCK as usize, 0);
                self.read_file(held.visible, block * BLOCK, &mut bytes)?;
            }
            let (in_block, in_data) = overlap(block, offset, data.len());
            bytes[in_block].copy_from_slice(&data[in_data]);
            held.blocks.insert(block, bytes);
        }
        held.operations.push(Operation::Write(offset, data.into()));
        Ok(())
    }
}
