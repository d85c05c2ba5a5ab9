//! What a callee remembers of one call.

use super::{CallId, Clocks, Ending};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Row {
    pub(super) id: CallId,
    pub(super) state: State,
    /// The steady time at which its caller has surely stopped waiting, or an idle row may go.
    pub(super) until: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum State {
    /// It has an identifier, and has not arrived.
    Granted,
    /// It may be taken until this deadline.
    Waiting(Clocks),
    Computing(Clocks),
    /// It has been passed on to another node.
    Forwarded,
    Replying(Ending),
    /// Only its stamp is of use any more.
    Idle,
}

/// What a table makes of a name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// It is in Lampson's good set: no call of this name has been taken or refused.
    New,
    /// Its row says how far it has come.
    Known,
    /// It may have been taken, and never will be again.
    Lost,
}

impl Row {
    /// Whether its call has arrived and has not ended.
    pub(super) fn is_open(&self) -> bool {
        matches!(self.state, State::Waiting(_) | State::Computing(_) | State::Forwarded)
    }

    pub(super) fn standing(&self) -> Standing {
        match self.state {
            State::Granted => Standing::New,
            State::Idle => Standing::Lost,
            _ => Standing::Known,
        }
    }

    pub(super) fn due(&self) -> u64 {
        match self.state {
            State::Waiting(deadline) => deadline.steady.min(self.until),
            _ => self.until,
        }
    }

    pub(super) fn reply_bytes(&self) -> u64 {
        match &self.state {
            State::Replying(Ending::Replied(body)) => body.len() as u64,
            _ => 0,
        }
    }
}
