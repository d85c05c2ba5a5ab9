//! Checking, salvaging and compacting the store of a node that is stopped.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use redb::{ReadableDatabase, backends::FileBackend};
use serde::Serialize;

use super::{
    DataDir, Store, StoreError,
    audit::audit,
    copy::{Losses, copy, walk},
    directory::{guarded, inspect, inspect_without_replay},
    repair::repair,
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

    fn note_losses(&mut self, losses: &Losses) {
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
pub(super) fn check(path: &Path, progress: Progress<'_>) -> Result<Findings, StoreError> {
    let mut findings = Findings::default();
    let mut store = match inspect(path, CACHE_SIZE) {
        Ok(store) => store,
        Err(error) => return findings.note_failure(Err(error)).map(|()| findings),
    };
    findings.note_losses(&walk(&store.db.begin_read()?, "Checking records", progress, |_, _, _| Ok(()))?);
    let audited = guarded(|| store.transact(|txn| audit(txn, &mut findings, progress)).map(drop));
    findings.note_failure(audited)?;
    progress("Checking pages", 0, 0);
    let pages = guarded(move || store.db.check_integrity().map(drop).map_err(Into::into));
    // A corrupt body spoils its page too, and needs no second mention.
    if findings.is_sound() {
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

    pub fn check(&self, progress: Progress<'_>) -> Result<Findings> {
        check(&self.store_path(), progress).with_context(|| self.cannot("check"))
    }

    /// Replaces the store with one that has all that can be read from it. Returns what that is, with
    /// what was lost as its problems, and where the old store now is.
    pub fn salvage(&self, progress: Progress<'_>) -> Result<(Findings, PathBuf)> {
        let old = self.open_damaged().with_context(|| self.cannot("salvage"))?;
        let findings = self.rebuild(|new| {
            let mut findings = Findings::default();
            findings.note_losses(&copy(&old.db.begin_read()?, new, progress)?);
            findings.problems.extend(old.replay_into(new)?.map(String::from));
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
        drop(guarded(move || old.close()));
        let findings = findings.with_context(|| self.cannot("salvage"))?;
        let kept = self.keep_store_as("damaged")?;
        self.install_new_store()?;
        Ok((findings, kept))
    }

    /// redb refuses a file that is shorter than it should be, though what is left of it may be whole.
    fn open_damaged(&self) -> Result<Store> {
        let path = self.store_path();
        let whole_length = || {
            let length = super::declared_length(&FileBackend::new(File::open(&path)?))?;
            inspect_without_replay(&path, length, CACHE_SIZE)
        };
        match inspect_without_replay(&path, 0, CACHE_SIZE).or_else(|first| whole_length().map_err(|_| first))
        {
            Err(StoreError::Damaged(why)) => bail!(
                "nothing in it can be read ({why}). Restore a backup, or move the file away and start the node: \
                 its peers then report what is missing"
            ),
            other => Ok(other?),
        }
    }

    /// Gives the store's freed pages back to the volume.
    pub fn compact(&self, progress: Progress<'_>) -> Result<()> {
        let mut compact = || {
            let mut old = inspect(&self.store_path(), CACHE_SIZE)?;
            let (node, _) = old.transact(|txn| txn.get(NODE, &()))?;
            // A copy can be interrupted at no cost, so it is preferred wherever it fits.
            if self.disk()?.free < node.map_or(0, |node| node.live_bytes) + COPY_MARGIN {
                drop(old);
                progress("Compacting in place", 0, 0);
                self.drop_ballast();
                let mut store = self.open_store(CACHE_SIZE)?;
                store.compact_in_place()?;
                return Ok(store.close()?);
            }
            self.rebuild(|new| match copy(&old.db.begin_read()?, new, progress)?.keys().next() {
                Some(table) => {
                    Err(StoreError::Damaged(format!("the table `{table}` cannot be read whole")).into())
                }
                None => Ok(()),
            })?;
            Ok::<_, anyhow::Error>(self.install_new_store()?)
        };
        compact().with_context(|| self.cannot("compact"))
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
