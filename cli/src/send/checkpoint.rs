//! What a producer has sent of its input. The node keeps it, in the same commit as the records.

use std::{fs::Metadata, os::unix::fs::MetadataExt, path::Path, time::UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::records::Record;

/// Later releases must be able to read its JSON, and work out the same digest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    pub(super) records: u64,
    /// The XXH3 of the last record, seeded with the digest of those before it. None if only their count is known.
    pub(super) digest: Option<u64>,
    /// The length of the last record, if its line had no end.
    unfinished: Option<usize>,
    pub(super) file: Option<FileMark>,
}

/// Helps to find a file again after it has been rotated.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct FileMark {
    pub(super) inode: u64,
    /// Microseconds since 1970.
    pub(super) modified: i64,
}

impl FileMark {
    pub(super) fn of(file: &Metadata) -> Self {
        Self {
            inode: file.ino(),
            modified: file.mtime().saturating_mul(1_000_000).saturating_add(file.mtime_nsec() / 1000),
        }
    }
}

impl Checkpoint {
    /// A producer that an earlier release or another program has used has only its number.
    pub(super) fn of(producer: &onceq_client::Producer) -> Option<Self> {
        let own = producer.checkpoint.as_ref().and_then(|text| serde_json::from_str::<Self>(text).ok());
        let own = own.filter(|own| own.records <= producer.last_seq);
        Some(own.unwrap_or(Self { records: producer.last_seq, ..Self::default() }))
            .filter(|sent| *sent != Self::default())
    }

    /// Before the first record of a file, which need not exist yet.
    pub(super) fn start_of(path: &Path) -> Self {
        let now = UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as i64);
        let file = path.metadata().map_or(FileMark { inode: 0, modified: now }, |file| FileMark::of(&file));
        Self { file: Some(file), ..Self::default() }
    }

    pub(super) fn text(&self) -> String {
        serde_json::to_string(self).expect("it has only numbers")
    }

    fn digest_with(&self, record: &[u8]) -> Option<u64> {
        Some(xxh3_64_with_seed(record, self.digest.unwrap_or(0)))
    }
}

/// How an input fails to start with what has been sent.
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("the input does not start with what has been sent")]
pub(super) enum Mismatch {
    Shorter {
        records: u64,
    },
    Different,
    /// The last record has grown since it was sent.
    Completed {
        line: u64,
    },
}

/// A record, with what will have been sent once it is.
pub(super) struct Tracked {
    pub(super) record: Record,
    pub(super) checkpoint: Checkpoint,
    /// Whether an earlier run has sent a record in its place.
    pub(super) is_repeat: bool,
}

/// Holds an input against what has been sent. No record counts as new until all before it have matched.
pub(super) struct Tracker {
    sent: Checkpoint,
    pub(super) read: Checkpoint,
}

impl Tracker {
    pub(super) fn new(sent: Option<Checkpoint>) -> Self {
        Self { sent: sent.unwrap_or_default(), read: Checkpoint::default() }
    }

    pub(super) fn track(&mut self, record: Record) -> Result<Tracked, Mismatch> {
        let (records, digest) = (self.read.records + 1, self.read.digest_with(&record.bytes));
        if records == self.sent.records && self.sent.digest.is_some() && self.sent.digest != digest {
            let start = self.sent.unfinished.and_then(|length| record.bytes.get(..length));
            let has_grown = start.is_some_and(|start| self.read.digest_with(start) == self.sent.digest);
            return Err(if has_grown {
                Mismatch::Completed { line: record.line }
            } else {
                Mismatch::Different
            });
        }
        let unfinished = record.is_unfinished.then_some(record.bytes.len());
        self.read = Checkpoint { records, digest, unfinished, ..self.read };
        Ok(Tracked { record, checkpoint: self.read, is_repeat: records <= self.sent.records })
    }

    /// Whether all that has been sent has been read again. At the end of the input, it must have been.
    pub(super) fn caught_up(&self) -> Result<(), Mismatch> {
        if self.read.records < self.sent.records {
            Err(Mismatch::Shorter { records: self.read.records })
        } else {
            Ok(())
        }
    }
}
