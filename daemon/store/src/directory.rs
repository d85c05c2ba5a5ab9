//! The data directory: its lock, its store's files and the disk beneath it.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, Read},
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, bail};
use onceq_common::files::{STORE_FILE, hand_over, make_private_folder};
use redb::backends::FileBackend;

use super::{Disk, Files, LogFile, Options, Store, StoreError, commit_log::NoFile, legacy::journal};

const NEW_STORE_FILE: &str = "store.redb.new";
/// The other files of a store are named as redb's is, with these after it.
const LOG: &str = "-log";
const JOURNAL: &str = "-journal";
const SEGMENT_BYTES: u64 = 1 << 20;
const PROBE_FILE: &str = "space-probe";
const LOCK_FILE: &str = "lock";
const BALLAST_FILE: &str = "ballast";
/// Enough for the checkpoint of a start on a full disk.
pub const BALLAST_BYTES: u64 = 4 << 20;

/// A data directory that this process alone is using.
pub struct DataDir {
    path: PathBuf,
    lock: File,
}

impl DataDir {
    /// Makes the directory if need be, and locks it until this is dropped or the process ends.
    pub fn lock(path: &Path) -> anyhow::Result<Self> {
        let cannot_use = || format!("cannot use the data directory {}", path.display());
        make_private_folder(path).with_context(cannot_use)?;
        let lock = open_or_make(&path.join(LOCK_FILE), path).with_context(cannot_use)?;
        match lock.try_lock() {
            Ok(()) => {
                let dir = Self { path: path.to_owned(), lock };
                dir.finish_interrupted_install().with_context(cannot_use).map(|()| dir)
            }
            Err(TryLockError::WouldBlock) => bail!(
                "the data directory {} is already in use by another onceq process; \
                 stop that one, or give this one its own --data-dir",
                path.display()
            ),
            Err(TryLockError::Error(error)) => Err(error).with_context(cannot_use),
        }
    }

    pub fn store_path(&self) -> PathBuf {
        store_path(&self.path)
    }

    /// Opens the store, or makes one if there is no file at all. One that is refused is left as it was.
    pub fn open_store(&self, cache_size: usize) -> Result<Store, StoreError> {
        let path = self.store_path();
        if !path.try_exists()? {
            self.keep_orphaned_log()?;
            self.begin_new_store(cache_size)?.close()?;
            self.install_new_store()?;
        }
        let open = || Store::open(self.files_to_write()?, options(cache_size)?);
        let store = match open() {
            Err(StoreError::OrphanedLog) => {
                self.keep_orphaned_log().map_err(Into::into).and_then(|()| open())?
            }
            opened => opened?,
        };
        drop(fs::remove_file(beside(&path, JOURNAL)));
        Ok(store)
    }

    pub(super) fn files_to_write(&self) -> io::Result<Files> {
        let path = self.store_path();
        let log = self.create(&beside(&path, LOG))?;
        self.sync()?;
        files(private_file().open(&path)?, Box::new(log), &path)
    }

    /// The store's files, opened so that nothing can be written to them.
    pub(super) fn files_to_read(&self) -> io::Result<Files> {
        let path = self.store_path();
        let log: Box<dyn LogFile> = match if_exists(File::open(beside(&path, LOG)))? {
            Some(log) => Box::new(log),
            None => Box::new(NoFile),
        };
        files(File::open(&path)?, log, &path)
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        open_or_make(path, &self.path)
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }

    /// A store is made under other names, so that a crash cannot leave half of one under the real ones.
    ///
    /// redb's new file is made first, removed last and renamed first. So a crash leaves a new log by itself only
    /// when the rest of its store is in place.
    pub(super) fn begin_new_store(&self, cache_size: usize) -> Result<Store, StoreError> {
        self.discard_new_store();
        let path = self.path.join(NEW_STORE_FILE);
        let database = self.create(&path)?;
        database.set_len(0)?;
        self.sync()?;
        Store::create(
            files(database, Box::new(self.create(&beside(&path, LOG))?), &path)?,
            options(cache_size)?,
        )
    }

    pub(super) fn install_new_store(&self) -> io::Result<()> {
        self.sync()?;
        fs::rename(self.path.join(NEW_STORE_FILE), self.store_path())?;
        self.sync()?;
        self.install_new_log()
    }

    /// Installs the new store. If there was one and `keeps_old`, this returns where that now is.
    pub(super) fn replace_store(&self, keeps_old: bool) -> io::Result<Option<PathBuf>> {
        let has_old = self.store_path().try_exists()?;
        if !has_old {
            self.keep_orphaned_log()?;
        }
        let kept = (has_old && keeps_old).then(|| self.keep_store_as("replaced")).transpose()?;
        self.install_new_store().map(|()| kept)
    }

    fn install_new_log(&self) -> io::Result<()> {
        fs::rename(beside(&self.path.join(NEW_STORE_FILE), LOG), beside(&self.store_path(), LOG))?;
        self.sync()
    }

    /// Someone may also have deleted half of a store that was never finished, so the two must be seen to fit.
    fn finish_interrupted_install(&self) -> io::Result<()> {
        let new = self.path.join(NEW_STORE_FILE);
        let Some(log) = if_exists(File::open(beside(&new, LOG)))?.filter(|_| !new.exists()) else {
            return Ok(());
        };
        let Some(database) = if_exists(File::open(self.store_path()))? else { return Ok(()) };
        if files(database, Box::new(log), &new)?.belong_together() { self.install_new_log() } else { Ok(()) }
    }

    pub fn discard_new_store(&self) {
        let new = self.path.join(NEW_STORE_FILE);
        if if_exists(fs::remove_file(beside(&new, LOG))).and_then(|_| self.sync()).is_ok() {
            drop(fs::remove_file(new));
        }
    }

    /// A name for a store that is to be kept, which no file of an earlier one has.
    fn unused_name(&self, suffix: &str) -> io::Result<PathBuf> {
        let mut names = (1..u32::MAX).map(|number| self.path.join(format!("{STORE_FILE}.{suffix}-{number}")));
        Ok(names
            .find(|path| !path.exists() && !beside(path, LOG).exists())
            .ok_or(io::ErrorKind::AlreadyExists)?)
    }

    /// Gives the store's files second names, so that they outlast their replacement.
    pub(super) fn keep_store_as(&self, suffix: &str) -> io::Result<PathBuf> {
        let kept = self.unused_name(suffix)?;
        for ending in ["", LOG, JOURNAL] {
            let (from, to) = (beside(&self.store_path(), ending), beside(&kept, ending));
            if from.try_exists()? && fs::hard_link(&from, &to).is_err() {
                fs::copy(&from, &to)?;
                File::open(&to)?.sync_all()?;
            }
        }
        Ok(kept)
    }

    /// Someone who has moved redb's file away may yet want the messages that go with it.
    pub(super) fn keep_orphaned_log(&self) -> io::Result<()> {
        let (log, kept) = (beside(&self.store_path(), LOG), beside(&self.unused_name("orphaned")?, LOG));
        if if_exists(fs::rename(log, &kept))?.is_some() {
            tracing::warn!(kept = %kept.display(), "a commit log had no {STORE_FILE} of its own, and has been set aside");
        }
        Ok(())
    }

    /// Sets some disk aside, unless that is done already.
    pub fn keep_ballast(&self) -> io::Result<()> {
        let file = self.create(&self.path.join(BALLAST_FILE))?;
        if file.metadata()?.blocks() * 512 >= BALLAST_BYTES {
            return Ok(());
        }
        write_filler(&file, BALLAST_BYTES)
    }

    /// How many more bytes the directory truly takes, up to `most`. The file is gone before it is synced,
    /// so this does not wear the disk.
    pub fn try_space(&self, most: u64) -> u64 {
        let path = self.path.join(PROBE_FILE);
        let written = self.create(&path).and_then(|file| {
            file.set_len(0)?;
            write_filler(&file, most).map(|()| most).or_else(|_| Ok(file.metadata()?.len()))
        });
        self.drop_probe();
        written.unwrap_or(0)
    }

    /// A crash may have left one.
    pub fn drop_probe(&self) {
        drop(fs::remove_file(self.path.join(PROBE_FILE)));
    }

    /// Gives that disk back, so that consumers can drain a volume that something has filled.
    pub fn drop_ballast(&self) {
        if let Err(error) = fs::remove_file(self.path.join(BALLAST_FILE)) {
            tracing::debug!(%error, "no ballast to drop");
        }
    }

    /// After a failed sync, Linux goes on serving pages from its cache that the disk may not have. The
    /// next start must see the disk, or it could confirm a commit that a power cut would then undo.
    pub fn forget_cached_pages(&self) {
        #[cfg(target_os = "linux")]
        for file in [self.store_path(), beside(&self.store_path(), LOG)].iter().flat_map(File::open) {
            drop(file.sync_data());
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        }
    }

    pub fn disk(&self) -> io::Result<Disk> {
        let volume = rustix::fs::fstatvfs(&self.lock)?;
        // The files are sparse, so their lengths say little.
        let size =
            |path| if_exists(fs::metadata(path)).map(|file| file.map_or(0, |file| file.blocks() * 512));
        let database = size(self.store_path())?;
        Ok(Disk {
            free: volume.f_bavail.saturating_mul(volume.f_frsize),
            store: database + size(beside(&self.store_path(), LOG))?,
            database,
            under_quota: None,
        })
    }
}

/// The bytes are random, since a volume that compresses or deduplicates would find room for any others.
fn write_filler(file: &File, length: u64) -> io::Result<()> {
    let mut block = vec![0; 256 << 10];
    (0..length).step_by(block.len()).try_for_each(|offset| {
        fastrand::fill(&mut block);
        file.write_all_at(&block, offset)
    })
}

pub(super) fn store_path(data_dir: &Path) -> PathBuf {
    data_dir.join(STORE_FILE)
}

fn beside(store: &Path, ending: &str) -> PathBuf {
    let mut path = store.as_os_str().to_owned();
    path.push(ending);
    path.into()
}

fn if_exists<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn files(database: File, commit_log: Box<dyn LogFile>, path: &Path) -> io::Result<Files> {
    let mut bytes = Vec::new();
    if let Some(journal) = if_exists(File::open(beside(path, JOURNAL)))? {
        journal.take(journal::LARGEST).read_to_end(&mut bytes)?;
    }
    Ok(Files { database: Arc::new(FileBackend::new(database)), commit_log, journal: bytes })
}

pub(super) fn options(cache_size: usize) -> io::Result<Options> {
    let random = u64::from_le_bytes(onceq_common::random_bytes().map_err(io::Error::other)?);
    Ok(Options { cache_size, segment_bytes: SEGMENT_BYTES, random })
}

/// Only a new file changes hands, or a link in the folder could have root give away any file.
fn open_or_make(path: &Path, folder: &Path) -> io::Result<File> {
    match private_file().create_new(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => private_file().open(path),
        made => made.inspect(|file| hand_over(file, folder)),
    }
}

fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}
