//! Reading the commits that follow a checkpoint, and telling a torn end from damage.

use std::ops::Range;

use super::{
    BLOCK, Mark, SharedFile,
    record::{HEAD_BYTES, Head, Part},
};
use crate::{StoreError, changes::RECORD_ROW_BYTES};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// How far past a head that cannot be read a later one is looked for.
const LOOK_AHEAD: u64 = 64 << 20;
const READ_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(crate) struct Replayed {
    /// The position after the last whole record.
    pub(crate) end: u64,
    /// Set if commits that had been on disk are lost.
    pub(crate) damage: Option<&'static str>,
    /// Bytes of bodies that have one wrong bit: the position of each, and what it should be.
    pub(crate) repairs: Vec<(u64, u8)>,
}

struct Reader<'a> {
    file: &'a SharedFile,
    mark: &'a Mark,
    /// The first position that lies beyond the file.
    limit: u64,
}

/// Hands over the rows of each whole record, in order.
pub(crate) fn replay(
    file: &SharedFile,
    mark: &Mark,
    each: &mut dyn FnMut(&[u8]) -> Result,
) -> Result<Replayed> {
    if !mark.is_sane() {
        return Err(StoreError::Damaged("its note of its commit log makes no sense".into()));
    }
    let length = file.file.length()?;
    let is_truncated =
        length < mark.segments * mark.segment_bytes || !length.is_multiple_of(mark.segment_bytes);
    let segments = mark.plan.len() as u64 + length.div_ceil(mark.segment_bytes).saturating_sub(mark.segments);
    let reader = Reader { file, mark, limit: (segments * mark.segment_bytes).saturating_sub(mark.start) };
    let (heads, durable) = reader.heads()?;
    let (mut end, mut repairs) = (0, Vec::new());
    for head in heads {
        // A flipped bit in a body that is known to have been on disk costs only that message.
        if head.end() > durable && !reader.has_bodies(&head, &mut repairs)? {
            break;
        }
        let Some(rows) = reader.rows(&head)? else { break };
        each(&rows)?;
        end = head.end();
    }
    let damage = (end < durable).then_some("a commit in its commit log cannot be read");
    Ok(Replayed { end, repairs, damage: is_truncated.then_some("its commit log is truncated").or(damage) })
}

impl Reader<'_> {
    fn read(&self, positions: Range<u64>) -> Result<bytes::Bytes> {
        self.file.read(&self.mark.extents(positions).collect::<Vec<_>>())
    }

    /// The heads that follow each other from the start, and the highest position that any head says was on disk.
    fn heads(&self) -> Result<(Vec<Head>, u64)> {
        let (mut heads, mut position, mut durable) = (Vec::new(), 0, 0);
        while position < self.limit {
            let bytes = self.read(position..position + HEAD_BYTES as u64)?;
            let Some(head) = Head::parse(&bytes, self.mark.epoch, position) else {
                return Ok((heads, durable.max(self.durable_beyond(position)?)));
            };
            durable = durable.max(head.durable);
            if head.is_seal() || head.bodies.length.saturating_add(head.rows.length) > self.limit - position {
                break;
            }
            heads.push(head);
            position = head.end();
        }
        Ok((heads, durable))
    }

    /// Stops at the first head which shows that `gap` had been on disk.
    fn durable_beyond(&self, gap: u64) -> Result<u64> {
        let (end, mut durable) = (self.limit.min(gap + LOOK_AHEAD), 0);
        for start in (gap + BLOCK..end).step_by(READ_BYTES as usize) {
            let bytes = self.read(start..end.min(start + READ_BYTES))?;
            let blocks = bytes.chunks(BLOCK as usize).zip((start..).step_by(BLOCK as usize));
            let heads = blocks.filter_map(|(block, position)| Head::parse(block, self.mark.epoch, position));
            durable = heads.map(|head| head.durable).fold(durable, u64::max);
            if durable > gap {
                break;
            }
        }
        Ok(durable)
    }

    /// Whether its bodies were written whole, but for at most one bit. That must be put right, since it may be all that a torn
    /// write has left out.
    fn has_bodies(&self, head: &Head, repairs: &mut Vec<(u64, u8)>) -> Result<bool> {
        let mut digest = crc64fast::Digest::new();
        for start in (head.bodies_start()..head.rows_start()).step_by(READ_BYTES as usize) {
            digest.write(&self.read(start..head.rows_start().min(start + READ_BYTES))?);
        }
        if digest.sum64() != head.bodies.checksum {
            let Some(bit) = head.bodies.flipped_bit(digest.sum64()) else { return Ok(false) };
            let position = head.bodies_start() + bit / 8;
            repairs.push((position, self.read(position..position + 1)?[0] ^ 1 << (bit % 8)));
        }
        Ok(true)
    }

    /// With any one flipped bit put right.
    fn rows(&self, head: &Head) -> Result<Option<Vec<u8>>> {
        if head.rows.length > RECORD_ROW_BYTES as u64 {
            return Ok(None);
        }
        let mut rows = Vec::from(self.read(head.rows_start()..head.rows_start() + head.rows.length)?);
        let found = Part::of(&rows).checksum;
        if found != head.rows.checksum {
            let Some(bit) = head.rows.flipped_bit(found) else { return Ok(None) };
            tracing::warn!("a flipped bit in the commit log has been put right; the disk may be failing");
            rows[bit as usize / 8] ^= 1 << (bit % 8);
        }
        Ok(Some(rows))
    }
}
