//! Reading what can still be read of a damaged store.

use anyhow::{Result, bail};
use redb::{Database, ReadableDatabase};

use super::{
    Files, Findings, Progress, Store, StoreError,
    commit_log::{Heading, SharedFile},
    copy::{copy_bodies, copy_rows},
    database::{self, Opening},
    panics::guarded,
    tables::MEMBERSHIP,
    tail::Tail,
};

pub(super) struct Remains {
    db: Database,
    /// None if the note of where it is has been lost.
    tail: Option<Tail>,
    heading: Option<Heading>,
    commit_log: SharedFile,
    journal: Vec<u8>,
}

impl Remains {
    pub(super) fn open(files: Files, cache_size: usize) -> Result<Self> {
        let heading = Heading::read(&*files.commit_log)?;
        let open = |how| {
            let (db, _) = database::open(files.database.clone(), cache_size, how)?;
            let tail = Tail::find(&db).ok();
            Ok::<_, StoreError>((db, tail))
        };
        // Another log has other messages where this store's were.
        let misfit = |tail: &Option<Tail>| tail.as_ref().filter(|_| heading.is_some())?.mismatch(heading);
        // What is left of a truncated file may be whole.
        let mut opened = open(Opening::Quick).or_else(|first| open(Opening::Padded).map_err(|_| first));
        // One bit of the header chooses between redb's last two commits.
        if !opened.as_ref().is_ok_and(|(_, tail)| misfit(tail).is_none())
            && let Ok(other) = open(Opening::OtherCommit)
            && other.1.as_ref().is_some_and(|tail| tail.is_in(heading))
        {
            opened = Ok(other);
        }
        let (db, tail) = match opened {
            Err(StoreError::Damaged(why)) => bail!(
                "nothing in it can be read ({why}). Restore a backup, or move its files away and start the node: \
                 its peers then report what is missing"
            ),
            other => other?,
        };
        if let Some(why) = misfit(&tail) {
            bail!(
                "{why}. Put back the two files that belong together, or restore a backup. With the commit log \
                 moved away, a salvage keeps all but the messages"
            );
        }
        let commit_log = SharedFile::new(files.commit_log);
        Ok(Self { db, tail, heading, commit_log, journal: files.journal })
    }

    /// Fills an empty store, and notes what is lost.
    pub(super) fn copy_into(
        &self,
        new: &mut Store,
        findings: &mut Findings,
        progress: Progress<'_>,
    ) -> Result<()> {
        findings.note_losses(&copy_rows(&self.db.begin_read()?, new, progress)?);
        let damage = new.transact(|txn| {
            let Some(tail) = &self.tail else { return Ok(Some("where its last commits are cannot be read")) };
            let replayed = tail.replay(&self.commit_log, &self.journal, &mut |rows| txn.replay(rows))?;
            // Its bodies are about to move, so it can follow no replica.
            txn.remove(MEMBERSHIP, &())?;
            Ok(tail.mismatch(self.heading).or(replayed.damage))
        })?;
        findings.problems.extend(damage.map(String::from));
        Ok(copy_bodies(&|extents| self.commit_log.read_what_is_left(extents), new, progress)?)
    }

    pub(super) fn close(self) {
        drop(guarded(move || Ok(self.db.close()?)));
    }
}
