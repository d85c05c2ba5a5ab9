//! The commit log: one file of reused segments, which has the bodies of all messages and the rows that have
//! changed since redb's last checkpoint. `docs/store.md` describes its format.
//!
//! A commit is one record, and one sync makes any number of them durable. Bodies stay where they were first
//! written, and runs point at them. A segment is free again at the first checkpoint after its last message has gone.

mod append;
mod file;
mod following;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod heading;
mod mark;
mod reader;
mod record;
mod segments;
mod sync;
mod usage;

use std::{io, sync::Arc};

use bytes::Bytes;
pub use file::LogFile;
pub(crate) use file::{NoFile, SharedFile};
pub(crate) use heading::Heading;
pub(crate) use mark::Mark;
use onceq_protocol::RangeSet;
pub(crate) use reader::{Replayed, replay};
use record::{HEAD_BYTES, Head};
pub(crate) use segments::Pin;
use segments::Segments;
pub use sync::{CommitNumber, SyncJob, Synced};
pub use usage::LogUsage;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{StoreError, records::Extent, replication::Stream};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// The unit of writing.
const BLOCK: u64 = 4096;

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
    /// If the store has a replica: the bodies of that record.
    copied: Option<Vec<u8>>,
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
            copied: None,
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

    /// Comes before the first checkpoint, and gives that all the disk which no message needs. `found` is the heading
    /// that the file had.
    pub(crate) fn begin_writing(&mut self, mut found: Option<Heading>) -> Result {
        if self.mark.checkpoint == 0 {
            found = None;
            self.set_segments(0)?;
            self.set_segments(1)?;
            self.file.file.write_at(0, &[0; 2 * BLOCK as usize])?;
        }
        // It speaks of redb's file, which has yet to take the tail.
        self.write_heading(found.is_none_or(|heading| heading.has_old_bodies))?;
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

    pub(crate) fn segment_bytes(&self) -> u64 {
        self.mark.segment_bytes
    }

    /// The one in which the next record starts.
    fn current_segment(&self) -> u64 {
        self.mark.segment((self.mark.start + self.written.position) / self.mark.segment_bytes)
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

    /// Has the next read of these be nothing but a read of the disk itself.
    pub(crate) fn uncache(&mut self, extents: &[Extent]) -> Result {
        self.write_out(extents)?;
        for place in extents.iter().map(Extent::place) {
            self.file.file.uncache(place.start / BLOCK * BLOCK..place.end.next_multiple_of(BLOCK));
        }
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

    pub(crate) fn written(&self) -> CommitNumber {
        self.written.commit
    }

    pub(crate) fn durable(&self) -> CommitNumber {
        self.durable.commit
    }

    pub(crate) fn sync_job(&self, stream: Option<Arc<Stream>>) -> SyncJob {
        let has_records = self.written.position > self.durable.position;
        SyncJob { file: has_records.then(|| self.file.clone()), stream, covers: self.written }
    }

    pub(crate) fn note_synced(&mut self, synced: Synced) {
        let synced = if onceq_common::is_planted!(GateOpensEarly) { self.written } else { synced };
        // A checkpoint may have overtaken it.
        if synced.commit > self.durable.commit
            && std::mem::replace(&mut self.durable, synced).position < synced.position
        {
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
        let plan = goes_on.then_some(current).into_iter().chain(self.segments.plan()).collect();
        self.advance_mark(plan, if goes_on { start } else { 0 });
        save(&self.mark)?;

        (self.entered, self.is_in_hole) = (goes_on.into(), goes_on && self.is_in_hole);
        self.earlier_tails += self.written.position;
        self.durable = Synced { commit, position: 0 };
        self.begin_record(self.durable);
        self.give_back(has_old_bodies, &surplus)?;
        self.write_seal();
        Ok(())
    }

    fn advance_mark(&mut self, plan: Vec<u64>, start: u64) {
        let checkpoint = self.mark.checkpoint + 1;
        let epoch = xxh3_64_with_seed(&checkpoint.to_be_bytes(), self.random);
        self.mark = Mark { checkpoint, epoch, plan, segments: self.segments.count(), start, ..self.mark };
    }

    /// Once the new mark is saved: notes that in the heading, and returns disk to the volume.
    fn give_back(&mut self, has_old_bodies: bool, surplus: &RangeSet) -> Result {
        self.write_heading(has_old_bodies)?;
        if self.length > self.mark.segments * self.mark.segment_bytes {
            self.set_segments(self.mark.segments)?;
        }
        self.discard(&surplus.within(0..self.mark.segments));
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
