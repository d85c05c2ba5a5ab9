//! Making the next record: bodies as they come, and then the rows and the head.

use std::ops::Range;

use super::{
    BLOCK, CommitLog, CommitNumber, Result, Synced,
    record::{HEAD_BYTES, Head, Part},
};
use crate::{StoreError, records::Extent};

/// Bodies are gathered up to this size before they are written.
const BUFFER_BYTES: usize = 512 << 10;
/// A body of this size is written from where it is.
const UNBUFFERED_BYTES: usize = 128 << 10;
/// After a record of up to this size, many more syncs will fall in the same segment.
const SMALL_RECORD: u64 = 32 << 10;

impl CommitLog {
    /// Puts bytes into the record that is being made, and returns their positions.
    #[inline]
    pub(crate) fn add_bodies(&mut self, bytes: &[u8]) -> Result<Range<u64>> {
        let start = self.next_position();
        let end = start + bytes.len() as u64;
        if let Some(copied) = &mut self.copied {
            copied.extend_from_slice(bytes);
        }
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
            self.written.commit = commit;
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

    pub(super) fn begin_record(&mut self, after: Synced) {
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

    /// Puts these into the file, if they are still in the buffer.
    pub(super) fn write_out(&mut self, extents: &[Extent]) -> Result {
        let unwritten = self.mark.extents(self.buffer_start..self.next_position());
        let overlaps = |one: Range<u64>| {
            extents.iter().map(Extent::place).any(|other| one.start < other.end && other.start < one.end)
        };
        if unwritten.map(|extent| extent.place()).any(overlaps) {
            self.write_buffer()?;
        }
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
}
