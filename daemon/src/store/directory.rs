//! The data directory: its lock, its store file and the disk beneath it.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use redb::backends::FileBackend;

use super::{Store, StoreError, overlay::Overlay};
use crate::engine::Disk;

const STORE_FILE: &str = "store.redb";
const NEW_STORE_FILE: &str = "store.redb.new";
const LOCK_FILE: &str = "lock";
const BALLAST_FILE: &str = "ballast";
const BALLAST_BYTES: u64 = 2 << 20;

/// A data directory that this process alone is using.
pub struct DataDir {
    path: PathBuf,
    lock: File,
}

impl DataDir {
    /// Makes the directory if need be, and locks it until this is dropped or the process ends.
    pub fn lock(path: &Path) -> anyhow::Result<Self> {
        let cannot_use = || format!("cannot use the data directory {}", path.display());
        Self::make(path).with_context(cannot_use)?;
        let lock = private_file().create(true).open(path.join(LOCK_FILE)).with_context(cannot_use)?;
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

    /// Makes a private directory, and its parents, so that they survive a power cut.
    pub(crate) fn make(path: &Path) -> io::Result<()> {
        let path = std::path::absolute(path)?;
        let new: Vec<_> = path.ancestors().take_while(|folder| !folder.exists()).collect();
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        new.iter().filter_map(|folder| folder.parent()).try_for_each(|parent| File::open(parent)?.sync_all())
    }

    pub fn store_path(&self) -> PathBuf {
        self.path.join(STORE_FILE)
    }

    /// Opens the store, or makes one if there is no file at all. One that is refused is left as it was.
    pub fn open_store(&self, cache_size: usize) -> Result<Store, StoreError> {
        if !self.store_path().try_exists()? {
            self.create_store(cache_size)?;
        }
        drop(self.inspect_store(cache_size)?);
        Store::open(FileBackend::new(private_file().open(self.store_path())?), cache_size)
    }

    /// Opens the store so that nothing done to it reaches the file.
    pub(crate) fn inspect_store(&self, cache_size: usize) -> Result<Store, StoreError> {
        let overlay = Overlay::new(File::open(self.store_path())?)?;
        // redb may panic on a damaged file.
        std::panic::catch_unwind(|| Store::open(overlay, cache_size))
            .unwrap_or_else(|_| Err(StoreError::Damaged("redb cannot read it".into())))
    }

    /// A crash while a store is being made must not leave half of one under the real name.
    fn create_store(&self, cache_size: usize) -> Result<(), StoreError> {
        let new = self.path.join(NEW_STORE_FILE);
        let file = private_file().create(true).truncate(true).open(&new)?;
        Store::create(FileBackend::new(file), cache_size)?.close()?;
        fs::rename(new, self.store_path())?;
        Ok(File::open(&self.path)?.sync_all()?)
    }

    /// Sets some disk aside if there is plenty, and says whether there was.
    pub(crate) fn keep_ballast(&self, disk: Disk) -> bool {
        let fill = || {
            let file = private_file().create(true).open(self.path.join(BALLAST_FILE))?;
            rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, BALLAST_BYTES)
                .map_err(io::Error::from)
        };
        let plenty = disk.free >= 3 * BALLAST_BYTES;
        if plenty && let Err(error) = fill() {
            tracing::debug!(%error, "this volume takes no ballast");
        }
        plenty
    }

    /// Gives that disk back, so that consumers can drain a volume that something has filled.
    pub(crate) fn drop_ballast(&self) {
        if let Err(error) = fs::remove_file(self.path.join(BALLAST_FILE)) {
            tracing::debug!(%error, "no ballast to drop");
        }
    }

    pub fn disk(&self) -> io::Result<Disk> {
        let volume = rustix::fs::fstatvfs(&self.lock)?;
        Ok(Disk {
            free: volume.f_bavail.saturating_mul(volume.f_frsize),
            // The file is sparse, so its length says little.
            store: fs::metadata(self.store_path())?.blocks() * 512,
        })
    }
}

fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}
