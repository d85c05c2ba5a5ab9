//! Logs: sequences of messages, appended at the end and removed anywhere.
//!
//! Messages are packed into runs, because a row for each costs three times as much.

use std::ops::{Bound, Range};

use bytes::Bytes;
use onceq_protocol::{Corrupt, Message};

use super::{
    StoreError, Txn, bodies,
    records::{GroupId, Log, LogId, Run, Source, Time},
    row::PAGE,
    tables::{RUNS, RUNS_EXPIRING},
    txn::OpenRun,
};

type Result<T> = std::result::Result<T, StoreError>;

/// A larger message has a run to itself.
const RUN_BYTES: usize = 64 << 10;
/// Keeps a run's record, which is rewritten as its messages are removed, within one page.
const RUN_MESSAGES: usize = 512;
/// Other logs' messages may come between its own, and each part then needs a read of its own.
const RUN_PARTS: usize = 32;

/// A run's log, and the position after its last message.
pub type RunKey = (LogId, u64);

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

    /// The part of it that lies within `bounds`, if any does.
    pub fn within(&self, bounds: Range<u64>) -> Option<Self> {
        let positions = self.positions.start.max(bounds.start)..self.positions.end.min(bounds.end);
        let groups =
            self.groups.iter().copied().filter(|(_, position)| positions.contains(position)).collect();
        (!positions.is_empty()).then(|| Self {
            source: self.source.plus(positions.start - self.positions.start),
            positions,
            groups,
        })
    }

    pub fn numbers(&self) -> Range<u64> {
        self.source.id.number..self.source.id.number + self.count()
    }
}

impl Run {
    pub(super) fn span(&self, start: u64, indices: Range<u64>) -> Span {
        let groups =
            self.groups.iter().copied().zip(start..).take(indices.end as usize).skip(indices.start as usize);
        Span {
            source: self.source.plus(indices.start),
            positions: start + indices.start..start + indices.end,
            groups: groups.filter(|(group, _)| group.0 != 0).collect(),
        }
    }
}

/// Messages that a log has just been given: the position of the first, and their runs, each with its start.
pub struct Originals {
    first: u64,
    runs: Vec<(u64, Run)>,
}

impl Log {
    /// Appends whatever another log has at `positions`, even if it is corrupt, and leaves it there too.
    /// The two logs then share its bytes, so that this takes next to no disk.
    pub fn append_from(
        &mut self,
        txn: &mut Txn<'_>,
        other: &Self,
        mut positions: Range<u64>,
        relabel: impl Fn(Source) -> Source,
    ) -> Result<()> {
        close_run(txn, self.id)?;
        while let Some((start, run)) = other.run_at(txn, &positions)? {
            for indices in run.present(start, &positions).ranges() {
                let mut cut = run.cut(indices.clone(), relabel(run.source.plus(indices.start)));
                self.end += cut.count();
                self.messages += cut.count();
                self.bytes += run.body_bytes(indices);
                bodies::share(txn, &cut)?;
                if onceq_common::is_planted!(DeadLettersCopied) {
                    bodies::rewrite(txn, &mut cut)?;
                }
                txn.put(RUNS, &(self.id, self.end), &cut)?;
            }
            positions.start = start + run.count();
        }
        Ok(())
    }

    /// Readies its last `count` messages to be copied into other logs.
    pub fn originals(&self, txn: &mut Txn<'_>, count: u64) -> Result<Originals> {
        let (mut rest, mut runs) = (self.end - count..self.end, Vec::new());
        while let Some((start, mut run)) = self.run_at(txn, &rest)? {
            rest.start = start + run.count();
            if !std::mem::replace(&mut run.is_shared, true) {
                txn.put(RUNS, &(self.id, rest.start), &run)?;
            }
            runs.push((start, run));
        }
        Ok(Originals { first: self.end - count, runs })
    }

    /// Appends copies of those of `originals` that are at `places` among them. They share their bytes.
    pub fn append_copies(
        &mut self,
        txn: &mut Txn<'_>,
        first: &Source,
        originals: &Originals,
        places: Range<u64>,
    ) -> Result<()> {
        close_run(txn, self.id)?;
        let positions = originals.first + places.start..originals.first + places.end;
        let before = originals.runs.partition_point(|(start, run)| start + run.count() <= positions.start);
        for (start, run) in originals.runs[before..].iter().take_while(|(start, _)| *start < positions.end) {
            let rest = positions.start.max(*start)..positions.end.min(start + run.count());
            let indices = rest.start - start..rest.end - start;
            let mut copy = run.cut(indices.clone(), first.plus(rest.start - positions.start));
            copy.groups =
                run.groups.iter().copied().take(indices.end as usize).skip(indices.start as usize).collect();
            self.end += copy.count();
            self.messages += copy.count();
            self.bytes += run.body_bytes(indices);
            bodies::share(txn, &copy)?;
            put_new_run(txn, (self.id, self.end), &copy)?;
        }
        Ok(())
    }

    /// Appends messages with consecutive ids, which are alike in all else that `first` says.
    pub fn append<'m>(
        &mut self,
        txn: &mut Txn<'_>,
        first: &Source,
        messages: impl IntoIterator<Item = &'m Message>,
    ) -> Result<()> {
        let mut open = match txn.open_runs.remove(&self.id) {
            Some(open) if open.run.source.plus(open.run.count()) == *first => open,
            other => {
                other.map_or(Ok(()), |other| other.close(txn, self.id))?;
                OpenRun::new(self.end, first.clone())
            }
        };
        for message in messages {
            if !open.has_room_for(message) {
                let next = OpenRun::new(self.end, open.run.source.plus(open.run.count()));
                std::mem::replace(&mut open, next).close(txn, self.id)?;
            }
            open.push(txn, message)?;
            self.end += 1;
            self.messages += 1;
            self.bytes += message.body().len() as u64;
        }
        txn.open_runs.extend((open.bytes > 0).then_some((self.id, open)));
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
                let mut bytes = bodies::read(txn, &run, indices.start..end)?;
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
                bodies::release(txn, &mut run, indices)?;
            }
            positions.start = start + run.count();
            if run.gone.count() < run.count() {
                txn.put(RUNS, &(self.id, positions.start), &run)?;
            } else {
                txn.remove(RUNS, &(self.id, positions.start))?;
                if let Some(expires) = run.source.expires {
                    txn.remove(RUNS_EXPIRING, &(expires, self.id, positions.start))?;
                }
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

    /// When the oldest message from this position on was stored.
    pub fn oldest(&self, txn: &mut Txn<'_>, from: u64) -> Result<Option<Time>> {
        Ok(self.spans(txn, from..self.end, Limit::ONE)?.first().map(|span| span.source.stored_at))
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
        open.close(txn, log)?;
    }
    Ok(())
}

fn close_run(txn: &mut Txn<'_>, log: LogId) -> Result<()> {
    txn.open_runs.remove(&log).map_or(Ok(()), |open| open.close(txn, log))
}

fn put_new_run(txn: &mut Txn<'_>, (log, end): RunKey, run: &Run) -> Result<()> {
    if let Some(expires) = run.source.expires {
        txn.put(RUNS_EXPIRING, &(expires, log, end), &())?;
    }
    txn.put_last(RUNS, &(log, end), run)
}

impl OpenRun {
    fn new(start: u64, source: Source) -> Self {
        Self { start, run: Run::new(source), positions: Vec::new(), bytes: 0 }
    }

    #[inline]
    fn has_room_for(&self, message: &Message) -> bool {
        let is_small = self.run.sizes.len() < RUN_MESSAGES && self.positions.len() < RUN_PARTS;
        self.bytes == 0 || (is_small && self.bytes + message.as_bytes().len() <= RUN_BYTES)
    }

    #[inline]
    fn push(&mut self, txn: &mut Txn<'_>, message: &Message) -> Result<()> {
        let (run, bytes) = (&mut self.run, message.as_bytes());
        if let extra @ 1.. = bytes.len() - Message::MIN_BYTES - message.body().len() {
            run.extras.resize(run.sizes.len(), 0);
            run.extras.push(extra as u16);
        }
        if let Some(group) = GroupId::of(message) {
            run.groups.resize(run.sizes.len(), GroupId(0));
            run.groups.push(group);
        }
        run.sizes.push(bytes.len() as u32);
        self.bytes += bytes.len();
        match (txn.commit_log.add_bodies(bytes)?, self.positions.last_mut()) {
            (new, Some(last)) if last.end == new.start => last.end = new.end,
            (new, _) => self.positions.push(new),
        }
        Ok(())
    }

    fn close(mut self, txn: &mut Txn<'_>, log: LogId) -> Result<()> {
        let end = self.start + self.run.count();
        self.run.extents = txn.commit_log.keep_bodies(&self.positions)?;
        put_new_run(txn, (log, end), &self.run)
    }
}
