//! How much more the disk can take.

use super::{Disk, state::State};

/// Even an ack writes new pages before it frees old ones.
const LEAST_RESERVE: u64 = 4 << 20;
/// Nothing else happens while the store shrinks, so it is done only when there is little to move.
const SHRINK_LIVE_BYTES: u64 = 128 << 20;

impl State {
    /// redb keeps the pages that it frees, and the volume counts them as used. They are room all the
    /// same. But redb may choose fresh pages first, so half of the reserve must be truly free.
    pub(super) fn room(&self, disk: Disk) -> u64 {
        if disk.free < self.reserve() / 2 { 0 } else { self.room_with_freed_pages(disk) }
    }

    /// Whether there would be room, if only the store gave its freed pages back to the volume.
    pub(super) fn should_shrink(&self, disk: Disk) -> bool {
        let live = self.node.live_bytes;
        let mostly_empty = live <= SHRINK_LIVE_BYTES && disk.store > 2 * live + LEAST_RESERVE;
        mostly_empty && self.room(disk) == 0 && self.room_with_freed_pages(disk) > 0
    }

    fn room_with_freed_pages(&self, disk: Disk) -> u64 {
        disk.free
            .saturating_add(disk.store.saturating_sub(self.node.live_bytes))
            .saturating_sub(self.reserve())
    }

    fn reserve(&self) -> u64 {
        self.settings.min_free_disk.max(LEAST_RESERVE)
    }
}
