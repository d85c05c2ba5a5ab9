//! At-most-once calls, with no disk write for each.
//!
//! A [`Caller`] names each call in one of two ways: by its clock, as in Liskov's SCMP and Lampson's C,
//! or with an identifier that it first asks of the callee, as in the handshake H. A [`Callee`] takes
//! each name once, and keeps Liskov's RPC state for it: computing, and then replying.
//!
//! Their user owes them one thing: **the [`Reserve`]'s record is on disk before any of their
//! [`Effects`] leave**, and before a call that was taken is run.

mod callee;
mod caller;
mod clock;
mod frame;
mod handshake;
mod reserve;
mod row;

pub use callee::Callee;
pub use caller::{Caller, GRACE, MOST_CALLS, Route};
pub use frame::{
    Call, CallFrame, CallId, CallStamp, Clocks, Connection, Doubt, Ending, Errand, Identifier, Question,
    Reading, Refusal, Report, Status,
};
pub use reserve::{Reserve, Reserved};

/// A body up to this many bytes is a command's, and is given way to wherever large ones compete.
pub const SMALL_BODY: usize = 4096;

/// The user's own name for a call that it places.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(pub u64);

/// How a call is told from its duplicates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Way {
    Clock,
    Handshake,
}

/// What a caller or a callee wants done.
#[derive(Debug, Default)]
pub struct Effects {
    pub frames: Vec<CallFrame>,
    pub events: Vec<Event>,
    /// The steady time by which its `fire` is to be called, if nothing earlier is already due.
    pub wake: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// At the caller: a call has left, and is in doubt from now on.
    Sent(Way),
    /// At the caller, once for each call.
    Ended(Tag, Ending),
    /// At the callee: a new call may be taken.
    Arrived(CallId, Errand),
    /// At a middle node: a call that it has passed on is not to run, if it has not begun to.
    Withdrawn(CallId),
    /// At the callee: a call that arrived can no longer be taken, or replied to.
    Dropped(CallId),
    /// At the callee.
    Duplicate,
}

impl Effects {
    fn wake_by(&mut self, time: u64) {
        self.wake = Some(self.wake.map_or(time, |other| other.min(time)));
    }
}
