//! The commit log: one file of reused segments, which has the bodies of all messages and the rows that have
//! changed since redb's last checkpoint. `docs/store.md` describes its format.
//!
//! A commit is one record, and one sync makes any number of them durable. Bodies stay where they were first
//! written, and runs point at them. A segment is free again at the first checkpoint after its last message has gone.

mod file;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod heading;
mod mark;
mod reader;
mod record;
mod segments;
mod sync;

use std::{io, ops::Range, sync::Arc};

use bytes::Bytes;
pub use file::LogFile;
pub(crate) use file::{NoFile, SharedFile};
pub(crate) use heading::Heading;
pub(crate) use mark::Mark;
use onceq_protocol::RangeSet;
use reader::Replayed;
pub(crate) use reader::replay;
use record::{HEAD_BYTES, Head, Part};
pub(crate) use segments::Pin;
use segments::Segments;
pub use sync::{CommitNumber, SyncJob, Synced};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{StoreError, records::Extent};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// The unit of writing.
const BLOCK: u64 = 4096;
/// Bodies are gathered up to this size before they are written.
const BUFFER_BYTES: usize = 512 << 10;
/// A body of this size is written from where it is.
const UNBUFFERED_BYTES: usize = 128 << 10;
/// After a record of up to this size, many more syncs will fall in the same segment.
const SMALL_RECORD: u64 = 32 << 10;

/// How the commit log's disk is spent, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct LogUsage {
    pub segment: u64,
    /// The messages that are still in some queue.
    pub live: u64,
    /// The records since the last checkpoint.
    pub tail: u64,
    /// All records since the store was opened.
    pub appended: u64,
    /// The records that are not known to be on disk.
    pub unsynced: u64,
    /// Free segments that are kept for reuse.
    pub spare: u64,
    /// What a checkpoint would free.
    pub reclaimable: u64,
    /// Free segments that a volume which cannot punch holes still counts as used.
    pub unreturned: u64,
}

pub(crate) struct CommitLog {
    file: Arc<SharedFile>,
    length: u64,
    mark: Mark,
    /// Is secret, and gives each checkpoint its epoch.
    random: u64,
    segments: Segments,
    /// The most bytes of free segments to keep.
    pub(crate) spare_limit: u64,
    /// How many segments the tail has entered, and whether the last of them has blocks that were never written.
    entered: u64,
    is_in_hole: bool,
    /// The last commit in the file, and where the next record starts.
    written: Synced,
    durable: Synced,
    earlier_tails: u64,
    /// As the replay has found them, until they are written.
    repairs: Vec<(u64, u8)>,
    /// Cleared once the volume has refused to take blocks back.
    can_discard: bool,
    /// What the record that is being made has yet to write, and the position of that. It starts with room for the head.
    buffer: Vec<u8>,
    buffer_start: u64,
    bodies: crc64fast::Digest,
}

impl CommitLog {
    /// For a file whose tail has been read. Every run must then be counted with [`Self::note`], and a
    /// checkpoint must come before the next record.
    pub(crate) fn new(
        file: Arc<SharedFile>,
        mark: Mark,
        Replayed { end, repairs, .. }: Replayed,
        random: u64,
    ) -> Result<Self> {
        let length = file.file.length()?;
        let mut segments = Segments::new(mark.segment_bytes, length.div_ceil(mark.segment_bytes));
        let entered = mark.segments_before(end);
        (0..entered).for_each(|nth| segments.take(mark.segment(nth)));
        let written = Synced { position: end, ..Synced::default() };
        Ok(Self {
            file,
            length,
            mark,
            random,
            segments,
            spare_limit: 0,
            entered,
            is_in_hole: false,
            written,
            durable: Synced::default(),
            earlier_tails: 0,
            repairs,
            can_discard: true,
            buffer: vec![0; HEAD_BYTES],
            buffer_start: end,
            bodies: crc64fast::Digest::new(),
        })
    }

    /// For a store that has had no commit log. Whatever is in the file is dropped by [`Self::begin_writing`].
    pub(crate) fn empty(file: Arc<SharedFile>, segment_bytes: u64, random: u64) -> Result<Self> {
        let mut log = Self::new(
            file,
            Mark::first(xxh3_64_with_seed(b"id", random), segment_bytes),
            Replayed::default(),
            random,
        )?;
        log.segments = Segments::new(segment_bytes, 1);
        Ok(log)
    }

    /// Comes before the first checkpoint, and gives that all the disk which no message needs.
    pub(crate) fn begin_writing(&mut self) -> Result {
        if self.mark.checkpoint == 0 {
            self.set_segments(0)?;
            self.set_segments(1)?;
            self.file.file.write_at(0, &[0; 2 * BLOCK as usize])?;
        }
        // It speaks of redb's file, which has yet to take the tail.
        self.write_heading(Heading::read(&*self.file.file)?.is_none_or(|heading| heading.has_old_bodies))?;
        for (position, byte) in std::mem::take(&mut self.repairs) {
            self.write(position, &[byte])?;
        }
        // The last process may have died before its sync, and what it wrote counts from now on.
        self.file.sync()?;
        self.discard(&self.segments.holes());
        Ok(())
    }

    pub(crate) fn file(&self) -> &Arc<SharedFile> {
        &self.file
    }

    pub(crate) fn usage(&self) -> LogUsage {
        LogUsage {
            segment: self.mark.segment_bytes,
            live: self.segments.live_bytes(),
            tail: self.written.position,
            appended: self.earlier_tails + self.written.position,
            unsynced: self.written.position - self.durable.position,
            spare: self.segments.spare_bytes(),
            unreturned: if self.can_discard {
                0
            } else {
                self.segments.holes().count() * self.mark.segment_bytes
            },
            reclaimable: self.segments.reclaimable_bytes(self.current_segment()),
        }
    }

    /// The one in which the next record starts.
    fn current_segment(&self) -> u64 {
        self.mark.segment((self.mark.start + self.written.position) / self.mark.segment_bytes)
    }

    /// The segments that are worth emptying, emptiest first, each with its live bytes.
    pub(crate) fn sparse_segments(&self) -> Vec<(u64, u64)> {
        let mut sparse = self.segments.sparse();
        sparse.retain(|(segment, _)| *segment != self.current_segment());
        sparse
    }

    pub(crate) fn pin(&mut self) -> Pin {
        self.segments.pin()
    }

    /// Counts the bytes of messages that have come into a queue, or that have gone from one.
    pub(crate) fn note(&mut self, extents: &[Extent], have_come: bool) {
        extents.iter().for_each(|extent| self.segments.note(*extent, have_come));
    }

    pub(crate) fn read(&mut self, extents: &[Extent]) -> Result<Bytes> {
        self.write_out(extents)?;
        self.file.read(extents)
    }

    /// Puts these into the file, if they are still in the buffer.
    fn write_out(&mut self, extents: &[Extent]) -> Result {
        let unwritten = self.mark.extents(self.buffer_start..self.next_position());
        let overlaps = |one: Range<u64>| {
            extents.iter().map(Extent::place).any(|other| one.start < other.end && other.start < one.end)
        };
        if unwritten.map(|extent| extent.place()).any(overlaps) {
            self.write_buffer()?;
        }
        Ok(())
    }

    /// Has the next read of these be nothing but a read of the disk itself.
    pub(crate) fn uncache(&mut self, extents: &[Extent]) -> Result {
        self.write_out(extents)?;
        for place in extents.iter().map(Extent::place) {
            self.file.file.uncache(place.start / BLOCK * BLOCK..place.end.next_multiple_of(BLOCK));
        }
        Ok(())
    }

    /// Puts bytes into the record that is being made, and returns their positions.
    #[inline]
    pub(crate) fn add_bodies(&mut self, bytes: &[u8]) -> Result<Range<u64>> {
        let start = self.next_position();
        let end = start + bytes.len() as u64;
        if bytes.len() >= UNBUFFERED_BYTES {
            self.write_buffer()?;
            self.enter(end)?;
            self.bodies.write(bytes);
            self.write(start, bytes)?;
            self.buffer_start = end;
        } else {
            self.buffer.extend_from_slice(bytes);
            if self.buffer.len() >= BUFFER_BYTES {
                self.write_buffer()?;
            }
        }
        Ok(start..end)
    }

    /// Counts what has been added at these positions as live, and says where in the file it is.
    pub(crate) fn keep_bodies(&mut self, positions: &[Range<u64>]) -> Result<Vec<Extent>> {
        self.enter(self.next_position())?;
        let extents: Vec<_> = positions.iter().flat_map(|part| self.mark.extents(part.clone())).collect();
        self.note(&extents, true);
        Ok(extents)
    }

    /// The bodies in the buffer.
    fn buffered_bodies(&self) -> Range<usize> {
        (if self.buffer_start == self.written.position { HEAD_BYTES } else { 0 })..self.buffer.len()
    }

    fn next_position(&self) -> u64 {
        self.buffer_start + self.buffer.len() as u64
    }

    fn bodies_length(&self) -> u64 {
        self.next_position() - self.written.position - HEAD_BYTES as u64
    }

    /// Whether the record that is being made has any.
    pub(crate) fn has_bodies(&self) -> bool {
        self.bodies_length() > 0
    }

    /// Writes the record that is being made, unless it has nothing. It has all commits up to `commit`.
    pub(crate) fn write_record(&mut self, rows: &[u8], commit: CommitNumber) -> Result {
        self.bodies.write(&self.buffer[self.buffered_bodies()]);
        let bodies = Part { length: self.bodies_length(), checksum: self.bodies.sum64() };
        let head = Head {
            position: self.written.position,
            durable: self.durable.position,
            bodies,
            rows: Part::of(rows),
        };
        if head.is_seal() {
            return Ok(());
        }
        self.enter(head.end())?;
        self.buffer.extend_from_slice(rows);
        self.buffer.resize((head.end() - self.buffer_start) as usize, 0);
        let head_bytes = head.to_bytes(self.mark.epoch);
        if self.buffer_start == head.position {
            self.buffer[..HEAD_BYTES].copy_from_slice(&head_bytes);
        } else {
            self.write(head.position, &head_bytes)?;
        }
        self.write(self.buffer_start, &self.buffer)?;
        self.begin_record(Synced { commit, position: head.end() });
        if head.end() - head.position <= SMALL_RECORD && self.spare_limit > 0 {
            self.fill_hole()?;
        }
        Ok(())
    }

    fn begin_record(&mut self, after: Synced) {
        (self.written, self.buffer_start, self.bodies) = (after, after.position, crc64fast::Digest::new());
        self.buffer.clear();
        self.buffer.resize(HEAD_BYTES, 0);
    }

    /// Leaves the room for the head as it is, since the seal there is still true.
    fn write_buffer(&mut self) -> Result {
        self.enter(self.next_position())?;
        let bodies = self.buffered_bodies();
        self.bodies.write(&self.buffer[bodies.clone()]);
        self.write(self.buffer_start + bodies.start as u64, &self.buffer[bodies])?;
        self.buffer_start = self.next_position();
        self.buffer.clear();
        Ok(())
    }

    fn write(&self, position: u64, mut bytes: &[u8]) -> io::Result<()> {
        for extent in self.mark.extents(position..position + bytes.len() as u64) {
            let part;
            (part, bytes) = bytes.split_at(extent.length as usize);
            self.file.file.write_at(extent.offset, part)?;
        }
        Ok(())
    }

    /// Takes the segments that the tail needs to reach `position`.
    fn enter(&mut self, position: u64) -> Result {
        while self.entered < self.mark.segments_before(position) {
            let segment = self.mark.segment(self.entered);
            self.is_in_hole = !self.segments.is_spare(segment);
            self.segments.take(segment);
            self.grow_to_have(segment)?;
            self.entered += 1;
        }
        Ok(())
    }

    fn grow_to_have(&mut self, segment: u64) -> io::Result<()> {
        if segment * self.mark.segment_bytes >= self.length { self.set_segments(segment + 1) } else { Ok(()) }
    }

    fn set_segments(&mut self, count: u64) -> io::Result<()> {
        self.file.file.set_length(count * self.mark.segment_bytes)?;
        self.length = count * self.mark.segment_bytes;
        Ok(())
    }

    /// Writes the rest of a new segment now, so that one sync and not each has to wait for its blocks to be allotted.
    fn fill_hole(&mut self) -> Result {
        if std::mem::take(&mut self.is_in_hole) {
            let end = self.entered * self.mark.segment_bytes - self.mark.start;
            // Large writes would be cached as large pages, and each sync would then write one whole.
            for position in (self.written.position..end).step_by(BLOCK as usize) {
                match self.write(position, &[0; BLOCK as usize]).map_err(StoreError::Io) {
                    Err(error) if error.is_disk_full() => break,
                    written => written?,
                }
            }
        }
        Ok(())
    }

    pub(crate) fn written(&self) -> CommitNumber {
        self.written.commit
    }

    pub(crate) fn durable(&self) -> CommitNumber {
        self.durable.commit
    }

    pub(crate) fn sync_job(&self) -> SyncJob {
        SyncJob { file: self.file.clone(), covers: self.written }
    }

    pub(crate) fn note_synced(&mut self, synced: Synced) {
        let synced = if onceq_common::is_planted!(GateOpensEarly) { self.written } else { synced };
        // A checkpoint may have overtaken it.
        if synced.commit > self.durable.commit {
            self.durable = synced;
            self.write_seal();
        }
    }

    /// Notes how much is on disk, with no sync of its own. Without a seal, a start has only less to go by.
    fn write_seal(&mut self) {
        let (position, mut block) = (self.written.position, [0; BLOCK as usize]);
        let seal = Head { position, durable: self.durable.position, ..Head::default() };
        block[..HEAD_BYTES].copy_from_slice(&seal.to_bytes(self.mark.epoch));
        drop(self.grow_to_have(self.current_segment()).and_then(|()| self.write(position, &block)));
    }

    /// Makes all bodies durable, has `save` commit the rows with a new mark, and frees the old tail.
    pub(crate) fn checkpoint(
        &mut self,
        commit: CommitNumber,
        has_old_bodies: bool,
        save: impl FnOnce(&Mark) -> Result,
    ) -> Result {
        self.write_record(&[], commit)?;
        self.file.sync()?;
        let current = self.current_segment();
        let start = (self.mark.start + self.written.position) % self.mark.segment_bytes;
        let goes_on = start > 0 && self.segments.has_messages(current);
        let surplus = self.segments.free(self.spare_limit);
        let checkpoint = self.mark.checkpoint + 1;
        self.mark = Mark {
            checkpoint,
            epoch: xxh3_64_with_seed(&checkpoint.to_be_bytes(), self.random),
            plan: goes_on.then_some(current).into_iter().chain(self.segments.plan()).collect(),
            segments: self.segments.count(),
            start: if goes_on { start } else { 0 },
            ..self.mark
        };
        save(&self.mark)?;

        (self.entered, self.is_in_hole) = (goes_on.into(), goes_on && self.is_in_hole);
        self.earlier_tails += self.written.position;
        self.durable = Synced { commit, position: 0 };
        self.begin_record(self.durable);
        self.write_heading(has_old_bodies)?;
        if self.length > self.mark.segments * self.mark.segment_bytes {
            self.set_segments(self.mark.segments)?;
        }
        self.discard(&surplus.within(0..self.mark.segments));
        self.write_seal();
        Ok(())
    }

    fn write_heading(&self, has_old_bodies: bool) -> io::Result<()> {
        Heading { id: self.mark.id, checkpoint: self.mark.checkpoint, has_old_bodies }.write(&*self.file.file)
    }

    fn discard(&mut self, segments: &RangeSet) {
        let size = self.mark.segment_bytes;
        for range in segments.ranges() {
            self.can_discard = self.file.file.discard(range.start * size..range.end * size);
        }
    }
}

impl Drop for CommitLog {
    fn drop(&mut self) {
        self.file.close();
    }
}
