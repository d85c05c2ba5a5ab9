//! The data directory: its lock, its store file and the disk beneath it.

use std::{
    cell::Cell,
    fs::{self, File, OpenOptions, TryLockError},
    io,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    panic,
    path::{Path, PathBuf},
    sync::Once,
};

use anyhow::{Context, bail};
use onceq_common::files::{STORE_FILE, hand_over, make_private_folder};
use redb::backends::{FileBackend, InMemoryBackend};

use super::{Disk, Journal, Store, StoreError, overlay::Overlay};

const NEW_STORE_FILE: &str = "store.redb.new";
const PROBE_FILE: &str = "space-probe";
const LOCK_FILE: &str = "lock";
const BALLAST_FILE: &str = "ballast";
/// Enough to replay a full journal on a full disk.
pub const BALLAST_BYTES: u64 = 4 << 20;
/// 255 of the smallest commits.
const JOURNAL_BYTES: u64 = 2 << 20;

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
            Ok(()) => Ok(Self { path: path.to_owned(), lock }),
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
        if !self.store_path().try_exists()? {
            self.begin_new_store(cache_size)?.close()?;
            self.install_new_store()?;
        }
        drop(inspect(&self.store_path(), cache_size)?);
        let file = self.create(&journal_path(&self.store_path()))?;
        File::open(&self.path)?.sync_all()?;
        let random = onceq_common::random_bytes().map_err(io::Error::other)?;
        let journal = Journal::new(FileBackend::new(file), JOURNAL_BYTES, u64::from_le_bytes(random));
        Store::open(FileBackend::new(private_file().open(self.store_path())?), journal, cache_size)
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        open_or_make(path, &self.path)
    }

    /// A store is made under another name, so that a crash cannot leave half of one under the real one.
    pub(super) fn begin_new_store(&self, cache_size: usize) -> Result<Store, StoreError> {
        self.discard_new_store();
        let file = self.create(&self.path.join(NEW_STORE_FILE))?;
        file.set_len(0)?;
        Store::create(FileBackend::new(file), no_journal(), cache_size)
    }

    pub(super) fn install_new_store(&self) -> io::Result<()> {
        fs::rename(self.path.join(NEW_STORE_FILE), self.store_path())?;
        File::open(&self.path)?.sync_all()
    }

    pub(super) fn discard_new_store(&self) {
        drop(fs::remove_file(self.path.join(NEW_STORE_FILE)));
    }

    /// Gives the store a second name that no other file has, so that it outlasts its replacement.
    pub(super) fn keep_store_as(&self, suffix: &str) -> io::Result<PathBuf> {
        let numbered = |number| self.path.join(format!("{STORE_FILE}.{suffix}-{number}"));
        let kept =
            (1..u32::MAX).map(numbered).find(|path| !path.exists()).ok_or(io::ErrorKind::AlreadyExists)?;
        fs::hard_link(self.store_path(), &kept).or_else(|_| fs::copy(self.store_path(), &kept).map(drop))?;
        if fs::metadata(journal_path(&self.store_path())).is_ok_and(|journal| journal.len() > 0) {
            fs::copy(journal_path(&self.store_path()), journal_path(&kept))?;
            File::open(journal_path(&kept))?.sync_all()?;
        }
        Ok(kept)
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
        for file in [self.store_path(), journal_path(&self.store_path())].iter().flat_map(File::open) {
            drop(file.sync_data());
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        }
    }

    pub fn disk(&self) -> io::Result<Disk> {
        let volume = rustix::fs::fstatvfs(&self.lock)?;
        Ok(Disk {
            free: volume.f_bavail.saturating_mul(volume.f_frsize),
            // The file is sparse, so its length says little.
            store: fs::metadata(self.store_path())?.blocks() * 512,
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

fn journal_path(store: &Path) -> PathBuf {
    let mut path = store.as_os_str().to_owned();
    path.push("-journal");
    path.into()
}

fn no_journal() -> Journal {
    Journal::new(InMemoryBackend::new(), 0, 0)
}

/// Opens a store so that nothing done to it reaches its files.
pub(super) fn inspect(path: &Path, cache_size: usize) -> Result<Store, StoreError> {
    let mut store = inspect_without_replay(path, 0, cache_size)?;
    guarded(move || store.replay().map(|()| store))
}

/// The same, as if the file had at least `length` bytes.
pub(super) fn inspect_without_replay(
    path: &Path,
    length: u64,
    cache_size: usize,
) -> Result<Store, StoreError> {
    let overlay = Overlay::new(File::open(path)?, length)?;
    let journal = match File::open(journal_path(path)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => no_journal(),
        file => Journal::new(Overlay::new(file?, 0)?, 0, 0),
    };
    guarded(|| Store::open_without_replay(overlay, journal, cache_size))
}

/// redb may panic on a damaged file.
pub(super) fn guarded<T>(read: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
    thread_local!(static EXPECTED: Cell<bool> = const { Cell::new(false) });
    static QUIETEN: Once = Once::new();
    QUIETEN.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !EXPECTED.get() {
                report(info);
            }
        }));
    });
    let outer = EXPECTED.replace(true);
    let result = panic::catch_unwind(panic::AssertUnwindSafe(read));
    EXPECTED.set(outer);
    result.unwrap_or_else(|_| Err(StoreError::Damaged("redb cannot read one of its pages".into())))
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
