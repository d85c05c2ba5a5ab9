//! An open store, its transactions, and how they reach the disk.
//!
//! One transaction of redb's stays open from each checkpoint to the next. A commit changes rows in it, and the
//! commit log makes those changes durable meanwhile.

use std::sync::Arc;

use redb::{Database, ReadableTableMetadata, TableDefinition, WriteTransaction};

use super::{
    CommitNumber, LogUsage, StoreError, SyncJob, Synced, Txn,
    attachments::KnownAttachments,
    changes::Changes,
    commit_log::{CommitLog, Mark},
    database,
    replication::Stream,
    row::{Record, seal},
    tables::{COMMIT_LOG, MEMBERSHIP, PIECES, Table},
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// With more changes than this, a commit is written even if nothing waits for it.
const UNWRITTEN_BYTES: usize = 64 << 10;

/// How a commit is to become durable.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// With the next sync of the commit log, unless it changes too many rows for that.
    Log,
    /// At once, with a checkpoint. It then needs no disk later.
    Checkpoint,
}

/// After any error it must be dropped.
pub struct Store {
    /// Has the commits since the last checkpoint. It must be dropped before the database.
    write: Option<WriteTransaction>,
    pub(super) changes: Changes,
    attachments: KnownAttachments,
    last: CommitNumber,
    /// Set if it has a replica.
    pub(super) stream: Option<Arc<Stream>>,
    pub(super) commit_log: CommitLog,
    pub(super) db: Database,
}

impl Store {
    pub(super) fn new(db: Database, commit_log: CommitLog) -> Self {
        Self {
            write: None,
            attachments: KnownAttachments::new(),
            changes: Changes::default(),
            last: CommitNumber::default(),
            stream: None,
            commit_log,
            db,
        }
    }

    /// Runs `work` in one transaction, and returns only once all that it wrote is on disk.
    pub fn transact<T>(&mut self, work: impl FnOnce(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        self.commit(Route::Checkpoint, work).map(|(value, _)| value)
    }

    /// Runs `work` in one transaction, and says whether it wrote anything. Later ones see its changes at once, but
    /// nothing may rest on them until [`Self::durable`] has reached what [`Self::last`] now is.
    pub fn commit<T>(
        &mut self,
        route: Route,
        work: impl FnOnce(&mut Txn<'_>) -> Result<T>,
    ) -> Result<(T, bool)> {
        let ((value, row_bytes), wrote) = self.in_memory(|txn| Ok((work(txn)?, txn.live_bytes)))?;
        if wrote {
            self.last.0 += 1;
            self.add_to_stream(row_bytes)?;
            if route == Route::Checkpoint || self.changes.need_checkpoint {
                self.checkpoint()?;
            } else if self.commit_log.has_bodies() || self.changes.unwritten.len() > UNWRITTEN_BYTES {
                self.write()?;
            }
        }
        Ok((value, wrote))
    }

    /// For what is about to leave with no commit of its own. If the store has a replica, [`Self::last`] is then durable
    /// only once that has confirmed that no other process has taken over.
    pub fn require_epoch(&mut self) {
        if let Some(stream) = self.stream.as_ref().filter(|_| !onceq_common::is_planted!(ReadsSkipEpoch)) {
            self.last.0 += 1;
            stream.ask_for_check();
        }
    }

    pub(super) fn in_memory<T>(&mut self, work: impl FnOnce(&mut Txn<'_>) -> Result<T>) -> Result<(T, bool)> {
        let write = self.take_write()?;
        let mut txn = Txn::new(&write, &mut self.changes, &mut self.commit_log, &mut self.attachments);
        let done = (work(&mut txn)?, txn.has_written());
        drop(txn);
        self.write = Some(write);
        Ok(done)
    }

    pub(super) fn take_write(&mut self) -> Result<WriteTransaction> {
        self.write.take().map_or_else(|| database::begin(&self.db), Ok)
    }

    pub fn last(&self) -> CommitNumber {
        self.last
    }

    /// The last commit that is known to be on disk.
    pub fn durable(&self) -> CommitNumber {
        self.commit_log.durable()
    }

    /// Writes all commits so far to the commit log, and returns the job that syncs them. Its result goes to
    /// [`Self::note_synced`].
    pub fn begin_sync(&mut self) -> Result<SyncJob> {
        self.write()?;
        Ok(self.commit_log.sync_job(self.stream.clone()))
    }

    pub fn note_synced(&mut self, synced: Synced) {
        self.commit_log.note_synced(synced);
    }

    fn write(&mut self) -> Result {
        if self.commit_log.written() < self.last {
            self.commit_log.write_record(&self.changes.unwritten, self.last)?;
            self.changes.unwritten.clear();
        }
        Ok(())
    }

    pub fn log_usage(&self) -> LogUsage {
        self.commit_log.usage()
    }

    /// How much disk later checkpoints may keep in free segments.
    pub fn set_spare_limit(&mut self, bytes: u64) {
        self.commit_log.spare_limit = bytes;
    }

    /// Makes all commits durable in redb's file, and frees the segments of the commit log that have no messages.
    pub fn checkpoint(&mut self) -> Result {
        let write = self.take_write()?;
        self.checkpoint_with(write)
    }

    pub(super) fn checkpoint_with(&mut self, write: WriteTransaction) -> Result {
        if let Some(stream) = &self.stream {
            stream.flush_for_checkpoint()?;
            put_only_row(&write, MEMBERSHIP, &stream.membership())?;
        }
        self.commit_log.checkpoint(self.last, has_old_bodies(&write)?, |mark| save(write, mark))?;
        self.changes.note_checkpoint();
        Ok(())
    }

    /// For a follower.
    pub(super) fn checkpoint_without_tail(&mut self) -> Result {
        let write = self.take_write()?;
        self.commit_log.checkpoint_without_tail(has_old_bodies(&write)?, |mark| save(write, mark))?;
        self.changes.note_checkpoint();
        Ok(())
    }

    /// Moves redb's pages to the front of its file, and cuts off the rest.
    pub fn compact_in_place(&mut self) -> Result {
        self.checkpoint()?;
        match self.db.compact(redb::CompactionMode::Balanced) {
            // A backup is reading it.
            Err(redb::CompactionError::TransactionInProgress) => return Ok(()),
            other => other?,
        };
        // Its commits leave nothing for quick repair, so one of the usual kind follows.
        Ok(database::begin(&self.db)?.commit()?)
    }

    pub fn close(mut self) -> Result {
        self.checkpoint()?;
        Ok(self.db.close()?)
    }
}

fn save(write: WriteTransaction, mark: &Mark) -> Result {
    put_only_row(&write, COMMIT_LOG, mark)?;
    Ok(write.commit()?)
}

/// Not through a `Txn`, since the node's count of its rows' bytes is to leave this one out.
fn put_only_row<V: Record>(write: &WriteTransaction, of: Table<(), V>, record: &V) -> Result {
    write.open_table(table(of.name()))?.insert(&[][..], &seal(&[], record)?[..])?;
    Ok(())
}

/// Whether redb still has bodies that an earlier format put there.
pub(super) fn has_old_bodies(write: &WriteTransaction) -> Result<bool> {
    Ok(!write.open_table(table(PIECES.name()))?.is_empty()?)
}

fn table(name: &str) -> TableDefinition<'_, &'static [u8], &'static [u8]> {
    TableDefinition::new(name)
}
