//! Builds the engine's memory from the store.

use onceq_store::Txn;

use super::Turn;
use crate::{
    Moment, Result, Settings, calls::Calls, commit::Node, inbound::Inbound, intake::Keys, peers::Peers,
    queues::Queues, sessions::Sessions, state::State, subscriptions::RetainedMessages,
};

pub(crate) fn recover(txn: &mut Txn<'_>, settings: Settings, moment: Moment, seed: u64) -> Result<State> {
    let node = Node::recover(txn, settings, moment, seed)?;
    let mut state = State {
        peers: Peers::new(node.record.name.clone()),
        keys: Keys::recover(txn, &node)?,
        queues: Queues::recover(txn)?,
        calls: Calls::recover(node.record.calls),
        subscriptions: Default::default(),
        fans: Default::default(),
        watchers: Default::default(),
        consumers: Default::default(),
        outbound: Default::default(),
        inbound: Default::default(),
        jobs: Default::default(),
        sessions: Default::default(),
        upkeep: Default::default(),
        revisions: Default::default(),
        summaries: Default::default(),
        node,
    };
    let mut turn = Turn::new(txn, &mut state, moment);
    turn.match_peers()?;
    turn.subscriptions.load(&mut turn.commit)?;
    turn.subscriptions.retained = RetainedMessages::recover(turn.commit.txn)?;
    *turn.inbound = Inbound::recover(turn.commit.txn, turn.peers)?;
    turn.with_sessions(Sessions::recover)?;
    turn.peers.note_invites(&mut turn.commit)?;
    turn.pass_on_news()?;
    // The first turn files the contexts that this start has finished, and finds what is due.
    turn.run(&mut std::iter::empty())?;
    Ok(state)
}
