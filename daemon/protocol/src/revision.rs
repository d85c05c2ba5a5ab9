//! Telling a message's first node how it fares after a redrive.
//!
//! An Ack gives each message one outcome, and the AckAck lets every node on its way forget it. So what happens later
//! goes by the message's first id and its way back, which it carries itself.

use minicbor::{Decode, Encode};
use onceq_api::{Address, Name};

use crate::{CONTEXT_MESSAGES, MessageId, Progress, Stamp, cbor};

/// How consecutive messages stand now, whatever was said of them before.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Revision {
    #[n(0)]
    pub first: MessageId,
    #[n(1)]
    pub count: u64,
    /// What the node that is given this calls their first node. None if it is that node.
    #[cbor(n(2), with = "cbor::way_back", has_nil)]
    pub way_back: Option<Name>,
    /// What the node that passes this on calls their destination.
    #[cbor(n(3), with = "cbor::address")]
    pub address: Address,
    /// Until this has reached the first peer that published them again, how many links that is from their first node.
    #[n(4)]
    pub republished_after: Option<u8>,
    #[n(5)]
    pub progress: Progress,
    #[n(6)]
    pub version: RevisionVersion,
}

/// Of two revisions of one message, the greater counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct RevisionVersion {
    /// How far from the first node it was made. A node further on has had the message later.
    #[n(0)]
    pub hops: u8,
    #[n(1)]
    pub stamp: Stamp,
}

/// It is sent again until [`Frame::RevisionsTaken`](crate::Frame::RevisionsTaken) comes with its token.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Revisions {
    #[n(0)]
    pub token: u64,
    #[n(1)]
    pub revisions: Vec<Revision>,
}

impl Revisions {
    /// In one frame.
    pub const MOST: usize = 256;

    pub(crate) fn is_sound(&self) -> bool {
        let is_in_context = |Revision { first, count, .. }: &Revision| {
            first.number > 0 && *count > 0 && first.number.saturating_add(*count) <= CONTEXT_MESSAGES + 1
        };
        self.revisions.len() <= Self::MOST && self.revisions.iter().all(is_in_context)
    }
}
