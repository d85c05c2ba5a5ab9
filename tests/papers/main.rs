//! The automata of Lampson's "Reliable Messages and Connection Establishment", and bounded checks that
//! D implements S, G implements D, and C and H implement G. See `docs/models.md`.
//!
//! Run with `--nocapture` to see how many states each check has.

mod automaton;
mod c;
mod caught;
mod d;
mod flaw;
mod g;
mod h;
mod histories;
mod refinement;
mod s;
mod sets;

use automaton::{
    Ack,
    Action::{self, *},
    Automaton, Bounds,
    Message::*,
};
use c::C;
use d::D;
use flaw::Flaw;
use g::G;
use h::H;
use histories::{can_show, check_against_s};
use refinement::{Protocol, check};

type History = &'static [Action];

const OK: Action = GetAck(Ack::Ok);
const LOST: Action = GetAck(Ack::Lost);

// What must be possible within a check's bounds, lest it pass because nothing hard was tried.
const DELIVERED: History = &[Put(Red), Get(Red), OK];
const MESSAGE_LOST: History = &[Put(Red), CrashR, RecoverR, LOST];
const ACK_LOST: History = &[Put(Red), Get(Red), CrashR, RecoverR, LOST];
const ACK_OUTLIVES_A_CRASH: History = &[Put(Red), Get(Red), CrashR, RecoverR, OK];
const TWO_ON_THEIR_WAY: History = &[Put(Red), CrashS, RecoverS, Put(Blue), Get(Red), Get(Blue), OK];
const FIRST_PASSED_OVER: History = &[Put(Red), CrashS, RecoverS, Put(Blue), Get(Blue), OK];
const THREE_DELIVERED: History = &[Put(Red), Get(Red), OK, Put(Blue), Get(Blue), OK, Put(Red), Get(Red), OK];

const WITH_ONE_MESSAGE: &[History] = &[DELIVERED, MESSAGE_LOST, ACK_LOST, ACK_OUTLIVES_A_CRASH];
const WITH_TWO_MESSAGES: &[History] =
    &[DELIVERED, MESSAGE_LOST, ACK_LOST, ACK_OUTLIVES_A_CRASH, TWO_ON_THEIR_WAY, FIRST_PASSED_OVER];

const UNBOUNDED: Bounds = Bounds { puts: None, packets: None };
/// The fewest that let one message pass another: both of them, and an ack.
const THREE_PACKETS: Bounds = Bounds { puts: None, packets: Some(3) };

const SMALL_G: G = G { ids: 2, recycles: false, flaws: &[] };
const SMALL_H: H = H { ids: 2, jds: 2, recycles: false, flaws: &[] };
/// The least parameters that the paper allows, given some skew. The receiver can first recover at time 6,
/// and first clean up at time 8.
const SKEWED_C: C = C { epsilon: 1, delta: 2, beta: 1, end: 8, flaws: &[] };
/// With perfect clocks those times are 2 and 4.
const EXACT_C: C = C { epsilon: 0, delta: 1, beta: 1, end: 4, flaws: &[] };

fn assert_shows(automaton: impl Automaton, bounds: Bounds, histories: &[History]) {
    for history in histories {
        assert!(can_show(automaton, bounds, history), "{history:?} is out of reach");
    }
}

fn assert_implements(protocol: impl Protocol, bounds: Bounds, histories: &[History]) {
    check(protocol, bounds, None).unwrap_or_else(|why| panic!("{why}"));
    assert_shows(protocol, bounds, histories);
}

#[test]
fn d_implements_s() {
    let d = D { queue: 3, flaws: &[] };
    assert_eq!(check_against_s(d), Ok(()));
    assert_shows(d, UNBOUNDED, WITH_TWO_MESSAGES);
}

#[test]
fn g_implements_d() {
    assert_implements(SMALL_G, UNBOUNDED, WITH_TWO_MESSAGES);
}

/// The repairs to G are for the sake of C and H. G itself needs none.
#[test]
fn g_as_printed_implements_d() {
    use Flaw::*;
    let flaws = &[GAcksOnlyWhenAsked, GMarksOnlyAtRecovery, GCannotGrowInRecovery, GCleansUpOnlyOldIds];
    assert_implements(G { flaws, recycles: true, ..SMALL_G }, UNBOUNDED, WITH_TWO_MESSAGES);
}

#[test]
fn c_implements_g_with_skewed_clocks() {
    assert_implements(SKEWED_C, Bounds { puts: Some(1), packets: None }, WITH_ONE_MESSAGE);
    assert_implements(
        C { end: 3, ..SKEWED_C },
        Bounds { puts: Some(2), ..THREE_PACKETS },
        &[TWO_ON_THEIR_WAY],
    );
}

#[test]
fn c_implements_g_with_perfect_clocks() {
    let histories = [WITH_TWO_MESSAGES, &[THREE_DELIVERED]].concat();
    assert_implements(EXACT_C, Bounds { puts: Some(3), ..THREE_PACKETS }, &histories);
}

#[test]
fn h_implements_g() {
    assert_implements(SMALL_H, THREE_PACKETS, WITH_TWO_MESSAGES);
}

#[test]
fn g_that_recycles_implements_d_and_carries_more_messages_than_it_has_ids() {
    assert!(!can_show(SMALL_G, UNBOUNDED, THREE_DELIVERED));
    assert_implements(G { recycles: true, ..SMALL_G }, UNBOUNDED, &[THREE_DELIVERED]);
}

#[test]
fn h_that_recycles_implements_g_and_carries_more_messages_than_it_has_ids() {
    assert!(!can_show(SMALL_H, THREE_PACKETS, THREE_DELIVERED));
    let histories = [WITH_TWO_MESSAGES, &[THREE_DELIVERED]].concat();
    assert_implements(H { recycles: true, ..SMALL_H }, THREE_PACKETS, &histories);
}

#[test]
#[ignore = "takes two minutes"]
fn each_implements_its_specification_at_larger_bounds() {
    assert_implements(G { ids: 3, recycles: true, ..SMALL_G }, UNBOUNDED, WITH_TWO_MESSAGES);
    assert_implements(SKEWED_C, Bounds { puts: Some(2), packets: None }, WITH_TWO_MESSAGES);
    assert_implements(H { recycles: true, ..SMALL_H }, UNBOUNDED, WITH_TWO_MESSAGES);
    assert_implements(
        H { ids: 3, jds: 3, ..SMALL_H },
        Bounds { puts: Some(3), ..THREE_PACKETS },
        &[THREE_DELIVERED],
    );
}
