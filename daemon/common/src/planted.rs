//! Faults that a test can plant in the engine, to show that the simulator notices them.
//!
//! This module exists only with the feature `planted-faults`.

use std::cell::Cell;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    AckBeforeCommit,
    AckAckBeforeCommit,
    AnswerBeforeCommit,
    BarrierNotStored,
    ContextReused,
    /// Planted in the simulator's disk, since the call that is skipped is redb's.
    SyncSkipped,
    LogSyncSkipped,
    /// A sync counts for the commits that were written while it was under way.
    GateOpensEarly,
    KeyBarrierDropped,
    ProducerBarrierDropped,
    /// A callee keeps no table and no `latest`, and takes every call that reaches it.
    CallsNotDeduplicated,
    LatestNotStored,
    /// An Ack counts for whatever messages have its numbers.
    AckTakenOnTrust,
    /// All random bits come from the engine's own memory.
    RandomBitsReused,
    /// A lease that no hold contradicts counts as acked.
    LeaseTakenOnTrust,
    DeleteKeepsKeys,
    /// A peer's outbox stays in memory for ever.
    InflowKept,
    /// A sender finishes a context without telling the receiver, which does not ask.
    FinishedInSilence,
    DeadLettersCopied,
    /// A turn does all the work that there is.
    TurnUnbounded,
    /// A lost message still holds its key.
    LostKeyKept,
    /// After a restart, all of an outbox may have been sent.
    BacklogTakenAsSent,
    /// The end of a route takes whatever its last link has not brought before.
    FirstIdsNotCompared,
    /// A middle node calls a message delivered as soon as it has it.
    DeliveredAtTheMiddle,
    /// An outbox drops a routed message once its peer has it.
    CopiesNotKept,
    /// A node publishes a message again, whichever way it has come before.
    RepublishedTwice,
    /// An MQTT session forgets at a crash which exchanges were half done.
    PacketIdsNotStored,
    /// Planted in the simulator's database, which then takes commits from any epoch.
    EpochNotChecked,
    /// A step that makes no commit is released with no check of the epoch.
    ReadsSkipEpoch,
    /// A store that becomes a standby's keeps the commits that the database may lack.
    TailKept,
    /// A standby lets new bodies overwrite those of its last checkpoint.
    FollowerSkipsCheckpoint,
}

thread_local! {
    static PLANTED: Cell<Option<Fault>> = Cell::new(from_environment());
}

/// The benchmark measures whole nodes that have no duplicate detection.
fn from_environment() -> Option<Fault> {
    std::env::var_os("PLANT_CALLS_NOT_DEDUPLICATED").map(|_| Fault::CallsNotDeduplicated)
}

/// Plants a fault in every engine that this thread steps.
pub fn plant(fault: Option<Fault>) {
    PLANTED.set(fault);
}

pub fn current() -> Option<Fault> {
    PLANTED.get()
}
