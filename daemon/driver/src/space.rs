//! How much disk the store has. A quota does not show on the volume, so it is found by running into it.

use std::{io, time::Duration};

use onceq_engine::Disk;
use onceq_store::{BALLAST_BYTES, DataDir, StoreError};
use tracing::{debug, info, warn};

/// How often to see whether a quota that is turning messages away has been raised.
const MEASURE_EVERY: Duration = Duration::from_secs(2);
/// What a volume may keep for itself, of the bytes that it calls free.
const VOLUME_SLACK: u64 = 1 << 20;

pub(super) struct Space {
    has_ballast: bool,
    /// The most that the store and the ballast can take up together, if that is less than the volume shows.
    quota: Option<u64>,
    /// With this much to spare, a quota is forgotten until it is met again.
    plenty: u64,
    next_measure: Duration,
}

impl Space {
    pub(super) fn new(dir: &DataDir, max_message_size: u64) -> Self {
        dir.drop_probe();
        let plenty = 3 * BALLAST_BYTES + max_message_size;
        Self { has_ballast: false, quota: None, plenty, next_measure: Duration::ZERO }
    }

    pub(super) fn disk(&self, dir: &DataDir) -> io::Result<Disk> {
        let disk = dir.disk()?;
        Ok(Disk { under_quota: self.quota.map(|quota| quota.saturating_sub(disk.store)), ..disk })
    }

    /// After a write has found the disk full.
    pub(super) fn free_up_space(&mut self, dir: &DataDir) {
        dir.drop_ballast();
        self.has_ballast = false;
        self.measure(dir);
    }

    /// Before each step. Says whether [`Self::disk`] may have changed.
    pub(super) fn tend(&mut self, dir: &DataDir, disk: Disk, is_full: bool, now: Duration) -> bool {
        if self.quota.is_some() && is_full && now >= self.next_measure {
            self.next_measure = now + MEASURE_EVERY;
            self.measure(dir);
            return true;
        }
        if self.has_ballast || disk.available() < 2 * BALLAST_BYTES {
            return false;
        }
        self.has_ballast = true;
        match dir.keep_ballast().map_err(StoreError::Io) {
            Err(error) if error.is_disk_full() => self.free_up_space(dir),
            Err(error) => debug!(%error, "this volume takes no ballast"),
            Ok(()) => {}
        }
        true
    }

    pub(super) fn measure(&mut self, dir: &DataDir) {
        let Ok(disk) = dir.disk() else { return };
        let expected = self.plenty.min(disk.free.saturating_sub(VOLUME_SLACK));
        let spare = dir.try_space(expected);
        let ballast = if self.has_ballast { BALLAST_BYTES } else { 0 };
        let quota = (spare < expected).then_some(disk.store + ballast + spare);
        match (std::mem::replace(&mut self.quota, quota), quota) {
            (None, Some(bytes)) => {
                warn!(bytes, "the data directory has a quota that its volume does not show")
            }
            (Some(_), None) => info!("the data directory is no longer near its quota"),
            _ => {}
        }
    }
}
