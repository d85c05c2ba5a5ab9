//! Making a store, and opening one: verifying it, replaying its last commits, and upgrading an earlier format.

use std::sync::Arc;

use redb::{Database, ReadableDatabase, StorageBackend};

use super::{
    LogFile, Store, StoreError,
    commit::has_old_bodies,
    commit_log::{CommitLog, Heading, SharedFile},
    copy::walk,
    database::{self, Opening},
    overlay::Overlay,
    panics::guarded,
    tables::{JOURNAL, PIECES, RUNS},
    tail::Tail,
};

type Result<T = ()> = std::result::Result<T, StoreError>;

/// While redb has bodies from an earlier format, a start reads all of it only up to this size.
const VERIFIED_WITH_BODIES: u64 = 256 << 20;

pub struct Files {
    pub database: Arc<dyn StorageBackend>,
    pub commit_log: Box<dyn LogFile>,
    /// All the bytes of the journal that format 2 kept, if there is one.
    pub journal: Vec<u8>,
}

impl Files {
    pub(super) fn belong_together(self) -> bool {
        let tail = guarded(|| Tail::find(&database::open(self.database, 1 << 20, Opening::Quick)?.0));
        tail.is_ok_and(|tail| tail.is_in(Heading::read(&*self.commit_log).ok().flatten()))
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub cache_size: usize,
    /// For a store that has no commit log yet.
    pub segment_bytes: u64,
    /// It must be secret, and different each time.
    pub random: u64,
}

/// What becomes of the commits since the last checkpoint.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TailUse {
    Replay,
    Drop,
}

impl Store {
    /// Makes an empty store in empty files.
    pub fn create(files: Files, options: Options) -> Result<Self> {
        let (db, overlay) = database::create(files.database, options.cache_size)?;
        let file = Arc::new(SharedFile::new(files.commit_log));
        Self::new(db, CommitLog::empty(file, options.segment_bytes, options.random)?)
            .begin_writing(&overlay, None)
    }

    /// Opens a store that exists. One that is refused is left as it was.
    pub fn open(files: Files, options: Options) -> Result<Self> {
        let mut store = Self::open_with(files, options, TailUse::Replay)?;
        store.go_alone().map(|()| store)
    }

    pub(super) fn open_at_checkpoint(files: Files, options: Options) -> Result<Self> {
        let tail_use = if onceq_common::is_planted!(TailKept) { TailUse::Replay } else { TailUse::Drop };
        Self::open_with(files, options, tail_use)
    }

    fn open_with(files: Files, options: Options, tail_use: TailUse) -> Result<Self> {
        let heading = Heading::read(&*files.commit_log)?;
        let (db, overlay) = verify(&files, heading, options.cache_size)?;
        let tail = Tail::find(&db)?;
        if heading.is_some_and(|heading| heading.checkpoint > 0) && !matches!(tail, Tail::CommitLog(_)) {
            return Err(StoreError::OrphanedLog);
        }
        Self::recover(db, tail, files, heading, options, tail_use)?.begin_writing(&overlay, heading)
    }

    /// Opens a store with all its commits, so that nothing done to it reaches redb's file. It must only be read.
    pub fn inspect(files: Files, options: Options) -> Result<Self> {
        let (db, _) = database::open(files.database.clone(), options.cache_size, Opening::Quick)?;
        let (tail, heading) = (Tail::find(&db)?, Heading::read(&*files.commit_log)?);
        let mut store = Self::recover(db, tail, files, heading, options, TailUse::Replay)?;
        guarded(move || {
            store.take_write()?.commit()?;
            Ok(store)
        })
    }

    fn recover(
        db: Database,
        tail: Tail,
        files: Files,
        heading: Option<Heading>,
        options: Options,
        tail_use: TailUse,
    ) -> Result<Self> {
        refuse(tail.mismatch(heading))?;
        guarded(|| {
            let file = Arc::new(SharedFile::new(files.commit_log));
            // Bounded by the rule that brings on a checkpoint, and by the length of a tail.
            let mut commits = Vec::new();
            let replayed = tail.replay(&file, &files.journal, &mut |rows| {
                if tail_use == TailUse::Replay {
                    commits.extend_from_slice(rows);
                }
                Ok(())
            })?;
            refuse(replayed.damage)?;
            let commit_log = match tail {
                Tail::CommitLog(mark) => CommitLog::new(file, mark, replayed, options.random)?,
                _ => CommitLog::empty(file, options.segment_bytes, options.random)?,
            };
            let mut store = Self::new(db, commit_log);
            store.in_memory(|txn| {
                txn.replay(&commits)?;
                txn.remove(JOURNAL, &())
            })?;
            Ok(store)
        })
    }

    /// Everything that can refuse the store comes before its files are touched.
    fn begin_writing(mut self, overlay: &Overlay, heading: Option<Heading>) -> Result<Self> {
        self.in_memory(|txn| {
            txn.for_each(RUNS, .., |txn, _, run| {
                txn.commit_log.note(&run.live_extents(), true);
                Ok(())
            })
        })?;
        let write = self.take_write()?;
        database::write_format(&write)?;
        // The commit log is about to rest on the checkpoint that was found, and redb's header on the file's length.
        // A power cut must not keep those writes and undo what they rest on.
        overlay.sync_as_found().map_err(redb::StorageError::from)?;
        self.commit_log.begin_writing(heading)?;
        overlay.let_through().map_err(redb::StorageError::from)?;
        self.checkpoint_with(write)?;
        Ok(self)
    }
}

fn refuse(damage: Option<&str>) -> Result {
    damage.map_or(Ok(()), |why| Err(StoreError::Damaged(why.into())))
}

/// Bodies in redb may be too many to read at a start, and a damaged one is to cost only itself. If either is so,
/// only the other rows are checked, each by its own checksum.
fn verify(files: &Files, heading: Option<Heading>, cache_size: usize) -> Result<(Database, Overlay)> {
    let open = |how| database::open(files.database.clone(), cache_size, how);
    if heading.is_some_and(|heading| !heading.has_old_bodies) {
        return open(Opening::Verified);
    }
    let is_small = files.database.len().map_err(redb::StorageError::from)? <= VERIFIED_WITH_BODIES;
    let damage = match is_small.then(|| open(Opening::Verified)) {
        Some(Err(damage @ StoreError::Damaged(_))) => Some(damage),
        Some(opened) => return opened,
        None => None,
    };
    let (db, overlay) = open(Opening::Quick)?;
    let losses = walk(&db.begin_read()?, Some(PIECES.slot), "", &mut |_, _, _| {}, |_, _, _| Ok(()))?;
    match (losses.keys().next(), damage) {
        (Some(table), _) => Err(StoreError::Damaged(format!("the table `{table}` cannot be read whole"))),
        (None, Some(damage)) if !guarded(|| has_old_bodies(&database::begin(&db)?))? => Err(damage),
        (None, _) => Ok((db, overlay)),
    }
}
