//! The file of the commit log, which the engine writes while other threads sync and read it.

use std::{
    fmt::Debug,
    fs::File,
    io,
    ops::Range,
    os::unix::fs::FileExt,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
};

use bytes::Bytes;
use onceq_common::lock;

use super::BLOCK;
use crate::{StoreError, records::Extent};

/// What the commit log needs of a file. The simulator has one in memory.
pub trait LogFile: Debug + Send + Sync + 'static {
    fn length(&self) -> io::Result<u64>;

    fn set_length(&self, length: u64) -> io::Result<()>;

    /// Appends the bytes at `place` to `out`. It fails if the file ends first.
    fn read_into(&self, place: Range<u64>, out: &mut Vec<u8>) -> io::Result<()>;

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    fn sync(&self) -> io::Result<()>;

    /// Gives these blocks back to the volume, and says whether that is able to take any.
    fn discard(&self, place: Range<u64>) -> bool;

    /// Has the next read of these bytes come from the disk itself.
    fn uncache(&self, place: Range<u64>);
}

impl LogFile for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn read_into(&self, place: Range<u64>, out: &mut Vec<u8>) -> io::Result<()> {
        let (start, length) = (out.len(), (place.end - place.start) as usize);
        // Where it just fills the buffer, that need not be cleared first.
        if out.capacity() - start == length && length > 0 {
            rustix::io::retry_on_intr(|| {
                rustix::io::pread(self, rustix::buffer::spare_capacity(out), place.start)
            })?;
        }
        let done = out.len();
        out.resize(start + length, 0);
        self.read_exact_at(&mut out[done..], place.start + (done - start) as u64)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn discard(&self, place: Range<u64>) -> bool {
        use rustix::fs::{FallocateFlags as Flags, fallocate};
        let punched =
            fallocate(self, Flags::PUNCH_HOLE | Flags::KEEP_SIZE, place.start, place.end - place.start);
        punched != Err(rustix::io::Errno::OPNOTSUPP)
    }

    #[cfg(not(target_os = "linux"))]
    fn discard(&self, _: Range<u64>) -> bool {
        false
    }

    fn uncache(&self, _place: Range<u64>) {
        #[cfg(target_os = "linux")]
        if let length @ Some(_) = (_place.end - _place.start).try_into().ok() {
            let _ = rustix::fs::fadvise(self, _place.start, length, rustix::fs::Advice::DontNeed);
        }
    }
}

/// Stands for a commit log that is not there.
#[derive(Debug)]
pub(crate) struct NoFile;

impl LogFile for NoFile {
    fn length(&self) -> io::Result<u64> {
        Ok(0)
    }

    fn set_length(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn read_into(&self, _: Range<u64>, _: &mut Vec<u8>) -> io::Result<()> {
        Err(io::ErrorKind::UnexpectedEof.into())
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, _: Range<u64>) -> bool {
        false
    }

    fn uncache(&self, _: Range<u64>) {}
}

#[derive(Debug)]
pub(crate) struct SharedFile {
    pub(crate) file: Box<dyn LogFile>,
    /// Linux reports a failure to one sync only, and lets the next succeed without the lost pages. So syncs
    /// take turns, and none succeeds after one has failed.
    failure: Mutex<Option<io::ErrorKind>>,
    is_closed: AtomicBool,
}

impl SharedFile {
    pub(crate) fn new(file: Box<dyn LogFile>) -> Self {
        Self { file, failure: Mutex::default(), is_closed: false.into() }
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        let mut failure = lock(&self.failure);
        if let Some(kind) = *failure {
            return Err(io::Error::new(kind, "an earlier sync has failed"));
        }
        self.file.sync().inspect_err(|error| *failure = Some(error.kind()))
    }

    /// From now on, the next opening of the store may reuse any segment.
    pub(super) fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
    }

    /// For a salvage: a block that the disk cannot read is taken as zeros.
    pub(crate) fn read_what_is_left(&self, extents: &[Extent]) -> Result<Bytes, StoreError> {
        self.read(extents).or_else(|_| {
            let mut bytes = Vec::new();
            for Range { mut start, end } in extents.iter().map(Extent::place) {
                while start < end {
                    let length = (start + 1).next_multiple_of(BLOCK).min(end) - start;
                    let block = self.read(&[Extent { offset: start, length }]);
                    bytes.extend(block.unwrap_or_else(|_| vec![0; length as usize].into()));
                    start += length;
                }
            }
            Ok(bytes.into())
        })
    }

    /// What lies beyond the end of the file reads as zeros, which fail every checksum.
    pub(crate) fn read(&self, extents: &[Extent]) -> Result<Bytes, StoreError> {
        let mut bytes = Vec::with_capacity(extents.iter().map(|extent| extent.length as usize).sum());
        for extent in extents {
            let start = bytes.len();
            match self.file.read_into(extent.place(), &mut bytes) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    bytes.resize(start + extent.length as usize, 0)
                }
                read => read?,
            }
        }
        match self.is_closed.load(Ordering::SeqCst) {
            true => Err(StoreError::Io(io::Error::other("the store has been closed"))),
            false => Ok(bytes.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads as sevens, but for its second block.
    #[derive(Debug)]
    struct BadBlock;

    impl LogFile for BadBlock {
        fn length(&self) -> io::Result<u64> {
            Ok(4 * BLOCK)
        }

        fn set_length(&self, length: u64) -> io::Result<()> {
            NoFile.set_length(length)
        }

        fn read_into(&self, place: Range<u64>, out: &mut Vec<u8>) -> io::Result<()> {
            if place.start < 2 * BLOCK && BLOCK < place.end {
                return Err(rustix::io::Errno::IO.into());
            }
            out.extend(place.map(|_| 7));
            Ok(())
        }

        fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
            NoFile.write_at(offset, bytes)
        }

        fn sync(&self) -> io::Result<()> {
            Ok(())
        }

        fn discard(&self, _: Range<u64>) -> bool {
            false
        }

        fn uncache(&self, _: Range<u64>) {}
    }

    #[test]
    fn a_salvage_loses_only_the_block_that_cannot_be_read() {
        let file = SharedFile::new(Box::new(BadBlock));
        let extents = [Extent { offset: BLOCK - 10, length: BLOCK + 30 }, Extent { offset: 0, length: 5 }];
        assert!(matches!(file.read(&extents), Err(StoreError::Io(_))));
        let expected = [&[7; 10][..], &[0; BLOCK as usize], &[7; 25]].concat();
        assert_eq!(file.read_what_is_left(&extents).unwrap(), expected);
    }
}
