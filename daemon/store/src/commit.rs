//! Transactions, and the two ways in which they reach the disk.

use redb::WriteTransaction;

use super::{
    Store, StoreError, Txn,
    directory::guarded,
    journal::{Changes, Journal, Mark},
    tables::{JOURNAL, NAMES},
};

type Result<T = ()> = std::result::Result<T, StoreError>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// Afterwards everything is in redb's file, which needs no other.
    Calm,
    /// More commits are about to follow, so a small one goes to the journal.
    Busy,
}

impl Store {
    /// Runs `work` in one transaction, and returns only once all that it wrote is on disk. Also says
    /// whether it wrote anything: work that only reads costs no commit.
    pub fn transact<T>(&mut self, work: impl FnOnce(&mut Txn<'_>) -> Result<T>) -> Result<(T, bool)> {
        self.transact_at(Pace::Calm, work)
    }

    pub fn transact_at<T>(
        &mut self,
        pace: Pace,
        work: impl FnOnce(&mut Txn<'_>) -> Result<T>,
    ) -> Result<(T, bool)> {
        let write = self.journalled.take().map_or_else(|| self.begin(), Ok)?;
        let mut txn =
            Txn::new(&write, if pace == Pace::Busy { Changes::wanted() } else { Changes::default() });
        let value = work(&mut txn)?;
        let wrote = txn.has_written();
        #[cfg(feature = "planted-faults")]
        if wrote && txn.deferred {
            drop(txn);
            let mut write = write;
            write.set_durability(redb::Durability::None)?;
            write.commit()?;
            self.journal.fill();
            return Ok((value, wrote));
        }
        let changes = txn.into_changes();
        match pace {
            _ if !wrote && !self.is_journalling() => write.abort()?,
            Pace::Busy if !wrote || self.journal.append(&changes)? => self.journalled = Some(write),
            Pace::Busy if self.is_journalling() || changes.are_few() => {
                let (old, new) = (self.journal.mark(), self.journal.restart()?);
                commit(write, old, Some(new))?;
            }
            Pace::Busy | Pace::Calm => {
                commit(write, self.journal.mark(), None)?;
                self.journal.end();
            }
        }
        Ok((value, wrote))
    }

    /// Whether redb's file needs the journal.
    pub fn is_journalling(&self) -> bool {
        self.journal.mark().is_some()
    }

    /// Puts all that is in the journal into redb's file.
    pub(super) fn settle(&mut self) -> Result {
        self.transact(|_| Ok(())).map(drop)
    }

    /// The same, after a crash.
    pub(super) fn replay(&mut self) -> Result {
        let Some(mark) = self.stored_mark()? else { return Ok(()) };
        let write = self.begin()?;
        let damage = replay(&self.journal, mark, &mut Txn::new(&write, Changes::default()))?;
        damage.map_or_else(|| commit(write, Some(mark), None), |why| Err(StoreError::Damaged(why.into())))
    }

    /// Applies what can be read of the journal to a copy of this store, which has no damaged pages to
    /// stop it. Says why if that is not all.
    pub(super) fn replay_into(&self, copy: &mut Self) -> Result<Option<&'static str>> {
        match guarded(|| self.stored_mark()) {
            Ok(Some(mark)) => Ok(copy.transact(|txn| replay(&self.journal, mark, txn))?.0),
            Ok(None) => Ok(None),
            Err(_) => Ok(Some("whether its journal had commits cannot be read")),
        }
    }

    fn stored_mark(&self) -> Result<Option<Mark>> {
        let write = self.begin()?;
        Txn::new(&write, Changes::default()).get(JOURNAL, &())
    }

    /// Every write begins here, since redb's settings last for one transaction. Durability is
    /// `Immediate` by default.
    pub(super) fn begin(&self) -> Result<WriteTransaction> {
        let mut write = self.db.begin_write()?;
        // In one phase, a damaged last commit would be dropped in silence at the next start.
        write.set_two_phase_commit(true);
        // Without this, a start after a crash reads the whole file twice.
        write.set_quick_repair(true);
        Ok(write)
    }
}

fn replay(journal: &Journal, mark: Mark, txn: &mut Txn<'_>) -> Result<Option<&'static str>> {
    journal.replay(mark, |(slot, key, value)| match value {
        _ if slot >= NAMES.len() => Err(StoreError::Damaged("its journal is from a later release".into())),
        Some(value) => txn.put_bytes(slot, key, value),
        None => txn.remove_bytes(slot, key),
    })
}

fn commit(write: WriteTransaction, old: Option<Mark>, new: Option<Mark>) -> Result {
    if old != new {
        let mut txn = Txn::new(&write, Changes::default());
        match new {
            Some(mark) => txn.put(JOURNAL, &(), &mark)?,
            None => txn.remove(JOURNAL, &())?,
        }
    }
    Ok(write.commit()?)
}
