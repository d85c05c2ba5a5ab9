//! Checking, salvaging and compacting the store of a node that is stopped.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use redb::ReadableDatabase;
use serde::Serialize;

use super::{
    DataDir, Store, StoreError,
    audit::audit,
    cleaning::{Pass, Survey},
    copy::{Losses, copy_bodies, copy_rows, walk},
    database::Opening,
    directory::options,
    panics::guarded,
    repair::repair,
    salvage::Remains,
    tables::NODE,
};

pub(super) const CACHE_SIZE: usize = 32 << 20;
/// Disk that a copy needs beyond the live rows themselves.
const COPY_MARGIN: u64 = 32 << 20;

/// Is told the stage, how much of it is done, and how much there is; or 0 if that is not known.
pub type Progress<'a> = &'a mut dyn FnMut(&'static str, u64, u64);

/// What is in a store, and what is wrong with it.
#[derive(Debug, Default, Serialize)]
pub struct Findings {
    pub queues: u64,
    pub messages: u64,
    pub dead_letters: u64,
    /// Those of `messages` that fail their checksum. Each becomes a dead letter when its turn comes.
    pub corrupt_messages: u64,
    pub problems: Vec<String>,
}

impl Findings {
    pub fn is_sound(&self) -> bool {
        self.problems.is_empty() && self.corrupt_messages == 0
    }

    pub(super) fn note_losses(&mut self, losses: &Losses) {
        self.problems.extend(
            losses.iter().map(|(table, rows)| format!("rows that cannot be read in `{table}`: {rows}")),
        );
    }

    fn note_failure(&mut self, result: Result<(), StoreError>) -> Result<(), StoreError> {
        match result {
            Err(StoreError::Damaged(why)) => self.problems.push(why),
            other => other?,
        }
        Ok(())
    }
}

/// Reads all of a store, and changes nothing.
fn check(dir: &DataDir, progress: Progress<'_>) -> Result<Findings, StoreError> {
    let mut findings = Findings::default();
    let mut store = match dir.inspect() {
        Ok(store) => store,
        Err(error) => return findings.note_failure(Err(error)).map(|()| findings),
    };
    findings
        .note_losses(&walk(&store.db.begin_read()?, None, "Checking records", progress, |_, _, _| Ok(()))?);
    let audited = guarded(|| store.transact(|txn| audit(txn, &mut findings, progress)));
    findings.note_failure(audited)?;
    let has_old_bodies = guarded(|| crate::commit::has_old_bodies(&store.take_write()?)).unwrap_or(false);
    progress("Checking pages", 0, 0);
    drop(store);
    // Nothing has been replayed into this opening, so its pages and its record of the free ones are as on the disk.
    let pages = guarded(|| {
        let (mut db, _) = crate::database::open(dir.files_to_read()?.database, CACHE_SIZE, Opening::Quick)?;
        match db.check_integrity()? {
            true => Ok(()),
            false => Err(StoreError::Damaged("its record of which pages are free is wrong".into())),
        }
    });
    // A corrupt body of an earlier format spoils its page too, and needs no second mention.
    if findings.problems.is_empty() && !(has_old_bodies && findings.corrupt_messages > 0) {
        findings.note_failure(pages)?;
    }
    Ok(findings)
}

impl DataDir {
    /// Locks a data directory that already has a store.
    pub fn lock_existing(path: &Path) -> Result<Self> {
        let store = super::directory::store_path(path);
        ensure!(store.try_exists()?, "there is no store at {}; give --data-dir or --config", store.display());
        Self::lock(path)
    }

    pub(super) fn inspect(&self) -> Result<Store, StoreError> {
        Store::inspect(self.files_to_read()?, options(CACHE_SIZE)?)
    }

    pub fn check(&self, progress: Progress<'_>) -> Result<Findings> {
        check(self, progress).with_context(|| self.cannot("check"))
    }

    /// Replaces the store with one that has all that can be read from it. Returns what that is, with
    /// what was lost as its problems, and where the old store now is.
    pub fn salvage(&self, progress: Progress<'_>) -> Result<(Findings, PathBuf)> {
        let old = Remains::open(self.files_to_read()?, CACHE_SIZE).with_context(|| self.cannot("salvage"))?;
        let findings = self.rebuild(|new| {
            let mut findings = Findings::default();
            old.copy_into(new, &mut findings, progress)?;
            new.transact(|txn| audit(txn, &mut findings, progress))?;
            if findings.problems.is_empty() {
                return Ok(findings);
            }
            let (random, mut repaired) = (
                u64::from_le_bytes(onceq_common::random_bytes()?),
                Findings { problems: findings.problems, ..Findings::default() },
            );
            progress("Mending", 0, 0);
            new.transact(|txn| repair(txn, random, &mut repaired.problems))?;
            new.transact(|txn| audit(txn, &mut repaired, progress))?;
            Ok(repaired)
        });
        old.close();
        let findings = findings.with_context(|| self.cannot("salvage"))?;
        let kept = self.keep_store_as("damaged")?;
        self.install_new_store()?;
        Ok((findings, kept))
    }

    /// Gives all the disk that the store does not need back to the volume.
    pub fn compact(&self, progress: Progress<'_>) -> Result<()> {
        let mut compact = || {
            let mut old = self.inspect()?;
            let rows = old.transact(|txn| txn.get(NODE, &()))?.map_or(0, |node| node.live_bytes);
            let disk = self.disk()?;
            // A copy can be interrupted at no cost, so it is preferred wherever it fits.
            if disk.free < rows + (disk.store - disk.database) + COPY_MARGIN {
                drop(old);
                return Ok(self.compact_in_place(progress)?);
            }
            self.rebuild(|new| {
                if let Some(table) = copy_rows(&old.db.begin_read()?, new, progress)?.keys().next() {
                    bail!(StoreError::Damaged(format!("the table `{table}` cannot be read whole")));
                }
                Ok(copy_bodies(&|extents| old.commit_log.file().read(extents), new, progress)?)
            })?;
            Ok::<_, anyhow::Error>(self.install_new_store()?)
        };
        compact().with_context(|| self.cannot("compact"))
    }

    /// Each pass makes room for a larger one.
    fn compact_in_place(&self, progress: Progress<'_>) -> Result<(), StoreError> {
        progress("Compacting in place", 0, 0);
        self.drop_ballast();
        let mut store = self.open_store(CACHE_SIZE)?;
        loop {
            let mut survey = store.transact(|txn| Ok(Survey::take(txn)))?;
            survey.fit_into(self.disk()?.free / 4);
            if !survey.is_worth_a_pass(0) {
                break;
            }
            let mut pass = Pass::new(survey.segments(), false);
            while store.transact(|txn| pass.step(txn, usize::MAX))? {}
        }
        store.compact_in_place()?;
        store.close()
    }

    /// Fills a new store, which is then ready to be installed.
    pub(super) fn rebuild<T>(&self, fill: impl FnOnce(&mut Store) -> Result<T>) -> Result<T> {
        let build = || {
            let mut new = self.begin_new_store(CACHE_SIZE)?;
            let filled = fill(&mut new)?;
            new.compact_in_place()?;
            new.close()?;
            Ok(filled)
        };
        build().inspect_err(|_| self.discard_new_store())
    }

    fn cannot(&self, verb: &str) -> String {
        format!("cannot {verb} the store {}", self.store_path().display())
    }
}
