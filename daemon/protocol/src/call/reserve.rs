//! All that a node keeps on disk for calls: two numbers, each written well ahead of its need.

use minicbor::{Decode, Encode};

use super::{CallStamp, Clocks, Identifier};

/// How far `latest` is written ahead, in milliseconds: Liskov's β. It buys one commit for five minutes
/// of calls with up to five minutes of handshakes after a restart.
const AHEAD: u64 = 300_000;
/// How far a stamp may lie beyond any time that this node's clock has implied, in milliseconds. It is
/// far more than honest clocks drift apart, and keeps a faulty peer from spoiling `latest` for good.
const FURTHEST: u64 = 86_400_000;
/// How many identifiers one commit reserves.
const BLOCK: u64 = 1 << 20;

/// The stable record.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Reserved {
    /// No call with a greater stamp has been taken or refused.
    #[n(0)]
    pub latest: CallStamp,
    /// The used set: identifiers from here up have not been granted.
    #[n(1)]
    pub used: u64,
}

/// It is shared by all of a node's callees.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Reserve {
    record: Reserved,
    /// `latest` as it was at the start.
    upper: CallStamp,
    next_identifier: u64,
    /// The moment at which the wall clock was furthest ahead of the steady one.
    fastest: Clocks,
}

impl Reserve {
    /// What is left of the last block is passed over, since nothing says how much of it was granted.
    pub fn recover(record: Reserved) -> Self {
        Self { record, upper: record.latest, next_identifier: record.used, fastest: Clocks::default() }
    }

    pub fn record(&self) -> Reserved {
        self.record
    }

    /// The bound for the calls of earlier boots.
    pub fn upper(&self) -> CallStamp {
        self.upper
    }

    /// Callers may hold any reading that they were given, even once the clock has stepped back.
    pub fn observe(&mut self, now: Clocks) {
        if now.wall > self.horizon(now) {
            self.fastest = now;
        }
    }

    fn horizon(&self, now: Clocks) -> u64 {
        self.fastest.plus(now.steady.saturating_sub(self.fastest.steady)).wall
    }

    /// Brings `latest` up to a stamp, unless that is too early to believe.
    pub(super) fn cover(&mut self, stamp: CallStamp, now: Clocks) -> bool {
        let is_believable = stamp.millis() <= self.horizon(now).max(now.wall).saturating_add(FURTHEST);
        if stamp > self.record.latest && is_believable {
            self.record.latest = CallStamp::at(stamp.millis().saturating_add(AHEAD));
        }
        stamp <= self.record.latest
    }

    pub(super) fn identifier(&mut self) -> Identifier {
        let identifier = Identifier(self.next_identifier);
        if self.next_identifier == self.record.used {
            self.record.used = self.record.used.saturating_add(BLOCK);
        }
        self.next_identifier = self.next_identifier.saturating_add(1);
        identifier
    }
}
