//! Where the messages of a run are, and which of them are left.

use std::ops::Range;

use onceq_protocol::{Message, RangeSet};

use super::records::{BlobId, BlobPart, Extent, Run, Source};

impl Extent {
    pub(crate) fn place(&self) -> Range<u64> {
        self.offset..self.offset + self.length
    }
}

impl Run {
    /// One that has no messages yet.
    pub(super) fn new(source: Source) -> Self {
        let (sizes, extras, gone, groups, extents) = Default::default();
        Self { source, blob: BlobId(0), sizes, extras, gone, groups, part: None, extents, is_shared: false }
    }

    pub fn count(&self) -> u64 {
        self.sizes.len() as u64
    }

    /// Whether its bodies are in redb, where formats 1 and 2 kept them.
    pub(super) fn is_in_blob(&self) -> bool {
        self.blob != BlobId(0)
    }

    pub(super) fn size(&self, indices: Range<u64>) -> u64 {
        self.sizes[indices.start as usize..indices.end as usize].iter().map(|size| u64::from(*size)).sum()
    }

    pub(super) fn blob_part(&self) -> BlobPart {
        self.part.unwrap_or_else(|| BlobPart { offset: 0, blob_size: self.size(0..self.count()) })
    }

    /// Where some of its messages lie in its blob, or in its extents taken as one.
    pub(super) fn place(&self, indices: Range<u64>) -> Range<u64> {
        let start = self.part.map_or(0, |part| part.offset) + self.size(0..indices.start);
        start..start + self.size(indices)
    }

    /// Where some of its messages lie in the commit log.
    pub(super) fn extents_of(&self, indices: Range<u64>) -> Vec<Extent> {
        self.extents_at(self.place(indices))
    }

    /// The same for some of its bytes.
    pub(super) fn extents_at(&self, wanted: Range<u64>) -> Vec<Extent> {
        let mut start = 0;
        let part = |extent: &Extent| {
            let (from, to) = (wanted.start.max(start), wanted.end.min(start + extent.length));
            let part =
                (from < to).then(|| Extent { offset: extent.offset + from - start, length: to - from });
            start += extent.length;
            part
        };
        self.extents.iter().filter_map(part).collect()
    }

    /// Where all that are left lie.
    pub(super) fn live_extents(&self) -> Vec<Extent> {
        match self.gone.is_empty() {
            true => self.extents.clone(),
            false => self.remaining().ranges().flat_map(|indices| self.extents_of(indices)).collect(),
        }
    }

    /// Says that the messages which are left now lie at `extents`, with nothing between them.
    pub(super) fn move_to(&mut self, extents: Vec<Extent>) {
        for index in self.gone.ranges().flatten() {
            self.sizes.get_mut(index as usize).into_iter().for_each(|size| *size = 0);
        }
        (self.blob, self.part, self.extents) = (BlobId(0), None, extents);
    }

    /// A run of some of its messages, with the same bytes and in no group.
    pub(super) fn cut(&self, indices: Range<u64>, source: Source) -> Self {
        let (start, end) = (indices.start as usize, indices.end as usize);
        let part = || BlobPart { offset: self.place(indices.clone()).start, ..self.blob_part() };
        Self {
            blob: self.blob,
            sizes: self.sizes[start..end].to_vec(),
            extras: self.extras.iter().copied().take(end).skip(start).collect(),
            part: self.is_in_blob().then(part),
            extents: self.extents_of(indices),
            is_shared: self.is_shared,
            ..Self::new(source)
        }
    }

    pub(super) fn body_bytes(&self, indices: Range<u64>) -> u64 {
        let extras = self.extras.iter().take(indices.end as usize).skip(indices.start as usize);
        let overhead = (indices.end - indices.start) * Message::MIN_BYTES as u64;
        self.size(indices).saturating_sub(overhead + extras.map(|extra| u64::from(*extra)).sum::<u64>())
    }

    /// The indices of the messages that are still here.
    pub(super) fn remaining(&self) -> RangeSet {
        self.present(0, &(0..self.count()))
    }

    /// The indices of the messages still here among `positions`, if the run starts at `start`.
    pub(super) fn present(&self, start: u64, positions: &Range<u64>) -> RangeSet {
        let wanted =
            positions.start.saturating_sub(start)..positions.end.saturating_sub(start).min(self.count());
        RangeSet::from(wanted).minus(&self.gone)
    }
}
