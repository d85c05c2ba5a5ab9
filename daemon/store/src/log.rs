//! Logs: sequences of messages, appended at the end and removed anywhere.
//!
//! Messages are packed into runs, because a row for each costs three times as much. A run's bytes
//! are cut into pieces that each just fill a page, because redb rounds pages up to a power of two.

use std::ops::{Bound, ControlFlow, Range};

use bytes::Bytes;
use onceq_protocol::{Corrupt, Message, RangeSet};

use super::{
    StoreError, Txn,
    records::{BlobId, BlobPart, GroupId, Log, LogId, Run, Source},
    tables::{BLOB_USERS, PIECES, RUNS, RUNS_EXPIRING},
    txn::{OpenRun, PAGE, ROW_OVERHEAD},
};

type Result<T> = std::result::Result<T, StoreError>;

/// What a piece's key and redb take of its page.
const PIECE_OVERHEAD: usize = 16 + ROW_OVERHEAD;
const PIECE_BYTES: usize = (64 << 10) - PIECE_OVERHEAD;
/// Keeps a run's record, which is rewritten as its messages are removed, within one page.
const RUN_MESSAGES: usize = 512;

/// How much to read. The first message is read even if it is larger than `bytes`.
#[derive(Clone, Copy)]
pub struct Limit {
    pub messages: u64,
    pub bytes: u64,
}

impl Limit {
    /// For working through a log of any length.
    pub const BITE: Self = Self { messages: 4096, bytes: 1 << 20 };
    pub const ONE: Self = Self { messages: 1, bytes: u64::MAX };

    pub fn min(self, other: Self) -> Self {
        Self { messages: self.messages.min(other.messages), bytes: self.bytes.min(other.bytes) }
    }
}

/// A message read from a log, not yet checked.
pub struct Stored {
    pub position: u64,
    pub source: Source,
    pub bytes: Bytes,
}

impl Stored {
    pub fn verify(&self) -> std::result::Result<Message, Corrupt> {
        Message::verify(self.bytes.clone())
    }
}

/// Consecutive messages of a log, without their bytes.
pub struct Span {
    pub source: Source,
    pub positions: Range<u64>,
    /// The group and position of each that has a group.
    pub groups: Vec<(GroupId, u64)>,
}

impl Span {
    pub fn count(&self) -> u64 {
        self.positions.end - self.positions.start
    }

    pub fn numbers(&self) -> Range<u64> {
        self.source.id.number..self.source.id.number + self.count()
    }
}

impl Run {
    pub fn count(&self) -> u64 {
        self.sizes.len() as u64
    }

    fn size(&self, indices: Range<u64>) -> u64 {
        self.sizes[indices.start as usize..indices.end as usize].iter().map(|size| u64::from(*size)).sum()
    }

    fn part(&self) -> BlobPart {
        self.part.unwrap_or_else(|| BlobPart { offset: 0, blob_size: self.size(0..self.count()) })
    }

    /// Where some of its messages lie in its blob.
    fn place(&self, indices: Range<u64>) -> Range<u64> {
        let start = self.part.map_or(0, |part| part.offset) + self.size(0..indices.start);
        start..start + self.size(indices)
    }

    /// A run of some of its messages, in the same blob and in no group.
    fn cut(&self, indices: Range<u64>, source: Source) -> Self {
        let (start, end) = (indices.start as usize, indices.end as usize);
        Self {
            source,
            blob: self.blob,
            sizes: self.sizes[start..end].to_vec(),
            extras: self.extras.iter().copied().take(end).skip(start).collect(),
            gone: RangeSet::default(),
            groups: Vec::new(),
            part: Some(BlobPart { offset: self.place(indices).start, ..self.part() }),
        }
    }

    pub(super) fn body_bytes(&self, indices: Range<u64>) -> u64 {
        let extras = self.extras.iter().take(indices.end as usize).skip(indices.start as usize);
        let overhead = (indices.end - indices.start) * Message::MIN_BYTES as u64;
        self.size(indices).saturating_sub(overhead + extras.map(|extra| u64::from(*extra)).sum::<u64>())
    }

    pub(super) fn span(&self, start: u64, indices: Range<u64>) -> Span {
        let groups =
            self.groups.iter().copied().zip(start..).take(indices.end as usize).skip(indices.start as usize);
        Span {
            source: self.source.plus(indices.start),
            positions: start + indices.start..start + indices.end,
            groups: groups.filter(|(group, _)| group.0 != 0).collect(),
        }
    }

    /// The indices of the messages that are still here.
    pub(super) fn remaining(&self) -> RangeSet {
        self.present(0, &(0..self.count()))
    }

    /// The indices of the messages still here among `positions`, if the run starts at `start`.
    fn present(&self, start: u64, positions: &Range<u64>) -> RangeSet {
        let wanted =
            positions.start.saturating_sub(start)..positions.end.saturating_sub(start).min(self.count());
        RangeSet::from(wanted).minus(&self.gone)
    }
}

impl Log {
    pub fn append(&mut self, txn: &mut Txn<'_>, source: Source, message: &Message) -> Result<()> {
        self.append_bytes(txn, source, message.as_bytes(), message.body().len(), GroupId::of(message))
    }

    /// Appends whatever another log has at `positions`, even if it is corrupt, and leaves it there too.
    ///
    /// The two logs then share its bytes, so that this takes next to no disk. But a small part of a blob is
    /// copied while `may_copy` bytes are left, or it would keep all the rest of that blob on disk.
    pub fn append_from(
        &mut self,
        txn: &mut Txn<'_>,
        other: &Self,
        mut positions: Range<u64>,
        relabel: impl Fn(Source) -> Source,
        may_copy: &mut u64,
    ) -> Result<()> {
        while let Some((start, run)) = other.run_at(txn, &positions)? {
            for indices in run.present(start, &positions).ranges() {
                let cut = run.cut(indices.clone(), relabel(run.source.plus(indices.start)));
                let size = run.size(indices);
                let is_small = size <= run.part().blob_size / 2 && size <= *may_copy;
                if is_small || onceq_common::is_planted!(DeadLettersCopied) {
                    *may_copy = may_copy.saturating_sub(size);
                    self.append_copy(txn, &cut)?;
                } else {
                    self.append_shared(txn, &cut)?;
                }
            }
            positions.start = start + run.count();
        }
        Ok(())
    }

    fn append_copy(&mut self, txn: &mut Txn<'_>, run: &Run) -> Result<()> {
        let mut bytes = read_blob(txn, run.blob, run.place(0..run.count()))?;
        for (index, size) in (0..).zip(&run.sizes) {
            let (message, body) = (bytes.split_to(*size as usize), run.body_bytes(index..index + 1));
            self.append_bytes(txn, run.source.plus(index), &message, body as usize, None)?;
        }
        Ok(())
    }

    fn append_shared(&mut self, txn: &mut Txn<'_>, run: &Run) -> Result<()> {
        close_run(txn, self.id)?;
        self.end += run.count();
        self.messages += run.count();
        self.bytes += run.body_bytes(0..run.count());
        let users = txn.get(BLOB_USERS, &run.blob)?.unwrap_or(1);
        txn.put(BLOB_USERS, &run.blob, &(users + 1))?;
        txn.put(RUNS, &(self.id, self.end), run)
    }

    fn append_bytes(
        &mut self,
        txn: &mut Txn<'_>,
        source: Source,
        bytes: &[u8],
        body: usize,
        group: Option<GroupId>,
    ) -> Result<()> {
        let fits = |open: &OpenRun| {
            open.run.source.plus(open.run.count()) == source
                && open.run.sizes.len() < RUN_MESSAGES
                && open.bytes.len() + bytes.len() <= PIECE_BYTES
        };
        let mut capacity = 0;
        if let Some(full) = txn.open_runs.get(&self.id).filter(|open| !fits(open)) {
            // The next will most likely be as large.
            capacity = full.bytes.len();
            close_run(txn, self.id)?;
        }
        let open = txn.open_runs.entry(self.id).or_insert_with(|| OpenRun {
            start: self.end,
            run: Run {
                source,
                blob: BlobId(0),
                sizes: Vec::new(),
                extras: Vec::new(),
                gone: RangeSet::default(),
                groups: Vec::new(),
                part: None,
            },
            bytes: Vec::with_capacity(capacity),
        });
        let extra = bytes.len().saturating_sub(Message::MIN_BYTES + body);
        if extra > 0 {
            open.run.extras.resize(open.run.sizes.len(), 0);
            open.run.extras.push(extra as u16);
        }
        if let Some(group) = group {
            open.run.groups.resize(open.run.sizes.len(), GroupId(0));
            open.run.groups.push(group);
        }
        open.run.sizes.push(bytes.len() as u32);
        self.end += 1;
        self.messages += 1;
        self.bytes += body as u64;
        if bytes.len() <= PIECE_BYTES {
            open.bytes.extend_from_slice(bytes);
        } else if let Some(alone) = txn.open_runs.remove(&self.id) {
            write_run(txn, self.id, alone.start, alone.run, bytes)?;
        }
        Ok(())
    }

    /// The first messages among `positions`, in order.
    pub fn read(&self, txn: &mut Txn<'_>, mut positions: Range<u64>, limit: Limit) -> Result<Vec<Stored>> {
        let (mut messages, mut total) = (Vec::new(), 0);
        while (messages.len() as u64) < limit.messages
            && let Some((start, run)) = self.run_at(txn, &positions)?
        {
            for indices in run.present(start, &positions).ranges() {
                let most = indices.end.min(indices.start + (limit.messages - messages.len() as u64));
                let mut end = indices.start;
                while end < most && (total == 0 || total + run.size(end..end + 1) <= limit.bytes) {
                    total += run.size(end..end + 1);
                    end += 1;
                }
                let mut bytes = read_blob(txn, run.blob, run.place(indices.start..end))?;
                messages.extend((indices.start..end).map(|index| Stored {
                    position: start + index,
                    source: run.source.plus(index),
                    bytes: bytes.split_to(run.sizes[index as usize] as usize),
                }));
                if end < indices.end {
                    return Ok(messages);
                }
            }
            positions.start = start + run.count();
        }
        Ok(messages)
    }

    /// Removes whatever is at `positions`, without reading it.
    pub fn remove(&mut self, txn: &mut Txn<'_>, mut positions: Range<u64>) -> Result<Vec<Span>> {
        let mut spans = Vec::new();
        while let Some((start, mut run)) = self.run_at(txn, &positions)? {
            for indices in run.present(start, &positions).ranges() {
                spans.push(run.span(start, indices.clone()));
                self.messages = self.messages.saturating_sub(indices.end - indices.start);
                self.bytes = self.bytes.saturating_sub(run.body_bytes(indices.clone()));
                run.gone.insert(indices);
            }
            positions.start = start + run.count();
            if run.gone.count() < run.count() {
                txn.put(RUNS, &(self.id, positions.start), &run)?;
            } else {
                txn.remove(RUNS, &(self.id, positions.start))?;
                if let Some(expires) = run.source.expires {
                    txn.remove(RUNS_EXPIRING, &(expires, self.id, positions.start))?;
                }
                release_blob(txn, &run)?;
            }
        }
        Ok(spans)
    }

    /// The first messages among `positions`, without reading them. It goes on to the end of the run in
    /// which it reaches `limit`.
    pub fn spans(&self, txn: &mut Txn<'_>, mut positions: Range<u64>, limit: Limit) -> Result<Vec<Span>> {
        let (mut spans, mut messages, mut bytes) = (Vec::new(), 0, 0);
        while messages < limit.messages
            && bytes < limit.bytes
            && let Some((start, run)) = self.run_at(txn, &positions)?
        {
            for indices in run.present(start, &positions).ranges() {
                // A run costs much the same however small it is.
                (messages, bytes) =
                    (messages + indices.end - indices.start, bytes + run.size(indices.clone()) + PAGE as u64);
                spans.push(run.span(start, indices));
            }
            positions.start = start + run.count();
        }
        Ok(spans)
    }

    /// Where the oldest message came from.
    pub fn oldest(&self, txn: &mut Txn<'_>) -> Result<Option<Source>> {
        Ok(self.run_at(txn, &(0..self.end))?.map(|(_, run)| run.source))
    }

    /// The first run that covers any of `positions`, and the position where it starts.
    fn run_at(&self, txn: &mut Txn<'_>, positions: &Range<u64>) -> Result<Option<(u64, Run)>> {
        if positions.is_empty() || self.messages == 0 {
            return Ok(None);
        }
        if txn.open_runs.get(&self.id).is_some_and(|open| open.start < positions.end) {
            close_run(txn, self.id)?;
        }
        let keys = (Bound::Excluded((self.id, positions.start)), Bound::Included((self.id, u64::MAX)));
        let found = txn.first(RUNS, keys)?.map(|((_, end), run)| (end.saturating_sub(run.count()), run));
        Ok(found.filter(|(start, _)| *start < positions.end))
    }
}

/// Writes every open run. It must be called before the transaction commits.
pub fn close_runs(txn: &mut Txn<'_>) -> Result<()> {
    while let Some((log, open)) = txn.open_runs.pop_first() {
        write_run(txn, log, open.start, open.run, &open.bytes)?;
    }
    Ok(())
}

fn close_run(txn: &mut Txn<'_>, log: LogId) -> Result<()> {
    match txn.open_runs.remove(&log) {
        Some(open) => write_run(txn, log, open.start, open.run, &open.bytes),
        None => Ok(()),
    }
}

fn write_run(txn: &mut Txn<'_>, log: LogId, start: u64, mut run: Run, bytes: &[u8]) -> Result<()> {
    // Blob ids only grow, so pieces go in at the right edge of their table, where redb leaves pages full.
    run.blob = BlobId(txn.serial());
    for piece in pieces(bytes.len()) {
        txn.put_raw(PIECES, &(run.blob, piece.end as u64), &bytes[piece])?;
    }
    if let Some(expires) = run.source.expires {
        txn.put(RUNS_EXPIRING, &(expires, log, start + run.count()), &())?;
    }
    txn.put(RUNS, &(log, start + run.count()), &run)
}

/// A blob goes with the last run that uses it.
fn release_blob(txn: &mut Txn<'_>, run: &Run) -> Result<()> {
    match txn.get(BLOB_USERS, &run.blob)? {
        Some(users @ 3..) => txn.put(BLOB_USERS, &run.blob, &(users - 1)),
        Some(_) => txn.remove(BLOB_USERS, &run.blob),
        None => pieces(run.part().blob_size as usize)
            .try_for_each(|piece| txn.remove(PIECES, &(run.blob, piece.end as u64))),
    }
}

/// A piece that is missing or of the wrong size reads as zeros, which fail the messages' checksums.
fn read_blob(txn: &mut Txn<'_>, blob: BlobId, wanted: Range<u64>) -> Result<Bytes> {
    let length = (wanted.end - wanted.start) as usize;
    let mut bytes = Vec::with_capacity(length);
    if length > 0 {
        let keys = (Bound::Excluded((blob, wanted.start)), Bound::Included((blob, u64::MAX)));
        txn.visit_raw(PIECES, keys, |(_, end), piece| {
            let start = end.saturating_sub(piece.len() as u64);
            let (from, to) = (start.max(wanted.start), end.min(wanted.end));
            if from < to {
                bytes.resize((from - wanted.start) as usize, 0);
                bytes.extend_from_slice(&piece[(from - start) as usize..(to - start) as usize]);
            }
            if end < wanted.end { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
    }
    bytes.resize(length, 0);
    Ok(bytes.into())
}

/// How a blob of this size is cut. It is part of the format, since removal finds pieces by it.
fn pieces(size: usize) -> impl Iterator<Item = Range<usize>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let rest = (size - start).min(PIECE_BYTES);
        let page = (rest + PIECE_OVERHEAD).next_power_of_two();
        let waste = page - PIECE_OVERHEAD - rest;
        let length = if waste < PAGE { rest } else { page / 2 - PIECE_OVERHEAD };
        start += length;
        (length > 0).then_some(start - length..start)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_cover_a_blob_and_waste_less_than_a_page_each() {
        for size in (0..200_000).step_by(37).chain([PIECE_BYTES, PIECE_BYTES + 1, 16 << 20]) {
            let mut covered = 0;
            for piece in pieces(size) {
                assert_eq!(piece.start, covered);
                covered = piece.end;
                let row = piece.len() + PIECE_OVERHEAD;
                assert!(row.next_power_of_two() - row < PAGE, "{piece:?} of {size}");
            }
            assert_eq!(covered, size);
        }
    }
}
