//! The same check for a route: a first node, a middle node and a last.

mod hop;
mod system;

use stateright::{Model, Property};
use system::{Action, Bounds, Route};

struct Scenario {
    bounds: Bounds,
    /// What must happen in some state, lest the check pass because nothing hard was tried.
    reaches: (&'static str, fn(&Self, &Route) -> bool),
}

impl Model for Scenario {
    type State = Route;
    type Action = Action;

    fn init_states(&self) -> Vec<Route> {
        vec![Route::new(self.bounds)]
    }

    fn actions(&self, route: &Route, actions: &mut Vec<Action>) {
        actions.extend(route.actions());
    }

    fn next_state(&self, route: &Route, action: Action) -> Option<Route> {
        let mut next = route.clone();
        next.apply(action);
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(
                "it does only what S allows, and once faults stop all arrives",
                |_, route: &Route| route.clone().run_calmly().is_ok(),
            ),
            Property::sometimes(self.reaches.0, self.reaches.1),
        ]
    }
}

fn check(bounds: Bounds, what: &'static str, holds: fn(&Scenario, &Route) -> bool) {
    crate::explore::explore(Scenario { bounds, reaches: (what, holds) }, |mut route| route.run_calmly());
}

const CALM: Bounds = Bounds { messages: 1, crashes: 0, restored: None, keeps: false };

#[test]
fn two_messages_on_lossy_links() {
    check(Bounds { messages: 2, ..CALM }, "all is consumed", |_, route| route.is_all_consumed());
}

#[test]
fn a_crash_of_any_node() {
    check(Bounds { crashes: 1, ..CALM }, "all is consumed", |_, route| route.is_all_consumed());
}

#[test]
fn a_middle_node_that_is_restored_or_wiped() {
    check(Bounds { restored: Some(1), ..CALM }, "a first id stops a repeat", |_, route| {
        route.has_stopped_a_repeat
    });
}

#[test]
fn a_last_node_that_loses_what_the_others_keep() {
    let bounds = Bounds { restored: Some(2), keeps: true, ..CALM };
    check(bounds, "a message is sent again", |_, route| route.has_arrived_again);
}
