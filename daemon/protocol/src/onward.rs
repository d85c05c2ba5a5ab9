//! What a middle node says of the rest of a route.

use minicbor::{Decode, Encode};

use crate::{Blocked, Limit, RangeSet};

/// How far the messages of one context have come beyond the node that acks them.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Onward {
    /// All numbers up to here have reached the last node, or have ended on the way.
    #[n(0)]
    pub arrived: u64,
    /// Those above `above` that have ended on the way. A sender that has been restored may not know.
    #[n(1)]
    pub stopped: RangeSet,
    /// The floor of the sender's last frame.
    #[n(2)]
    pub above: u64,
}

/// Where a route's messages wait, and why.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Holdup {
    /// How many links lie between the node that speaks and the outbox that cannot send.
    #[n(0)]
    pub hops: u8,
    #[n(1)]
    pub cause: Cause,
}

/// Why an outbox cannot send.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
pub enum Cause {
    /// Its peer has no link, or does not answer.
    #[n(0)]
    Down,
    #[n(1)]
    Paused,
    #[n(2)]
    UnknownPeer,
    /// Its peer's release has no routes or topics.
    #[n(3)]
    Unsupported,
    /// Its peer takes no more.
    #[n(4)]
    Refused(#[n(0)] Blocked, #[n(1)] Option<Limit>),
}

impl Holdup {
    pub fn here(cause: Cause) -> Self {
        Self { hops: 0, cause }
    }

    /// What a middle node that is held up so tells those who send through it. Waiting out an outage is its job.
    pub fn pushes_back(self) -> Option<Blocked> {
        match self.cause {
            Cause::Down => None,
            Cause::Paused => Some(Blocked::Paused),
            Cause::UnknownPeer | Cause::Unsupported => Some(Blocked::Forbidden),
            Cause::Refused(..) => Some(Blocked::QueueFull),
        }
    }
}
