//! An exhaustive check of the real `Sender` and `Receiver` against the specification S.
//!
//! Run with `--nocapture` to see how many states each scenario has.

mod calls;
mod explore;
mod route;
mod system;

use onceq_protocol::Outcome;
use stateright::{Model, Property};
use system::{Action, Bounds, System};

type Condition = fn(&Scenario, &System) -> bool;

struct Scenario {
    bounds: Bounds,
    /// What must happen in some state, lest the check pass because nothing hard was tried.
    reaches: &'static [(&'static str, Condition)],
}

impl Model for Scenario {
    type State = System;
    type Action = Action;

    fn init_states(&self) -> Vec<System> {
        vec![System::new(self.bounds)]
    }

    fn actions(&self, system: &System, actions: &mut Vec<Action>) {
        actions.extend(system.actions());
    }

    fn next_state(&self, system: &System, action: Action) -> Option<System> {
        let mut next = system.clone();
        next.apply(action);
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let always = [
            Property::always("it does only what S allows", |_, system: &System| system.violation.is_none()),
            Property::always(
                "once faults stop, all is delivered and the barriers shrink",
                |_, system: &System| system.clone().run_calmly().is_ok(),
            ),
        ];
        always
            .into_iter()
            .chain(self.reaches.iter().map(|(name, holds)| Property::sometimes(name, *holds)))
            .collect()
    }
}

fn check(scenario: Scenario) {
    explore::explore(scenario, |mut system| system.run_calmly());
}

const CALM: Bounds = Bounds {
    messages: 2,
    channel: 2,
    sender_crashes: 0,
    receiver_crashes: 0,
    restores: 0,
    reverts: 0,
    wipes: 0,
    forgets: 0,
    withdrawals: 0,
};

#[test]
fn a_channel_that_loses_duplicates_and_reorders() {
    check(Scenario {
        bounds: Bounds { messages: 3, ..CALM },
        reaches: &[("all is consumed", |_, system| system.ended_as(Outcome::Consumed) == 3)],
    });
}

#[test]
fn crashes_on_both_sides() {
    check(Scenario {
        bounds: Bounds { sender_crashes: 1, receiver_crashes: 1, ..CALM },
        reaches: &[("a barrier comes to rest", |_, system| system.has_resting_barrier())],
    });
}

#[test]
fn a_restored_sender_and_a_receiver_that_forgets() {
    check(Scenario {
        bounds: Bounds { restores: 1, forgets: 1, ..CALM },
        reaches: &[
            ("a context reopens", |_, system| system.has_reopened),
            ("a message is in doubt", |_, system| system.has_refused),
        ],
    });
}

#[test]
fn a_sender_whose_memory_is_reverted() {
    check(Scenario {
        bounds: Bounds { messages: 3, channel: 1, reverts: 1, ..CALM },
        reaches: &[("a context forks", |_, system| system.has_forked)],
    });
}

#[test]
fn a_wiped_receiver() {
    check(Scenario {
        bounds: Bounds { wipes: 1, ..CALM },
        reaches: &[("a message is missing", |_, system| system.missing() > 0)],
    });
}

#[test]
fn a_message_that_expires_while_it_may_be_on_its_way() {
    check(Scenario {
        bounds: Bounds { withdrawals: 1, ..CALM },
        reaches: &[("a message expires", |_, system| system.ended_as(Outcome::Expired) > 0)],
    });
}
