//! The stream of commits that a standby follows. `docs/failover-internals.md` describes it.
//!
//! A standby keeps each body at the same place in its commit log as the active process does, so rows travel unchanged.
//! A checkpoint waits until the replica has all commits before it. So a store can always give way to the replica by
//! dropping its tail.

mod batch;
mod directory;
mod follower;
mod image;
mod position;
mod stream;

pub use batch::Batch;
pub use follower::Follower;
pub use position::{Epoch, History, Membership, Position, Role, Standing};
pub(crate) use stream::Stream;
pub use stream::{Appending, Replica};

use crate::{
    QueueRules, Store, StoreError,
    tables::{
        CONTEXTS, INVITES, MEMBERSHIP, PEER_OVERRIDES, QUEUES, RECEIPTS, RETAINED, RUNS, SESSIONS,
        SUBSCRIPTIONS, TALLIES,
    },
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// What decides whether a store may follow a replica, or replace what that has.
#[derive(Debug, Clone, Copy)]
pub struct Background {
    pub membership: Option<Membership>,
    /// Whether it has never had a message or a command, so that nothing would be lost with it.
    pub is_unused: bool,
}

impl Store {
    pub fn background(&mut self) -> Result<Background> {
        let read = self.in_memory(|txn| {
            let of_messages = [txn.count(RUNS), txn.count(CONTEXTS), txn.count(RECEIPTS), txn.count(TALLIES)];
            let of_commands = [
                txn.count(PEER_OVERRIDES),
                txn.count(INVITES),
                txn.count(SUBSCRIPTIONS),
                txn.count(SESSIONS),
                txn.count(RETAINED),
            ];
            let mut rows: u64 = of_messages.into_iter().chain(of_commands).sum::<Result<_>>()?;
            txn.for_each(QUEUES, .., |_, _, queue| {
                rows += u64::from(queue.rules != QueueRules::default() || queue.log.end > 0);
                Ok(())
            })?;
            Ok(Background { membership: txn.get(MEMBERSHIP, &())?, is_unused: rows == 0 })
        });
        read.map(|(background, _)| background)
    }

    /// For a store that goes on with no replica. It can then never be taken for one that may follow.
    pub(crate) fn go_alone(&mut self) -> Result {
        let (found, _) = self.in_memory(|txn| txn.get(MEMBERSHIP, &()))?;
        let Some(membership) = found.filter(|membership| membership.role != Role::Alone) else {
            return Ok(());
        };
        if membership.role == Role::Standby {
            tracing::warn!(
                "failover is off, and this store was a standby's; \
                 if it lacks the last commits of the active process, this is a restore"
            );
            self.note_restore()?;
        }
        self.transact(|txn| txn.put(MEMBERSHIP, &(), &Membership { role: Role::Alone, ..membership }))
    }
}
