//! What each segment of the commit log is used for. None of this is stored: a start counts it from the runs.

use std::{
    collections::BTreeSet,
    sync::{Arc, Weak},
};

use onceq_protocol::RangeSet;

use crate::records::Extent;

/// The most free segments that a mark lists. A tail that needs more takes new ones.
const PLANNED: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// Free, and takes no disk.
    Hole,
    /// Free, and has been written before. A sync of such blocks has none of the file system's records to wait for.
    Spare,
    Used,
    /// It would be free, but for a backup.
    Pinned,
}

#[derive(Clone, Copy)]
struct Segment {
    state: State,
    /// The bytes of messages that are still in some queue.
    live: u64,
}

/// While this exists, the segments that had messages when it was made are not reused.
#[derive(Debug)]
pub(crate) struct Pin(#[expect(dead_code, reason = "it is read through a weak reference")] Arc<RangeSet>);

pub(super) struct Segments {
    size: u64,
    /// The first has the heading, and is never free.
    all: Vec<Segment>,
    /// Those that are used but have no messages. The next checkpoint frees them.
    empty: BTreeSet<u64>,
    /// How many there are in each state.
    counts: [u64; 4],
    live: u64,
    pins: Vec<Weak<RangeSet>>,
}

impl Segments {
    pub(super) fn new(size: u64, count: u64) -> Self {
        let mut segments =
            Self { size, all: Vec::new(), empty: BTreeSet::new(), counts: [0; 4], live: 0, pins: Vec::new() };
        segments.grow_to(count);
        segments.take(0);
        segments
    }

    fn grow_to(&mut self, count: u64) {
        let more = count.saturating_sub(self.count());
        self.all.extend((0..more).map(|_| Segment { state: State::Hole, live: 0 }));
        self.counts[State::Hole as usize] += more;
    }

    pub(super) fn count(&self) -> u64 {
        self.all.len() as u64
    }

    pub(super) fn live_bytes(&self) -> u64 {
        self.live
    }

    pub(super) fn bytes(&self, state: State) -> u64 {
        self.counts[state as usize] * self.size
    }

    /// What a checkpoint would free, beside the segment that is being written.
    pub(super) fn reclaimable_bytes(&self, current: u64) -> u64 {
        let is_unpinned = self.pins.iter().any(|pin| pin.strong_count() == 0);
        let unpinned = if is_unpinned { self.bytes(State::Pinned) } else { 0 };
        (self.empty.len() - usize::from(self.empty.contains(&current))) as u64 * self.size + unpinned
    }

    pub(super) fn is_spare(&self, number: u64) -> bool {
        self.all.get(number as usize).is_some_and(|segment| segment.state == State::Spare)
    }

    pub(super) fn has_messages(&self, number: u64) -> bool {
        self.all.get(number as usize).is_some_and(|segment| segment.live > 0)
    }

    pub(super) fn holes(&self) -> RangeSet {
        self.numbers(State::Hole).map(|number| number..number + 1).collect()
    }

    fn numbers(&self, state: State) -> impl Iterator<Item = u64> {
        (0..).zip(&self.all).filter(move |(_, segment)| segment.state == state).map(|(number, _)| number)
    }

    fn set(&mut self, number: u64, state: State) {
        let segment = &mut self.all[number as usize];
        self.counts[segment.state as usize] -= 1;
        self.counts[state as usize] += 1;
        segment.state = state;
        if state == State::Used && segment.live == 0 && number > 0 {
            self.empty.insert(number);
        } else {
            self.empty.remove(&number);
        }
    }

    /// The tail has entered it.
    pub(super) fn take(&mut self, number: u64) {
        self.grow_to(number + 1);
        self.set(number, State::Used);
    }

    /// Counts the bytes of messages that have come, or that have gone.
    pub(super) fn note(&mut self, extent: Extent, has_come: bool) {
        let number = extent.offset / self.size;
        let Some(segment) = self.all.get_mut(number as usize) else { return };
        let change =
            |bytes: u64| if has_come { bytes + extent.length } else { bytes.saturating_sub(extent.length) };
        (segment.live, self.live) = (change(segment.live), change(self.live));
        self.set(number, State::Used);
    }

    /// Those that have messages but are under three quarters full, emptiest first, each with its live bytes.
    pub(super) fn sparse(&self) -> Vec<(u64, u64)> {
        let all = (0..).zip(&self.all).map(|(number, segment)| (number, segment.live));
        let mut sparse: Vec<_> = all.filter(|(_, live)| (1..self.size / 4 * 3).contains(live)).collect();
        sparse.sort_by_key(|(_, live)| *live);
        sparse
    }

    pub(super) fn pin(&mut self) -> Pin {
        let with_messages = (0..self.count()).filter(|number| self.has_messages(*number));
        let pinned = Arc::new(with_messages.map(|number| number..number + 1).collect());
        self.pins.push(Arc::downgrade(&pinned));
        Pin(pinned)
    }

    /// For a checkpoint: frees all that have no messages, and keeps some as spares. Returns those to discard.
    pub(super) fn free(&mut self, spare_bytes: u64) -> RangeSet {
        self.pins.retain(|pin| pin.strong_count() > 0);
        let pins: Vec<_> = self.pins.iter().filter_map(Weak::upgrade).collect();
        for number in self.numbers(State::Pinned).chain(self.empty.iter().copied()).collect::<Vec<_>>() {
            self.set(
                number,
                if pins.iter().any(|pin| pin.contains(number)) { State::Pinned } else { State::Spare },
            );
        }
        let surplus: Vec<_> = self.numbers(State::Spare).skip((spare_bytes / self.size) as usize).collect();
        surplus.iter().for_each(|number| self.set(*number, State::Hole));
        while self.all.pop_if(|last| last.state == State::Hole).is_some() {
            self.counts[State::Hole as usize] -= 1;
        }
        surplus.into_iter().map(|number| number..number + 1).collect()
    }

    /// The free ones, in the order in which they are best used.
    pub(super) fn plan(&self) -> impl Iterator<Item = u64> {
        self.numbers(State::Spare).chain(self.numbers(State::Hole)).take(PLANNED)
    }
}
