//! What happens to each message within a step, for the simulator's oracle. From outside, it could not see
//! a message that enters and leaves its queue in one commit.
//!
//! This module exists only with the feature `planted-faults`. Queues are named by their ids in the store.

use std::{cell::RefCell, ops::Range};

use onceq_api::Address;
use onceq_common::planted::{Fault, current};
use onceq_protocol::{Frame, Message, MessageId, Outcome, RangeSet};

use crate::{Lease, Output, Step};

#[derive(Debug, Clone)]
pub enum Event {
    /// A start has found a store with this many commits.
    Recovered {
        commits: u64,
    },
    Appended {
        queue: u64,

        /// The peer whose outbox it is, if it is one, and what its node calls it.
        peer: Option<u64>,
        name: Address,
        position: u64,
        /// As consumers will see it.
        id: MessageId,
        /// As its last hop or its next has it.
        hop_id: MessageId,
        message: Message,
    },
    Leased {
        queue: u64,
        position: u64,
        lease: Lease,
    },
    Removed {
        queue: u64,
        positions: RangeSet,
        outcome: Outcome,
        is_kept: bool,
    },
    /// An outbox has had an Ack for these, but for those that are `undelivered`.
    Acked {
        queue: u64,
        positions: Range<u64>,
        undelivered: RangeSet,
    },
    /// The oldest dead letters are gone.
    DeadPurged {
        queue: u64,
        count: u64,
    },
}

thread_local! {
    static EVENTS: RefCell<Option<Vec<Event>>> = const { RefCell::new(None) };
}

/// Runs `work`, and returns the events of any engine that it steps.
pub fn record<T>(work: impl FnOnce() -> T) -> (T, Vec<Event>) {
    EVENTS.set(Some(Vec::new()));
    (work(), EVENTS.take().unwrap_or_default())
}

pub(crate) fn note(event: impl FnOnce() -> Event) {
    EVENTS.with_borrow_mut(|events| events.as_mut().map(|events| events.push(event())));
}

/// Whether this step's outputs are to pass the gate before its commit is on disk.
/// They must all be of the planted kind, or another kind might be what gives the fault away.
pub(crate) fn leaves_early(step: &Step) -> bool {
    let is_early = |output: &Output| {
        matches!(
            (current(), output),
            (Some(Fault::AckBeforeCommit), Output::Frame(_, Frame::Ack(_)))
                | (Some(Fault::AckAckBeforeCommit), Output::Frame(_, Frame::AckAck(_)))
                | (Some(Fault::AnswerBeforeCommit), Output::Answer(..))
        )
    };
    !step.outputs.is_empty() && step.outputs.iter().all(is_early)
}
