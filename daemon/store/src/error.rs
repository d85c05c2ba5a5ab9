//! How a store fails.

use std::io;

use super::FORMAT;

/// After any of these, the engine and its store must be dropped.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("another process has it open")]
    InUse,
    #[error(
        "it has format {0}, but this release reads up to format {FORMAT}; run the release that wrote it, or a later one"
    )]
    Format(u64),
    #[error(
        "it is damaged: {0}. `onceq store check` says more, and `onceq store salvage` saves what can be read"
    )]
    Damaged(String),
    #[error("it is of an earlier format, but the commit log of a later store is beside it")]
    OrphanedLog,
    #[error(transparent)]
    Io(io::Error),
    /// With failover: the database cannot be written to or followed, or another process has taken over.
    #[error("{0}")]
    Replica(String),
    /// The engine's own state contradicts itself. Going on could lose messages.
    #[error("an invariant is broken, which is a bug in onceq: {0}")]
    Broken(&'static str),
}

impl StoreError {
    pub fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Io(error) if matches!(error.kind(), StorageFull | QuotaExceeded))
    }
}

impl<E: Into<redb::Error>> From<E> for StoreError {
    fn from(error: E) -> Self {
        use io::ErrorKind::{InvalidData, UnexpectedEof};
        match error.into() {
            redb::Error::DatabaseAlreadyOpen => Self::InUse,
            redb::Error::Io(error) if matches!(error.kind(), InvalidData | UnexpectedEof) => {
                Self::Damaged(error.to_string())
            }
            redb::Error::Io(error) => Self::Io(error),
            redb::Error::Corrupted(why) => Self::Damaged(why),
            error @ (redb::Error::PreviousIo | redb::Error::Backend(_)) => {
                Self::Io(io::Error::other(error.to_string()))
            }
            other => Self::Damaged(other.to_string()),
        }
    }
}
