//! What the five automata share: their external actions, and the form of the paper's tables.

use std::{fmt::Debug, hash::Hash};

/// No automaton looks inside a message, so two are enough to show one taken for another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Message {
    Red,
    Blue,
}

pub(crate) const MESSAGES: [Message; 2] = [Message::Red, Message::Blue];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Ack {
    Ok,
    Lost,
}

/// Whether a crash has given leave to drop something.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) enum Mark {
    /// The paper's `+`.
    #[default]
    Safe,
    /// The paper's `#`.
    Droppable,
}

/// All but `Internal` are external: a client sees them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Action {
    Put(Message),
    Get(Message),
    GetAck(Ack),
    CrashS,
    CrashR,
    RecoverS,
    RecoverR,
    Internal(&'static str),
}

impl Action {
    pub(crate) fn external(self) -> Option<Self> {
        (!matches!(self, Self::Internal(_))).then_some(self)
    }
}

/// The steps that can be taken from one state.
pub(crate) struct Table<'a, State> {
    from: &'a State,
    steps: Vec<(Action, State)>,
}

impl<State: Clone + Eq> Table<'_, State> {
    /// One row of a table in the paper: name, guard, effect.
    pub(crate) fn row(&mut self, action: Action, guard: bool, effect: impl FnOnce(&mut State)) {
        if guard {
            let mut next = self.from.clone();
            effect(&mut next);
            // A step that nobody sees and that changes nothing needs no check.
            if action.external().is_some() || next != *self.from {
                self.steps.push((action, next));
            }
        }
    }
}

/// A value of the type holds the automaton's parameters, which no step changes.
pub(crate) trait Automaton: Copy + Debug + Send + Sync + 'static {
    type State: Clone + Debug + Eq + Hash + Send + Sync;

    fn start(&self) -> Self::State;

    fn rows(&self, state: &Self::State, table: &mut Table<Self::State>);

    /// How many different packets are in the channels.
    fn packets(_: &Self::State) -> u32 {
        0
    }

    /// Whether a search for `goal` should try the internal step between two states. A wrong answer can
    /// fail a correct implementation, but cannot pass a faulty one.
    fn is_worth_trying(&self, _from: &Self::State, _to: &Self::State, _goal: &Self::State) -> bool {
        true
    }

    fn steps(&self, from: &Self::State) -> Vec<(Action, Self::State)> {
        let mut table = Table { from, steps: Vec::with_capacity(16) };
        self.rows(from, &mut table);
        table.steps
    }
}

/// Limits beyond an automaton's own. Crashes, losses and copies of a packet have none.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Bounds {
    /// How many messages are put, red and blue by turns. `None` is any number, in any colours.
    pub(crate) puts: Option<u8>,
    /// How many different packets the two channels hold between them.
    pub(crate) packets: Option<u32>,
}

impl Bounds {
    /// The steps that stay within the bounds, each with the count of puts after it.
    pub(crate) fn steps<A: Automaton>(
        self,
        automaton: &A,
        from: &A::State,
        puts: u8,
    ) -> impl Iterator<Item = (Action, A::State, u8)> {
        automaton.steps(from).into_iter().filter_map(move |(action, to)| match (action, self.puts) {
            _ if self.packets.is_some_and(|limit| A::packets(&to) > limit) => None,
            (Action::Put(message), Some(limit)) => {
                (puts < limit && message == MESSAGES[usize::from(puts % 2)]).then(|| (action, to, puts + 1))
            }
            _ => Some((action, to, puts)),
        })
    }
}
