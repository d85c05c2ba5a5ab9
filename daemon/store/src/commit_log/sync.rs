//! Syncing the commit log, which may be done on another thread while later commits are made.

use std::sync::Arc;

use super::SharedFile;
use crate::{StoreError, replication::Stream};

/// Counts the commits since the store was opened.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CommitNumber(pub(crate) u64);

/// How far the log had been written when a sync began.
#[derive(Debug, Clone, Copy, Default)]
pub struct Synced {
    pub(super) commit: CommitNumber,
    pub(super) position: u64,
}

/// Makes durable all that had been written when it was made. A later one does the work of all before it.
#[derive(Debug)]
pub struct SyncJob {
    /// Unless all its records are on disk.
    pub(super) file: Option<Arc<SharedFile>>,
    pub(super) stream: Option<Arc<Stream>>,
    pub(super) covers: Synced,
}

impl SyncJob {
    /// After an error the store must be dropped.
    pub fn run(self) -> Result<Synced, StoreError> {
        let sync = || Ok(self.file.as_ref().map_or(Ok(()), |file| file.sync())?);
        match &self.stream {
            Some(stream) => stream.flush(sync)?,
            None => sync()?,
        }
        Ok(self.covers)
    }
}
