//! Checks that look only at external actions, and so need no abstraction function.

use std::collections::{BTreeSet, HashSet};

use stateright::{Checker, Model, Property};

use crate::{
    automaton::{Action, Automaton, Bounds},
    d::{self, D},
    s::{self, S},
};

/// D, beside every state that S could be in after the same external actions.
///
/// No function maps D to S, for S must choose what to lose before D does. A prophecy variable guesses the
/// choice. The set keeps all guesses at once, and empties only if S has no such history.
struct Explained {
    d: D,
    s: S,
}

impl Explained {
    /// The given states of S, and all that its internal steps lead to.
    fn closure(&self, mut pending: Vec<s::State>) -> BTreeSet<s::State> {
        let mut states = BTreeSet::new();
        while let Some(state) = pending.pop() {
            if !states.contains(&state) {
                pending.extend(self.after(&state, None));
                states.insert(state);
            }
        }
        states
    }

    fn after(&self, state: &s::State, external: Option<Action>) -> impl Iterator<Item = s::State> + use<> {
        self.s
            .steps(state)
            .into_iter()
            .filter(move |(action, _)| action.external() == external)
            .map(|step| step.1)
    }
}

impl Model for Explained {
    type State = (d::State, BTreeSet<s::State>);
    type Action = (Action, d::State);

    fn init_states(&self) -> Vec<Self::State> {
        vec![(self.d.start(), self.closure(vec![self.s.start()]))]
    }

    fn actions(&self, (d, _): &Self::State, actions: &mut Vec<Self::Action>) {
        actions.extend(self.d.steps(d));
    }

    fn next_state(&self, (_, guesses): &Self::State, (action, d): Self::Action) -> Option<Self::State> {
        let guesses = match action.external() {
            None => guesses.clone(),
            external => self.closure(guesses.iter().flat_map(|s| self.after(s, external)).collect()),
        };
        Some((d, guesses))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![Property::<Self>::always("S has the same history", |_, (_, guesses)| !guesses.is_empty())]
    }
}

/// Whether every history of `d` is one of S. An error tells one that is not.
pub(crate) fn check_against_s(d: D) -> Result<(), String> {
    let checker = Explained { d, s: S { queue: d.queue } }.checker().spawn_bfs().join();
    println!("{d:?}: {} states, {} steps", checker.unique_state_count(), checker.state_count());
    let Some(path) = checker.discoveries().into_values().next() else { return Ok(()) };
    Err(format!("S cannot follow {:?}", path.into_actions().iter().map(|step| step.0).collect::<Vec<_>>()))
}

/// Whether a client of the automaton can see exactly this history, within the bounds.
///
/// This is a `sometimes` property of a whole run. It has a search of its own because a stateright checker
/// for each of the five automata would nearly double the time to compile.
pub(crate) fn can_show(automaton: impl Automaton, bounds: Bounds, history: &[Action]) -> bool {
    let mut pending = vec![(automaton.start(), 0, 0)];
    let mut seen = HashSet::new();
    while let Some((state, puts, done)) = pending.pop() {
        let Some(&due) = history.get(done) else { return true };
        for (action, next, puts) in bounds.steps(&automaton, &state, puts) {
            let node = (next, puts, done + usize::from(action == due));
            if action.external().is_none_or(|external| external == due) && seen.insert(node.clone()) {
                pending.push(node);
            }
        }
    }
    false
}
