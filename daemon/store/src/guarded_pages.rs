//! Notices a page of redb's that changes on the disk while the node runs.
//!
//! redb checks its pages only when it is asked to, which a start does. Later, a flipped bit in a key would hide its
//! row. So each block's checksum is kept in memory, from when it was first read or last written.

use std::{io, num::NonZeroU32, sync::Mutex};

use onceq_common::lock;
use redb::{BackendError, StorageBackend};

use super::row::PAGE;

type Result<T = ()> = std::result::Result<T, BackendError>;

#[derive(Debug)]
pub(super) struct GuardedPages<F> {
    file: F,
    /// By block: 1 MiB for each GiB of the file.
    checksums: Mutex<Vec<Option<NonZeroU32>>>,
}

impl<F> GuardedPages<F> {
    pub(super) fn new(file: F) -> Self {
        Self { file, checksums: Mutex::default() }
    }

    /// Notes what is at `offset`, and says whether all that was known of it was the same. Pages are whole blocks.
    /// Only the header is not, and redb reads that once.
    fn note(&self, offset: u64, bytes: &[u8]) -> bool {
        let (first, mut checksums) = (offset as usize / PAGE, lock(&self.checksums));
        let end = first + bytes.len() / PAGE;
        if checksums.len() < end {
            checksums.resize(end, None);
        }
        let mut is_same = true;
        for (known, block) in
            checksums.iter_mut().skip(first).zip(bytes.chunks_exact(PAGE)).filter(|_| first > 0)
        {
            let found = NonZeroU32::new(crc32fast::hash(block)).unwrap_or(NonZeroU32::MIN);
            is_same &= known.replace(found).is_none_or(|known| known == found);
        }
        is_same
    }
}

impl<F: StorageBackend> StorageBackend for GuardedPages<F> {
    fn len(&self) -> Result<u64> {
        self.file.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result {
        self.file.read(offset, out)?;
        // After this error redb reads nothing more from the file, so it does not matter that the page is now known.
        match self.note(offset, out) {
            true => Ok(()),
            false => Err(io::Error::new(io::ErrorKind::InvalidData, "a page has changed on the disk").into()),
        }
    }

    fn set_len(&self, len: u64) -> Result {
        lock(&self.checksums).truncate(len as usize / PAGE);
        self.file.set_len(len)
    }

    fn sync_data(&self) -> Result {
        self.file.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result {
        self.note(offset, data);
        self.file.write(offset, data)
    }
}
