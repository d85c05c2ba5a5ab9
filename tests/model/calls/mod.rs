//! The same for the real `Caller` and `Callee`, by the clock and by the handshake.

mod system;

use onceq_protocol::call::{Doubt, Ending, Refusal, Way};
use stateright::{Checker, Model, Property};
use system::{Action, Bounds, Flaw, System};

type Condition = fn(&Scenario, &System) -> bool;

struct Scenario {
    bounds: Bounds,
    reaches: &'static [(&'static str, Condition)],
}

const SAFE: &str = "it does only what S allows, and nothing late";

impl Model for Scenario {
    type State = System;
    type Action = Action;

    fn init_states(&self) -> Vec<System> {
        vec![System::new(self.bounds)]
    }

    fn actions(&self, system: &System, actions: &mut Vec<Action>) {
        system.actions(actions);
    }

    fn next_state(&self, system: &System, action: Action) -> Option<System> {
        let mut next = system.clone();
        next.apply(action);
        next.is_within_bounds().then_some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let always = [
            Property::always(SAFE, |_, system: &System| system.violation.is_none()),
            Property::always("once faults stop, calls work and the tables empty", |_, system: &System| {
                system.violation.is_some() || system.clone().run_calmly().is_ok()
            }),
        ];
        always
            .into_iter()
            .chain(self.reaches.iter().map(|(name, holds)| Property::sometimes(name, *holds)))
            .collect()
    }
}

fn check(scenario: Scenario) {
    crate::explore::explore(scenario, System::run_calmly);
}

const MINUTE: i64 = 60_000;
/// Past a retry, past the deadline, past the caller's grace, and past the keeping of idle rows.
const ALL_TIMES: &[u64] = &[500, 500, 5000, 400_000];

const CALM: Bounds = Bounds {
    calls: 1,
    channel: 2,
    ticks: &[],
    skew: 0,
    steps: &[],
    caller_crashes: 0,
    callee_crashes: 0,
    wipes: 0,
    upsets: 0,
    grants: 2,
    flaw: None,
};

const REPLIED: (&str, Condition) =
    ("a call has its reply", |_, system| system.has_ended(|ending| matches!(ending, Ending::Replied(_))));
const NOT_RUN: (&str, Condition) =
    ("a call is not run", |_, system| system.has_ended(|ending| matches!(ending, Ending::NotRun(_))));
const IN_DOUBT: (&str, Condition) =
    ("a call is in doubt", |_, system| system.has_ended(|ending| matches!(ending, Ending::Unknown(_))));
const BY_HANDSHAKE: (&str, Condition) =
    ("a handshake's call runs", |_, system| system.has_run(Way::Handshake));
const RESTARTED: (&str, Condition) = ("a restart leaves a call in doubt", |_, system| {
    system.has_ended(|ending| *ending == Ending::Unknown(Doubt::Restarted))
});

#[test]
fn a_call_by_the_clock_through_all_its_times() {
    check(Scenario {
        bounds: Bounds { ticks: ALL_TIMES, grants: 1, ..CALM },
        reaches: &[REPLIED, NOT_RUN, IN_DOUBT],
    });
}

#[test]
fn a_handshake_through_all_its_times() {
    check(Scenario {
        bounds: Bounds { ticks: &[1000, 2000, 3000], skew: -MINUTE, ..CALM },
        reaches: &[REPLIED, NOT_RUN, IN_DOUBT, BY_HANDSHAKE],
    });
}

#[test]
fn two_calls_at_once_or_on_one_connection() {
    check(Scenario {
        bounds: Bounds { calls: 2, ticks: &[400_000, 400_000], grants: 1, ..CALM },
        reaches: &[REPLIED, IN_DOUBT],
    });
}

#[test]
fn calls_that_are_withdrawn_or_turned_away_and_outlast_a_link_and_the_callee() {
    for skew in [0, MINUTE] {
        check(Scenario {
            bounds: Bounds { upsets: 2, callee_crashes: 1, skew, ..CALM },
            reaches: &[REPLIED, NOT_RUN, RESTARTED],
        });
    }
}

#[test]
fn a_callee_that_crashes_and_then_hears_old_frames() {
    check(Scenario {
        bounds: Bounds { calls: 2, callee_crashes: 1, ..CALM },
        reaches: &[RESTARTED, BY_HANDSHAKE],
    });
}

#[test]
fn handshakes_through_crashes_on_both_sides() {
    check(Scenario {
        bounds: Bounds {
            calls: 2,
            skew: MINUTE,
            caller_crashes: 1,
            callee_crashes: 1,
            channel: 1,
            grants: 3,
            ..CALM
        },
        reaches: &[RESTARTED, BY_HANDSHAKE],
    });
}

#[test]
fn a_callee_that_is_wiped() {
    check(Scenario { bounds: Bounds { wipes: 1, ticks: &[500], ..CALM }, reaches: &[RESTARTED] });
}

#[test]
fn clocks_that_step_either_way() {
    check(Scenario {
        bounds: Bounds { steps: &[-MINUTE, MINUTE], ticks: &[1000], grants: 1, ..CALM },
        reaches: &[
            BY_HANDSHAKE,
            ("a call arrives late", |_, system| {
                system.has_ended(|ending| *ending == Ending::NotRun(Refusal::Late))
            }),
        ],
    });
}

#[test]
fn a_caller_that_comes_back_with_its_clock_behind() {
    check(Scenario {
        bounds: Bounds { calls: 2, caller_crashes: 1, steps: &[-1500], channel: 1, grants: 1, ..CALM },
        reaches: &[REPLIED],
    });
}

#[test]
fn a_stable_number_that_is_not_stored_is_caught() {
    for (flaw, skew) in [(Flaw::LatestNotStored, 0), (Flaw::UsedSetNotStored, MINUTE)] {
        let bounds = Bounds { callee_crashes: 1, skew, flaw: Some(flaw), ..CALM };
        let checker = Scenario { bounds, reaches: &[] }.checker().spawn_bfs().join();
        let found = checker.discovery(SAFE).unwrap_or_else(|| panic!("{flaw:?} goes unnoticed"));
        assert!(found.last_state().violation.is_some());
    }
}
