//! Reading what can still be read of a damaged store.

use anyhow::{Result, bail};
use redb::{Database, ReadableDatabase};

use super::{
    Files, Findings, Progress, Store, StoreError,
    commit_log::{self, Heading, Mark, SharedFile},
    copy::{copy_bodies, copy_rows},
    database::{self, Opening},
    legacy::journal,
    open::read_only_row,
    panics::guarded,
    tables::{COMMIT_LOG, JOURNAL},
};

pub(super) struct Remains {
    db: Database,
    /// None if the store has no commit log, or if its note of that is lost.
    mark: Option<Mark>,
    is_mark_lost: bool,
    commit_log: SharedFile,
    journal: Vec<u8>,
}

impl Remains {
    pub(super) fn open(files: Files, cache_size: usize) -> Result<Self> {
        let heading = Heading::read(&*files.commit_log)?;
        let open = |how| {
            let (db, _) = database::open(files.database.clone(), cache_size, how)?;
            let mark = guarded(|| read_only_row(&db, COMMIT_LOG));
            Ok::<_, StoreError>((db, mark))
        };
        // Another log has other messages where this store's were.
        let misfit = |mark: &Result<Option<Mark>, _>| {
            mark.as_ref().ok()?.as_ref().filter(|_| heading.is_some())?.mismatch(heading)
        };
        // What is left of a truncated file may be whole.
        let mut opened = open(Opening::Quick).or_else(|first| open(Opening::Padded).map_err(|_| first));
        // One bit of the header chooses between redb's last two commits.
        if !opened.as_ref().is_ok_and(|(_, mark)| misfit(mark).is_none())
            && let Ok(other) = open(Opening::OtherCommit)
            && matches!(&other.1, Ok(Some(mark)) if mark.mismatch(heading).is_none())
        {
            opened = Ok(other);
        }
        let (db, mark) = match opened {
            Err(StoreError::Damaged(why)) => bail!(
                "nothing in it can be read ({why}). Restore a backup, or move its files away and start the node: \
                 its peers then report what is missing"
            ),
            other => other?,
        };
        if let Some(why) = misfit(&mark) {
            bail!(
                "{why}. Put back the two files that belong together, or restore a backup. With the commit log \
                 moved away, a salvage keeps all but the messages"
            );
        }
        let commit_log = SharedFile::new(files.commit_log);
        Ok(Self {
            db,
            is_mark_lost: mark.is_err(),
            mark: mark.ok().flatten(),
            commit_log,
            journal: files.journal,
        })
    }

    /// Fills an empty store, and notes what is lost.
    pub(super) fn copy_into(
        &self,
        new: &mut Store,
        findings: &mut Findings,
        progress: Progress<'_>,
    ) -> Result<()> {
        findings.note_losses(&copy_rows(&self.db.begin_read()?, new, progress)?);
        let damage =
            new.transact(|txn| match (&self.mark, guarded(|| read_only_row(&self.db, JOURNAL))) {
                (Some(mark), _) => {
                    let damage =
                        commit_log::replay(&self.commit_log, mark, &mut |rows| txn.replay(rows))?.damage;
                    Ok(mark.mismatch(Heading::read(&*self.commit_log.file)?).or(damage))
                }
                (None, Ok(Some(mark))) => journal::replay(&self.journal, mark, &mut |rows| txn.replay(rows)),
                (None, Ok(None)) if !self.is_mark_lost => Ok(None),
                (None, _) => Ok(Some("where its last commits are cannot be read")),
            })?;
        findings.problems.extend(damage.map(String::from));
        Ok(copy_bodies(&|extents| self.commit_log.read_what_is_left(extents), new, progress)?)
    }

    pub(super) fn close(self) {
        drop(guarded(move || Ok(self.db.close()?)));
    }
}
