//! A follower's files in the data directory.

use std::path::PathBuf;

use super::{Background, Follower, Position, Result};
use crate::{DataDir, directory::options, panics::guarded};

impl DataDir {
    /// That of the store, if there is one. It changes nothing.
    pub fn background(&self) -> Result<Option<Background>> {
        self.store_path().try_exists()?.then(|| guarded(|| self.inspect()?.background())).transpose()
    }

    pub fn open_follower(&self, cache_size: usize) -> Result<Follower> {
        Follower::open(self.files_to_write()?, options(cache_size)?)
    }

    /// Gives an empty store beside the one that is here, for the parts of the image at `position`.
    pub fn begin_image(&self, group: u64, position: Position, cache_size: usize) -> Result<Follower> {
        Ok(Follower::for_image(self.begin_new_store(cache_size)?, group, position))
    }

    /// Once that has them all, it replaces the store. With `keeps_old`, this returns where that now is.
    pub fn install_image(&self, loaded: Follower, keeps_old: bool) -> Result<Option<PathBuf>> {
        loaded.close()?;
        Ok(self.replace_store(keeps_old)?)
    }
}
