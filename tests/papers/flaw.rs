//! Ways to make an automaton wrong. `caught.rs` switches on each of them, and a check must fail.

pub(crate) type Flaws = &'static [Flaw];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Flaw {
    // Faults that we planted.
    DMarksWithoutACrash,
    GKeepsEarlierIdsGood,
    CForgetsLowAtRecovery,
    HReissuesAnId,
    RecyclesAnIdInAChannel,
    RecyclesAJInAChannel,

    // The paper as printed. Each undoes one repair, which is explained where the name is used.
    GAcksOnlyWhenAsked,
    GMarksOnlyAtRecovery,
    GCannotGrowInRecovery,
    GCleansUpOnlyOldIds,
    CStartsWithZeroUnsent,
    CStartsWithHighAtBeta,
    CAnyGetEndsTheDeadline,
    CSetsADeadlineInRecovery,
    CHasNoAckDeadline,
    CMapsUsedToLow,
    CMapsGoodToHigh,
    CMarksOnlyGoodIds,
    HBouncesTheAwaitedAck,
    HMarksOnlyInNeedI,
    H3CountsDonePackets,
}
