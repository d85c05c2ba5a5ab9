//! A standby's store, which takes the active one's commits and makes none of its own.

use super::{
    Epoch, Membership, Position, Replica, Result, Role,
    batch::{self, BODIES},
};
use crate::{
    Files, Options, Store, StoreError, Txn, changes,
    records::Run,
    row::{read_key, unseal},
    tables::{MEMBERSHIP, NAMES, RUNS},
};

/// How many free segments a follower that is busy keeps for reuse.
const SPARES: u64 = 64;

/// It has no tail: what it has taken since its last checkpoint is lost in a crash, and taken again. After any error it
/// must be dropped.
pub struct Follower {
    store: Store,
    membership: Membership,
    /// Whether its last checkpoint is behind, or has kept spare segments.
    is_untidy: bool,
}

impl Follower {
    /// Opens the store of a member as it was at its last checkpoint. The replica may lack its later commits.
    pub fn open(files: Files, options: Options) -> Result<Self> {
        let mut store = Store::open_at_checkpoint(files, options)?;
        let membership = store.background()?.membership.filter(|membership| membership.role != Role::Alone);
        Ok(Self::new(store, membership.ok_or(StoreError::Broken("only a member's store can follow"))?))
    }

    /// For an empty store, which is then to be given each part of the image at `position`.
    pub fn for_image(store: Store, group: u64, position: Position) -> Self {
        Self::new(
            store,
            Membership { group, confirmed: position, last: position.commit, role: Role::Standby },
        )
    }

    fn new(store: Store, membership: Membership) -> Self {
        Self { store, membership: Membership { role: Role::Standby, ..membership }, is_untidy: true }
    }

    pub fn position(&self) -> Position {
        self.membership.confirmed
    }

    /// Takes a batch or a part of an image. It says so, and takes nothing, if that does not follow [`Self::position`].
    pub fn apply(&mut self, bytes: &[u8]) -> Result<bool> {
        let (head, changes) = batch::parse(bytes)?;
        if head.after != self.position() {
            return Ok(false);
        }
        // Its bodies may overwrite those that the last checkpoint here still points at.
        let must_checkpoint = head.follows_checkpoint && !onceq_common::is_planted!(FollowerSkipsCheckpoint);
        if must_checkpoint || self.store.changes.need_checkpoint {
            self.checkpoint(SPARES)?;
        }
        self.store.in_memory(|txn| changes::parse(changes).try_for_each(|change| apply(txn, change?)))?;
        (self.membership.confirmed, self.is_untidy) = (head.last, true);
        Ok(true)
    }

    /// Makes all that it has taken durable, and gives back the disk that it does not need.
    pub fn tidy(&mut self) -> Result {
        if std::mem::take(&mut self.is_untidy) { self.checkpoint(0) } else { Ok(()) }
    }

    fn checkpoint(&mut self, spares: u64) -> Result {
        let membership = Membership { last: self.position().commit, ..self.membership };
        self.store.set_spare_limit(spares * self.store.log_usage().segment);
        self.store.in_memory(|txn| txn.put(MEMBERSHIP, &(), &membership))?;
        self.store.checkpoint_without_tail()
    }

    /// For a follower that has all commits of the epochs before `epoch`.
    pub fn promote(mut self, replica: Box<dyn Replica>, epoch: Epoch) -> Result<Store> {
        self.checkpoint(SPARES)?;
        self.store.replicate(replica, self.membership.group, epoch, self.membership.confirmed)?;
        Ok(self.store)
    }

    pub fn close(mut self) -> Result {
        self.tidy()?;
        Ok(self.store.db.close()?)
    }
}

fn apply(txn: &mut Txn<'_>, (slot, key, value): changes::Change<'_>) -> Result {
    if slot == BODIES {
        return txn.commit_log.write_followed(read_key("bodies", key)?, value.unwrap_or_default());
    }
    if slot >= NAMES.len() {
        let why = "the active process runs a later release, whose commits this one cannot take; upgrade it";
        return Err(StoreError::Replica(why.into()));
    }
    if slot == RUNS.slot {
        let old = txn.get(RUNS, &read_key(RUNS.name(), key)?)?;
        let new = value.map(|value| unseal::<Run>(RUNS.name(), key, value)).transpose()?;
        for (run, has_come) in [(old, false), (new, true)] {
            txn.commit_log.note(&run.map(|run| run.live_extents()).unwrap_or_default(), has_come);
        }
    }
    match value {
        Some(value) => txn.put_bytes(slot, key, value),
        None => txn.remove_bytes(slot, key),
    }
}
