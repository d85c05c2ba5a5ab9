//! What callers and callees say to each other.

use bytes::Bytes;
use minicbor::{Decode, Encode};
use onceq_api::{Address, Name};

use super::Way;
use crate::{BootId, cbor};

/// A node's two clocks at one moment, in milliseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Clocks {
    /// It never steps, but stands still while the machine is suspended.
    #[n(0)]
    pub steady: u64,
    /// Since 1970. It may be wrong, and may step either way.
    #[n(1)]
    pub wall: u64,
}

impl Clocks {
    pub fn plus(self, millis: u64) -> Self {
        Self { steady: self.steady.saturating_add(millis), wall: self.wall.saturating_add(millis) }
    }

    /// How long it is until either clock reaches its part of `deadline`.
    pub fn until(self, deadline: Self) -> u64 {
        deadline.steady.saturating_sub(self.steady).min(deadline.wall.saturating_sub(self.wall))
    }
}

/// Microseconds since 1970, so that a million calls a second do not run ahead of the clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct CallStamp(#[n(0)] pub u64);

impl CallStamp {
    pub(super) fn at(millis: u64) -> Self {
        Self(millis.saturating_mul(1000))
    }

    pub(super) fn millis(self) -> u64 {
        self.0 / 1000
    }

    pub(super) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// Liskov's connection: it carries one call at a time, and the caller names it without asking.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Connection {
    #[n(0)]
    pub caller: BootId,
    #[n(1)]
    pub number: u16,
}

/// A number from the callee's used set.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct Identifier(#[n(0)] pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct CallId {
    #[n(0)]
    pub connection: Connection,
    /// In a handshake it need not be a time: with the connection, it is Lampson's `j`.
    #[n(1)]
    pub stamp: CallStamp,
    /// Lampson's `i`, in a handshake that has been granted one.
    #[n(2)]
    pub identifier: Option<Identifier>,
}

impl CallId {
    pub fn way(self) -> Way {
        if self.identifier.is_some() { Way::Handshake } else { Way::Clock }
    }
}

/// What a callee shows of itself, in Hello and in every report.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Reading {
    #[n(0)]
    pub clocks: Clocks,
    /// A stamp at or below this may be of a call that it has forgotten.
    #[n(1)]
    pub upper: CallStamp,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum CallFrame {
    #[n(0)]
    Call(#[n(0)] Call),
    #[n(1)]
    Ask(#[n(0)] CallId, #[n(1)] Question),
    /// The only kind that goes from the callee to the caller.
    #[n(2)]
    Report(#[n(0)] Report),
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Call {
    #[n(0)]
    pub id: CallId,
    /// What the callee calls it. If that names another node, the callee is to make the call in its turn.
    #[cbor(n(1), with = "cbor::address")]
    pub service: Address,
    /// Milliseconds from the first sending to the deadline.
    #[n(2)]
    pub left: u64,
    /// The deadline on the callee's own clocks, reckoned from a reading. A reading is old when it
    /// arrives, so this errs early, however long the frame takes and whatever the caller's clock says.
    #[n(3)]
    pub expires: Clocks,
    /// What the caller calls the node that made it, if it only passes it on.
    #[cbor(n(4), with = "cbor::way_back", has_nil)]
    pub from: Option<Name>,
    #[cbor(skip)]
    pub body: Bytes,
}

/// What a call asks for, whatever name it goes under.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Errand {
    pub service: Address,
    pub from: Option<Name>,
    pub body: Bytes,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum Question {
    /// Begins a handshake, for a call that has this many milliseconds left.
    #[n(0)]
    Identifier(#[n(0)] u64),
    /// Liskov's truncated call. Neither it nor its report has a body, so it is cheap to repeat.
    #[n(1)]
    Probe,
    /// Asks for the stored reply.
    #[n(2)]
    Fetch,
    /// The call is not to run, if it has not begun to.
    #[n(3)]
    Withdraw,
    /// The caller has finished with this name. It gets no report.
    #[n(4)]
    Done,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Report {
    #[n(0)]
    pub id: CallId,
    #[n(1)]
    pub reading: Reading,
    #[n(2)]
    pub status: Status,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum Status {
    /// The report's id has the identifier that was asked for.
    #[n(0)]
    Granted,
    /// The call has not arrived.
    #[n(1)]
    Missing,
    /// It is waiting or computing.
    #[n(2)]
    Held,
    /// Its reply is stored.
    #[n(3)]
    Ready,
    #[n(4)]
    Ended(#[n(0)] Ending),
}

/// What a caller can learn.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum Ending {
    #[n(0)]
    Replied(#[cbor(skip)] Bytes),
    /// It has not run and never will.
    #[n(1)]
    NotRun(#[n(0)] Refusal),
    #[n(2)]
    Unknown(#[n(0)] Doubt),
    /// The last two, as a middle node learnt them of a node so many links beyond it.
    #[n(3)]
    NotRunBeyond(#[n(0)] Refusal, #[n(1)] u8),
    #[n(4)]
    UnknownBeyond(#[n(0)] Doubt, #[n(1)] u8),
}

impl Ending {
    /// What a middle node tells its own caller.
    pub fn passed_back(self) -> Self {
        match self {
            Self::Replied(_) => self,
            Self::NotRun(why) => Self::NotRunBeyond(why, 1),
            Self::Unknown(doubt) => Self::UnknownBeyond(doubt, 1),
            Self::NotRunBeyond(why, hops) => Self::NotRunBeyond(why, hops.saturating_add(1)),
            Self::UnknownBeyond(doubt, hops) => Self::UnknownBeyond(doubt, hops.saturating_add(1)),
        }
    }
}

/// An answerer's reply, or the words of its failure.
impl From<Result<Bytes, String>> for Ending {
    fn from(result: Result<Bytes, String>) -> Self {
        result.map_or_else(|why| Self::Unknown(Doubt::Failed(why)), Self::Replied)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
pub enum Refusal {
    /// No link carried it in time.
    #[n(0)]
    Unreachable,
    /// Its deadline had passed when it arrived.
    #[n(1)]
    Late,
    /// Nobody took it in time.
    #[n(2)]
    Unanswered,
    #[n(3)]
    Forbidden,
    #[n(4)]
    Busy,
    #[n(5)]
    Stopping,
    #[n(6)]
    TooLarge,
    /// The callee's release has no calls.
    #[n(7)]
    Unsupported,
    /// The callee has no peer of the name that the route goes on with.
    #[n(8)]
    UnknownPeer,
    /// The callee's release cannot pass calls on.
    #[n(9)]
    NoRoutes,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum Doubt {
    /// It was sent, and nothing was heard in time.
    #[n(0)]
    Silence,
    /// It was sent to a boot that has ended.
    #[n(1)]
    Restarted,
    /// The callee cannot tell it from a call that it has forgotten.
    #[n(2)]
    Forgotten,
    /// It was taken, and not replied to in time.
    #[n(3)]
    NoReply,
    /// It was taken, and its answerer gave up, with these words.
    #[n(4)]
    Failed(#[n(0)] String),
    /// It has run, and its reply is too large for the way back.
    #[n(5)]
    ReplyTooLarge,
}

impl CallFrame {
    pub fn id(&self) -> CallId {
        match self {
            Self::Call(Call { id, .. }) | Self::Ask(id, _) | Self::Report(Report { id, .. }) => *id,
        }
    }

    /// Its name in metrics.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Call(_) => "call",
            Self::Ask(..) => "call_ask",
            Self::Report(_) => "call_report",
        }
    }

    pub fn wants_report(&self) -> bool {
        !matches!(self, Self::Report(_) | Self::Ask(_, Question::Done))
    }

    /// The bytes that follow its CBOR.
    pub fn body(&self) -> &[u8] {
        match self {
            Self::Call(Call { body, .. })
            | Self::Report(Report { status: Status::Ended(Ending::Replied(body)), .. }) => body,
            _ => &[],
        }
    }

    pub(crate) fn body_mut(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Call(Call { body, .. })
            | Self::Report(Report { status: Status::Ended(Ending::Replied(body)), .. }) => Some(body),
            _ => None,
        }
    }
}
