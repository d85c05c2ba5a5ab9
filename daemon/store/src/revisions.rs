//! What the store keeps of messages after they have first ended.

use minicbor::{Decode, Encode};
use onceq_protocol::{ContextId, MessageId, Progress, RevisionVersion};

use super::{
    range_map::RangeMap,
    records::{BarrierId, QueueId, Source, Uptime},
    tables::{FATES, REDRIVEN_RELAYS, REVISED},
};

/// How a message that was accepted here stands since a redrive.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Revised {
    #[n(0)]
    pub standing: Standing,
    #[n(1)]
    pub version: RevisionVersion,
    #[n(2)]
    pub at: Uptime,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Standing {
    #[n(0)]
    At(#[n(0)] Progress),
    /// It was redriven in its outbox. The message with this number now has this id, and those after it follow.
    #[n(1)]
    Renamed(#[n(0)] u64, #[n(1)] MessageId),
}

/// For the ids of a context or a fan, as sent to one queue or outbox.
pub fn revised(context: ContextId, queue: QueueId) -> RangeMap<(ContextId, QueueId), Revised> {
    RangeMap { table: REVISED, owner: (context, queue) }
}

/// How a peer's messages stand that have failed here. A barrier forgets that at the AckAck.
pub fn fates(barrier: BarrierId) -> RangeMap<BarrierId, Progress> {
    RangeMap { table: FATES, owner: barrier }
}

/// Other nodes' messages that were redriven in an outbox here. Each has its new number, and the source that it had.
pub fn redriven_relays(context: ContextId) -> RangeMap<ContextId, (u64, Source)> {
    RangeMap { table: REDRIVEN_RELAYS, owner: context }
}
