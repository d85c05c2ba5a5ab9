//! The active store's side: its commits gather here, and each sync hands them to the replica.

use std::{
    fmt::Debug,
    mem::{replace, take},
    sync::{Arc, Mutex},
};

use onceq_common::lock;

use super::{
    Batch, Epoch, Membership, Position, Result, Role,
    batch::{Head, Writer},
};
use crate::{Store, StoreError, tables::MEMBERSHIP};

/// Waits for an append to end. An error says why this process cannot go on as the active one.
pub type Appending = Box<dyn FnOnce() -> std::result::Result<(), String>>;

/// Where commits must be before anything that rests on them leaves.
pub trait Replica: Debug + Send + Sync + 'static {
    /// It must succeed only once the batch is durable, and only if this store's epoch was the latest at some moment
    /// after this call. There is one at a time.
    fn append(&self, batch: Batch) -> Appending;
}

#[derive(Debug)]
pub(crate) struct Stream {
    replica: Box<dyn Replica>,
    epoch: Epoch,
    open: Mutex<Open>,
    /// It is held during an append. Once one has failed, a batch is missing, and so all fail.
    failure: Mutex<Option<String>>,
    membership: Mutex<Membership>,
}

/// The batch that is being made.
#[derive(Debug)]
struct Open {
    head: Head,
    changes: Writer,
    image_bytes: u64,
    /// Whether anything waits for it, as a read may even if it has no commits.
    is_awaited: bool,
}

impl Stream {
    pub(crate) fn membership(&self) -> Membership {
        *lock(&self.membership)
    }

    /// Returns once the replica has all commits so far, and `meanwhile` has ended too.
    pub(crate) fn flush(&self, meanwhile: impl FnOnce() -> Result) -> Result {
        let mut failure = lock(&self.failure);
        if let Some(why) = &*failure {
            return Err(StoreError::Replica(why.clone()));
        }
        let Some(batch) = self.take_batch() else { return meanwhile() };
        let (last, appending) = (batch.last, self.replica.append(batch));
        let done = meanwhile();
        match appending() {
            Ok(()) => lock(&self.membership).confirmed = last,
            Err(why) => return done.and(Err(StoreError::Replica(failure.insert(why).clone()))),
        }
        done
    }

    fn take_batch(&self) -> Option<Batch> {
        let mut open = lock(&self.open);
        if !take(&mut open.is_awaited) {
            return None;
        }
        let (Head { after, last, .. }, image_bytes) = (open.head, open.image_bytes);
        if after == last {
            return Some(Batch { after, last, image_bytes, bytes: Vec::new() });
        }
        let head = replace(&mut open.head, Head { follows_checkpoint: false, after: last, last });
        let changes = take(&mut open.changes);
        drop(open);
        Some(Batch { after, last, image_bytes, bytes: changes.finish(head) })
    }

    /// For a checkpoint, which must come after all commits so far are in the replica.
    pub(crate) fn flush_for_checkpoint(&self) -> Result {
        self.flush(|| Ok(()))?;
        lock(&self.open).head.follows_checkpoint = true;
        Ok(())
    }

    pub(crate) fn ask_for_check(&self) {
        lock(&self.open).is_awaited = true;
    }
}

impl Store {
    /// From now on, a commit is durable only once `replica` has it too. The store as it is now counts as being at `after`.
    pub fn replicate(
        &mut self,
        replica: Box<dyn Replica>,
        group: u64,
        epoch: Epoch,
        after: Position,
    ) -> Result {
        let head = Head { follows_checkpoint: true, after, last: after };
        let open = Open { head, changes: Writer::default(), image_bytes: 0, is_awaited: false };
        let membership = Membership { group, confirmed: after, last: after.commit, role: Role::Active };
        self.stream = Some(Arc::new(Stream {
            replica,
            epoch,
            open: open.into(),
            failure: Mutex::default(),
            membership: membership.into(),
        }));
        self.commit_log.copy_bodies();
        self.changes.copied = Some(Vec::new());
        self.checkpoint()
    }

    /// For a commit that has been made in memory, and not yet written. `row_bytes` is the size of all rows.
    pub(crate) fn add_to_stream(&mut self, row_bytes: u64) -> Result {
        let Some(stream) = &self.stream else { return Ok(()) };
        let mut open = lock(&stream.open);
        self.commit_log.take_copied_bodies(|offset, bytes| open.changes.add_bodies(offset, bytes));
        open.changes.add_encoded_rows(&self.changes.copied.take().unwrap_or_default());
        open.head.last = Position { epoch: stream.epoch, commit: open.head.last.commit + 1 };
        (open.is_awaited, open.image_bytes) = (true, row_bytes + self.commit_log.distinct_live_bytes());
        lock(&stream.membership).last = open.head.last.commit;
        drop(open);
        // By this row in its tail, a start can tell that the replica has gone back.
        let membership = stream.membership();
        self.in_memory(|txn| txn.put(MEMBERSHIP, &(), &membership))?;
        self.changes.copied = Some(Vec::new());
        Ok(())
    }
}
