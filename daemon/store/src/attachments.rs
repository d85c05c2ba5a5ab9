//! Attachments: large values that rows keep in the commit log, so that they are written once and redb stays small.
//!
//! Each is a run of one "message" in a log that no queue has. So it is counted, moved and backed up as messages are.
//! Its bytes are cut into chunks with a checksum each, so that a small part can be read by itself.

use std::{collections::HashMap, ops::Range};

use minicbor::{Decode, Encode};
use onceq_protocol::{ContextId, MessageId, Timing};

use super::{
    StoreError, Txn, bodies,
    records::{LogId, PeerId, Run, Source, Time},
    tables::RUNS,
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// No serial is 0.
pub(super) const LOG: LogId = LogId(0);
pub(super) const CHUNK_BYTES: usize = 1020;
const STORED_CHUNK_BYTES: usize = CHUNK_BYTES + 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(transparent)]
pub(super) struct AttachmentId(#[n(0)] pub(super) u64);

/// The rows of those that have been read in part, which are those of the index of keys.
pub(super) type KnownAttachments = HashMap<AttachmentId, Run>;

/// For any run that the cleaning has moved.
pub(super) fn note_moved(txn: &mut Txn<'_>, (log, id): (LogId, u64)) {
    if log == LOG {
        txn.attachments.remove(&AttachmentId(id));
    }
}

impl AttachmentId {
    pub(super) fn store(txn: &mut Txn<'_>, bytes: &[u8]) -> Result<Self> {
        let id = Self(txn.serial());
        let mut stored = Vec::with_capacity(bytes.len().div_ceil(CHUNK_BYTES) * STORED_CHUNK_BYTES);
        for (nth, chunk) in bytes.chunks(CHUNK_BYTES).enumerate() {
            stored.extend_from_slice(chunk);
            stored.extend(id.checksum(nth, chunk));
        }
        let nowhere = MessageId { context: ContextId::NONE, number: 0 };
        let mut run = Run::new(Source::new(nowhere, PeerId::HERE, Time(0), Timing::default()));
        run.sizes.push(stored.len() as u32);
        bodies::store(txn, &mut run, &stored)?;
        txn.put(RUNS, &(LOG, id.0), &run).map(|()| id)
    }

    pub(super) fn read(self, txn: &mut Txn<'_>) -> Result<Vec<u8>> {
        let run = self.run(txn)?;
        self.check(0, bodies::read(txn, &run, 0..1)?.into())
    }

    /// The last chunk may be short.
    pub(super) fn read_chunks(self, txn: &mut Txn<'_>, chunks: Range<usize>) -> Result<Vec<u8>> {
        let place = (chunks.start * STORED_CHUNK_BYTES) as u64..(chunks.end * STORED_CHUNK_BYTES) as u64;
        let extents = match txn.attachments.get(&self) {
            Some(run) => run.extents_at(place),
            None => {
                let run = self.run(txn)?;
                txn.attachments.entry(self).or_insert(run).extents_at(place)
            }
        };
        self.check(chunks.start, txn.commit_log.read(&extents)?.into())
    }

    pub(super) fn remove(self, txn: &mut Txn<'_>) -> Result {
        txn.attachments.remove(&self);
        if let Some(mut run) = txn.get(RUNS, &(LOG, self.0))? {
            bodies::release(txn, &mut run, 0..1)?;
        }
        txn.remove(RUNS, &(LOG, self.0))
    }

    pub(super) fn for_each(txn: &mut Txn<'_>, mut each: impl FnMut(&mut Txn<'_>, Self) -> Result) -> Result {
        txn.for_each(RUNS, (LOG, 0)..=(LOG, u64::MAX), |txn, (_, id), _| each(txn, Self(id)))
    }

    fn run(self, txn: &mut Txn<'_>) -> Result<Run> {
        let run = txn.get(RUNS, &(LOG, self.0))?.filter(|run| run.count() == 1);
        run.ok_or_else(|| StoreError::Damaged("some of its keys are missing".into()))
    }

    /// Takes the checksums out of chunks, of which `first` is the first.
    fn check(self, first: usize, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
        let mut length = 0;
        for (nth, start) in (first..).zip((0..bytes.len()).step_by(STORED_CHUNK_BYTES)) {
            let size = match bytes[start..bytes.len().min(start + STORED_CHUNK_BYTES)].split_last_chunk() {
                Some((chunk, checksum)) if *checksum == self.checksum(nth, chunk) => chunk.len(),
                _ => {
                    return Err(StoreError::Damaged(
                        "some keys in its commit log fail their checksum".into(),
                    ));
                }
            };
            bytes.copy_within(start..start + size, length);
            length += size;
        }
        bytes.truncate(length);
        Ok(bytes)
    }

    /// It also fails for a chunk from another place.
    fn checksum(self, nth: usize, chunk: &[u8]) -> [u8; 4] {
        (crc32fast::hash(chunk) ^ (self.0 as u32).rotate_left(16) ^ nth as u32 ^ 1).to_be_bytes()
    }
}
