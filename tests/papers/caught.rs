//! The checks must fail when they should: for each planted fault, and without each repair to the paper.

use crate::{
    EXACT_C, History, LOST, OK, SKEWED_C, SMALL_G, SMALL_H, THREE_PACKETS, UNBOUNDED,
    automaton::{Action::*, Automaton, Bounds, Message::*},
    c::C,
    d::D,
    flaw::Flaw::*,
    g::G,
    h::H,
    histories::{can_show, check_against_s},
    refinement::{Protocol, SIMULATION, check},
    s::S,
};

/// Enough for every flaw, and quick.
const SMALL: Bounds = Bounds { puts: Some(2), ..THREE_PACKETS };

// Histories that S forbids.
const REFUSED: History = &[Put(Red), LOST];
const DISOWNED: History = &[Put(Red), Get(Red), LOST];
const REPEATED: History = &[Put(Red), Get(Red), OK, Get(Red)];

#[track_caller]
fn assert_breaks(protocol: impl Protocol, property: &'static str) {
    assert!(check(protocol, SMALL, Some(property)).is_err(), "{protocol:?} keeps \"{property}\"");
}

/// A failed proof may be the fault of the proof. This shows that a client would suffer.
#[track_caller]
fn assert_harms(automaton: impl Automaton, history: History) {
    assert!(!can_show(S { queue: 2 }, UNBOUNDED, history), "S allows {history:?}");
    assert!(can_show(automaton, UNBOUNDED, history), "{automaton:?} cannot show {history:?}");
}

#[track_caller]
fn assert_breaks_and_harms(protocol: impl Protocol, property: &'static str, history: History) {
    assert_breaks(protocol, property);
    assert_harms(protocol, history);
}

#[test]
fn d_that_marks_without_a_crash_is_caught() {
    let d = D { queue: 2, flaws: &[DMarksWithoutACrash] };
    assert!(check_against_s(d).is_err());
    assert_harms(d, REFUSED);
}

#[test]
fn g_that_keeps_earlier_ids_good_is_caught() {
    let reordered = &[Put(Red), CrashS, RecoverS, Put(Blue), Get(Blue), Get(Red)];
    assert_breaks_and_harms(G { flaws: &[GKeepsEarlierIdsGood], ..SMALL_G }, SIMULATION, reordered);
}

#[test]
fn c_that_does_not_raise_low_at_recovery_is_caught() {
    let repeated = &[Put(Red), Get(Red), CrashR, RecoverR, Get(Red)];
    assert_breaks_and_harms(C { flaws: &[CForgetsLowAtRecovery], ..EXACT_C }, SIMULATION, repeated);
}

#[test]
fn h_that_reissues_an_id_is_caught() {
    assert_breaks_and_harms(H { flaws: &[HReissuesAnId], ..SMALL_H }, SIMULATION, REPEATED);
}

#[test]
fn recycling_what_is_still_in_a_channel_is_caught() {
    let (g, h) = (G { recycles: true, ..SMALL_G }, H { recycles: true, ..SMALL_H });
    assert_breaks_and_harms(G { flaws: &[RecyclesAnIdInAChannel], ..g }, SIMULATION, REPEATED);
    assert_breaks_and_harms(H { flaws: &[RecyclesAnIdInAChannel], ..h }, SIMULATION, REPEATED);
    let second_refused = &[Put(Red), Get(Red), OK, Put(Blue), LOST];
    assert_breaks_and_harms(H { flaws: &[RecyclesAJInAChannel], ..h }, SIMULATION, second_refused);
}

#[test]
fn g_as_printed_is_too_narrow_for_c_and_h() {
    assert_breaks(H { flaws: &[GAcksOnlyWhenAsked], ..SMALL_H }, SIMULATION);
    assert_breaks(C { flaws: &[GMarksOnlyAtRecovery], ..EXACT_C }, SIMULATION);
    assert_breaks(C { flaws: &[GCannotGrowInRecovery], ..EXACT_C }, SIMULATION);
    assert_breaks(C { flaws: &[GCleansUpOnlyOldIds], ..EXACT_C }, SIMULATION);
}

#[test]
fn c_needs_each_of_its_repairs() {
    assert_breaks_and_harms(C { flaws: &[CStartsWithZeroUnsent], ..EXACT_C }, "C4", REFUSED);
    assert_breaks_and_harms(C { flaws: &[CStartsWithHighAtBeta], ..SKEWED_C }, "C2c", REFUSED);
    assert_breaks_and_harms(C { flaws: &[CHasNoAckDeadline], ..EXACT_C }, SIMULATION, DISOWNED);
    let second_refused = &[Put(Red), CrashS, RecoverS, Put(Blue), Get(Red), LOST];
    assert_breaks_and_harms(C { flaws: &[CAnyGetEndsTheDeadline], ..EXACT_C }, SIMULATION, second_refused);
    assert_breaks(C { flaws: &[CSetsADeadlineInRecovery], delta: 2, ..EXACT_C }, "C5b");
    assert_breaks(C { flaws: &[CMapsUsedToLow], ..EXACT_C }, SIMULATION);
    assert_breaks(C { flaws: &[CMapsGoodToHigh], ..EXACT_C }, SIMULATION);
    assert_breaks(C { flaws: &[CMarksOnlyGoodIds], ..EXACT_C }, SIMULATION);
}

#[test]
fn h_needs_each_of_its_repairs() {
    assert_breaks_and_harms(H { flaws: &[HBouncesTheAwaitedAck], ..SMALL_H }, "H4", DISOWNED);
    assert_breaks(H { flaws: &[HMarksOnlyInNeedI], ..SMALL_H }, SIMULATION);
    assert_breaks(H { flaws: &[H3CountsDonePackets], ..SMALL_H }, "H3");
}
