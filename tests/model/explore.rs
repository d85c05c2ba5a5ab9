//! Runs one scenario to its end, and says what it found.

use std::{fmt::Debug, hash::Hash};

use stateright::{Checker, Model};

/// `run_calmly` says what is wrong with a state, which a failed property alone would not.
pub(crate) fn explore<M>(scenario: M, run_calmly: fn(M::State) -> Result<(), String>)
where
    M: Model + Send + Sync + 'static,
    M::State: Clone + Debug + Hash + PartialEq + Send + Sync + 'static,
    M::Action: Clone + Debug + PartialEq + Send + Sync + 'static,
{
    let checker = scenario.checker().spawn_bfs().join();
    let name = std::thread::current().name().unwrap_or_default().to_owned();
    println!("{name}: {} states, {} steps", checker.unique_state_count(), checker.state_count());
    for (property, path) in checker.discoveries() {
        let last = path.last_state().clone();
        if let Err(why) = run_calmly(last.clone()) {
            panic!("{property}: {why}\n{:?}\n{last:#?}", path.into_actions());
        }
    }
    checker.assert_properties();
}
