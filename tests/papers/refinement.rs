//! The paper's method (section 10.1.1): invariants, and an abstraction function that carries every step of
//! a protocol to steps of its specification that look the same from outside.

use std::{ops::Deref, sync::Mutex};

use stateright::{Checker, HasDiscoveries, Model, Property, util::HashableHashSet};

use crate::automaton::{Action, Automaton, Bounds};

/// The name of the property that fails when the specification cannot match a step.
pub(crate) const SIMULATION: &str = "the specification matches every step";

pub(crate) trait Protocol: Automaton {
    type Spec: Automaton;

    fn spec(&self) -> Self::Spec;

    fn abstraction(&self, state: &Self::State) -> Image<Self>;

    fn invariants() -> Vec<Property<Check<Self>>>;
}

type Image<P> = <<P as Protocol>::Spec as Automaton>::State;

/// A step as the specification must take it: from, the external action if any, and to.
type Obligation<P> = (Image<P>, Option<Action>, Image<P>);

pub(crate) struct Check<P: Protocol> {
    pub(crate) protocol: P,
    bounds: Bounds,
    /// The one property to check, so that a test can say which of them must catch a flaw.
    only: Option<&'static str>,
    /// Many steps have the same image, which needs only one search.
    matched: Mutex<HashableHashSet<Obligation<P>>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Node<State> {
    state: State,
    puts: u8,
    /// Whether the specification matched the step that led here.
    is_matched: bool,
}

/// Lets an invariant name the protocol's variables directly.
impl<State> Deref for Node<State> {
    type Target = State;
    fn deref(&self) -> &State {
        &self.state
    }
}

impl<P: Protocol> Check<P> {
    fn is_matched(&self, from: &Image<P>, external: Option<Action>, to: Image<P>) -> bool {
        if external.is_none() && *from == to {
            return true;
        }
        let obligation = (from.clone(), external, to);
        let mut matched = self.matched.lock().expect("no search has panicked");
        matched.contains(&obligation)
            || leads_to(&self.protocol.spec(), from, external, &obligation.2, &mut Vec::new())
                && matched.insert(obligation)
    }
}

/// Whether `spec` can get to `goal` by internal steps and, once among them, the action that is `owed`.
fn leads_to<A: Automaton>(
    spec: &A,
    from: &A::State,
    owed: Option<Action>,
    goal: &A::State,
    tried: &mut Vec<(A::State, bool)>,
) -> bool {
    if owed.is_none() && from == goal {
        return true;
    }
    let here = (from.clone(), owed.is_some());
    if tried.contains(&here) {
        return false;
    }
    tried.push(here);
    spec.steps(from).iter().any(|(action, to)| match action.external() {
        None => spec.is_worth_trying(from, to, goal) && leads_to(spec, to, owed, goal, tried),
        external => external == owed && leads_to(spec, to, None, goal, tried),
    })
}

impl<P: Protocol> Model for Check<P> {
    type State = Node<P::State>;
    type Action = (Action, Node<P::State>);

    /// The paper asks for the specification's own start, but C and H begin some internal steps beyond G's.
    /// No client can tell the difference.
    fn init_states(&self) -> Vec<Self::State> {
        let state = self.protocol.start();
        let is_matched =
            self.is_matched(&self.protocol.spec().start(), None, self.protocol.abstraction(&state));
        vec![Node { state, puts: 0, is_matched }]
    }

    fn actions(&self, node: &Self::State, actions: &mut Vec<Self::Action>) {
        let image = self.protocol.abstraction(node);
        for (action, state, puts) in self.bounds.steps(&self.protocol, node, node.puts) {
            let is_matched = self.is_matched(&image, action.external(), self.protocol.abstraction(&state));
            actions.push((action, Node { state, puts, is_matched }));
        }
    }

    fn next_state(&self, _: &Self::State, (_, next): Self::Action) -> Option<Self::State> {
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = P::invariants();
        properties.push(Property::<Self>::always(SIMULATION, |_, node| node.is_matched));
        properties.retain(|property| self.only.is_none_or(|only| only == property.name));
        properties
    }
}

/// Visits every state within the bounds, and checks one property or `None` for all. An error tells the
/// steps that break a property.
pub(crate) fn check<P: Protocol>(
    protocol: P,
    bounds: Bounds,
    only: Option<&'static str>,
) -> Result<(), String> {
    let check = Check { protocol, bounds, only, matched: Mutex::default() };
    let checker = check.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    let (states, steps) = (checker.unique_state_count(), checker.state_count());
    println!("{protocol:?}, {bounds:?}: {states} states, {steps} steps");
    let Some((property, path)) = checker.discoveries().into_iter().next() else { return Ok(()) };
    let steps =
        path.into_actions().into_iter().map(|(action, node)| format!("\n{action:?} -> {:?}", node.state));
    Err(format!("\"{property}\" fails after:{}", steps.collect::<String>()))
}
