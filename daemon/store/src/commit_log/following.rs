//! What replication needs of the commit log: the active store's new bodies, and a standby's place for them.

use super::{CommitLog, Mark, Result, record::HEAD_BYTES, segments::State};
use crate::StoreError;

impl CommitLog {
    /// From now on, keeps a copy of each commit's bodies for [`Self::take_copied_bodies`].
    pub(crate) fn copy_bodies(&mut self) {
        self.copied = Some(Vec::new());
    }

    /// Hands over the bodies of the record that is being made, with their offsets in the file.
    pub(crate) fn take_copied_bodies(&mut self, mut each: impl FnMut(u64, &[u8])) {
        let Some(copied) = self.copied.as_mut().map(std::mem::take) else { return };
        let (start, mut rest) = (self.written.position + HEAD_BYTES as u64, &copied[..]);
        for extent in self.mark.extents(start..start + copied.len() as u64) {
            let part;
            (part, rest) = rest.split_at(extent.length as usize);
            each(extent.offset, part);
        }
    }

    /// About how many bytes its messages have, if those that share theirs count once.
    pub(crate) fn distinct_live_bytes(&self) -> u64 {
        self.segments.live_bytes().min(self.segments.bytes(State::Used))
    }

    /// Puts bodies where another store has them. Only [`Self::checkpoint_without_tail`] may follow.
    pub(crate) fn write_followed(&mut self, offset: u64, bytes: &[u8]) -> Result {
        let size = self.mark.segment_bytes;
        let segment = offset / size;
        if !(1..Mark::MOST_SEGMENTS).contains(&segment) || offset % size + bytes.len() as u64 > size {
            return Err(StoreError::Replica(
                "a commit in the database has bodies that fit no segment".into(),
            ));
        }
        self.segments.take(segment);
        self.grow_to_have(segment)?;
        Ok(self.file.file.write_at(offset, bytes)?)
    }

    /// Like [`Self::checkpoint`], but it writes nothing in any segment, since the other store may come to use it.
    pub(crate) fn checkpoint_without_tail(
        &mut self,
        has_old_bodies: bool,
        save: impl FnOnce(&Mark) -> Result,
    ) -> Result {
        self.file.sync()?;
        let surplus = self.segments.free(self.spare_limit);
        self.advance_mark(Vec::new(), 0);
        save(&self.mark)?;
        self.entered = 0;
        self.give_back(has_old_bodies, &surplus)
    }
}
